"""Matched filters over a dictionary of words: shapes (baselines, shapes, points) times fringes (fringes, points).

Signal and shapes come weighted. A word's complex gain is free on each baseline, and so is its fringe.
"""

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats, Ints

# Keeps two words that are nearly the same from explaining anything by cancelling.
RIDGE = 0.01

# Of the sets of one size, this many are tried with a further word.
KEPT = 40

# Two words, each a shape and its fringe on every baseline.
Pair = list[tuple[int, Ints]]


def _peaks(table: Floats, count: int) -> list[tuple[int, ...]]:
    """The best cells that are no neighbours of a better one."""
    table, found = table.copy(), list[tuple[int, ...]]()
    while len(found) < count and table.max() > 0:
        found.append(tuple(map(int, np.unravel_index(table.argmax(), table.shape))))
        table[tuple(slice(max(k - 1, 0), k + 2) for k in found[-1])] = 0
    return found


def _unit(shapes: Complexes) -> Complexes:
    return shapes / (np.linalg.norm(shapes, axis=-1, keepdims=True) * (1 + RIDGE / 2) + 1e-30)


def best_pairs(signal: Complexes, shapes: Complexes, fringes: Complexes, leading: Bools, count: int) -> list[Pair]:
    """The best pairs of words, of which the first has a `leading` shape.

    Two unit words with overlap ρ and matches m explain (|m₁|² + |m₂|² − 2 Re m₁*ρm₂)/(1 − |ρ|²).
    """
    tables, first = [], np.flatnonzero(leading)
    for data, own in zip(signal, shapes, strict=True):
        words = (_unit(own)[:, None] * fringes).astype(np.complex64)
        match, overlap = words.conj() @ data.astype(np.complex64), np.tensordot(words[first].conj(), words, (2, 2))
        lead = match[first, :, None, None]
        explained = np.abs(lead) ** 2 + np.abs(match) ** 2 - 2 * (lead.conj() * overlap * match).real
        tables.append((explained / (1 - np.abs(overlap) ** 2)).swapaxes(1, 2))
    table = np.reshape(tables, (len(signal), len(first), shapes.shape[1], -1))
    places = _peaks(table.max(-1).sum(0), count)
    each = (np.divmod(table[:, k, j].argmax(-1), len(fringes)) for k, j in places)
    return [[(first[k], own[0]), (j, own[1])] for (k, j), own in zip(places, each, strict=True)]


def best_families(signal: Complexes, shapes: Complexes, fringes: Complexes, most: int) -> list[tuple[Ints, Ints, Ints]]:
    """For each size, the best `shapes` (baselines, kinds, shapes, points), and each baseline's kind and fringe for all.

    Unit words with overlaps G and matches m explain m*G⁻¹m.
    """
    words, count, kept, found = _unit(shapes), shapes.shape[2], np.zeros((1, 0), int), []
    match = (words.conj() * signal[:, None, None]) @ fringes.T.conj()
    overlap = words.conj() @ words.swapaxes(2, 3) + RIDGE * np.eye(count)
    for _ in range(most):
        sets = np.unique(np.sort([[*own, k] for own in kept.tolist() for k in range(count) if k not in own]), axis=0)
        solved = np.linalg.inv(overlap[:, :, sets[..., None], sets[:, None]]) @ match[:, :, sets]
        table = (match[:, :, sets].conj() * solved).real.sum(3).swapaxes(1, 2).reshape(len(signal), len(sets), -1)
        order = np.argsort(-table.max(-1).sum(0))
        kept, (kind, fringe) = sets[order[:KEPT]], np.divmod(table[:, order[0]].argmax(-1), len(fringes))
        found.append((kept[0], kind, fringe))
    return found


def best_words(signal: Complexes, shapes: Floats, fringes: Complexes, count: int) -> list[tuple[int, Ints]]:
    """The best single words, with fringes that are no neighbours. A real signal is matched by their real part."""
    words = (_unit(shapes) * signal[:, None].conj()).astype(np.complex64)
    explained = np.abs(match := words @ fringes.T.astype(np.complex64, copy=False)) ** 2
    if np.isrealobj(signal):  # whose words overlap their own mirror images
        image = (_unit(shapes) ** 2).astype(np.complex64) @ (fringes.T**2).astype(np.complex64)
        explained = (explained - (match.conj() ** 2 * image).real) / (1 - np.abs(image) ** 2)
    # A small dictionary may run out of peaks sooner on one baseline.
    chosen = map(np.concatenate, zip(*(_peaks(own.max(0) + 1e-30, count) for own in explained), strict=False))
    return [(int(explained[np.arange(len(own)), :, own].sum(0).argmax()), own) for own in chosen]
