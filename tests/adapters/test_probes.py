"""Several probes in one analysis, and probes that are decimated while they are read."""

import copy

import neo
import numpy as np
import pynwb
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal as dsp

from elephant_ppmt import PPMTWarning, cut_trials, find_artifacts, read_nwb, regress_out
from elephant_ppmt_adapters.resampling import decimate, needed
from elephant_ppmt_adapters.stream import ChunkedColumns, column_groups
from helpers import (
    START,
    add_units,
    analyse,
    epoch,
    missing_windows,
    new_nwb,
    plain_nwb,
    seconds,
    series,
    signal,
)

NUMBERS = ["coupled_power", "coherence", "classical_coherence", "phase", "coupled_power_low"]


def add_probe(nwbfile, name, locations, data, series_name=None, **options):
    group = nwbfile.create_electrode_group(name, name, "brain", nwbfile.create_device(name=name))
    first = 0 if nwbfile.electrodes is None else len(nwbfile.electrodes)
    for location in locations:
        nwbfile.add_electrode(group=group, location=location)
    rows = nwbfile.create_electrode_table_region([*range(first, first + len(locations))], "all")
    options = {"rate": 1250.0, "conversion": 1e-6, "electrodes": rows} | options
    nwbfile.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name=series_name or name, data=data, **options)
    )
    return nwbfile


def empty():
    return pynwb.NWBFile("simulated", "test", START)


def test_probes_of_one_file_or_a_file_each_give_what_each_gives_alone(units, lfp):
    both, short = np.hstack([lfp.magnitude, -lfp.magnitude]), lfp.magnitude[: 52 * 1250 : 2]
    session = add_probe(add_units(empty(), units), "a", ["CA1", "DG"], both)
    add_probe(session, "b", ["PFC"], short, rate=625.0)
    files = [
        add_probe(empty(), "a", ["CA1", "DG"], both, "LFP"),
        add_probe(empty(), "b", ["PFC"], short, "LFP", rate=625.0),
    ]
    alone = [read_nwb(session, lfp=name) for name in "ab"]
    expected = np.vstack(
        [analyse(block, pairs="spike-lfp").band(6, 10)[NUMBERS] for block in alone]
    )
    for options in (
        {"lfp": ["a", "b"]},
        {"lfp_source": files},
        {"lfp_source": files, "lfp": "LFP"},
    ):
        result = analyse(read_nwb(session, **options), pairs="spike-lfp")
        assert result.channel_names[1:] == ["a CA1 0", "a DG 1", "b PFC"]
        np.testing.assert_allclose(result.band(6, 10)[NUMBERS], expected, rtol=2e-4)
    for regions, names in ((["DG", "PFC"], ["a DG 1", "b PFC"]), ("PFC", ["b PFC"])):
        block = read_nwb(session, lfp_source=files, channels={"location": regions})
        signals = block.segments[0].analogsignals
        assert [str(s.array_annotations["channel_names"][0]) for s in signals] == names
    with pytest.raises(ValueError, match=r"need an LFP, but the file 'test' holds only no data"):
        read_nwb(session, lfp_source=[files[0], empty()])


@pytest.mark.parametrize(
    ("board", "group", "taken", "suspicion"),
    [
        ("ElectricalSeriesNIDQ", "b", "raw", "auxiliary board"),
        ("ElectricalSeries2", "ADC", "raw", "auxiliary board"),
        ("ElectricalSeries2", "b", "ElectricalSeries2", "of other electrodes"),
    ],
)
def test_a_boards_inputs_are_never_taken_in_silence(units, board, group, taken, suspicion):
    nwbfile = add_probe(add_units(empty(), units), "raw", ["CA1"], np.ones(30_000), rate=3e4)
    add_probe(nwbfile, group, ["none"], np.ones(5000), board, rate=5000.0)
    with pytest.warns(
        PPMTWarning, match=f"{suspicion}.*'/acquisition/{board}', '/acquisition/raw'"
    ):
        assert read_nwb(nwbfile).segments[0].analogsignals[0].name == taken


def test_a_peak_channel_never_puts_a_unit_on_another_probe(units):
    nwbfile = add_probe(empty(), "a", ["CA1"] * 4, np.ones((9, 4)))
    add_probe(nwbfile, "b", ["PFC"] * 4, np.ones((9, 4))).add_unit_column("peak_channel", "from 1")
    for unit, group in zip(units, nwbfile.electrode_groups.values(), strict=False):
        nwbfile.add_unit(spike_times=unit.magnitude, electrode_group=group, peak_channel=2)
    block = read_nwb(nwbfile, lfp=None, group_by="location")
    assert [group.name for group in block.groups] == ["CA1", "PFC"]


