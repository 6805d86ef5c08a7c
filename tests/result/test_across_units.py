"""Rows are known by what they are, and claims across them allow for what each row's limits know."""

import neo
import numpy as np
import pandas as pd
import pytest
import quantities as pq
from hypothesis import given, settings
from hypothesis import strategies as st

import claim_rates as study
from elephant_ppmt import Calibrated, PPMTWarning, compare, compare_groups, summarize
from helpers import analyse, epoch, mean_scores, simulated, train
from rates import assert_at_least, assert_at_most
from simulations import as_trials, sorted_twice

pytestmark = pytest.mark.filterwarnings("ignore:.*(groups-share-error|rows-left-out)")


@pytest.fixture(scope="module")
def busy():
    return analyse(*simulated(2000, 160, n_units=6, firing_rate=20))


@pytest.fixture(scope="module")
def halves(busy):
    return busy.band(6, 10, by=80 * pq.s, per_unit=True)


@given(order=st.permutations(range(12)))
@settings(max_examples=10)
def test_the_order_of_rows_changes_nothing(halves, order):
    expected = summarize(halves, by="group")
    pd.testing.assert_frame_equal(summarize(halves.iloc[order], by="group"), expected)


@pytest.fixture(scope="module")
def all_pairs(units, lfp):
    return analyse({f"u{n}": unit for n, unit in enumerate(units)}, lfp).band(6, 10)


@given(chosen=st.sets(st.sampled_from([f"u{n}" for n in range(6)]), min_size=1))
@settings(max_examples=10)
def test_choosing_rows_gives_the_mean_of_those_with_a_signal(all_pairs, chosen):
    rows = all_pairs[all_pairs["channel_i"].isin(chosen)]
    expected = rows.loc[rows["channel_j"] == "lfp", "coupled_power"]
    found = summarize(rows).iloc[0]
    assert (found["n_rows"], found["coupled_power"]) == (
        len(chosen),
        pytest.approx(expected.mean()),
    )


def test_a_table_without_the_kinds_of_its_channels_still_summarizes(all_pairs):
    old = all_pairs.drop(columns=["kind_i", "kind_j", "coherence_linear"])
    assert summarize(old)["coupled_power"][0] == summarize(all_pairs)["coupled_power"][0]


def test_undetermined_coherences_are_counted_and_give_no_mean(busy, all_pairs):
    table = busy.band(6, 10, per_unit=True)
    found = summarize(table).iloc[0]
    assert (found["n_undetermined"], found["coherence_missing"]) == (0, "")
    assert found["coherence"] == pytest.approx(table["coherence"].mean())
    sparse = summarize(all_pairs).iloc[0]
    assert sparse["n_undetermined"] > 0 and np.isnan(sparse["coherence"])
    assert "undetermined" in sparse["coherence_missing"]


def test_two_ensembles_give_one_row_in_either_order(units):
    a, b = units[:2], units[2:]
    rows = [analyse([*order]).band(6, 10).iloc[0] for order in ((a, b), (b, a))]
    names = ["coherence_low", "coherence_high", "classical_coherence", "p"]
    np.testing.assert_allclose(*(row[names].to_numpy(float) for row in rows), rtol=1e-5)
    assert rows[0]["phase"] == pytest.approx(-rows[1]["phase"])


def test_each_state_gets_the_spectrum_of_its_own_time():
    units, lfp = simulated(2000, 120)
    starts = np.arange(0, 120, 20)
    states = neo.Epoch(starts * pq.s, [20] * 6 * pq.s, np.array(["run", "rest"] * 3))
    spectra = analyse(units, lfp).average(by=states)
    rest = epoch(*((start, start + 20) for start in starts[1::2]))
    with pytest.warns(PPMTWarning, match="data-lost"):
        alone = analyse(units, lfp, exclude=rest, average=True)
    assert set(spectra) == {"run", "rest"}
    np.testing.assert_allclose(spectra["run"].psd(1).magnitude, alone.psd(1).magnitude, rtol=0.01)
    assert spectra["run"].band(6, 10)["coherence"][0] == pytest.approx(
        alone.band(6, 10)["coherence"][0], abs=0.02
    )


def test_two_factors_cross_and_each_has_its_column(simulation):
    block = as_trials(simulation, 4)
    for number, trial in enumerate(block.segments):
        trial.annotations["side"] = "left" if number < 5 else "right"
    result = analyse(block, window_size=2 * pq.s)
    table = result.band(6, 10, by=["side", 2 * pq.s])
    assert (
        list(zip(table["side"], table["seconds"], strict=True))
        == [("left", 10)] * 2 + [("right", 20)] * 2
    )
    left = result.split("side")["left"].band(6, 10, by=2 * pq.s)
    np.testing.assert_allclose(table["coupled_power"][:2], left["coupled_power"], rtol=1e-4)


def test_rhythms_and_tests_of_groups_come_per_unit(busy):
    rhythms = busy.rhythm(6, 10, per_unit=True).dropna(subset="unit")
    np.testing.assert_allclose(rhythms["frequency"], [8] * 6, atol=0.4)
    tests = compare_groups(busy, 6, 10, by=80 * pq.s, per_unit=True)
    assert tests["unit"].tolist() == rhythms["unit"].tolist()
    assert tests["coupled_power_q"].min() > 0.01


@pytest.mark.filterwarnings("ignore:.*sorted-twice")
def test_duplicate_spikes_are_listed_and_their_repair_can_be_turned_off(units, lfp, result):
    assert result.duplicates.empty
    times = sorted_twice([unit.magnitude for unit in units], np.random.default_rng(0))
    flawed = [train(spikes.clip(0, 60)) for spikes in times]
    repaired, plain = (
        analyse(flawed, lfp, method=Calibrated(repair_duplicates=repair))
        for repair in (True, False)
    )
    assert len(repaired.duplicates) == 1
    assert repaired.annotations["reassigned_share"][0] > 0.05
    assert plain.annotations["reassigned_share"][0] == 0
    assert plain.rhythm(15, 24)["power"][0] > repaired.rhythm(15, 24)["power"][0]


def test_two_classes_with_one_lfp_can_be_compared(units, lfp):
    first, second = analyse(units[:3], lfp), analyse(units[3:], lfp)
    with pytest.warns(PPMTWarning, match="same data of 'lfp'"):
        assert compare(first, second, 6, 10, of="rhythm")["channel"].tolist() == ["ensemble 0"]


@pytest.mark.rate
@pytest.mark.filterwarnings("ignore::elephant_ppmt.PPMTWarning")
@pytest.mark.parametrize(
    ("score", "n_runs"),
    [
        (study.steady_halves, 12),
        (study.other_mean_input, 10),
        (study.other_mix, 8),
        (study.uneven_wave, 6),
    ],
)
def test_what_does_not_differ_is_seldom_found(score, n_runs):
    assert_at_most(mean_scores(score, n_runs)["p < 0.05"], 0.05, n_runs)


@pytest.mark.rate
def test_coherences_that_differ_are_told_apart():
    assert_at_least(mean_scores(study.other_coherence, 6)["p < 0.05"], 0.95, 6)
