import datetime
import tracemalloc
from types import SimpleNamespace

import h5py
import numpy as np
import pynwb
import pytest
import quantities as pq
from hdmf_zarr import NWBZarrIO
from pynwb.ecephys import LFP, FilteredEphys, SpikeEventSeries
from pynwb.misc import Units

from elephant_ppmt import read_nwb
from elephant_ppmt_adapters import stored_signal as series_module
from helpers import (
    SINGLE_PRECISION,
    START,
    add_units,
    analyse,
    assert_matrices_close,
    missing_windows,
    new_nwb,
    plain_nwb,
    series,
    signal,
    write,
)
from simulations import as_trials, at_peak

TIMES = np.arange(75_000) / 1250
TO_MICROVOLTS = np.outer([1, 1e6], [1, 1e6])


def assert_as_neo(block, result, tolerance=SINGLE_PRECISION):
    assert_matrices_close(analyse(block).matrix() * TO_MICROVOLTS, result.matrix(), tolerance)


def in_container(kind, where):
    def store(nwbfile, values):
        container = kind()
        if where == "acquisition":
            nwbfile.add_acquisition(container)
        else:
            nwbfile.create_processing_module("ecephys", "LFP").add(container)
        container.add_electrical_series(series(nwbfile, values))

    return store


def bare(transform=lambda values: values, **options):
    return lambda nwbfile, values: nwbfile.add_acquisition(
        series(nwbfile, transform(values), **options)
    )


def beside(**options):
    def store(nwbfile, values):
        bare()(nwbfile, values)
        bare(
            lambda _: np.zeros((3, 1, 4) if "kind" in options else (3, 1)), name="other", **options
        )(nwbfile, values)

    return store


