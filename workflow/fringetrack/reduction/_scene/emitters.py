"""What can be heard. Each emitter is V_b(t) = a(t)·exp(iφ_b(t)), and the kinds differ only in their priors.

Time counts slots, the samples of an even grid. Quantities have shape (baselines, slots), or broadcast to it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from fringetrack._model.dual import Quantity, chain, components_first, dot, length, value_of
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import TwoBody, Values
from fringetrack.arrays import Floats, Vector
from fringetrack.numerics.least_squares import solve_linear
from fringetrack.reduction._scene.crossing import PERSPECTIVE, crossing_gain
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_RATE_RAD_S, ZENITH_ENU
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

ANY_PHASE_RAD = 100.0
# An emitter's peak is within a factor of three of the hump's that proposed it: strong signals rarely cancel.
NEAR_THE_HUMP = Prior(0.0, 1.1)
# And its middle is within about this many of that hump's widths.
ABOUT_THERE = Prior(0.0, 0.7)
# The chance of another emitter while one is in the beam, and of a satellite having a close companion.
ANOTHER, COMPANION = 0.03, 0.01
# A satellite near the horizon moves this much more slowly than one overhead.
LOW_PASS_SLOWER = 2.0
# Typical σ: of scintillation, as a share of the signal, and of a dish's voltage, which is alike over these beam widths.
SCINTILLATION, PATTERN, PATTERN_WIDTHS = 0.05, 0.02, 0.3
# A fade that is quicker than this many beam widths counts as keying.
FADE_WIDTHS = 0.2
# Neither can be more than this in a fringe that can be followed.
WORST = 0.3


class Watch(NamedTuple):
    """The instrument, the time from slot to slot, and the targets' lowest and highest height.

    `risen` is the sine of the beam's highest elevation.
    """

    setup: Setup
    step_s: float
    height_km: Floats
    risen: float = 1.0

    @property
    def speeds_per_s(self) -> tuple[float, float]:
        """The slowest and the fastest target's, in beam widths. The Earth's turn adds up to a fifth."""
        fastest, slowest = (overhead_rate_rad_s(one) / (self.setup.beam_fwhm_rad or 1.0) for one in self.height_km)
        return slowest / LOW_PASS_SLOWER**2, 1.2 * fastest

    @property
    def nearness(self) -> float:
        """The lowest target's height over its range in the beam, by the law of cosines."""
        low_km, below_km = self.height_km[0], EARTH_RADIUS_KM * self.risen
        return float(low_km / (np.sqrt(below_km**2 + low_km * (low_km + 2 * EARTH_RADIUS_KM)) - below_km))


class Roughness(NamedTuple):
    """A Gaussian process that multiplies an emitter's `profile`, and is added to it. Its σ is learnt.

    It lasts `slots`, or about a sample if that is 0, and moves the phase too unless it is `in_phase`. Its prior
    reaches down to the share `mildest` of what is `typical`.
    """

    name: str
    typical: float
    largest: float
    slots: float
    in_phase: bool
    profile: Floats
    mildest: float = 1.0


@dataclass(frozen=True, eq=False)
class Emitter:
    """It is heard at about the slot `at`, for `width` slots, with about this `peak`.

    Its parameters are named by role, and some `start` at these values. A `family` has the `shared` ones in common.
    """

    watch: Watch
    name: str
    family: str
    at: float
    width: float
    peak: float
    start: Values = field(default_factory=dict)

    shared: ClassVar[tuple[str, ...]] = ()

    def key(self, role: str) -> str:
        return f"{self.family if role in self.shared else self.name} {role}"

    def own(self, values: Values) -> Values:
        return {role: values[self.key(role)] for role in self.priors}

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """A σ that is an array makes one parameter for each baseline."""
        phase = Prior(0.0, ANY_PHASE_RAD + 0 * self.watch.setup.phase_per_angle)
        return {"log_peak": NEAR_THE_HUMP, "c0": phase} | self._priors()

    def _priors(self) -> dict[str, Prior]:
        raise NotImplementedError

    @property
    def log_odds(self) -> float:
        """Of its being there. A phase is anywhere on one turn, and so denser than the Gaussian that stands for it."""
        denser = (ANY_PHASE_RAD / np.sqrt(2 * np.pi)) ** len(self.watch.setup.baseline_names)
        return float(np.log(denser * (ANOTHER if self.family == self.name else COMPANION)))

    def fitted(self, own: Values) -> tuple[float, float]:
        """Its middle and its width."""
        return self.at, self.width

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        """Amplitude and phase."""
        raise NotImplementedError

    def averaged(self, own: Values, slots: Floats, phase_rad: Floats, size: int) -> Quantity:
        """What multiplies its amplitude in blocks of `size` slots."""
        if size == 1:
            return 1.0
        turns = np.gradient(phase_rad, slots, axis=1) / (2 * np.pi)
        return np.sinc(size * turns) / np.sinc(turns)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """A key leaves a σ of 1.5 when it is on for a third of the time."""
        return [
            Roughness(self.key("scintillation"), SCINTILLATION, WORST, 0, False, amplitude),
            Roughness(self.key("keying"), SCINTILLATION / 2, 1.5, 0, True, amplitude),
            Roughness(self.key("fading"), SCINTILLATION, 1.0, FADE_WIDTHS * self.width, True, amplitude),
        ]

    def heard_between(self, own: Values, slots: Floats, noise: float) -> Floats:
        """The first and last of these slots at which it has half the `noise`, or is at its peak."""
        amplitude = self.history(own, slots)[0][0]
        return slots[amplitude >= min(noise / 2, amplitude.max())][[0, -1]]


