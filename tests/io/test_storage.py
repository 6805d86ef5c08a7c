import copy
import datetime
from pathlib import Path

import h5py
import neo
import numpy as np
import pynwb
import pytest
import quantities as pq
from nwbinspector import Importance, inspect_nwbfile

from elephant_ppmt import EvolutionarySpectrum, Published, load
from elephant_ppmt.io import nix
from elephant_ppmt.io.atomic import Target
from helpers import START, analyse, assert_close, assert_same_result, plain_nwb, signal, write
from simulations import as_trials

both_formats = pytest.mark.parametrize("suffix", [".nwb", ".nix"])
COARSE = {"max_frequency": 10, "frequency_resolution": 2}

RESULTS = {
    "odd names and a gap": lambda s: analyse(
        {"CA1/$x_$: \u00b5": s.spiketrains["units"]},
        s.signals,
        exclude=neo.Epoch([5] * pq.s, [1] * pq.s),
        overlap=0.5,
        **COARSE,
    ),
    "trials": lambda s: analyse(as_trials(s, 12), **COARSE),
    "averaged": lambda s: s.estimate(**COARSE).average(8 * pq.s),
    "one frequency": lambda s: s.estimate(max_frequency=8, frequency_resolution=8),
    "signal alone": lambda s: analyse(None, s.signals, **COARSE),
    "published": lambda s: s.estimate(method=Published(n_iterations=1), **COARSE),
}


@pytest.fixture(scope="module")
def small(simulation):
    return simulation.estimate(**COARSE)


@both_formats
@pytest.mark.parametrize("kind", RESULTS)
@pytest.mark.filterwarnings("ignore:.*clipped")
def test_round_trip(simulation, tmp_path, suffix, kind):
    result = RESULTS[kind](simulation)
    result.rec_datetime = START
    result.annotate(
        nothing=None, nested={"a": [1, 2.5], "$type": (b"x", 1j)}, grid=np.eye(2) * pq.mV
    )
    result.annotate(day=datetime.date(2024, 1, 2))
    before = copy.deepcopy(result)
    result.save(path := tmp_path / f"r{suffix}")
    assert_same_result(result, before)
    assert_same_result(loaded := load(path), result)
    assert_same_result(loaded.average(), result.average())
    if result.pairs and kind != "published":
        for ours, theirs in ((loaded, result), (loaded.average(), result.average())):
            np.testing.assert_array_equal(ours.p_values(0, 1), theirs.p_values(0, 1))
            np.testing.assert_array_equal(
                ours.coherence_interval(0, 1), theirs.coherence_interval(0, 1)
            )


@both_formats
def test_a_unit_with_a_gain_survives(lfp, tmp_path, suffix):
    result = analyse(None, signal(lfp.magnitude, units=pq.CompoundUnit("0.195*uV")), **COARSE)
    result.save(tmp_path / f"r{suffix}")
    expected = 0.195**2 * analyse(None, lfp, **COARSE).average().psd(0).magnitude * pq.uV**2 / pq.Hz
    assert_close(load(tmp_path / f"r{suffix}").average().psd(0), expected)


def test_neo_alone_reads_the_nix_file(small, tmp_path):
    small.save(tmp_path / "r.nix")
    with neo.NixIO(str(tmp_path / "r.nix"), "ro") as io:
        block = io.read_block()
    assert block.annotations["window_size"] == 4 * pq.s
    assert_same_result(EvolutionarySpectrum.from_block(block), small)


def test_nwb_file_is_valid_and_describes_itself(result, tmp_path):
    result.save(path := tmp_path / "r.nwb")
    assert not pynwb.validate(path=str(path))
    found = inspect_nwbfile(path, importance_threshold=Importance.CRITICAL)
    assert {message.check_function_name for message in found} <= {"check_subject_exists"}
    with h5py.File(path) as file:
        module = file["processing/ppmt"]
        np.testing.assert_array_equal(
            module["csd/density"][0] @ [1, 1j], result.csd(0, 1).magnitude
        )
        assert (module["csd/channel_i"][0], module["csd/channel_j"][0]) == (0, 1)
        np.testing.assert_array_equal(module["frequencies/frequency"], result.frequencies.magnitude)
        np.testing.assert_array_equal(module["windows/time"], result.times.magnitude)
        assert list(module["psd/unit"].asstr()) == ["1/Hz", "uV**2/Hz"]
        assert "(row, window, frequency)" in module["psd/density"].attrs["description"]
        assert list(module["channels/unit"].asstr()) == ["dimensionless", "uV"]