WAYS = {
    "bare": bare(),
    "1-D": bare(np.ravel),
    "LFP in processing": in_container(LFP, "processing"),
    "LFP in acquisition": in_container(LFP, "acquisition"),
    "FilteredEphys": in_container(FilteredEphys, "processing"),
    "integers": bare(
        lambda v: (v * 1e6).round().astype(np.int32),
        conversion=4e-12,
        channel_conversion=[0.25],
        offset=0.5,
    ),
    "timestamps": bare(timestamps=TIMES),
    "jitter": bare(timestamps=TIMES + np.random.default_rng(0).normal(0, 1e-4, len(TIMES))),
    "float32 timestamps": bare(timestamps=TIMES.astype(np.float32)),
    "beside spike waveforms": beside(kind=SpikeEventSeries, timestamps=[1.0, 2.0, 3.0]),
    "beside wide band": beside(rate=30_000.0),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.filterwarnings("ignore:.*float32 is being converted")
def test_ordinary_ways_give_the_result_of_the_neo_objects(way, units, lfp, result, tmp_path):
    nwbfile = add_units(new_nwb(), units)
    WAYS[way](nwbfile, lfp.magnitude)
    path = write(nwbfile, tmp_path / "a.nwb")
    before = path.read_bytes()
    assert_as_neo(read_nwb(path), result, 1e-5)
    assert path.read_bytes() == before


def test_zarr_and_open_files(units, lfp, result, tmp_path):
    with NWBZarrIO(str(tmp_path / "a.nwb.zarr"), mode="w") as io:
        io.write(plain_nwb(units, lfp))
    assert_as_neo(read_nwb(tmp_path / "a.nwb.zarr"), result)
    assert_as_neo(read_nwb(plain_nwb(units, lfp)), result)
    with pynwb.NWBHDF5IO(write(plain_nwb(units, lfp), tmp_path / "a.nwb")) as io:
        assert_as_neo(read_nwb(nwbfile := io.read()), result)
        assert nwbfile.acquisition["LFP"].data[0] == lfp.magnitude[0]


@pytest.mark.filterwarnings("ignore:.*seems not to give volts")
def test_conversions_channels_and_span():
    nwbfile = add_units(new_nwb(["CA1", "CA3", "CA1"]), [[0.1, 0.7]])
    data = np.arange(3000, dtype=np.int16).reshape(1000, 3)
    options = {"conversion": 2.0, "channel_conversion": [1.0, 10.0, 100.0], "offset": 5.0}
    nwbfile.add_acquisition(series(nwbfile, data, **options))
    block = read_nwb(nwbfile, channels=[2, 0], t_start=80 * pq.ms, t_stop=0.4 * pq.s)
    (read,) = block.segments[0].analogsignals
    np.testing.assert_array_equal(read.magnitude, data[100:500, [2, 0]] * [200.0, 2.0] + 5)
    assert (read.units, float(read.t_start)) == (pq.V, 0.08)
    (by_place,) = read_nwb(nwbfile, channels={"location": "ca1"}).segments[0].analogsignals
    assert by_place.array_annotations["electrode_id"].tolist() == [100, 102]


@pytest.mark.parametrize("bend", [0, 0.02])
def test_drifting_clock_stays_aligned_to_the_end(bend):
    times = 3 + np.arange(750_000) / 1250 * (1 + 1e-4)
    times += bend * ((times - 3) / 600) ** 2
    nwbfile = add_units(new_nwb(), [[4.0, 600.0]])
    nwbfile.add_acquisition(series(nwbfile, np.sin(50 * times), timestamps=times, conversion=1.0))
    (read,) = read_nwb(nwbfile).segments[0].analogsignals
    np.testing.assert_allclose(read.magnitude[:, 0], np.sin(50 * read.times.magnitude), atol=0.01)


def test_gaps_and_invalid_times_are_missing(units, lfp, result):
    kept = (TIMES < 17) | (TIMES >= 21)
    late = np.where(TIMES >= 21, 0.0003, 0)  # the second run is off the first one's grid
    values = np.interp(TIMES + late, TIMES, lfp.magnitude[:, 0])
    nwbfile = add_units(new_nwb(), units)
    nwbfile.add_acquisition(series(nwbfile, values[kept], timestamps=(TIMES + late)[kept]))
    nwbfile.add_invalid_time_interval(41.0, 42.0)
    segment = read_nwb(nwbfile).segments[0]
    for inputs in ((segment,), (segment.spiketrains, segment.analogsignals)):
        gapped = analyse(*inputs)
        for channel in (0, 1):
            assert np.flatnonzero(np.isnan(gapped.psd(channel)[:, 0].magnitude)).tolist() == [
                4,
                5,
                10,
            ]
        np.testing.assert_allclose(
            at_peak(gapped.psd(1), 8)[11:] * 1e12, at_peak(result.psd(1), 8)[11:], rtol=0.005
        )


def test_invalid_times_that_are_tagged_for_another_probe_are_not_applied(units, lfp):
    nwbfile = plain_nwb(units, lfp, electrodes=[[0]] * len(units))
    nwbfile.create_electrode_group("other", "other", "brain", nwbfile.create_device(name="probeB"))
    tags = {1: ["probeB"], 9: ["g"], 17: ["other", "g"], 25: ["all_probes", "other"], 33: ["licks"]}
    for start, names in tags.items():
        nwbfile.add_invalid_time_interval(float(start), start + 1.0, tags=names)
    with pytest.warns(UserWarning, match="at 1 to 2 s are tagged for other probes"):
        block = read_nwb(nwbfile)
    with pytest.warns(UserWarning, match="was lost, mostly to invalid_times"):
        assert missing_windows(analyse(block)) == [8, 16, 24, 32]


def test_several_candidates_are_listed(units, lfp, result):
    nwbfile = plain_nwb(units, lfp * 2)
    in_container(LFP, "processing")(nwbfile, lfp.magnitude)
    for choice in ("auto", "LFP", "absent"):
        with pytest.raises(ValueError, match="'/acquisition/LFP', '/processing/ecephys/LFP/LFP'"):
            read_nwb(nwbfile, lfp=choice)
    assert_as_neo(read_nwb(nwbfile, lfp="processing/ecephys/LFP/LFP"), result)
    assert not len(read_nwb(nwbfile, lfp=None).segments[0].analogsignals)


def test_lfp_in_a_second_file(units, lfp, result, tmp_path):
    second = new_nwb(start=START - datetime.timedelta(seconds=7.5))
    second.add_acquisition(series(second, lfp.magnitude, starting_time=7.5))
    first = write(add_units(new_nwb(), units), tmp_path / "units.nwb")
    with pytest.warns(UserWarning, match="shifted by -7.5 s, as its file's reference time"):
        block = read_nwb(first, lfp_source=write(second, tmp_path / "lfp.nwb"))
    assert_as_neo(block, result)


@pytest.mark.parametrize("shape", [(2, 500), (500, 3)])
@pytest.mark.filterwarnings("ignore:.*(dimension|transposed)")
def test_shapes_that_do_not_match_the_electrodes(shape, tmp_path):
    nwbfile = add_units(new_nwb(["a", "b"]), [[0.1]])
    nwbfile.add_acquisition(series(nwbfile, np.zeros(shape)))
    with pytest.raises(ValueError, match=rf"shape \({shape[0]}, {shape[1]}\).*shape \(2,\)"):
        read_nwb(write(nwbfile, tmp_path / "a.nwb"))


def test_only_the_chosen_channel_is_held(tmp_path):
    nwbfile = add_units(new_nwb(["a"] * 256), [[1.0, 700.0]])
    empty = pynwb.H5DataIO(shape=(1_000_000, 256), dtype=np.dtype("i2"), chunks=(10_000, 16))
    nwbfile.add_acquisition(series(nwbfile, empty))
    path = write(nwbfile, tmp_path / "a.nwb")
    tracemalloc.start()
    (read,) = read_nwb(path, channels=[200]).segments[0].analogsignals
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert read.shape == (1_000_000, 1)
    assert peak < 60e6


def test_long_wide_band_is_decimated_and_too_much_is_refused(units, lfp, result, monkeypatch):
    nwbfile = add_units(new_nwb(), units)
    times = np.arange(1_800_000) / 30_000
    values = np.interp(times, TIMES, lfp.magnitude[:, 0]) + 500 * np.sin(2 * np.pi * 2492 * times)
    nwbfile.add_acquisition(series(nwbfile, values, rate=30_000.0))
    monkeypatch.setattr(series_module, "_DOUBLE_UP_TO", 10**6)
    with pytest.warns(UserWarning, match="decimated to 2500 Hz"):
        pooled = analyse(read_nwb(nwbfile)).average()
    np.testing.assert_allclose(
        at_peak(pooled.csd(0, 1), 8) * 1e6, at_peak(result.average().csd(0, 1), 8), rtol=2e-3
    )
    monkeypatch.setattr(series_module, "MAX_BYTES", 10**5)
    with pytest.raises(ValueError, match="Choose channels"):
        read_nwb(nwbfile)


@pytest.mark.filterwarnings("ignore:.*lost, mostly to time outside")
def test_obs_intervals_or_a_warning_without_them(units, lfp):
    early = [unit.magnitude[unit.magnitude < 30] for unit in units]
    with pytest.warns(UserWarning, match="units 0, 1, 2, 3, 4, 5 span only part"):
        read_nwb(plain_nwb(early, lfp))
    result = analyse(read_nwb(plain_nwb(early, lfp, obs_intervals=[[[0.0, 30.0]]] * 6)))
    assert np.isnan(result.psd(0).magnitude[:, 0]).tolist() == [False] * 7 + [True] * 8
    assert np.isfinite(result.psd(1).magnitude).all()


def test_nan_padding_is_dropped(units, lfp, result):
    with pytest.warns(UserWarning, match="NaN was dropped") as caught:
        block = read_nwb(plain_nwb([np.append(u.magnitude, [np.nan] * 3) for u in units], lfp))
    assert len(caught) == 1
    assert_as_neo(block, result)


def test_spike_times_that_are_wrong_and_ones_that_are_not(units, lfp):
    with pytest.raises(ValueError, match="unit 1 step backwards, from 30 to 2"):
        read_nwb(plain_nwb([[1.0], [1.0, 30.0, 2.0]], lfp))
    with pytest.raises(ValueError, match="milliseconds"):
        read_nwb(plain_nwb([1000 * unit.magnitude for unit in units], lfp))
    with pytest.raises(ValueError, match="share no time"):
        read_nwb(plain_nwb([[100.0, 120.0]], lfp))
    (train,) = read_nwb(plain_nwb([[-1.0, 2.0, 2.0]], lfp)).segments[0].spiketrains
    assert train.magnitude.tolist() == [-1, 2, 2]


@pytest.mark.filterwarnings("ignore:.*marked as noise")
def test_selection_and_grouping(tmp_path):
    columns = {
        "id": [30, 2, 1, 0],
        "quality": [b"Good", b"good ", b"noise", b"GOOD"],
        "snr": [1.0, 2.0, 3.0, 4.0],
        "electrodes": [[1], [0], [1], [1]],
    }
    path = write(
        add_units(new_nwb(["CA1", "CA3"]), [[1.0], [2.0], [3.0], [4.0]], **columns),
        tmp_path / "a.nwb",
    )

    def spikes(container):
        return [train.item() for train in container.spiketrains]

    for selection, expected in (
        ([0, 30], [4, 1]),
        (2, [2]),
        ({"quality": "good"}, [1, 2, 4]),
        ({"Quality": ["good"], "snr": lambda snr: snr > 1, "location": "CA3"}, [4]),
    ):
        assert spikes(read_nwb(path, units=selection).segments[0]) == expected
    by_place, by_id = (read_nwb(path, group_by=column).groups for column in ("location", "id"))
    assert {group.name: spikes(group) for group in by_place} == {"CA3": [1, 3, 4], "CA1": [2]}
    assert [group.name for group in by_id] == ["30", "2", "1", "0"]
    for options, message in (
        ({"units": [3]}, "no unit has the id 3"),
        ({"units": {"quality": "fine"}}, "that column holds 'Good'"),
        ({"group_by": "area"}, "no column 'area'; they have .*'location'"),
        ({"group_by": "spike_times"}, "one value per unit"),
        ({"channels": [0]}, "need an LFP"),
        ({"trials": "trials"}, "not in the file"),
        ({"t_start": 9 * pq.s}, "outside the recording"),
    ):
        with pytest.raises(ValueError, match=message):
            read_nwb(path, **options)


def test_units_elsewhere_and_custom_trials(simulation, units, lfp, tmp_path):
    nwbfile, table = new_nwb(), Units(name="sorted", description="sorted")
    nwbfile.add_acquisition(series(nwbfile, lfp.magnitude))
    for unit in units:
        table.add_unit(spike_times=unit.magnitude)
    nwbfile.create_processing_module("ecephys", "units").add(table)
    laps = nwbfile.create_time_intervals("laps", "laps")
    for start, stop in [(5, 5), *((start, start + 12) for start in range(0, 60, 12)), (55, 70)]:
        laps.add_interval(float(start), float(stop))
    with pytest.warns(UserWarning, match="1 trials of zero.*1 trials that are not wholly"):
        block = read_nwb(write(nwbfile, tmp_path / "a.nwb"), trials="laps")
    assert [segment.annotations["trial_id"] for segment in block.segments] == [1, 2, 3, 4, 5]
    assert_as_neo(block, analyse(as_trials(simulation, 12)))


def test_files_that_cannot_be_used(units, lfp, tmp_path):
    whole = write(plain_nwb(units, lfp), tmp_path / "whole.nwb").read_bytes()
    (tmp_path / "cut.nwb").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.nwb").write_text("unit,time\n")
    with h5py.File(tmp_path / "other.nwb", "w") as file:
        file["voltage"] = [1]
    with h5py.File(tmp_path / "old.nwb", "w") as file:
        file["nwb_version"] = "NWB-1.0.6"
    silent = new_nwb()
    silent.add_acquisition(series(silent, lfp.magnitude))
    write(silent, tmp_path / "silent.nwb")
    for name, message in {
        "cut": "truncated",
        "text": "not an NWB file",
        "other": "not NWB; it holds 'voltage'",
        "old": "NWB 1",
        "silent": "no Units table; it holds ElectricalSeries /acquisition/LFP",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_nwb(tmp_path / f"{name}.nwb")
    with pytest.raises(FileNotFoundError):
        read_nwb(tmp_path / "absent.nwb")
    with pytest.raises(TypeError, match="source must be"):
        read_nwb(SimpleNamespace())
    alone = analyse(read_nwb(tmp_path / "silent.nwb", units=[]))
    assert_matrices_close(alone.matrix(), analyse(None, signal(lfp.magnitude / 1e6)).matrix(), 1e-9)
