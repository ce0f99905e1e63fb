"""A pass that the end of a file cuts in two is one pass: the recording borrows the rest from its neighbour."""

from dataclasses import replace

import numpy as np

from fringetrack.recording import Recording
from fringetrack.reduction.source import SourceFit
from fringetrack.sky.time import elapsed_s

# A neighbour lends as much as the slowest pass needs for its side lobes, and for the background beside them.
BORROWED_PASSES = 6


def reaches_an_end(source: SourceFit) -> bool:
    """Whether a pass, or what the background does not explain, comes near either end of the recording."""
    first_s, last_s = source.samples.time_s[[0, -1]]
    margins = ((one, one.main_lobe.end_s - one.main_lobe.start_s) for one in source.passes)
    near = any(one.start_s - margin_s < first_s or one.end_s + margin_s > last_s for one, margin_s in margins)
    return near or not (source.quiet[:5].any() and source.quiet[-5:].any())


def joined(recording: Recording, neighbours: list[Recording], pass_s: float) -> tuple[Recording, np.ndarray]:
    """The longer recording, and the span that is its own: from its earlier neighbour's end to its own."""
    first_s, last_s = recording.time_s[[0, -1]]
    parts, own_s = [(recording, recording.time_s, np.ones(len(recording.time_s), bool))], np.array([-np.inf, np.inf])
    for other in neighbours:
        time_s = other.time_s + elapsed_s(np.array(other.start_unix_s), recording.start_unix_s)
        beyond_s = np.maximum(first_s - time_s, time_s - last_s)
        parts.append((other, time_s, (beyond_s > 1e-6) & (beyond_s < BORROWED_PASSES * pass_s)))
        own_s[int(time_s[0] > first_s)] = last_s if time_s[0] > first_s else time_s[-1]
    parts.sort(key=lambda part: part[1][0])

    def together(name: str) -> np.ndarray:
        return np.concatenate([getattr(one, name)[kept] for one, _, kept in parts])

    internal = all(one.internal_phase_rad is not None for one, *_ in parts)
    longer = replace(
        recording,
        time_s=np.concatenate([time_s[kept] for _, time_s, kept in parts]),
        visibility=together("visibility"),
        flags=together("flags"),
        attenuation_db=together("attenuation_db"),
        internal_phase_rad=together("internal_phase_rad") if internal else None,
    )
    return (
        (longer, own_s)
        if internal or recording.internal_phase_rad is None
        else (recording, np.array([-np.inf, np.inf]))
    )
