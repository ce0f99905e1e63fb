"""Catalogue objects set against one pass, with everything that may be wrong as a named parameter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fringetrack._model.fitting import Fits, JointPrior, Problem
from fringetrack._model.measurement import Model, Prior
from fringetrack._model.terms import BaselineErrors, Clock, Delay, Wander, instrument_names
from fringetrack._model.trajectories import CorrectedOrbit
from fringetrack.arrays import Floats
from fringetrack.numerics.series import polynomial_basis
from fringetrack.orbits._naming.matching import InstrumentPrior, catalog_trajectory, without_nuisance
from fringetrack.orbits._passes.model import CARRIER_WANDERS, observations, satellite_terms, with_learnt_noise
from fringetrack.orbits._passes.series import measure
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.solutions import beam_is_rough
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.sky.time import to_unix_s

# Multipath and drifting zero levels bend the phase as slowly as another orbit would, so the residuals cannot measure
# them. Their size is left to the evidence, under the scale-free prior: even in its logarithm. In units of the
# measured scatter, it runs from a tenth, below which nothing changes, to three, above which the scatter would show it.
WANDER_SIZES = np.geomspace(0.1, 3.0, 4)
# One more than the bends that an orbit's errors can make in a short arc.
WANDER_DEGREE = 4
# The instrument's errors have a joint prior, so their own must not count.
UNBOUNDED = Prior(0.0, 1e6)


class Comparison:
    def __init__(
        self, phases: Phases, pass_phase: PassPhase, instrument: InstrumentPrior, lagging: bool = False
    ) -> None:
        """With `lagging`, its channels may be whole samples apart."""
        phases = phases.of(pass_phase)
        count = 1 + 3 * len(phases.receivers)
        self.instrument = InstrumentPrior(instrument.mean[:count], instrument.root[:count, :count])
        self.setup, self.pass_phase, self.lagging = phases.setup, pass_phase, lagging
        self.wander_sizes = WANDER_SIZES if pass_phase.turns else CARRIER_WANDERS
        self.unix_s = float(to_unix_s(self.setup.start_unix_s, pass_phase.peak_s))
        self.measured = replace(measure(phases, pass_phase, beam_is_rough(phases)), amplitude=None)
        self.instrument_names = instrument_names(len(phases.receivers))
        self.phase_names = [f"phase_{b}_rad" for b in range(len(phases.receivers))]
        self.from_calibrator = pass_phase.calibrated.any() and (self.setup.source is not None or phases.has_beam)

    def problem(self, objects: Catalog, every_sample: bool = False) -> Problem:
        """The orbit's errors have no prior of their own: each fit is given its σ.

        With `every_sample` the model is for the pass's own times, to be looked at and not fitted.
        """
        setup, series = self.setup, self.measured.phases
        time_s = self.pass_phase.time_s if every_sample else self.measured.time_s
        calibrator_enu = setup.beam_axis_enu(time_s) if self.from_calibrator else None
        terms = [
            *satellite_terms(setup, self.pass_phase, time_s),
            Clock(1.0),
            *[Delay(len(series), setup.bandwidth_hz)] * self.lagging,
            BaselineErrors(np.ones(len(series)), setup.emitter_wavelength_m, calibrator_enu),
            Wander(
                [
                    one.scatter * polynomial_basis(time_s, WANDER_DEGREE, self.measured.time_s[one.index]).T
                    for one in series
                ]
            ),
        ]
        model = Model(catalog_trajectory(setup, objects, self.pass_phase.peak_s, time_s), terms)
        free = dict.fromkeys([*CorrectedOrbit.names, *self.instrument_names], UNBOUNDED)
        free |= {name: prior for name, prior in model.priors.items() if name not in free}
        joint = JointPrior(self.instrument_names, self.instrument.mean, self.instrument.root)
        return Problem(model, observations(self.measured), free, ["object"], joint=joint)

    def sigmas(self, problem: Problem, orbit_sigmas: Floats, wander: float, **others: float) -> Floats:
        """Prior widths (objects, parameters), from those of the six orbit errors and the wander's size."""
        wanders = {name: wander for name in problem.free if name.startswith("wander")}
        return problem.sigmas(dict(zip(CorrectedOrbit.names, orbit_sigmas.T, strict=True)) | wanders | others)

    def starts(self, problem: Problem, count: int, shift: Floats | None = None) -> Fits:
        """Each object as predicted, or moved by a `Match.shift`, on the turn nearest the measured phase."""
        shift = np.r_[np.zeros(len(CorrectedOrbit.names)), self.instrument.mean] if shift is None else shift
        given = dict(zip(problem.free, shift, strict=False)) | {"object": np.arange(count)}
        seen = problem.model.predict(given)
        for b, (name, one) in enumerate(zip(self.phase_names, self.measured.phases, strict=True)):
            ahead_rad = (seen.phase_rad(b)[:, one.index] - one.values)[:, one.offsets[:, 0] > 0].mean(1)
            given[name] = -2 * np.pi * np.rint(ahead_rad / (2 * np.pi))
        return problem.start(given, np.arange(count)[:, None])

    def prior_mean(self, problem: Problem, fits: Fits) -> Floats:
        """Centred on each fit's own whole turns."""
        values = problem.values(fits)
        turns = {name: 2 * np.pi * np.rint(values[name] / (2 * np.pi)) for name in self.phase_names}
        return problem.row(turns, problem.mean)

    def learn_noise(self, problem: Problem, best: Fits, orbit_sigmas: Floats) -> None:
        """About one fit, whose orbit is free to move by `orbit_sigmas` (1, 6)."""
        own = dict(zip(self.instrument_names, np.linalg.norm(self.instrument.root, axis=1), strict=True))
        self.measured = with_learnt_noise(
            self.measured,
            problem,
            best,
            self.sigmas(problem, orbit_sigmas, 0 if self.pass_phase.turns else self.wander_sizes[-1], **own)[0],
            self.setup,
        )

    def equations(self, problem: Problem, starts: Fits, names: Sequence[str], sigma: Floats) -> Floats:
        """The pass as a few rows, `table @ [these parameters, 1]` being unit noise. The others have priors `sigma`."""
        starts = replace(starts, parameters=self.prior_mean(problem, starts))
        linear, rows = problem.linearised(starts), slice(sum(len(one.index) for one in self.measured.every_series))
        design = linear.design[0, rows]
        table = np.vstack([design[:, problem.columns(*names)].T, linear.residuals[0, rows]])
        return np.asarray(np.linalg.qr(without_nuisance(table, design * sigma).T, mode="r"))
