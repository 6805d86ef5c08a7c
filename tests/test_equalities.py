"""Each number depends on its own data alone. These need no model, so they hold on real data."""

import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import real_recordings
from accuracy import power_in, shifted
from elephant_ppmt import cut_trials
from helpers import assert_close, epoch, seconds, segment_of, signal, train
from simulations import Draws, analyse, mixed_gains, near

pytestmark = pytest.mark.filterwarnings(
    "ignore:[\\s\\S]*(phases of the|has dropouts|was lost|nearly all of|sorted twice)"
)

seeds = st.integers(2000, 3000)


def numbers(table):
    return table.select_dtypes("number").drop(
        columns=["q", "unit", "group", "group_value", "seconds"], errors="ignore"
    )


def assert_same_rows(actual, expected, tolerance=1e-3):
    """Compare all numbers but q. Tiny p-values are compared by their logarithms."""
    actual, expected = (
        numbers(t).assign(p=np.log(t["p"] / 2 + 1e-300)) for t in (actual, expected)
    )
    assert expected.coupled_power.notna().all()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance / 100)


def assert_same_values(actual, expected):
    assert_close(np.asarray(actual), np.asarray(expected), rtol=1e-3, atol=1e-6)


def assert_channels_and_pairs_stand_alone(ensembles, signals, **options):
    """Compare a call of all channels with calls of the first ensemble and one other."""
    whole = analyse(ensembles, signals, **options)
    first, second = list(ensembles)[:2]
    alone = analyse({first: ensembles[first]}, **options)
    for measure in ("psd", "psd_interval", "power_p_values"):
        assert_same_values(*(getattr(r, measure)(first) for r in (whole, alone)))
    assert_same_values(whole.psd("lfp"), analyse(None, signals[0], **options).psd("lfp"))
    with_signal = analyse({first: ensembles[first]}, signals[0], **options)
    with_ensemble = analyse({name: ensembles[name] for name in (first, second)}, **options)
    for two, pair in ((with_signal, (first, "lfp")), (with_ensemble, (first, second))):
        for measure in ("csd", "coherence_interval", "p_values", "classical_coherence"):
            assert_same_values(*(getattr(r, measure)(*pair) for r in (whole, two)))
        both_ways = [pair, pair[::-1]]
        assert_same_rows(*(r.band(6, 10, pairs=both_ways) for r in (whole, two)))


def with_gap(lfp, first, stop):
    """Return another channel, that lacks some samples."""
    values = np.roll(lfp.magnitude[:, 0], 9).astype(float)
    values[first:stop] = np.nan
    return signal(values, float(lfp.sampling_rate), name="other")


@settings(phases=[Phase.generate], max_examples=6)
@given(seeds, st.booleans(), st.sampled_from([0, 0.5]))
def test_no_other_channel_changes_a_channel_or_a_pair(seed, average, overlap):
    units, lfp = mixed_gains(seed, seconds=60, count=14)
    rounded = train(np.round(units[-1].magnitude, 3), 60, obs_intervals=[[0, 41]] * pq.s)
    ensembles = {"a": units[:8], "b": units[8:13], "c": [rounded[rounded < 41 * pq.s]]}
    options = {"window": 2, "top": 12, "average": average, "overlap": overlap}
    assert_channels_and_pairs_stand_alone(ensembles, [lfp, with_gap(lfp, 900, 4000)], **options)


def test_no_other_channel_changes_a_real_channel_or_pair(data):
    units, lfp = real_recordings.load(data)
    ensembles = {"a": units[::2], "b": units[1::2], "c": units[3:4]}
    signals = [lfp, with_gap(lfp, 20_000, 50_000)]
    assert_channels_and_pairs_stand_alone(ensembles, signals, average=False, t_stop=800 * pq.s)


