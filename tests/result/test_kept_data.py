"""A result keeps its data, and says so where it has none."""

import copy
import pickle
from pathlib import Path

import h5py
import neo
import numpy as np
import pandas as pd
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

from elephant_ppmt import compare, compare_groups, load, plots
from elephant_ppmt.core.data import spike_times
from elephant_ppmt.stats.contrasts import Groups
from helpers import (
    analyse,
    assert_close,
    assert_same_result,
    epoch,
    seconds,
    signal,
    simulated,
    train,
)

SAVED = Path(__file__).parents[1] / "saved"


def test_the_segment_holds_the_spikes_and_the_decimated_signal(result, units, lfp):
    segment = result.segments[0]
    for kept, given_train in zip(segment.spiketrains, units, strict=True):
        assert_close(kept.times, given_train.times, atol=1e-6)
    (samples,) = result.filter(measure="samples")
    assert (samples.dtype, samples.units, len(samples)) == (np.float32, lfp.units, 6000)
    original = np.interp(samples.times, lfp.times, lfp.magnitude[:, 0])
    assert np.corrcoef(samples.magnitude[:, 0], original)[0, 1] > 0.9


@given(st.sampled_from([0, -3.7, 4397.0023, 1.7e9]), st.sampled_from([0.01, 1 / 30_000, 1 / 3]))
def test_kept_spikes_stay_in_their_bins(t_start, bin_size):
    places = np.arange(1, 10**7, 9973) + np.array([[0], [1e-9], [0.5], [1 - 1e-9]])
    times = spike_times(places, t_start, bin_size)
    np.testing.assert_array_equal(((times - t_start) / bin_size).astype(int), places.astype(int))


