"""The preprint's first least-squares job: each baseline and its instrumental phase, from the sky."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Bools, Floats, Vector
from fringetrack.calibration.equations import (
    Equations,
    Solution,
    TrackEquations,
    align_turns,
    residual_rad,
    reweighted,
    solve,
    track_equations,
)
from fringetrack.calibration.satellites import SatelliteUse, describe_use, satellite_equations
from fringetrack.errors import InputError
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.matching import InstrumentPrior
from fringetrack.reduction.channels import Constant
from fringetrack.reduction.phase import Phases
from fringetrack.settings import Settings
from fringetrack.sky.frames import Site, wrap_rad
from fringetrack.sky.setup import Setup

USUAL_START_ERROR = 0.05
COMPONENTS = ("east", "north", "up")
# Phases of separate recordings that disagree by more than this, in units of their errors, are not one phase.
WORST_DISAGREEMENT = 5.0


@dataclass(frozen=True)
class TrackResiduals:
    label: str
    baseline: str
    time_s: Floats
    before_rad: Floats
    after_rad: Floats
    instrumental_phase_rad: Constant


@dataclass(frozen=True)
class BaselineFit:
    """`covariance_m2` is in ENU and includes the start's error along `undetermined_enu` (k, 3),
    the directions in which the baseline was left unchanged."""

    name: str
    start_enu_m: Vector
    enu_m: Vector
    covariance_m2: Floats
    undetermined_enu: Floats
    start_error_m: float
    instrumental_phase_rad: Constant | None
    gain_ratio: Constant | None
    quadrature_error_rad: Constant | None

    def determined(self, axes_enu: Floats) -> Bools:
        """For each axis, whether the data decide the component along it rather than the start."""
        leak_m = self.start_error_m * np.linalg.norm(axes_enu @ self.undetermined_enu.T, axis=1)
        return leak_m < 0.1 * self.start_error_m

    def sigma_m(self, axes_enu: Floats) -> Floats:
        return np.sqrt(np.diag(axes_enu @ self.covariance_m2 @ axes_enu.T))


@dataclass(frozen=True)
class Calibration:
    """`clock_offset_s` is what to add to the recordings' stamps; only satellites measure it."""

    site: Site
    wavelength_m: float
    baselines: tuple[BaselineFit, ...]
    clock_offset_s: Constant | None
    tracks: tuple[TrackResiduals, ...]
    satellites: tuple[SatelliteUse, ...]
    warnings: tuple[str, ...]


def _share_phases(
    tracks: list[TrackEquations], others: list[Equations], root: Floats, names: tuple[str, ...], shared: bool
) -> tuple[list[TrackEquations], list[int], list[str]]:
    """The tracks in groups that have one instrumental phase, with whole turns between them taken out."""
    grouped: list[TrackEquations] = []
    groups: list[int] = []
    warnings = []
    for key in sorted({(track.baseline, track.wavelength_m) for track in tracks}):
        members = [track for track in tracks if (track.baseline, track.wavelength_m) == key]
        aligned = align_turns(members, others, root) if shared else None
        if aligned is not None and len(members) > 1:
            apart = solve(members, list(range(len(members))), others, root)
            together = solve(aligned, [0] * len(aligned), others, root)
            misfit = [
                sum(
                    np.sum(one.whitened(residual_rad(one, fit, group)) ** 2)
                    for one, group in zip(these, numbers, strict=True)
                )
                for these, fit, numbers in (
                    (aligned, together, [0] * len(aligned)),
                    (members, apart, range(len(members))),
                )
            ]
            if misfit[0] - misfit[1] > WORST_DISAGREEMENT**2 * len(members):
                aligned = None
        if shared and aligned is None:
            warnings.append(
                f"No single instrumental phase fits all recordings of {names[key[0]]}, or more than one count of "
                "turns does, so each was given its own. Observe three or more declinations close together in time."
            )
        first = max(groups, default=-1) + 1
        groups += [first] * len(members) if aligned else range(first, first + len(members))
        grouped += aligned or members
    return grouped, groups, warnings


def _mean_constant(constants: list[Constant | None]) -> Constant | None:
    known = [one for one in constants if one is not None and one.origin != "assumed"]
    if not known:
        return None
    values, weights = np.array([(one.value, one.sigma**-2) for one in known]).T
    mean = float(np.average(values, weights=weights))
    # The next recording will differ from the mean as these differ from each other.
    scatter = np.average((values - mean) ** 2, weights=weights)
    return Constant(mean, float(np.sqrt(1 / weights.sum() + scatter)), "calibration")


def _advice(fit: BaselineFit, site: Site) -> list[str]:
    if not len(fit.undetermined_enu):
        return []
    missing = [name for name, known in zip(COMPONENTS, fit.determined(np.eye(3)), strict=True) if not known]
    if fit.determined(site.equatorial_axes_enu)[1:].all():
        what = "L, the component along the Earth's axis, is undetermined"
        remedy = "Observe calibrators at two or more declinations with one instrumental phase."
    else:
        what = f"{len(fit.undetermined_enu)} of its 3 directions are undetermined"
        remedy = (
            "Track calibrators over several hours of hour angle, at two or more declinations, or add satellite passes."
        )
    return [
        f"Baseline {fit.name}: {what}, which leaves {', '.join(missing)} unknown. It was left unchanged there, "
        f"so the instrumental phase holds only near the observed directions. {remedy}"
    ]


