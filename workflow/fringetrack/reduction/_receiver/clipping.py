"""Clipped samples are bounds. What lay beyond them is fitted, so that a strong pass stays in one piece.

V(t) = level + exp(p(t) + i·q(t)), with polynomials p and q, is fitted to the values that are whole, and is only
required to pass those that are clipped: a censored likelihood (Tobin, Econometrica 26, 24).
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_closing

from fringetrack._model.dual import Quantity, jacobian, with_jacobian
from fringetrack._model.fitting import Formula, Problem
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import Values
from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.numerics.series import polynomial_basis, runs
from fringetrack.recording import Flag, Recording

CLIPPED = "clipped, and restored by a fit"
AMPLITUDE_DEGREE, PHASE_DEGREE = 4, 5
# Scintillation and unequal channels, as a share of the logger's range.
ROUGHNESS = 0.1
# Clipped runs this many samples apart are one hump, and beyond this many a hump is no pass.
LONGEST_BREAK, LONGEST_HUMP = 12, 2000
# Of the logarithm's terms past the parabola: a main lobe is nearly Gaussian.
SHAPE_SIGMA = 0.15


def _restored(time_s: Floats, values: Complexes, clipped: Bools, level: complex) -> Complexes | None:
    """`clipped` has shape (2, samples), for COS and SIN. None if no one smooth signal explains them."""
    parts, size = np.array([values.real, values.imag]), np.abs(values - level).max()
    data, sense = (
        np.array([(values - level).real, (values - level).imag]) / size,
        np.sign(parts - [[level.real], [level.imag]]),
    )
    shapes = polynomial_basis(time_s, PHASE_DEGREE)
    names = [*(f"p{n}" for n in range(AMPLITUDE_DEGREE + 1)), *(f"q{n}" for n in range(PHASE_DEGREE + 1))]

    def signal(given: Values) -> Quantity:
        own = ((1j if name[0] == "q" else 1) * given[name] * shapes[:, int(name[1])] for name in names)
        return np.exp(sum(own))

    def misfit(given: Values) -> Quantity:
        model = signal(given)
        slopes, away = jacobian(model, names), np.array([model.value.real, model.value.imag])[:, 0] - data
        counts = ~clipped | (sense * away < 0)
        slopes = np.array([slopes.real, slopes.imag])[:, 0] * counts[..., None]
        return with_jacobian((away * counts).reshape(1, -1), slopes.reshape(1, away.size, -1), names)

    # Clipping turns a sample by under an eighth of a turn, so its phase is a safe start.
    seen = data[0] + 1j * data[1]
    start = np.r_[
        np.linalg.lstsq(shapes[:, :3], np.log(np.abs(seen) + ROUGHNESS**2), rcond=None)[0],
        np.zeros(AMPLITUDE_DEGREE - 2),
        np.linalg.lstsq(shapes * np.abs(seen)[:, None], np.unwrap(np.angle(seen)) * np.abs(seen), rcond=None)[0],
    ]
    free = {name: Prior(0.0, SHAPE_SIGMA if name in ("p3", "p4") else 1e3) for name in names}
    problem = Problem(Formula(misfit), [Formula.against(np.zeros(data.size), np.full(data.size, 1 / ROUGHNESS))], free)
    fit = problem.fit(problem.start(dict(zip(names, start, strict=True))))
    if not fit.cost[0] < 2 * np.sum(~clipped):
        return None
    model = level + size * signal(dict(zip(names, fit.parameters[0], strict=True)))
    beyond = np.where(clipped & (sense * ([model.real, model.imag] - parts) > 0), [model.real, model.imag], parts)
    return beyond[0] + 1j * beyond[1]


def unclipped(recording: Recording) -> tuple[Recording, list[tuple[float, float]]]:
    """With each clipped hump restored where that can be done, and when each began and ended."""
    visibility, flags, time_s = recording.visibility, recording.flags, recording.time_s
    restored: list[tuple[float, float]] = []
    if recording.single_output or not (flags == Flag.CLIPPED).any():
        return recording, restored
    visibility, flags = visibility.copy(), flags.copy()
    for values, own in zip(visibility.T, flags.T, strict=True):
        parts, cut = np.array([values.real, values.imag]), own == Flag.CLIPPED
        limits = np.array([[parts[k, cut].min(), parts[k, cut].max()] if cut.any() else [0, 0] for k in (0, 1)])
        for first, stop in runs(
            binary_closing(np.pad(cut, LONGEST_BREAK), np.ones(LONGEST_BREAK))[LONGEST_BREAK:-LONGEST_BREAK]
        ):
            # The flanks give the hump's width, and what lies beyond them gives the background.
            margin = (stop - first) // 5 + 3
            rows, around = (np.arange(max(first - k * margin, 0), min(stop + k * margin, len(cut))) for k in (1, 8))
            rows, around = rows[(own[rows] == 0) | cut[rows]], np.setdiff1d(around[own[around] == 0], rows)
            if not (2 * (AMPLITUDE_DEGREE + PHASE_DEGREE) < len(rows) < LONGEST_HUMP and len(around)):
                continue
            level = complex(*np.median(parts[:, around], 1))
            extreme = np.abs(parts[:, rows] - [[level.real], [level.imag]])
            railed = (parts[:, rows, None] == limits[:, None]).any(-1) & (extreme > extreme.max() / 2)
            railed |= np.abs(parts[:, rows]) >= (recording.facts.clip_level or np.inf)
            if (whole := _restored(time_s[rows], values[rows], railed & cut[rows], level)) is not None:
                values[rows], own[rows] = whole, 0
                restored.append((time_s[first], time_s[stop - 1]))
    return replace(recording, visibility=visibility, flags=flags), restored
