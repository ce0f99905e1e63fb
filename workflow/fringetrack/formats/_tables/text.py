"""Text tables and spreadsheets, read a block at a time so that time and memory grow linearly."""

import io
from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import chain, islice

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.errors import InputError
from fringetrack.formats._files.decoding import detect_encoding, line_blocks
from fringetrack.formats._files.libraries import quieten
from fringetrack.formats._files.limits import check_samples
from fringetrack.formats._files.stamps import parse_stamp
from fringetrack.formats._tables.columns import TIME_ROLES, understand
from fringetrack.formats._tables.table import LARGEST_VALUE, Skipped, Table, note_skipped
from fringetrack.formats._tables.text_layout import (
    COMMENT_MARKS,
    DELIMITERS,
    Layout,
    _header_fact,
    find_layout,
    join_stamps,
    number,
    split,
)
from fringetrack.settings import Facts

TOP_LINES = 500


class _Rows:
    """Turns lines into numbers, and keeps count of those that it cannot."""

    def __init__(self, layout: Layout, names: tuple[str, ...], listed: bool) -> None:
        self.names, self.listed = names, listed
        self.layout, self.skipped = layout, dict[str, Skipped]()
        self.restated: list[tuple[int, str, object]] = []
        self.used = [k for k, column in enumerate(layout.columns) if column.role]
        self.timed = any(column.role in TIME_ROLES for column in layout.columns)
        self.width = sum(4 if k in layout.stamped else 1 for k in self.used)

    def _quickly(self, lines: list[str]) -> Floats | None:
        """numpy's parser, for a block that is nothing but numbers."""
        layout = self.layout
        if layout.stamped or (layout.decimal_comma and layout.delimiter == ",") or not any(map(str.strip, lines)):
            return None
        text = "\n".join(lines).replace(",", ".").split("\n") if layout.decimal_comma else lines
        try:
            values = np.loadtxt(text, delimiter=layout.delimiter.strip(" ") or None, comments=None, ndmin=2)
        except ValueError:
            return None
        return values[:, self.used] if values.shape == (len(lines), len(layout.columns)) else None

    def row(self, line: str, line_number: int = 0) -> list[float] | str:
        """The row's numbers, or why it is not a row."""
        layout = self.layout
        cells = split(line, layout.delimiter)
        if layout.delimiter == " " and len(cells) > len(layout.columns):
            cells = split(join_stamps(line), " ")
        if not line.strip(' \t,;|"'):
            return "blank"
        if line.lstrip(' "').startswith(COMMENT_MARKS) and not cells[0].upper().startswith("#N"):
            return "a comment"
        if len(cells) <= self.used[-1] or any(cell.strip() for cell in cells[len(layout.columns) :]):
            return "the wrong number of cells" if line.lstrip(' "+-.')[:1].isdigit() else "text"
        row: list[float] = []
        unread = 0
        for k in self.used:
            try:
                row += parse_stamp(cells[k]) if k in layout.stamped else [number(cells[k])]
            except ValueError:
                row.append(np.nan)
                unread += 1
        if unread == len(self.used) - len(layout.stamped):
            return "text where numbers should be" if line.lstrip(' "+-.')[:1].isdigit() else "text"
        if unread and line_number:
            note_skipped(self.skipped, "a cell that is not a number, left as missing", [line_number])
        return row

    def _header_again(self, line: str, line_number: int) -> None:
        if fact := _header_fact(line):
            self.restated.append((line_number, *fact))
            return
        titles = [understand(title, self.names) for title in split(line.lstrip("#%! "), self.layout.delimiter)]
        now, before = (
            [(one.role, one.baseline) for one in columns if one.role] for columns in (titles, self.layout.columns)
        )
        if sorted(now, key=str) == sorted(before, key=str) and now != before and not self.listed:
            raise InputError("its columns change their order here; split the file at this line", line=line_number)

    def parse(self, lines: list[str], first_line: int) -> tuple[Floats, Ints]:
        if (values := self._quickly(lines)) is not None:
            return values, first_line + np.arange(len(lines))
        rows, numbers = [], []
        for line_number, line in enumerate(lines, first_line):
            row = self.row(line, line_number)
            if isinstance(row, str):
                if row in ("a comment", "text"):
                    self._header_again(line, line_number)
                note_skipped(self.skipped, row, [line_number])
                if self.timed or row in ("blank", "a comment", "text"):
                    continue
                # Where rows count the time, a damaged one must keep its place.
                row = [np.nan] * self.width
            rows.append(row)
            numbers.append(line_number)
        return np.array(rows, float).reshape(-1, self.width), np.array(numbers, int)


