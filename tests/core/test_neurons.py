"""Short runs of the studies in benchmarks/accuracy.py, and ensembles that break the model."""

import numpy as np
import pytest
import quantities as pq

import accuracy as study
import real_recordings
from elephant_ppmt import Calibrated, simulate
from elephant_ppmt.simulate.coupling_study import Neuron
from helpers import analyse, mean_scores, signal, train
from rates import assert_at_least, assert_at_most, assert_rate
from simulations import KINDS, at_peak, near, neurons

pytestmark = pytest.mark.filterwarnings("ignore:.*phases of the units")

OF_THE_DESIGN = list(KINDS)[1:10]


@pytest.mark.parametrize("kind", OF_THE_DESIGN)
@pytest.mark.slow
def test_coherence_and_power_of_each_kind(kind):
    scores = mean_scores(study.coupled, 12, kind=kind)
    assert scores["coherence"] == pytest.approx(0.64, abs=0.07 if kind[0] == "1" else 0.05)
    assert scores["per window"] == pytest.approx(scores["coherence"], abs=0.02)
    assert scores["determined"] > 0.9
    assert "phases" in kind or scores["power / oracle"] == pytest.approx(1, abs=0.2)


@pytest.mark.rate
def test_intervals_cover_and_tests_hold_their_level_over_all_kinds():
    low = [mean_scores(study.coupled, 2, kind=kind, truth=0.25) for kind in OF_THE_DESIGN]
    assert np.mean([run["coherence"] for run in low]) == pytest.approx(0.25, abs=0.05)
    assert_at_least(np.mean([run["coverage"] for run in low]), 0.95, n=2 * len(low))
    null = [mean_scores(study.uncoupled, 3, kind=kind) for kind in OF_THE_DESIGN]
    for key in ("p per window", "pooled", "power p per window", "power p pooled"):
        assert_rate(np.mean([run[key] for run in null]), 0.05, n=3 * len(null) * 50)


def test_two_bursty_ensembles():
    scores = mean_scores(study.two_ensembles, 6, kind="bursts")
    assert scores["coherence"] == pytest.approx(0.64, abs=0.05)


def test_opposite_phases_are_found_and_named():
    run, rng = simulate.coupling(seed=2000), np.random.default_rng(2001)
    drive = run.latent.magnitude[:, 0]
    halves = (Neuron().spikes(rng, np.exp(sign * drive), 1250, np.full(5, 2)) for sign in (1, -1))
    units = [train(times, 300) for half in halves for times in half]
    with pytest.warns(UserWarning, match="phases of the units in 'ensemble 0' cancel"):
        pooled = analyse(units, run.signals).average()
    assert at_peak(pooled.p_values(0, 1), 8).max() < 1e-10
    expected = at_peak(run.oracle().average().coherence(0, 1), 8).mean()
    assert at_peak(pooled.coherence(0, 1), 8).mean() == pytest.approx(expected, abs=0.05)
    white = analyse(units, run.signals, method=Calibrated(noise="poisson")).average()
    assert at_peak(white.p_values(0, 1), 8).min() > 1e-3


def test_a_ruling_unit_is_reported():
    with pytest.warns(UserWarning, match="one unit is nearly all of 'units'"):
        neurons("1 fast among 10 sparse", 2000).estimate()


@pytest.mark.rate
def test_the_private_rhythms_of_two_units_are_not_taken_for_a_drive():
    design = {"n_units": 2, "firing_rate": [10, 10], "modulation": 0}
    runs = [neurons("private", seed, **design).estimate(average=True) for seed in range(2000, 2040)]
    is_false = [at_peak(run.power_p_values(0), 8.5) < 0.05 for run in runs]
    assert_at_most(np.mean(is_false), 0.05, n=len(runs))


def test_dispersion_shows_bursts_and_regularity():
    found = [neurons(k, 2000).estimate().annotations["dispersion"][0] for k in list(KINDS)[:4]]
    assert found[0] == pytest.approx(1, abs=0.05)
    assert min(found[1:3]) > 2 and found[3] < 0.6


def test_a_broadband_drive_needs_several_units_or_the_white_floor():
    rng = np.random.default_rng(2000)
    drive = 0.5 * np.repeat(rng.standard_normal(30_000), 2)
    times = (np.arange(60_000) + 0.5) / 100
    trains = [train(np.repeat(times, rng.poisson(0.1 * np.exp(drive))), 600) for _ in range(10)]
    lfp, options = signal(drive, 100, 0.005), {"max_frequency": 10, "bin_size": 10 * pq.ms}
    merged = train(np.sort(np.concatenate([unit.magnitude for unit in trains])), 600)
    several = analyse(trains, lfp, **options).average()
    assert several.coherence(0, 1).magnitude.mean() > 0.8
    alone = analyse(merged, lfp, **options).average()
    assert not alone.determined(0, 1).any()
    assert (alone.coherence_interval(0, 1)[1] == 1).all()
    white = analyse(merged, lfp, method=Calibrated(noise="poisson"), **options).average()
    assert (white.power_p_values(0) < 1e-3).all()


