"""Each recording's evidence as linear equations in the instrument's errors and its own instrumental phases."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fringetrack._model.fitting import Linearised
from fringetrack.arrays import Floats

FREE_PHASE_RAD = 1e3
# Whole turns that fit within this χ² of the best ones cannot be told from them.
RIVAL_CHI2 = 9.0
# The search for whole turns keeps this many sets, and tries this many turns to either side.
KEPT_SETS, MOST_TURNS = 200, 40


@dataclass(frozen=True)
class Departure:
    """The key of one recording's departure from a phase that it shares with others."""

    key: Hashable
    sigma_rad: float


class Shared(NamedTuple):
    """A recording's phase is its `family`'s, plus whole `turns`, plus a departure of about `scatter_rad`."""

    family: tuple[int, float]
    turns: float
    scatter_rad: float


@dataclass(frozen=True)
class Block:
    """Whitened: `values = design @ errors + by_phase @ phases + unit noise`.

    Each column of `by_phase` has a key in `phases`. Columns with one key, in any blocks, are one unknown.
    """

    design: Floats
    by_phase: Floats
    values: Floats
    phases: tuple[Hashable, ...]

    def compressed(self) -> "Block":
        """The same problem in as many rows as it has columns."""
        table = np.asarray(np.linalg.qr(np.column_stack([self.design, self.by_phase, self.values]), mode="r"))
        count = self.design.shape[1]
        return replace(self, design=table[:, :count], by_phase=table[:, count:-1], values=table[:, -1])

    def joined(self, common: dict[Hashable, Shared]) -> "Block":
        """With each phase in `common` taken as shared."""
        shared = [k for k, key in enumerate(self.phases) if key in common]
        own = [common[self.phases[k]] for k in shared]
        added = self.by_phase[:, shared] @ np.array([2 * np.pi * one.turns for one in own])
        families = (common[key].family if key in common else key for key in self.phases)
        departures = (Departure(self.phases[k], one.scatter_rad) for k, one in zip(shared, own, strict=True))
        by_phase = np.column_stack([self.by_phase, self.by_phase[:, shared]])
        return Block(self.design, by_phase, self.values - added, (*families, *departures))


@dataclass(frozen=True)
class Estimate:
    """`values` are the errors, and then the phases at the places that `phases` gives."""

    values: Floats
    covariance: Floats
    phases: dict[Hashable, int]
    chi2: float
    log_evidence: float


def estimate(blocks: Sequence[Block], root: Floats) -> Estimate:
    """The errors' prior is `root @ unit noise`. Errors beyond a block's own columns do not touch it."""
    keys = dict.fromkeys(key for block in blocks for key in block.phases)
    places = {key: len(root) + k for k, key in enumerate(keys)}
    root = block_diag(root, np.diag([key.sigma_rad if isinstance(key, Departure) else FREE_PHASE_RAD for key in keys]))
    rows = [np.zeros((len(block.values), len(root))) for block in blocks]
    for own, block in zip(rows, blocks, strict=True):
        own[:, : block.design.shape[1]], own[:, [places[key] for key in block.phases]] = block.design, block.by_phase
    design = np.vstack([np.zeros((0, len(root))), *rows]) @ root
    values = np.concatenate([[], *(block.values for block in blocks)])
    linear = Linearised(np.zeros((1, len(root))), -values[None], design[None])
    (unknowns,), (covariance,), (log_evidence,) = linear.under(np.zeros(len(root)), np.ones(len(root)))
    chi2 = float(np.sum((design @ unknowns - values) ** 2) + unknowns @ unknowns)
    return Estimate(root @ unknowns, root @ covariance @ root.T, places, chi2, log_evidence)


def whole_turns(apart: Estimate, keys: Sequence[Hashable], scatter_rad: float) -> tuple[Floats | None, float]:
    """The turns by which each of these phases exceeds the first, if they are one to within the scatter, or None if
    that is ambiguous. Then the log of the odds that they are, against each being anywhere on the circle.

    Integer least squares by sequential conditioning, surest first (Teunissen, Journal of Geodesy 70, 65).
    """
    places = [apart.phases[key] for key in keys]
    to_turns = (np.eye(len(keys)) - np.eye(len(keys))[0]) / (2 * np.pi)
    covariance = to_turns @ (apart.covariance[np.ix_(places, places)] + scatter_rad**2 * np.eye(len(keys))) @ to_turns.T
    log_volume = 0.0
    sets, chi2, left = (to_turns @ apart.values[places])[None], np.zeros(1), list(range(1, len(keys)))
    while left:
        k = left.pop(int(np.diag(covariance)[left].argmin()))
        variance = max(covariance[k, k], 1e-12)
        log_volume += np.log(2 * np.pi * variance) / 2
        reach = int(min(4 * np.sqrt(variance) + 1, MOST_TURNS))
        change = (np.rint(sets[:, [k]]) + np.arange(-reach, reach + 1) - sets[:, [k]]).ravel()
        costs = np.repeat(chi2, 2 * reach + 1) + change**2 / variance
        best, gain = np.argsort(costs, kind="stable")[:KEPT_SETS], covariance[k] / variance
        sets, chi2 = sets[best // (2 * reach + 1)] + np.outer(change[best], gain), costs[best]
        covariance = covariance - np.outer(gain, covariance[k])
    ambiguous = len(chi2) > 1 and chi2[1] < chi2[0] + RIVAL_CHI2
    return None if ambiguous else np.rint(sets[0]), float(np.logaddexp.reduce(-chi2 / 2) - log_volume)
