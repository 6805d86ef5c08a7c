"""Recordings and files from others, in the folder that PPMT_DATA names."""

import neo
import numpy as np
import pytest
import quantities as pq
import scipy.io
from elephant.trials import TrialsFromLists

from elephant_ppmt import read_nwb
from elephant_ppmt.cli import main
from helpers import analyse, signal, train


@pytest.mark.parametrize(
    "method", ["calibrated", pytest.param("published", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:.*clipped")
def test_theta_on_the_linear_track(data, method):
    stored = np.load(data / "linear-track.npz")
    times = stored["spike_times"]
    units = [train(times[stored["unit"] == unit], times.max(), 4397) for unit in range(37)]
    options = {"window_size": 10 * pq.s, "bin_size": 20 * pq.ms, "frequency_resolution": 0.25}
    result = analyse(units, max_frequency=20, t_stop=5297 * pq.s, method=method, **options)
    band = slice(19, 60)  # 5 to 15 Hz
    assert 7 <= result.frequencies[band][result.average().psd(0).magnitude[0, band].argmax()] <= 8.5


def test_textbook_trials_couple_at_45_hz_and_not_at_10(data):
    stored = scipy.io.loadmat(data / "trials-spikes-lfp.mat")
    trials = [
        [neo.SpikeTrain(np.flatnonzero(n), 1000, "ms"), signal(y, 1000, units="mV")]
        for n, y in zip(stored["n"], stored["y"], strict=True)
    ]
    result = analyse(TrialsFromLists(trials), window_size=1 * pq.s, max_frequency=100)
    p = result.p_values(0, 1).magnitude[0]
    assert 43 <= result.frequencies[p.argmin()] <= 47
    assert result.frequencies[result.psd(1).magnitude.argmax()] == pytest.approx(10, abs=1)
    assert p[9] > 0.05


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("dandi-000009-mouse", 0, "span only part"),
        ("dandi-000207-human", 0, ""),
        ("schema-2.0b-units", 1, "no spikes in the usable windows"),
        ("schema-2.0b-lfp", 1, "no Units"),
        ("aqnwb-int16", 1, "no Units"),
        ("extension-no-units", 1, "TimeSeriesWithID"),
        ("matnwb-2.0b", 1, "pynwb cannot read"),
        ("nwb-1", 1, "NWB 1"),
    ],
)
def test_files_from_other_writers(data, tmp_path, capsys, name, code, message):
    path, figure = str(data / "nwb" / f"{name}.nwb"), tmp_path / "figure.png"
    assert (
        main(["run", path, "--window", "4s", "--max-frequency", "25Hz", "--plot", str(figure)])
        == code
    )
    errors = capsys.readouterr().err
    assert message in errors
    assert errors.count("\n") <= 1
    assert figure.exists() == (code == 0)
    assert main(["info", path]) == (name in ("matnwb-2.0b", "nwb-1"))


def test_old_schemas_and_other_writers_are_read(data):
    folder = data / "nwb"
    assert [len(t) for t in read_nwb(folder / "schema-2.0b-units.nwb").segments[0].spiketrains] == [
        3,
        3,
    ]
    for name, lfp, rate in (
        ("schema-2.0b-lfp", "test_eS1", 10),
        ("aqnwb-int16", "esdata1", 30_000),
    ):
        (read,) = read_nwb(folder / f"{name}.nwb", units=[], lfp=lfp).segments[0].analogsignals
        assert float(read.sampling_rate) == pytest.approx(rate, rel=0.01)
        assert np.isfinite(read.magnitude).all()
    block = read_nwb(
        folder / "dandi-000207-human.nwb", trials="encoding_table", group_by="location"
    )
    with pytest.warns(UserWarning, match="spikes are in two ensembles"):  # noise on many wires
        result = analyse(block, window_size=2 * pq.s)
    assert result.channel_names == ["hippocampus_right", "amygdala_right"]
