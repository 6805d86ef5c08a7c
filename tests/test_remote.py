"""NWB files behind URLs, on a loopback server."""

import gc
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from pynwb import H5DataIO

from elephant_ppmt import read_nwb
from elephant_ppmt.cli import main
from helpers import add_units, new_nwb, series, write


class Archive(BaseHTTPRequestHandler):
    """Serves one file. The path says how well."""

    def do_GET(self):
        content, server = self.server.content, self.server
        if self.path == "/assets/1/download/":
            return self.answer(302, b"", Location="/blob")
        if self.path == "/absent":
            return self.answer(404, b"")
        if self.path == "/no-ranges":
            return self.answer(200, content[:1000])
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        server.requests += 1
        server.collecting.append(gc.isenabled())
        if server.requests in {"/drops-once": [4], "/dies": range(4, 999)}.get(self.path, []):
            return self.connection.close()
        part = content[first : last + 1]
        server.sent += len(part)
        held = f"bytes {first}-{first + len(part) - 1}/{len(content)}"
        return self.answer(206, part, **{"Content-Range": held})

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def path(tmp_path_factory, units, lfp):
    nwbfile = add_units(new_nwb(["CA1"] * 32), units)
    values = (lfp.magnitude + np.arange(32)).astype(np.float32)
    nwbfile.add_acquisition(series(nwbfile, H5DataIO(values, chunks=(25_000, 1))))
    return write(nwbfile, tmp_path_factory.mktemp("archive") / "a.nwb")


@pytest.fixture
def server(path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Archive) as own:
        own.content, own.sent, own.requests = path.read_bytes(), 0, 0
        own.collecting = []
        own.url = f"http://127.0.0.1:{own.server_port}"
        threading.Thread(target=own.serve_forever, args=[0.01], daemon=True).start()
        yield own
        own.shutdown()


@pytest.mark.parametrize("place", ["/assets/1/download/", "/drops-once"])
def test_one_channel_is_read_from_a_fraction_of_the_bytes(server, path, place):
    remote, local = (read_nwb(own, channels=[7]).segments[0] for own in (server.url + place, path))
    np.testing.assert_array_equal(remote.analogsignals[0], local.analogsignals[0])
    np.testing.assert_array_equal(remote.spiketrains[0], local.spiketrains[0])
    assert server.sent < len(server.content) / 5


@pytest.mark.parametrize(
    ("place", "kind", "cause"),
    [
        ("/absent", FileNotFoundError, "404"),
        ("/no-ranges", OSError, "range requests"),
        ("/dies", ConnectionError, "was lost"),
    ],
)
def test_failures_name_their_cause(server, place, kind, cause, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    with pytest.raises(kind, match=cause):
        read_nwb(server.url + place)
    assert gc.isenabled()


def test_no_collection_can_stall_a_server_in_this_process(server):
    read_nwb(server.url + "/blob", channels=[0], lfp_source=server.url + "/blob")
    _, *while_open = server.collecting
    assert while_open
    assert not any(while_open)
    assert gc.isenabled()


def test_the_command_line_takes_urls(server, tmp_path, capsys):
    url = server.url + "/assets/1/download/"
    assert main(["info", url]) == 0
    assert "6 units" in capsys.readouterr().out
    run = ["run", url, "--window", "4s", "--max-frequency", "25Hz", "--channels", "0", "--band"]
    assert main([*run, "6-10Hz", "--table", str(tmp_path / "t.csv"), "-o", f"{tmp_path}/out/"]) == 0
    assert url in (tmp_path / "t.csv").read_text()
    assert len(list((tmp_path / "out").iterdir())) == 1
