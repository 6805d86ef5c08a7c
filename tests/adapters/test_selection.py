"""Units, regions and channels are the ones that were asked for, or there is a word."""

import neo
import numpy as np
import pynwb
import pytest
from hdmf_zarr import NWBZarrIO
from pynwb.ecephys import FilteredEphys

from elephant_ppmt import read_nwb
from elephant_ppmt.cli import main
from helpers import (
    add_units,
    analyse,
    assert_close,
    new_nwb,
    plain_nwb,
    segment_of,
    series,
    signal,
    write,
)

PLACES = ["CA1", "CA1", "V1", "V1"]


def names(block):
    return [unit.name for unit in block.segments[0].spiketrains]


def regions(source):
    groups = read_nwb(source, group_by="location").groups
    return {group.name: len(group.spiketrains) for group in groups}


@pytest.mark.parametrize("pointer", ["waveform", "region", "id"])
def test_a_region_is_that_of_the_peak_electrode(units, pointer, tmp_path):
    nwbfile = new_nwb(PLACES)
    if pointer != "waveform":
        table = nwbfile.electrodes if pointer == "region" else False
        nwbfile.add_unit_column("peak_channel_id", "the peak", table=table)
    for unit, peak in zip(units, [0, 3, 2, 1, 3, 3], strict=True):
        columns = {"peak_channel_id": peak + 100 * (pointer == "id")}
        if pointer == "waveform":
            columns = {"waveform_mean": -np.outer([0, 1.0, 0], np.arange(4) == peak)}
        nwbfile.add_unit(spike_times=unit.magnitude, electrodes=[0, 1, 2, 3], **columns)
    assert regions(write(nwbfile, tmp_path / "a.nwb")) == {"CA1": 2, "V1": 4}


def test_a_region_is_never_guessed(units):
    with pytest.raises(ValueError, match="electrodes"):
        regions(add_units(new_nwb(PLACES), units, electrodes=[[1, 2]] * 6))
    assert regions(add_units(new_nwb(PLACES), units, electrodes=[[2, 3]] * 6)) == {"V1": 6}


@pytest.mark.filterwarnings("ignore:EnumData is experimental")
def test_columns_are_read_as_their_values(units, tmp_path):
    nwbfile = new_nwb()
    nwbfile.add_unit_column("layer", "layer", enum=True)
    columns = {"layer": [5, 2, 2], "snr": [[1.0], [3.0], [2.0]], "onset": 1e6 + np.arange(3) / 100}
    for name in ("snr", "onset"):
        nwbfile.add_unit_column(name, name)
    for row in range(3):
        of_row = {name: values[row] for name, values in columns.items()}
        nwbfile.add_unit(spike_times=units[row].magnitude, **of_row)
    path = write(nwbfile, tmp_path / "a.nwb")
    assert names(read_nwb(path, units={"layer": 5})) == ["unit 0"]
    assert names(read_nwb(path, units={"snr": lambda snr: snr > 2})) == ["unit 1"]
    assert names(read_nwb(path, units={"onset": 1e6 + 0.02})) == ["unit 2"]


def test_what_is_absent_or_there_twice_gets_a_word(units, lfp):
    nwbfile = plain_nwb(units, lfp, area=list("xxxyyy"))
    with pytest.warns(UserWarning, match="'z'"):
        assert len(names(read_nwb(nwbfile, units={"area": ["x", "z"]}))) == 3
    with pytest.warns(UserWarning, match="twice"):
        analyse([*units, units[0]], lfp)
    marked = units[0].copy()
    marked.annotations = {"unit_classification": "noise"}
    with pytest.warns(UserWarning, match="noise"):
        analyse([marked, *units[1:]], lfp)


def test_the_lfp_is_no_filtered_band_and_may_be_a_plain_series(units, lfp):
    nwbfile = add_units(new_nwb(), units)
    holder = nwbfile.create_processing_module("ecephys", "").add(FilteredEphys())
    holder.add_electrical_series(series(nwbfile, lfp.magnitude, name="theta"))
    with pytest.warns(UserWarning, match="theta"):
        read_nwb(nwbfile)
    volts = lfp.rescale("V").magnitude
    nwbfile.add_acquisition(pynwb.TimeSeries(name="field", data=volts, unit="V", rate=1250.0))
    (read,) = read_nwb(nwbfile, lfp="field").segments[0].analogsignals
    assert_close(read, lfp, rtol=1e-6)


def test_trials_match_their_signals_by_name(units, lfp):
    other = signal(np.random.default_rng(2000).standard_normal(len(lfp)), name="other")
    results = []
    for second in ([lfp, other], [other, lfp]):
        block = neo.Block()
        block.segments = [segment_of(units, lfp, other), segment_of(units, *second)]
        results.append(analyse(block))
    assert_close(results[1].psd("other"), results[0].psd("other"))


def test_groups_survive_a_choice_of_segments(units, lfp):
    nwbfile = plain_nwb(units, lfp, area=list("xxxyyy"))
    for start in (0.0, 20.0, 40.0):
        nwbfile.add_trial(start, start + 16)
    chosen = neo.Block()
    chosen.segments = list(read_nwb(nwbfile, group_by="area", trials="trials").segments)[1:]
    assert analyse(chosen).channel_names[:2] == ["x", "y"]


def test_info_lists_zarr_and_ids_in_full(units, tmp_path, capsys):
    ids = [951_000_001 + n for n in range(6)]
    with NWBZarrIO(tmp_path / "a.nwb.zarr", "w") as io:
        io.write(add_units(new_nwb(), units, id=ids, electrodes=[[0]] * 6))
    assert main(["info", str(tmp_path / "a.nwb.zarr")]) == 0
    assert "951000006" in capsys.readouterr().out.replace(",", "")