@both_formats
def test_a_failed_save_leaves_the_old_file(small, tmp_path, suffix, monkeypatch):
    small.save(path := tmp_path / f"r{suffix}")
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite"):
        small.average().save(path)

    def fail(*args, **kwargs):
        raise OSError("disk full")

    with monkeypatch.context() as patch:
        patch.setattr(h5py.Group, "create_dataset", fail)
        with pytest.raises(Exception, match=r"disk full|Could not create dataset"):
            small.average().save(path, overwrite=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    small.average().save(path, overwrite=True)
    assert len(load(path).times) == 1


def test_a_recording_is_neither_overwritten_nor_loaded(small, units, lfp, tmp_path):
    with neo.NixIO(str(tmp_path / "source.nix"), "ow") as io:
        io.write_block(neo.Block())
    for path in (write(plain_nwb(units, lfp), tmp_path / "source.nwb"), tmp_path / "source.nix"):
        before = path.read_bytes()
        with pytest.raises(FileExistsError, match="holds a recording"):
            small.save(path, overwrite=True)
        with pytest.raises(ValueError, match="holds no result"):
            load(path)
        assert path.read_bytes() == before


def test_bad_paths_and_files(small, tmp_path):
    with pytest.raises(ValueError, match=r"\.nwb or \.nix"):
        small.save(tmp_path / "r.pickle")
    with pytest.raises(FileNotFoundError, match="folder"):
        small.save(tmp_path / "absent" / "r.nwb")
    (tmp_path / "text.nix").write_text("text")
    with pytest.raises(ValueError, match="not a NIX file"):
        load(tmp_path / "text.nix")
    small.save(tmp_path / "r.nwb")
    with h5py.File(tmp_path / "r.nwb", "r+") as file:
        file["processing/ppmt/result/format_version"][0] = 99
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        load(tmp_path / "r.nwb")


@both_formats
def test_files_of_format_1_still_open(suffix):
    """The files hold 24 simulated seconds, and each keeps its own matrix as an annotation."""
    result = load(Path(__file__).parents[1] / "saved" / f"format-1{suffix}")
    assert result.channel_names == ["units", "lfp"]
    assert str(result.csd(0, 1).dimensionality) == "uV/Hz"
    np.testing.assert_array_equal(result.matrix(), result.annotations["saved_matrix"])
    assert result.average().p_values(0, 1).magnitude[0, 1] < 1e-3
    assert result.band(6, 10).q[0] < 1e-3


@both_formats
@pytest.mark.parametrize("name", ["format-2", "format-2-pooled"])
def test_files_of_format_2_still_open(name, suffix):
    """These also keep the coupled power, phase and spikes of their band from 6 to 10 Hz."""
    result = load(Path(__file__).parents[1] / "saved" / f"{name}{suffix}")
    np.testing.assert_array_equal(result.matrix(), result.annotations["saved_matrix"])
    row, (power, phase, n_spikes) = result.band(6, 10).iloc[0], result.annotations["saved_band"]
    assert (row.phase, row.n_spikes) == pytest.approx((phase, n_spikes), rel=1e-4)
    assert row.coupled_power == pytest.approx(power, rel=0.07)  # it weighted the LFP by the spikes
    assert row.coupled_power_low < power < row.coupled_power_high
    assert result.determined(0, 1).shape == result.psd_interval(0)[0].shape
    assert row.p < 1e-3


@both_formats
@pytest.mark.parametrize("name", [f"format-{n}{end}" for n in (3, 4, 5) for end in ("", "-pooled")])
def test_files_of_formats_3_to_5_still_open(name, suffix):
    """These hold 20 simulated trials of two sides, and keep their band from 6 to 10 Hz."""
    result = load(Path(__file__).parents[1] / "saved" / f"{name}{suffix}")
    np.testing.assert_array_equal(result.matrix(), result.annotations["saved_matrix"])
    row = result.band(6, 10)[["coupled_power", "phase", "n_spikes"]].to_numpy()[0]
    np.testing.assert_allclose(row, result.annotations["saved_band"], rtol=1e-4)
    if name != "format-3-pooled":
        assert result.band(6, 10, by="side").group.tolist() == ["left", "right"]


def test_of_two_writers_of_one_path_neither_breaks_the_other(tmp_path):
    target = Target(tmp_path / "t.csv", "a table", lambda _: True, overwrite=True)
    with target.writing() as slow:
        slow.write_text("slow")
        with target.writing() as quick:
            quick.write_text("quick")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["slow"]


@pytest.mark.parametrize(("name", "limit"), [("r.nwb", 2000), ("r.nwb", 150_000), ("r.nix", 10**5)])
def test_a_full_disk_is_one_error_and_leaves_nothing(result, tmp_path, name, limit):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
    try:
        with pytest.raises(OSError, match=f"{name} cannot be written: File too large"):
            result.save(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not list(tmp_path.iterdir())


def test_a_nix_file_takes_less_room_than_was_asked_for():
    for path in (Path(__file__).parents[1] / "saved").glob("format-[45]*.nix"):
        assert path.stat().st_size < nix._most_bytes(load(path.with_suffix(".nwb")))
