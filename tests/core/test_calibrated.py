"""Short runs of the studies in benchmarks/accuracy.py, on seeds of their own."""

import numpy as np
import pytest
import quantities as pq

import accuracy
from elephant_ppmt import Calibrated, simulate
from helpers import analyse, assert_close, mean_scores, signal, train
from rates import assert_at_least, assert_at_most, assert_rate
from simulations import at_peak, band_power


@pytest.mark.parametrize("seed", [2000, 2001])
def test_case_1(seed):
    scores = accuracy.case_1(seed)
    assert scores["Table I error"] < 0.08
    assert scores["drop before onset (dB)"] >= 15
    assert scores["0-0.1 Hz under peak (dB)"] >= 20


@pytest.mark.parametrize(("frequency", "rate"), [(8, 0.5), (8, 10), (1, 2), (40, 0.5), (40, 10)])
@pytest.mark.rate
def test_coherence_phase_and_power_do_not_depend_on_rate(frequency, rate):
    scores = mean_scores(accuracy.coupling, 10, frequency=frequency, rate=rate)
    assert scores["coherence"] == pytest.approx(0.64, abs=0.05)
    assert abs(scores["phase error (rad)"]) < 0.05
    assert scores["power / oracle"] == pytest.approx(1, abs=0.1)
    assert scores["per window"] == pytest.approx(1, abs=0.1)
    assert_at_least(min(scores["pooled coverage"], scores["window coverage"]), 0.95, n=10)
    assert scores["pooled width"] < 0.3 + 3 * 0.047 / np.sqrt(10)  # at worst it is 0.3 +- 0.047


def test_a_tenth_of_a_spike_per_second():
    scores = mean_scores(accuracy.coupling, 10, rate=0.1)
    assert scores["coherence"] == pytest.approx(0.64, abs=0.15)
    assert scores["classical"] < 0.2


def test_band_power_does_not_depend_on_the_grids():
    assert max(mean_scores(accuracy.grid, 4, rate=0.5).values()) < 0.05


@pytest.mark.parametrize(
    "options",
    [{}, {"overlap": 0.75}, *({"variant": v} for v in ("trials", "bursty", "drift", "spikes"))],
    ids=str,
)
@pytest.mark.rate
@pytest.mark.filterwarnings("ignore:.*phases of the units")  # by chance, in a few of the runs
def test_p_values_are_uniform_without_coupling(options):
    study = {"sampling_rate": 250, "n_units": 4, "firing_rate": 5, "duration": 120 * pq.s}
    scores = mean_scores(accuracy.null, 20, study=study, **options)
    for scope in ("window", "pooled"):
        assert_rate(scores[f"{scope} p < 0.05"], 0.05, n=20 * 50)
        assert_at_least(scores[f"{scope} coverage"], 0.95, n=20 * 50)
        assert scores[f"{scope} coherence"] < 0.05


@pytest.mark.rate
def test_a_peak_narrower_than_the_tapers_is_not_taken_for_coupling():
    study = {
        "coherence": 0,
        "bandwidth": 0.1,
        "sampling_rate": 100,
        "n_units": 2,
        "firing_rate": 20,
    }
    runs = [
        simulate.coupling(seed=seed, duration=100 * pq.s, **study) for seed in range(2000, 2120)
    ]
    p = [at_peak(run.oracle(window_size=1 * pq.s).average().p_values(0, 1), 8) for run in runs]
    #     # The rhythm keeps its phase for about a block, so the true rate is 0.07.
    assert_at_most(np.mean(np.array(p) < 0.05), 0.07, n=len(runs))


def test_coupling_that_switches_on():
    scores = mean_scores(accuracy.switch, 5, rate=0.5)
    assert scores["before"] < 0.15
    assert scores["after"] == pytest.approx(0.64, abs=0.1)


def test_a_long_block_of_weak_coupling_keeps_its_ends():
    scores = mean_scores(accuracy.block, 6, minutes=20, rate=0.1)
    assert scores["detected within"] > 0.8
    assert scores["outside"] < 0.2


def test_a_weak_rhythm_takes_its_onset_from_a_strong_one():
    assert mean_scores(accuracy.induction, 12)["1.1 Hz under a quarter"] > 0.7


def test_a_brief_episode_of_power_is_not_smoothed_away():
    times = np.arange(0, 800, 0.004)
    rate = 0.004 * 100 * np.exp(np.sin(2 * np.pi * 8 * times) * ((times > 400) & (times < 408)))
    spikes = np.repeat(times + 0.002, np.random.default_rng(0).poisson(rate))
    result = analyse(train(spikes, 800), bin_size=8 * pq.ms)
    power = result.psd(0).magnitude[:, 26:38].sum(axis=1) / 4
    assert_close(power[100:102], 0.5, rtol=0.3)
    assert np.delete(power, range(99, 103)).max() < 0.05


def test_lfp_agrees_with_scipy():
    scores = accuracy.lfp(2000)
    assert scores["power / Welch"] == pytest.approx(1, abs=0.03)
    assert scores["phase against csd (rad)"] < 0.03


def test_many_similar_lfp_channels_do_not_dilute_coherence(units, lfp, result):
    columns = lfp.magnitude + 20 * np.random.default_rng(0).standard_normal((len(lfp), 12))
    many = analyse(units, signal(columns))
    expected = at_peak(result.coherence(0, 1), 8).mean()
    assert at_peak(many.coherence(0, 5), 8).mean() == pytest.approx(expected, abs=0.04)


def test_without_latent_power_coherence_is_low_and_its_interval_wide():
    pooled = simulate.coupling(seed=2000, modulation=0).estimate().average()
    low, high = (limit.magnitude for limit in pooled.coherence_interval(0, 1))
    assert np.mean(high - low > 0.9) > 0.85
    assert pooled.coherence(0, 1).magnitude.max() < 0.2
    assert band_power(pooled, 0, 8) < 0.02


def test_warns_if_it_does_not_converge():
    strong = simulate.coupling(seed=2000, modulation=2, duration=40 * pq.s)
    with pytest.warns(UserWarning, match="did not converge in 1 "):
        assert strong.estimate(method=Calibrated(max_iterations=1)).annotations["converged"] == [
            False
        ]


def test_given_smoothing_is_used(simulation):
    def roughness(axis, **options):
        power = simulation.estimate(method=Calibrated(**options)).psd(0).magnitude
        return np.abs(np.diff(np.log(power), axis=axis)).mean()

    assert roughness(0, time_smoothing=0) > 2 * roughness(0, time_smoothing=5)
    assert roughness(1, frequency_smoothing=0.1) > 2 * roughness(1, frequency_smoothing=20)


def test_steady_coherent_signals_have_no_chance_episodes():
    shared, *private = np.random.default_rng(2000).standard_normal((3, 120_000))
    both = signal(3 * shared[:, None] + np.transpose(private), rate=100)
    units = [train(np.sort(np.random.default_rng(0).uniform(0, 1200, 2000)), 1200)]
    pooled = analyse(units, both, pairs=[(1, 2), (0, 0)]).coherence(1, 2).magnitude
    assert np.abs(pooled - 0.81).max() < 0.1
