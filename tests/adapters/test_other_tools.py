"""Plain arrays and pynapple's objects give what Neo objects give."""

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import quantities as pq

from elephant_ppmt import PPMTWarning, from_arrays, from_pynapple
from helpers import analyse, bursty_theta, epoch, theta_table, theta_through_neo

GAP = (201.0, 299.0)


@pytest.fixture
def spikes(units):
    return [unit.magnitude for unit in units]


@pytest.fixture
def tsd(lfp):
    return nap.Tsd(lfp.times.rescale("s").magnitude, lfp.magnitude[:, 0])


def group_of(spikes, support, **metadata):
    units = {n + 10: nap.Ts(times) for n, times in enumerate(spikes)}
    return nap.TsGroup(units, support, metadata=metadata or None)


@pytest.mark.parametrize("gap", [None, GAP])
def test_a_real_recording_gives_one_table_through_each_door(data, gap):
    spikes, samples = bursty_theta(data)
    expected = theta_through_neo(spikes, samples, gap)
    times = np.arange(len(samples)) / 250
    support = nap.IntervalSet(*(([0, gap[1]], [gap[0], 600]) if gap else (0, 600)))

    holed = np.where((times > GAP[0]) & (times < GAP[1]), np.nan, samples) if gap else samples
    arrays = from_arrays(spikes, holed, sampling_rate=250)
    np.testing.assert_allclose(theta_table(arrays), expected, rtol=0.01)
    objects = from_pynapple(group_of(spikes, support), nap.Tsd(times, samples).restrict(support))
    np.testing.assert_allclose(theta_table(objects), expected, rtol=0.01)


def test_arrays_are_not_changed_and_may_be_padded_columns(spikes, lfp, units):
    given = [np.r_[times[::-1], np.nan][:, None] for times in spikes]
    before = [times.copy() for times in given]
    block = from_arrays({"CA1": given}, lfp.magnitude, sampling_rate=lfp.sampling_rate)
    np.testing.assert_allclose(theta_table(block), theta_table(units, lfp), rtol=1e-6)
    for ours, theirs in zip(given, before, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert [group.name for group in block.groups] == ["CA1"]


def test_trials_of_arrays_keep_their_clock_and_labels(spikes, lfp):
    starts = range(0, 60, 2)
    cut = [[t[(t >= start) & (t < start + 2)] - start - 0.5 for t in spikes] for start in starts]
    labels = pd.DataFrame({"side": ["left", "right", "right"] * 10})
    samples = lfp.magnitude.reshape(30, -1, 1)
    block = from_arrays(cut, samples, sampling_rate=1250, t_start=-0.5, trials=True, labels=labels)
    result = analyse(block, window_size=1 * pq.s)
    np.testing.assert_allclose(result.times.magnitude, [0, 1], atol=1e-9)
    table = result.band(5, 11, by="side")
    assert dict(zip(table["group"], table["seconds"], strict=True)) == {"left": 20, "right": 40}
    assert table["coherence"].between(0.45, 0.85).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give spike_times"),
        ({"signals": np.zeros(100)}, "go together"),
        ({"spike_times": [[1.0]], "labels": {"a": [1]}}, "need trials=True"),
        ({"spike_times": [[[1.0]]], "trials": True, "labels": {"a": [1, 2]}}, "each of the 1"),
        ({"spike_times": [[3e4, 6e4]], "t_stop": 10}, "must be seconds"),
        ({"spike_times": np.eye(3, 100)}, "raster"),
        ({"spike_times": [[1, 2, 0, 0, 0, 0, 0]]}, "Pad times with NaN"),
        ({"spike_times": [[[1.0], [2.0]], [[1.0]]], "trials": True}, "known by their position"),
        ({"signals": np.zeros((3, 100, 2)), "sampling_rate": 10}, "trials=True"),
        ({"signals": np.zeros(100), "sampling_rate": 10, "units": "blips"}, "is unknown"),
    ],
)
def test_arrays_that_cannot_be_meant_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_arrays(**arguments)


