"""Excluded and unobserved time, trial clocks, and the account of the data."""

import neo
import numpy as np
import pytest
import quantities as pq
from elephant.trials import TrialsFromLists

from elephant_ppmt import join_segments, read_nwb
from helpers import (
    analyse,
    assert_close,
    epoch,
    missing_windows,
    plain_nwb,
    seconds,
    segment_of,
    signal,
    theta,
    train,
)


@pytest.fixture
def marked(units, lfp):
    """A Segment that is invalid from 18 to 26 s, and unobserved from 40 to 44 s."""
    nwbfile = plain_nwb(units, lfp, obs_intervals=[[[0.0, 40], [44, 60]]] * len(units))
    nwbfile.add_invalid_time_interval(18.0, 26.0)
    return read_nwb(nwbfile).segments[0]


@pytest.mark.filterwarnings("ignore:.*was lost")
@pytest.mark.parametrize("shift", [0, -20])
@pytest.mark.parametrize("whole", [True, False], ids=["segment", "trains"])
def test_marks_survive_slicing_and_shifting(marked, whole, shift):
    span = seconds(20, 60)
    if whole:
        part = marked.time_slice(*span, reset_time=bool(shift))
    else:
        part = [unit.time_slice(*span).time_shift(shift * pq.s) for unit in marked.spiketrains]
    assert missing_windows(analyse(part)) == [20 + shift, 24 + shift, 40 + shift]


@pytest.mark.filterwarnings("ignore:.*was lost")
def test_elephants_trials_keep_marks_and_change_nothing(marked):
    trains = list(marked.spiketrains)
    trials = TrialsFromLists([trains])
    assert missing_windows(analyse(trials)) == [16, 20, 24, 40]
    assert all(unit.segment is marked for unit in trains)


def test_the_account_adds_up_and_names_the_cause(marked, units):
    with pytest.warns(UserWarning, match="26.7% of the time .*was lost, mostly to .*invalid"):
        annotations = analyse(marked).annotations
    assert (float(annotations["seconds_total"]), float(annotations["seconds_used"])) == (60, 44)
    assert sorted(map(float, annotations["lost_seconds"])) == [4, 12]
    times = np.hstack([unit.magnitude for unit in units])
    assert annotations["spikes_total"][0] == len(times)
    assert annotations["n_spikes"][0] == np.sum(~np.isin(times // 4, [4, 5, 6, 10]))


def test_a_unit_that_was_never_observed_fills_no_gap(units, lfp):
    spans = [[[0.0, 48]]] * 5 + [np.empty((0, 2))]
    block = read_nwb(plain_nwb([*units[:5], []], lfp, obs_intervals=spans))
    assert float(analyse(block).annotations["seconds_used"]) == 48


def test_refusals_and_warnings_name_the_true_cause(units, lfp):
    brief = [[[float(start), start + 2.0] for start in range(0, 60, 5)]] * len(units)
    with pytest.raises(ValueError, match="obs_intervals"):
        analyse(read_nwb(plain_nwb(units, lfp, obs_intervals=brief)))
    mislabelled = [train(1000 * unit.magnitude, 60_000) for unit in units]
    with pytest.warns(UserWarning, match="milliseconds"):
        analyse([*mislabelled, train(np.arange(1, 60_000, 7), 60_000)], lfp)


def test_a_channel_that_pairs_leave_out_does_not_cut_the_span(units, lfp):
    short = signal(lfp.magnitude[:12_500], name="short")
    assert len(analyse(units, [lfp, short], pairs=[(0, 1)]).times) == 15


def test_trials_that_neo_cut_around_events_keep_their_clock(units, lfp):
    block = neo.Block()
    for event in np.array([10.0003, 20.0001, 30.0006]) * pq.s:
        span = event - 1 * pq.s, event + 2 * pq.s
        block.segments.append(part := neo.Segment())
        part.spiketrains = [unit.time_slice(*span).time_shift(-event) for unit in units]
        part.analogsignals = [lfp.time_slice(*span).time_shift(-event)]
    assert_close(analyse(block, window_size=1 * pq.s).times, [-0.5, 0.5, 1.5] * pq.s, atol=1e-3)


def test_times_keep_their_unit_and_precision(units, lfp):
    in_ms = neo.Epoch([9000] * pq.ms, [1] * pq.s)
    assert missing_windows(analyse(units, lfp, exclude=in_ms)) == [8]
    nwbfile = plain_nwb(units, lfp)
    for start in np.arange(0.1, 55, 4.7):
        nwbfile.add_trial(*(float(np.float32(end)) for end in (start, start + 4)))
    assert analyse(read_nwb(nwbfile, trials="trials")).annotations["n_trials"] == 12


def test_a_recording_that_is_split_at_gaps_is_noticed_and_can_be_joined(units, lfp):
    whole, block = segment_of(units, lfp), neo.Block()
    for span in ((0, 21), (21.2, 41), (41.2, 60)):
        block.segments.append(whole.time_slice(*seconds(*span)))
    with pytest.warns(UserWarning, match="join_segments"):
        analyse(block)
    joined = analyse(join_segments(block))
    expected = analyse(units, lfp, exclude=epoch((21, 21.2), (41, 41.2)))
    assert missing_windows(joined) == [20, 40]
    assert_close(joined.coherence(0, 1), expected.coherence(0, 1), atol=1e-3)


def trials_by_neo(trains, lfp, obs_intervals):
    whole = read_nwb(plain_nwb(trains, lfp, obs_intervals=obs_intervals)).segments[0]
    block = neo.Block()
    for start in range(0, 60, 4):
        block.segments.append(whole.time_slice(*seconds(start, start + 4), reset_time=True))
    return block


def test_a_silent_trial_that_neo_shifted_stays_observed(units, lfp):
    sparse = [10.5, 11.0, 30.5, 58.0]
    alone = analyse(trials_by_neo([sparse], lfp, [[[0.0, 60]]]))
    assert theta(alone, "firing_rate") == pytest.approx(4 / 60)
    block = trials_by_neo([sparse, units[0]], lfp, [[[8.0, 60]], [[0.0, 60]]])
    block.groups = [
        neo.Group([segment.spiketrains[n] for segment in block.segments]) for n in (0, 1)
    ]
    table = analyse(block, pairs="spike-lfp").band(6, 10)
    assert table.firing_rate[0] == pytest.approx(4 / 52)


def test_observed_time_that_cannot_be_placed_is_named(lfp):
    with pytest.warns(UserWarning, match="seem to have been shifted"):
        analyse(trials_by_neo([[10.5, 11.0, 30.5, 58.0]], lfp, [[[8.0, 60]]]))


def test_excluded_time_costs_no_window_that_it_does_not_touch(lfp):
    between_edges = signal(lfp.magnitude, 1017.25, t_start=-0.0004)
    assert missing_windows(
        analyse(None, between_edges, t_start=0 * pq.s, exclude=epoch((8, 12)))
    ) == [8]
