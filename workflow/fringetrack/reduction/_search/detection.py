"""Finding satellites by the coherence of their fringes: fit the strongest, subtract it, and look again."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from fringetrack.arrays import Floats
from fringetrack.reduction._scene.emitters import LOW_PASS_SLOWER
from fringetrack.reduction._search.following import Follower
from fringetrack.reduction._search.mixture import REMAINDER, USUAL_MIRROR, Component, Mixture, overlap, response
from fringetrack.reduction._search.spectrogram import Seed, Spectrogram
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
NARROWEST_WINDOW = 3.0
FEWEST_SAMPLES = 5
# No dish's side lobes are taller than this share of its main lobe.
SIDE_LOBE = 0.05
# A remainder is noise, and averages down over a window. A satellite must stand this far above it.
REMAINDER_SIGMA = 7.0
# Whatever a recording holds, the search ends after one try for this many samples.
SAMPLES_PER_TRY = 30


def coherent_angle_rad(setup: Setup) -> float:
    """How far a satellite moves in one σ of the best window: the beam's σ, or until its fringe bends by a radian."""
    return min((setup.beam_fwhm_rad or np.pi) / FWHM_PER_SIGMA, 1.5 / np.sqrt(setup.phase_per_angle.max()))


def window_widths(setup: Setup, height_km: tuple[float, float], step_s: float, count: int) -> Floats:
    """In samples, an octave apart, from the fastest target's to the slowest's."""
    fastest, slowest = (coherent_angle_rad(setup) / overhead_rate_rad_s(height) / step_s for height in height_km)
    widest = max(min(LOW_PASS_SLOWER * slowest, count / 20), NARROWEST_WINDOW)
    narrowest = float(np.clip(fastest, NARROWEST_WINDOW, widest))
    return narrowest * 2.0 ** np.arange(int(np.log2(widest / narrowest)) + 1)


def _ends_abruptly(one: Component, count: int) -> bool:
    level = np.abs(one.share).mean(1)
    return bool(max(level[0] * (one.span.start > 0), level[-1] * (one.span.stop < count)) > level.max() / 2)


