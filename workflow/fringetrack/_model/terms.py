"""The physical effects between an emitter and the correlator's output, one class each.

Sources: TMS is Thompson, Moran and Swenson, Interferometry and Synthesis in Radio Astronomy, third edition.
"""

from collections.abc import Sequence

import numpy as np

from fringetrack._model.dual import Quantity, chain, components_first, dot, length, value_of
from fringetrack._model.measurement import Prediction, Prior, Term
from fringetrack._model.trajectories import State, Values
from fringetrack.arrays import Floats, Vectors
from fringetrack.sky.baselines import LIGHT_M_S, path_phase_rad
from fringetrack.sky.beam import USUAL_FLARE, USUAL_TAPER, voltage_pattern
from fringetrack.sky.frames import EARTH_RADIUS_KM, tangent_axes, unit

LIGHT_KM_S = LIGHT_M_S / 1000
# Small enough to hold a parameter, and large enough to keep a matrix's precision.
HELD = 1e-6


def correction_names(baseline: int) -> list[str]:
    return [f"baseline_{baseline}_{axis}_m" for axis in ("east", "north", "up")]


def instrument_names(baselines: int) -> list[str]:
    """The errors that all of an instrument's recordings share."""
    return ["clock_s", *(name for b in range(baselines) for name in correction_names(b))]


class Clock(Term):
    """True time = stamp + clock_s."""

    def __init__(self, sigma_s: float) -> None:
        self.priors = {"clock_s": Prior(0.0, max(sigma_s, HELD))}

    def delay_s(self, values: Values, state: State) -> Quantity:
        return values["clock_s"]


class LightTime(Term):
    """The signal left ρ/c before it arrived. Its derivatives are v/c of the direction's, and are left out."""

    def delay_s(self, values: Values, state: State) -> Quantity:
        return -length(value_of(state.offset_km)) / LIGHT_KM_S


class Baselines(Term):
    """φ = 2π b·s/λ: equation 1 of the preprint."""

    def __init__(self, baselines_enu_m: Vectors, wavelength_m: float) -> None:
        self.baselines_m, self.wavelength_m = [components_first(one) for one in baselines_enu_m], wavelength_m

    def phase_rad(self, values: Values, seen: Prediction, baseline: int) -> Quantity:
        return path_phase_rad(dot(seen.direction, self.baselines_m[baseline]), self.wavelength_m / seen.frequency_ratio)


class BaselineErrors(Term):
    """Δφ = 2π Δb·(s − s_cal)/λ. A phase that is counted from a calibrator's shares the error in that direction."""

    def __init__(self, sigmas_m: Floats, wavelength_m: float, calibrator_enu: Vectors | None = None) -> None:
        self.priors = {name: Prior(0.0, sigma) for b, sigma in enumerate(sigmas_m) for name in correction_names(b)}
        self.wavelength_m = wavelength_m
        self.calibrator = 0.0 if calibrator_enu is None else components_first(calibrator_enu)

    def phase_rad(self, values: Values, seen: Prediction, baseline: int) -> Quantity:
        axes = map(components_first, np.eye(3))
        error_m = sum(values[name] * axis for name, axis in zip(correction_names(baseline), axes, strict=True))
        return path_phase_rad(dot(seen.direction - self.calibrator, error_m), self.wavelength_m)


class InstrumentalPhase(Term):
    """A constant on each baseline: what the cables add, and the whole turns that a measured phase lacks."""

    def __init__(self, count: int, sigma_rad: float) -> None:
        self.priors = {f"phase_{b}_rad": Prior(0.0, sigma_rad) for b in range(count)}

    def phase_rad(self, values: Values, seen: Prediction, baseline: int) -> Quantity:
        return values[f"phase_{baseline}_rad"]


class Carrier(Term):
    """f = f_nominal·(1 + carrier). A narrow-band emitter may lie anywhere in the receiver's band."""

    def __init__(self, sigma: float) -> None:
        self.priors = {"carrier": Prior(0.0, max(sigma, HELD))}

    def frequency_ratio(self, values: Values) -> Quantity:
        return 1 + values["carrier"]


