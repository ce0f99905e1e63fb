"""A fitted orbit's Keplerian elements, with their covariance and what the prior gave them."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.orbits import model as index
from fringetrack.orbits.kepler import keplerian_elements
from fringetrack.orbits.model import OrbitModel
from fringetrack.sky.frames import wrap_rad

_STEP = 1e-7


@dataclass(frozen=True)
class Elements:
    """For each solution: `kepler.ELEMENT_NAMES`, osculating, in the TEME frame at the pass's peak.

    `prior_share` is the part of each element's variance that the eccentricity prior, and not the
    pass, accounts for: near 1, the element is assumed and not measured.
    """

    values: Floats
    covariance: Floats
    prior_share: Floats
    height_km: Floats
    height_sigma_km: Floats


def fitted_elements(
    model: OrbitModel, peak_s: float, parameters: Floats, covariance: Floats, own: Floats, eccentricity_sigma: Floats
) -> Elements:
    """`covariance` is each solution's whole one; `own` is that of its best fit under `eccentricity_sigma`."""
    to_enu = model.setup.enu_from_teme(np.array([peak_s]))[0]
    nudged = parameters[:, None] + _STEP * np.eye(7, index.PARAMETERS, -1)
    elements = keplerian_elements(*(vector @ to_enu for vector in model.state(nudged)))
    change = elements[:, 1:] - elements[:, :1]
    change[..., 2:] = wrap_rad(change[..., 2:])
    jacobian = change.swapaxes(1, 2) / _STEP
    from_prior = jacobian @ own[:, index.ORBIT, index.ECCENTRICITY] / eccentricity_sigma[:, None, None]
    own_variance = np.einsum("sip,spq,siq->si", jacobian, own[:, index.ORBIT, index.ORBIT], jacobian)
    height_km = np.exp(parameters[:, index.LOG_HEIGHT])
    return Elements(
        values=elements[:, 0],
        covariance=jacobian @ covariance[:, index.ORBIT, index.ORBIT] @ jacobian.swapaxes(1, 2),
        prior_share=((from_prior**2).sum(-1) / own_variance).clip(0, 1),
        height_km=height_km,
        height_sigma_km=height_km * np.sqrt(covariance[:, index.LOG_HEIGHT, index.LOG_HEIGHT]),
    )
