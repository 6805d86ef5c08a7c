"""Trials around the events of an NWB file."""

import numpy as np
import pytest
from pynwb import NWBFile, TimeSeries
from pynwb.misc import IntervalSeries

from elephant_ppmt import PPMTWarning, read_nwb
from elephant_ppmt_adapters.nwb.describe import describe
from helpers import analyse, plain_nwb, seconds

STARTS = np.arange(0, 60, 10.0)
EVENTS = STARTS + np.array([3, 4, 5, 3, 4, 5])
AROUND = {"around": seconds(-1, 1)}


def zeros(block):
    return [segment.annotations["time_zero"] for segment in block.segments]


@pytest.fixture
def nwbfile(units, lfp):
    return plain_nwb(units[:2], lfp)


def add_trials(nwbfile, events, **options):
    nwbfile.add_trial_column("go", "go", **options)
    for start, event in zip(STARTS, events, strict=True):
        nwbfile.add_trial(start, start + 9, go=event)


@pytest.mark.skipif(not hasattr(NWBFile, "create_events_table"), reason="pynwb has no EventsTable")
def test_an_events_table(nwbfile):
    table = nwbfile.create_events_table(name="rewards", description="simulated")
    table.add_column("size", "size")
    for number, event in enumerate(EVENTS):
        table.add_row(timestamp=event, size=number % 2)
    block = read_nwb(nwbfile, trials="rewards", trial_where={"size": 1}, **AROUND)
    assert zeros(block) == EVENTS[1::2].tolist()
    assert "Events /events/rewards: 6 rows" in describe(nwbfile)
    with pytest.raises(ValueError, match="without a duration, so `around`"):
        read_nwb(nwbfile, trials="rewards")


def test_the_timestamps_of_a_series_are_trials_or_align_them(nwbfile):
    add_trials(nwbfile, EVENTS)
    nwbfile.add_acquisition(TimeSeries(name="licks", data=[1] * 6, unit="n/a", timestamps=EVENTS))
    assert zeros(read_nwb(nwbfile, trials="licks", **AROUND)) == EVENTS.tolist()
    assert zeros(read_nwb(nwbfile, trials="trials", align="licks")) == EVENTS.tolist()
    with pytest.raises(ValueError, match=r"no column 'lick' .* the events '/acquisition/licks'"):
        read_nwb(nwbfile, trials="trials", align="lick")


def test_an_interval_series_gives_its_intervals(nwbfile):
    marks = IntervalSeries(name="light", data=[1, 2, -1, -2], timestamps=[1.0, 20, 20, 50])
    nwbfile.add_acquisition(marks)
    block = read_nwb(nwbfile, trials="light")
    trains = [segment.spiketrains[0] for segment in block.segments]
    assert [(float(train.t_start), float(train.t_stop)) for train in trains] == [(1, 20), (20, 50)]


def test_a_ragged_column_gives_a_trial_for_each_of_its_times(nwbfile):
    add_trials(nwbfile, [[3.0], [], [25.0, 28.0], [33.0], [], [55.0]], index=True)
    with pytest.warns(PPMTWarning, match="2 trials have no time") as caught:
        block = read_nwb(nwbfile, trials="trials", align="go", **AROUND)
    assert caught[0].message.codes == ["trials-dropped", "several-events"]
    assert zeros(block) == [3, 25, 28, 33, 55]
    assert "go: 0 to 2 numbers in a row, 3 to 55" in describe(nwbfile)
    with pytest.raises(ValueError, match="1 trials have several times in 'go'; give `around`"):
        read_nwb(nwbfile, trials="trials", align="go")


@pytest.mark.parametrize("stray", [19.5, 9.0, 0.0, 1e9])
def test_one_stray_event_moves_no_other_trial(nwbfile, stray):
    add_trials(nwbfile, [EVENTS[0], stray, *EVENTS[2:]])
    with pytest.warns(PPMTWarning, match="1 trials have their 'go' outside the trial"):
        block = read_nwb(nwbfile, trials="trials", align="go")
    others = read_nwb(nwbfile, trials="trials", align="go", trial_where={"id": [0, 2, 3, 4, 5]})
    ours, theirs = (analyse(one, window_size=seconds(1)[0]) for one in (block, others))
    assert ours.times[0] == -4.5
    np.testing.assert_array_equal(ours.matrix(), theirs.matrix())


def test_trials_that_all_follow_their_event_keep_its_clock(nwbfile):
    add_trials(nwbfile, STARTS - [1, 2, 1, 2, 1, 2])
    block = read_nwb(nwbfile, trials="trials", align="go")
    assert analyse(block, window_size=seconds(1)[0]).times[[0, -1]].magnitude.tolist() == [
        1.5,
        10.5,
    ]


def test_blank_trials_are_selected_by_nan(nwbfile):
    add_trials(nwbfile, [0, np.nan, 45, np.nan, 90, 0.0])
    for blank in (np.nan, "nan"):
        block = read_nwb(nwbfile, trials="trials", trial_where={"go": blank})
        assert [segment.annotations["trial_id"] for segment in block.segments] == [1, 3]
