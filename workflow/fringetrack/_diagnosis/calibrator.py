"""How well a recording's calibrator follows the fringe that each mended set-up predicts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fringetrack._diagnosis.mistakes import Mistake
from fringetrack.arrays import Complexes, Floats
from fringetrack.numerics.series import group_means, variance_inflation
from fringetrack.reduction.source import SourceFit
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.beam import main_lobe_power
from fringetrack.sky.calibrators import find_source
from fringetrack.sky.frames import EARTH_RATE_RAD_S, separation_rad

FEWEST_BINS, USUAL_BINS, MOST_BINS = 12, 40, 400
BIN_PHASE_RAD = 0.3
# 1σ in units of the signal's level: of one bin's noise, then of the fringe, its mirror image, the zero level,
# and that level's slope and bend over the recording.
NOISE, SIZES = 0.02, np.array([3.0, 0.1, 1.0, 0.1, 0.03])
# The drifts that this short model leaves out are not noise, so its evidence counts for half.
TEMPERED = 0.5
TRANSIT_GAIN = 0.3
# A fringe on a zero level stays within √2 of its median size. What is louder is a pass that a wrong set-up has hidden.
LOUDEST = 2.0


class CalibratorFringe:
    """The samples that hold no satellite, in bins: V_b = a·exp(iφ_b) + mirror + a slow zero level."""

    def __init__(self, source: SourceFit) -> None:
        self.setup, samples = source.setup, source.samples
        used = samples.good.all(1) & (samples.gain == samples.gain.max())
        for one in source.passes:
            used &= (samples.time_s < one.start_s) | (samples.time_s > one.end_s)
        self.drifting = self.setup.pointing_enu is not None and self.setup.beam_fwhm_rad is not None
        if self.setup.source and self.drifting:
            away_rad = separation_rad(self.setup.source_enu(samples.time_s), self.setup.beam_axis_enu(samples.time_s))
            used &= (main_lobe_power(away_rad, self.setup.beam_fwhm_rad or 1.0) > TRANSIT_GAIN) & source.quiet
        if used.any() and self.setup.source and not self.drifting:
            level = np.abs(samples.visibility).max(1)
            used &= level < LOUDEST * np.median(level[used])
        time_s, data = samples.time_s[used], samples.visibility[used]
        self.time_s, self.data, self.internal = np.zeros(0), data[:0], data[:0]
        if self.setup.source and len(time_s) >= FEWEST_BINS:
            bin_s = min(
                BIN_PHASE_RAD / self.setup.sidereal_fringe_rate_rad_s.max(), len(time_s) * samples.step_s / USUAL_BINS
            )
            bins = np.floor((time_s - time_s[0]) / max(bin_s, samples.step_s))
            self.time_s, self.data = group_means(bins, time_s)[:MOST_BINS], group_means(bins, data)[:MOST_BINS]
            self.internal = group_means(bins, np.exp(1j * samples.internal_phase_rad[used]))[:MOST_BINS]
        # A transit's own shape depends on the pointing, so it is taken from the data.
        zero = np.median(source.zero.real, 0) + 1j * np.median(source.zero.imag, 0)
        self.envelope = np.abs(self.data - zero) if self.drifting else np.ones(self.data.shape)

    @property
    def usable(self) -> bool:
        return len(self.time_s) >= FEWEST_BINS

    def phases_rad(self, mistakes: Sequence[Mistake]) -> Floats:
        """Shape (mistakes, bins, baselines), and NaN where the calibrator would have been below the horizon."""
        stated, phases_rad, skies = self.setup, [], {}
        for one in mistakes:
            if (key := (one.source_for(stated.source and stated.source.name), one.site)) not in skies:
                setup = replace(
                    stated, source=find_source(key[0]) if key[0] else stated.source, site=one.site or stated.site
                )
                direction, pole = setup.source_enu(self.time_s), setup.site.pole_enu
                skies[key] = np.outer(direction @ pole, pole), direction, np.cross(direction, pole)
            polar, direction, west = skies[key]
            angle = EARTH_RATE_RAD_S * (one.clock_s + (one.step_factor - 1) * self.time_s)[:, None]
            direction = polar + np.cos(angle) * (direction - polar) + np.sin(angle) * west
            baselines_m = (one.turned_enu_m(stated.baselines_enu_m) if one.turn_deg else stated.baselines_enu_m) * (
                -1
            ) ** one.conjugate
            risen = np.nan if direction[:, 2].max() < 0 and one.cause != "none" else 1.0
            phases_rad.append(risen * geometric_phase_rad(baselines_m, direction, stated.wavelength_m / one.scale))
        return np.array(phases_rad)

    def fitted(self, phases_rad: Floats, noise: float = NOISE) -> tuple[Complexes, Floats]:
        """The best curves, shaped like the phases, and their squared misfits with the priors' (mistakes, baselines)."""
        fringe = (
            np.exp(1j * np.nan_to_num(phases_rad)) * self.internal * self.envelope / self.envelope.mean(0)
        ).swapaxes(1, 2)
        slow = np.vander(2 * (self.time_s - self.time_s.mean()) / np.ptp(self.time_s), 3, increasing=True)
        design = np.concatenate([np.stack([fringe, fringe.conj()], -1), np.broadcast_to(slow, (*fringe.shape, 3))], -1)
        adjoint, ridge = design.conj().swapaxes(-1, -2), (noise / SIZES) ** 2
        gains = np.linalg.solve(adjoint @ design + np.diag(ridge), adjoint @ self.data.T[..., None])
        curves = (design @ gains)[..., 0]
        return curves.swapaxes(1, 2), (np.abs(curves - self.data.T) ** 2).sum(-1) + np.abs(gains[..., 0]) ** 2 @ ridge

    def log_evidence(self, mistakes: Sequence[Mistake]) -> Floats:
        """For each mistake, over that for the set-up as it is stated."""
        if not self.usable:
            return np.zeros(len(mistakes))
        phases_rad = self.phases_rad([Mistake(), *mistakes])
        possible = np.isfinite(phases_rad).all((1, 2))
        if self.drifting:  # the others would have moved the transit itself
            possible &= np.array([True, *(one.cause in ("sign", "frequency", "baseline") for one in mistakes)])
        noise, power = NOISE, np.mean(np.abs(self.data) ** 2, 0)
        for _ in range(2):  # the priors weigh against the noise that the best fit leaves
            curves, misfit = self.fitted(phases_rad, noise)
            misfit = misfit + 1e-9 * len(self.time_s) * power
            left = curves[np.where(possible, np.log(misfit).sum(1), np.inf).argmin()] - self.data
            inflation = np.array([variance_inflation(one) for one in left.T])
            noise = float(np.sqrt(np.mean(inflation * np.mean(np.abs(left) ** 2, 0) / power)).clip(NOISE, SIZES[1]))
        return np.where(possible, TEMPERED * np.log(misfit[0] / misfit) @ (len(self.time_s) / inflation), -np.inf)[1:]

    def departure(self, mistake: Mistake) -> tuple[float, float]:
        """How far the mended fringe is from the stated one: as an RMS phase, and as a share of the stated swing."""
        stated, mended = self.phases_rad([Mistake(), mistake])
        apart_rad = (mended - stated).std(0)
        return float(apart_rad.max()), float((apart_rad / (stated.std(0) + 1e-9))[apart_rad.argmax()])
