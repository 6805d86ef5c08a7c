"""Builders and assertions that several test files share."""

import datetime
import warnings

import neo
import numpy as np
import pynwb
import quantities as pq
from pynwb.ecephys import ElectricalSeries

from elephant_ppmt import PPMTWarning, ppmt_evolutionary_spectrum, simulate

START = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
SINGLE_PRECISION = 3e-5  # a signal's rounding, relative to a spectrum 40 dB under its peak


def analyse(*inputs, **options):
    defaults = {"window_size": 4 * pq.s, "max_frequency": 25}
    return ppmt_evolutionary_spectrum(*inputs, **defaults | options)


def train(times, t_stop=60.0, t_start=0.0, **options):
    return neo.SpikeTrain(np.asarray(times, float), t_stop, "s", t_start=t_start, **options)


def signal(values, rate=1250.0, t_start=0.0, units="uV", **options):
    clock = {"sampling_rate": rate * pq.Hz, "t_start": t_start * pq.s}
    return neo.AnalogSignal(values, units=units, **clock, **options)


def segment_of(trains, *signals):
    """Return a Segment of copies, as a Segment becomes the parent of what it holds."""
    segment = neo.Segment()
    segment.spiketrains = [unit.time_slice(None, None) for unit in trains]
    segment.analogsignals = [channel.time_slice(None, None) for channel in signals]
    return segment


def assert_close(actual, expected, **tolerances):
    """Compare arrays or Quantities, the latter in the unit of `expected`."""
    if hasattr(expected, "units"):
        actual, expected = actual.rescale(expected.units).magnitude, expected.magnitude
    np.testing.assert_allclose(actual, expected, **tolerances)


def assert_matrices_close(actual, expected, tolerance):
    """Compare relative to sqrt(S_ii S_jj), with NaN in the same places."""
    assert actual.shape == expected.shape
    np.testing.assert_array_equal(np.isnan(actual), np.isnan(expected))
    power = np.einsum("...ii->...i", expected).real
    error = np.abs(actual - expected) / np.sqrt(power[..., :, None] * power[..., None, :])
    assert np.nanmax(error) <= tolerance


def assert_same_result(actual, expected):
    assert type(actual) is type(expected)
    assert_same_annotations(actual.annotations, expected.annotations)
    assert actual.rec_datetime == expected.rec_datetime
    for ours, theirs in zip(actual.data_children_recur, expected.data_children_recur, strict=True):
        assert (ours.name, ours.dtype, ours.dimensionality) == (
            theirs.name,
            theirs.dtype,
            theirs.dimensionality,
        )
        np.testing.assert_array_equal(ours.magnitude, theirs.magnitude)
        assert_close(ours.times, theirs.times, rtol=1e-14)
        assert_same_annotations(ours.annotations, theirs.annotations)
        assert_same_annotations(ours.array_annotations, theirs.array_annotations)


def assert_same_annotations(actual, expected):
    assert actual.keys() == expected.keys()
    for key, value in expected.items():
        assert getattr(actual[key], "dimensionality", 0) == getattr(value, "dimensionality", 0)
        np.testing.assert_equal(np.asarray(actual[key]), np.asarray(value), err_msg=key)


def new_nwb(locations=("CA1",), start=START):
    nwbfile = pynwb.NWBFile("simulated", "test", start)
    group = nwbfile.create_electrode_group("g", "g", "brain", nwbfile.create_device(name="d"))
    for row, location in enumerate(locations):
        nwbfile.add_electrode(group=group, location=location, id=100 + row)
    return nwbfile


def add_units(nwbfile, trains, **columns):
    for name in columns.keys() - {"id", "obs_intervals", "electrodes"}:
        nwbfile.add_unit_column(name, name)
    for row, times in enumerate(trains):
        nwbfile.add_unit(spike_times=np.asarray(times), **{k: v[row] for k, v in columns.items()})
    return nwbfile


def series(nwbfile, data, name="LFP", kind=ElectricalSeries, **options):
    rows = list(range(len(nwbfile.electrodes)))
    clock = {} if "timestamps" in options else {"rate": 1250.0}
    return kind(
        name=name,
        data=data,
        electrodes=nwbfile.create_electrode_table_region(rows, "all"),
        **{"conversion": 1e-6, **clock, **options},
    )


def plain_nwb(units, lfp, **columns):
    nwbfile = add_units(new_nwb(), units, **columns)
    nwbfile.add_acquisition(series(nwbfile, lfp.magnitude))
    return nwbfile


def write(nwbfile, path):
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)
    return path


def mean_scores(score, n_seeds, **options):
    runs = [score(seed, **options) for seed in range(2000, 2000 + n_seeds)]
    return {key: np.mean([run[key] for run in runs]) for key in runs[0]}


def seconds(*values):
    return tuple(value * pq.s for value in values)


def epoch(*spans):
    starts, stops = np.array(spans, float).T
    return neo.Epoch(starts * pq.s, (stops - starts) * pq.s)


def simulated(seed, duration=120, **design):
    """Return the units and the LFP of a coupling study."""
    simulation = simulate.coupling(seed=seed, duration=duration * pq.s, **design)
    return simulation.spiketrains["units"], simulation.signals[0]


def missing_windows(result, channel=0):
    """Return the start of each window in which a channel is NaN, in seconds."""
    psd = result.psd(channel)
    starts = psd.times - result.annotations["window_size"] / 2
    return starts.rescale("s").magnitude[np.isnan(psd.magnitude).all(axis=1)].round(6).tolist()


def theta(result, column="coherence"):
    return result.band(6, 10)[column][0]


def bursty_theta(data, duration=600):
    """Return the real tetrode units' spike times, and their LFP in microvolts at 250 Hz."""
    stored = np.load(data / "bursty-theta.npz")
    times, owners = stored["spike_times"], stored["unit"]
    spikes = [times[(owners == unit) & (times < duration)] for unit in range(11)]
    return spikes, stored["lfp"][: duration * 250].astype(float)


def theta_table(*inputs, **options):
    """Return the main numbers of the theta band, whatever the recording is warned of."""
    with warnings.catch_warnings(action="ignore", category=PPMTWarning):
        table = analyse(*inputs, average=True, **options).band(6, 10)
    names = ["n_spikes", "coupled_power", "coupled_power_low", "coherence", "classical_coherence"]
    return table[[*names, "phase"]].to_numpy(float)


def theta_through_neo(spikes, samples, gap=None):
    duration = len(samples) / 250
    trains = [train(times, duration) for times in spikes]
    return theta_table(trains, signal(samples, 250), exclude=epoch(gap) if gap else None)
