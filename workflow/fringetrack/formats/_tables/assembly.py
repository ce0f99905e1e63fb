"""From a table's rows to a recording's samples: put in order, and flagged where they cannot be used."""

import re
from dataclasses import replace

import numpy as np

from fringetrack._radio.spectrum import with_iq_swapped
from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.errors import InputError
from fringetrack.formats._files.limits import LONGEST_RECORDING_DAYS, SPLIT_IT, check_samples
from fringetrack.formats._tables.columns import Column, signal_columns
from fringetrack.formats._tables.table import LARGEST_VALUE, Table, note_skipped
from fringetrack.formats._tables.timeline import Timeline
from fringetrack.numerics.series import runs
from fringetrack.recording import Flag, Recording, inside
from fringetrack.settings import Facts
from fringetrack.sky.time import DAY_S

FEWEST_SAMPLES = 10
# A fringe's crest repeats a rounded value now and then; a rail does so at least this often.
FEWEST_CLIPPED = 4
_PREFIXES = {"uv": 1e-6, "mv": 1e-3, "v": 1.0}


def _ordered_rows(table: Table, time_s: Floats) -> tuple[Ints, list[str]]:
    """The rows to keep, in order of time."""

    def drop(reason: str, rows: Ints, unwanted: Bools) -> Ints:
        note_skipped(table.skipped, reason, table.lines[rows[unwanted]].tolist())
        return rows[~unwanted]

    rows, warnings = drop("no readable time", np.arange(len(time_s)), ~np.isfinite(time_s)), []
    if len(rows) >= FEWEST_SAMPLES:
        low_s, middle_s, high_s = np.percentile(time_s[rows], [5, 50, 95])
        rows = drop(
            "a time far from all the others", rows, np.abs(time_s[rows] - middle_s) > 10 * (high_s - low_s) + 3600
        )
    if backwards := int(np.sum(np.diff(time_s[rows]) < 0)):
        warnings.append(
            f"The time runs backwards at {backwards} rows; they were put in order. Check the logger's clock."
        )
        rows = rows[np.argsort(time_s[rows], kind="stable")]
    repeated = np.diff(time_s[rows], prepend=-np.inf) == 0
    if repeated.sum() > len(rows) / 3:
        changed = sum(
            np.any(values[rows][1:][repeated[1:]] != values[rows][:-1][repeated[1:]])
            for values in table.values.values()
            if values.ndim == 1
        )
        if changed:
            raise InputError(
                "most rows share their time with a neighbour, so the stamps are too coarse; if the samples "
                "are evenly spaced, "
                "skip the time column in `columns`, and give `start` and `step_s`",
                line=int(table.lines[rows[repeated.argmax()]]) or None,
            )
    return drop("the same time as an earlier row", rows, repeated), warnings


def _radians(column: Column, values: Floats) -> Floats:
    if not column.unit:
        # Wrapped phases show their unit: radians stay within 2π, and degrees fill a range of 360.
        size, span = (
            np.nanmax(np.abs(values), initial=0),
            np.ptp(values[np.isfinite(values)]) if np.isfinite(values).any() else 0,
        )
        wraps = np.nanmax(np.abs(np.diff(values)), initial=0) > span / 2
        if wraps and np.pi < span <= 2 * np.pi + 0.01 and size <= 2 * np.pi + 0.01:
            return values
        if not (wraps and 300 < span <= 360.01 and size <= 360.01):
            raise InputError(
                f"column {column.title!r} could be degrees or radians; call it {column.role}_deg or {column.role}_rad"
            )
    return values if column.unit == "rad" else np.radians(values)


def _clipped(values: Floats, level: float | None) -> Bools:
    """At the stated level, or resting on the channel's extreme far more often than on the values next to it."""
    if level is not None:
        return np.abs(values) >= level
    clipped, finite = np.zeros(len(values), bool), values[np.isfinite(values)]
    for sign in (1, -1) if len(finite) else ():
        top = np.sort(np.partition(sign * finite, max(len(finite) - 100_000, 0))[-100_000:])
        levels, counts = np.unique(top, return_counts=True)
        if len(levels) > 5 and counts[-1] >= FEWEST_CLIPPED * counts[-6:-1].max() and levels[-1] != 0:
            clipped |= sign * values == levels[-1]
    return clipped


