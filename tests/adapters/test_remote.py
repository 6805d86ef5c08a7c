"""NWB files behind URLs, on a loopback server."""

import gc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import requests
from pynwb import H5DataIO

from elephant_ppmt import read_nwb
from elephant_ppmt.cli import main
from elephant_ppmt_adapters.nwb import remote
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


@pytest.mark.parametrize("place", ["/assets/1/download/", "/drops-once", "/expiring", "/busy"])
def test_one_channel_is_read_from_a_fraction_of_the_bytes(server, path, place):
    streamed, local = (read_nwb(own, channels=[7]).segments[0] for own in (server + place, path))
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
    monkeypatch.setattr(remote, "_IN_MEMORY", 2**17)
    with remote.open_url(server + "/blob") as stream:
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
