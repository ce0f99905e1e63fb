"""CSV and JSON for other programs and for spreadsheets."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fringetrack.reduction.channels import Constant


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if (isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")) or str(value)[:1] in ("\t", "\r"):
        return f"'{value}"
    return value


def format_csv(titles: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    # Quoted, text stays one cell also where a spreadsheet expects semicolons.
    csv.writer(text, lineterminator="\n").writerow(titles)
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def plain(value: Any) -> Any:
    """Python's own types, with floats cut to ten digits and None for those that are not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [plain(member) for member in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else None
    return value


def format_json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def constant_fields(name: str, constant: Constant | None, degrees: bool = False) -> dict[str, float | None]:
    """`<name>` and `<name>_sigma`, both with `_deg` after them for an angle."""
    scale, ending = (180 / math.pi, "_deg") if degrees else (1.0, "")
    return {
        f"{name}{ending}": None if constant is None else constant.value * scale,
        f"{name}_sigma{ending}": None if constant is None else constant.sigma * scale,
    }