def _signal(table: Table, roles: dict[str, int], rows: Ints, facts: Facts) -> tuple[Complexes, Ints]:
    def column(role: str) -> Floats:
        values = table.values[roles[role]][rows]
        return np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)

    if "visibility" in roles:
        signal = column("visibility")
    elif roles.keys() == {"cos"}:
        signal = column("cos") + 0j
    elif {"sin", "cos"} <= roles.keys():
        sin_unit, cos_unit = (_PREFIXES.get(table.columns[roles[role]].unit) for role in ("sin", "cos"))
        signal = column("cos") + 1j * column("sin") * (sin_unit / cos_unit if sin_unit and cos_unit else 1)
    else:
        amplitude = column("amplitude") if "amplitude" in roles else 1.0
        if "amplitude" in roles and table.columns[roles["amplitude"]].unit == "db":
            amplitude = 10 ** (np.clip(amplitude, -300, 300) / 10)
        signal = amplitude * np.exp(1j * _radians(table.columns[roles["phase"]], column("phase")))
    flags = ~np.isfinite(signal) * np.uint8(Flag.MISSING)
    phase_only = roles.keys() == {"phase"}
    for first, stop in runs(signal == (1 if phase_only else 0)):
        if stop - first > 2 or not (phase_only or roles.keys() == {"cos"}):
            flags[first:stop] |= np.uint8(Flag.PADDING)
    if not phase_only:
        usable = np.where(flags == 0, signal, np.nan)
        flags |= (_clipped(usable.real, facts.clip_level) | _clipped(usable.imag, facts.clip_level)) * np.uint8(
            Flag.CLIPPED
        )
    return np.where(np.isfinite(signal), signal.conj() if facts.conjugate != facts.iq_swapped else signal, 0), flags


def _internal_phase_rad(table: Table, rows: Ints, facts: Facts, names: tuple[str, ...]) -> Floats | None:
    columns = {column.baseline: k for k, column in enumerate(table.columns) if column.role == "internal_phase"}
    stated = facts.internal_phase_deg
    if stated is None and not columns:
        return None
    if isinstance(stated, dict) and (unknown := stated.keys() - set(names)):
        raise InputError(
            f"internal_phase_deg names {', '.join(sorted(unknown))}, but its baselines are {', '.join(names)}"
        )
    phase_rad = np.zeros((len(rows), len(names)))
    for b, name in enumerate(names):
        value_deg, k = stated.get(name) if isinstance(stated, dict) else stated, columns.get(name, columns.get(None))
        if value_deg is not None:
            phase_rad[:, b] = np.radians(value_deg)
        elif k is not None and (known := np.isfinite(table.values[k][rows])).any():
            # It is often measured only now and then.
            measured_rad = np.unwrap(_radians(table.columns[k], table.values[k][rows][known]))
            phase_rad[:, b] = np.interp(np.arange(len(rows)), np.flatnonzero(known), measured_rad)
    return phase_rad


def _attenuation_db(table: Table, rows: Ints, time_s: Floats, facts: Facts) -> Floats:
    logged = [table.values[k][rows] for k, column in enumerate(table.columns) if column.role == "attenuation"]
    attenuation_db = np.nan_to_num(logged[0], posinf=np.inf, neginf=np.inf) if logged else np.zeros(len(rows))
    if np.abs(attenuation_db).max() > 100:
        line = int(table.lines[rows[np.abs(attenuation_db).argmax()]])
        raise InputError("the attenuation is over 100 dB; check that the column is in decibels", line=line or None)
    if attenuation_db.max() <= 0:
        attenuation_db = np.abs(attenuation_db)  # logged as a gain, such as -20
    for stretch in facts.attenuation:
        attenuation_db[inside(time_s, stretch)] = stretch.db
    return attenuation_db


def _with_emissions(recording: Recording, table: Table, timeline: Timeline) -> Recording:
    if table.waterfall is None:
        return recording
    first = table.values[0][0] if table.columns[0].unit == "s" else 0.0
    by_s, emissions = timeline.time_s[0] - first, []
    for one in table.emissions:
        if recording.facts.iq_swapped and table.instrument:
            one = with_iq_swapped(one, 1e6 * (table.instrument.frequency_mhz or 0))
        visibility = one.visibility.conj() if recording.facts.conjugate else one.visibility
        emissions.append(replace(one, time_s=(one.time_s + by_s).round(7), visibility=visibility))
    shade = table.waterfall.shade[:, :: -1 if recording.facts.iq_swapped else 1]
    waterfall = replace(table.waterfall, shade=shade, span_s=table.waterfall.span_s + by_s)
    return replace(recording, emissions=tuple(emissions), waterfall=waterfall)


