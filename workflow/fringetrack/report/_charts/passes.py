"""Charts of one pass against time: phase, residuals, amplitude, and the solvers' steps."""

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.orbits._passes.series import mean_amplitude
from fringetrack.report.plotting import BLACK, BLUE, GREY, ORANGE, SERIES, SKY, VERMILION, Chart, Plot, plot
from fringetrack.report.results import PassResults
from fringetrack.sky.frames import enu_from_ha_dec
from fringetrack.sky.setup import Setup


def _fragment_phase_rad(setup: Setup, one: PassResults) -> Floats:
    """The best fragments' phase at the pass's samples; NaN between the fragments."""
    time_s = one.phase.time_s
    phase_rad = np.full(one.phase.phase_rad.shape, np.nan)
    for fragment in one.fragments.fragments if one.fragments else ():
        inside = (time_s >= fragment.start_s) & (time_s <= fragment.end_s + 1e-6)
        dec, ha = fragment.dec_ha_rad(time_s[inside])
        phase_rad[inside] = enu_from_ha_dec(setup.site, ha[0], dec[0]) @ setup.wave_vectors_rad.T
    return phase_rad


def _models(setup: Setup, one: PassResults) -> dict[str, Floats]:
    """The phases of the fragments and of the best track that has an orbit behind it."""
    models = {"fragments": _fragment_phase_rad(setup, one)} if one.fragments else {}
    if best := one.match or one.orbits:
        models["catalogue track" if one.match else "best orbit"] = (
            best.tracks.direction_enu[0] @ setup.wave_vectors_rad.T
        )
    return models


def _time_axis(drawn: Plot, setup: Setup, one: PassResults) -> None:
    drawn.clock(setup.start_unix_s, one.phase.time_s[0] - 1, one.phase.time_s[-1] + 1)


def phase_chart(setup: Setup, one: PassResults) -> Chart:
    pass_phase, chart = one.phase, Chart("Phase by lobe", "Counted from the pass's peak.")
    chart.caption += " Each side lobe has an offset of its own." * bool(pass_phase.lobe.any())
    with plot(chart, "", "phase (turns)") as drawn:
        models = list(_models(setup, one).items())[:1]
        for b, name in enumerate(setup.baseline_names):
            zero_rad, main = pass_phase.local_fit(b)[0][0], pass_phase.lobe == 0
            turns, prefix = (
                (pass_phase.phase_rad[:, b] - zero_rad) / (2 * np.pi),
                f"{name}, " * (len(setup.baseline_names) > 1),
            )
            drawn.dots(
                pass_phase.time_s[main],
                turns[main],
                SERIES[b % 4],
                f"{prefix}main lobe" if setup.beam_fwhm_rad else name,
                4,
            )
            if np.isfinite(turns[~main]).any():
                drawn.dots(pass_phase.time_s[~main], turns[~main], (SKY, ORANGE)[b % 2], f"{prefix}side lobes", 4)
            for label, model_rad in models:
                drawn.line(
                    pass_phase.time_s,
                    turns - pass_phase.residual_rad(model_rad)[:, b] / (2 * np.pi),
                    BLACK,
                    label,
                    linewidth=0.8,
                )
        _time_axis(drawn, setup, one)
    return chart


def residual_chart(setup: Setup, one: PassResults) -> Chart | None:
    if not (models := _models(setup, one)):
        return None
    pass_phase, chart = one.phase, Chart("Phase residuals")
    with plot(chart, "", "measured − fitted (°)") as drawn:
        spread_deg = 0.0
        for label, model_rad in models.items():
            residual_deg, plain = (
                np.degrees(pass_phase.residual_rad(model_rad)),
                label == "fragments" and len(models) > 1,
            )
            for b, name in enumerate(setup.baseline_names):
                own = label if plain or len(setup.baseline_names) == 1 else f"{label}, {name}"
                drawn.dots(
                    pass_phase.time_s, residual_deg[:, b], GREY if plain else SERIES[b % 6], own, 2.2 if plain else 3.2
                )
            if np.isfinite(core_deg := residual_deg[pass_phase.core]).any():
                rms_deg = float(np.sqrt(np.nanmean(core_deg**2)))
                on_sky_arcmin = 60 * rms_deg / setup.phase_per_angle.mean()
                chart.caption += f"{label.capitalize()}: RMS {rms_deg:.1f}°, or {on_sky_arcmin:.1f}′ on the sky. "
                spread_deg = max(spread_deg, rms_deg * (not plain))
        drawn.axes.axhline(0, color=BLACK, linewidth=0.6)
        drawn.axes.set_ylim(-5 * spread_deg - 1, 5 * spread_deg + 1)
        _time_axis(drawn, setup, one)
    chart.caption += "Small residuals do not make a track right."
    return chart


def amplitude_chart(setup: Setup, one: PassResults) -> Chart | None:
    if one.orbits is None or one.orbits.beam_amplitude is None:
        return None
    chart = Chart("Amplitude against the beam model", "With the attenuation undone. The nulls time the beam crossing.")
    with plot(chart, "", "amplitude (dB below the peak)") as drawn:
        measured_db, model_db = (
            10 * np.log10(a + 1e-9) for a in (mean_amplitude(one.phase)[0], one.orbits.beam_amplitude)
        )
        drawn.dots(one.phase.time_s, measured_db, BLUE, "measured")
        drawn.line(one.phase.time_s, model_db, VERMILION, "best orbit through the beam")
        drawn.axes.set_ylim(max(np.nanmin(measured_db), -50) - 3, 3)
        _time_axis(drawn, setup, one)
    return chart


def convergence_chart(one: PassResults) -> Chart | None:
    if one.fragments is None:
        return None
    runs = one.fragments.iterations
    apart_deg = np.degrees(np.abs(runs[0].answer_rad - runs[1].answer_rad).max())
    ending = (
        f"Their answers are {apart_deg:.1g}° apart." if runs[0].converged else "Newton's full steps did not settle."
    )
    chart = Chart(
        "The solvers' convergence", f"The main lobe's best fragment, by the largest of its four errors. {ending}"
    )
    with plot(chart, "iteration", "log₁₀ of the distance to go (°)") as drawn:
        for run, colour, label in zip(
            runs, (VERMILION, BLUE), ("Newton, as in the preprint", "Levenberg-Marquardt (scipy)"), strict=True
        ):
            to_go = np.log10(np.degrees(np.abs(run.parameters_rad - runs[1].answer_rad).max(1)) + 1e-9)
            drawn.line(np.arange(len(to_go)), to_go, colour, label, dashed=colour == BLUE)
        drawn.axes.locator_params("x", integer=True)
    return chart