def test_regression_is_fitted_outside_the_invalid_time(units, lfp):
    noise = np.random.default_rng(0).normal(0, 20, len(lfp))
    values = np.column_stack([lfp.magnitude[:, 0] / 2 + noise, lfp.magnitude[:, 0]])
    values[21 * 1250 : 23 * 1250] += 1000 * noise[:2500, None]
    nwbfile = add_probe(add_units(empty(), units), "a", ["CA1"] * 2, values)
    nwbfile.add_invalid_time_interval(20.0, 24.0)
    (both,) = read_nwb(nwbfile).segments[0].analogsignals
    rest = regress_out(both[:, 0], both[:, 1])
    assert np.std(rest.magnitude[: 19 * 1250, 0] * 1e6 - noise[: 19 * 1250]) < 4
    assert missing_windows(analyse(units, rest), 1) == [20]


@given(st.integers(2, 40), st.integers(1, 70), st.floats(0, 0.3))
def test_decimation_keeps_its_passband_and_removes_what_would_fold_onto_it(factor, count, cycles):
    times = np.arange(*needed(0, count, factor)) / factor
    waves = np.cos(2 * np.pi * np.outer(times, [cycles, 1 - cycles]) + 1)
    kept, removed = decimate(waves + 7, factor, (0, 0), [])[:count].T - 7
    np.testing.assert_allclose(kept, np.cos(2 * np.pi * cycles * np.arange(count) + 1), atol=1e-4)
    np.testing.assert_allclose(removed, 0, atol=1e-4)


def drifting(count):
    return np.arange(count) / 1250 + 2e-3 * np.sin(3 * np.arange(count) / count)


@pytest.mark.parametrize("form", ["plain", "integers", "drift", "gap", "NaN", "invalid", "trials"])
def test_results_agree_with_the_full_rate(units, lfp, form):
    values, clock, options, nwbfile = lfp.magnitude.copy(), {}, {}, add_units(new_nwb(), units)
    if form == "integers":
        values = (values + 20_000).astype(np.int16)
    if form == "drift":
        clock = {"timestamps": drifting(len(values))}
    if form == "gap":
        kept = np.r_[: 20 * 1250, 24 * 1250 : len(values)]
        values, clock = values[kept], {"timestamps": kept / 1250}
    if form == "NaN":
        values[20 * 1250 : 24 * 1250] = values[30 * 1250] = np.nan
    if form == "invalid":
        values[20 * 1250 : 24 * 1250] += 1e6
        nwbfile.add_invalid_time_interval(20.0, 24.0)
    for start in np.arange(0.3, 55, 4.2137) if form == "trials" else ():
        nwbfile.add_trial(start, start + 4)
        options = {"trials": "trials"}
    nwbfile.add_acquisition(series(nwbfile, values, **clock))
    full, decimated = (read_nwb(nwbfile, max_frequency=top, **options) for top in (None, 25))
    assert float(decimated.segments[0].analogsignals[0].sampling_rate) == pytest.approx(125, 1e-4)
    expected, found = analyse(full), analyse(decimated)
    assert missing_windows(found, 1) == missing_windows(expected, 1)
    np.testing.assert_allclose(found.band(6, 10)[NUMBERS], expected.band(6, 10)[NUMBERS], rtol=1e-3)
    power = [result.rhythm(12, 24, channels=[1]).power[0] for result in (found, expected)]
    assert power[0] == pytest.approx(power[1], rel=1e-3)


def test_the_full_rate_still_shows_artefacts_and_clipping(units, lfp):
    clipped = lfp.magnitude[:, 0].clip(*np.quantile(lfp.magnitude, [0.1, 0.9]))
    glitch = lfp.magnitude[:, 0].copy()
    glitch[30 * 1250 : 30 * 1250 + 4] += 30 * glitch.std() * np.array([1, -1, -1, 1])
    nwbfile = add_probe(add_units(empty(), units), "a", ["CA1"] * 2, np.c_[clipped, glitch])
    full, decimated = (read_nwb(nwbfile, max_frequency=top) for top in (None, 25))
    trials = cut_trials(decimated, [10, 28] * pq.s, around=seconds(0, 8))
    for block, time in ((decimated, r"29.9\d to 30.\d+ s"), (trials, r"1.9\d to 2.\d+ s")):
        with pytest.warns(
            PPMTWarning, match=f"'a 1' has artefacts at {time}.*\n.*'a 0' is clipped"
        ):
            analyse(block, average=True)
    (signal_,) = decimated.segments[0].analogsignals
    found, expected = find_artifacts(signal_), find_artifacts(full.segments[0].analogsignals)
    np.testing.assert_allclose([found.times, found.durations], [expected.times, expected.durations])
    assert not len(find_artifacts(signal_ * 2))  # other samples have their own flaws, or none
    for exclude in (found, epoch((29.99, 30.01))):
        assert analyse(units, signal_[:, 1], exclude=exclude, average=True).diagnostics.empty


