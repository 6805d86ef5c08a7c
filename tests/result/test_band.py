"""The tables: a band's coupling, and its difference between conditions."""

import gc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as dsp
from scipy import stats

from elephant_ppmt import Published, compare
from elephant_ppmt.stats.band import Band
from helpers import analyse, epoch, seconds, signal, simulated
from simulations import Draws

NUMBERS = ["coupled_power", "coherence", "classical_coherence", "phase", "delay"]


def test_two_signals_give_the_closed_form():
    """y is x, 20 ms later, plus as much noise: coherence 1/2, and half of x's band explained."""
    x, noise = np.random.default_rng(2000).standard_normal((2, 60_005))
    both = signal(np.column_stack([x[5:], x[:-5] + noise[5:]]), rate=250)
    row = analyse(None, both).band(5, 15).iloc[0]
    truth = {"coupled_power": 0.5 * 10 / 125, "coherence": 0.5, "delay": 0.02}
    for name, value in (truth | {"phase": -2 * np.pi * 10 * 0.02}).items():
        assert row[name] == pytest.approx(value, rel=0.07)
        assert row[f"{name}_low"] < row[name] < row[f"{name}_high"]
    f, classical = dsp.coherence(*both.magnitude.T, fs=250, nperseg=1000)
    assert row.classical_coherence == pytest.approx(classical[(f > 5) & (f < 15)].mean(), abs=0.02)


@pytest.mark.parametrize(("rate", "design"), [(1, {}), (20, {}), (20, {"regularity": 4})])
def test_coupled_power_of_one_unit_does_not_depend_on_its_rate(rate, design):
    options = {"n_units": 1, "firing_rate": [rate], "sampling_rate": 250, "modulation": 0.5}
    runs = [simulated(seed, 600, **options, **design) for seed in range(2000, 2008)]
    table = pd.concat(analyse(*run, average=True).band(6, 10) for run in runs)
    assert table.coupled_power.mean() == pytest.approx(0.63 * 0.5**2, rel=0.15)
    assert table.firing_rate.mean() == pytest.approx(rate, rel=0.05)


def test_uncoupled_units_give_uniform_p_and_no_coupled_power():
    units, lfp = simulated(2000, 200, n_units=100, coherence=0, modulation=0, bursts=0.5)
    table = analyse([[u] for u in units], lfp, pairs="spike-lfp", average=True).band(6, 10)
    assert stats.kstest(table.p, "uniform").pvalue > 0.01
    np.testing.assert_allclose(table.q, stats.false_discovery_control(table.p))
    assert abs(stats.ttest_1samp(table.coupled_power, 0).statistic) < 3
    assert table.coherence.notna().sum() <= 2  # latent power is detected at the 0.5% level
    assert (table.coherence_low < 0.05).all()
    assert table[["coherence_low", "coherence_high"]].notna().all(axis=None)


@pytest.mark.parametrize("lag", [0, 5])
def test_two_rhythms_have_a_delay_only_if_their_phases_lie_on_one_line(lag):
    draws = Draws(2000, 300)
    slow, fast = (dsp.hilbert(draws.rhythm(peak, 0.6)) for peak in (6, 10))
    units = draws.units(np.exp(0.4 * (slow + fast * np.exp(1j * (not lag))).real), 20, 3)
    row = analyse(units, draws.lfp(np.roll((slow + fast).real, lag))).band(4, 12).iloc[0]
    assert row.delay == pytest.approx(0.02 if lag else np.nan, abs=0.003, nan_ok=True)


@pytest.mark.parametrize("level", [0.9, 0.95, 0.99])
def test_an_interval_of_coupled_power_leaves_out_zero_where_the_test_rejects(level):
    units, lfp = simulated(
        2000, 200, n_units=60, firing_rate=0.6, modulation=0.35, sampling_rate=100
    )
    table = analyse(units, lfp, average=True).band(6, 10, per_unit=True, level=level)
    assert 0.1 < np.mean(table.p < 1 - level) < 0.9
    np.testing.assert_array_equal(table.coupled_power_low > 0, table.p < 1 - level)


def test_counts_are_those_of_the_time_pooled(units, lfp):
    row = analyse(units, lfp, exclude=epoch((0, 8))).band(6, 10).iloc[0]
    count = sum(np.sum(unit.magnitude >= 8) for unit in units)
    assert (row.n_units, row.n_spikes) == (6, count)
    assert row.firing_rate == pytest.approx(count / 6 / 52)


def test_a_turned_pair_has_the_opposite_phase_and_delay(result):
    table = pd.concat(
        [result.band(6, 10, pairs=[pair]) for pair in ((0, 1), (1, 0))], ignore_index=True
    )
    assert table.channel_i.tolist() == ["units", "lfp"]
    assert table.phase[0] == pytest.approx(-table.phase[1], abs=0.05)


@pytest.mark.filterwarnings("ignore:the tapers' half-bandwidth")
@given(low=st.floats(0, 23), width=st.floats(0.05, 2), level=st.floats(0.5, 0.99))
def test_any_band_has_ordered_limits(result, low, width, level):
    row = result.band(low, low + width + 0.1 * (low < 0.2), level=level).iloc[0]
    assert row.coupled_power_low <= row.coupled_power_high
    assert 0 <= row.coherence_low <= row.coherence_high <= 1
    assert 0 <= row.p <= 1