class Doppler(Term):
    """f_received = f·(1 − ρ̇/c) + drift·t. The oscillators' constant errors are part of the carrier."""

    needs_exact_velocity = True
    # A temperature-compensated crystal that has warmed up moves by about 0.1 ppm in a quarter of an hour.
    DRIFT_PER_S = 1e-10

    def __init__(self, nominal_hz: float, elapsed_s: Floats) -> None:
        self.nominal_hz, self.elapsed_s = nominal_hz, elapsed_s
        self.priors = {"drift_hz_s": Prior(0.0, self.DRIFT_PER_S * nominal_hz)}

    def frequency_shift_hz(self, values: Values, seen: Prediction) -> Quantity:
        received = seen.frequency_ratio * (1 - seen.range_rate_km_s / LIGHT_KM_S)
        return self.nominal_hz * (received - 1) + values["drift_hz_s"] * self.elapsed_s


class OscillatorWander(Term):
    """A transmitter that warms and cools bends its carrier by Σ c_k·shape_k(t)."""

    def __init__(self, shapes_hz: Floats, size: float) -> None:
        self.shapes_hz, self.priors = shapes_hz, {f"wander_hz_{k}": Prior(0.0, size) for k in range(len(shapes_hz))}

    def frequency_shift_hz(self, values: Values, seen: Prediction) -> Quantity:
        return sum(values[name] * shape for name, shape in zip(self.priors, self.shapes_hz, strict=True))


class Delay(Term):
    """Δφ = −2π·τ·Δf: a channel that is late by τ, seen through the changing Doppler shift."""

    # USB receivers that are started together begin some samples apart, one time in twenty.
    SAMPLES, SHARE = 10.0, 0.05

    def __init__(self, count: int, rate_hz: float) -> None:
        self.rate_hz, self.priors = rate_hz, {f"lag_{b}": Prior(0.0, self.SAMPLES) for b in range(count)}

    def phase_rad(self, values: Values, seen: Prediction, baseline: int) -> Quantity:
        return -2 * np.pi / self.rate_hz * values[f"lag_{baseline}"] * seen.frequency_shift_hz()


class Ionosphere(Term):
    """A thin shell advances the phase by r_e·λ·TEC·M, with obliquity M = (1 − p²/a²)^(−1/2) (TMS §14.1).

    Here a is the shell's radius, and p the ray's least distance from the Earth's centre. The baseline's two rays
    differ in M, and in TEC if that has a gradient. The content is allowed for and not predicted, so its mean is
    zero. The term's own change with direction is a thousandth of the baseline's, and is left out.
    """

    RAD_PER_TECU_PER_M = 28.18  # the classical electron radius times 10¹⁶ electrons/m²
    SHELL_RADIUS_KM = EARTH_RADIUS_KM + 350
    # Mid-latitude content runs from 5 TECU at night to 50 by day, and a travelling wave is 0.3 TECU in 200 km.
    priors = {  # noqa: RUF012 (never changed)
        "tec_tecu": Prior(0.0, 20.0),
        "tec_east_tecu_km": Prior(0.0, 0.01),
        "tec_north_tecu_km": Prior(0.0, 0.01),
    }

    def __init__(self, baselines_enu_m: Vectors, wavelength_m: float) -> None:
        self.baselines_km, self.rad_per_tecu = baselines_enu_m / 1000, self.RAD_PER_TECU_PER_M * wavelength_m

    def phase_rad(self, values: Values, seen: Prediction, baseline: int) -> Quantity:
        direction, (east_km, north_km, up_km) = value_of(seen.direction), self.baselines_km[baseline]
        sine, ratio = direction[2], EARTH_RADIUS_KM / self.SHELL_RADIUS_KM
        obliquity = (1 - ratio**2 * (1 - sine**2)) ** -0.5
        lift_km = up_km - sine * dot(direction, components_first(self.baselines_km[baseline]))
        change = obliquity**3 * ratio**2 * lift_km * (1 / EARTH_RADIUS_KM + sine / value_of(seen.range_km))
        across_tecu = values["tec_east_tecu_km"] * east_km + values["tec_north_tecu_km"] * north_km
        # The rays have closed in on the satellite by the time that they reach the shell.
        apart = (1 - (self.SHELL_RADIUS_KM - EARTH_RADIUS_KM) * obliquity / value_of(seen.range_km)).clip(0)
        return self.rad_per_tecu * (values["tec_tecu"] * change + across_tecu * (apart * obliquity))


