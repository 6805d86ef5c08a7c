"""SpikeInterface's objects give what Neo objects give.

CI runs these in an environment of their own, as SpikeInterface and the `zarr` extra need different
versions of Zarr.
"""

import numpy as np
import pytest
import quantities as pq

from elephant_ppmt import PPMTWarning, from_spikeinterface
from helpers import analyse, bursty_theta, signal, theta_table, theta_through_neo

si = pytest.importorskip("spikeinterface.core", exc_type=ImportError)
pytestmark = pytest.mark.filterwarnings("ignore:::spikeinterface", "ignore::ResourceWarning")
RATE = 48_000.0  # the clock of the real spikes


def sorting_of(*segments):
    frames = [
        {n + 10: np.round(times * RATE).astype(int) for n, times in enumerate(spikes)}
        for spikes in segments
    ]
    return si.NumpySorting.from_unit_dict(frames, RATE)


def recording_of(parts, rate, starts=None):
    """Return microvolts, stored as integers with a gain and an offset."""
    stored = [np.round((part.reshape(len(part), -1) - 7) / 1e-3).astype("int32") for part in parts]
    recording = si.NumpyRecording(stored, float(rate), t_starts=starts)
    recording.set_channel_gains(1e-3)
    recording.set_channel_offsets(7.0)
    return recording


@pytest.mark.parametrize("gap", [None, (201.0, 299.0)])
def test_a_real_recording_gives_the_table_of_neo(data, gap):
    spikes, samples = bursty_theta(data)
    spans = [(0.0, gap[0]), (gap[1], 600.0)] if gap else [(0.0, 600.0)]
    sorting = sorting_of(*([t[(t >= a) & (t < b)] - a for t in spikes] for a, b in spans))
    parts = [samples[int(a * 250) : int(b * 250)] for a, b in spans]
    block = from_spikeinterface(sorting, recording_of(parts, 250, [a for a, _ in spans]))
    assert len(block.segments) == 1
    expected = theta_through_neo(spikes, samples, gap)
    np.testing.assert_allclose(theta_table(block), expected, rtol=0.01)


def test_a_phy_folder_gives_the_table_of_neo_without_its_noise(data, tmp_path):
    from spikeinterface.exporters import export_to_phy
    from spikeinterface.extractors import read_phy

    spikes, samples = bursty_theta(data, 120)
    spikes = [times for times in spikes if len(times) > 5]
    sorting = sorting_of([*spikes, np.sort(np.random.default_rng(0).uniform(0, 120, 3000))])
    raw = si.generate_recording(2, RATE, [120.0], seed=0)
    analyzer = si.create_sorting_analyzer(sorting, raw, sparse=False)
    analyzer.compute({"random_spikes": {"max_spikes_per_unit": 5}, "templates": {}})
    plain = {"compute_pc_features": False, "compute_amplitudes": False, "copy_binary": False}
    export_to_phy(analyzer, tmp_path / "phy", verbose=False, progress_bar=False, **plain)
    groups = enumerate(["good"] * len(spikes) + ["noise"])
    lines = ["cluster_id\tgroup", *(f"{n}\t{group}" for n, group in groups)]
    (tmp_path / "phy" / "cluster_group.tsv").write_text("\n".join(lines))

    block = from_spikeinterface(read_phy(tmp_path / "phy"), recording_of([samples], 250))
    np.testing.assert_allclose(theta_table(block), theta_through_neo(spikes, samples), rtol=0.01)
    with pytest.warns(PPMTWarning, match="noise"):
        analyse(block, average=True)


def test_a_raw_recording_is_scaled_and_decimated():
    times = np.arange(20 * int(RATE)) / RATE
    samples = np.outer(np.sin(2 * np.pi * 8 * times), [10, 30]) + np.sin(2000 * times)[:, None]
    block = from_spikeinterface(None, recording_of([samples], RATE), channels=[1], max_frequency=25)
    (lfp,) = block.segments[0].analogsignals
    assert lfp.sampling_rate < 300 * pq.Hz
    assert lfp.array_annotations["channel_names"].tolist() == ["channel 1"]
    expected = signal(30 * np.sin(2 * np.pi * 8 * lfp.times.rescale("s").magnitude))
    np.testing.assert_allclose(
        lfp.rescale("uV").magnitude[50:-50], expected.magnitude[50:-50], atol=0.1
    )


def test_segments_that_start_together_are_trials_and_units_keep_their_labels(units, lfp):
    starts = range(0, 60, 12)
    spikes = [unit.magnitude for unit in units]
    sorting = sorting_of(*([t[(t >= a) & (t < a + 12)] - a for t in spikes] for a in starts))
    sorting.set_property("area", ["CA1", "CA3"] * 3)
    recording = recording_of(np.split(lfp.magnitude, 5), 1250)
    block = from_spikeinterface(sorting, recording, group_by="area")
    assert [unit.annotations["id"] for unit in block.segments[4].spiketrains] == [*range(10, 16)]
    result = analyse(block)
    assert (result.annotations["n_trials"], result.channel_names[:2]) == (5, ["CA1", "CA3"])


def test_its_objects_are_told_their_door(units, lfp):
    sorting = sorting_of([unit.magnitude for unit in units])
    with pytest.raises(TypeError, match="from_spikeinterface"):
        analyse(sorting)
    with pytest.raises(TypeError, match="from_spikeinterface"):
        analyse(units, recording_of([lfp.magnitude], 1250))
    with pytest.raises(ValueError, match="among the recording's ids"):
        from_spikeinterface(sorting, recording_of([lfp.magnitude], 1250), channels=[5])
