"""The table of rhythms, and its comparisons."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quantities as pq

import real_recordings
import table_studies as study
from elephant_ppmt import compare, compare_groups, load, summarize
from elephant_ppmt.result.measures import peak_frequencies
from helpers import assert_close, epoch, mean_scores, signal, train
from rates import assert_at_least, assert_at_most
from simulations import Draws, analyse

MEASURES = ["power", "power_low", "power_high", "frequency", "frequency_high", "own_frequency"]


def sine(hertz, amplitude=1.0, seconds=80, seed=0):
    draws = Draws(seed, seconds)
    noise = 0.1 * draws.rng.standard_normal(len(draws.times))
    return amplitude * (np.cos(2 * np.pi * np.cumsum(hertz + 0 * draws.times) / 250) + noise)


@pytest.mark.parametrize("hertz", [7.9, 8.05, 8.2, 9.7])
@pytest.mark.parametrize("seconds", [24, 80])
def test_a_sine_has_its_power_and_frequency(hertz, seconds):
    row = analyse(None, signal(sine(hertz, 3, seconds), 250)).rhythm(6, 11).iloc[0]
    assert row.power == pytest.approx(4.5, rel=0.02) and row.power_unit == "uV**2"
    assert row.frequency == pytest.approx(hertz, abs=0.05)  # a tenth of the blur
    assert row.frequency_low < hertz < row.frequency_high < hertz + 0.3
    assert row.own_frequency == row.frequency and np.isnan([row.p, row.q]).all()


def test_the_taller_of_two_peaks_is_taken_and_both_are_listed():
    pooled = analyse(None, signal(sine(6.6) + sine(9.3, 2, seed=1) + sine(19, seed=2), 250))
    assert pooled.rhythm(5, 11).frequency[0] == pytest.approx(9.3, abs=0.05)
    assert pooled.rhythm(5, 8).frequency[0] == pytest.approx(6.6, abs=0.05)
    with pytest.warns(UserWarning, match="leaks through the tapers .* adds to its power"):
        assert np.isnan(pooled.rhythm(10, 16).frequency[0])
    assert_close(peak_frequencies(pooled, [0])[0], [6.6, 9.3, 19], atol=0.05)


@pytest.mark.rate
@pytest.mark.parametrize("units", [{}, {"count": 12, "rate": 5, "spread": np.pi}])
def test_frequency_is_unbiased_and_covered(units):
    n = 6 if units else 30
    scores = mean_scores(study.between_points, n, seconds=160, **units)
    assert scores["found"] == 1
    assert abs(scores["error / blur"]) < 0.1 + 0.6 / np.sqrt(n) * bool(units)
    assert_at_least(scores["covered"], 0.95, n)


@pytest.mark.rate
def test_a_spectrum_without_a_peak_has_no_frequency():
    runs = [study.no_peak(2000 + n, shape) for n, shape in enumerate(2 * list(study.BACKGROUNDS))]
    assert_at_most(pd.DataFrame(runs).to_numpy(float).mean(), 0.05, n=5 * len(runs))


def test_precessing_cells_run_faster_than_their_population():
    scores = mean_scores(study.precessing, 2, wander=0.3)
    assert list(scores.values()) == pytest.approx([8, 8.8], abs=0.15)


@pytest.mark.filterwarnings("ignore:.*has dropouts")
def test_a_real_channels_rhythm_depends_on_its_own_data_alone(data):
    units, lfp = real_recordings.load(data)
    span = {"t_start": 0 * pq.s, "t_stop": 1200 * pq.s}
    result = analyse(units, lfp, **span)
    table, alone = result.rhythm(6, 10), analyse(units, **span).rhythm(6, 10)
    assert_close(table[MEASURES][:1], alone[MEASURES], rtol=1e-3)
    assert table.frequency_low[0] < table.frequency[1] < table.frequency_high[0]
    second_half = result.rhythm(6, 10, by=600 * pq.s, channels=[0])[1:]
    expected = result.average(t_start=600 * pq.s).rhythm(6, 10)[:1]
    assert_close(second_half[MEASURES], expected[MEASURES], rtol=1e-3)


def test_groups_and_results_are_compared_by_frequency_and_power():
    hertz = 7.5 + 0.25 * (np.arange(250 * 120) // (250 * 40))
    result = analyse(None, signal(sine(hertz, seconds=120), 250))
    row = compare_groups(result, 6, 10, by=40 * pq.s, of="rhythm").iloc[0]
    assert row.frequency_slope_low < 0.25 / 40 < row.frequency_slope_high < 0.01
    assert row.frequency_p < 1e-4 < row.power_p
    in_millivolts = analyse(None, signal(sine(8.5, 2e-3, seed=1), 250, units="mV"))
    row = compare(result.average(t_stop=40 * pq.s), in_millivolts, 6, 10, of="rhythm").iloc[0]
    assert (row.frequency_difference, row.power_difference) == pytest.approx((1, 1.5), rel=0.03)
    assert row.power_low < row.power_difference < row.power_high and row.power_p < 1e-4


@pytest.mark.filterwarnings("ignore:.*leaks through the tapers")  # from 14 Hz
def test_rhythms_are_summarized_over_animals():
    tables = [
        analyse(None, signal(sine(hertz, seed=n), 250)).rhythm(6, 10).assign(animal=n)
        for n, hertz in enumerate((7, 8, 9, 14))
    ]
    table = pd.concat(tables)
    row = summarize(table, over="animal").iloc[0]
    assert (row.frequency, row.share_rhythmic) == pytest.approx((8, 0.75), abs=0.01)
    assert row.frequency_high == pytest.approx(8 + 4.303 / np.sqrt(3), abs=0.03)
    with pytest.raises(ValueError, match="powers in"):
        summarize(table.assign(power_unit=["uV**2", "mV**2"] * 2))


def test_rhythm_needs_no_data_but_its_groups_do(result, tmp_path):
    result.save(tmp_path / "r.nwb", data=False)
    shared = load(tmp_path / "r.nwb")
    assert_close(shared.rhythm(6, 10)[MEASURES], result.rhythm(6, 10)[MEASURES], rtol=1e-3)
    with pytest.raises(ValueError, match="needs the data"):
        shared.rhythm(6, 10, by=20 * pq.s)


@pytest.mark.filterwarnings("ignore:.*(has no spikes|in no group)")
def test_what_has_no_data_has_no_rhythm(units, lfp):
    result = analyse([units, [train([])]], lfp, exclude=epoch((20, 40)))
    table = result.rhythm(6, 10, by=20 * pq.s)
    assert table.power.notna().tolist() == [1, 0, 1, 0, 0, 0, 1, 0, 1]


def test_bad_questions_are_refused(result):
    with pytest.raises(ValueError, match="no channel is named 'CA3'"):
        result.rhythm(6, 10, channels=["CA3"])
    with pytest.raises(ValueError, match="of must be one of"):
        compare_groups(result, 6, 10, by=20 * pq.s, of="power")
    with pytest.raises(ValueError, match="give channels and not pairs"):
        compare_groups(result, 6, 10, by=20 * pq.s, of="rhythm", pairs=[(0, 1)])
    with pytest.raises(ValueError, match="analyse the recording again"):
        load(Path(__file__).parents[1] / "saved" / "format-3.nwb").rhythm(2, 10)


def test_units_that_never_fire_in_one_window_have_no_upper_limit():
    pooled = analyse([train([3.3, 9.0, 21.0]), train([30.0, 41.0, 50.0])])
    row = pooled.rhythm(6, 10).iloc[0]
    assert np.isnan(row.power) and (row.power_low, row.power_high) == (0, np.inf)
    assert np.isinf(pooled.psd_interval(0)[1]).all()