class Wander(Term):
    """A slow bend of each baseline's phase, Σ c_k·shape_k(t), as multipath and drifting zero levels make."""

    def __init__(self, shapes_rad: Sequence[Floats]) -> None:
        self.shapes_rad = shapes_rad
        self.priors = {f"wander_{b}_{k}": Prior(0.0, 1.0) for b, own in enumerate(shapes_rad) for k in range(len(own))}

    def phase_rad(self, values: Values, seen: Prediction, baseline: int) -> Quantity:
        return sum(values[f"wander_{baseline}_{k}"] * shape for k, shape in enumerate(self.shapes_rad[baseline]))


class Spreading(Term):
    """Power falls as 1/ρ². `log_strength` is that on the beam's axis, at the range of the sample `reference`."""

    # Strong emitters are rarer than weak ones, as in any count of sources: their number falls as
    # strength to the power −3/2. The flank of a wide Gaussian in the logarithm does that here.
    COUNT_SLOPE, SIGMA = 1.5, 3.0
    priors = {"log_strength": Prior(-COUNT_SLOPE * SIGMA**2, SIGMA)}  # noqa: RUF012 (never changed)

    def __init__(self, reference: int) -> None:
        self.reference = reference

    def gain(self, values: Values, seen: Prediction) -> Quantity:
        log_range = np.log(seen.range_km)
        return np.exp(values["log_strength"] + 2 * log_range[:, [self.reference]] - 2 * log_range)


class Beam(Term):
    """The voltage pattern of `sky.beam`, squared, for dishes that are mispointed, too wide or elliptical.

    With (x, y) the direction's components across the true axis, the offset is
    √(x² + y² + e₊(x² − y²) + 2e×·xy) / (width · sin(FWHM/2)).
    """

    # From even illumination to a dark rim is four σ of the taper. A feed's two planes differ by a few per cent.
    TAPER_SIGMA, FLARE_SIGMA, ELLIPTICITY_SIGMA = 0.25, 0.1, 0.015

    def __init__(
        self, fwhm_rad: float, centre_enu: Vectors, axis_enu: Vectors, width_sigma: float, pointing_sigma_rad: float
    ) -> None:
        self.half_width = np.sin(fwhm_rad / 2)
        self.axes = [components_first(unit(a - (axis_enu @ a)[:, None] * axis_enu)) for a in tangent_axes(centre_enu)]
        self.priors = {
            "log_width": Prior(0.0, width_sigma),
            "taper": Prior(USUAL_TAPER, self.TAPER_SIGMA),
            "flare": Prior(USUAL_FLARE, self.FLARE_SIGMA),
            "pointing_x_rad": Prior(0.0, pointing_sigma_rad),
            "pointing_y_rad": Prior(0.0, pointing_sigma_rad),
            "ellipticity_plus": Prior(0.0, self.ELLIPTICITY_SIGMA),
            "ellipticity_cross": Prior(0.0, self.ELLIPTICITY_SIGMA),
        }

    def offset(self, values: Values, seen: Prediction) -> Quantity:
        """From the axis, with 1 at half power."""
        x = dot(seen.direction, self.axes[0]) - values["pointing_x_rad"]
        y = dot(seen.direction, self.axes[1]) - values["pointing_y_rad"]
        plus, cross = values["ellipticity_plus"], values["ellipticity_cross"]
        squared = x * ((1 + plus) * x + 2 * cross * y) + (1 - plus) * y**2 + HELD**2
        return np.sqrt(squared) / (np.exp(values["log_width"]) * self.half_width)

    def gain(self, values: Values, seen: Prediction) -> Quantity:
        arguments = self.offset(values, seen), values["taper"], values["flare"]
        voltage, *slopes = voltage_pattern(*map(value_of, arguments))
        return chain(voltage**2, *((2 * voltage * slope, one) for slope, one in zip(slopes, arguments, strict=True)))
