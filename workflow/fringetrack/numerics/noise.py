"""Noise that is correlated in time, estimated from the residuals themselves."""

import numpy as np
from scipy.linalg import lapack

from fringetrack.arrays import Floats
from fringetrack.numerics.series import robust_sigma

OUTLIER_SIGMA = 4.0


def correlation(time_s: Floats, scale_s: float) -> Floats:
    """Matérn 3/2: smooth over short lags, as scintillation and fading are."""
    lag = np.sqrt(3) * np.abs(time_s[:, None] - time_s) / scale_s
    return (1 + lag) * np.exp(-lag)


def whitener(covariance: Floats) -> Floats:
    """W such that W·noise is white with unit variance."""
    # Free offsets enter as huge variances, so rounding alone could spoil the factorisation.
    lower = np.linalg.cholesky(covariance + np.diag(1e-13 * np.diag(covariance)))
    return lapack.dtrtri(lower, lower=True)[0]


def _variance_step(variances: Floats, typical: Floats, explained: Floats, traces: Floats) -> Floats:
    """v ← (v²·wᵀKw + v₀)/(v·tr(PK) + 1), with P the precision and w = P·residuals (MacKay, Neural Comput. 4, 415).

    The `typical` variance v₀ counts as one observation, which stops one that the data barely constrain from vanishing.
    """
    return (variances**2 * explained + typical) / (variances * traces + 1)


def _impulse_variance(weighted: Floats, precision: Floats, limit_sigma: float) -> Floats:
    """A variance of its own for each value that its neighbours do not predict. `precision` is the diagonal of P."""
    precision = precision.clip(1e-150)
    surprise = np.abs(weighted) / np.sqrt(precision)
    # Many outliers would swell the variances and hide in them, so the limit follows the bulk of the points.
    limit = limit_sigma * max(robust_sigma(surprise), 1)
    # An outlier also drags its neighbours' predictions, so only the worst of a cluster is taken.
    worst = (surprise > limit) & (surprise >= np.maximum(np.roll(surprise, 1), np.roll(surprise, -1)))
    return np.where(worst, 4 * (weighted / precision) ** 2, 0)


def fit_covariance(
    residuals: Floats, trend: Floats, known: Floats, shapes: Floats, typical_variances: Floats, steps: int = 10
) -> tuple[Floats, Floats]:
    """The covariance `known + Σ variance · shape` that best explains the residuals, and those variances.

    `trend` (n, p) holds what the model can absorb, each column scaled to its 1σ prior, so this is
    restricted maximum likelihood. Outliers get a variance of their own.
    """
    variances, outliers = typical_variances.astype(float), np.zeros(len(residuals))
    fixed, flat_shapes = known + trend @ trend.T, shapes.reshape(len(shapes), -1)
    for step in range(steps):
        white = whitener(fixed + (variances @ flat_shapes).reshape(known.shape) + np.diag(outliers))
        precision = white.T @ white
        weighted = precision @ residuals
        variances = _variance_step(
            variances, typical_variances, shapes @ weighted @ weighted, flat_shapes @ precision.ravel()
        )
        outliers += _impulse_variance(weighted, np.diag(precision), OUTLIER_SIGMA * (1 if step >= 2 else 2))
    return known + (variances @ flat_shapes).reshape(known.shape) + np.diag(outliers), variances
