"""A loopback server of one file, which runs in a process of its own. The path says how well."""

import gzip
import math
import re
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

REFUSALS = {"/absent": 404, "/embargoed": 401, "/folder": 400}


class Archive(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        if self.path == "/sent":
            sent, server.sent, server.requests = server.sent, 0, 0
            return self.answer(200, str(sent).encode())
        if self.path == "/assets/1/download/":
            return self.answer(302, b"", Location="/blob")
        if self.path == "/expiring":
            return self.answer(302, b"", Location=f"/signed?{server.requests + 4}")
        if self.path.startswith("/signed") and server.requests >= int(self.path.split("?")[1]):
            return self.answer(403, b"")
        if self.path in REFUSALS:
            return self.answer(REFUSALS[self.path], b"")
        if self.path == "/no-ranges":
            return self.answer(200, server.content[:1000])
        if self.path == "/gzips" and "gzip" in self.headers.get("Accept-Encoding", ""):
            return self.answer(200, gzip.compress(b"whole"), **{"Content-Encoding": "gzip"})
        if self.path == "/site":
            return self.answer(200, b"<html>", **{"Content-Type": "text/html"})
        return self.send_range()

    def send_range(self):
        server = self.server
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        server.requests += 1
        if self.path == "/closes" and server.requests > 2:
            return self.answer(403, b"")
        if self.path == "/busy" and server.requests < 5:
            return self.answer(429, b"")
        if self.path == "/asks-for-a-pause":
            if server.requests == 3:
                server.paused_until = time.monotonic() + 2
                return self.answer(429, b"", **{"Retry-After": "2"})
            if server.requests > 3 and time.monotonic() < server.paused_until - 0.1:
                server.paused_until = math.inf  # a client that does not wait is locked out
                return self.answer(403, b"")
        if server.requests in {"/drops-once": [4], "/dies": range(4, 999)}.get(self.path, []):
            return self.connection.close()
        content, headers = server.content, {"ETag": '"1"'}
        if self.path.startswith("/changes") and server.requests > 4:
            content, headers = content[:3000] + b"x" + content[3001:], {"ETag": '"2"'}
        if self.path.endswith("untagged"):
            headers = {}
        part = content[first : last + 1]
        server.sent += len(part)
        held = f"bytes {first}-{first + len(part) - 1}/{len(server.content)}"
        return self.answer(206, part, **headers | {"Content-Range": held})

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    with ThreadingHTTPServer(("127.0.0.1", 0), Archive) as server:
        server.content, server.sent, server.requests = Path(sys.argv[1]).read_bytes(), 0, 0
        print(server.server_port, flush=True)
        server.serve_forever()
