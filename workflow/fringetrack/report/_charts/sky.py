"""Charts of one pass on the sky, in hour angle and declination."""

import numpy as np

from fringetrack.arrays import Floats, Vector, Vectors
from fringetrack.report._charts.frames import BOTTOM_IN, LEFT_IN, RIGHT_IN, TOP_IN
from fringetrack.report.plotting import BLACK, BLUE, GREEN, GREY, PALE, SKY, VERMILION, Chart, Plot, plot
from fringetrack.report.results import PassResults
from fringetrack.sky.beam import main_lobe_radius_rad
from fringetrack.sky.frames import celestial_north_east_enu, dot, ha_dec_rad, tangent_axes, unit, wrap_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.tracks import Tracks

MOST_PHASE_LINES = 24
MOST_BANDS = 8
HEIGHT_IN = 3.9
# The plotting area's width over its height.
SHAPE = (4.7 - LEFT_IN - RIGHT_IN) / (HEIGHT_IN - BOTTOM_IN - TOP_IN)


def _circles(axis: Vector, radii_rad: Floats, count: int = 73) -> Vectors:
    turn = np.linspace(0, 2 * np.pi, count)[:, None]
    first, second = tangent_axes(axis)
    return np.cos(radii_rad)[:, None, None] * axis + np.sin(radii_rad)[:, None, None] * (
        np.cos(turn) * first + np.sin(turn) * second
    )


class _Sky:
    """A view about one direction, with hour angles counted on through ±180°."""

    def __init__(self, drawn: Plot, setup: Setup, centre: Vector, shown: Vectors) -> None:
        self.drawn, self.setup, self.centre = drawn, setup, centre
        self.centre_ha_rad, centre_dec_rad = ha_dec_rad(setup.site, centre)
        ha_deg, dec_deg = self.angles_deg(shown.reshape(-1, 3))
        squeeze = max(float(np.cos(centre_dec_rad)), 0.1)
        half_deg = 0.56 * max(np.ptp(dec_deg), np.ptp(ha_deg) * squeeze / SHAPE, 0.1)
        ha_mid, dec_mid, ha_half = (
            (ha_deg.max() + ha_deg.min()) / 2,
            (dec_deg.max() + dec_deg.min()) / 2,
            min(half_deg * SHAPE / squeeze, 180),
        )
        dec_mid = np.clip(dec_mid, min(half_deg - 90, 0), max(90 - half_deg, 0))
        drawn.axes.set(xlim=(ha_mid - ha_half, ha_mid + ha_half), ylim=(dec_mid - half_deg, dec_mid + half_deg))
        self.reach_rad = np.radians(2 * half_deg)

    def angles_deg(self, direction: Vectors) -> tuple[Floats, Floats]:
        ha_rad, dec_rad = ha_dec_rad(self.setup.site, direction)
        return np.degrees(self.centre_ha_rad + wrap_rad(ha_rad - self.centre_ha_rad)), np.degrees(dec_rad)

    def line(
        self, direction: Vectors, colour: str, label: str | None = None, dashed: bool = False, linewidth: float = 1.2
    ) -> None:
        ha_deg, dec_deg = self.angles_deg(direction)
        ha_deg[..., 1:][np.abs(np.diff(ha_deg)) > 180] = np.nan
        self.drawn.line(ha_deg, dec_deg, colour, label, dashed, linewidth=linewidth)

    def arrow(self, direction: Vectors, colour: str) -> None:
        ha_deg, dec_deg = self.angles_deg(direction[[max(len(direction) - 3, 0), -1]])
        self.drawn.arrow(ha_deg, dec_deg, colour)

    def instrument(self) -> None:
        """The beam's contours, and lines of equal phase a whole number of turns apart."""
        for wave_vector, size in zip(self.setup.wave_vectors_rad[:3], self.setup.phase_per_angle, strict=False):
            every = int(np.ceil(self.reach_rad * size / (2 * np.pi) / MOST_PHASE_LINES))
            turns = every * (
                np.round(wave_vector @ self.centre / (2 * np.pi * every))
                + np.arange(-MOST_PHASE_LINES, MOST_PHASE_LINES)
            )
            cosines = 2 * np.pi * turns[np.abs(2 * np.pi * turns) < size] / size
            cones = _circles(wave_vector / size, np.arccos(cosines), 361)
            cones[dot(cones, self.centre) < np.cos(min(1.5 * self.reach_rad + 0.05, 3))] = np.nan
            self.line(cones, PALE, "equal phase" + (f", every {every} turns" if every > 1 else ""), linewidth=0.6)
        if fwhm_rad := self.setup.beam_fwhm_rad:
            for level, dashed in ((0.5, False), (0.1, True)):
                self.line(
                    _circles(self.centre, np.array([main_lobe_radius_rad(level, fwhm_rad)])),
                    GREY,
                    f"beam at {level}",
                    dashed,
                    1.0,
                )
            ha_deg, dec_deg = self.angles_deg(self.centre)
            self.drawn.tag(float(ha_deg), float(dec_deg), "+", None)

    def band(self, tracks: Tracks, k: int, shown: Floats, colour: str) -> None:
        """The 2σ band across a track."""
        direction, angle = tracks.direction_enu[k, shown], tracks.position_angle_rad[k, shown, None]
        north, east = celestial_north_east_enu(self.setup.site, direction)
        across = unit(np.cross(direction, np.gradient(direction, axis=0)) + 1e-30)
        on_major = dot(across, np.cos(angle) * north + np.sin(angle) * east) ** 2
        sigma_rad = np.sqrt(
            on_major * tracks.sigma_major_rad[k, shown] ** 2 + (1 - on_major) * tracks.sigma_minor_rad[k, shown] ** 2
        )
        edge = 2 * sigma_rad.clip(0, 0.5)[:, None] * across
        outline_deg = np.column_stack(self.angles_deg(unit(np.vstack([direction + edge, (direction - edge)[::-1]]))))
        self.drawn.area(outline_deg[:, 0], outline_deg[:, 1], colour)


