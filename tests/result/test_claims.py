"""From a table of pairs to a claim: `summarize`, `regress_out` and `peaks`."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as dsp
from scipy import stats

import table_studies as study
from elephant_ppmt import regress_out, summarize
from helpers import mean_scores, signal
from rates import assert_at_least
from simulations import Draws, analyse

pytestmark = pytest.mark.filterwarnings("ignore:.*is NaN$")


def rows(values, n_spikes=10**9, phase=0.0, **columns):
    values = np.asarray(values, float)
    limits = {"coupled_power_low": values - 1e-9, "coupled_power_high": values + 1e-9}
    phases = {"phase": phase, "phase_low": phase - 1e-3, "phase_high": phase + 1e-3}
    return pd.DataFrame(
        {"coupled_power": values, "n_spikes": n_spikes, "q": 0.01, **limits, **phases, **columns}
    )


@given(st.integers(0, 10_000))
def test_equally_precise_repeats_give_students_interval_and_paired_test(seed):
    first, second = np.random.default_rng(seed).uniform(0.1, 1, (2, 5))
    table = rows([*first, *second], animal=[*"vwxyz"] * 2, kind=[*"aaaaabbbbb"])
    found = summarize(table, by="kind", over="animal")
    assert (found.n_rows.tolist(), found.n_repeats.tolist()) == ([5, 5], [5, 5])
    limits = stats.ttest_1samp(first, 0).confidence_interval()
    assert (found.coupled_power_low[0], found.coupled_power_high[0]) == pytest.approx(
        limits, abs=1e-3
    )
    assert found.coupled_power_p[0] == pytest.approx(
        stats.ttest_rel(first, second).pvalue, rel=1e-3
    )


def test_a_unit_of_one_spike_does_not_move_the_mean_and_phases_wrap():
    values = [*np.linspace(0.05, 0.15, 30), -2.5]
    table = rows(values, [3000] * 30 + [1], np.resize([3.0, -3.0], 31))
    row = summarize(table).iloc[0]
    assert row.coupled_power == pytest.approx(0.1, abs=1e-3)
    assert abs(row.phase) == pytest.approx(np.pi, abs=0.02)
    assert (row.share_coupled, row.n_rows, row.n_too_sparse) == (1, 31, 1)
    with pytest.warns(UserWarning, match="2 of the 3 rows have fewer than 50 spikes"):
        assert summarize(rows([1, 2, 3], [50, 49, 0])).coupled_power[0] == 1


@given(st.integers(0, 10_000))
def test_each_unit_and_each_repeat_counts_alike(seed):
    rng = np.random.default_rng(seed)
    values, phases = rng.exponential(0.1, 12), rng.normal(1, 0.5, 12)
    table = rows(
        values, rng.integers(50, 10**5, 12), phases, cell=range(12), animal=[0] * 9 + [1, 1, 2]
    )
    for over in (None, "cell"):
        row = summarize(table, over=over).iloc[0]
        assert (row.coupled_power, row.phase) == pytest.approx(
            (values.mean(), stats.circmean(phases))
        )
    by_animal = table.groupby("animal").coupled_power.mean().mean()
    assert summarize(table, over="animal").coupled_power[0] == pytest.approx(by_animal)


def test_the_mean_phase_is_of_coupled_units_at_any_level_of_the_table():
    table = rows([0.1] * 4, phase=np.array([0.9, 1.1, 1.0, -2]), p=[0.01, 0.04, 1e-9, 0.06])
    wide = table.assign(phase_low=table.phase - [np.pi, 1, 2, 0.1], phase_high=table.phase + np.pi)
    error = np.sqrt(2 * np.sin(0.1) ** 2 / 6) / np.mean(np.cos([0.1, 0.1, 0]))
    for row in (summarize(variant).iloc[0] for variant in (table, wide)):
        assert row.phase == pytest.approx(1)
        assert row.phase_high - 1 == pytest.approx(np.arcsin(stats.t.isf(0.025, 2) * error), 1e-3)


def test_units_that_agree_are_known_no_better_than_the_best_of_them():
    errors = 0.2 * np.linspace(0.15, 0.6, 10) * stats.norm.isf(0.025)
    table = rows([0.2] * 10, coupled_power_low=0.2 - errors, coupled_power_high=0.2 + errors)
    row = summarize(table).iloc[0]
    assert (row.coupled_power_low, row.coupled_power_high) == pytest.approx(
        (0.2 - errors[0], 0.2 + errors[0])
    )
    assert row.phase_high == pytest.approx(np.arcsin(0.075 * stats.norm.isf(0.025)))
    between_animals = summarize(table.assign(animal=range(10)), over="animal").iloc[0]
    assert between_animals.coupled_power_high == pytest.approx(0.2)


@pytest.mark.rate
def test_the_mean_of_busy_units_in_a_short_recording_is_covered():
    scores = mean_scores(study.short_recording, 24)
    assert_at_least(scores["covered"], 0.95, n=24)
    assert_at_least(scores["phase covered"], 0.95, n=24)


def test_a_unit_counts_once_however_many_channels_it_is_paired_with():
    table = rows(np.linspace(0.1, 0.5, 8), channel_i=[*"abcdefgh"], channel_j="x", n_units=1)
    twice = pd.concat([table, table.assign(channel_j="y")])
    assert summarize(twice).coupled_power_low[0] == pytest.approx(
        summarize(table).coupled_power_low[0]
    )


@pytest.mark.rate
@pytest.mark.filterwarnings("ignore:.*(has no spikes|did not converge)")  # of a few spikes
def test_the_mean_of_simulated_units_of_any_rate():
    scores = mean_scores(study.one_recording, 16)
    assert scores["mean / truth"] == pytest.approx(1, abs=0.1)
    assert_at_least(scores["covered"], 0.95, n=16)


def test_what_cannot_be_summarized_is_refused():
    table = rows([0.1, 0.2], band_low=[6, 30], animal=["a", None])
    for options, cause in (
        ({}, "several bands"),
        ({"by": "kind"}, "no column 'kind'"),
        ({"by": "band_low", "over": "animal"}, "1 rows have no 'animal'"),
    ):
        with pytest.raises(ValueError, match=cause):
            summarize(table, **options)
    with pytest.raises(ValueError, match="lacks the columns 'q'"):
        summarize(table.drop(columns="q"))


def test_a_picked_up_rhythm_goes_and_a_channels_own_stays():
    scores = mean_scores(study.volume_conduction, 3, lag=0.02)
    assert scores["coupled before"] == 1
    assert scores["after"] <= 0.1
    assert scores["own coupling kept"] == pytest.approx(1, abs=0.1)


def test_gaps_other_rates_and_collinear_channels():
    draws = Draws(2000, 200, 1000)
    far, local = draws.rhythm(12, 2), 0.1 * draws.rng.standard_normal(200_000)
    mixed = signal(local + 0.5 * np.roll(far, 37) + 300, 1000, name="ca1")
    slower = dsp.resample_poly(far, 1, 4)[250:]
    others = signal(np.column_stack([slower, 1e-3 * slower + 5]), 250, 1.0, "mV")
    others.magnitude[20_000:20_500] = np.nan
    before = mixed.magnitude.copy(), others.magnitude.copy()
    cleaned = regress_out(mixed, others)
    np.testing.assert_array_equal(mixed.magnitude, before[0])
    np.testing.assert_array_equal(others.magnitude, before[1])
    assert (cleaned.name, cleaned.units, cleaned.shape) == ("ca1", mixed.units, mixed.shape)
    values, times = cleaned.magnitude[:, 0], draws.times
    assert np.isnan(values[(times < 0.99) | ((times > 81.01) & (times < 82.99))]).all()
    far_from_gaps = ((times > 4) & (times < 78)) | ((times > 86) & (times < 197))
    assert np.std((values - local)[far_from_gaps]) < 0.015


def test_regress_out_needs_little_beyond_its_result():
    def beyond(n):
        both = signal(np.random.default_rng(0).standard_normal((n, 2)), 1000)
        first, second = both[:, 0], both[:, 1]
        tracemalloc.start()
        regress_out(first, second)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - 8 * n

    assert beyond(3_000_000) < 1.2 * beyond(1_100_000)


def test_regress_out_names_what_is_wrong(lfp):
    with pytest.raises(ValueError, match="share 0 samples"):
        regress_out(lfp, signal(lfp.magnitude, t_start=1000.0))
    with pytest.warns(UserWarning, match="is the signal among them"):
        assert np.isnan(regress_out(lfp, lfp).magnitude).all()


def test_peaks_finds_two_bands_and_seldom_one_that_is_not_there():
    draws = Draws(2000, 300)
    theta, beta = draws.rhythm(), draws.rhythm(20, 1)
    found = analyse(
        draws.units(np.exp(0.3 * theta + 0.3 * beta), 20, 2), draws.lfp(theta + beta)
    ).peaks()
    np.testing.assert_allclose(found.frequency, [8, 20], atol=0.75)
    assert ((found.band_low < found.frequency) & (found.frequency < found.band_high)).all()
    np.testing.assert_allclose(found.coupled_power, 0.09, rtol=0.3)
    assert mean_scores(study.found_bands, 3, bursts=0.55)["uncoupled pairs with a band"] <= 0.05
    none = analyse(*draws.coupled(0.0, 0.0)).peaks(alpha=1e-4)
    assert none.empty and list(none) == list(found)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_peaks_places_a_line_and_finds_nothing_where_the_signal_is_silent(noise):
    draws = Draws(2000, 60, 1000)
    for frequency in (20, 20.4):
        sine = np.sin(2 * np.pi * frequency * draws.times)
        stimulus = draws.signal(sine + noise * draws.rng.standard_normal(len(sine)))
        found = analyse(draws.units(np.exp(1.5 * sine), 16, 30), stimulus, window=1, top=75).peaks()
        assert found.frequency.tolist() == pytest.approx([frequency], abs=0.2)


def test_a_slow_wander_that_leaks_into_a_band_is_named():
    draws = Draws(2000, 200)
    rhythm, wander = draws.rhythm(9, 2.5), draws.rhythm(0, 0.2)
    units = draws.units(np.exp(0.4 * rhythm), 20, 15)
    steady = analyse(units, draws.signal(rhythm + 2 * wander), window=1).band(6, 12)
    with pytest.warns(UserWarning, match=r"near 1 Hz that it leaks .* high-pass"):
        swamped = analyse(units, draws.signal(rhythm + 20 * wander), window=1).band(6, 12)
    assert swamped.coherence[0] < 0.85 < 0.95 < steady.coherence[0]
