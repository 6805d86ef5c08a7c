"""Units keep their identity, and what only looks like data is not taken for it."""

import json

import h5py
import neo
import numpy as np
import pytest
import quantities as pq
import zarr
from elephant.conversion import BinnedSpikeTrain
from elephant.trials import TrialsFromLists
from pynwb.misc import AbstractFeatureSeries

from elephant_ppmt import PPMTWarning, find_artifacts, read_nwb, read_series
from helpers import (
    add_units,
    analyse,
    bursty_theta,
    new_nwb,
    plain_nwb,
    segment_of,
    series,
    signal,
    simulated,
    write,
)
from simulations import as_trials


def ids(block):
    return [unit.annotations["id"] for unit in block.segments[0].spiketrains]


def test_named_units_are_matched_by_name_in_any_order(simulation):
    ordered, shuffled = as_trials(simulation, 4), as_trials(simulation, 4)
    rng = np.random.default_rng(0)
    for trial in (*ordered.segments, *shuffled.segments):
        for number, unit in enumerate(trial.spiketrains):
            unit.name = f"cell {number}"
    for trial in shuffled.segments[1:]:
        trial.spiketrains = [trial.spiketrains[int(n)] for n in rng.permutation(6)]
    tables = [analyse(block).band(6, 10, per_unit=True) for block in (ordered, shuffled)]
    assert tables[0]["unit"].tolist() == tables[1]["unit"].tolist()
    np.testing.assert_allclose(*(table["coupled_power"] for table in tables))


def test_trials_that_neo_wrote_are_not_laid_over_each_other(units):
    columns = {"segment": ["a", "b"] * 3, "block": ["x"] * 6}
    with pytest.raises(ValueError, match="segment"):
        read_nwb(add_units(new_nwb(), units, **columns), lfp=None)


def test_a_predicate_sees_a_rows_list_of_labels(units):
    nwbfile = new_nwb()
    nwbfile.add_unit_column("labels", "from curation", index=True)
    for number, unit in enumerate(units):
        nwbfile.add_unit(spike_times=unit.magnitude, labels=["noise", "reject"] * (number < 2))
    with pytest.warns(PPMTWarning, match="noise-units"):
        read_nwb(nwbfile, lfp=None)
    assert ids(read_nwb(nwbfile, lfp=None, units={"labels": lambda row: "noise" not in row})) == [
        2,
        3,
        4,
        5,
    ]
    assert ids(read_nwb(nwbfile, lfp=None, units={"labels": lambda tag: tag == "noise"})) == [0, 1]
    assert ids(read_nwb(nwbfile, lfp=None, units={"labels": lambda t: t.startswith("rej")})) == [
        0,
        1,
    ]


@pytest.mark.parametrize("stored", [np.asarray, np.float32, np.round])
def test_a_straight_line_is_a_dropout_and_quiet_noise_is_none(lfp, stored):
    values = 10 * lfp.magnitude[:, 0]
    values[12_500:17_500] = np.linspace(values[12_500], values[17_500], 5000)
    values[50_000:60_000] *= 0.003
    found = find_artifacts(signal(stored(values)))
    (start,), (length,) = found.times.magnitude, found.durations.magnitude
    assert start <= 10.01 and 13.99 <= start + length < 15


def test_parts_of_one_recording_become_one_channel(units, lfp):
    nwbfile = add_units(new_nwb(), units)
    for name, first, last in (("a", 0, 28), ("b", 32, 60)):
        part = lfp.magnitude[first * 1250 : last * 1250]
        nwbfile.add_acquisition(series(nwbfile, part, name, starting_time=float(first)))
    (joined,) = read_nwb(nwbfile, lfp=["a", "b"]).segments[0].analogsignals
    assert joined.shape == lfp.shape
    assert np.isnan(joined.magnitude).mean() == pytest.approx(4 / 60, abs=1e-3)
    np.testing.assert_allclose(
        joined.rescale("uV").magnitude[-100:], lfp.magnitude[-100:], atol=1e-3
    )