def assert_groups_stand_alone(ensembles, lfp, states):
    options = {"t_stop": states.times[-1] + states.durations[-1]}
    table = analyse(ensembles, lfp, **options).band(6, 10, by=states)
    for label in np.unique(states.labels):
        alone = analyse(ensembles, lfp, exclude=states[states.labels != label], **options)
        assert_same_rows(table[table.group == label], alone.band(6, 10))


def states_of(seed, stop):
    starts = np.arange(0, stop, 20)
    labels = np.random.default_rng(seed).permutation(np.arange(len(starts)) % 3 == 0)
    return neo.Epoch(starts * pq.s, np.full(len(starts), 20) * pq.s, np.where(labels, "A", "B"))


@settings(phases=[Phase.generate], max_examples=4)
@given(seeds)
def test_a_group_is_what_its_windows_give_alone(seed):
    units, lfp = mixed_gains(seed, seconds=160, count=13)
    ensembles = {"a": units[:8], "b": units[8:12], "c": units[12:]}
    assert_groups_stand_alone(ensembles, lfp, states_of(seed, 160))


def test_a_real_group_is_what_its_windows_give_alone(data):
    units, lfp = real_recordings.load(data)
    # These have no flaw of sorting, which is judged once for the recording.
    ensembles = {"a": [units[n] for n in (0, 3, 6, 7)], "b": units[1:2]}
    assert_groups_stand_alone(ensembles, lfp, states_of(0, 2400))


@pytest.mark.parametrize("options", [{}, {"subtract_evoked": True}, {"overlap": 0.5}], ids=str)
def test_a_group_or_a_span_of_trials_is_what_it_gives_alone(options):
    units, lfp = mixed_gains(2000, seconds=200, count=8)
    times = np.arange(3, 197, 6.0)
    events = neo.Event(times * pq.s, array_annotations={"odd": np.arange(len(times)) % 2})

    def of_trials(events, **more):
        trials = cut_trials(segment_of(units, lfp), events, around=seconds(-2, 4))
        return analyse(trials, window=2, **options, **more)

    result = of_trials(events[:-1])
    assert_same_rows(result.band(6, 10, by="odd")[1:], of_trials(events[1:-1:2]).band(6, 10))
    late = result.average(t_start=0 * pq.s)
    alone = of_trials(events[:-1], t_start=0 * pq.s)
    assert_same_values(late.psd(0), alone.psd(0))
    assert_same_rows(late.band(6, 10, by="odd"), alone.band(6, 10, by="odd"))


def assert_mean_of_units(result):
    units = result.band(6, 10, per_unit=True)
    mean = np.average(units.coupled_power, weights=units.n_spikes)
    assert result.band(6, 10).coupled_power[0] == pytest.approx(mean, rel=0.05)
    return units


@settings(phases=[Phase.generate], max_examples=6)
@given(seeds, st.sampled_from([2, 5, 20]))
def test_coupled_power_is_the_mean_of_the_units(seed, count):
    units, lfp = mixed_gains(seed, count=count)
    table = assert_mean_of_units(analyse(units, lfp))
    assert table.unit.tolist() == list(range(count))
    assert_same_rows(table, analyse([[unit] for unit in units], lfp, pairs="spike-lfp").band(6, 10))


def test_real_coupled_power_is_the_mean_of_the_units(data):
    units, lfp = real_recordings.load(data)
    table = assert_mean_of_units(analyse(units, lfp))
    assert table.unit.tolist() == [unit.name for unit in units]


def test_one_ruling_unit_does_not_cancel_the_others():
    draws = Draws(2000, 300)
    rhythm = draws.rhythm()
    units = draws.units(np.exp(0.5 * rhythm), 1, 17) + draws.units(np.exp(-0.5 * rhythm), 1, 3)
    assert_mean_of_units(analyse(units, draws.lfp(rhythm)))


