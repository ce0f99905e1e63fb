"""Natural sources: their names and their apparent directions."""

import difflib
import re
from dataclasses import dataclass
from functools import cache

import erfa
import numpy as np
import yaml

from fringetrack.arrays import Floats, Vectors
from fringetrack.bundled import RESOURCES
from fringetrack.errors import InputError
from fringetrack.sky.frames import Site, enu_rotation, rotate, unit
from fringetrack.sky.time import tt_julian_date, ut1_julian_date

AU_KM = erfa.DAU / 1000
# Straight interpolation over this long leaves even the Moon within 0.1″.
NODE_STEP_S = 600.0
# Russian keyboards mix the two alphabets' look-alike letters, as in "Лебедь A" or "3С 405".
_LOOK_ALIKES = str.maketrans("асм", "acm")


@dataclass(frozen=True)
class Source:
    """A fixed ICRS position, or the Sun or the Moon, which have none."""

    name: str
    ra_deg: float | None = None
    dec_deg: float | None = None

    def displaced(self, north_rad: float, east_rad: float) -> "Source":
        """Moved by Δδ and Δα cos δ."""
        if self.ra_deg is None or self.dec_deg is None:
            raise InputError(f"the {self.name} moves, and only a fixed source has a position to correct")
        ra_deg = self.ra_deg + np.degrees(east_rad) / np.cos(np.radians(self.dec_deg))
        return Source(self.name, float(ra_deg), float(self.dec_deg + np.degrees(north_rad)))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold()).translate(_LOOK_ALIKES)


@cache
def _known_sources() -> dict[str, Source]:
    listed = yaml.safe_load((RESOURCES / "calibrators.yaml").read_text(encoding="utf-8"))
    return {
        _key(alias): Source(name, entry.get("ra_deg"), entry.get("dec_deg"))
        for name, entry in listed.items()
        for alias in (name, *entry["aliases"])
    }


def find_source(name: str) -> Source:
    """A built-in calibrator by any of its names. The ValueError for another name offers the nearest."""
    known = _known_sources()
    if _key(name) in known:
        return known[_key(name)]
    nearest = difflib.get_close_matches(_key(name), known, n=1, cutoff=0.5)
    hint = f"did you mean {known[nearest[0]].name}? " if nearest else ""
    names = ", ".join(dict.fromkeys(source.name for source in known.values()))
    raise ValueError(f"unknown calibrator {name!r}; {hint}Use {names}, {{ra_deg: ..., dec_deg: ...}} or null")


def _geocentric_gcrs_km(source: Source, tt_jd: tuple[Floats, Floats]) -> Vectors:
    if source.ra_deg is None and source.name == "Moon":
        return erfa.moon98(*tt_jd)["p"] * AU_KM
    heliocentric, barycentric = erfa.epv00(*tt_jd)
    sun_distance_au = np.linalg.norm(heliocentric["p"], axis=-1)
    if source.ra_deg is None or source.dec_deg is None:
        direction, distance_km = unit(-heliocentric["p"]), sun_distance_au[:, None] * AU_KM
    else:
        direction, distance_km = erfa.s2c(np.radians(source.ra_deg), np.radians(source.dec_deg)), 1e18
    velocity_c = barycentric["v"] / erfa.DC
    return erfa.ab(direction, velocity_c, sun_distance_au, np.sqrt(1 - (velocity_c**2).sum(-1))) * distance_km


def source_direction_enu(source: Source, site: Site, start_unix_s: float, time_s: Floats) -> Vectors:
    """Apparent, topocentric and unrefracted direction, shape (n, 3)."""
    first, last = np.floor(time_s.min() / NODE_STEP_S), np.floor(time_s.max() / NODE_STEP_S) + 1
    nodes_s = np.arange(first, last + 1) * NODE_STEP_S
    tt_jd = tt_julian_date(start_unix_s, nodes_s)
    nodes_cirs_km = rotate(erfa.c2i00b(*tt_jd), _geocentric_gcrs_km(source, tt_jd))
    cirs_km = np.stack([np.interp(time_s, nodes_s, axis) for axis in nodes_cirs_km.T], -1)
    to_enu = enu_rotation(site, erfa.era00(*ut1_julian_date(start_unix_s, time_s)))
    return unit(rotate(to_enu, cirs_km) - site.geocentric_enu_km)