class Crosser(Emitter):
    """A satellite that crosses a beam `width` slots wide: a = beam(x), φ = Σ cₙxⁿ, where x counts beam widths.

    The n-th derivative of a passing satellite's phase by the angle is about K, the phase per angle, which gives the
    priors. A family flies in one plane, so its members have one speed and, each at its own time, one fringe.
    """

    DEGREE = 5
    shared = ("log_speed", "speeding", *(f"c{n}" for n in range(1, DEGREE + 1)))
    # In beam widths from the closest approach: the ends of the main lobe, and of the second and third side lobes.
    MAIN_LOBE, FITTED, REPORTED = 1.1, 3.0, 3.9
    # Most that are heard pass within the half-power beam.
    MISS = Prior(0.45, 0.5)
    # Of the logarithm of its speed: about the hump's own, or about the nearest that a target can have.
    SPEED_SIGMA, BEYOND_SIGMA = 0.5, 0.15
    # The on-axis strength of one that crosses a null is bounded by the side lobes, which have this share of it.
    SIDE_LOBES = 0.005
    # The share of the fastest fringe by which companions' rates differ: their planes, and the Earth's turn.
    SLIP = 0.02
    # A dish with a true surface, in focus, has this share of the typical errors.
    BEST_DISH = 0.1

    @property
    def speeds(self) -> tuple[float, float]:
        """The slowest and the fastest target's, in beam widths a slot."""
        slowest, fastest = self.watch.speeds_per_s
        return slowest * self.watch.step_s, fastest * self.watch.nearness * self.watch.step_s

    def _priors(self) -> dict[str, Prior]:
        size_rad, fwhm_rad = self.watch.setup.phase_per_angle, self.watch.setup.beam_fwhm_rad or 1.0
        log_speed = float(np.clip(0, *np.log(np.multiply(self.speeds, self.width))))
        return {
            "middle": ABOUT_THERE,
            "miss": self.MISS,
            "log_speed": Prior(log_speed, self.BEYOND_SIGMA if log_speed else self.SPEED_SIGMA),
            "speeding": Prior(0.0, PERSPECTIVE / 2),
            "slip": Prior(0.0, self.SLIP * size_rad * fwhm_rad),
            **{f"c{n}": Prior(0.0, size_rad * fwhm_rad**n / max(n, np.sqrt(2))) for n in range(1, self.DEGREE + 1)},
        }

    def _powers(self, slots: Floats) -> Floats:
        """Of x, which is an angle, so that it stays bounded in a wide beam. Shape (DEGREE + 1, slots)."""
        fwhm_rad = self.watch.setup.beam_fwhm_rad or 1.0
        return np.vander(np.arctan(fwhm_rad * (slots - self.at) / self.width) / fwhm_rad, self.DEGREE + 1, True).T

    def _along(self, own: Values, x: Floats) -> Quantity:
        return (x - own["middle"]) * (1 + own["speeding"] * (x - own["middle"])) * np.exp(own["log_speed"])

    def _on_axis(self, own: Values) -> Quantity:
        return self.peak * np.exp(own["log_peak"]) / (crossing_gain(0.0, own["miss"]) + self.SIDE_LOBES)

    def fitted(self, own: Values) -> tuple[float, float]:
        """The slot of its closest approach, and the beam's width in slots."""
        return self.at + own["middle"].item() * self.width, self.width / np.exp(own["log_speed"].item())

    def key_rate_rad(self, own: Values) -> float:
        """How far its key turns in a slot, or NaN if it has none."""
        return np.nan

    def straightened(self, own: Values, slots: Floats) -> Floats:
        """When it would have been where it was at these slots, at the speed of its closest approach."""
        at, width = self.fitted(own)
        return at + width * np.maximum.accumulate(self._along(own, self._powers(slots)[1])[0])

    def following(self, slots: Floats, phase_rad: Floats, weights: Floats) -> "Crosser":
        """Started on a phase (slots, baselines) that is known to 1/`weights`."""
        names, design = [f"c{n}" for n in range(self.DEGREE + 1)], (self._powers(slots) * weights).T
        # Its turns are counted from where it is best known, since the prior on c₀ does not reach far.
        phase_rad = phase_rad - 2 * np.pi * np.rint(phase_rad[weights.argmax()] / (2 * np.pi))
        each = zip(phase_rad.T, np.array([self.priors[name].sigma for name in names]).T, strict=True)
        fits = [
            solve_linear(np.vstack([design, np.diag(1 / sigma)]), np.r_[own * weights, 0 * sigma])[0]
            for own, sigma in each
        ]
        return replace(self, start={**self.start, **dict(zip(names, np.transpose(fits), strict=True))})

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        along = self._along(own, (powers := self._powers(slots))[1])
        # One that speeds up is coming nearer: the angular speed goes as 1/range, and the power as its square.
        amplitude = self._on_axis(own) * np.exp(4 * own["speeding"] * along) * crossing_gain(along, own["miss"])
        terms = [(power, own[f"c{n}"]) for n, power in enumerate(powers)]
        terms += [(powers[1], own["slip"] - 2 * own["c2"] * own["middle"])]
        return amplitude, chain(np.asarray(sum(power * value_of(size) for power, size in terms)), *terms)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """And the dishes' error in voltage, a tenth as large near their axis, and what they scatter far from it.

        Such skirts rise where the main lobe ends, and fall as the cube of the angle.
        """
        on_axis, squared = self._on_axis(own), self._along(own, self._powers(slots)[1]) ** 2 + own["miss"] ** 2
        skirts = on_axis * squared**2 / (0.5 + squared) ** 3.5
        profile = 2 * np.sqrt((amplitude + self.SIDE_LOBES * skirts) * on_axis) * squared.clip(0.1, 1)
        return [
            *super().roughness(own, slots, amplitude),
            Roughness("pattern", PATTERN, WORST, PATTERN_WIDTHS * self.width, False, profile, self.BEST_DISH),
            Roughness("skirts", self.SIDE_LOBES, 1.0, PATTERN_WIDTHS * self.width / 2, False, skirts, self.BEST_DISH),
        ]

    def heard_between(self, own: Values, slots: Floats, noise: float) -> Floats:
        """All of its main lobe, and no more than three side lobes."""
        at, width = self.fitted(own)
        first, last = super().heard_between(own, at + width * self.REPORTED * np.linspace(-1, 1, len(slots)), noise)
        return np.array([min(first, at - self.MAIN_LOBE * width), max(last, at + self.MAIN_LOBE * width)])