@pytest.mark.filterwarnings("ignore:.*(sorted twice|was lost)")
@pytest.mark.parametrize("suffix", [".nwb", ".nix"])
def test_a_saved_result_gives_the_same_groups_and_units(units, lfp, tmp_path, suffix):
    twice = train(np.round(units[5].magnitude[::2], 4), 60, name="twice")
    brief = train(units[0].magnitude[units[0] < 30 * pq.s], obs_intervals=[[0, 30]] * pq.s)
    gapped = signal(
        np.where(np.arange(len(lfp)) // 5000 == 3, np.nan, lfp.magnitude[:, 0]), units="mV"
    )
    ensembles = {"a": [*units[3:], twice, train([])], "b": [brief]}
    options = {"max_frequency": 12, "frequency_resolution": 3, "overlap": 0.5}
    result = analyse(ensembles, [lfp, gapped], exclude=epoch((41, 42)), **options)
    result.save(path := tmp_path / f"r{suffix}")
    for again in (load(path), pickle.loads(pickle.dumps(result))):
        for table in ({}, {"by": 30 * pq.s}, {"per_unit": True}):
            pd.testing.assert_frame_equal(again.band(6, 10, **table), result.band(6, 10, **table))
        assert_same_result(again.average(*seconds(8, 40)), result.average(*seconds(8, 40)))
    result.save(path, overwrite=True)
    table = result.band(6, 10, pairs=[("a", "lfp"), ("lfp", "b"), (2, 3)], per_unit=True)
    assert table.unit.tolist() == [0, 1, 2, "twice", 4, 0, None]
    assert table.coupled_power.isna().tolist() == [False] * 4 + [True, False, False]


@pytest.mark.parametrize("suffix", [".nwb", ".nix"])
def test_without_its_data_a_result_keeps_its_pooled_statistics(simulation, tmp_path, suffix):
    result = simulation.estimate(max_frequency=12, frequency_resolution=2)
    before = copy.deepcopy(result)
    result.save(path := tmp_path / f"r{suffix}", data=False)
    assert_same_result(result, before)
    shared = load(path)
    assert not shared.segments[0].spiketrains and not shared.filter(measure="samples")
    np.testing.assert_array_equal(shared.matrix(), result.matrix())
    pd.testing.assert_frame_equal(shared.band(6, 10), result.band(6, 10))
    for measure, channels in (("p_values", (0, 1)), ("psd_interval", (0,))):
        np.testing.assert_array_equal(
            *(getattr(r.average(), measure)(*channels) for r in (shared, result))
        )
    assert "all windows together" in plots.coherogram(shared, 0, 1).texts[0].get_text()
    assert shared.plot().axes
    for call in (
        lambda: shared.band(6, 10, by=20 * pq.s),
        lambda: shared.band(6, 10, per_unit=True),
        lambda: shared.average(t_stop=20 * pq.s),
        lambda: shared.p_values(0, 1),
        lambda: compare_groups(shared, 6, 10, by=20 * pq.s),
    ):
        with pytest.raises(ValueError, match=r"needs the data .* data=False"):
            call()
    with pytest.raises(ValueError, match="share some of their data"):
        compare(shared.average(), result.average(t_stop=20 * pq.s), 6, 10)


def test_a_file_without_the_data_holds_no_spike_time(result, units, tmp_path):
    kept = result.segments[0].spiketrains[0].magnitude[5].tobytes()
    for data in (True, False):
        result.save(path := tmp_path / f"{data}.nwb", data=data)
        assert (kept in path.read_bytes()) == data
    with h5py.File(tmp_path / "True.nwb") as file:
        assert len(file["processing/ppmt/spikes/time"]) == sum(map(len, units))
    with pytest.raises(TypeError, match="data must be True or False"):
        result.save(tmp_path / "r.nwb", data="no")


def test_a_saved_result_is_little_more_than_its_spectra(tmp_path):
    units, lfp = simulated(2000, 600, n_units=55, sampling_rate=500)
    options = {"window_size": 2 * pq.s, "max_frequency": 100, "pairs": "spike-lfp"}
    analyse([[unit] for unit in units], lfp, **options).save(tmp_path / "r.nwb")
    assert (tmp_path / "r.nwb").stat().st_size < 1.2 * 300 * 200 * (56 * 8 + 55 * 16)


def test_a_pooled_result_still_gives_groups_and_spans(simulation, result):
    pooled = simulation.estimate(average=True)
    pd.testing.assert_frame_equal(*(r.band(6, 10, by=30 * pq.s) for r in (pooled, result)))
    assert_same_result(*(r.average(t_start=20 * pq.s) for r in (pooled, result)))


@pytest.mark.filterwarnings("ignore:.*(is NaN|was lost)")
def test_compare_knows_the_same_data_and_only_that():
    def of(seed, lfp_seed=None, **options):
        units, lfp = simulated(seed, n_units=4)
        lfp = simulated(lfp_seed, n_units=4)[1] if lfp_seed else lfp
        ensembles = {"silent": train([], 120), "units": units}
        return analyse(ensembles, lfp, pairs="spike-lfp", average=True, **options)

    whole = of(2000)
    assert compare(whole, of(2001), 6, 10).coupled_power_p[1] > 0.01
    with pytest.raises(ValueError, match="share some of their data"):
        compare(whole, of(2000, t_stop=100 * pq.s), 6, 10)
    for other in (of(2000, lfp_seed=2001), of(2000, t_start=50.5 * pq.s)):
        with pytest.warns(UserWarning, match="same spikes of 'units'"):
            compare(whole, other, 6, 10)
    halves = of(2000, exclude=epoch((0, 12))), of(2000, exclude=epoch((12, 120)))
    assert len(compare(*halves, 6, 10)) == 2


def test_results_of_an_earlier_estimator_say_what_they_cannot_do():
    old = load(SAVED / "format-3.nwb")
    annotations = old.annotations
    units, lfp = simulated(2000, 60)
    options = {
        key: annotations[key] for key in ("window_size", "max_frequency", "frequency_resolution")
    }
    new = analyse({old.channel_names[0]: units}, lfp, **options)
    for earlier in (old, old.average()):
        with pytest.warns(UserWarning, match="versions 3 and 4 of the estimator"):
            compare(earlier, new, 6, 10)
        with pytest.raises(ValueError, match=r"per_unit needs the data.*a release that kept none"):
            earlier.band(6, 10, per_unit=True)
    with pytest.raises(ValueError, match=r"by needs the data.*is pooled"):
        load(SAVED / "format-3-pooled.nwb").band(6, 10, by="side")


def test_the_memory_of_many_groups_does_not_grow_with_the_pairs(monkeypatch):
    rng, shapes = np.random.default_rng(2000), []
    units = {str(n): neo.SpikeTrain(np.sort(rng.random(900)) * 60, 60, "s") for n in range(4)}
    lfp = signal(rng.normal(size=6000), 100)
    result = analyse(units, lfp, window_size=1 * pq.s, max_frequency=15, pairs="spike-lfp")
    test = Groups.p_of_no_difference
    monkeypatch.setattr(
        Groups, "p_of_no_difference", lambda g: shapes.append(g.covariance.shape) or test(g)
    )
    monkeypatch.setattr("elephant_ppmt.core.numerics._BLOCK", 1100)
    assert compare_groups(result, 6, 10, by=1 * pq.s).coupled_power_p.notna().all()
    assert set(shapes) == {(2, 60, 60)}
