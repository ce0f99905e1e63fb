"""What one session says of the station itself: its calibrator, its noise and its channels."""

from dataclasses import dataclass

import numpy as np

from fringetrack.recording import Recording
from fringetrack.reduction.channels import Channels
from fringetrack.reduction.source import SourceFit
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.frames import separation_rad

# The two outputs of a correlator have the same noise to within their gains. One with a tenth of it carries nothing.
DEAD_SHARE = 0.1
# Only a fringe that turns this often can be told from the zero levels, and so be missed.
FEWEST_TURNS = 1.0


@dataclass(frozen=True)
class BaselineHealth:
    """The calibrator's amplitude and one sample's noise are in the recording's units. `dead` names outputs."""

    calibrator: float | None
    noise: float | None
    calibrator_missing: bool
    dead: tuple[str, ...]


def dead_outputs(recording: Recording, b: int) -> tuple[str, ...]:
    """Those that never change, or hardly beside the other."""
    values = recording.visibility[:, b]
    outputs = {"COS": values.real} | ({} if recording.single_output else {"SIN": values.imag})
    swings = {name: float(np.abs(np.diff(one)).mean()) for name, one in outputs.items()}
    least = 0.0 if recording.phase_only or recording.emissions else DEAD_SHARE * max(swings.values())
    return tuple(name for name, swing in swings.items() if swing <= least)


def baseline_health(recording: Recording, source: SourceFit, channels: Channels, b: int) -> BaselineHealth:
    setup, receiver, time_s = source.setup, channels.receivers[b], source.samples.time_s[source.samples.good[:, b]]
    phase, strength = receiver.instrumental_phase_rad, float(np.abs(channels.calibrator[:, b]).max())
    # With a phase known beforehand, the fit does not say whether the calibrator alone would have served.
    seen = bool(phase and (phase.origin == "calibrator" or strength > receiver.white_noise)) or bool(receiver.track)
    turns = 0.0
    if setup.source is not None and not source.phase_only:
        direction = setup.source_enu(time_s)
        shown = separation_rad(direction, setup.beam_axis_enu(time_s)) < (setup.beam_fwhm_rad or np.pi) / 2
        phase_rad = geometric_phase_rad(setup.baselines_enu_m[b], direction[shown], setup.wavelength_m)
        turns = np.ptp(phase_rad) / (2 * np.pi) if shown.any() else 0.0
    return BaselineHealth(
        calibrator=strength if seen and strength else None,
        noise=receiver.white_noise or None,
        calibrator_missing=bool(turns >= FEWEST_TURNS and not seen),
        dead=dead_outputs(recording, b),
    )
