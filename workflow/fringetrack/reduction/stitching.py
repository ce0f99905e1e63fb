"""Step 6 of the preprint: join each solution's fragments, and measure how well they meet."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fringetrack.arrays import Bools, Floats
from fringetrack.reduction._preprint.fragment_model import by_parameters
from fringetrack.reduction.fragments import Fragment, Fragments, PassFragments
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.sky.frames import EARTH_RATE_RAD_S, celestial_north_east_enu, enu_from_ha_dec, wrap_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.tracks import Tracks, join_tracks, tracks_with_errors

# Beyond a quarter of a turn the count of fringes across the joint is in doubt.
WORST_OFFSET_RAD = np.pi / 2
WORST_HEADING_RAD = np.radians(15)


@dataclass(frozen=True)
class Joint:
    """Where a side lobe meets the fragment nearer the main lobe; arrays count solutions.

    The side lobe starts where that fragment runs to, so `position_rad` is how far its own phase
    says it lies from there. `heading_rad` is the change of direction.
    """

    inner_lobe: int
    outer_lobe: int
    position_rad: Floats
    heading_rad: Floats
    joins: Bools


@dataclass(frozen=True)
class StitchedPass:
    tracks: Tracks
    joints: tuple[Joint, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Stitched:
    passes: tuple[StitchedPass | None, ...]


def fragment_tracks(setup: Setup, fragment: Fragment, time_s: Floats) -> Tracks:
    dec, ha = fragment.dec_ha_rad(time_s)
    direction = enu_from_ha_dec(setup.site, ha, dec)
    north, east = celestial_north_east_enu(setup.site, direction)
    done = ((time_s - fragment.start_s) / fragment.duration_s)[:, None]
    jacobian = by_parameters(north, -east * np.cos(dec)[..., None], done)
    return tracks_with_errors(setup, time_s, direction, jacobian, fragment.pinned_covariance_rad2, setup.timing_sigma_s)


def _joint(setup: Setup, inner: Fragment, outer: Fragment) -> Joint:
    dec = outer.dec_ha_rad(np.array([outer.start_s if outer.lobe > 0 else outer.end_s]))[0][:, 0]
    inner_heading, outer_heading = (
        np.arctan2((part.rates_rad_s[:, 1] + EARTH_RATE_RAD_S) * np.cos(dec), part.rates_rad_s[:, 0])
        for part in (inner, outer)
    )
    offset_rad, heading_rad = wrap_rad(outer.offset_rad - inner.offset_rad), wrap_rad(outer_heading - inner_heading)
    joins = (np.abs(offset_rad).max(1) < WORST_OFFSET_RAD) & (np.abs(heading_rad) < WORST_HEADING_RAD)
    return Joint(inner.lobe, outer.lobe, np.linalg.norm(offset_rad / setup.phase_per_angle, axis=1), heading_rad, joins)


def stitch_pass(setup: Setup, found: PassPhase, fitted: PassFragments) -> StitchedPass:
    parts = [
        fragment_tracks(setup, part, found.time_s[(found.time_s >= part.start_s) & (found.time_s <= part.end_s + 1e-6)])
        for part in fitted.fragments
    ]
    joints = tuple(_joint(setup, *sorted(pair, key=lambda part: abs(part.lobe))) for pair in pairwise(fitted.fragments))
    broken = [f"{joint.outer_lobe:+d}" for joint in joints if not joint.joins[0]]
    warning = (
        f"The best straight fragments do not join at side lobe{'s' * (len(broken) > 1)} {', '.join(broken)}. "
        "Straight lines often fail that far from the main lobe: use the orbit solutions there."
    )
    return StitchedPass(join_tracks(parts), joints, (warning,) if broken else ())


def stitch(phases: Phases, fragments: Fragments) -> Stitched:
    pairs = zip(phases.passes, fragments.passes, strict=True)
    return Stitched(tuple(stitch_pass(phases.of(p).setup, p, fitted) if fitted else None for p, fitted in pairs))
