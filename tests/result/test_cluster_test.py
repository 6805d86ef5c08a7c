"""`cluster_test` in its forms, and `split`."""

import neo
import numpy as np
import pandas as pd
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import cluster_rates
from elephant_ppmt import PPMTWarning, cluster_test, load, simulate
from elephant_ppmt_adapters.diagnostics import collecting
from helpers import analyse, assert_close, seconds, simulated
from rates import assert_at_least, assert_at_most
from simulations import gamma_trials

SLIDING = {"window_size": 0.25 * pq.s, "overlap": 0.6, "max_frequency": 80}


def of_trials(seed, options=None, **design):
    return analyse(gamma_trials(seed, **design).block(), **SLIDING | (options or {}))


@pytest.fixture(scope="module")
def task():
    return analyse(simulate.task(seed=2000), **SLIDING)


@pytest.fixture(scope="module")
def conditions(task):
    return task.split("condition")


def assert_the_event(found, sign=1):
    best = found.table.iloc[0]
    assert best["p"] < 0.05 and best["sign"] == sign
    assert -0.5 < best["t_start"] < 0.1 and 0.4 < best["t_stop"] < 1.1
    assert 10 < best["low"] < 40 < best["high"]


def test_each_form_finds_the_event(conditions):
    attend, ignore = conditions["attend"], conditions["ignore"]
    assert_the_event(cluster_test(ignore, attend, pair=("lfp", "units")))
    assert_the_event(cluster_test(attend, ignore), sign=-1)
    assert_the_event(cluster_test(attend, baseline=seconds(-1, -0.2)))
    assert_the_event(cluster_test(attend))
    assert cluster_test(ignore, baseline=seconds(-1, 0)).table["p"].min() > 0.05  # its rate doubles


def test_power_and_two_ensembles_show_it_too():
    design = {"rates": [40] * 6, "depth": 0.7, "on": (0, 0.5)}
    assert_the_event(
        cluster_test(of_trials(2000, **design), channel=0, baseline=seconds(-0.8, -0.2))
    )
    block = gamma_trials(2000, **design).block()
    block.groups = [
        neo.Group([t for s in block.segments for t in s.spiketrains[n::2]], name=f"{n}")
        for n in (0, 1)
    ]
    found = cluster_test(analyse(block, **SLIDING), pair=("0", "1"))
    assert_the_event(found)
    assert found.difference.units == 1 / pq.Hz**2


def test_the_table_and_the_maps_agree_and_a_seed_repeats(conditions):
    found, again, other = (cluster_test(*conditions.values(), seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(found.table, again.table)
    assert (found.table["p"] != other.table["p"]).any()
    assert found.table["p"].is_monotonic_increasing
    masses = [found.z.magnitude[found.labels.magnitude == n].sum() for n in found.table["label"]]
    assert_close(found.table["mass"], masses, rtol=1e-4)
    alone = cluster_test(conditions["attend"]).difference
    expected = conditions["attend"].coupled_power(0, 1)
    assert_close(alone, expected, atol=1e-4 * expected.magnitude.max())
    assert_close(alone.times, expected.times, atol=1e-9)


@pytest.mark.parametrize("subtract_evoked", [False, True])
def test_a_split_condition_is_the_analysis_of_its_own_trials(subtract_evoked, tmp_path):
    block, alone = simulate.task(seed=2000, n_trials=24), neo.Block()
    part = analyse(block, subtract_evoked=subtract_evoked, **SLIDING).split("condition")["ignore"]
    alone.segments = simulate.task(seed=2000, n_trials=24).segments[1::2]
    expected = analyse(alone, subtract_evoked=subtract_evoked, **SLIDING)
    part.save(tmp_path / "part.nwb")
    for found in (part, load(tmp_path / "part.nwb")):
        assert found.annotations["n_trials"] == 12
        assert_close(found.coupled_power(0, 1), expected.coupled_power(0, 1), atol=1e-5)
        assert_close(found.psd(1), expected.psd(1), rtol=1e-4)


@settings(max_examples=5)
@given(seed=st.integers(2000, 3000), gain=st.sampled_from([-1.0, 1e-6, 1e4]))
def test_z_turns_with_the_order_of_the_sides_and_not_with_a_sides_lfp_gain(seed, gain):
    first, second = gamma_trials(seed, 12, [8, 20]), gamma_trials(seed + 1, 20, [20, 20], depth=0.2)
    z = cluster_rates.null_map(first, second).z
    assert np.isfinite(z).all() and np.abs(z).max() > 1.5
    np.testing.assert_allclose(cluster_rates.null_map(second, first).z, -z, atol=1e-3)
    amplified = second._replace(lfp=gain * second.lfp)
    np.testing.assert_allclose(cluster_rates.null_map(first, amplified).z, z, atol=1e-3)


def test_a_signals_power_is_compared_in_one_unit():
    first, block = of_trials(2000), gamma_trials(2001).block()
    plain = cluster_test(first, analyse(block, **SLIDING), channel="lfp")
    for trial in block.segments:
        trial.analogsignals = [trial.analogsignals[0].rescale("uV")]
    scaled = cluster_test(first, analyse(block, **SLIDING), channel="lfp")
    assert_close(scaled.difference, plain.difference, atol=1e-5)


def test_a_continuous_recording_is_a_map_of_one_window():
    result = analyse(*simulated(2000, 400, onset=200 * pq.s, sampling_rate=250), overlap=0.5)
    found = cluster_test(result.average(t_stop=200 * pq.s), result.average(t_start=200 * pq.s))
    best = found.table.iloc[0]
    assert found.z.shape == cluster_test(result).z.shape == (1, 100)
    assert best["p"] < 0.01 and best["sign"] == 1 and 5 < best["low"] < 8 < best["high"] < 11


def test_six_recordings_have_32_patterns_of_signs():
    results = [of_trials(seed, n_trials=12, depth=0.9, on=(0, 0.5)) for seed in range(2000, 2006)]
    assert cluster_test(results, baseline=seconds(-0.8, -0.2)).table["p"][0] == 1 / 32
    with pytest.raises(ValueError, match="needs 6"):
        cluster_test(results[:5])
    with pytest.raises(ValueError, match="twice"):
        cluster_test([*results, results[0]])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"channel": 0}, "second result or a baseline"),
        ({"channel": 0, "pair": (0, 1)}, "either pair or channel"),
        ({"baseline": seconds(-1, -0.9)}, "no whole window lies within"),
        ({"baseline": seconds(-1, 2)}, "no whole window lies outside"),
        ({"n_draws": 0}, "n_draws"),
    ],
)
def test_bad_requests_are_refused(task, options, text):
    with pytest.raises(ValueError, match=text):
        cluster_test(task, **options)


