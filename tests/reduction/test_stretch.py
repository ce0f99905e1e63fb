"""The scene's model, part by part.

The planted signals are written out here, with an Airy beam that it does not have.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

import scenes
from fringetrack.recording import make_setup
from fringetrack.reduction._scene.emitters import Crosser, Watch
from fringetrack.reduction._scene.hearing import hear, heard_between
from fringetrack.reduction._scene.interferers import Hiss, Interferer
from fringetrack.reduction._scene.judging import Judge
from fringetrack.reduction._scene.stretch import Reading, Residue, Stretch
from fringetrack.reduction._scene.trial import Trial
from fringetrack.settings import Facts

SLOTS, NOISE, WIDTH = np.arange(181.0), 0.01, 30.0
SETUP = make_setup(scenes.ONE_BASELINE, Facts(source="Cas A"), scenes.START.timestamp(), ("ew",))


def phase_rad(at=90.0, rate=0.5, constant=1.0):
    return constant + rate * (SLOTS - at) + 1.5 * ((SLOTS - at) / WIDTH) ** 2


def satellite(at=90.0, width=WIDTH, miss=0.3, **fringe):
    x = 3.233 * np.hypot((SLOTS - at) / width, miss)
    return (2 * j1(x) / x) ** 2 * np.exp(1j * phase_rad(at, **fringe))


def noise(seed, sigma=NOISE):
    return np.random.default_rng(seed).normal(0, sigma, (len(SLOTS), 2)) @ [1, 1j]


def residue_of(signal, flicker=0.0, **receiver):
    column, sigmas = signal[:, None], np.array([[NOISE], [0.1]])
    white = Residue.of(SLOTS.astype(int), column, np.isfinite(column), *sigmas, **receiver)
    return replace(white, noise=white.noise[:, :1] + flicker) if np.any(flicker) else white


def judged(signal, guide_rad, poor_beam=False, **receiver):
    """From one proposal: the strongest hump, on this phase."""
    stretch = Stretch(residue_of(signal, **receiver), 0, 1, Watch(SETUP, 1.0, np.array([300.0, 2500.0])))
    level = np.convolve(np.abs(stretch.signal[0]), np.ones(9) / 9, "same")
    judge = Judge(stretch, [stretch.hump(SLOTS, level, guide_rad[:, None])])
    judge.decide(poor_beam)
    return judge


def fitted(judge, name):
    """A parameter's value and σ."""
    return judge.reading.values[name].item(), judge.reading.sigmas[name].item()


def middles(judge):
    return sorted(one.fitted(one.own(judge.reading.values))[0] for one in judge.reading.emitters)


def test_an_emitter_and_the_channels_errors_come_back_within_their_errors():
    pulls = []
    for seed in range(12):
        true = satellite() * np.exp(noise(seed + 100, 0.04))
        recorded = true.real + 1.1j * (true * np.exp(-0.12j)).imag + noise(seed)
        judge = judged(recorded, phase_rad() + 0.3)
        (one,) = judge.reading.emitters
        wanted = {"log_gain_ratio": np.log(1.1), "quadrature_rad": -0.12, one.key("c0"): 1 + 0.5 * (one.at - 90)}
        pulls.append(
            [(value - true) / sigma for name, true in wanted.items() for value, sigma in [fitted(judge, name)]]
        )
        assert max(fitted(judge, name)[1] for name in wanted) < 0.05
        assert one.fitted(one.own(judge.reading.values)) == pytest.approx((90, WIDTH), abs=4)
    assert np.all((np.sqrt(np.mean(np.square(pulls), 0)) > 0.3) & (np.sqrt(np.mean(np.square(pulls), 0)) < 1.6))


def test_a_single_output_gives_the_fringe_from_a_start_that_is_far_off():
    judge = judged(satellite().real + noise(0).real + 0j, 0.1 * SLOTS, outputs=1)
    (one,) = judge.reading.emitters
    share = judge.stretch.share(one, judge.reading.values)[0] * judge.stretch.unit[0]
    assert min(np.abs(share - true)[60:120].max() for true in (satellite(), satellite().conj())) < 0.06


