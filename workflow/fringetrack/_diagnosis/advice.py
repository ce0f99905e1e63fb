"""A mistake in plain words, with the lines that put it right."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._diagnosis.mistakes import Mistake
from fringetrack.arrays import Vector
from fringetrack.settings import Instrument
from fringetrack.sky.setup import Setup


@dataclass(frozen=True)
class Finding:
    """`correction` is seconds for the clock, degrees for a turned baseline, and otherwise a factor or a name."""

    cause: str
    correction: float | str | None
    probability: float
    advice: str
    lines: str = ""
    next_step: str = ""


NEXT_STEPS = {
    "frequency": "Check the tuning on a transmitter of known frequency, and measure the baseline with a tape.",
    "baseline": "Record calibrators at three declinations for an hour each, and run `fringetrack calibrate`.",
    "step": "Compare the last stamp of a long recording with a clock.",
    "clock": "Record a few satellite passes, and check again with `--catalog`.",
    "site": "Record a second calibrator, or satellite passes with `--catalog`.",
    "source": "Record the same source again a few hours later.",
    "order": "Unplug one antenna at a time, and see which channel falls silent.",
    "sign": "Record a calibrator near the meridian, where its fringe is fastest.",
}


def in_words(mistake: Mistake) -> str:
    if mistake.cause == "clock":
        size_s, way = abs(mistake.clock_s), "fast" if mistake.clock_s < 0 else "slow"
        amount = f"{size_s / 3600:g} h" if size_s >= 1800 else f"{size_s:.{0 if size_s > 9.5 else 1}f} s"
        return f"the clock is {amount} {way}"
    site, way = mistake.site, "anti" * (mistake.turn_deg < 0)
    return {
        "sign": "I and Q are swapped"
        if mistake.iq_swapped
        else "SIN and COS are swapped, or the baseline points the other way",
        "order": "the antennas are listed in another order than the channels",
        "source": f"{mistake.source} and {mistake.exchanged_with} are mixed up"
        if mistake.exchanged_with
        else f"the calibrator was {mistake.source}",
        "site": f"the site is at latitude {site.latitude_deg:g}°, longitude {site.longitude_deg:g}°" if site else "",
        "frequency": f"the frequency, or else the baseline's length, is {mistake.scale:.3g} times the stated one",
        "baseline": f"the baseline is turned {abs(mistake.turn_deg):.2g}° {way}clockwise",
        "step": f"the samples are {mistake.step_factor:.4g} times as far apart as stated",
    }[mistake.cause]


def _baseline_lines(setup: Setup, vectors_m: np.ndarray) -> str:
    rows = (
        f"    {name}: {{enu_m: {np.round(one, 3).tolist()}}}"
        for name, one in zip(setup.baseline_names, vectors_m, strict=True)
    )
    return "\n".join(["instrument:", "  baselines:", *rows])


def _antenna_lines(antennas: list[tuple[str, Vector]]) -> str:
    return "\n".join(
        ["instrument:", "  antennas:", *(f"    {name}: {{enu_m: {one.round(3).tolist()}}}" for name, one in antennas)]
    )


def findings_of(mistake: Mistake, probability: float, instrument: Instrument, setup: Setup) -> list[Finding]:
    """One, or two where no recording could tell them apart."""
    words = in_words(mistake)
    text, site = f"{words[0].upper()}{words[1:]}.", mistake.site
    if mistake.cause == "frequency":
        mhz = setup.emitter_hz / 1e6 * setup.emitter_wavelength_m / setup.wavelength_m * mistake.scale
        pace = (
            f"The fringes run {abs(mistake.scale - 1):.1%} {'faster' if mistake.scale > 1 else 'slower'} than predicted"
        )
        return [
            Finding(
                "frequency",
                mistake.scale,
                probability / 2,
                f"{pace}, as they would at {mhz:.4g} MHz.",
                f"instrument:\n  frequency_mhz: {mhz:.4g}",
            ),
            Finding(
                "baseline",
                mistake.scale,
                probability / 2,
                f"{pace}, as they would on baselines {mistake.scale:.3g} times as long.",
                _baseline_lines(setup, setup.baselines_enu_m * mistake.scale),
            ),
        ]
    zone = " That is a time zone: `timezone` says which, for stamps that name none." * (abs(mistake.clock_s) >= 1800)
    gps = " GPS time runs 18 s ahead of UTC." * (abs(mistake.clock_s + 18) < 1)
    listed = [
        (name, replace(mistake, order=None).turned_enu_m(np.array(one.enu_m)))
        for name, one in (instrument.antennas or {}).items()
    ]
    antennas = [listed[k] for k in mistake.order] if mistake.order and listed else listed
    correction, lines = {
        "sign": (None, f"session:\n  {'iq_swapped' if mistake.iq_swapped else 'conjugate'}: true"),
        "order": (", ".join(name for name, _ in antennas), _antenna_lines(antennas)),
        "clock": (mistake.clock_s, f"instrument:\n  clock_offset_s: {instrument.clock_offset_s + mistake.clock_s:.1f}"),
        "source": (
            mistake.source,
            f"# in each recording's header or sidecar\nsource: {mistake.source}"
            + f"  # or {mistake.exchanged_with}" * bool(mistake.exchanged_with),
        ),
        "site": (
            None,
            site
            and (
                "instrument:\n  site: "
                f"{{latitude_deg: {site.latitude_deg}, longitude_deg: {site.longitude_deg}, height_m: {site.height_m}}}"
            ),
        ),
        "baseline": (
            mistake.turn_deg,
            _antenna_lines(antennas)
            if antennas
            else _baseline_lines(setup, mistake.turned_enu_m(setup.baselines_enu_m)),
        ),
        "step": (mistake.step_factor, f"session:\n  time_scale: {mistake.step_factor:.6g}"),
    }[mistake.cause]
    return [Finding(mistake.cause, correction, probability, text + zone + gps, lines or "")]