def test_a_virtual_data_set_without_its_source_is_not_zeros(units, lfp, tmp_path):
    path = write(plain_nwb(units, lfp), tmp_path / "a.nwb")
    layout = h5py.VirtualLayout(lfp.shape, float)
    layout[:] = h5py.VirtualSource("gone.h5", "data", lfp.shape)
    with h5py.File(path, "a") as file:
        attributes = dict(file["acquisition/LFP/data"].attrs)
        del file["acquisition/LFP/data"]
        file["acquisition/LFP"].create_virtual_dataset("data", layout).attrs.update(attributes)
    with pytest.raises((ValueError, OSError), match=r"gone\.h5"):
        read_nwb(path)


def test_binned_trials_are_an_ensemble_and_their_locking_is_that_of_the_spikes(simulation):
    block = as_trials(simulation, 4)
    counted = [
        [BinnedSpikeTrain(list(trial.spiketrains), bin_size=20 * pq.ms), *trial.analogsignals]
        for trial in block.segments
    ]
    binned = analyse(TrialsFromLists(counted), max_frequency=20)
    assert binned.annotations["n_units"] == [6]
    expected = analyse(block).phase_locking(6, 10)["ppc"][0]
    assert binned.phase_locking(6, 10)["ppc"][0] == pytest.approx(expected, rel=0.06)


def test_counts_that_were_clipped_to_one_are_warned_of():
    units, lfp = simulated(2000, 60, n_units=3, firing_rate=60)
    counts = BinnedSpikeTrain(units, bin_size=10 * pq.ms)
    assert analyse(counts, lfp).diagnostics.empty
    with pytest.warns(PPMTWarning, match="counts-clipped"):
        analyse(counts.binarize(), lfp)


def test_features_hold_until_the_next_set(result):
    nwbfile = new_nwb()
    values = np.column_stack([np.zeros(15), np.arange(15.0)])
    nwbfile.add_stimulus(
        AbstractFeatureSeries(
            name="gratings",
            features=["angle", "contrast"],
            feature_units=["degrees", "n/a"],
            data=values,
            timestamps=np.arange(0, 60.0, 4),
        )
    )
    table = result.band(6, 10, by=(read_series(nwbfile, "gratings", column="contrast"), [0, 5, 14]))
    assert table["group_value"][0] == pytest.approx(2)


def test_frame_numbers_are_not_taken_for_seconds(result):
    frames = np.arange(1800.0)
    speed = neo.IrregularlySampledSignal(frames * pq.s, np.sin(frames), units="cm/s")
    with pytest.warns(PPMTWarning, match="series-misfit"):
        result.band(6, 10, by=(speed, 2))


def test_what_neos_readers_return_is_taken_or_explained(units, lfp):
    block = neo.Block()
    block.segments = [segment_of(units, lfp)]
    np.testing.assert_array_equal(analyse([block]).matrix(), analyse(block).matrix())
    with pytest.raises(ValueError, match="transpose"):
        analyse(units, signal(np.zeros((2, 75_000))))


def test_a_zarr_store_of_another_version_names_what_to_install(tmp_path):
    other = 5 - int(zarr.__version__[0])
    (store := tmp_path / "a.nwb.zarr").mkdir()
    header = json.dumps({"zarr_format": other, "node_type": "group", "attributes": {}})
    (store / ("zarr.json" if other == 3 else ".zgroup")).write_text(header)
    with pytest.raises(ValueError, match=f"a Zarr {other} store.*install"):
        read_nwb(store)


def test_smooth_and_real_signals_have_no_straight_lines(data):
    times = np.arange(60_000) / 1000
    with h5py.File(data / "example_WM_data.mat") as file:
        task = file["lfp"][0, 0]
    for values, rate in (
        (np.sin(times), 1000),
        (np.sin(50 * times) * (1 + np.sin(times / 3)), 1000),
        (np.sin(2 * np.pi * (0.1 + 0.03 * times) * times), 1000),
        (task, 1000),
        (bursty_theta(data)[1], 250),
    ):
        assert "dropout" not in find_artifacts(signal(values, rate)).labels
