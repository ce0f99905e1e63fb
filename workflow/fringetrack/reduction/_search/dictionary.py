"""Matched filters over a dictionary of words: shapes (baselines, shapes, points) times fringes (fringes, points).

Signal and shapes come weighted. A word's complex gain is free on each baseline, and so is its fringe.
"""

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats, Ints

# Keeps two words that are nearly the same from explaining anything by cancelling.
RIDGE = 0.01

# Two words, each a shape and its fringe on every baseline.
Pair = list[tuple[int, Ints]]


def _peaks(table: Floats, count: int) -> list[tuple[int, ...]]:
    """The best cells that are no neighbours of a better one."""
    table, found = table.copy(), list[tuple[int, ...]]()
    while len(found) < count and table.max() > 0:
        found.append(tuple(map(int, np.unravel_index(table.argmax(), table.shape))))
        table[tuple(slice(max(k - 1, 0), k + 2) for k in found[-1])] = 0
    return found


def best_pairs(
    signal: Complexes, shapes: Complexes, fringes: Complexes, leading: Bools, speeds: Floats, count: int
) -> tuple[list[Pair], list[Pair]]:
    """The best pairs of any two words, and of two with one speed and one fringe. The first is a `leading` shape.

    Two unit words with overlap ρ and matches m explain (|m₁|² + |m₂|² − 2 Re m₁*ρm₂)/(1 − |ρ|²).
    """
    tables, first = [], np.flatnonzero(leading)
    for data, own in zip(signal, shapes, strict=True):
        words = (own / (np.linalg.norm(own, axis=1, keepdims=True) + 1e-30))[:, None] * fringes
        words = words.astype(np.complex64) / np.float32(1 + RIDGE / 2)
        match = words.conj() @ data.astype(np.complex64)
        overlap = np.tensordot(words[first].conj(), words, (2, 2))
        lead = match[first, :, None, None]
        explained = np.abs(lead) ** 2 + np.abs(match) ** 2 - 2 * (lead.conj() * overlap * match).real
        tables.append((explained / (1 - np.abs(overlap) ** 2)).swapaxes(1, 2))
    table, same_speed = np.array(tables), speeds[first, None] == speeds

    def best(cells: Floats, allowed: Bools | bool) -> list[Pair]:
        flat = cells.reshape(*cells.shape[:3], -1)
        places = _peaks(flat.max(-1).sum(0) * allowed, count)
        each = (np.unravel_index(flat[:, k, j].argmax(-1), cells.shape[3:]) for k, j in places)
        return [[(first[k], own[0]), (j, own[-1])] for (k, j), own in zip(places, each, strict=True)]

    return best(table, True), best(np.einsum("bkjrr->bkjr", table), same_speed)


def best_words(signal: Complexes, shapes: Floats, fringes: Complexes, count: int) -> list[tuple[int, Ints]]:
    """The best single words, with fringes that are no neighbours. A real signal is matched by their real part."""
    match, image = (shapes * signal[:, None]) @ fringes.T.conj(), shapes**2 @ fringes.T**2 * np.isrealobj(signal)
    power = (1 + RIDGE) * (shapes**2).sum(-1, keepdims=True) + 1e-30
    explained = (np.abs(match) ** 2 * power - (match**2 * image).real) / (power**2 - np.abs(image) ** 2)
    chosen = np.array([[k for (k,) in _peaks(own.max(0) + 1e-30, count)] for own in explained]).T
    return [(int(explained[np.arange(len(own)), :, own].sum(0).argmax()), own) for own in chosen]