@pytest.mark.parametrize("options", [{}, {"overlap": 0.5}, {"method": "psth"}])
def test_average_true_agrees_with_averaging_afterwards(options):
    units, lfp = simulated(2001, 300, bursts=0.5)
    given = {"a": units[:10], "b": units[10:19], "c": units[19:]}, lfp
    options = options | {"exclude": epoch((30, 41))}
    pooled, later = analyse(*given, average=True, **options), analyse(*given, **options).average()
    for pair in pooled.pairs:
        known = later.determined(*pair)
        gap = np.abs(pooled.coherence(*pair).magnitude - later.coherence(*pair).magnitude)
        assert gap[known].max(initial=0) < 0.02
    assert later.determined("a", "lfp").any()
    np.testing.assert_allclose(*(r.band(6, 10)[NUMBERS] for r in (pooled, later)), atol=0.01)


def test_compare_finds_a_change_of_coupling_and_not_one_of_rate():
    designs = {}, {"firing_rate": 20, "bursts": 0.55}, {"coherence": 0.25}
    usual, busy, weak = (
        analyse(*simulated(2000 + n, 150, **design), average=True)
        for n, design in enumerate(designs)
    )
    assert compare(usual, busy, 6, 10).coherence_p[0] > 0.05
    row, back = (compare(*both, 6, 10).iloc[0] for both in ((usual, weak), (weak, usual)))
    assert row.coherence_p < 0.001
    assert row.coherence_low < 0.25 - 0.64 < row.coherence_high
    assert row.coherence_first == usual.band(6, 10).coherence[0]
    assert (back.phase_difference, back.phase_p) == pytest.approx(
        (-row.phase_difference, row.phase_p)
    )


def test_compare_takes_phase_the_short_way_round():
    first, second = (analyse(*simulated(2000 + n, phase=p)) for n, p in enumerate((3.0, -3.0)))
    assert compare(first, second, 6, 10).phase_difference[0] == pytest.approx(0.28, abs=0.2)


def test_compare_says_when_it_pairs_units_that_may_be_other_cells():
    def of(seed, n_units, source):
        units, lfp = simulated(seed, 40, n_units=n_units, sampling_rate=100)
        result = analyse({str(n): unit for n, unit in enumerate(units)}, lfp, average=True)
        result.annotate(source=source)
        return result

    first = of(2000, 2, "a.nwb")
    assert len(compare(first, of(2001, 2, "a.nwb"), 6, 10)) == 3
    with pytest.warns(UserWarning, match=r"paired by name.* '2' are left out"):
        compare(first, of(2001, 3, "a.nwb"), 6, 10)
    with pytest.warns(UserWarning, match=r"paired by name.* different recordings"):
        compare(first, of(2001, 2, "b.nwb"), 6, 10)


def test_tables_refuse_what_they_cannot_say(result, units, lfp):
    halves = result.average(*seconds(0, 28)), result.average(*seconds(28, 60))
    assert len(compare(*halves, 6, 10)) == 1
    for call, cause in (
        (lambda: result.band(10, 6), "low must be under"),
        (lambda: result.band(30, 40), "not within the result's frequencies"),
        (lambda: analyse(units).band(6, 10), "no pairs"),
        (lambda: compare(result, halves[0], 6, 10), "share some of their data"),
        (lambda: compare(result, analyse({"x": units}, lfp), 6, 10), "lacks the channels"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_a_method_without_statistics_says_so(units, lfp):
    result = analyse(units, lfp, max_frequency=5, method=Published(n_iterations=1))
    with pytest.raises(ValueError, match="published"):
        result.band(1, 4)


def test_xarray_has_the_same_numbers_with_labels_and_units(units, lfp):
    result = analyse(units, lfp, exclude=epoch((9, 10)))
    dataset = result.to_xarray()
    assert dataset.frequency.attrs["units"] == "Hz"
    assert dataset.psd_units.values.tolist() == ["1/Hz", "uV**2/Hz"]
    np.testing.assert_array_equal(dataset.time, result.times.magnitude)
    np.testing.assert_allclose(
        dataset.coherence.sel(pair="ensemble 0 ~ lfp"), result.coherence(0, 1).magnitude
    )
    assert "ensemble 0" in repr(result)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_xarray_goes_to_netcdf_and_back(result, tmp_path):
    import xarray

    dataset = result.to_xarray()
    dataset.to_netcdf(tmp_path / "result.nc", auto_complex=True)
    with xarray.open_dataset(tmp_path / "result.nc", auto_complex=True) as opened:
        xarray.testing.assert_equal(opened, dataset)


def test_a_table_frees_each_batch_of_pairs_without_the_garbage_collector():
    result = analyse(*simulated(2000, 100), average=True)
    gc.collect()
    gc.disable()
    try:
        result.band(6, 10)
        kept = [item for item in gc.get_objects() if type(item) is Band]
    finally:
        gc.enable()
    assert not kept
