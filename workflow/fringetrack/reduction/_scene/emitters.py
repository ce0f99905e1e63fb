"""What can be heard. Each emitter is V_b(t) = a(t)·exp(iφ_b(t)), and the kinds differ only in their priors.

Time counts slots, the samples of an even grid. Quantities have shape (baselines, slots), or broadcast to it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fringetrack._model.dual import Quantity, chain, components_first, dot, length, value_of
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import TwoBody, Values
from fringetrack.arrays import Bools, Floats, Vector
from fringetrack.numerics.least_squares import solve_linear
from fringetrack.reduction._scene.crossing import PERSPECTIVE, crossing_gain
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_RATE_RAD_S, ZENITH_ENU, unit
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

# A phase is anywhere on a turn, which is this much denser than the wide Gaussian that stands for it.
ANY_PHASE = Prior(0.0, 100.0)
LOG_TURNS = float(np.log(ANY_PHASE.sigma / np.sqrt(2 * np.pi)))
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


def target_speeds(unit_rad: float, height_km: Floats) -> tuple[float, float]:
    """The least and the most that a target moves in a second, in this unit. The Earth's turn adds up to a fifth."""
    fastest, slowest = (overhead_rate_rad_s(one) / unit_rad for one in height_km)
    return slowest / LOW_PASS_SLOWER**2, 1.2 * fastest


class Roughness(NamedTuple):
    """A Gaussian process that multiplies an emitter's `profile`, and is added to it. Its σ is learnt.

    It lasts `slots`, or about a sample if that is 0, and moves the phase too unless it is `in_phase`.
    """

    name: str
    typical: float
    largest: float
    slots: float
    in_phase: bool
    profile: Floats
    least: float = 0.0


@dataclass(frozen=True, eq=False)
class Emitter:
    """It is heard at about the slot `at`, for `width` slots, with about this `peak`.

    Those of one `family` have some parameters in common.
    """

    setup: Setup
    step_s: float
    name: str
    family: str
    at: float
    width: float
    peak: float

    shared: ClassVar[tuple[str, ...]] = ()

    def key(self, role: str) -> str:
        return f"{self.family if role in self.shared else self.name} {role}"

    def priors(self, height_km: Floats) -> dict[str, Prior]:
        """By role. A σ that is an array makes one parameter for each baseline."""
        return {"log_peak": NEAR_THE_HUMP, "c0": Prior(0.0, ANY_PHASE.sigma + 0 * self.setup.phase_per_angle)}

    def log_odds(self) -> float:
        return float(np.log(ANOTHER if self.family == self.name else COMPANION)) + LOG_TURNS * len(
            self.setup.baseline_names
        )

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        """Amplitude and phase, from its parameters by role."""
        raise NotImplementedError

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """Scintillation, keying and fading.

        A satellite whose phase scatters by a third of a radian cannot be followed.
        """
        return [
            Roughness(self.key("scintillation"), SCINTILLATION, WORST, 0, False, amplitude),
            Roughness(self.key("keying"), 0.02, 1.5, 0, True, amplitude),
            Roughness(self.key("fading"), 0.05, 1.0, FADE_WIDTHS * self.width, True, amplitude),
        ]


