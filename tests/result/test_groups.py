"""`band(by=...)` and `compare_groups`."""

import neo
import numpy as np
import pandas as pd
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import changes as study
from elephant_ppmt import compare_groups, cut_trials, load
from elephant_ppmt.stats.contrasts import Groups
from helpers import epoch, mean_scores, seconds, segment_of, signal
from simulations import Draws, analyse

NUMBERS = ["n_spikes", "coupled_power", "coupled_power_low", "coherence", "phase", "p"]


@pytest.fixture(scope="module")
def recording():
    draws = Draws(2000, 240)
    return draws.coupled(np.where(draws.times < 120, 0.1, 0.7), rate=4)


@pytest.fixture(scope="module")
def result(recording):
    return analyse(*recording, average=False)


def labelled(*rows):
    starts, stops, labels = zip(*rows, strict=True)
    return neo.Epoch(starts * pq.s, np.subtract(stops, starts) * pq.s, np.array(labels))


def test_each_span_is_what_its_own_average_gives(result):
    table = result.band(6, 10, by=2 * pq.min)
    assert table.group.tolist() == ["0 to 120 s", "120 to 240 s"]
    assert (table.group_value.tolist(), table.seconds.tolist()) == ([60, 180], [120, 120])
    spans = pd.concat(result.average(*seconds(a, a + 120)).band(6, 10) for a in (0, 120))
    np.testing.assert_allclose(table[NUMBERS], spans[NUMBERS], rtol=1e-6)


def test_a_window_counts_for_the_label_that_covers_over_half_of_it(result):
    by = labelled((117.9, 240, "run"), (0, 1.5, "rest"), (2, 102, "rest"), (300, 310, "later"))
    table = result.band(6, 10, by=by)
    assert table.group.tolist() == ["rest", "run", "later"]
    assert table.seconds.tolist() == [100, 124, 0]
    assert table.attrs["seconds_in_no_group"] == 16
    assert table.group_value.isna().all() and table.iloc[2][NUMBERS[1:]].isna().all()
    tests = compare_groups(result, 6, 10, by=by)
    assert tests.coherence_p[0] < 1e-3 and "coherence_slope" not in tests


def test_a_covariate_may_be_irregular_with_gaps_and_in_any_unit(result):
    times = np.delete(np.arange(0, 240, 0.1), slice(400, 600))
    values = np.where((times > 200) & (times < 208), np.nan, times / 100)
    speed = neo.IrregularlySampledSignal(times * pq.s, values * pq.m / pq.s, name="speed")
    table = result.band(6, 10, by=(speed, [0, 120, np.inf] * pq.cm / pq.s))
    assert table.seconds.tolist() == [100, 112]
    assert table.group_value[0] == pytest.approx(0.62, abs=0.01)
    assert result.band(6, 10, by=(speed, 4)).seconds.between(52, 56).all()
    row = compare_groups(result, 6, 10, by=(speed, [0, 1.2, 3])).iloc[0]
    rise = np.diff(table.coherence) / np.diff(table.group_value)
    assert row.coherence_slope == pytest.approx(rise[0], rel=0.05)
    assert 0 < row.coherence_slope_low < row.coherence_slope < row.coherence_slope_high


def test_time_in_no_group_gets_a_word(result):
    with pytest.warns(UserWarning, match="160 s, 67% of the time, is in no group"):
        result.band(6, 10, by=labelled((0, 40, "a"), (40, 80, "b")))


def test_rows_follow_the_pairs_and_then_the_groups(recording):
    units, lfp = recording
    result = analyse({"a": units[:10], "b": units[10:]}, lfp, average=False, overlap=0.5)
    table = result.band(6, 10, by=80 * pq.s, pairs="spike-lfp")
    assert table.channel_i.tolist() == list("aaabbb")
    assert table.seconds[:3].sum() == pytest.approx(240)
    np.testing.assert_allclose(table.q, stats.false_discovery_control(table.p))


def test_trials_group_by_annotation_by_their_clock_and_by_the_recordings(recording, tmp_path):
    times = np.arange(2, 238, 5.0)
    events = neo.Event(times * pq.s, array_annotations={"late": times > 120})
    trials = cut_trials(segment_of(recording[0], recording[1]), events, around=seconds(-2, 2))
    analyse(trials, window=2, average=False).save(tmp_path / "r.nwb")
    result = load(tmp_path / "r.nwb")
    by_label = result.band(6, 10, by="late")
    assert by_label.group.tolist() == [False, True]
    assert by_label.coherence[1] > by_label.coherence[0] + 0.3
    by_time = result.band(6, 10, by=(signal(np.arange(2400) / 10, 10), [0, 119.5, 240]))
    np.testing.assert_allclose(by_time[NUMBERS], by_label[NUMBERS])
    assert result.band(6, 10, by=2 * pq.s).group_value.tolist() == [-1, 1]
    assert result.band(6, 10, by=labelled((-2, 0, "a"), (0, 2, "b"))).seconds.tolist() == [96, 96]


def test_what_cannot_be_grouped_is_refused_with_its_cause(result):
    still = signal(np.zeros(2400), 10)
    for estimate, by, cause in (
        (result, 1 * pq.s, "less than the 4 s"),
        (result, labelled((0, 100, "a"), (50, 240, "b")), "'a', 'b' overlap, first at 52 s"),
        (result, epoch((500, 600)), "no window into a group"),
        (result, (still, 3), "is 0 in too many windows"),
        (result, (still, [1, 0]), "rising edges"),
        (result, (signal(np.zeros((2400, 2)), 10), 2), "one column"),
        (result, "side", "keeps no trials"),
    ):
        with pytest.raises(ValueError, match=cause):
            estimate.band(6, 10, by=by)
    with pytest.raises(TypeError, match="by must be a duration"):
        result.band(6, 10, by=30)
    with pytest.raises(ValueError, match="needs two groups"):
        compare_groups(result, 6, 10, by=240 * pq.s)


@given(st.integers(0, 10_000), st.integers(3, 20), st.integers(3, 20))
def test_two_independent_groups_give_welchs_test(seed, first, second):
    rng = np.random.default_rng(seed)
    samples, errors = [rng.normal(0, 1, first), rng.normal(1, 2, second)], np.zeros((2, 20, 1))
    for group, sample in enumerate(samples):
        errors[group, : len(sample), 0] = (sample - sample.mean()) / np.sqrt(
            len(sample) * (len(sample) - 1)
        )
    sizes = np.array([[first], [second]], float)
    groups = Groups(
        np.array([[sample.mean()] for sample in samples]), errors, sizes - 1, sizes, np.arange(2)
    )
    welch = stats.ttest_ind(*samples[::-1], equal_var=False)
    assert groups.p_of_no_difference()[0] == pytest.approx(welch.pvalue)
    limits = groups.contrast(np.array([[-1.0], [1.0]]), 0.95)[1:]
    np.testing.assert_allclose(np.ravel(limits), welch.confidence_interval(), atol=1e-3)


def test_a_covariate_that_only_drives_the_rate_makes_no_difference():
    scores = mean_scores(study.no_difference, 15, bins=3, wander=20)
    assert np.mean(list(scores.values())) <= 0.12


def test_rising_coherence_and_a_change_at_an_event_are_found():
    assert mean_scores(study.rising, 3)["found"] == 1
    scores = study.event_course(2000, after=0.7)
    assert scores["coherence"]
    assert (scores["before"], scores["after"]) == pytest.approx((0.3, 0.7), abs=0.12)