def test_a_decimated_signal_is_not_analysed_beyond_its_passband(units, lfp):
    block = read_nwb(plain_nwb(units, lfp), max_frequency=25 * pq.Hz)
    with pytest.raises(ValueError, match=r"decimated to 125 Hz and holds only up to 37.5 Hz"):
        analyse(block, max_frequency=50)
    with pytest.warns(PPMTWarning, match="passband-too-narrow"):
        analyse(block, window_size=0.125 * pq.s, average=True)


class Counted:
    """An array in chunks, which counts how often each is read."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.shape, self.dtype = (
            values,
            chunks,
            values.shape,
            values.dtype,
        )
        self.reads = np.zeros(-(-np.array(values.shape) // chunks), int)

    def __len__(self):
        return len(self.values)

    def __getitem__(self, key):
        ends = zip(key, self.chunks, strict=True)
        self.reads[tuple(slice(s.start // n, -(-s.stop // n)) for s, n in ends)] += 1
        return self.values[key]


@given(st.integers(1, 300), st.integers(1, 50), st.sets(st.integers(0, 49), min_size=1))
def test_overlapping_reads_decompress_each_chunk_once(height, width, columns):
    data, columns = Counted(np.arange(15_000).reshape(300, 50), (height, width)), list(columns)
    for places in column_groups(data, columns):
        stored = ChunkedColumns(data, np.array(columns)[places], "a")
        for low in range(0, 260, 30):
            expected = data.values[low : low + 45, np.array(columns)[places]]
            np.testing.assert_array_equal(stored.read(low, low + 45), expected)
    assert data.reads.max() == 1


@pytest.mark.parametrize("chunks", [(500, 40), (150_000, 1), (4000, 16)])
def test_only_the_chunks_of_the_trials_are_read_and_once(chunks):
    values = np.random.default_rng(0).integers(-99, 99, (150_000, 40), np.int16)
    nwbfile = add_probe(empty(), "a", ["CA1"] * 40, values)
    data = nwbfile.acquisition["a"].fields["data"] = Counted(values, chunks)
    for start in (1.0, 2.0, 100.0):
        nwbfile.add_trial(start, start + 1)
    block = read_nwb(nwbfile, units=[], trials="trials", max_frequency=25, channels=[39, 2, 17])
    assert data.reads.max() == 1
    assert data.reads.any(axis=1).sum() <= 11
    found = block.segments[2].analogsignals[0].magnitude[10:-10] * 1e6
    taps = dsp.firwin(161, 0.1, window=("kaiser", dsp.kaiser_beta(90)))
    expected = dsp.resample_poly(values[125_000:126_250, [39, 2, 17]] * 1.0, 1, 10, window=taps)
    np.testing.assert_allclose(found, expected[10:-10], atol=1e-3)


@pytest.mark.parametrize("rate", [1250.0, 1017.25])
def test_trials_are_resampled_together_as_each_would_be_alone(rate):
    values = np.random.default_rng(0).normal(size=round(60 * rate))
    values[round(13 * rate)] = np.nan
    whole = neo.Segment()
    whole.analogsignals.append(signal(values, rate))
    trials = cut_trials(whole, np.arange(0.3, 50, 4.1234) * pq.s, around=seconds(0, 4))
    together = analyse(trials, t_start=0 * pq.s).psd(0).magnitude[0]
    spectra = []
    for segment in trials.segments[:3] + trials.segments[4:]:
        twice = neo.Block()
        twice.segments = [segment, copy.deepcopy(segment)]
        spectra.append(analyse(twice, t_start=0 * pq.s).psd(0).magnitude[0])
    np.testing.assert_allclose(together, np.mean(spectra, axis=0), rtol=1e-4)
