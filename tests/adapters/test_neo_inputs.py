import pickle

import neo
import numpy as np
import pytest
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from neo.core.spiketrainlist import SpikeTrainList
from neo.io.proxyobjects import AnalogSignalProxy
from scipy import ndimage

from elephant_ppmt import Calibrated
from elephant_ppmt_adapters import TimeGrid, aligned_signals, ensemble_means, resampling
from helpers import analyse, assert_matrices_close, segment_of, signal, train
from simulations import at_peak, band_power


def missing(result, *pair):
    values = result.csd(*pair).magnitude
    assert (np.isnan(values).any(axis=1) == np.isnan(values).all(axis=1)).all()
    return np.flatnonzero(np.isnan(values[:, 0])).tolist()


def block_of(*segments):
    block = neo.Block()
    block.segments.extend(segments)
    return block


FORMS = {
    "SpikeTrainList": lambda units, lfp: (SpikeTrainList(items=list(units)), [lfp]),
    "nested": lambda units, lfp: ([units], lfp),
    "dict": lambda units, lfp: ({"a": tuple(units)}, lfp),
    "binned": lambda units, lfp: (BinnedSpikeTrain(units, bin_size=10 * pq.ms), lfp),
    "Segment": lambda units, lfp: (segment_of(units, lfp),),
    "Segment and signal": lambda units, lfp: (segment_of(units), lfp),
    "Block": lambda units, lfp: (block_of(segment_of(units, lfp)),),
    "mixed time units": lambda units, lfp: (
        [spikes.rescale(unit) for spikes, unit in zip(units, ["s", "ms", "us"] * 2, strict=True)],
        lfp,
    ),
    "a silent unit": lambda units, lfp: ([*units, train([])], lfp),
    "a large offset": lambda units, lfp: (units, lfp + 1e7 * pq.uV),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_same_result_and_stay_unchanged(form, units, lfp, result):
    inputs = FORMS[form](units, lfp)
    before = pickle.dumps((units, lfp))
    assert_matrices_close(analyse(*inputs).matrix(), result.matrix(), 1e-6)
    assert pickle.dumps((units, lfp)) == before


def test_with_a_white_floor_one_merged_train_gives_the_same_result(units, lfp):
    merged, white = train(np.concatenate([u.magnitude for u in units])), Calibrated(noise="poisson")
    expected = analyse(units, lfp, method=white)
    assert_matrices_close(analyse(merged, lfp, method=white).matrix(), expected.matrix(), 1e-6)


def test_groups_are_ensembles_and_names_are_distinct(units, lfp):
    block = block_of(segment := segment_of(units, lfp, lfp))
    trains = list(segment.spiketrains)
    block.groups.extend([neo.Group(trains[:2], name="CA1"), neo.Group(trains[2:5], name="CA3")])
    with pytest.warns(UserWarning, match="in no Group"):
        result = analyse(block)
    assert result.channel_names == ["CA1", "CA3", "lfp", "lfp (2)"]
    assert result.annotations["n_units"] == [2, 3]
    as_lists = analyse([units[:2], units[2:5]], [lfp, lfp])
    np.testing.assert_array_equal(result.matrix(), as_lists.matrix())
    # With other channels the matrices have other shapes, which some processors round differently.
    alone = analyse(units[2:5]).psd(0)
    np.testing.assert_allclose(result.psd("CA3").magnitude, alone.magnitude, rtol=1e-5)


@pytest.mark.parametrize(
    ("origin", "unit", "dtype"),
    [
        (0, "s", "f8"),
        (0, "ms", "f4"),
        (0, "s", "f4"),
        (4397.0023, "us", "f8"),
        (1.7e9 + 0.1, "s", "f8"),
    ],
)
def test_spikes_on_edges_and_at_the_end_are_counted_once(origin, unit, dtype):
    ticks = np.unique([0, 300_000, *range(0, 300_000, 900), *range(299, 300_000, 1500)])
    scale = float(pq.s.rescale(unit))
    times, start, stop = (np.asarray((origin + t) * scale, dtype) for t in (ticks / 30_000, 0, 10))
    means, grid = ensemble_means(
        neo.SpikeTrain(times, stop, unit, t_start=start), bin_size=10 * pq.ms
    )
    assert grid.n_bins == 1000
    np.testing.assert_array_equal(
        means[:, 0], np.bincount(np.minimum(ticks // 300, 999), minlength=1000)
    )


def test_counts_match_elephant(units):
    means, grid = ensemble_means(units, bin_size=7 * pq.ms, t_start=1 * pq.s, t_stop=50 * pq.s)
    binned = BinnedSpikeTrain(units, bin_size=7 * pq.ms, t_start=1 * pq.s, t_stop=50 * pq.s)
    np.testing.assert_allclose(means[:, 0], binned.to_array().mean(axis=0))
    np.testing.assert_allclose(grid.centres, binned.bin_centers.rescale("s").magnitude)


def test_window_that_is_whole_only_up_to_rounding_and_the_dropped_tail(units):
    result = analyse(units, window_size=0.3 * pq.s, bin_size=0.1 / 10 * pq.s, t_stop=59.9 * pq.s)
    assert len(result.times) == 199
    assert float(result.annotations["dropped_tail"]) == pytest.approx(0.2)


@pytest.mark.parametrize("rate", [60, 100, 1017.25, 1250, 30_000])
@pytest.mark.parametrize("frequency", [1, 24.5])
def test_signals_land_on_the_bin_centres(rate, frequency):
    times = -0.3171 + np.arange(int(45 * rate)) / rate
    wave = np.cos(2 * np.pi * frequency * times)
    aliasing = np.cos(2 * np.pi * (100 - frequency) * times) * (rate > 200)
    grid = TimeGrid(0.5, 0.01, 4000)
    values = aligned_signals(signal(wave + aliasing, rate, times[0]), grid)[:, 0]
    np.testing.assert_allclose(
        values[200:-200], np.cos(2 * np.pi * frequency * grid.centres[200:-200]), atol=2e-3
    )
    result = analyse(None, [signal(wave + aliasing, rate, times[0]), signal(values, 100, 0.505)])
    assert np.abs(result.phase(0, 1).magnitude[:, round(4 * frequency) - 1]).max() < 0.005


@pytest.mark.parametrize("step", [1, 0.6, 5 / 6, 125 / 96, 3, 1 / 100])
def test_the_quick_spline_of_long_rows_is_scipys(step):
    positions = np.array([[32.0], [40.77]]) + step * np.arange(6001)
    samples = np.random.default_rng(0).standard_normal(int(positions.max()) + 33)
    assert resampling._simple_step(positions)
    expected = ndimage.map_coordinates(samples, [positions], order=5)
    np.testing.assert_allclose(resampling._spline(samples, positions), expected, atol=1e-9)


def test_integer_lfp_keeps_its_unit(units, lfp):
    rounded = lfp.magnitude.round()
    result = analyse(units, signal(rounded.astype(np.int16), units="mV"))
    assert_matrices_close(result.matrix(), analyse(units, signal(rounded)).matrix(), 1e-12)
    units_of = [str(s.dimensionality) for s in (result.psd(0), result.csd(0, 1), result.psd(1))]
    assert units_of == ["1/Hz", "mV/Hz", "mV**2/Hz"]


def test_nan_spoils_only_its_own_windows_and_channel(units, lfp, result):
    columns = np.repeat(lfp.magnitude, 2, axis=1)
    columns[10_000:15_000, 0] = columns[30_000, 0] = np.nan
    holed = analyse(units, signal(columns))
    assert missing(holed, 1, 1) == missing(holed, 0, 1) == missing(holed, 1, 2) == [2, 6]
    assert missing(holed, 0, 0) == missing(holed, 0, 2) == []
    kept = np.isfinite(holed.psd(1).magnitude[:, 0])
    np.testing.assert_allclose(
        at_peak(holed.psd(1), 8)[kept], at_peak(result.psd(1), 8)[kept], rtol=0.01
    )
    np.testing.assert_allclose(
        holed.average().psd(1).magnitude[0], holed.psd(1).magnitude[kept].mean(0)
    )


@pytest.mark.filterwarnings("ignore:.*lost, mostly to excluded time")
def test_what_is_excluded_has_no_effect(units, lfp):
    exclude = neo.Epoch([8000, 31_000] * pq.ms, [4, 0.5] * pq.s)
    spoiled = lfp.magnitude.copy()
    spoiled[10_000:15_000] = 1e9
    extra = train(np.linspace(8, 11.999, 3000))
    clean = analyse([*units, train([])], lfp, exclude=exclude)
    dirty = analyse([*units, extra], signal(spoiled), exclude=exclude)
    assert missing(dirty, 0, 0) == missing(dirty, 1, 1) == [2, 7]
    assert_matrices_close(dirty.matrix(), clean.matrix(), 1e-5)


@pytest.mark.filterwarnings("ignore:.*lost, mostly to time outside")
def test_unobserved_time_is_not_silence(units, lfp, result):
    seen = np.array([[0, 21], [39, 60]]) * pq.s
    partly = [train(u.magnitude[np.abs(u.magnitude - 30) > 9], obs_intervals=seen) for u in units]
    assert missing(analyse(partly, lfp), 0, 0) == [5, 6, 7, 8, 9]
    mixed = analyse([*units[:2], *partly[2:]], lfp).average()
    assert band_power(mixed, 0, 8) == pytest.approx(band_power(result.average(), 0, 8), rel=0.15)
    assert mixed.psd(0).magnitude[0, :4].max() < 0.03
    means, _ = ensemble_means([units[0], *partly[1:]], bin_size=1 * pq.s)
    assert means[30, 0] == np.sum((units[0].magnitude >= 30) & (units[0].magnitude < 31))


@pytest.mark.filterwarnings("ignore:.*(used|sorted) twice")  # the example's trains are all alike
def test_proxies_load_only_the_needed_span(monkeypatch):
    segment = neo.io.ExampleIO("simulated.fake").read_block(lazy=True).segments[0]
    proxy, load, loaded = segment.analogsignals[0], AnalogSignalProxy.load, []

    def varying(self, **options):
        part = load(self, **options)
        loaded.append(part.shape)
        return part + np.sin(50 * part.times.magnitude[:, None]) * part.units

    monkeypatch.setattr(AnalogSignalProxy, "load", varying)
    options = {
        "t_start": 0.5 * pq.s,
        "t_stop": 2.5 * pq.s,
        "window_size": 1 * pq.s,
        "pairs": [(0, 2)],
    }
    lazy = analyse(segment.spiketrains, proxy, **options)
    assert loaded == [(20_000, 1)]
    eager = analyse([unit.load() for unit in segment.spiketrains], proxy.load(), **options)
    assert_matrices_close(lazy.matrix(), eager.matrix(), 1e-6)


def test_a_coarse_spike_clock_is_reported_with_other_notes_in_one_warning(units):
    coarse = [train(np.floor(unit.magnitude * 250) / 250) for unit in units]
    with pytest.warns(UserWarning, match=r"overlap=0.333.*\n.*clock of 0.004 s") as caught:
        analyse(coarse, overlap=0.333)
    assert len(caught) == 1