class Detector:
    """`floor` (slots, baselines) is the amplitude that the background's own misfit could reach.

    `noise` is the 1σ on each baseline, for a signal with no quiet stretch to measure it in.
    """

    def __init__(
        self, mixture: Mixture, setup: Setup, height_km: tuple[float, float], floor: Floats, noise: Floats | None = None
    ) -> None:
        self.mixture, self.setup, self.floor = mixture, setup, floor
        self.count = len(mixture.time_s)
        widths = window_widths(setup, height_km, mixture.step_s, self.count)
        self.spectra = {width: Spectrogram(mixture.signal, mixture.good, width) for width in widths}
        self.followers: dict[Component, tuple[Follower, Spectrogram]] = {}
        for spectrum in self.spectra.values():
            if noise is not None:
                spectrum.noise[:] = 2 * noise[:, None] ** 2
            spectrum.assess(slice(None), floor)

    @property
    def noise(self) -> Floats:
        """The background's spectrum, shape (baselines, rates), from the window that resolves it best."""
        return self.spectra[max(self.spectra)].noise

    def noise_at(self, rates_rad: Floats) -> Floats:
        """The 1σ in each channel of what a fringe with these rates cannot be parted from."""
        return np.sqrt(self.spectra[max(self.spectra)].noise_at(rates_rad).clip(max=2 * self.noise.mean(1)) / 2)

    def _floor(self, width: float, span: slice) -> Floats:
        """Over a span: with what each satellite leaves behind, and its side lobes beyond where it could be followed."""
        floor, samples = self.floor[span].copy(), np.arange(span.start, span.stop)
        for one in self.mixture.components:
            level, peak, (here, there) = (
                one.level,
                one.span.start + np.abs(one.share).sum(1).argmax(),
                overlap(span, one.span),
            )
            if here.stop > here.start:
                held = maximum_filter1d(level, 4 * int(one.smoothing) + 1, axis=0)
                floor[here] += REMAINDER * REMAINDER_SIGMA / np.sqrt(width) * held[there]
            tail = max(len(level) // 5, 4)
            ends = (
                (one.span.start, level[:tail], samples < one.span.start + tail // 4),
                (one.span.stop, level[-tail:], samples >= one.span.stop - tail // 4),
            )
            for end, outer, beyond in ends if self.setup._has_lobes else ():
                falling = np.minimum(abs(end - peak) / (np.abs(samples[beyond] - peak) + 1e-9), 1)
                floor[beyond] += falling[:, None] * outer.max(0)
        return floor

    def _refresh_spectra(self, changed: slice) -> None:
        """A fading or keyed satellite has side bands, but they are in phase with it, and another's fringe is not."""
        mixture, margin = self.mixture, 3 * max(spectrum.half + spectrum.hop for spectrum in self.spectra.values())
        span = slice(max(changed.start - margin, 0), min(changed.stop + margin, self.count))
        residual = mixture.residual(span)
        leading, strongest = np.zeros_like(residual), np.zeros(residual.shape)
        for one in mixture.components:
            here, there = overlap(span, one.span)
            if here.stop > here.start:
                wins = one.level[there] > strongest[here]
                leading[here] = np.where(wins, np.exp(1j * one.smooth_phase_rad[there]), leading[here])
                strongest[here] = np.maximum(one.level[there], strongest[here])
        across = (residual - leading * (residual * leading.conj()).real) * (1 + (leading != 0))
        for spectrum in self.spectra.values():
            frames = spectrum.frames_over(changed)
            power = spectrum.powers(residual, frames, span.start)
            if not mixture.single_output:
                crosswise = spectrum.powers(across, frames, span.start)
                power = np.where(crosswise > power / 3, np.minimum(power, crosswise), np.minimum(power, spectrum.noise))
            spectrum.power[frames] = power
            spectrum.assess(frames, self._floor(spectrum.width, span), span.start)

    def _follow(self, follower: Follower, spectrum: Spectrogram, one: Component | None) -> Component | None:
        mixture = self.mixture
        signal = mixture.own_signal([one], follower.reach) if one else mixture.residual(follower.reach)
        if one:
            mixture.remove(one)

        def noise(samples: Floats, rates_rad: Floats) -> Floats:
            return (
                spectrum.noise_at(rates_rad) + (self.floor[samples] + REMAINDER * np.abs(mixture.model[samples])) ** 2
            )

        follower.follow(signal, mixture.good[follower.reach], noise, spectrum.noise.mean(1), self.setup.phase_per_angle)
        if follower.joined.sum() < 3:
            return None
        new = Component(follower.span, follower.phase_rad[follower.inside], follower.smoothing)
        mixture.add(new)
        self.followers[new] = follower, spectrum
        return new

    def _follow_seed(self, seed: Seed) -> tuple[Follower, Component | None]:
        """A fringe is steadiest at its inflection, where too long a window may win and then lose it while strong."""
        follower = Follower.from_seed(seed, self.count, coherent_angle_rad(self.setup))
        one = self._follow(follower, self.spectra[seed.width], None)
        if one is None or seed.width / 2 not in self.spectra or not _ends_abruptly(one, self.count):
            return follower, one
        self.mixture.remove(one)
        finer, other = self._follow_seed(replace(seed, width=seed.width / 2))
        if other and np.linalg.norm(other.share) > np.linalg.norm(one.share):
            return finer, other
        if other:
            self.mixture.remove(other)
        return follower, self._follow(follower, self.spectra[seed.width], None)

    def _is_real(self, one: Component) -> bool:
        """Whether it lasts, and is more than a stronger satellite's remainder or image."""
        in_phase = (self.mixture.own_signal([one], one.span) * np.exp(-1j * one.phase_rad)).real.mean(1).clip(0)
        if in_phase.sum() ** 2 < FEWEST_SAMPLES * (in_phase**2).sum():
            return False
        power, explained = np.abs(one.share) ** 2, np.zeros(len(one.share))
        for other in self.mixture.neighbours(one):
            if self.setup._has_lobes and np.abs(one.share).max() < SIDE_LOBE * np.abs(other.share).max():
                return False
            here, there = overlap(one.span, other.span)
            weaker = np.abs(one.share[here]) / (other.level[there] + 1e-300)
            same, image = (
                response(one.rate_rad[here] + sign * other.rate_rad[there], one.smoothing) for sign in (-1, 1)
            )
            alike = np.maximum(same.min(1) * (weaker.mean(1) < 1), (image * (weaker < 2 * USUAL_MIRROR)).min(1))
            explained[here] = np.maximum(explained[here], alike)
        return bool(np.average(explained, weights=power.sum(1) + 1e-300) < 0.7)

    def _refine(self, group: list[Component]) -> None:
        """Follow each again with the others subtracted, strongest first."""
        for one in sorted(group, key=lambda one: -np.abs(one.share).max()):
            self._follow(*self.followers[one], one)

    def _next_seed(self, threshold_sigma: float) -> Seed | None:
        seeds = filter(None, (spectrum.seed(threshold_sigma) for spectrum in self.spectra.values()))
        return max(seeds, key=lambda seed: seed.power, default=None)

    def search(self, threshold_sigma: float, most: float = np.inf) -> None:
        """Leaves the satellites in the mixture's components."""
        mixture = self.mixture
        for _ in range(self.count // SAMPLES_PER_TRY + 3):
            if len(mixture.components) >= most or (seed := self._next_seed(threshold_sigma)) is None:
                break
            follower, one = self._follow_seed(seed)
            if one and one.span.start <= seed.sample < one.span.stop and self._is_real(one):
                if neighbours := mixture.neighbours(one):
                    self._refine([one, *neighbours])
                else:
                    mixture.refit(one)
            else:
                if one:
                    mixture.remove(one)
                spectrum = self.spectra[seed.width]
                frame = seed.sample // spectrum.hop
                amplitude = np.sqrt(spectrum.power[frame].max(-1) / spectrum.gain[frame])
                near = slice(max(seed.sample - 2 * spectrum.hop, 0), seed.sample + 2 * spectrum.hop + 1)
                self.floor[near] = np.maximum(self.floor[near], 1.5 * amplitude)
            self._refresh_spectra(follower.reach)
        for one in sorted(mixture.components, key=lambda one: np.abs(one.share).max()):
            if not self._is_real(one):
                mixture.remove(one)