def test_a_gain_step_and_the_zero_level_under_it_come_back():
    inside = np.abs(SLOTS - 90) < 15
    # It was taken to be 10 dB, and was 12.
    signal = satellite() * np.where(inside, 10**-0.2, 1) + inside * 9 * (0.01 - 0.02j) + noise(0, NOISE / 3)
    judge = judged(signal, phase_rad(), gain=np.where(inside, 0.1, 1.0))
    unit = judge.stretch.unit.item()
    for name, true in {"log_attenuation": np.log(10**-0.2), "zero_cos": 0.01 / unit, "zero_sin": -0.02 / unit}.items():
        value, sigma = fitted(judge, name)
        assert abs(value - true) < 3 * sigma < abs(true)


def test_hum_from_after_the_attenuator_is_taken_out_where_undoing_that_magnifies_it():
    gain, rates_rad = np.where(np.abs(SLOTS - 90) < 20, 0.01, 1.0), 2 * np.pi * np.fft.fftfreq(128)
    lines = np.abs(np.abs(rates_rad) - 0.9) < 0.08
    signal = 30 * satellite() + (0.2 * np.sin(0.9 * SLOTS) + noise(0)) / gain
    judge = judged(signal, phase_rad(), gain=gain, flicker=0.2**2 / 2 * lines / lines.mean())
    (one,) = judge.reading.emitters
    own = hear(judge, one, residue_of(signal, gain=gain), SLOTS)[0][:, 0]
    assert np.abs(own - 30 * satellite())[gain < 1].mean() < 3


def test_clipped_values_are_bounds_and_the_peak_comes_back():
    parts = (satellite() + noise(0)).view(float).reshape(-1, 1, 2)
    signal, bounds = parts.clip(-0.3, 0.3)[:, 0] @ [1, 1j], np.sign(parts) * (np.abs(parts) > 0.3)
    judge = judged(signal, phase_rad(), clipped=bounds)
    share = judge.stretch.share(judge.reading.emitters[0], judge.reading.values) * judge.stretch.unit
    assert np.abs(share).max() == pytest.approx(np.abs(satellite()).max(), rel=0.15)


def test_an_impulse_does_not_move_the_fit():
    clean, hit = (judged(satellite() + noise(0) + size * (SLOTS == 100), phase_rad()) for size in (0, 3j))
    phases_rad = [
        np.angle(one.stretch.share(one.reading.emitters[0], one.reading.values)[0, 100]) for one in (clean, hit)
    ]
    assert (len(hit.reading.emitters), phases_rad[1]) == (1, pytest.approx(phases_rad[0], abs=0.04))


@pytest.mark.parametrize(
    ("others", "at"),
    [
        ([{"at": 102, "rate": 0.3}], [90, 102]),
        ([{"at": 55, "constant": 3.0}, {"at": 122, "constant": -1.0}], [55, 90, 122]),
        ([{"at": 30, "constant": 3.0}, {"at": 62, "constant": -1.0}, {"at": 125, "constant": 0.0}], [30, 62, 90, 125]),
        ([{"at": 93, "rate": 0.75, "width": 36}], [90, 93]),
    ],
    ids=["strangers", "train", "train of four", "beats that look like a narrow beam"],
)
def test_satellites_that_were_proposed_as_one_are_parted(others, at):
    signal = satellite() + sum(0.6 * satellite(**one) for one in others) + noise(0)
    assert middles(judged(signal, np.unwrap(np.angle(signal)))) == pytest.approx(at, abs=2.5)


def test_a_keyed_satellite_that_was_proposed_as_one_burst_has_the_width_of_its_beam():
    # Its key quickens, so that it has no period.
    judge = judged(satellite() * ((SLOTS**1.5 / 14) % 17 < 7) + noise(0), phase_rad())
    (one,) = judge.reading.emitters
    assert judge.proposed[0].width < WIDTH / 2
    assert one.fitted(one.own(judge.reading.values)) == pytest.approx((90, WIDTH), abs=8)


def key(period, duty, delay=0.0):
    """The share of each sample for which it is on."""
    return ((SLOTS[:, None] + np.linspace(-0.5, 0.5, 40) + delay) % period < duty * period).mean(1)


@pytest.mark.parametrize("rate", [-0.4, 0.49], ids=["unlike fringes", "nearly one fringe"])
def test_two_keyed_satellites_come_back_with_their_periods(rate):
    signal = satellite() * key(11.3, 0.4) + 0.6 * satellite(at=99, rate=rate) * key(7.7, 0.35, 2) + noise(0)
    reading = judged(signal, phase_rad()).reading
    periods = [2 * np.pi * one.width / one.own(reading.values)["key_rad"].item() for one in reading.emitters]
    assert sorted(periods) == pytest.approx([7.7, 11.3], abs=0.05)


