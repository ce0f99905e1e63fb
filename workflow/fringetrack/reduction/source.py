"""Step 1 of the preprint: fit the calibrator where there is no satellite, and find where there is one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fringetrack._radio.spectrum import Emission
from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.errors import InputError
from fringetrack.recording import Recording, inside, usual_step_s
from fringetrack.reduction._receiver.attenuation import AttenuatedStretch, attenuated_stretches
from fringetrack.reduction._receiver.background import NOISE_FLOOR, Layout, lay_out
from fringetrack.reduction._receiver.clipping import unclipped
from fringetrack.reduction._receiver.fit import free_fit
from fringetrack.reduction._receiver.outputs import distort_channels
from fringetrack.reduction._receiver.quiet import TRANSIT_MISFIT, find_quiet
from fringetrack.reduction._receiver.samples import Samples, prepare_samples
from fringetrack.reduction._receiver.steps import without_steps
from fringetrack.reduction._scene.emitters import Watch
from fringetrack.reduction._scene.explaining import MOVING, Scene
from fringetrack.reduction._scene.passes import (
    FEWEST_PASS_SAMPLES,
    Disturbance,
    Pass,
    coherent_passes,
    marked_pass,
    steady_target,
)
from fringetrack.reduction._scene.stretch import Residue
from fringetrack.reduction._search.detection import Detector
from fringetrack.reduction._search.mixture import Mixture
from fringetrack.settings import Detection
from fringetrack.sky.frames import Site
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

# How much of the sky a flat beam follows a satellite over.
FLAT_BEAM_RAD = 1.0
# A satellite's fringe is this many times as fast as a star's can be, unless it is about this high.
_OUTRUNS, _SYNCHRONOUS_KM = 1.5, 30_000.0
# Of the slowest pass: a break in a fringe that is shorter than this does not end it.
_BREAK_PASSES = 0.1
# A pass may contradict the calibrator's fit by this many of its σ.
_LEEWAY = 3.0


@dataclass(frozen=True)
class SourceFit:
    """The samples sorted into quiet ones and passes, with a first model of the background.

    `zero` and `calibrator` have shape (samples, baselines); the calibrator is as without attenuation.
    `rate_scale` is the calibrator's fringe rate over the predicted one, where that is clearly not 1.
    Where samples were borrowed from neighbouring files, a pass is this recording's if it rose within `own_span_s`.
    """

    setup: Setup
    samples: Samples
    phase_only: bool
    pass_s: float
    quiet: Bools
    zero: Complexes
    calibrator: Complexes
    rate_scale: Floats
    passes: tuple[Pass, ...]
    attenuation: tuple[AttenuatedStretch, ...]
    warnings: tuple[str, ...]
    single_output: bool | None = None
    height_km: Floats | None = None
    threshold_sigma: float | None = None
    emissions: tuple[Emission, ...] | None = None
    own_span_s: Floats | None = None
    disturbances: tuple[Disturbance, ...] | None = None
    file_site: Site | None = None


def _within(time_s: Floats, passes: Sequence[Pass]) -> Bools:
    covered = np.zeros(len(time_s), bool)
    for found in passes:
        covered[found._samples(time_s)] = True
    return covered


def _explained(source: SourceFit, layout: Layout, unlogged: Bools) -> SourceFit:
    """With the passes and the disturbances that stand above its background."""
    samples, setup, single_output = source.samples, source.setup, bool(source.single_output)
    assert source.height_km is not None and source.threshold_sigma is not None
    fits = [free_fit(source, layout, b)[0] for b in range(len(setup.baseline_names))]
    internal = np.exp(-1j * samples.internal_phase_rad * (not single_output))
    # A poor calibrator can be far out in the channels' constants, so the scene measures them for itself.
    signal = np.stack([distort_channels(fit.signals(slice(None))[1], *fit.constants) for fit in fits], 1) * internal
    signal = signal.real + 0j if single_output else signal
    mixture = Mixture(samples.time_s, samples.step_s, signal, samples.good, single_output)
    zero_sigma = _LEEWAY * np.array([fit.zero_sigma(samples.gain < 1) for fit in fits])
    # A transit is never quite its model.
    floor = TRANSIT_MISFIT * np.abs(source.calibrator) * (setup.pointing_enu is not None)
    floor += NOISE_FLOOR * np.median(np.abs(samples.visibility))
    detector = Detector(mixture, setup, (source.height_km[0], source.height_km[1]), mixture.spread(floor))
    detector.search(source.threshold_sigma)
    axes = mixture.spread(internal[..., None] * [1, 1j][: 2 - single_output])
    gain, measured = 1 + mixture.spread(samples.gain - 1), mixture.spread(1.0 * unlogged)
    signal, foreign = mixture.signal, np.broadcast_to(0j, mixture.signal.shape)
    residue = Residue(signal, foreign, mixture.good, axes, 0 * axes.real, gain, measured, detector.noise, zero_sigma)
    # A beam that is said to be under the horizon could be anywhere.
    risen = float(setup.beam_axis_enu(layout.time_s)[:, 2].max())
    scene = Scene(detector, residue, Watch(setup, samples.step_s, source.height_km, risen if risen > 0 else 1.0))

    def absolute(one: Pass) -> Pass:
        """The scene knew only what the first fit had left of the zero levels."""
        if not (one.heard and one.heard.ripples):
            return one
        pairs = zip(one.heard.ripples, fits, strict=True)
        ripples = (
            replace(own, values=own.values + own.design[:, 2:] @ fit.at_pass(one)[2:] @ fit.parameters)
            for own, fit in pairs
        )
        return replace(one, heard=replace(one.heard, ripples=tuple(ripples)))

    disturbances = (*(source.disturbances or ()), *scene.disturbances)
    return replace(source, passes=tuple(map(absolute, scene.passes)), disturbances=disturbances or None)


def _without_contrast(source: SourceFit, recording: Recording) -> SourceFit:
    """Where the amplitude shows no pass, a fringe that outruns the sky still does."""
    samples, setup, good = source.samples, source.setup, source.samples.good_anywhere
    assert source.height_km is not None
    heard = source.passes or recording.emissions or any(one.kind == MOVING for one in source.disturbances or ())
    if recording.phase_only or (setup.source is None and not heard):
        geostationary = recording.phase_only and setup.source is None and source.height_km[1] > _SYNCHRONOUS_KM
        slowest_rad_s, signal = (
            _OUTRUNS * setup.sidereal_fringe_rate_rad_s * (not geostationary),
            samples.visibility - source.zero,
        )
        passes = coherent_passes(
            samples.time_s, signal, good, samples.step_s, slowest_rad_s, _BREAK_PASSES * source.pass_s
        )
        source = replace(source, passes=tuple(passes))
    # With no calibrator, by the observer's word, a fringe that never stops is what the dishes were aimed at.
    aimed = setup.source is None and "source" in recording.facts.model_fields_set
    if aimed and len(source.passes) != 1 and not (recording.single_output or recording.emissions):
        level = np.median(samples.visibility[good].real, 0) + 1j * np.median(samples.visibility[good].imag, 0)
        if target := steady_target(samples.time_s, samples.visibility - level, good, samples.step_s):
            return replace(source, passes=(target,), zero=level + 0 * source.zero, disturbances=None)
    return source


def _warnings(source: SourceFit) -> Iterator[str]:
    for stretch in source.attenuation:
        if not stretch.logged:
            yield (
                f"Attenuation of about {stretch.attenuation_db:.0f} dB from {stretch.start_s:.0f} s to "
                f"{stretch.end_s:.0f} s was not logged; it was measured and undone. Put it in the sidecar if you know "
                "its value."
            )
    setup, ends_s = source.setup, source.samples.time_s[[0, -1]]
    if setup.source is not None and setup.pointing_enu is None and setup.source_enu(ends_s)[:, 2].max() < 0:
        yield f"{setup.source.name} was below the horizon. Check the date, the time zone and the site."


def _unmarked(recording: Recording) -> tuple[Emission, ...] | None:
    """The emitters, with nothing left of them in the stretches that are marked as bad."""
    emissions = []
    for one in recording.emissions or ():
        bad = np.any(
            [np.zeros(len(one.time_s), bool), *(inside(one.time_s, part) for part in recording.facts.bad)], axis=0
        )
        spectrum = replace(one.spectrum, shift_hz=np.where(bad, np.nan, one.spectrum.shift_hz))
        emissions.append(replace(one, visibility=one.visibility * ~bad[:, None], spectrum=spectrum))
    return tuple(emissions) or None


def fit_source(
    recording: Recording,
    setup: Setup,
    height_km: tuple[float, float] = (300.0, 2500.0),
    detection: Detection = Detection(),
) -> SourceFit:
    """Separate the calibrator, zero levels, passes, impulses and attenuation. `height_km` bounds the targets."""
    time_s, flags, clipped = recording.time_s, recording.flags, list[Disturbance]()
    if setup.baseline_names:
        recording, clipped = unclipped(recording, setup, np.array(height_km))
        samples = prepare_samples(recording, setup, overhead_rate_rad_s(height_km[0]))
    else:  # one antenna has no calibrator, and no fringes to part from it
        samples = Samples(
            time_s, usual_step_s(time_s), 1, recording.visibility, flags, np.ones(len(time_s)), 0.0 * flags
        )
    for name, count in zip(setup.baseline_names, samples.good.sum(0), strict=True):
        if count < FEWEST_PASS_SAMPLES:
            raise InputError(
                f"baseline {name} has only {count} usable samples; check its columns and the bad stretches"
            )
    nothing, nowhere = np.zeros(samples.flags.shape, complex), np.zeros(len(samples.time_s), bool)
    source = SourceFit(
        setup=setup,
        samples=samples,
        phase_only=recording.phase_only,
        pass_s=2 * (setup.beam_fwhm_rad or FLAT_BEAM_RAD) / overhead_rate_rad_s(height_km[1]),
        quiet=nowhere,
        zero=nothing,
        calibrator=nothing,
        rate_scale=np.ones(len(setup.baseline_names)),
        passes=(),
        attenuation=attenuated_stretches(samples, nowhere),
        warnings=(),
        single_output=recording.single_output,
        height_km=np.array(height_km),
        threshold_sigma=detection.threshold_sigma,
        emissions=_unmarked(recording),
        file_site=recording.site.to_site() if recording.site else None,
    )
    if not setup.baseline_names:
        return source
    marks, single_output = recording.facts.passes, bool(recording.single_output)
    if not recording.phase_only:
        layout = lay_out(samples, setup, source.pass_s, detection.drift_per_hour)
        # With no beam a step is left, since a satellite that clears the horizon makes one too.
        samples, steps = (
            without_steps(samples, layout, source.pass_s, single_output) if setup.beam_fwhm_rad else (samples, [])
        )
        marked = _within(samples.time_s, [marked_pass(mark, []) for mark in marks or ()])
        watch = Watch(setup, samples.step_s, np.array(height_km))
        samples, quiet, unlogged, first = find_quiet(samples, layout, watch, source.pass_s, marked, single_output)
        source = replace(
            source,
            samples=samples,
            quiet=quiet,
            zero=first.zero,
            calibrator=first.calibrator * (1 + single_output),
            rate_scale=first.rate_scale,
            attenuation=attenuated_stretches(samples, unlogged),
            disturbances=(*clipped, *steps),
        )
        source = _explained(source, layout, unlogged)
    source = _without_contrast(source, recording)
    if marks is not None:
        in_order = sorted(marks, key=lambda mark: mark.from_s)
        source = replace(source, passes=tuple(marked_pass(mark, list(source.passes)) for mark in in_order))
    quiet = source.quiet & ~_within(samples.time_s, source.passes)
    return replace(source, quiet=quiet, warnings=tuple(_warnings(source)))
