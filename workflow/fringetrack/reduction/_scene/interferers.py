"""The emitters that are no satellites: what is switched, what swells, a meteor's echo, and hiss."""

from dataclasses import replace
from itertools import product
from typing import Self

import numpy as np

from fringetrack._model.dual import Quantity
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import Values
from fringetrack.arrays import Bools, Floats
from fringetrack.reduction._scene.emitters import (
    ABOUT_THERE,
    ANOTHER,
    FADE_WIDTHS,
    SCINTILLATION,
    WORST,
    Emitter,
    Roughness,
)


class Interferer(Emitter):
    """Anything that does not cross the sky. It is on for `width` slots, as rough as it likes, at a steady fringe rate.

    Most stand still, so the prior on the rate has no scale: it is as wide as the turn that was seen.
    """

    # What the sky's turn and the receiver's drift move the phase of something that stands still by.
    STILL_RAD = 0.5
    # Each of its ends could have been in this many places.
    ENDS = 5
    # Things that switch on are this many times commoner in a beam than satellites.
    COMMONER = 5
    # A fringe that moves could have had any of about this many rates, each a factor of e from the next, either way.
    RATES = 14

    def turning(self, rate_rad: Floats) -> Self:
        """Started at this turn a slot."""
        return replace(self, start={"c1": rate_rad * self.width})

    @property
    def moving(self) -> Bools:
        return np.abs(self.start["c1"]) > 2 * self.STILL_RAD

    def _priors(self) -> dict[str, Prior]:
        return {"c1": Prior(0.0, np.hypot(self.start["c1"], self.STILL_RAD))}

    def _shape(self, own: Values, x: Floats) -> Quantity:
        return np.abs(x) <= 0.5

    def _chance(self) -> float:
        return self.COMMONER / self.ENDS**2

    @property
    def log_odds(self) -> float:
        return super().log_odds + float(np.log(self._chance()) - self.moving.sum() * np.log(self.RATES))

    def history(self, own: Values, slots: Floats) -> tuple[Quantity, Quantity]:
        x = (slots - self.at) / self.width
        return self.peak * np.exp(own["log_peak"]) * self._shape(own, x), own["c0"] + own["c1"] * x

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        on = amplitude / np.exp(own["log_peak"])
        # A fringe that moves, and strays far from a steady rate, is a satellite's.
        largest = WORST if self.moving.any() else np.inf
        flicker = Roughness(self.key("flicker"), SCINTILLATION, largest, FADE_WIDTHS * self.width, False, on)
        return [*(part._replace(largest=np.inf) for part in super().roughness(own, slots, on)), flicker]


class Swell(Interferer):
    """One that swells and fades as a Gaussian, as a gust on a dish does."""

    def _priors(self) -> dict[str, Prior]:
        return super()._priors() | dict.fromkeys(("middle", "log_speed"), ABOUT_THERE)

    def _shape(self, own: Values, x: Floats) -> Quantity:
        return 0.5 ** ((2 * (x - own["middle"]) * np.exp(own["log_speed"])) ** 2)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """It neither fades deeply nor bends its phase slowly, as a satellite does."""
        scintillation, keying, fading, _ = super().roughness(own, slots, amplitude)
        return [scintillation, keying, fading._replace(largest=WORST)]

    def _chance(self) -> float:
        """What swells and also moves is nearly always a satellite."""
        return ANOTHER if self.moving.any() else 1.0


class Echo(Swell):
    """One that flares at once and dies away by a factor of e in half its `width`, as a meteor's trail does."""

    def _shape(self, own: Values, x: Floats) -> Quantity:
        return (x >= -0.5) * np.exp(-(2 * x + 1).clip(0) * np.exp(own["log_speed"]))

    def _chance(self) -> float:
        return self.COMMONER / self.ENDS


class Hiss(Swell):
    """Noise that swells, as a passing engine's does. It is alike over a few samples, or over none."""

    SLOTS = (1.0, 2.0)

    def _shape(self, own: Values, x: Floats) -> Quantity:
        """It has no steady part to fit, so its envelope stays as it was proposed."""
        return 0.5 ** ((2 * x) ** 2)

    def roughness(self, own: Values, slots: Floats, amplitude: Floats) -> list[Roughness]:
        """Some of it may be narrower than that, and some wider."""
        on = self._shape(own, (slots[None] - self.at) / self.width)
        kinds = product(self.SLOTS, (2, 0.5))
        smooth = (
            Roughness(self.key(f"hiss {n} {k}"), WORST, np.inf, n, False, self.peak * on**k, 0.1) for n, k in kinds
        )
        return [*super().roughness(own, slots, amplitude), *smooth]