class Crosser(Emitter):
    """A satellite that crosses a beam `width` slots wide: a = beam(x), φ = Σ cₙxⁿ, where x counts beam widths.

    The n-th derivative of a passing satellite's phase by the angle is about K, the phase per angle, which gives the
    priors. A family flies in one plane, so its members have one speed and, each at its own time, one fringe.
    """

    DEGREE = 5
    shared = ("log_speed", "speeding", *(f"c{n}" for n in range(1, DEGREE + 1)))
    # The on-axis strength of one that crosses a null is bounded by the side lobes, which have this share of it.
    SIDE_LOBES = 0.005
    # The share of the fastest fringe by which companions' rates differ: their planes, and the Earth's turn.
    SLIP = 0.02

    @property
    def fwhm_rad(self) -> float:
        assert self.setup.beam_fwhm_rad is not None
        return self.setup.beam_fwhm_rad

    def speeds(self, height_km: Floats) -> tuple[float, float]:
        """The slowest and the fastest target's, in beam widths a slot."""
        return target_speeds(self.fwhm_rad / self.step_s, height_km)

    def priors(self, height_km: Floats) -> dict[str, Prior]:
        allowed, size_rad = np.log(np.multiply(self.speeds(height_km), self.width)), self.setup.phase_per_angle
        return super().priors(height_km) | {
            "middle": ABOUT_THERE,
            "miss": Prior(0.45, 0.5),
            # The hump's own speed, unless no target moves so.
            "log_speed": Prior(float(np.clip(0, *allowed)), 0.5 if allowed[0] < 0 < allowed[1] else 0.15),
            "speeding": Prior(0.0, PERSPECTIVE / 2),
            "slip": Prior(0.0, self.SLIP * size_rad * self.fwhm_rad),
            **{f"c{n}": Prior(0.0, size_rad * self.fwhm_rad**n / max(n, 1.5)) for n in range(1, self.DEGREE + 1)},
        }

    def powers(self, slots: Floats) -> Floats:
        """Of x, which is an angle, so that it stays bounded in a wide beam. Shape (DEGREE + 1, slots)."""
        x = np.arctan(self.fwhm_rad * (slots - self.at) / self.width) / self.fwhm_rad
        return np.vander(x, self.DEGREE + 1, increasing=True).T

    def following(self, slots: Floats, phase_rad: Floats, weights: Floats, height_km: Floats) -> dict[str, Floats]:
        """The cₙ of a phase (slots, baselines) that is known to 1/`weights`."""
        names, priors, design = (
            [f"c{n}" for n in range(self.DEGREE + 1)],
            self.priors(height_km),
            (self.powers(slots) * weights).T,
        )
        sigmas, none = np.array([priors[name].sigma for name in names]).T, np.zeros(len(names))
        # Its turns are counted from where it is best known, since the prior on c₀ does not reach far.
        phase_rad = phase_rad - 2 * np.pi * np.rint(phase_rad[weights.argmax()] / (2 * np.pi))
        fits = (
            solve_linear(np.vstack([design, np.diag(1 / sigma)]), np.r_[own * weights, none])[0]
            for own, sigma in zip(phase_rad.T, sigmas, strict=True)
        )
        return dict(zip(names, np.array(list(fits)).T, strict=True))

    def along(self, own: Values, slots: Floats) -> Quantity:
        since = self.powers(slots)[1] - own["middle"]
        return since * (1 + own["speeding"] * since) * np.exp(own["log_speed"])

    def _on_axis(self, own: Values) -> Quantity:
        return self.peak * np.exp(own["log_peak"]) / (crossing_gain(0.0, own["miss"]) + self.SIDE_LOBES)

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        along, powers = self.along(own, slots), self.powers(slots)
        # One that speeds up is coming nearer: the angular speed goes as 1/range, and the power as its square.
        amplitude = self._on_axis(own) * np.exp(4 * own["speeding"] * along) * crossing_gain(along, own["miss"])
        terms = [(power, own[f"c{n}"]) for n, power in enumerate(powers)]
        terms += [(powers[1], own["slip"] - 2 * own["c2"] * own["middle"])]
        return amplitude, chain(np.asarray(sum(power * value_of(size) for power, size in terms)), *terms)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """And the dishes' error in voltage, which is least on their axis, and what they scatter far from it.

        Side lobes fall as the cube of the angle.
        """
        on_axis, squared = self._on_axis(own), self.along(own, slots) ** 2 + own["miss"] ** 2
        skirts = on_axis * squared**2 / (0.5 + squared) ** 3.5
        profile = 2 * np.sqrt((amplitude + self.SIDE_LOBES * skirts) * on_axis) * squared.clip(0.1, 1)
        return [
            *super().roughness(own, slots, amplitude),
            Roughness("pattern", PATTERN, WORST, PATTERN_WIDTHS * self.width, False, profile),
            Roughness("skirts", self.SIDE_LOBES, 1.0, PATTERN_WIDTHS * self.width / 2, False, skirts),
        ]


