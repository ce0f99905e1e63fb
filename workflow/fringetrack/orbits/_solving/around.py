"""Every track that one Doppler curve allows.

A curve gives the time, range and speed of the closest approach, and hardly the heading or the side on which the
satellite passed. So the compass is cut into slices, and each is fitted on both sides.
"""

from dataclasses import replace

import numpy as np

from fringetrack._model.fitting import Fits
from fringetrack._model.trajectories import TwoBody
from fringetrack.orbits._solving.fit import OrbitFit
from fringetrack.orbits.model import HEADING
from fringetrack.sky.frames import ZENITH_ENU, unit

HEADINGS = 18
HEIGHTS = 5


def around_the_compass(fit: OrbitFit) -> Fits:
    """Best first. The slices' tethers are Gaussians that sum to one."""
    geometry, problem, spacing_rad = fit.geometry, fit.problem, 2 * np.pi / HEADINGS
    # Round orbits that pass at these angles from the zenith, with the peak before, at or after the closest approach.
    grid = np.meshgrid(
        spacing_rad * np.arange(HEADINGS),
        [-1, 1],
        np.radians([12, 35, 55, 68, 78]),
        [-0.9, -0.4, 0, 0.4, 0.9],
        np.geomspace(*fit.targets.height_km, HEIGHTS + 2)[1:-1],
        indexing="ij",
    )
    heading, side, miss, lead, height_km = (one.ravel() for one in grid)
    along = np.column_stack([np.cos(heading), np.sin(heading), 0 * heading])
    direction = unit(
        np.outer(np.cos(miss), ZENITH_ENU)
        + (side * np.sin(miss))[:, None] * np.cross(along, ZENITH_ENU)
        + lead[:, None] * along
    )
    sky = 2 * direction @ np.transpose(geometry.across) / (1 + direction[:, 2:])
    given = dict(zip(TwoBody.names, (*sky.T, heading, np.log(height_km)), strict=False))
    series = fit.measured.frequency
    assert series is not None
    some = np.unique(np.linspace(0, len(series.index) - 1, 9).astype(int))
    left_hz = (
        series.values[some] - fit.model_at(fit.measured.time_s[series.index[some]]).predict(given).frequency_shift_hz()
    )
    best = left_hz.std(1).reshape(2 * HEADINGS, -1).argmin(1) + np.arange(2 * HEADINGS) * len(heading) // (2 * HEADINGS)
    starts = problem.start(
        {name: values[best] for name, values in given.items()}
        | {"carrier": left_hz[best].mean(1) / fit.setup.emitter_hz}
    )
    row = np.eye(len(problem.names))[HEADING] / (spacing_rad / 2)
    fits = replace(
        starts,
        sigma=fit.prior_choices[1] + 0 * starts.sigma,
        tether_row=row + 0 * starts.sigma,
        tether_at=heading[best] / (spacing_rad / 2),
    )
    fits = problem.fit(fits, 20)
    fit.learn_noise(fits[np.argsort(fits.cost)[:1]])
    fits = fit.problem.fit(fits, 80, settled_chi2=0.1)
    # It was heard, so it had risen.
    risen = np.median(fit.model.predict(fit.problem.values(fits)).direction_enu[..., 2], 1) > 0
    return fits[np.flatnonzero(risen & np.isfinite(fits.log_evidence))]
