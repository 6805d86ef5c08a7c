"""Behaviour in the forms that labs store, against what a clean series would give."""

import datetime
from types import SimpleNamespace

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from pynwb import TimeSeries
from pynwb.behavior import CompassDirection, Position, SpatialSeries
from pynwb.misc import IntervalSeries

from elephant_ppmt import PPMTWarning, compare_groups, cut_trials, read_nwb, read_series
from elephant_ppmt.io.packing import analysis_of
from elephant_ppmt.result.groups import groups_of
from elephant_ppmt_adapters.nwb.describe import describe
from elephant_ppmt_adapters.physical_units import named_unit
from helpers import START, analyse, epoch, new_nwb, plain_nwb, seconds, segment_of, signal

FRAMES = np.arange(0, 60, 1 / 30)
IS_ON = [0, 0, 1, 1, 1, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1]  # in each window of 4 s
CHANGES = np.array([0, 8, 20, 36, 44, 48.0])
STATES = np.arange(6) % 2


def on(times):
    return np.array(IS_ON)[(times // 4).astype(int)]


def holding(item, start=START):
    nwbfile = new_nwb(start=start)
    nwbfile.add_acquisition(item)
    return nwbfile


def stored(data, kind=TimeSeries, unit="cm/s", **options):
    options |= {"reference_frame": "none"} if kind is SpatialSeries else {}
    return kind(name="s", data=data, unit=unit, **options)


def assigned(result, by):
    """Return the group of each window, without estimating any."""
    grid, notes = analysis_of(result).grid, []
    groups = groups_of(result, grid, np.ones(grid.n_segments, bool), by, notes)
    labels = [groups.labels[n] if n >= 0 else None for n in groups.members]
    codes = {note.code: note.message for note in notes}
    return SimpleNamespace(
        labels=labels, members=groups.members.tolist(), groups=groups, notes=codes
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: stored(STATES, timestamps=CHANGES, continuity="step"),
        lambda: stored(STATES, timestamps=CHANGES),
        lambda: stored(np.array(IS_ON), rate=1 / 4, continuity="step"),
        lambda: stored(np.array(IS_ON, bool), rate=1 / 4),
        lambda: stored(on(FRAMES), timestamps=FRAMES[::3].repeat(3)),
        lambda: stored(np.array(["a", "b"])[STATES].tolist(), timestamps=CHANGES),
        lambda: stored(10 - 3 * STATES, timestamps=CHANGES, conversion=-1.0, offset=10.0),
        lambda: IntervalSeries(name="s", data=2 * STATES[1:] - 1, timestamps=CHANGES[1:]),
    ],
)
def test_a_state_holds_until_it_changes(result, make):
    found = assigned(result, read_series(holding(make()), "s"))
    assert (found.members, found.notes) == (IS_ON, {})
    assert found.groups.labels in ([0, 1], ["a", "b"], [0, 3])


def test_a_table_by_states_is_that_by_their_epochs(result):
    state = read_series(holding(stored(["rest", "run"] * 3, timestamps=CHANGES)), "s")
    labelled = neo.Epoch(CHANGES * pq.s, np.diff(CHANGES, append=60) * pq.s, ["rest", "run"] * 3)
    assert result.band(6, 10, by=state).equals(result.band(6, 10, by=labelled))
    with pytest.raises(ValueError, match="holds text, so it is grouped by value"):
        result.band(6, 10, by=(state, 2))


@given(st.integers(0, 1000), st.floats(0, 0.7), st.integers(1, 25))
def test_missing_and_bunched_samples_cost_no_window(result, seed, lost, bunch):
    rng, speed = np.random.default_rng(seed), 2 + 20 * on(FRAMES) + np.sin(FRAMES)
    speed[rng.random(len(speed)) < lost] = np.nan
    stamps = FRAMES[np.arange(len(FRAMES)) // bunch * bunch] + np.arange(len(FRAMES)) % bunch / 1e4
    found = assigned(
        result, (neo.IrregularlySampledSignal(stamps * pq.s, speed, "cm/s"), [0, 12, 30])
    )
    assert found.members == IS_ON


def test_time_in_no_group_is_told_by_its_reasons(result):
    times = FRAMES[(FRAMES > 4) & ~((FRAMES > 20) & (FRAMES < 28))]
    nwbfile = holding(stored(times / 100, unit="meters per second", timestamps=times))
    nwbfile.add_invalid_time_interval(32.0, 36.0)
    edges = [0 * pq.cm / pq.s, 30 * pq.cm / pq.s, 0.52 * pq.m / pq.s]
    with pytest.warns(PPMTWarning, match="24 s, 40% of the time, is in no group"):
        table = result.band(6, 10, by=(read_series(nwbfile, "s"), edges))
    lost = {"before or after 's'": 4, "in gaps of 's'": 12, "outside the bins": 8}
    assert table.attrs["lost_to"] == pytest.approx(lost)
    np.testing.assert_allclose(table[["group_low", "group_high"]], [[0, 0.3], [0.3, 0.52]])
    with pytest.raises(ValueError, match="edges are in Hz, but 's' is in m/s"):
        result.band(6, 10, by=(read_series(nwbfile, "s"), [0, 1] * pq.Hz))


@pytest.mark.parametrize(("unit", "turn"), [("degrees", 360), ("radians", 2 * np.pi), ("m", 360)])
def test_a_heading_is_averaged_and_binned_on_the_circle(result, unit, turn):
    quarters = FRAMES // 4 % 4
    heading = (quarters / 4 + 0.08 * np.sin(5 * FRAMES)) % 1 * turn
    nwbfile = holding(CompassDirection(stored(heading, SpatialSeries, unit, rate=30.0)))
    if unit == "m":
        with pytest.warns(PPMTWarning, match="taken to be an angle in degrees"):
            series = read_series(nwbfile, "s")
    else:
        series = read_series(nwbfile, "CompassDirection")
    found = assigned(result, series)
    assert found.members == [window % 4 for window in range(15)]
    np.testing.assert_allclose(found.groups.values / turn, [0, 0.25, 0.5, 0.75], atol=0.01)
    assert "coupled_power_slope" not in compare_groups(result, 6, 10, by=(series, 2))


def test_an_angle_that_does_not_wrap_is_a_plain_number(result):
    wheel = signal(FRAMES, 30, units="rad")
    assert assigned(result, (wheel, 3)).members == [0] * 5 + [1] * 5 + [2] * 5
    spinning = signal(FRAMES * 200 % 360, 30, units="deg")
    with pytest.raises(ValueError, match="no one direction"):
        assigned(result, spinning)


def track(seed):
    """Return a noisy circle of 1 m, its true speed, and a generator."""
    rng, speed = np.random.default_rng(seed), 15 - 15 * np.cos(FRAMES / 3)
    angle = np.cumsum(speed) / 30 / 50
    places = 200 + 50 * np.column_stack([np.cos(angle), np.sin(angle)])
    return places + rng.normal(0, 0.15, places.shape), speed, rng


def lose_frames(places, rng, value):
    places[np.repeat(rng.random(len(places) // 6) < 0.25, 6)] = value


def reflect(places, rng):
    places[rng.random(len(places)) < 0.05] += 80
    places[600:630] = rng.normal(30, 0.15, (30, 2))


def teleport(places, _):
    places[900:] += 300


FLAWS = {
    "none": lambda *_: None,
    "lost": lambda places, rng: lose_frames(places, rng, np.nan),
    "placeholder": lambda places, rng: lose_frames(places, rng, 1023),
    "reflections": reflect,
    "teleport": teleport,
    "pixels": lambda places, _: np.round(places, out=places),
}


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("stamps", [FRAMES, FRAMES[::3].repeat(3) + 1.7e9], ids=["even", "bunched"])
def test_speed_is_derived_across_lost_frames_and_jumps(flaw, stamps):
    places, truth, rng = track(2000)
    FLAWS[flaw](places, rng)
    head = stored(places * 100, SpatialSeries, "meters", timestamps=stamps, conversion=1e-4)
    speed = read_series(holding(Position(head)), "s:speed").rescale("cm/s")
    errors = speed.magnitude[:, 0] - np.interp(speed.times.magnitude - stamps[0], FRAMES, truth)
    assert np.isnan(errors).mean() < 0.05
    assert np.nanmean(np.abs(errors)) < 0.6
    assert np.nanquantile(np.abs(errors), 0.99) < 4


def test_a_wheel_that_is_logged_on_change_rests_between_its_samples():
    ticks = np.floor(20 * np.cumsum(on(FRAMES)) / 30 * 10) / 10
    logged = np.append(True, np.diff(ticks) > 0)
    wheel = stored(ticks[logged], unit="cm", timestamps=FRAMES[logged], continuity="step")
    speed = read_series(holding(wheel), "s", column="speed")
    at_centres = np.interp(np.arange(2, 60, 4), speed.times.magnitude, speed.magnitude[:, 0])
    np.testing.assert_allclose(at_centres, 20 * np.array(IS_ON), atol=0.2)


def test_columns_by_index_and_name():
    values = np.column_stack([FRAMES, 2 * FRAMES])
    head = holding(stored(values, SpatialSeries, "pixels", rate=30.0))
    listed = holding(stored(values, unit="n/a", rate=30.0, description="pupil, whisking"))
    for nwbfile, name, column in ((head, "s", 1), (head, "s:Y", None), (listed, "s", "whisking")):
        series = read_series(nwbfile, name, column=column)
        np.testing.assert_array_equal(series.magnitude[:-1, 0], values[:, 1])
    assert read_series(head, "s:speed").annotations["unit"] == "pixels/s"
    assert "at 30 Hz from 0 to 60 s, columns 'x', 'y', 'speed'" in describe(head)


@pytest.mark.parametrize(
    ("make", "name", "cause"),
    [
        (lambda: stored(np.zeros((9, 2)), rate=1.0), "s", "needs a column; it has '0', '1'"),
        (lambda: stored(np.zeros((9, 2)), rate=1.0), "s:2", "has no column 2"),
        (lambda: stored(FRAMES, rate=1.0), "s:speed", "is no position"),
        (lambda: stored(FRAMES, rate=1.0), "t", "is not in the file, which has '/acquisition/s'"),
        (lambda: stored(FRAMES * np.nan, rate=1.0), "s", "holds no values"),
        (lambda: stored(FRAMES, timestamps=FRAMES % 30), "s", "step backwards.*clock reset"),
        (lambda: stored(FRAMES, timestamps=FRAMES, continuity="instantaneous"), "s", "events"),
    ],
)
def test_what_is_no_series_to_group_by_is_refused(make, name, cause):
    with pytest.raises(ValueError, match=cause):
        read_series(holding(make()), name)


def test_a_series_needs_a_timestamp_for_each_sample():
    item = stored(FRAMES, timestamps=FRAMES)
    item.fields["timestamps"] = np.append(FRAMES, 60)
    with pytest.raises(ValueError, match="/acquisition/s has 1800 samples but 1801 timestamps"):
        read_series(holding(item), "s")


@pytest.mark.parametrize(
    ("times", "suspicion"),
    [
        (FRAMES[:1400], "from 0 to 46.63 s, and the recording from 0 to 60 s, so it misses 20%"),
        (FRAMES * 1000, "may be in milliseconds"),
    ],
)
def test_a_series_that_does_not_fit_is_named_with_both_spans(result, times, suspicion):
    series = read_series(holding(stored(np.sin(times), timestamps=times)), "s")
    assert suspicion in assigned(result, (series, [-1, 0, 1])).notes["series-misfit"]
    with pytest.raises(ValueError, match=r"'s' runs from 1700000000 to .* recording from 0 to 60"):
        assigned(result, series.time_shift(1.7e9 * pq.s))


def test_a_series_of_another_file_is_shifted_and_says_so(units, lfp):
    nwbfile = plain_nwb(units, lfp)
    nwbfile.session_id = "monday"
    later = holding(stored(STATES, timestamps=CHANGES - 10), START + datetime.timedelta(seconds=10))
    later.session_id = "tuesday"
    found = assigned(analyse(read_nwb(nwbfile), average=True), read_series(later, "s"))
    assert found.members == IS_ON
    assert "shifted by 10 s" in found.notes["clock-shifted"]
    assert "'tuesday', and the recording of 'monday'" in found.notes["other-session"]


@pytest.mark.parametrize("events", [[8], [8, 32], [8, 16, 24, 32, 40, 48]])
def test_aligning_does_not_change_the_groups_of_a_series(units, lfp, events):
    length = 48 // len(events)
    trials = cut_trials(segment_of(units, lfp), events * pq.s, around=seconds(0, length))
    again = cut_trials(trials.segments[0], [4] * pq.s, around=seconds(-4, length - 4))
    state = read_series(holding(stored(STATES, timestamps=CHANGES)), "s")
    for by in (state, signal(on(FRAMES), 30)):
        found = assigned(analyse(trials, average=True), by)
        order = found.groups.grid.time_order
        assert (np.array(found.members)[order].tolist(), found.notes) == (IS_ON[2:14], {})
    assert assigned(analyse(again, average=True), state).members == IS_ON[2 : 2 + length // 4]


def test_an_epoch_that_fits_both_clocks_can_say_which_it_is_on(units, lfp):
    trial = cut_trials(segment_of(units, lfp), [8] * pq.s, around=seconds(0, 48))
    result, labelled = analyse(trial, average=True), epoch((8, 48))
    assumed = assigned(result, labelled)
    assert assumed.members == [0] * 10 + [-1] * 2
    assert "taken to be on the recording's clock" in assumed.notes["clock-assumed"]
    labelled.annotate(clock="trial")
    assert (assigned(result, labelled).members, assigned(result, labelled).notes) == (
        [-1] * 2 + [0] * 10,
        {},
    )


def test_pooled_trials_have_no_place_in_the_recording(units, lfp):
    trials = cut_trials(segment_of(units, lfp), [0, 20, 40] * pq.s, around=seconds(0, 16))
    with pytest.raises(ValueError, match="are pooled"):
        assigned(analyse(trials, pool_trials=True), signal(FRAMES, 30))


def test_spans_of_time_are_labelled_by_what_their_windows_hold(units, lfp):
    trials = cut_trials(segment_of(units, lfp), [5, 25, 45] * pq.s, around=seconds(-2, 6))
    assert assigned(analyse(trials, average=True), 4 * pq.s).groups.labels == [
        "-2 to 2 s",
        "2 to 6 s",
    ]


@pytest.mark.parametrize("text", ["cm/s", "Centimeters per second", "cm s^-1", "cm / sec"])
def test_the_names_of_a_unit(text):
    assert named_unit(text).dimensionality.string == "cm/s"
    assert named_unit(text + "/pixel") is None