def assert_intervals_overlap(first, second, peak=8.0):
    """Compare the latent power around a peak, and the band's measures if there is a pair."""
    (low, high), (other_low, other_high) = (
        [limit.magnitude[0, near(result, peak, 1)] for limit in result.psd_interval(0)]
        for result in (first, second)
    )
    assert ((low <= other_high) & (other_low <= high)).all()
    for name in ("coupled_power", "coherence") if first.pairs else ():
        ours, theirs = (result.band(6, 10).iloc[0] for result in (first, second))
        assert ours[f"{name}_low"] <= theirs[f"{name}_high"]
        assert theirs[f"{name}_low"] <= ours[f"{name}_high"]


def thinned(units, seed, kept):
    rng = np.random.default_rng(seed)
    return [unit[rng.random(len(unit)) < kept] for unit in units]


@settings(phases=[Phase.generate], max_examples=5)
@given(seeds, st.sampled_from([0.03, 0.1, 0.5]))
def test_neither_turned_phases_nor_fewer_spikes_change_a_latent_measure(seed, kept):
    units, lfp = mixed_gains(seed, count=20)
    whole = analyse(units, lfp)
    assert_intervals_overlap(whole, analyse(shifted(units, 1 / 8, seed), lfp))
    assert_intervals_overlap(whole, analyse(thinned(units, seed, kept), lfp))


@pytest.mark.parametrize("name", ["tetrodes", "track"])
def test_real_theta_bears_turned_phases_and_fewer_spikes(data, name):
    units, lfp = (
        real_recordings.load(data)
        if name == "tetrodes"
        else (real_recordings.track_units(data), None)
    )
    whole = analyse(units, lfp)
    for seed in range(2000, 2003):
        turned = analyse(shifted(units, 1 / 8, seed), lfp)
        assert power_in(turned, 6, 10) > 0.75 * power_in(whole, 6, 10)
        assert_intervals_overlap(whole, turned)
        assert_intervals_overlap(whole, analyse(thinned(units, seed, 0.25), lfp))


def test_each_unit_against_its_own_channel_is_as_among_all_pairs():
    """So few of the possible pairs are summed one by one, and not by a matrix product."""
    units, lfp = mixed_gains(2000, seconds=40, count=10)
    channels = signal(np.hstack([np.roll(lfp.magnitude, n) for n in range(10)]), 250)
    inputs, pairs = ([[unit] for unit in units], channels), [(n, 19 - n) for n in range(10)]
    few, every = analyse(*inputs, pairs=pairs), analyse(*inputs, pairs="spike-lfp")
    assert_same_rows(few.band(6, 10, pairs=pairs), every.band(6, 10, pairs=pairs))


def test_data_that_is_too_large_to_keep_gives_the_same_numbers(monkeypatch):
    units, lfp = mixed_gains(2000, seconds=100, count=6)
    inputs = {"a": units[:5], "b": units[5:]}, [lfp, with_gap(lfp, 900, 4000)]
    kept = analyse(*inputs, exclude=epoch((50, 53)))
    monkeypatch.setattr("elephant_ppmt.prepare.settings.MOST_KEPT_BYTES", 0)
    monkeypatch.setattr("elephant_ppmt.core.fitting._HELD_VALUES", 0)
    with pytest.warns(UserWarning, match="does not keep its data"):
        lean = analyse(*inputs, exclude=epoch((50, 53)))
    assert not lean.segments[0].spiketrains
    assert_same_rows(lean.band(6, 10), kept.band(6, 10))
    with pytest.raises(ValueError, match=r"by needs the data.*too large to keep"):
        lean.band(6, 10, by=50 * pq.s)


def test_sums_of_too_many_units_to_keep_are_made_for_each_table(monkeypatch):
    inputs = mixed_gains(2000, seconds=100, count=6)
    kept = analyse(*inputs)
    monkeypatch.setattr("elephant_ppmt.core.analysis._MOST_UNIT_SUMS", 0)
    lean = analyse(*inputs)
    assert kept.filter(measure="unit_cross") and not lean.filter(measure="unit_cross")
    assert_same_rows(lean.band(6, 10), kept.band(6, 10))
    assert_same_rows(lean.peaks(), kept.peaks())
