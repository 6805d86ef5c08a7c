"""Trials around events, epochs of unequal length, and what is locked to them."""

import neo
import numpy as np
import pytest
import quantities as pq

from elephant_ppmt import cut_trials, read_nwb
from helpers import (
    analyse,
    epoch,
    missing_windows,
    plain_nwb,
    seconds,
    segment_of,
    signal,
    simulated,
    theta,
    train,
)

AROUND = seconds(-1, 2)


def test_events_become_time_zero_and_bring_their_labels(units, lfp):
    events = neo.Event([10.0003, 30.5] * pq.s, array_annotations={"side": np.array(["l", "r"])})
    block = cut_trials(segment_of(units, lfp), events, around=AROUND)
    assert [trial.annotations["side"] for trial in block.segments] == ["l", "r"]
    times = units[0].magnitude - 30.5
    np.testing.assert_allclose(
        block.segments[1].spiketrains[0].magnitude, times[(times >= -1) & (times < 2)]
    )
    result = analyse(block, window_size=1 * pq.s)
    np.testing.assert_allclose(result.times.magnitude, [-0.5, 0.5, 1.5])


def test_groups_and_excluded_time_come_along(units, lfp):
    nwbfile = plain_nwb(units, lfp, area=list("xxxyyy"))
    nwbfile.add_invalid_time_interval(20.2, 20.4)
    block = cut_trials(read_nwb(nwbfile, group_by="area"), [20] * pq.s, around=seconds(-4, 4))
    result = analyse(block, window_size=1 * pq.s)
    assert result.channel_names[:2] == ["x", "y"]
    assert missing_windows(result) == [0]


def test_epochs_of_unequal_length_give_all_their_windows(units, lfp):
    block = cut_trials(segment_of(units, lfp), epoch((0, 8), (12, 40), (44, 60)))
    pooled = analyse(block, average=True)
    assert pooled.annotations["seconds_used"] == 52
    whole = analyse(units, lfp, exclude=epoch((8, 12), (40, 44)))
    assert theta(pooled, "coupled_power") == pytest.approx(theta(whole, "coupled_power"), rel=0.05)
    assert theta(pooled) == pytest.approx(theta(analyse(block)), abs=0.01)


def test_trials_outside_or_on_top_of_each_other_get_a_word(units, lfp):
    segment = segment_of(units, lfp)
    with pytest.warns(UserWarning, match="1 trials that are not wholly within"):
        assert len(cut_trials(segment, [0.5, 9] * pq.s, around=AROUND).segments) == 1
    with pytest.warns(UserWarning, match="overlap"):
        cut_trials(segment, [9, 10] * pq.s, around=AROUND)
    with pytest.raises(ValueError, match="need around"):
        cut_trials(segment, [9] * pq.s)


def test_nwb_trials_by_column_tag_and_event(units, lfp):
    nwbfile = plain_nwb(units, lfp)
    for name in ("go", "side"):
        nwbfile.add_trial_column(name, name)
    for start, go, side in (
        (0.0, 3.0, "l"),
        (10.0, 14.0, "r"),
        (20.0, np.nan, "l"),
        (30.0, 35, "l"),
    ):
        nwbfile.add_trial(start, start + 8, go=float(go), side=side)
    nwbfile.add_epoch(0.0, 20.0, ["run", "light"])
    nwbfile.add_epoch(20.0, 60.0, ["rest"])
    (running,) = read_nwb(nwbfile, trials="epochs", trial_where={"tags": "light"}).segments
    assert (running.t_stop, list(running.annotations["tags"])) == (20 * pq.s, ["run", "light"])
    with pytest.warns(UserWarning, match="1 trials"):
        block = read_nwb(
            nwbfile, trials="trials", trial_where={"side": "l"}, align="go", around=AROUND
        )
    expected = cut_trials(segment_of(units), [3, 35] * pq.s, around=AROUND)
    for ours, theirs in zip(block.segments, expected.segments, strict=True):
        np.testing.assert_allclose(ours.spiketrains[0].magnitude, theirs.spiketrains[0].magnitude)
    with pytest.raises(ValueError, match="cue"):
        read_nwb(nwbfile, trials="trials", align="cue")


def with_response(units, lfp):
    """Return 2 s trials in which an 8 Hz response is added to the units and the LFP."""
    rng, times = np.random.default_rng(2000), lfp.times.magnitude
    wave = np.sin(2 * np.pi * 8 * times) * (times % 2 < 1)
    extra = (times[rng.random(len(times)) < 2 * (1 + wave) / 1250] for _ in units)
    trains = [train(np.sort([*u.magnitude, *e]), 300) for u, e in zip(units, extra, strict=True)]
    segment = segment_of(trains, signal(lfp.magnitude[:, 0] + 200 * wave))
    return cut_trials(segment, np.arange(0, 300, 2) * pq.s, around=seconds(0, 2))


@pytest.mark.parametrize("average", [False, True])
def test_subtract_evoked_removes_what_is_locked_and_keeps_the_rest(average):
    options = {"window_size": 2 * pq.s, "average": average}
    alone = with_response(*simulated(2000, 300, coherence=0))
    with pytest.warns(UserWarning, match="coupling-evoked"):
        assert theta(analyse(alone, **options), "p") < 1e-6
    assert theta(analyse(alone, subtract_evoked=True, **options), "p") > 0.01
    both = with_response(*simulated(2001, 300, firing_rate=8))
    assert theta(analyse(both, subtract_evoked=True, **options)) == pytest.approx(0.62, abs=0.07)


def test_subtract_evoked_needs_trials(units, lfp):
    with pytest.raises(ValueError, match="trials"):
        analyse(units, lfp, subtract_evoked=True)
