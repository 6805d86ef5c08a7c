"""The table of phase locking, against SciPy's steps and closed forms."""

from itertools import combinations

import numpy as np
import pytest
import quantities as pq
from scipy import signal as dsp

import real_recordings
import table_studies as study
from elephant_ppmt import compare, compare_groups, summarize
from helpers import analyse, assert_close, epoch, mean_scores, signal, train
from rates import assert_at_least, assert_at_most
from simulations import as_trials

TIMES = np.arange(60 * 500) / 500
COSINE = signal(np.cos(2 * np.pi * 8 * TIMES), 500)


def at_phases(phases, first_cycle=8):
    """Return a unit that fires once in each cycle of `COSINE`."""
    return train((first_cycle + np.arange(len(phases)) + np.asarray(phases) / (2 * np.pi)) / 8)


def by_scipy(unit, lfp, low, high):
    """Return the mean of the phases at the spikes, as unit vectors."""
    sections = dsp.butter(4, (low, high), "bandpass", fs=float(lfp.sampling_rate), output="sos")
    analytic = dsp.hilbert(dsp.sosfiltfilt(sections, lfp.magnitude[:, 0].astype(float)))
    phases = np.interp(unit.magnitude, lfp.times.magnitude, np.unwrap(np.angle(analytic)))
    return np.exp(1j * phases).mean()


def test_known_phases_give_the_closed_forms():
    phases = np.random.default_rng(0).vonmises(2, 0.25, 450)
    result = analyse(at_phases(phases), COSINE, method="psth")
    row, mean = result.phase_locking(6, 10).iloc[0], np.exp(1j * phases).mean()
    ppc = np.mean([np.cos(a - b) for a, b in combinations(phases, 2)])
    assert (row.plv, row.ppc, row.phase) == pytest.approx(
        (abs(mean), ppc, np.angle(mean)), abs=2e-3
    )
    assert row.rayleigh_p == pytest.approx(np.exp(-450 * abs(mean) ** 2), rel=0.1)
    assert row.phase == pytest.approx(result.band(6, 10).phase[0], abs=0.2)
    assert result.phase_locking(6, 10, pairs=[(1, 0)]).phase[0] == -row.phase


@pytest.mark.filterwarnings("ignore:.*has dropouts")
def test_real_units_agree_with_scipy(data):
    units, lfp = real_recordings.load(data)
    table = analyse(units, lfp, average=True).phase_locking(6, 10, per_unit=True)
    expected = np.array([by_scipy(unit, lfp, 6, 10) for unit in units])
    assert_close(table.plv, abs(expected), atol=0.01)
    assert_close(table.phase, np.angle(expected), atol=0.06)


@pytest.mark.parametrize("overlap", [0, 0.5])
def test_it_uses_the_time_of_the_other_tables_and_each_spike_once(units, lfp, overlap):
    result = analyse(units, lfp, exclude=epoch((9, 11)), overlap=overlap)
    times = np.concatenate([unit.magnitude for unit in units])
    expected = np.sum((times < 8) | (times >= 12))
    assert result.phase_locking(6, 10).n_spikes[0] == expected
    assert result.phase_locking(6, 10, per_unit=True).n_spikes.sum() == expected


def test_trials_and_their_groups(simulation):
    result = analyse(as_trials(simulation, 4), window_size=2 * pq.s)
    whole = analyse(simulation.spiketrains["units"], simulation.signals[0]).phase_locking(6, 10)
    assert_close(
        result.phase_locking(6, 10)[["n_spikes", "plv"]], whole[["n_spikes", "plv"]], atol=0.02
    )
    table = result.phase_locking(6, 10, by=2 * pq.s)
    assert table.n_spikes.tolist() == result.band(6, 10, by=2 * pq.s).n_spikes.tolist()
    assert table.seconds.tolist() == [30, 30]
    induced = analyse(as_trials(simulation, 4), subtract_evoked=True).phase_locking(6, 10)
    assert induced.ppc[0] == pytest.approx(whole.ppc[0], rel=0.25)


@pytest.mark.rate
def test_intervals_cover_and_the_test_holds_its_level():
    scores = mean_scores(study.locked, 4, kappa=0.5, rate=2)
    assert_at_least(min(scores["ppc covered"], scores["phase covered"]), 0.95, n=40)
    assert_at_most(mean_scores(study.locked, 6, kappa=0, rate=2)["p < 0.05"], 0.05, n=60)


def test_bursts_mislead_rayleighs_test_and_not_ours():
    rng = np.random.default_rng(0)
    events = np.sort(rng.uniform(1, 59, (40, 60)))
    bursts = [[train(np.sort((unit[:, None] + [0, 0.004, 0.008]).ravel()))] for unit in events]
    table = analyse(bursts, COSINE, method="psth", pairs="spike-lfp").phase_locking(6, 10)
    assert np.mean(table.rayleigh_p < 0.05) > 0.2
    assert_at_most(np.mean(table.p < 0.05), 0.05, n=40)


def test_groups_and_results_are_compared():
    rng = np.random.default_rng(0)
    phases = np.append(rng.vonmises(0, 1, 250), rng.vonmises(1.5, 6, 215))
    result = analyse(at_phases(phases, 6), COSINE, window_size=2 * pq.s, method="psth")
    row = compare_groups(result, 6, 10, by=32 * pq.s, of="locking").iloc[0]
    assert max(row.ppc_p, row.phase_p) < 1e-3 and row.ppc_slope > 0
    halves = result.average(t_stop=32 * pq.s), result.average(t_start=32 * pq.s)
    row = compare(*halves, 6, 10, of="locking").iloc[0]
    assert row.phase_low < 1.5 < row.phase_high
    assert row.ppc_low < 0.912**2 - 0.446**2 < row.ppc_high  # the von Mises laws'


def test_units_are_summarized(result):
    table = result.phase_locking(6, 10, per_unit=True)
    summary = summarize(table.assign(kind=table.index % 2), by="kind")
    assert_close(summary.ppc, [table.ppc[::2].mean(), table.ppc[1::2].mean()])
    assert "ppc_p" in summary and "plv_p" not in summary


def test_what_cannot_be_measured_is_refused_or_said(units, lfp, result):
    with pytest.raises(ValueError, match="needs spikes and a signal"):
        analyse([units[:3], units[3:]]).phase_locking(6, 10)
    with pytest.raises(ValueError, match="a band above 0"):
        result.phase_locking(0, 4)
    with pytest.warns(UserWarning, match="no blocks"):
        row = result.average(t_stop=20 * pq.s).phase_locking(6, 10).iloc[0]
    assert np.isnan(row.p) and (row.plv_low, row.plv_high) == (0, 1)
    with pytest.warns(UserWarning, match="to settle"):
        result.phase_locking(8, 8.05)


def test_two_spikes_pin_nothing_down():
    row = analyse(train([3.3, 30.0]), COSINE, method="psth").phase_locking(6, 10).iloc[0]
    assert (row.plv_low, row.plv_high, row.ppc_high) == (0, 1, 1)
