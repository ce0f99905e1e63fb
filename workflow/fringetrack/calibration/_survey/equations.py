"""A calibrator's track as linear equations in the errors of the clock and of each baseline."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._model.dual import jacobian
from fringetrack._model.measurement import Model
from fringetrack._model.terms import BaselineErrors, Baselines, Clock, correction_names, instrument_names
from fringetrack._model.trajectories import FixedSource
from fringetrack.arrays import Floats
from fringetrack.numerics.series import variance_inflation
from fringetrack.orbits._naming.matching import without_nuisance
from fringetrack.reduction.phase import Phases
from fringetrack.sky.setup import Setup


@dataclass(frozen=True)
class TrackEquations:
    """One calibrator track on one baseline: `phase_rad = instrumental phase + design @ errors`."""

    label: str
    baseline: int
    wavelength_m: float
    time_s: Floats
    design: Floats
    phase_rad: Floats
    sigma_rad: Floats
    shared_rad: Floats

    def whitened(self, rows_rad: Floats) -> Floats:
        """Rows (..., bins) with the track's noise made independent and of unit size."""
        return without_nuisance(rows_rad / self.sigma_rad, self.shared_rad / self.sigma_rad[:, None])


def source_model(setup: Setup, time_s: Floats) -> Model:
    """A calibrator's direction is already the apparent one, so there is no light time to add."""
    baselines_m, wavelength_m = setup.baselines_enu_m, setup.wavelength_m
    terms = [
        Baselines(baselines_m, wavelength_m),
        BaselineErrors(np.ones(len(baselines_m)), wavelength_m),
        Clock(setup.timing_sigma_s),
    ]
    return Model(FixedSource(setup.site, setup.source_enu(time_s)), terms)


def track_equations(label: str, phases: Phases, names: tuple[str, ...]) -> list[TrackEquations]:
    setup, equations, errors = phases.setup, [], instrument_names(len(names))
    for own, receiver in enumerate(phases.receivers):
        if (track := receiver.track) is not None:
            b, phase = names.index(receiver.name), source_model(setup, track.time_s).predict({}, errors).phase_rad(own)
            renamed = dict(zip(correction_names(b), correction_names(own), strict=True)) | {"clock_s": "clock_s"}
            design = jacobian(phase, [renamed.get(name, "") for name in errors])[0]
            measured = track.phase_rad, track.sigma_rad, track.shared_rad
            equations.append(TrackEquations(label, b, setup.wavelength_m, track.time_s, design, *measured))
    return equations


def reweighted(track: TrackEquations, residuals_rad: Floats) -> TrackEquations:
    """With errors no smaller than the residuals' size and correlation call for."""
    white = track.whitened(residuals_rad)
    factor = max(np.sqrt(np.mean(white**2) * variance_inflation(white)), 1)
    return replace(track, sigma_rad=factor * track.sigma_rad, shared_rad=factor * track.shared_rad)
