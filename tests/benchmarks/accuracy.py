"""Accuracy on simulated passes: the preprint's free fit, the fragments, the orbit solutions and the names.

Exits with 1 if stated probabilities or ellipses do not match how often they are right.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import fringetrack.pipeline  # noqa: F401 (one BLAS thread, set before numpy loads)

# isort: split
import numpy as np

import scenes
from fringetrack.errors import ConfigError
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.solutions import solve_pass
from fringetrack.reduction._preprint.fragment_model import dec_ha_rad
from fringetrack.reduction._preprint.solvers import scipy_least_squares
from fringetrack.reduction.fragments import fit_pass, lobe_problem
from fringetrack.reduction.stitching import stitch_pass
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects
from fringetrack.sky.frames import enu_from_ha_dec, wrap_rad

HARD = {"beam_width_factor": 1.1, "scintillation": 0.105}
CASES = {
    "One baseline": (scenes.ONE_BASELINE, scenes.random_scenario),
    "One, hard": (scenes.ONE_BASELINE, partial(scenes.random_scenario, **HARD)),
    "One, rough": (scenes.ONE_BASELINE, scenes.rough_scenario),
    "Two baselines": (scenes.TWO_BASELINES, scenes.random_scenario),
    "Two, rough": (scenes.TWO_BASELINES, scenes.rough_scenario),
}
DRIFT_DEG = 2


@cache
def other_objects():
    return Catalog.of(random_objects(25_000, scenes.START.timestamp(), np.random.default_rng(1)))


def free_fit_error_deg(setup, found, fitted, true_pass):
    """The preprint's four parameters with nothing pinned, from the best fragment's start, iterated to the end."""
    problem, baseline, start_s = lobe_problem(setup, found, found.core, anchored=True)
    problem = replace(problem, phase_rad=problem.phase_rad + 2 * np.pi * fitted.turns[0, baseline])
    answer = scipy_least_squares(problem, fitted.iterations[0].parameters_rad[0]).answer_rad
    dec, ha = dec_ha_rad(answer[None], found.time_s - start_s, problem.duration_s)
    track = SimpleNamespace(time_s=found.time_s, direction_enu=enu_from_ha_dec(setup.site, ha, dec))
    return scenes.errors_deg(track, true_pass)[0]


def trial(case, seed):
    instrument, scenario = CASES[case]
    try:
        reduced = scenes.reduce(simulate(instrument, scenario(seed)), instrument)
    except ConfigError:  # the side lobe that was drawn is below the horizon
        return {}
    phases, true_pass, setup = reduced.phases, reduced.truth.passes[0], reduced.phases.setup
    covering = (p for p in phases.passes if p.time_s[0] <= true_pass.closest_s <= p.time_s[-1])
    found = min(covering, key=partial(phase_scatter_rad, setup, true_pass), default=None)
    false = max(len(phases.passes) - len(reduced.truth.passes), 0)
    figures = {"seed": seed, "found": found is not None, "false": false}
    if phase := phases.receivers[0].instrumental_phase_rad:
        figures["phase_covered"] = (
            abs(wrap_rad(phase.value - reduced.truth.instrumental_phase_rad[0])) < 2 * phase.sigma
        )
    if found is None or (orbits := solve_pass(phases, found)) is None:
        return figures
    fitted = fit_pass(setup, found)
    stitched, errors = stitch_pass(setup, found, fitted).tracks, scenes.errors_deg(orbits.tracks, true_pass)
    right, chi2 = (
        errors < scenes.RIGHT_DEG,
        [scenes.ellipse_chi2(setup, orbits.tracks, true_pass, k) for k in range(len(errors))],
    )
    named, stranger = (
        identify_pass(phases, found, catalog).match
        for catalog in (Catalog.of([true_pass.listed]) + other_objects(), other_objects())
    )
    figures |= {
        "free": free_fit_error_deg(setup, found, fitted, true_pass),
        "fragment": scenes.errors_deg(stitched, true_pass)[0],
        "fragment_cone": scenes.cone_error_arcmin(setup, stitched, true_pass),
        "top": errors[0],
        "nearest": errors.min(),
        "count": len(errors),
        "listed": right.any() or min(chi2) < scenes.CHI2_95,
        "top_right": right[0],
        # Neighbouring solutions can both lie within the limit, so the claim is their sum.
        "top_claim": orbits.probability[np.degrees(apart_from_best_rad(orbits, found)) < scenes.RIGHT_DEG / 2].sum(),
        "sure_and_wrong": orbits.probability[0] >= 0.99 and not right[0],
        "named": named is not None and named.elements.norad_id == true_pass.listed.norad_id,
        "misnamed": (stranger is not None)
        + (named is not None and named.elements.norad_id != true_pass.listed.norad_id),
    }
    if right.any():
        figures["covered"] = chi2[errors.argmin()] < scenes.CHI2_95
        figures["major"] = 60 * np.degrees(np.median(orbits.tracks.sigma_major_rad[errors.argmin(), found.core]))
    if figures["named"]:
        figures["catalog"] = 60 * scenes.errors_deg(named.tracks, true_pass)[0]
        figures["catalog_covered"] = scenes.ellipse_chi2(setup, named.tracks, true_pass, 0) < scenes.CHI2_95
    return figures


def phase_scatter_rad(setup, true_pass, found):
    true_rad = scenes.true_direction(true_pass, found.time_s) @ setup.wave_vectors_rad.T
    return np.nanstd((found.phase_rad - true_rad)[found.core], axis=0).max()


def false_passes_in_a_quiet_hour(seed):
    instrument, quiet = (scenes.ONE_BASELINE, scenes.TWO_BASELINES)[seed % 2], {"passes": (), "duration_s": 3600.0}
    scenario = scenes.random_scenario(seed).model_copy(update=quiet)
    return len(scenes.reduce(simulate(instrument, scenario), instrument).phases.passes)


def apart_from_best_rad(orbits, found):
    direction = orbits.tracks.direction_enu[:, found.core]
    return np.sqrt(((direction - direction[0]) ** 2).sum(-1).mean(-1))


ROWS = [
    ("Passes found", "found", np.mean, ".0%"),
    ("False passes, in all", "false", np.sum, ".0f"),
    ("Instrumental phase within 2σ", "phase_covered", np.mean, ".0%"),
    ("Preprint's free fit: error (°)", "free", np.median, ".2g"),
    ("Best fragment: error (°)", "fragment", np.median, ".2g"),
    ("Best fragment: cone error (′)", "fragment_cone", np.median, ".2g"),
    ("Best orbit: error (°)", "top", np.median, ".2g"),
    ("Nearest listed orbit: error (°)", "nearest", np.median, ".2g"),
    ("Its major σ (′)", "major", np.median, ".2g"),
    ("Orbits listed", "count", np.median, ".2g"),
    ("Truth listed, or in a listed ellipse", "listed", np.mean, ".0%"),
    ("Best orbit's stated probability", "top_claim", np.mean, ".0%"),
    ("Best orbit right", "top_right", np.mean, ".0%"),
    ("Sure (99%) and wrong, in all", "sure_and_wrong", np.sum, ".0f"),
    ("Truth in the 95% ellipse", "covered", np.mean, ".0%"),
    ("Named rightly among 25,000", "named", np.mean, ".0%"),
    ("Named wrongly, listed or not, in all", "misnamed", np.sum, ".0f"),
    ("Catalogue track: error (′)", "catalog", np.median, ".2g"),
    ("Truth in its 95% ellipse", "catalog_covered", np.mean, ".0%"),
]


def values(trials, key):
    return np.array([one[key] for one in trials if key in one], float)


def broken_promises(trials):
    """Each limit is the promised rate less three standard errors of a sample this size."""
    count, claims, right = len(trials), values(trials, "top_claim"), values(trials, "top_right")
    for key, promised in (("listed", 0.95), ("covered", 0.95), ("catalog_covered", 0.95)):
        if values(trials, key).mean() < promised - 3 * np.sqrt(promised * (1 - promised) / count):
            yield f"{key} is {values(trials, key).mean():.0%}"
    for low, high in ((0, 0.5), (0.5, 0.9), (0.9, 1.01)):
        band = (claims >= low) & (claims < high)
        spread = np.sqrt(np.sum(claims[band] * (1 - claims[band])) + 1)
        if abs(right[band].sum() - claims[band].sum()) > 3 * spread:
            yield f"orbits said to be {claims[band].mean():.0%} likely were right in {right[band].mean():.0%}"
    if values(trials, "misnamed").sum() > 0.01 * count + 1:
        yield "too many wrong names"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=200, help="for each case")
    parser.add_argument("--hours", type=int, default=1000, help="with no satellite")
    parser.add_argument("--surveys", type=int, default=60, help="of six calibrator tracks")
    parser.add_argument("--misses", action="store_true", help="also list the seeds whose truth was missed")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        results = {case: list(pool.map(trial, [case] * arguments.passes, range(arguments.passes))) for case in CASES}
        alarms = sum(pool.map(false_passes_in_a_quiet_hour, range(arguments.hours), chunksize=10))
        surveys = pool.map(partial(scenes.survey_pulls, drift_deg=DRIFT_DEG, step_s=10), range(arguments.surveys))
        within = np.mean(np.abs(list(surveys)) < 2)
    print(f"| {arguments.passes} simulated passes each | {' | '.join(CASES)} |\n|---|{'---|' * len(CASES)}")
    for title, key, combine, style in ROWS:
        print(f"| {title} | {' | '.join(format(combine(values(trials, key)), style) for trials in results.values())} |")
    print(f"\nFalse passes in {arguments.hours} quiet hours: {alarms}")
    print(
        f"Baseline components within 2σ in {arguments.surveys} surveys whose phase wanders {DRIFT_DEG}°: {within:.0%}"
    )
    for case, trials in results.items() if arguments.misses else ():
        for key, bad in (("listed", False), ("false", 1), ("named", False), ("misnamed", 1)):
            print(case, key, bad, [one["seed"] for one in trials if one.get(key) == bad])
    failures = [f"{case}: {failure}" for case, trials in results.items() for failure in broken_promises(trials)]
    failures += ["too many false passes"] * (alarms > 0.003 * arguments.hours)
    failures += ["calibrate's errors are too small"] * bool(within < 0.95 - 3 * np.sqrt(0.05 / (3 * arguments.surveys)))
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