class Overflight(Emitter):
    """A satellite on a Keplerian orbit over antennas with no beam: a ∝ sin(elevation)^droop / range².

    It moves a radian in `width` slots. Its slow fades are bumps in ln a, at these angles from its closest approach.
    """

    FADES_RAD, FADE_SIGMA = np.linspace(-0.9, 0.9, 7), 0.2
    NEARLY_ROUND, ANYWHERE = Prior(0.0, 0.01), Prior(0.0, 3.0)
    # The sine of the elevation below which the antennas' gain is taken to stay the same.
    HORIZON = 0.02

    def orbit(self, slots: Floats) -> TwoBody:
        return TwoBody(self.setup.site, ZENITH_ENU, (slots - self.at) * self.step_s)

    def priors(self, height_km: Floats) -> dict[str, Prior]:
        return (
            super().priors(height_km)
            | dict.fromkeys(TwoBody.names, self.ANYWHERE)
            | dict.fromkeys(("radial", "excess"), self.NEARLY_ROUND)
            | {"log_height_km": Prior(np.log(height_km).mean(), np.ptp(np.log(height_km)) / 2 + 0.01)}
            | {"log_peak": self.ANYWHERE, "droop": Prior(1.5, 1.0)}
            | {f"fade_{k}": Prior(0.0, self.FADE_SIGMA) for k in range(len(self.FADES_RAD))}
        )

    def circling(self, direction_enu: Vector, motion_rad_s: Vector, height_km: Floats) -> dict[str, Floats]:
        """The round orbit that has this direction and motion at `at`."""
        site, speed_km_s = self.setup.site, np.sqrt(EARTH_GM_KM3_S2 / (EARTH_RADIUS_KM + height_km.prod() ** 0.5))
        position_km = site.geocentric_enu_km + direction_enu * speed_km_s / np.linalg.norm(motion_rad_s)
        velocity_km_s = speed_km_s * unit(motion_rad_s) + np.cross(EARTH_RATE_RAD_S * site.pole_enu, position_km)
        # The same angular rate at the range where the speed is the circular one.
        scale = np.sqrt(EARTH_GM_KM3_S2 / np.linalg.norm(position_km)) / np.linalg.norm(velocity_km_s)
        position_km = position_km + (scale - 1) * (position_km - site.geocentric_enu_km)
        values = self.orbit(np.array([self.at])).values_from_state(position_km[None], velocity_km_s[None])
        return values | dict.fromkeys(("radial", "excess"), np.zeros(1))

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        offset_km = self.orbit(slots).state(own, False).offset_km
        range_km = length(offset_km)
        direction = offset_km / range_km
        risen = value_of(direction[2]) > self.HORIZON
        sine = chain(np.where(risen, value_of(direction[2]), self.HORIZON), (1.0 * risen, direction[2]))
        level = own["log_peak"] + 2 * (own["log_height_km"] - np.log(range_km)) + own["droop"] * np.log(sine)
        apart = (np.arctan((slots - self.at) / self.width) - self.FADES_RAD[:, None]) / np.diff(self.FADES_RAD)[0]
        level = level + sum(own[f"fade_{k}"] * bump for k, bump in enumerate(np.exp(-(apart**2))))
        wave_vectors_rad = components_first(self.setup.wave_vectors_rad[:, None])
        return self.peak * np.exp(level), own["c0"] + dot(direction, wave_vectors_rad)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """And multipath, which a reflector a wavelength away changes within an eighth of a radian."""
        multipath = Roughness("pattern", 0.05, 0.2, self.width / 8, False, amplitude)
        return [*super().roughness(own, slots, amplitude), multipath]


@dataclass(frozen=True, eq=False)
class Interferer(Emitter):
    """Anything that does not cross the sky. Its fringe has a steady rate, and it may be as rough as it likes.

    It comes on and goes off, or it `swells` and fades as a Gaussian. Most stand still, so the prior on the rate has no
    scale: it is as wide as `turned_rad`, the turn that was seen in its width.
    """

    turned_rad: Floats
    swells: bool

    # What the sky's turn and the receiver's drift move the phase of something that stands still by.
    STILL_RAD: ClassVar = 0.5
    # Each end of one that is switched could have been in this many places.
    ENDS: ClassVar = 5
    # A fringe that moves could have had any of about this many rates, each a factor of e from the next, either way.
    RATES: ClassVar = 14

    @property
    def moving(self) -> Bools:
        return np.abs(self.turned_rad) > 2 * self.STILL_RAD

    @property
    def description(self) -> str:
        return "a signal that does not cross the beam" if self.moving.any() else "a source that stands still"

    def priors(self, height_km: Floats) -> dict[str, Prior]:
        shape = {"middle": ABOUT_THERE, "log_speed": ABOUT_THERE} if self.swells else {}
        return super().priors(height_km) | shape | {"c1": Prior(0.0, np.hypot(self.turned_rad, self.STILL_RAD))}

    def log_odds(self) -> float:
        """What swells and also moves is nearly always a satellite."""
        share = ANOTHER ** self.moving.any() if self.swells else self.ENDS**-2
        return super().log_odds() + float(np.log(share) - self.moving.sum() * np.log(self.RATES))

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        x = (slots - self.at) / self.width
        shape = 16 ** -(((x - own["middle"]) * np.exp(own["log_speed"])) ** 2) if self.swells else np.abs(x) <= 0.5
        return self.peak * np.exp(own["log_peak"]) * shape, own["c0"] + own["c1"] * x

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        on = amplitude / np.exp(own["log_peak"])
        flicker = Roughness(self.key("flicker"), SCINTILLATION, np.inf, FADE_WIDTHS * self.width, False, on)
        return [part._replace(largest=np.inf) for part in (*super().roughness(own, slots, on), flicker)]