class Beacon(Crosser):
    """One that is keyed, or tumbles, with a steady period: times 1 + Σ (aₙ cos nθ + bₙ sin nθ), where θ = Ωt."""

    # A square wave's terms fall as 1/n, and a sample averages away those beyond these.
    ORDERS = np.arange(1, 9)
    # One satellite in ten, with any of twenty periods.
    CHANCE = 0.1 / 20

    def _priors(self) -> dict[str, Prior]:
        terms = {f"{kind}{n}": Prior(0.0, 1 / n) for kind in "ab" for n in self.ORDERS}
        return super()._priors() | terms | {"key_rad": Prior(float(self.start["key_rad"]), 1.0)}

    @property
    def log_odds(self) -> float:
        return super().log_odds + float(np.log(self.CHANCE))

    def key_rate_rad(self, own: Values) -> float:
        """A ripple that is shallow, or as slow as the beam, could be a poor dish's."""
        rate_rad, depth = own["key_rad"].item() / self.width, np.hypot(own["a1"], own["b1"]).item()
        return rate_rad if depth > 2 * WORST and rate_rad * self.fitted(own)[1] > 2 * np.pi else np.nan

    def averaged(self, own: Values, slots: Floats, phase_rad: Floats, size: int) -> Quantity:
        """Each side band is averaged at its own rate, so a sample that holds a switch is turned too."""
        turns = np.gradient(phase_rad, slots, axis=1) / (2 * np.pi)
        n, x, key_rad = self.ORDERS[:, None, None], (slots - self.at) / self.width, value_of(own["key_rad"])
        upper, lower = (
            np.exp(1j * k * key_rad * x) * np.sinc(size * (turns + k * key_rad / (2 * np.pi * self.width)))
            for k in (n, -n)
        )
        cos, sin = (upper + lower) / 2, (upper - lower) / 2j
        terms = [own[f"{kind}{k}"] for kind in "ab" for k in self.ORDERS]
        a, b = np.split(np.array(list(map(value_of, terms))), 2)
        links = [*zip([*cos, *sin], terms, strict=True), ((n * x * (b * cos - a * sin)).sum(0), own["key_rad"])]
        return chain(np.sinc(size * turns) + (a * cos + b * sin).sum(0), *links) / np.sinc(turns.clip(-0.5, 0.5))


