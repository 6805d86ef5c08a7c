"""Ensembles whose units are not independent, because of how they were sorted."""

import neo
import numpy as np
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from hypothesis import given
from hypothesis import strategies as st

import accuracy as study
import simulations
from elephant_ppmt import Calibrated, load, simulate
from elephant_ppmt_adapters.sorting_errors import untangle
from helpers import analyse, epoch, mean_scores, train
from simulations import KINDS, neurons


def untangled(units):
    times = np.concatenate(units)
    order = np.argsort(times, kind="stable")
    owners = np.repeat(np.arange(len(units)), [len(unit) for unit in units])[order]
    return untangle(times[order], owners, len(units)), owners


def poisson(seed, n_units=6, rate=20, duration=200):
    rng = np.random.default_rng(seed)
    return [np.sort(rng.uniform(0, duration, (rate + u) * duration)) for u in range(n_units)]


@pytest.mark.filterwarnings("ignore:.*sorted twice")
@pytest.mark.parametrize("flaw", study.FLAWS)
def test_a_flaw_of_sorting_passes_for_no_drive(flaw):
    scores = mean_scores(study.missorted, 4, flaw=flaw)
    assert scores["coherence"] == pytest.approx(0.64, abs=0.05)
    assert scores["false power"] < 0.1


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.startswith("1 ")])
def test_independent_units_are_left_alone(kind):
    run = neurons(kind, 2000, modulation=1.2, duration=100 * pq.s)
    found, owners = untangled([unit.magnitude for unit in run.spiketrains["units"]])
    assert (found.pairs, found.hidden) == ([], 0)
    np.testing.assert_array_equal(found.owners, owners)


def test_ripples_are_left_alone():
    design = {"frequency": 180, "firing_rate": 20, "duration": 60 * pq.s, "sampling_rate": 4000}
    units = simulate.coupling(seed=2000, modulation=1.5, **design).spiketrains["units"]
    assert not untangled([unit.magnitude for unit in units])[0].pairs


@given(st.sampled_from([1e-4, 5e-4, 8e-4, 1e-3, 2e-3, 0.01, 1 / 30, 0.1]), st.integers(2000, 2100))
def test_a_coarse_clock_is_taken_for_no_flaw(tick, seed):
    found = untangled([np.round(unit / tick) * tick for unit in poisson(seed, duration=50)])[0]
    assert (found.pairs, found.hidden) == ([], 0)


@pytest.mark.parametrize("dtype", [np.float32, float])
def test_times_that_were_in_single_precision_are_taken_for_no_flaw(dtype):
    times = [(unit + 86_000).astype(np.float32).astype(dtype) for unit in poisson(2000)]
    units = [neo.SpikeTrain(unit, 86_200, "s", t_start=86_000) for unit in times]
    result = analyse([units[:3], units[3:]], bin_size=15.625 * pq.ms, average=True)
    assert result.annotations["reassigned_share"] == [0, 0]
    early_too = [np.append(unit - 86_000 + 1e-5 * n, unit) for n, unit in enumerate(times)]
    assert dtype is np.float32 or untangled(early_too)[0].pairs == []


def test_copies_go_to_the_busier_unit_in_any_order():
    units = poisson(2000)
    units.append(units[2][::2] + 1e-4)
    for order in (np.arange(7), np.arange(7)[::-1]):
        found = untangled([units[u] for u in order])[0]
        assert [sorted(order[list(pair)]) for pair in found.pairs] == [[2, 6]]
        sizes = np.bincount(order[found.owners], minlength=7)
        assert (sizes[2], sizes[6]) == (len(units[2]) + len(units[6]), 0)


def test_the_hidden_spikes_are_those_of_the_dead_time():
    units = simulations.one_dead_time(poisson(2000), None)
    rates = np.array([len(unit) / 200 for unit in units])
    expected = 2e-3 * (rates.sum() ** 2 - rates @ rates) / rates.sum()
    assert untangled(units)[0].hidden == pytest.approx(expected, rel=0.2)


def test_a_large_ensemble_is_judged_by_some_of_its_spikes():
    units = poisson(2000, n_units=60, rate=10, duration=100)
    found = untangled([*units, units[0] + 1e-4])[0]
    assert found.pairs == [(0, 60)]
    assert len(np.unique(found.owners)) == 60


def test_many_shared_spikes_are_named_and_counted(units, lfp):
    copy = train(units[5].magnitude[::2], 60)
    copy.name = "copy"
    with pytest.warns(UserWarning, match=r"'copy'\) in 'ensemble 0' .* sorted twice"):
        result = analyse([*units, copy], lfp)
    (n_spikes,) = result.annotations["n_spikes"]
    assert n_spikes == sum(map(len, units)) + len(copy)
    assert result.annotations["reassigned_share"] == [len(copy) / n_spikes]
    with pytest.warns(UserWarning, match=r"\(5, 6\)"):
        analyse(BinnedSpikeTrain([*units, copy], bin_size=1 * pq.ms))
    white = analyse([*units, copy], lfp, method=Calibrated(noise="poisson"))
    assert white.annotations["reassigned_share"] == [0]


def test_spikes_in_excluded_time_decide_nothing(units, lfp):
    noise = np.random.default_rng(2000).uniform(0, 4, 40)
    noisy = [train(np.sort(np.append(unit.magnitude, noise)), 60) for unit in units]
    options = {"exclude": epoch((0, 4))}
    results = [analyse(trains, lfp, **options) for trains in (noisy, units)]
    np.testing.assert_allclose(*(estimate.psd(0).magnitude for estimate in results), rtol=1e-4)


def test_spikes_in_two_ensembles_are_named_and_left_out_of_that_pair(units, lfp, tmp_path):
    ensembles = {"a": units[:3], "b": [*units[3:], train(units[1].magnitude[::2] + 1e-4, 60)]}
    with pytest.warns(UserWarning, match="of 'a' with unit 3 of 'b'.* copies are left out"):
        result = analyse(ensembles, lfp)
    clean = analyse({"a": units[:3], "b": units[3:]}, lfp)
    result.save(tmp_path / "r.nwb")
    for options in ({}, {"by": 30 * pq.s}):
        tables = [
            r.band(6, 10, pairs=[(0, 1)], **options) for r in (load(tmp_path / "r.nwb"), clean)
        ]
        np.testing.assert_allclose(*(t[["coupled_power", "p"]] for t in tables), rtol=1e-3)
    assert result.band(6, 10).n_spikes[2] == sum(map(len, ensembles["b"]))
    assert len(analyse(ensembles, lfp, pairs="spike-lfp").pairs) == 2
    with pytest.warns(UserWarning, match="makes those coherent at all frequencies"):
        p = analyse(ensembles, method="psth").average().p_values("a", "b").magnitude
    assert np.mean(p < 0.05) > 0.3