def _cut_short(last: str, before: list[str], delimiter: str) -> bool:
    """Whether a last line that has no line end stops inside its last number, judging by the lines before."""

    def shape(line: str) -> tuple[int, bool]:
        cell = (split(line, delimiter) or [""])[-1].strip()
        return len(cell.lstrip("+-")), "e" in cell.lower()

    usual = [shape(line) for line in before if line.strip()]
    length, exponent = shape(last)
    return bool(usual) and (length < min(size for size, _ in usual) or (not exponent and all(e for _, e in usual)))


def _read_blocks(blocks: Iterator[list[str]], facts: Facts, names: tuple[str, ...], delimiter: str | None) -> Table:
    top: list[str] = []
    while len(top) < TOP_LINES and (block := next(blocks, None)) is not None:
        top += block
    layout = find_layout(top[:TOP_LINES], facts.columns, names, delimiter)
    rows, parts = _Rows(layout, names, facts.columns is not None), []
    if not rows.used:
        raise InputError("every column is skipped; name the SIN and COS columns in `columns`")
    held: list[str] = []
    line_number = layout.first_line + 1
    for block in chain([top[layout.first_line :]], blocks):
        # The last lines wait, since only the end of the file shows whether the very last is whole.
        ready, held = (held + block)[:-20], (held + block)[-20:]
        if ready:
            parts.append(rows.parse(ready, line_number))
            check_samples((line_number := line_number + len(ready)) - 1)
    *whole, last = held
    cut = bool(last.strip()) and (isinstance(rows.row(last), str) or _cut_short(last, whole, layout.delimiter))
    if cut:
        note_skipped(rows.skipped, "cut short at the end of the file", [line_number + len(whole)])
    parts.append(rows.parse(whole if cut or not last.strip() else held, line_number))

    for numbers, _ in parts:
        numbers[np.abs(numbers) > LARGEST_VALUE] = np.nan
    values, first = {}, 0
    for k in rows.used:
        span = slice(first, first + 4) if k in layout.stamped else first
        values[k], first = (
            np.concatenate([part[0][:, span] for part in parts]),
            first + (4 if k in layout.stamped else 1),
        )
    described = f"text separated by {DELIMITERS[layout.delimiter]}" + ", with decimal commas" * layout.decimal_comma
    lines = np.concatenate([part[1] for part in parts])
    return Table(
        described, layout.columns, values, lines, header=layout.header, skipped=rows.skipped, restated=rows.restated
    )


def read_text(content: bytes, facts: Facts, names: tuple[str, ...]) -> Table:
    check_samples(max(content.count(b"\n"), content.count(b"\r")) - TOP_LINES)  # before any time is spent on it
    encoding = facts.encoding or detect_encoding(content)
    table = _read_blocks(line_blocks(content, encoding), facts, names, None)
    table.encoding = encoding
    return table


def _cell_text(value: object) -> str:
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())


def read_xlsx(content: bytes, facts: Facts, names: tuple[str, ...]) -> Table:
    """The one sheet that holds a recording, or the one that `sheet` names."""
    import openpyxl

    quieten("openpyxl")

    def blocks(sheet: "openpyxl.worksheet._read_only.ReadOnlyWorksheet") -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some programs state them wrongly
        lines = ("\t".join(map(_cell_text, row[:200])) for row in sheet.iter_rows(values_only=True))
        while block := list(islice(lines, 10_000)):
            width = max(line.count("\t") for line in block)
            yield [line + "\t" * (width - line.count("\t")) for line in block]
        yield [""]

    tables, errors = {}, []
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            try:
                if facts.sheet in (None, sheet.title):
                    tables[sheet.title] = _read_blocks(blocks(sheet), facts, names, "\t")
            except InputError as error:
                errors.append(error)
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"the workbook is damaged ({error}); save it again") from None
    if len(tables) > 1:
        raise InputError(f"sheets {', '.join(tables)} all hold tables; choose one with `sheet:` in the sidecar")
    if not tables:
        raise errors[0] if errors else InputError(f"it has no sheet {facts.sheet!r}; correct `sheet` in the sidecar")
    ((title, table),) = tables.items()
    table.day_of_1970 = (datetime(1970, 1, 1) - book.epoch).days
    table.format = f"xlsx, sheet {title}"
    return table