class Overflight(Emitter):
    """A satellite on a Keplerian orbit over antennas with no beam: a ∝ sin(elevation)^droop / range².

    It moves a radian in `width` slots. Its slow fades are bumps in ln a, at these angles from its closest approach.
    """

    FADES_RAD, FADE_SIGMA = np.linspace(-0.9, 0.9, 7), 0.2
    # From a dipole's droop to that of a turnstile over the ground.
    NEARLY_ROUND, ANYWHERE, DROOP = Prior(0.0, 0.01), Prior(0.0, 3.0), Prior(1.5, 1.0)
    # The sine of the elevation below which the antennas' gain is taken to stay the same.
    HORIZON = 0.02
    # A reflector a wavelength away changes its multipath this many times in a radian.
    MULTIPATHS = 8

    def _orbit(self, slots: Floats) -> TwoBody:
        return TwoBody(self.watch.setup.site, ZENITH_ENU, (slots - self.at) * self.watch.step_s)

    def _priors(self) -> dict[str, Prior]:
        low, high = np.log(self.watch.height_km)
        return (
            dict.fromkeys((*TwoBody.names, "log_peak"), self.ANYWHERE)
            | dict.fromkeys(("radial", "excess"), self.NEARLY_ROUND)
            | {
                "log_height_km": Prior((low + high) / 2, (high - low) / 2 + self.NEARLY_ROUND.sigma),
                "droop": self.DROOP,
            }
            | {f"fade_{k}": Prior(0.0, self.FADE_SIGMA) for k in range(len(self.FADES_RAD))}
        )

    def circling(self, direction_enu: Vector, heading_enu: Vector) -> "Overflight":
        """Started on the round orbit that has this direction and heading at `at`."""
        site, step_s, height_km = self.watch.setup.site, self.watch.step_s, self.watch.height_km.prod() ** 0.5
        speed_km_s = np.sqrt(EARTH_GM_KM3_S2 / (EARTH_RADIUS_KM + height_km))
        position_km = site.geocentric_enu_km + direction_enu * speed_km_s * self.width * step_s
        velocity_km_s = speed_km_s * heading_enu + np.cross(EARTH_RATE_RAD_S * site.pole_enu, position_km)
        # The same angular rate at the range where the speed is the circular one.
        scale = np.sqrt(EARTH_GM_KM3_S2 / np.linalg.norm(position_km)) / np.linalg.norm(velocity_km_s)
        position_km = position_km + (scale - 1) * (position_km - site.geocentric_enu_km)
        values = self._orbit(np.array([self.at])).values_from_state(position_km[None], velocity_km_s[None])
        return replace(self, start={**values, "radial": 0.0, "excess": 0.0})

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        offset_km = self._orbit(slots).state(own, False).offset_km
        direction = offset_km / (range_km := length(offset_km))
        risen = value_of(direction[2]) > self.HORIZON
        sine = chain(np.where(risen, value_of(direction[2]), self.HORIZON), (1.0 * risen, direction[2]))
        level = own["log_peak"] + 2 * (own["log_height_km"] - np.log(range_km)) + own["droop"] * np.log(sine)
        apart = (np.arctan((slots - self.at) / self.width) - self.FADES_RAD[:, None]) / np.diff(self.FADES_RAD)[0]
        level = level + sum(own[f"fade_{k}"] * bump for k, bump in enumerate(np.exp(-(apart**2))))
        wave_vectors_rad = components_first(self.watch.setup.wave_vectors_rad[:, None])
        return self.peak * np.exp(level), own["c0"] + dot(direction, wave_vectors_rad)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """And multipath."""
        multipath = Roughness("pattern", SCINTILLATION, WORST / 1.5, self.width / self.MULTIPATHS, False, amplitude)
        return [*super().roughness(own, slots, amplitude), multipath]
