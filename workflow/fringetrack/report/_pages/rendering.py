"""The templates, and how they write numbers. Everything put into a page is escaped."""

import math
import re
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from fringetrack import __version__
from fringetrack.store.versions import FORMAT_VERSION

NOTHING = "–"


def number(value: float | None, digits: int = 3) -> str:
    """To so many significant digits, with an exponent only where it must."""
    if value is None:
        return NOTHING
    text = f"{value:.{digits}g}"
    return (f"{float(text):.0f}" if 1 <= abs(float(text)) < 1e6 and "e" in text else text).replace("-", "−")


def plus_minus(value: float | None, sigma: float | None) -> str:
    """A value to the precision that its error deserves."""
    if value is None or not sigma:
        return number(value, 4)
    places = min(max(1 - math.floor(math.log10(sigma)), 0), 8)
    return f"{value:.{places}f}\xa0±\xa0{sigma:.{places}f}".replace("-", "−")


def percent(probability: float) -> str:
    return "over 99.9%" if probability > 0.999 else "under 0.1%" if probability < 0.001 else f"{probability:.1%}"


def sky_angle(arcmin: float | None) -> str:
    if arcmin is None:
        return NOTHING
    return f"{number(arcmin / 60, 2)}°" if arcmin >= 60 else f"{number(arcmin, 2)}′"


def with_code(text: str) -> Markup:
    """Our messages mark names of settings and commands with backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent.parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, percent=percent, sky_angle=sky_angle, with_code=with_code)
    environment.filters.update(
        url=lambda text: quote(text, errors="surrogateescape"), stamp=lambda text: text[:19].replace("T", " ")
    )
    environment.globals.update(plus_minus=plus_minus, version=__version__, format_version=FORMAT_VERSION)
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
