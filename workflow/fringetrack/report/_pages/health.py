"""The station's health, night by night: what each night's sessions showed, its charts, and what is amiss."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from fringetrack.report._charts.archive import unix_s
from fringetrack.report.plotting import SERIES, VERMILION, Chart, plot
from fringetrack.sky.time import DAY_S

Record = dict[str, Any]
MOST_NIGHTS_DRAWN, USUAL_NIGHTS, FEWEST_NIGHTS = 730, 30, 3
# Scintillation and drifting gain change a night's median by tens of percent. A factor of three is a fault.
FAULTY_FACTOR = 3.0
MEASURES = {
    "calibrator": ("The calibrator's strength", "amplitude, as recorded"),
    "instrumental_phase_deg": ("Instrumental phase", "phase (°)"),
    "noise": ("Noise", "1σ of a sample, as recorded"),
    "catalog_age_days": ("The catalogue's age", "median age (days)"),
    "gain_ratio": ("Gain ratio", "SIN / COS"),
    "quadrature_error_deg": ("Quadrature error", "error (°)"),
    "rms_deg": ("Phase RMS of the passes' best orbits", "RMS (°)"),
}


def _faults(entry: Record) -> Iterator[str]:
    for name, own in entry["baselines"].items():
        if own.get("dead"):
            yield f"The {' and '.join(own['dead'])} channel of baseline {name} is dead"
        elif own.get("calibrator_missing"):
            yield f"The calibrator {entry['source']} is missing on baseline {name}"
    yield from (f"The channel of antenna {name} is dead" for name in entry.get("silent", ()))


def night_health(entries: Sequence[Record]) -> Record:
    """Each measure's medians by the name of their series, and each fault with the count of its sessions."""
    values = defaultdict[tuple[str, str], list[float | None]](list)
    for entry in entries:
        values["catalog_age_days", "element sets"].append(entry.get("catalog_age_days"))
        values["rms_deg", "passes"] += [one["rms_deg"] for one in entry["passes"]]
        for name, own in entry["baselines"].items():
            for key in MEASURES.keys() & own.keys():
                values[key, f"{entry['source']} on {name}" if key == "calibrator" else name].append(own[key])
    medians: Record = {key: {} for key in MEASURES}
    for (key, name), each in sorted(values.items()):
        if known := [one for one in each if one is not None]:
            wrapped = key == "instrumental_phase_deg"
            medians[key][name] = float(
                np.angle(np.exp(1j * np.radians(known)).sum(), deg=True) if wrapped else np.median(known)
            )
    return {"medians": medians, "faults": dict(Counter(fault for entry in entries for fault in _faults(entry)))}


def _dated(nights: dict[str, Record]) -> list[tuple[str, Record]]:
    return [(night, nights[night]["health"]) for night in sorted(nights, reverse=True) if night[0].isdigit()]


def alerts(nights: dict[str, Record]) -> list[str]:
    """What is amiss on the last night that could be reduced, and for how long it has been."""
    if not (dated := [pair for pair in _dated(nights) if pair[1]["faults"] or any(pair[1]["medians"].values())]):
        return []
    (night, last), earlier, lines = dated[0], [own for _, own in dated[1:]], []
    for fault, count in last["faults"].items():
        running = 1 + [*(fault in own["faults"] for own in earlier), False].index(False)
        when = (
            f"for {running} nights running, up to {night}" if running > 1 else f"in {count} of the sessions of {night}"
        )
        lines.append(f"{fault}, {when}. Check the receiver, its cables and the pointing.")
    for key in ("calibrator", "noise"):
        for name, value in last["medians"][key].items():
            before = [own["medians"][key][name] for own in earlier[:USUAL_NIGHTS] if name in own["medians"][key]]
            if len(before) >= FEWEST_NIGHTS and abs(np.log(ratio := value / np.median(before))) > np.log(FAULTY_FACTOR):
                lines.append(
                    f"{MEASURES[key][0]} ({name}) was {ratio:.2g} times its usual value on {night}. Check the receiver."
                )
    return lines


def health_charts(nights: dict[str, Record]) -> list[Chart]:
    dated, charts = _dated(nights)[:MOST_NIGHTS_DRAWN][::-1], []
    at_s = np.array([unix_s(f"{night}T00:00Z") for night, _ in dated])
    for key, (title, label) in MEASURES.items():
        if not (names := sorted({name for _, own in dated for name in own["medians"][key]})):
            continue
        charts.append(Chart(title))
        with plot(charts[-1], "", label, 2.4) as drawn:
            for name, colour in zip(names[: 2 * len(SERIES)], cycle(SERIES), strict=False):
                values = np.array([own["medians"][key].get(name) for _, own in dated], float)
                drawn.dots(at_s, values, colour, name, 5 if len(dated) < 100 else 2.5)
            if key in ("calibrator", "noise", "catalog_age_days", "rms_deg"):
                drawn.axes.set_ylim(0, 1.1 * drawn.axes.get_ylim()[1])
            if key == "calibrator":
                faulty = [
                    (at - DAY_S / 2, at + DAY_S / 2) for at, (_, own) in zip(at_s, dated, strict=True) if own["faults"]
                ]
                drawn.bands(faulty, VERMILION, "missing, or a dead channel")
            margin_s = max(np.ptp(at_s) / 20, 1.5 * DAY_S)
            drawn.clock(0.0, at_s[0] - margin_s, at_s[-1] + margin_s)
    return charts