def assemble(table: Table, timeline: Timeline, facts: Facts, names: tuple[str, ...]) -> tuple[Recording, list[str]]:
    """The recording, and warnings about what had to be done to it. Skipped rows are noted in the table."""
    if not names:  # one antenna's spectra, in which only the emitters count
        nothing = np.zeros((len(time_s := timeline.time_s), 0), np.uint8)
        alone = Recording(
            timeline.start_unix_s,
            time_s,
            (),
            nothing + 0j,
            nothing,
            0 * time_s,
            None,
            False,
            facts,
            table.instrument,
            site=table.site,
        )
        return _with_emissions(alone, table, timeline), table.notes
    baselines = signal_columns(table.columns, names)
    check_samples(len(table.lines) * len(baselines))
    rows, warnings = _ordered_rows(table, timeline.time_s)
    if len(rows) < FEWEST_SAMPLES:
        cause = f"it has only {len(rows)} readable samples, and {FEWEST_SAMPLES} are needed"
        worst = max(table.skipped.values(), key=lambda skip: skip.count, default=None)
        if worst is None or worst.count < len(rows):
            raise InputError(f"{cause}; record for longer")
        remedy = "each cell should hold one plain number or time, with its unit in the header"
        raise InputError(f"{cause}: {worst.count} rows have {worst.reason}; {remedy}", line=worst.lines[0] or None)
    time_s = (facts.time_scale * timeline.time_s[rows]).round(7)
    if np.abs(time_s).max() > 366 * DAY_S or np.ptp(time_s) > LONGEST_RECORDING_DAYS * DAY_S:
        raise InputError(
            f"it spans over {LONGEST_RECORDING_DAYS} days, or lies far from its start; check the unit, or {SPLIT_IT}"
        )
    if np.diff(time_s).min() <= 0:
        raise InputError("its samples are under 0.1 µs apart; check the times' unit")
    phase_only = {roles.keys() == {"phase"} for roles in baselines.values()}
    single_output = {roles.keys() == {"cos"} for roles in baselines.values()}
    if len(single_output) > 1:
        raise InputError("some baselines have only cos and others have more; give the same for all, or skip them")
    if len(phase_only) > 1:
        raise InputError("some baselines have amplitudes and others do not; give them for all, or skip them")
    signals, flags = (
        np.stack(part, 1)
        for part in zip(*(_signal(table, roles, rows, facts) for roles in baselines.values()), strict=True)
    )
    for stretch in facts.bad:
        flags[inside(time_s, stretch)] |= np.uint8(Flag.MARKED_BAD)
    unknown = [
        column.title for column in table.columns if not column.role and re.match(r"(?i)sin|cos|phase", column.title)
    ]
    if unknown and (missing := [name for name in names if name not in baselines]):
        warnings.append(
            f"Baseline {', '.join(missing)} has no columns, and {', '.join(unknown)} match none. Check the names."
        )
    if clipped := int(np.count_nonzero(flags & Flag.CLIPPED)):
        warnings.append(
            f"{clipped} samples are clipped, so they give only bounds. Lower the gain, or switch in the attenuator."
        )
    damaged = sum(skip.count for reason, skip in table.skipped.items() if reason not in ("blank", "a comment"))
    if damaged > len(rows) / 100:
        warnings.append(f"{damaged} rows were skipped. `fringetrack inspect` says which, and why.")
    recording = Recording(
        start_unix_s=timeline.start_unix_s,
        time_s=time_s,
        baseline_names=tuple(baselines),
        visibility=signals,
        flags=flags,
        attenuation_db=_attenuation_db(table, rows, time_s, facts),
        internal_phase_rad=_internal_phase_rad(table, rows, facts, tuple(baselines)),
        phase_only=phase_only.pop(),
        facts=facts,
        file_instrument=table.instrument,
        single_output=single_output.pop() or None,
        site=table.site,
    )
    return _with_emissions(recording, table, timeline), [*table.notes, *warnings]