def _beam_edge(setup: Setup, centre: Vector) -> Vectors:
    return _circles(centre, np.array([main_lobe_radius_rad(0.1, setup.beam_fwhm_rad or 0.0)]))[0]


def _centre(setup: Setup, one: PassResults, tracks: Tracks) -> Vector:
    return (
        setup.beam_axis_enu(np.array([one.phase.peak_s]))[0]
        if setup.beam_fwhm_rad
        else unit(tracks.direction_enu[0].mean(0))
    )


def fragments_chart(setup: Setup, one: PassResults) -> Chart | None:
    if one.fragments is None or one.stitched is None:
        return None
    tracks, crossed = one.stitched.tracks, one.fragments.assumed_enu is None
    centre = _centre(setup, one, tracks)
    caption = (
        "Both angles are measured"
        if crossed
        else "The position across the lines of equal phase is measured, and along them assumed"
    )
    warning = " Each of these fits the phase, so judge the track by the orbit solutions." * (
        len(tracks.direction_enu) > 1
    )
    chart = Chart("Stitched fragments", f"{caption}, up to whole turns.{warning}")
    spans = {
        part.lobe: (tracks.time_s >= part.start_s) & (tracks.time_s <= part.end_s + 1e-6)
        for part in one.fragments.fragments
    }
    near = np.any([span for lobe, span in spans.items() if abs(lobe) <= 2], axis=0)
    with plot(chart, "hour angle (°)", "declination (°)", HEIGHT_IN) as drawn:
        sky = _Sky(drawn, setup, centre, np.vstack([tracks.direction_enu[0, near], _beam_edge(setup, centre)]))
        sky.instrument()
        if len(tracks.direction_enu) > 1:
            sky.line(tracks.direction_enu[1:12, spans[0]], SKY, "other turns and directions", linewidth=0.9)
        for lobe, span in spans.items():
            sky.line(
                tracks.direction_enu[0, span],
                GREEN if lobe else VERMILION,
                "side lobes" if lobe else "main lobe",
                linewidth=2.2,
            )
        sky.arrow(tracks.direction_enu[0, spans[0]], VERMILION)
    return chart


def orbits_chart(setup: Setup, one: PassResults) -> Chart | None:
    if (best := one.orbits or one.match) is None:
        return None
    shown = np.flatnonzero(one.phase.lobe == 0)
    shown = shown[np.unique(np.linspace(0, len(shown) - 1, 40).astype(int))]
    centre, tracks = _centre(setup, one, best.tracks), best.tracks
    chart = Chart(
        "Orbit solutions" if one.orbits else "The catalogue's track",
        "Over the main lobe, with 2σ bands." if one.orbits else "",
    )
    with plot(chart, "hour angle (°)", "declination (°)", HEIGHT_IN) as drawn:
        sky = _Sky(
            drawn, setup, centre, np.vstack([*tracks.direction_enu[:MOST_BANDS, shown], _beam_edge(setup, centre)])
        )
        sky.instrument()
        for k in reversed(range(min(len(tracks.direction_enu), MOST_BANDS)) if one.orbits else ()):
            colour = BLUE if k else VERMILION
            sky.band(tracks, k, shown, colour)
            sky.line(
                tracks.direction_enu[k, shown],
                colour,
                "other solutions" if k else "solution 0",
                linewidth=0.9 if k else 1.8,
            )
            sky.arrow(tracks.direction_enu[k, shown], colour)
            if len(tracks.direction_enu) > 1:
                ha_deg, dec_deg = sky.angles_deg(tracks.direction_enu[k, shown[(3 * k) % len(shown)]])
                drawn.tag(float(ha_deg), float(dec_deg), k, colour)
        if len(tracks.direction_enu) > MOST_BANDS:
            chart.caption += f" The likeliest {MOST_BANDS} of {len(tracks.direction_enu)} are drawn."
        if one.match:
            sky.line(
                one.match.tracks.direction_enu[0, shown], GREEN, "catalogue, corrected by this pass", linewidth=1.6
            )
            sky.line(one.match.predicted_enu[shown], BLACK, "catalogue's prediction", True, 1.0)
            sky.arrow(one.match.predicted_enu[shown], BLACK)
    return chart
