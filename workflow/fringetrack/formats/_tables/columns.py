"""What a column's title means, in English or Russian, with or without units."""

import re
from dataclasses import dataclass

from fringetrack.errors import InputError

_ROLES = {
    "time": "time t seconds secs elapsed elapsedtime timestamp stamp datetime dateandtime epoch localtime times "
    "время датаивремя датавремя секунды т",
    "utc": "utc ut gmt timeutc utctime datetimeutc timestamputc isotime времяutc",
    "unix": "unix unixtime timeunix posix posixtime unixtimestamp epochtime",
    "jd": "jd juliandate julianday timejd юлианскаядата",
    "mjd": "mjd modifiedjuliandate timemjd",
    "excel": "exceldays exceldate serialdate",
    "date": "date дата",
    "year": "year yr год",
    "month": "month месяц",
    "day": "day день",
    "hour": "hour hours hr hh h час часы ч",
    "minute": "minute minutes min mm m минута минуты мин",
    "second": "second sec ss s секунда сек с",
    "sin": "sin sine im imag imaginary q quadrature синус син мнимая",
    "cos": "cos cosine re real i inphase косинус кос действительная вещественная",
    "visibility": "vis visibility complex",
    "amplitude": "amplitude amp ampl magnitude mag abs амплитуда модуль",
    "phase": "phase phi pha arg фаза φ",
    "attenuation": "atten attenuation att attn attenuator ослабление затухание аттенюатор",
    "frequency": "frequency freq f rxfreq rxfrequency receivedfrequency measuredfrequency doppler dopplershift частота",
    "strength": "strength snr flux power level",
    "internal_phase": "calphase internalphase phasecal калибровочнаяфаза фазакалибровки",
}
_UNITS = {
    "deg": "deg degree degrees ° град градус градусы",
    "rad": "rad radian radians рад радиан радианы",
    "s": "s sec secs second seconds с сек",
    "ms": "ms msec мс",
    "us": "us µs μs мкс",
    "min": "min minutes мин",
    "h": "h hr hours ч",
    "d": "d day days сут",
    "hz": "hz гц",
    "khz": "khz кгц",
    "mhz": "mhz мгц",
    "ghz": "ghz ггц",
    "db": "db дб",
    "utc": "utc ut gmt",
    "msk": "msk мск",
    "unix": "unix",
    "jd": "jd",
    "mjd": "mjd",
    "uv": "uv µv μv мкв uw мквт",
    "mv": "mv мв mw мвт",
    "v": "v в w вт",
    "": "k к jy ян counts adu au arb raw local channel ch part канал часть",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}
TIME_ROLES = ("time", "utc", "unix", "jd", "mjd", "excel", "date", "year", "month", "day", "hour", "minute", "second")
SIGNAL_ROLES = ("sin", "cos", "visibility", "amplitude", "phase")
SKIP_NAMES = ("", "skip", "-", "_", "ignore")


@dataclass(frozen=True)
class Column:
    """`role` is None for a column that is not used. `baseline` is None where the title names none."""

    title: str
    role: str | None = None
    unit: str = ""
    baseline: str | None = None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|°", text.casefold())


def _meaning(words: list[str]) -> tuple[str, str] | None:
    """Role and unit, if the words are a role's name followed by nothing but units."""
    for count in range(len(words), 0, -1):
        role = _ROLE_OF.get("".join(words[:count]))
        if role and all(word in _UNIT_OF for word in words[count:]):
            unit = next(filter(None, (_UNIT_OF[word] for word in words[count:])), "")
            return (unit, "") if role == "time" and unit in TIME_ROLES else (role, unit)
    return None


def understand(title: str | None, baseline_names: tuple[str, ...]) -> Column:
    title = (title or "").strip()
    # Whatever stands in brackets is a unit or a remark, and counts only if it is a known unit.
    outside, bracketed = re.sub(r"[(\[].*?[)\]]", " ", title), " ".join(re.findall(r"[(\[](.*?)[)\]]", title))
    words, units = _words(outside), [word for word in _words(bracketed) if word in _UNIT_OF]
    for name in baseline_names:
        own = _words(name)
        for candidate in (words, words + _words(bracketed)):
            for k in range(len(candidate) - len(own) + 1):
                meaning = candidate[k : k + len(own)] == own and _meaning(
                    candidate[:k] + candidate[k + len(own) :] + units
                )
                if meaning and meaning[0] in (*SIGNAL_ROLES, "internal_phase"):
                    return Column(title, *meaning, name)
    meaning = _meaning(words + units)
    if meaning and meaning[0] in ("frequency", "strength") and baseline_names:
        return Column(title)  # beside a correlator's outputs it is only a remark
    if meaning and meaning[0] in TIME_ROLES and re.search(r"(?i)(utc|gmt)\s*[+-]\s*[0-9]", bracketed):
        return Column(title, "time", "zoned")
    return Column(title, *meaning) if meaning else Column(title)


def is_header(columns: list[Column]) -> bool:
    """Whether titles name a signal, or at least look like a header for baselines that are not configured."""
    signals = {column.role for column in columns if column.role in SIGNAL_ROLES}
    timed = any(column.role in TIME_ROLES for column in columns)
    return (
        {"sin", "cos"} <= signals
        or bool(signals & {"phase", "visibility"})
        or any(one.role == "frequency" for one in columns)
        or (timed and len(columns) > 1)
    )


def signal_columns(columns: list[Column], baseline_names: tuple[str, ...]) -> dict[str, dict[str, int]]:
    """For each baseline that the file has, the position of each of its signal columns."""
    found: dict[str, dict[str, int]] = {}
    for k, column in enumerate(columns):
        if column.role not in SIGNAL_ROLES:
            continue
        if column.baseline is None and len(baseline_names) > 1:
            example = f"{column.role}_{baseline_names[0]}"
            raise InputError(f"column {column.title!r} does not say which baseline it is; name it like {example}")
        roles = found.setdefault(column.baseline or baseline_names[0], {})
        if column.role in roles:
            raise InputError(
                f"columns {columns[roles[column.role]].title!r} and {column.title!r} mean the same; "
                "list the columns in the sidecar, with `skip` for one of them"
            )
        roles[column.role] = k
    for name, roles in found.items():
        if not ({"sin", "cos"} <= roles.keys() or roles.keys() == {"cos"} or roles.keys() & {"phase", "visibility"}):
            raise InputError(
                f"baseline {name} has only {' and '.join(roles)}; it needs sin and cos, a phase, or cos alone"
            )
    if not found:
        titles = ", ".join(repr(column.title) for column in columns[:12])
        wanted = "sin, cos" if len(baseline_names) == 1 else ", ".join(f"sin_{n}, cos_{n}" for n in baseline_names)
        raise InputError(
            f"none of its columns ({titles}) is a signal of the configured baselines; "
            f"name them in the sidecar, as in `columns: [time_s, {wanted}]`. A table of frequencies needs an "
            "instrument with no baselines"
        )
    return {name: found[name] for name in baseline_names if name in found}