def test_what_the_data_cannot_say_is_refused(task, conditions):
    with pytest.raises(ValueError, match="share some of their data"):
        cluster_test(task, conditions["attend"])
    with pytest.raises(ValueError, match="lone unit"):
        cluster_test(of_trials(2000), of_trials(2001), channel=0)
    with pytest.raises(ValueError, match="5 trials"):
        cluster_test(of_trials(2000, n_trials=4))
    with pytest.raises(ValueError, match="differ in their nw"):
        cluster_test(of_trials(2000), of_trials(2001, {"nw": 3}))
    trials = gamma_trials(2000)
    trials.counts[..., :200] = 0
    with collecting(), pytest.raises(ValueError, match="no window of the baseline"):
        cluster_test(analyse(trials.block(), **SLIDING), baseline=seconds(-0.8, -0.1))


def test_what_weakens_the_test_is_warned_of():
    trials = gamma_trials(2000)
    trials.lfp[3] *= 20
    with collecting():
        with_artefact = analyse(trials.block(), **SLIDING)
    with pytest.warns(PPMTWarning, match="one-trial-dominates"):
        cluster_test(with_artefact, of_trials(2001))
    few, many = (of_trials(n, n_trials=n, rates=[10] * 3) for n in (10, 40))
    with pytest.warns(PPMTWarning, match="trials-unequal"):
        cluster_test(few, many, channel=0)
    with pytest.warns(PPMTWarning, match="unit-mix-differs"):
        cluster_test(many, of_trials(2001))


@pytest.mark.rate
@pytest.mark.parametrize(
    "study",
    [
        "between: three times the rate",
        "between: weak coupling in both",
        "baseline: the rate triples",
        "none: uncoupled",
        "power: LFP, baseline",
    ],
)
def test_false_clusters_are_rare(study):
    p = [cluster_rates.p_of_run(study, seed) for seed in range(2000, 2040)]
    assert_at_most(np.mean(np.array(p) <= 0.05), 0.05, n=40)


@pytest.mark.rate
def test_a_weak_event_is_found_about_as_often_as_by_permuting_classical_coherence():
    ours, classical = (
        np.mean([cluster_rates.p_of_run(study, seed) <= 0.05 for seed in range(2000, 2100)])
        for study in ("event begins: between", "event begins: classical")
    )
    assert classical > 0.4
    assert_at_least(ours, classical, n=100)


@pytest.mark.rate
def test_random_halves_of_real_bursty_units_seldom_differ(data):
    p = [cluster_rates.p_of_run("real: theta, one thinned", seed) for seed in range(2000, 2060)]
    assert_at_most(np.mean(np.array(p) <= 0.05), 0.05, n=60)
