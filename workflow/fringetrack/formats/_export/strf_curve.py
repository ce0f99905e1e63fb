"""A Doppler curve as strf's `.dat`."""

import numpy as np

from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import DAY_S, UNIX_EPOCH_MJD, to_unix_s

# strf's own number for a site that has none.
NO_SITE = 9999


def format_dat(setup: Setup, one: PassPhase, site_number: int | None) -> str:
    """MJD, frequency in Hz, strength and the site's number. strf's files have no header, and so no format version."""
    assert one.spectrum is not None
    days = UNIX_EPOCH_MJD + to_unix_s(setup.start_unix_s, one.time_s) / DAY_S
    given_db = one.spectrum.strength_db
    strength = one.amplitude[:, 0] if one.turns else np.ones(len(days)) if given_db is None else 10 ** (given_db / 10)
    rows = zip(days, one.spectrum.nominal_hz + one.spectrum.shift_hz, np.nan_to_num(strength), strict=True)
    number = NO_SITE if site_number is None else site_number
    return "".join(
        f"{day:.8f}\t{hertz:14.3f}\t{own:8.3f}\t{number:04d}\n" for day, hertz, own in rows if np.isfinite(hertz)
    )