@pytest.mark.filterwarnings("ignore::elephant_ppmt.PPMTWarning")
def test_time_outside_the_support_does_not_couple_independent_ensembles():
    rng = np.random.default_rng(2000)
    starts = np.arange(0, 600, 7.0)
    support = nap.IntervalSet(starts, starts + 5)
    spikes = [np.sort(rng.uniform(0, 600, 6000)) for _ in range(8)]
    block = from_pynapple(group_of(spikes, support, area=["a", "b"] * 4), group_by="area")
    result = analyse(block, window_size=2 * pq.s)
    assert result.channel_names == ["a", "b"]
    assert result.band(0.5, 3)["p"][0] > 0.01


def test_units_keep_their_ids_and_noise_is_named(spikes, tsd):
    group = group_of(spikes, nap.IntervalSet(0, 60), quality=["good"] * 5 + ["noise"])
    block = from_pynapple(group, tsd)
    trains = block.segments[0].spiketrains
    assert [unit.annotations["id"] for unit in trains] == list(range(10, 16))
    with pytest.warns(PPMTWarning, match="noise"):
        table = analyse(block).band(6, 10, per_unit=True)
    assert table["unit"].tolist() == [f"unit {n}" for n in range(10, 15)]


def test_exclude_and_by_take_pynapples_objects(units, lfp, result):
    expected = theta_table(units, lfp, exclude=epoch((9, 15)))
    for exclude in (nap.IntervalSet(9, 15), [[9, 15]] * pq.s):
        np.testing.assert_array_equal(theta_table(units, lfp, exclude=exclude), expected)

    states = nap.IntervalSet([0, 20.001], [20, 60], metadata={"label": ["run", "rest"]})
    table = result.band(6, 10, by=states)
    assert dict(zip(table["group"], table["seconds"], strict=True)) == {"run": 20, "rest": 40}
    ramp = nap.Tsd(np.linspace(0, 60, 601), np.linspace(0, 6, 601))
    assert result.band(6, 10, by=(ramp, [0, 2, 6]))["seconds"].tolist() == [20, 40]


def test_a_foreign_object_is_told_its_door(spikes, units, tsd):
    with pytest.raises(TypeError, match="from_arrays"):
        analyse(spikes)
    with pytest.raises(TypeError, match="from_pynapple"):
        analyse(group_of(spikes, nap.IntervalSet(0, 60)))
    with pytest.raises(TypeError, match="from_pynapple"):
        analyse(units, tsd)


def test_time_in_which_no_unit_fires_is_warned_of(spikes):
    late = pd.Series([times + 1000 for times in spikes], index=range(5, 11))
    with pytest.warns(PPMTWarning, match="units-partly-recorded"):
        from_arrays(late)
    assert from_arrays(late, t_start=1000, t_stop=1010).segments[0].t_stop == 1010 * pq.s


def test_ensembles_of_trials_keep_their_units_apart(spikes):
    cut = [[t[(t >= start) & (t < start + 4)] - start for t in spikes] for start in range(0, 60, 4)]
    areas = {"CA1": [trial[:2] for trial in cut], "CA3": [trial[2:] for trial in cut]}
    made = analyse(from_arrays(areas, trials=True, t_stop=4)).annotations
    assert made["n_units"] == [2, 4]
    assert made["n_spikes"] == [sum(map(len, part)) for part in (spikes[:2], spikes[2:])]


def test_a_signal_without_a_regular_clock_is_refused(spikes):
    with pytest.raises(TypeError, match="one TsGroup and group_by"):
        from_pynapple({"CA1": group_of(spikes, nap.IntervalSet(0, 60))})
    with pytest.raises(ValueError, match="not regularly sampled"):
        from_pynapple(None, nap.Tsd(spikes[0], spikes[0]))
