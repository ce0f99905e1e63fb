"""Which baselines, polarisation and channels of a visibility file to use, and whether its geometry holds together."""

from typing import Any

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.errors import InputError
from fringetrack.settings import Selection

MOST_BASELINES_UNCHOSEN = 6
# Antenna positions and uvw_array agree to well within this share of a baseline, unless one is in the wrong frame.
AGREEMENT = 0.02
# Channels this many widths apart belong to different windows.
WINDOW_GAP = 3.0

Pairs = dict[str, tuple[int, int]]


def weights(data: Any) -> Floats:
    """Of every visibility: its count of samples, unless the file keeps no counts, and zero where it is flagged."""
    counts = np.abs(np.nan_to_num(data.nsample_array))
    return np.where(~data.flag_array & np.isfinite(data.data_array), counts if counts.any() else 1.0, 0).astype(
        np.float32
    )


def rows_of(data: Any, pair: tuple[int, int]) -> tuple[Ints, Ints]:
    """The rows that hold a pair, and for each 1, or −1 if it is stored the other way round."""
    sense = 1 * ((data.ant_1_array == pair[0]) & (data.ant_2_array == pair[1])) - (
        (data.ant_1_array == pair[1]) & (data.ant_2_array == pair[0])
    )
    return np.flatnonzero(sense), sense[sense != 0]


def positions_disagree(data: Any) -> str | None:
    """In words, if the antennas' positions do not give the file's own uvw_array."""
    expected = data.copy(metadata_only=True)
    expected.set_uvws_from_antenna_positions(update_vis=False)
    stated_m, lengths_m = data.uvw_array, np.linalg.norm(expected.uvw_array, axis=1)
    apart_m = np.linalg.norm(stated_m - expected.uvw_array, axis=1)
    if not stated_m.any() or np.all(apart_m <= AGREEMENT * lengths_m + 0.01):
        return None
    if np.all(np.linalg.norm(stated_m + expected.uvw_array, axis=1) <= AGREEMENT * lengths_m + 0.01):
        return "its uvw_array points the other way from its antenna positions, so its visibilities may be conjugated"
    return f"its antenna positions disagree with its uvw_array by up to {apart_m.max():.3g} m, as if in another frame"


def _sensible_few(vectors_m: dict[tuple[int, int], Floats]) -> list[tuple[int, int]]:
    """The longest, the one that best crosses it, and the shortest, from which the others' turns can be counted."""
    longest = max(vectors_m, key=lambda pair: np.linalg.norm(vectors_m[pair]))
    across = max(vectors_m, key=lambda pair: np.linalg.norm(np.cross(vectors_m[pair], vectors_m[longest])))
    return list(dict.fromkeys([longest, across, min(vectors_m, key=lambda pair: np.linalg.norm(vectors_m[pair]))]))


def choose_pairs(data: Any, weight: Floats, select: Selection) -> tuple[Pairs, list[str]]:
    numbers = [int(number) for number in data.telescope.antenna_numbers]
    names = dict(zip(numbers, (str(name).strip() for name in data.telescope.antenna_names), strict=True))
    present = [(int(a), int(b)) for a, b in data.get_antpairs() if a != b]
    if select.baselines is not None:
        known = {**{str(number): number for number in names}, **{name: number for number, name in names.items()}}
        pairs = {
            name: (known.get(a.strip(), -1), known.get(b.strip(), -1)) for name, (a, b) in select.baselines.items()
        }
        for name, pair in pairs.items():
            if pair not in present and pair[::-1] not in present:
                listed = ", ".join(f"[{names[a]}, {names[b]}]" for a, b in present[:20])
                raise InputError(f"it has no baseline {list(select.baselines[name])}; choose from {listed}")
        return pairs, []
    good = ((weight > 0) & (data.data_array != 0).any(2, keepdims=True)).mean((1, 2))
    shares = {pair: good[rows_of(data, pair)[0]].mean() for pair in present}
    if not any(shares.values()):
        raise InputError("it has no baseline with unflagged data; a correlation of two antennas is needed")
    chosen = [pair for pair, share in shares.items() if share > max(shares.values()) / 2]
    if len(chosen) > MOST_BASELINES_UNCHOSEN:
        enu_m = dict(zip(numbers, data.telescope.get_enu_antpos(), strict=True))
        chosen = _sensible_few({(a, b): enu_m[b] - enu_m[a] for a, b in chosen})
    pairs = {f"{names[a]}-{names[b]}": (a, b) for a, b in chosen}
    note = (
        f"Of its {len(present)} baselines, {', '.join(pairs)} were chosen. "
        "To choose others, put `select: {baselines: {ew: [A, B]}}` in its sidecar."
    )
    return pairs, [note] * (len(chosen) < len(present))


def choose_polarization(data: Any, weight: Floats, select: Selection) -> int:
    """Its place. Unless one is named: the first parallel hand, or Stokes I, that is not mostly flagged or dead."""
    present = [str(name) for name in data.get_pols()]
    if select.polarization:
        from pyuvdata.utils import polstr2num

        try:
            return list(data.polarization_array).index(
                polstr2num(select.polarization, x_orientation=_x_orientation(data))
            )
        except (KeyError, ValueError):
            raise InputError(
                f"it has no polarization {select.polarization!r}; choose from {', '.join(present)}"
            ) from None
    crossed = data.ant_1_array != data.ant_2_array
    shares = ((weight > 0) & (data.data_array != 0))[crossed if crossed.any() else slice(None)].mean((0, 1)) * [
        1 if name[0] == name[-1] or name == "pI" else 1e-3 for name in present
    ]
    return int(np.argmax(shares > shares.max() / 2))


def _x_orientation(data: Any) -> str | None:
    return data.telescope.get_x_orientation_from_feeds()


def windows(data: Any, channels: Ints) -> list[Ints]:
    """The channels in runs of neighbouring frequencies, each in rising order."""
    channels = channels[np.argsort(data.freq_array[channels], kind="stable")]
    # Windows that touch are taken as one.
    order = np.argsort(data.freq_array, kind="stable")
    gaps = np.diff(data.freq_array[order]) > WINDOW_GAP * np.abs(data.channel_width[order][1:])
    gaps &= np.diff(data.flex_spw_id_array[order]) != 0
    window = np.r_[0, np.cumsum(gaps)][np.argsort(order)][channels]
    return [channels[window == number] for number in np.unique(window)]
