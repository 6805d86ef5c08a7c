"""Segments, trials, units and electrodes are not taken for others."""

import neo
import numpy as np
import pytest
import quantities as pq

from elephant_ppmt import cut_trials, join_segments, read_nwb
from helpers import analyse, missing_windows, new_nwb, plain_nwb, seconds, segment_of, signal


def two_segments(second_start):
    block = neo.Block()
    for level, start in (0, 0), (1, second_start):
        segment = neo.Segment()
        segment.analogsignals.append(signal(np.full(1000, level, float), 100, start))
        cues = neo.Event([start + 2, start + 5] * pq.s, labels=["a", "b"], name="cue")
        cues.array_annotate(side=[level, level])
        segment.events.append(cues)
        segment.epochs.append(neo.Epoch([start + 1] * pq.s, [2] * pq.s, name="run"))
        block.segments.append(segment)
    return block


def test_an_event_cuts_its_own_segment():
    block, around = two_segments(0), (0 * pq.s, 1 * pq.s)
    trials = cut_trials(block, block.segments[1].events[0], around=around)
    assert trials.segments[0].analogsignals[0].mean() == 1
    with pytest.raises(ValueError, match="several Segments"):
        cut_trials(block, [2] * pq.s, around=around)


def test_joining_keeps_events_and_epochs():
    joined = join_segments(two_segments(20)).segments[0]
    (cues,) = joined.events
    assert cues.magnitude.tolist() == [2, 5, 22, 25]
    assert cues.labels.tolist() == ["a", "b", "a", "b"]
    assert cues.array_annotations["side"].tolist() == [0, 0, 1, 1]
    assert joined.epochs[0].magnitude.tolist() == [1, 21]


@pytest.mark.parametrize("reset_time", [False, True])
@pytest.mark.parametrize("n_units", [0, 6])
def test_overlapping_trials_from_neo_are_named(units, lfp, n_units, reset_time):
    block, whole = neo.Block(), segment_of(units[:n_units], lfp)
    for start in range(0, 40, 4):
        block.segments.append(whole.time_slice(*seconds(start, start + 8), reset_time=reset_time))
    with pytest.warns(UserWarning, match="9 trials overlap"):
        analyse(block)


def test_plexon_unit_zero_is_left_out(units):
    segment = neo.Segment(file_origin="day.plx")
    for number, unit in enumerate(units):
        segment.spiketrains.append(
            neo.SpikeTrain(unit.magnitude, unit.t_stop, "s", id=f"ch1#{number}")
        )
    with pytest.warns(UserWarning, match="1 spike trains that are marked as noise"):
        assert analyse(segment).annotations["n_units"][0] == len(units) - 1


def test_units_that_share_an_id_are_two_ensembles():
    nwbfile = new_nwb()
    for key in 0, 1, 0:
        nwbfile.add_unit(spike_times=np.arange(1.0, 40), id=key)
    with pytest.warns(UserWarning, match="several units have the id"):
        block = read_nwb(nwbfile, group_by="id", lfp=None)
    assert [len(group.spiketrains) for group in block.groups] == [1, 1, 1]


@pytest.mark.parametrize("largest", [1, 2])
def test_a_peak_channel_is_found_by_its_name(largest):
    nwbfile = new_nwb(["cortex", "cortex", "CA1", "CA1"])
    nwbfile.electrodes.add_column("channel_name", "from 1", ["1", "2", "3", "4"])
    nwbfile.add_unit_column("main_channel_id", "its name")
    wave = np.zeros((30, 4))
    wave[10, largest] = -1
    fields = {"electrodes": [0, 1, 2, 3], "waveform_mean": wave, "main_channel_id": 2}
    nwbfile.add_unit(spike_times=np.arange(1.0, 40), **fields)
    if largest == 1:
        assert read_nwb(nwbfile, group_by="location", lfp=None).groups[0].name == "cortex"
    else:
        with pytest.raises(ValueError, match="do not settle"):
            read_nwb(nwbfile, group_by="location", lfp=None)


def test_objects_with_invalid_times_stay_ordinary_neo(units, lfp, tmp_path):
    nwbfile = plain_nwb(units, lfp)
    nwbfile.add_invalid_time_interval(30.0, 31.0)
    block = read_nwb(nwbfile)
    (whole,), trains = block.segments[0].analogsignals, block.segments[0].spiketrains
    rejoined = whole.time_slice(None, 20 * pq.s).concatenate(whole.time_slice(20 * pq.s, None))
    missing = missing_windows(analyse(block), 1)
    assert missing_windows(analyse([trains[0].merge(trains[1])], rejoined), 1) == missing != []
    with neo.io.NixIO(str(tmp_path / "a.nix"), "ow") as file:
        file.write_block(block)


def test_trials_of_a_periodic_stimulus_do_not_overlap():
    block = neo.Block()
    for phase in range(10):
        wave = np.sin(2 * np.pi * (np.arange(5000) + 10 * phase) / 125 + 0.1)
        block.segments.append(segment_of([], signal(wave)))
    assert analyse(block).annotations["n_trials"] == 10  # a warning would fail the test
