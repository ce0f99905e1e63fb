"""The top of a text table: its `# key: value` lines, its delimiter, its header and where the data begin."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats._files.stamps import parse_stamp
from fringetrack.formats._tables.columns import SKIP_NAMES, TIME_ROLES, Column, is_header, understand
from fringetrack.formats.yaml_files import parse_yaml
from fringetrack.settings import Facts

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
COMMENT_MARKS = ("#", "%", "//", "!")
MISSING = {
    "",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "#н/д",
    "null",
    "none",
    "-",
    "--",
    "?",
    "#value!",
    "#div/0!",
    "#знач!",
    "#num!",
}
_KEY_ALIASES = {
    "источник": "source",
    "calibrator": "source",
    "начало": "start",
    "start_time": "start",
    "time_zone": "timezone",
}
_SPACED_STAMP = re.compile(r"(?<!\S)(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}) +(?=\d{1,2}:\d\d)")


@dataclass(frozen=True)
class Layout:
    """`first_line` counts from 0. `stamped` are the columns that hold written dates or times."""

    delimiter: str
    columns: list[Column]
    stamped: frozenset[int]
    first_line: int
    header: dict[str, object]
    decimal_comma: bool


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return next(csv.reader([line.strip()], delimiter=" ", skipinitialspace=True)) if '"' in line else line.split()
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(delimiter)


def number(cell: str) -> float:
    """NaN for a cell that says it has no value; a ValueError for one that is not a number."""
    try:
        return float(cell)
    except ValueError:
        text = unicodedata.normalize("NFKC", cell).strip().lstrip("'").casefold()
    if text in MISSING:
        return np.nan
    if negative := re.fullmatch(r"\(\s*([\d.,][^()]*)\)|([\d.,]+)-", text):  # as accountants write them
        return -number(negative[1] or negative[2])
    if grouped := re.fullmatch(r"[-+]?\d{1,3}(?:([ ,.'])\d{3})(?:(?:\1\d{3})+|(?:\1\d{3})*(?!\1)[.,]\d*)", text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".").replace("d", "e").replace(" ", ""))


def _kind(cell: str) -> str:
    try:
        return "number" if np.isfinite(number(cell)) else "missing"
    except ValueError:
        return "text" if np.isnan(parse_stamp(cell)[:3]).all() else "stamp"


def _is_data(cells: list[str]) -> bool:
    kinds = Counter(map(_kind, cells))
    return kinds["number"] > 0 and kinds["number"] + kinds["stamp"] > kinds["text"]


def _choose_delimiter(lines: list[str]) -> str:
    """The one that splits most lines into numbers. Commas come late, since they may be decimal marks."""

    def score(delimiter: str) -> int:
        rows = [split(line, delimiter) for line in lines]
        return sum(len(cells) > 1 and _is_data(cells) for cells in rows)

    scores = {delimiter: score(delimiter) for delimiter in DELIMITERS}
    best = next(delimiter for delimiter, value in scores.items() if value >= 0.9 * max(scores.values()))
    # In "1,5 2,5" the spaces part the numbers; in "1, 5" and "1,2.5" the commas do.
    spaced = sum(
        bool(re.search(r"\d\s+[-+]?\d", line)) and not re.search(r",\s|,[-+]|,\d+[.,]", line) for line in lines
    )
    return " " if best == "," and spaced > len(lines) / 2 and scores[" "] >= scores[","] else best


def _header_fact(line: str) -> tuple[str, object] | None:
    """A known `key: value`, also as a spreadsheet saves it again: quoted, with empty cells after it."""
    text = re.sub(r"[\s,;|]+$", "", line).strip()
    if text[:1] == '"':
        text = text.replace('""', "\0").replace('"', "").replace("\0", '"')
    pair = re.fullmatch(r"(?:[#%!]+|//)?\s*([^\W\d][\w ]*?)\s*(?:[:=][\s,;]*|[\t;,]\s*)(.*)", text)
    key = pair[1].lower().replace(" ", "_") if pair else ""
    key = _KEY_ALIASES.get(key, key)
    if not pair or key not in Facts.model_fields:
        return None
    value = re.sub(r"[\t;]", ",", pair[2]) if pair[2][:1] in "{[" else pair[2]
    return key, parse_yaml(value) if value[:1] in ("{", "[", '"', "'") else re.sub(r"\s+#.*", "", value) or None


def _titles(line: str, delimiter: str, width: int) -> list[str]:
    text = line.strip(" ").lstrip("#%!/").strip(" ")
    if delimiter != " ":
        return split(text, delimiter)
    # Between spaces, a unit belongs to the title before it.
    options = (
        re.split(r"\s{2,}|\t", text),
        re.findall(r"[^\s,]+(?:,\s*[^\s,]+|\s+[(\[].*?[)\]])?", text),
        split(text, " "),
    )
    return next((titles for titles in options if len(titles) == width), options[1])


def join_stamps(line: str) -> str:
    """Between spaces, a date and the time after it are one cell."""
    return _SPACED_STAMP.sub(r"\1T", line)


def _find_header(lines: list[str], delimiter: str, width: int, names: tuple[str, ...]) -> list[Column] | None:
    """The line above the data that names most columns, with the line of units below it if there is one."""
    rows = [_titles(line, delimiter, width) for line in lines if line.strip(' \t,;|-=#"') and not _header_fact(line)]
    understood = [[understand(title, names) for title in titles] for titles in rows]
    headers = [k for k in range(len(rows)) if is_header(understood[k])]
    if not headers:
        return None
    best = max(headers, key=lambda k: (sum(column.role is not None for column in understood[k]), k))
    if best + 1 == len(rows) or len(rows[best + 1]) != len(rows[best]):
        return understood[best]
    pairs = zip(rows[best], rows[best + 1], strict=True)
    return [understand(f"{title} ({unit.strip('()[] ')})", names) for title, unit in pairs]


def find_layout(
    lines: list[str], listed: tuple[str | None, ...] | None, names: tuple[str, ...], delimiter: str | None = None
) -> Layout:
    """`lines` are the file's first; `listed` are the column names that the sidecar or the configuration gives."""
    plain = [line for line in lines if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    delimiter = delimiter or _choose_delimiter(plain[-200:])
    rows = {
        k: split(line, delimiter) for k, line in enumerate(lines) if not line.lstrip(' "').startswith(COMMENT_MARKS)
    }
    rows = {k: cells for k, cells in rows.items() if _is_data(cells) and not _header_fact(lines[k])}
    if not rows:
        raise InputError("no rows of numbers were found; if it is not a recording, move it or list it under `ignore`")
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    first = next(k for k, cells in rows.items() if len(cells) == width)
    header: dict[str, object] = {}
    for k, line in enumerate(lines[:first]):
        try:
            header.update(filter(None, [_header_fact(line)]))
        except InputError as error:
            raise InputError(error.cause, line=k + 1) from None

    own = header.get("columns")
    listed = listed or (tuple(own) if isinstance(own, list) else None)
    columns = (
        [understand(title, names) for title in listed]
        if listed
        else _find_header(lines[:first], delimiter, width, names)
    )
    if columns is None:
        example = ", ".join(["time_s", "sin", "cos", *["skip"] * (width - 3)][-max(width, 2) :])
        raise InputError(
            f"its {width} columns have no header; name them in the sidecar, as in `columns: [{example}]`",
            line=first + 1,
        )
    for column in columns if listed else ():
        if column.role is None and column.title.lower() not in SKIP_NAMES:
            raise InputError(
                f"`columns` lists {column.title!r}, which is unknown; use time_s, sin, cos and the like, or skip"
            )
    sample = [cells for cells in rows.values() if len(cells) == width][:50]
    if delimiter == " " and len(columns) < width:
        sample = [split(join_stamps(" ".join(cells)), " ") for cells in sample]
    filled = max(k + 1 for cells in sample for k, cell in enumerate(cells) if cell.strip())
    needed = max((k + 1 for k, column in enumerate(columns) if column.role), default=0)
    if filled > len(columns) or needed > len(sample[0]):
        raise InputError(
            f"{len(columns)} columns are named but the rows have {len(sample[0])}; name each one (`skip` leaves one "
            "out), and use semicolons between cells if numbers have decimal commas",
            line=first + 1,
        )
    columns = (columns + [Column("")] * len(sample[0]))[: len(sample[0])]
    kinds = [Counter(_kind(cells[k]) for cells in sample if k < len(cells)) for k in range(len(columns))]
    stamped = {
        k
        for k, column in enumerate(columns)
        if column.role == "date" or (column.role in TIME_ROLES and kinds[k]["stamp"] > kinds[k]["number"])
    }
    commas = any(
        "," in cell for cells in sample for k, cell in enumerate(cells) if k not in stamped and _kind(cell) == "number"
    )
    return Layout(delimiter, columns, frozenset(stamped), first, header, commas)