def test_where_the_spikes_contradict_the_white_floor_coherence_is_undetermined():
    pooled = neurons("regular", 2000).estimate(method=Calibrated(noise="poisson")).average()
    row = pooled.band(6, 10).iloc[0]
    assert np.isnan(row.coherence)
    assert row.coherence_low < 0.64 and row.coherence_high == 1
    assert pooled.determined(0, 1)[0, 29:34].sum() <= 1


def test_no_interval_of_a_sparse_unit_has_zero_width():
    result = simulate.coupling(seed=12, n_units=1, firing_rate=1).estimate()
    for estimate in (result, result.average()):
        for low, high in (estimate.coherence_interval(0, 1), estimate.psd_interval(0)):
            assert (high.magnitude - low.magnitude).min() > 0.05
        assert not estimate.determined(0, 1)[:, 29:34].any()


def test_windows_with_little_data_rest_on_the_pooled_value():
    assert mean_scores(study.steady, 4, n_units=1)["distance"] < 0.05


def test_steady_units_show_no_episodes():
    for seed in range(2000, 2004):
        options = {"modulation": 0, "n_units": 8, "firing_rate": 1, "sampling_rate": 100}
        result = simulate.coupling(seed=seed, duration=20 * pq.min, **options).estimate()
        assert result.power_p_values(0).magnitude.min() > 1e-4
        assert np.ptp(np.log10(result.psd(0).magnitude), axis=0).max() < 0.3


@pytest.mark.rate
def test_the_power_interval_covers_the_latent_spectrum():
    covered = []
    for seed in range(2000, 2008):
        run = neurons("Poisson", seed, bandwidth=1.5)
        low, high = (limit.magnitude for limit in run.estimate().average().psd_interval(0))
        truth = run.truth.average().psd(0).magnitude
        covered.append(((low <= truth) & (truth <= high))[:, 20:44])
    assert_at_least(np.mean(covered), 0.95, n=np.size(covered) // 2)


def test_only_an_ensemble_has_a_test_of_power(result, simulation):
    for estimate, channel in ((result, "lfp"), (simulation.estimate(method="psth"), 0)):
        with pytest.raises(ValueError, match="no noise floor"):
            estimate.power_p_values(channel)


@pytest.mark.filterwarnings("ignore:.*has dropouts")
def test_real_theta_coherence_bears_edits_and_the_stimulus_line_is_found(data):
    results = {e: analyse(*real_recordings.load(data, e, seed=2000)) for e in real_recordings.EDITS}
    moved = np.array([real_recordings.theta(estimate.average()) for estimate in results.values()])
    assert (np.abs(moved[1:] - moved[0]) < [0.15, 0.1, 0.15]).all()
    first, *edited = (
        estimate.average(t_stop=600 * pq.s).band(6, 10).iloc[0] for estimate in results.values()
    )
    assert all(row.coherence_low < first.coherence < row.coherence_high for row in edited)
    before, during = (results["as recorded"].average(*s * pq.s) for s in ([0, 600], [600, 1800]))
    line = near(before, 13.33, 0.125)
    assert during.power_p_values(0).magnitude[0, line] < 0.05 / len(line)
    assert before.power_p_values(0).magnitude[0, line] > 0.005  # not detected


@pytest.mark.filterwarnings("ignore:.*has dropouts")
def test_coupling_at_the_stimulus_line_starts_and_stops_with_the_pulses(data):
    result = analyse(*real_recordings.load(data))
    line, times = near(result, 13.33, 0.125), result.times.magnitude
    coherence, shown = result.coherence(0, 1).magnitude[:, line], result.determined(0, 1)[:, line]
    assert coherence[(times > 620) & (times < 1780)].min() > 0.8
    assert coherence[(times < 480) | (times > 1820)].max() < 0.4
    assert shown[(times > 620) & (times < 1780)].mean() > 0.8
    assert not shown[(times < 580) | (times > 1820)].any()


@pytest.mark.rate
def test_a_floor_that_may_hide_the_rhythm_widens_the_interval():
    """A regular unit's own spectrum rises near its rate, where this drive lies too."""
    scores = mean_scores(study.coupled, 8, kind="1 regular at 40 Hz", truth=0.25)
    assert_at_least(scores["coverage"], 0.95, n=8)
