"""The map of coupled power."""

import numpy as np
import pytest
import quantities as pq
from scipy.signal import windows

from elephant_ppmt import PPMTWarning, cluster_test, load
from helpers import analyse, assert_close, epoch, simulated
from simulations import gamma_trials

SLIDING = {"window_size": 0.256 * pq.s, "overlap": 0.75, "max_frequency": 80}


def band_sum(result, density, low, high):
    frequencies = result.frequencies.magnitude
    inside = (frequencies > low) & (frequencies < high)
    return np.nanmean(density.magnitude[:, inside].sum(axis=1)) * frequencies[0]


def test_in_trials_it_is_the_mean_product_of_different_trials():
    trials = gamma_trials(2000, n_trials=10)
    found = analyse(trials.block(), bin_size=4 * pq.ms, **SLIDING).coupled_power(0, 1)
    counts, lfp = trials.counts[:, 0, 48:112], trials.lfp[:, 48:112]  # window 3
    x, y = (
        np.fft.rfft((z - z.mean(axis=1, keepdims=True))[:, None] * windows.dpss(64, 2, 3))[
            ..., 1:21
        ]
        for z in (counts, lfp)
    )
    cross, rate = np.mean(x.conj() * y, axis=1), counts.mean(axis=1)
    pairs = [(a, b) for a in range(10) for b in range(10) if a != b]
    square = sum((cross[a] * cross[b].conj()).real for a, b in pairs) / sum(
        rate[a] * rate[b] for a, b in pairs
    )
    power = np.average(np.mean(np.abs(y) ** 2, axis=1), axis=0, weights=rate)
    expected = 2 * 0.004 * square / power / np.sinc(np.arange(1, 21) / 64) ** 2
    assert_close(found.magnitude[3], expected, atol=2e-3 * expected.max())
    assert found.units == 1 / pq.Hz and found.annotations["span"] == 0.256 * pq.s


@pytest.mark.parametrize("options", [{}, {"overlap": 0.75}, {"average": True}], ids=str)
@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_its_sum_over_a_band_is_that_of_the_table(options, pair):
    result = analyse(*simulated(2000, 300, sampling_rate=250, phase_spread=0.5), **options)
    expected = result.band(5.875, 10.125, pairs=[pair])["coupled_power"].item()
    density = np.nan_to_num(result.coupled_power(*pair).magnitude)
    assert band_sum(result, density * pq.Hz, 5.9, 10.1) == pytest.approx(expected, rel=0.15)


def test_so_it_is_in_trials_whatever_the_rate_and_the_phases():
    result = analyse(gamma_trials(2000, rates=[5, 20, 40], phase=[0, 2, 4]).block(), **SLIDING)
    expected = result.band(21.5, 60.5)["coupled_power"].item()
    assert band_sum(result, result.coupled_power(0, 1), 21.5, 60.5) == pytest.approx(
        expected, rel=0.15
    )
    assert expected == pytest.approx(0.25 * 0.85, rel=0.25)


@pytest.mark.parametrize("overlap", [0, 0.5, 0.9])
def test_overlapping_windows_of_uncoupled_bursty_units_leave_no_bias(overlap):
    result = analyse(*simulated(2000, 200, coherence=0, bursts=0.5, n_units=3), overlap=overlap)
    values = result.coupled_power(0, 1, span=40 * pq.s).magnitude
    assert abs(np.nanmean(values)) < 0.1 * np.nanstd(values)


def test_it_follows_an_onset_and_has_no_values_in_gaps():
    units, lfp = simulated(2000, 400, onset=200 * pq.s, sampling_rate=250)
    result = analyse(units, lfp, exclude=epoch((41, 42)))
    at_peak = result.coupled_power(0, 1).magnitude[:, 31]
    assert np.flatnonzero(np.isnan(at_peak)).tolist() == [10]
    assert np.nanmax(np.abs(at_peak[:42])) < 0.2 * at_peak[58:].min()


def test_what_cannot_be_mapped_is_refused(result, tmp_path):
    with pytest.raises(ValueError, match="give 20 s or more"):
        result.coupled_power(0, 1, span=8 * pq.s)
    with pytest.raises(ValueError, match="two different channels"):
        result.coupled_power(0, 0)
    result.save(tmp_path / "bare.nwb", data=False)
    with pytest.raises(ValueError, match="needs the data"):
        load(tmp_path / "bare.nwb").coupled_power(0, 1)
    assert load(tmp_path / "bare.nwb").average().coupled_power(0, 1).shape == (1, 100)


def test_an_evoked_response_is_warned_of_until_it_is_subtracted():
    block = gamma_trials(2000, depth=0, evoked=0.8).block()
    with pytest.warns(PPMTWarning, match="coupling-evoked"):
        assert analyse(block, **SLIDING).band(10, 30)["p"].item() < 0.01
    with pytest.warns(PPMTWarning, match="coupling-evoked"):
        cluster_test(analyse(block, **SLIDING))
    assert analyse(block, **SLIDING).phase_locking(10, 30)["p"].item() < 0.01
    induced = analyse(block, subtract_evoked=True, **SLIDING)
    assert min(induced.band(10, 30)["p"].item(), induced.phase_locking(10, 30)["p"].item()) > 0.01


def test_locking_that_is_not_evoked_outlasts_the_subtraction():
    block = gamma_trials(2000).block()
    plain, induced = (
        analyse(block, subtract_evoked=s, **SLIDING).phase_locking(30, 50) for s in (False, True)
    )
    assert induced["ppc"].item() == pytest.approx(plain["ppc"].item(), rel=0.15)
