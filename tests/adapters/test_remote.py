"""NWB files behind URLs, on a loopback server."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import requests
from pynwb import H5DataIO

from elephant_ppmt import read_nwb
from elephant_ppmt.cli import main
from elephant_ppmt.cli.outputs import identity_of, public_name, source_annotations
from elephant_ppmt_adapters.nwb import opening
from helpers import add_units, new_nwb, series, write


@pytest.fixture(scope="module")
def path(tmp_path_factory, units, lfp):
    nwbfile = add_units(new_nwb(["CA1"] * 32), units)
    values = (lfp.magnitude + np.arange(32)).astype(np.float32)
    nwbfile.add_acquisition(series(nwbfile, H5DataIO(values, chunks=(25_000, 1))))
    return write(nwbfile, tmp_path_factory.mktemp("archive") / "a.nwb")


@pytest.fixture(scope="module")
def address(path):
    command = [sys.executable, Path(__file__).parents[1] / "archive.py", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        process.terminate()


@pytest.fixture
def server(address, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    bytes_sent(address)
    return address


def bytes_sent(server):
    """Since the last time of asking."""
    return int(requests.get(server + "/sent", timeout=10).text)


@pytest.mark.parametrize(
    "place",
    ["/assets/1/download/", "/drops-once", "/expiring", "/busy", "/gzips", "/asks-for-a-pause"],
)
def test_one_channel_is_read_from_a_fraction_of_the_bytes(server, path, place):
    streamed, local = (
        read_nwb(source, channels=[7]).segments[0] for source in (server + place, path)
    )
    np.testing.assert_array_equal(streamed.analogsignals[0], local.analogsignals[0])
    np.testing.assert_array_equal(streamed.spiketrains[0], local.spiketrains[0])
    assert bytes_sent(server) < path.stat().st_size / 5


@pytest.mark.parametrize(
    ("place", "kind", "cause"),
    [
        ("/absent", FileNotFoundError, "404"),
        ("/no-ranges", OSError, "range requests"),
        ("/embargoed", OSError, "embargoed"),
        ("/folder", OSError, "Zarr"),
        ("/site", OSError, "web page"),
        ("/dies", ConnectionError, "was lost"),
        ("/changes", OSError, "changed while it was read"),
        ("/changes-untagged", OSError, "changed while it was read"),
    ],
)
def test_failures_name_their_cause(server, place, kind, cause, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    with pytest.raises(kind, match=cause):
        read_nwb(server + place)


def test_garbage_is_collected_while_a_url_is_open(server):
    block = read_nwb(server + "/blob", channels=[0], units={"id": lambda _: gc.isenabled()})
    assert len(block.segments[0].spiketrains) == 6


def test_no_byte_is_fetched_twice(server, path, monkeypatch):
    monkeypatch.setattr(opening, "_IN_MEMORY", 2**17)
    with opening.open_url(server + "/blob") as stream:
        for _ in range(2):
            stream.seek(0)
            assert b"".join(iter(lambda: stream.read(50_000), b"")) == path.read_bytes()
    assert bytes_sent(server) <= path.stat().st_size + 1


def test_an_s3_address_is_told_apart_from_a_path():
    with pytest.raises(ValueError, match="https link"):
        read_nwb("s3://bucket/a.nwb")


def test_the_command_line_takes_urls(server, tmp_path, capsys):
    url = server + "/assets/1/download/"
    assert main(["info", url]) == 0
    assert "6 units" in capsys.readouterr().out
    run = ["run", url, "--window", "4s", "--max-frequency", "25Hz", "--channels", "0", "--band"]
    assert main([*run, "6-10Hz", "--table", str(tmp_path / "t.csv"), "-o", f"{tmp_path}/out/"]) == 0
    assert url in (tmp_path / "t.csv").read_text()
    assert len(list((tmp_path / "out").iterdir())) == 1


def test_a_link_that_closes_early_gives_exit_code_1_and_no_crash(server):
    command = [sys.executable, "-m", "elephant_ppmt", "info", server + "/closes"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)


def test_an_external_link_is_followed_on_disk_and_refused_in_a_stream(tmp_path):
    for name, level in (("a.nwb", 1.0), ("b.nwb", 2.0)):
        nwbfile = new_nwb()
        for key in ("LFP", "linked"):
            nwbfile.add_acquisition(series(nwbfile, np.full((100, 1), level), key, conversion=1.0))
        write(nwbfile, tmp_path / name)
    with h5py.File(tmp_path / "a.nwb", "r+") as file:
        del file["acquisition/linked/data"]
        file["acquisition/linked/data"] = h5py.ExternalLink("b.nwb", "/acquisition/LFP/data")
    (signal,) = read_nwb(tmp_path / "a.nwb", units=[], lfp="linked").segments[0].analogsignals
    assert (signal.magnitude == 2).all()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(opening, "open_url", lambda _: (tmp_path / "a.nwb").open("rb"))
        with pytest.raises(ValueError, match=r"linked/data .* external link to b\.nwb"):
            read_nwb("https://archive.invalid/a.nwb", units=[], lfp="linked")


def test_a_local_file_that_changes_while_it_is_read_is_an_error(path):
    def touch(_):
        os.utime(path, ns=(0, path.stat().st_mtime_ns + 10**9))
        return True

    with pytest.raises(OSError, match="changed while it was read"):
        read_nwb(path, channels=[0], units={"id": touch})


def test_a_url_is_known_by_all_but_its_signature():
    base = "https://archive.invalid/get?id="
    signed = [f"{base}1&X-Amz-Signature={n}&X-Amz-Date={n}&Expires={n}" for n in (5, 6)]
    assert {identity_of(url) for url in signed} == {f"{base}1"}
    assert public_name(signed[0]) == public_name(signed[1]) != public_name(f"{base}2")
    assert "secret" not in str(source_annotations("https://me:secret@archive.invalid/a?key=secret"))