def _phase(solution: Solution, position: int) -> Constant:
    sigma_rad = float(np.sqrt(solution.covariance[position, position]))
    return Constant(float(wrap_rad(solution.values[position])), sigma_rad, "calibration")


def _start_errors_m(setup: Setup, settings: Settings) -> Floats:
    usual_m = np.maximum(USUAL_START_ERROR * np.linalg.norm(setup.baselines_enu_m, axis=1), setup.wavelength_m)
    return usual_m if settings.calibration.start_error_m is None else 0 * usual_m + settings.calibration.start_error_m


def calibrate(sessions: dict[str, Phases], catalogs: dict[str, Catalog], settings: Settings) -> Calibration:
    """Fit all the sessions' calibrator tracks, and the passes of those that have a catalogue."""
    if not sessions:
        raise InputError("no recording could be reduced, so there is nothing to calibrate from")
    setup = next(iter(sessions.values())).setup
    names, start_m = setup.baseline_names, _start_errors_m(setup, settings)
    usable = {
        label: phases
        for label, phases in sessions.items()
        if phases.setup.baseline_names == names and np.allclose(phases.setup.baselines_enu_m, setup.baselines_enu_m)
    }
    warnings = [
        f"{label} was left out: its baselines are not the others'." for label in sessions if label not in usable
    ]
    root = InstrumentPrior.around(setup, start_m).root
    tracks = [track for label, phases in usable.items() for track in track_equations(label, phases, names)]
    apart = solve(tracks, list(range(len(tracks))), [], root)
    tracks = [reweighted(track, residual_rad(track, apart, k)) for k, track in enumerate(tracks)]

    count = len(root)
    known = InstrumentPrior(apart.values[:count], np.linalg.cholesky(apart.covariance[:count, :count]))
    with_catalog = [(label, phases, catalogs[label]) for label, phases in usable.items() if label in catalogs]
    passes, others = satellite_equations(with_catalog, known, settings)
    if not tracks and not passes:
        raise InputError(
            "no recording shows a calibrator's fringe or an identified satellite. "
            "Name each recording's source, or give a catalogue with --catalog"
        )
    tracks, groups, notes = _share_phases(tracks, others, root, names, settings.calibration.phase == "shared")
    free = solve(tracks, groups, others, root)
    tracks = [reweighted(track, residual_rad(track, free, group)) for track, group in zip(tracks, groups, strict=True)]
    free = solve(tracks, groups, others, root)

    blocks = [slice(1 + 3 * b, 4 + 3 * b) for b in range(len(names))]
    loose = []
    for block, error_m in zip(blocks, start_m, strict=True):
        variance, axes = np.linalg.eigh(free.covariance[block, block])
        loose.append(axes[:, variance > (error_m / 2) ** 2].T)
    keep = block_diag(float(bool(passes)), *(np.eye(3) - axes.T @ axes for axes in loose))
    held = solve(tracks, groups, others, keep @ root)

    baselines = []
    for b, (name, block) in enumerate(zip(names, blocks, strict=True)):
        own = [group for track, group in zip(tracks, groups, strict=True) if track.baseline == b]
        receivers = [phases.receivers[b] for phases in usable.values()]
        fit = BaselineFit(
            name=name,
            start_enu_m=setup.baselines_enu_m[b],
            enu_m=setup.baselines_enu_m[b] + held.values[block],
            covariance_m2=free.covariance[block, block],
            undetermined_enu=loose[b],
            start_error_m=start_m[b],
            instrumental_phase_rad=_phase(held, count + own[0]) if len(set(own)) == 1 else None,
            gain_ratio=_mean_constant([receiver.gain_ratio for receiver in receivers]),
            quadrature_error_rad=_mean_constant([receiver.quadrature_error_rad for receiver in receivers]),
        )
        baselines.append(fit)
        notes += _advice(fit, setup.site)
    residuals = []
    for track, group in zip(tracks, groups, strict=True):
        level_rad = np.mean(np.concatenate([t.phase_rad for t, g in zip(tracks, groups, strict=True) if g == group]))
        before_rad, after_rad = track.phase_rad - level_rad, residual_rad(track, held, group)
        phase = _phase(held, count + group)
        residuals.append(TrackResiduals(track.label, names[track.baseline], track.time_s, before_rad, after_rad, phase))
    clock_s = settings.instrument.clock_offset_s + held.values[0]
    return Calibration(
        site=setup.site,
        wavelength_m=tracks[0].wavelength_m if tracks else setup.wavelength_m,
        baselines=tuple(baselines),
        clock_offset_s=Constant(clock_s, float(np.sqrt(free.covariance[0, 0])), "satellites") if passes else None,
        tracks=tuple(residuals),
        satellites=tuple(describe_use(one, held.values[:count], settings) for one in passes),
        warnings=(*warnings, *notes),
    )
