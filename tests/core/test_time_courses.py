"""How power and coherence are followed in time: short runs of benchmarks/changes.py."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import changes as study
import real_recordings
from elephant_ppmt.core.hmm import _posterior
from helpers import mean_scores
from rates import assert_at_most
from simulations import analyse

OF_THE_TRIAL = {"4 s episodes": 0.18, "10 s episodes": 0.10, "one onset": 0.03, "steady": 0.03}


@pytest.mark.parametrize("time_course", OF_THE_TRIAL)
@pytest.mark.rate
def test_coherence_is_followed(time_course):
    scores = mean_scores(study.coherence_course, 3, course=time_course, rate=100)
    assert scores["error"] < OF_THE_TRIAL[time_course] + 0.03
    assert scores["coverage"] >= 0.85


@pytest.mark.rate
def test_episodes_of_power_are_followed_in_bursty_units():
    scores = mean_scores(study.power_over_time, 8, course="10 s episodes", rate=100, bursts=0.55)
    assert scores["error"] < 0.4 * scores["error if pooled"]
    assert scores["coverage"] >= 0.85


@pytest.mark.rate
def test_windows_allow_for_a_change_that_is_not_detected():
    scores = mean_scores(study.alternating, 2, rate=10)
    assert scores["coverage"] >= 0.8 and scores["determined"] < 0.2
    assert study.alternating(2000, rate=100, low=0.8, seconds=600)["determined"] > 0.9


@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.rate
def test_windows_hold_the_power_of_a_chirp(rate):
    assert mean_scores(study.chirp, 8, rate=rate)["coverage"] >= 0.8


def test_a_turning_phase_and_a_wandering_peak_are_followed():
    scores = study.drifting_phase(2000, turns=2, rate=100)
    assert scores["phase error (rad)"] < 0.3
    assert scores["coherence"] == pytest.approx(0.64, abs=0.05)
    assert study.wandering_peak(2000, rate=100)["error (Hz)"] < 0.1


@pytest.mark.rate
def test_steady_coupling_stays_steady_while_the_rate_swings():
    scores = mean_scores(study.false_episodes, 10, coherence=0.64, swing=0.8)
    assert_at_most(scores["of coherence"], 0.01, n=10)


@pytest.mark.filterwarnings("ignore:.*has dropouts")
def test_real_spikes_show_no_episodes_against_a_shifted_lfp(data):
    units, lfp = real_recordings.load(data)
    shifted = (real_recordings.shifted(lfp, seconds) for seconds in (310, 1130))
    for moved in shifted:
        assert not real_recordings.episodes_off_the_lines(analyse(units, moved, average=False))


@given(st.integers(0, 10_000), st.floats(0.01, 0.9))
def test_the_smoother_gives_the_posterior_of_all_paths(seed, bias):
    rng = np.random.default_rng(seed)
    likelihood, prior = rng.uniform(0.01, 1, (4, 3)), rng.dirichlet([2, 2, 2])
    step = (1 - bias) * np.eye(3) + bias * prior
    paths = np.einsum(
        "a,a,ab,b,bc,c,cd,d->abcd",
        prior,
        likelihood[0],
        *[part for of_window in likelihood[1:] for part in (step, of_window)],
    )
    expected = [np.einsum(paths, range(4), [window]) / paths.sum() for window in range(4)]
    found = _posterior(likelihood[:, None], prior[None], np.array([[bias]]))[0]
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-4)