def test_a_poor_beam_is_followed_beyond_its_formula_and_through_more_than_half_a_turn():
    x = (SLOTS - 90) / WIDTH
    shoulder, wander_rad = 0.25 * np.exp(-(((x + 1.3) / 0.35) ** 2)), 2.5 * np.tanh(4 * (np.abs(x) - 0.8)) * np.sign(x)
    signal = (np.abs(satellite()) + shoulder) * np.exp(1j * (phase_rad() + wander_rad * (np.abs(x) > 0.8)))
    judge = judged(signal + noise(0), phase_rad(), poor_beam=True)
    (one,) = judge.reading.emitters
    first, last = heard_between(judge, one).astype(int)
    assert (first, last) == pytest.approx(np.flatnonzero(np.abs(signal) > 0.05 * np.abs(signal).max())[[0, -1]], abs=3)
    guide_rad = hear(judge, one, residue_of(signal)[first:last], SLOTS[first:last])[1].guide_rad[:, 0]
    assert np.ptp(guide_rad - np.unwrap(np.angle(signal[first:last]))) < 1


def test_no_satellite_is_as_quick_low_in_the_sky_as_overhead():
    heights_km = np.array([400.0, 2000.0])
    # Slant ranges from the sine rule: 400 km up is 739 km away at 30°, and 2,293 km on the horizon.
    nearness = [Watch(SETUP, 1.0, heights_km, sine).nearness for sine in (1, 0.5, 0)]
    assert nearness == pytest.approx([1, 400 / 739, 400 / 2293], rel=0.002)


def test_a_crossing_of_side_lobes_is_not_read_as_a_fade():
    judge = judged(60 * satellite(width=22, miss=1.6) + noise(0), phase_rad())
    (one,) = judge.reading.emitters
    assert abs(one.own(judge.reading.values)["miss"].item()) == pytest.approx(1.6, abs=0.25)


@pytest.mark.parametrize(
    "spoil",
    [
        0.02 + np.sin((SLOTS - 92) / 14) ** 2,
        np.exp(0.9j * ((SLOTS - 84) / WIDTH) ** 4 / (1 + ((SLOTS - 84) / 40) ** 4)),
    ],
    ids=["two humps from a fade", "a dish out of focus"],
)
def test_one_satellite_stays_one(spoil):
    (one,) = judged(satellite() * spoil + noise(0), phase_rad()).reading.emitters
    assert isinstance(one, Crosser)


@pytest.mark.parametrize(
    "signal",
    [
        (np.abs(SLOTS - 90) < 20) * np.exp(0.7j * SLOTS),
        0.3j * np.exp(-(((SLOTS - 90) / 15) ** 2)),
        np.abs(satellite()) * noise(1, 1.0),
    ],
    ids=["a tone that is switched", "a swell that stands still", "hiss"],
)
def test_what_does_not_cross_the_sky_is_no_satellite(signal):
    judge = judged(signal + noise(0), np.unwrap(np.angle(signal + 1e-9)))
    assert [isinstance(one, Interferer) for one in judge.reading.emitters] == [True]


def test_a_blend_that_may_not_be_split_is_a_satellite_rather_than_hiss():
    signal = satellite(width=16) + satellite(at=92, width=16, rate=0.1, constant=3.0) + noise(0)
    judge = judged(signal, np.unwrap(np.angle(signal)), poor_beam=True)
    hiss = judge.stretch.new(Hiss, 90, 16).turning(np.zeros(1))
    alone = judge.stretch.settled(judge.stretch.joined(Reading(), [], [hiss]))
    best = max(one.log_evidence for one in judge.tried)
    judge.tried.append(replace(judge.tried[0], emitters=2 * judge.tried[0].emitters, log_evidence=best + 100))
    judge.champions[1] = Trial(judge.stretch, replace(alone, log_evidence=best + 50))
    judge._weigh([])
    assert [type(one) for one in judge.reading.emitters] == [Crosser]


def test_a_meteors_echo_comes_back_with_its_time_of_decay():
    signal = (SLOTS >= 80) * np.exp((0.2j - 1 / 9) * (SLOTS - 80).clip(0))
    judge = judged(signal + noise(0), 0.2 * SLOTS)
    (one,) = judge.reading.emitters
    level = np.abs(judge.stretch.share(one, judge.reading.values)[0])
    assert (level[79], level[89] / level[80]) == pytest.approx((0, 1 / np.e), abs=0.03)
