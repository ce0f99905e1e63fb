"""An object's record and page, and the list of objects and transmitters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fringetrack.formats._elements.tle import LARGEST_ID, format_tle
from fringetrack.orbits._linking.legs import Leg, fit_leg
from fringetrack.orbits._linking.linker import FEWEST_UNNAMED, REACH_S, SAME_CARRIER
from fringetrack.orbits._linking.objects import LinkedObject, ranking
from fringetrack.orbits._linking.passes import Observed
from fringetrack.orbits._naming.arcs import at_epoch
from fringetrack.orbits._naming.identity import Candidate
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.planning import plan_passes
from fringetrack.report._charts.archive import _dated
from fringetrack.report._pages.rendering import render
from fringetrack.report.plotting import BLUE, VERMILION, Chart, plot
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import EARTH_RADIUS_KM
from fringetrack.sky.time import DAY_S, iso_utc

Record = dict[str, Any]
Curve = tuple[float, float, Sequence[Candidate], float]
FORECAST_S, LOWEST_RAD = 3 * DAY_S, np.radians(10)
MOST_ROWS, MOST_EPOCHS = 300, 12


def _leg_record(one: LinkedObject, leg: Leg) -> Record:
    elements = one.elements
    return {
        "passes": [{"session": own.session, "index": own.index} for own in leg.members],
        "tle": format_tle(elements).splitlines()[-2:] if elements.norad_id <= LARGEST_ID else None,
        "next_day_sigma_km": leg.next_day_sigma_km,
    }


def entries_of(record: Record) -> Iterator[Record]:
    """For objects.json, where each TLE stands beside the passes that it fits. So an earlier leg has its own entry."""
    for k, leg in enumerate(record["earlier"], 1):
        names = {key: record[key] for key in ("norad_id", "name")}
        yield {"id": f"{record['id']}.{k}", **names, **leg, "continued_as": record["id"]}
    yield {key: value for key, value in record.items() if key != "earlier"} | {"continued_as": None}


def object_record(one: LinkedObject) -> Record:
    elements, times_unix_s = one.elements, np.concatenate([leg.times_unix_s for leg in one.legs])
    legs = [_leg_record(replace(one, legs=(leg,)), leg) for leg in one.legs[:-1]]
    return {
        "id": one.id,
        "norad_id": one.name and one.name.norad_id,
        "name": one.name and one.name.name,
        **_leg_record(one, one.legs[-1]),
        "earlier": legs,
        "count": len(times_unix_s),
        "first": iso_utc(times_unix_s.min()),
        "last": iso_utc(times_unix_s.max()),
        "height_km": Catalog.of([elements]).semi_major_axis_km.item() - EARTH_RADIUS_KM,
        "inclination_deg": elements.mean_elements[2],
        "manoeuvres": list(map(iso_utc, one.manoeuvres_unix_s)),
        "operator": one.operator,
    }


def _history(one: LinkedObject) -> Iterator[tuple[float, ...]]:
    """Time, then height, inclination and eccentricity each with its σ, as the passes up to that time give them."""
    for leg in one.legs[-MOST_EPOCHS:]:
        size = len(leg.members)
        for count in np.unique(
            np.linspace(min(FEWEST_UNNAMED, size), size, MOST_EPOCHS // len(one.legs) + 2).astype(int)
        ):
            if own := fit_leg(leg.members[:count], leg.elements, leg.listed) if count < size else leg:
                elements, sigmas = at_epoch(own.elements, own.times_unix_s[-1]), np.sqrt(np.diag(own.covariance))
                (motion, eccentricity, inclination), axis_km = (
                    elements.mean_elements[:3],
                    Catalog.of([elements]).semi_major_axis_km.item(),
                )
                height = axis_km - EARTH_RADIUS_KM, 2 / 3 * axis_km * sigmas[0] / motion
                yield own.times_unix_s[-1], *height, inclination, sigmas[3], eccentricity, sigmas[1:3].max()


def _bars(title: str, label: str, rows: np.ndarray, manoeuvres_unix_s: list[float]) -> Chart:
    chart, (unix_s, values, sigmas) = Chart(title, "Bars are ±1σ."), rows
    with plot(chart, "", label, 2.4) as drawn:
        drawn.line(np.column_stack([unix_s, unix_s]), np.column_stack([values - sigmas, values + sigmas]), BLUE)
        drawn.dots(unix_s, values, BLUE, size=4)
        drawn.bands([(one - DAY_S / 20, one + DAY_S / 20) for one in manoeuvres_unix_s], VERMILION, "manoeuvre")
        drawn.axes.ticklabel_format(axis="y", useOffset=False)
        _dated(drawn, unix_s)
    return chart


def _next_passes(one: LinkedObject, last: Observed) -> Iterator[Record]:
    """Through the beam as it stood for the last pass, or above the horizon."""
    setup = replace(last.phases.of(last.found).setup, start_unix_s=float(round(last.unix_s)) + 1800)
    catalog = Catalog.of([one.elements])
    speed_km_s = (catalog.semi_major_axis_km * catalog.rate_rad_s).item()
    for _, planned in plan_passes([setup], catalog, FORECAST_S, (setup.beam_fwhm_rad or np.pi) / 2, LOWEST_RAD):
        unix_s = setup.start_unix_s + planned.time_s
        sigma_s = one.legs[-1].errors_km(np.array([unix_s]))[0, 0] / speed_km_s
        yield {"time": iso_utc(unix_s), "sigma_s": sigma_s, "elevation_deg": np.degrees(planned.elevation_rad)}


def object_page(one: LinkedObject, record: Record, last: Observed) -> str:
    late = np.hstack([[leg.times_unix_s, *leg.late_s()] for leg in one.legs])[:, -MOST_ROWS:]
    history, manoeuvres = np.transpose(list(_history(one))), one.manoeuvres_unix_s
    charts = [_bars("Residuals: seconds late on the fitted orbit", "late (s)", late, manoeuvres)]
    for k, (title, label) in enumerate([("Mean height", "km"), ("Inclination", "degrees"), ("Eccentricity", "")]):
        charts.append(_bars(title, label, history[[0, 2 * k + 1, 2 * k + 2]], manoeuvres))
    rows = [
        {"session": key[0], "index": key[1], "peak": iso_utc(unix_s), "late_s": late_s, "sigma_s": sigma_s}
        for key, (unix_s, late_s, sigma_s) in zip(one.keys[-MOST_ROWS:], late.T, strict=True)
    ]
    ahead = list(_next_passes(one, last))
    return render("object.html", root="../", object=record, charts=charts, rows=rows[::-1], ahead=ahead)


def _transmitters(curves: Sequence[Curve]) -> Iterator[Record]:
    """The latest Doppler curves, gathered by their carriers."""
    last_unix_s = max((one[0] for one in curves), default=0.0)
    recent = sorted((one for one in curves if one[0] > last_unix_s - REACH_S), key=lambda one: one[1])
    carriers_hz = np.array([one[1] for one in recent])
    for rows in np.split(np.arange(len(recent)), np.flatnonzero(np.diff(np.log(carriers_hz)) > SAME_CARRIER) + 1):
        if len(rows) > 1 and (ranked := ranking([recent[k][2:] for k in rows])):
            yield {"carrier_mhz": np.median(carriers_hz[rows]) / 1e6, "passes": len(rows), "ranked": ranked[:6]}


def objects_page(records: list[Record], curves: Sequence[Curve]) -> str:
    newest = sorted(records, key=lambda one: one["last"], reverse=True)
    values = {"objects": newest[:MOST_ROWS], "count": len(records), "transmitters": list(_transmitters(curves))}
    return render("objects.html", root="../", sure=CatalogSettings().min_probability, **values)
