"""Read a file over http(s), a range of bytes at a time."""

from __future__ import annotations

import gc
import io
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Little more is fetched than is asked for, so one channel of a file chunked by channel is cheap.
_SMALLEST_REQUEST = 16 * 1024
_CACHE_BYTES = 64 * 2**20
_REDIRECT_SECONDS = 300  # an archive's signed links expire, so the redirect is followed anew
_TIMEOUT = (10, 60)  # seconds, to connect and to read


def is_url(source: object) -> bool:
    """Tell whether a source is an http(s) URL."""
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


class _Link:
    """Where a URL leads, and the size of the file there."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._follow()

    def get_url(self) -> str:
        if time.monotonic() - self._since > _REDIRECT_SECONDS:
            self._follow()
        return self._target

    def _follow(self) -> None:
        import requests
        from requests.adapters import HTTPAdapter, Retry

        url, retry = self._url, Retry(3, backoff_factor=0.1, status_forcelist=(500, 502, 503, 504))
        try:
            with requests.Session() as session:
                for scheme in ("http://", "https://"):
                    session.mount(scheme, HTTPAdapter(max_retries=retry))
                answer = session.get(
                    url, headers={"Range": "bytes=0-0"}, stream=True, timeout=_TIMEOUT
                )
                answer.close()
        except requests.RequestException as error:
            raise ConnectionError(f"{url} cannot be reached: {error}") from None
        if not answer.ok:
            kind = FileNotFoundError if answer.status_code in (404, 410) else OSError
            raise kind(f"{url} gives {answer.status_code} {answer.reason}")
        size = answer.headers.get("Content-Range", "").rpartition("/")[2]
        if answer.status_code != 206 or not size.isdigit():
            raise OSError(
                f"the server of {url} does not take range requests, so the file cannot be "
                "streamed. Download it, and give its path"
            )
        self._target, self.size, self._since = answer.url, int(size), time.monotonic()


class _CollectorPause:
    """Keeps the cyclic garbage collector off while any URL is open.

    h5py holds its lock while it waits for bytes, and freeing an h5py object needs that lock. A
    collection on a thread that serves or relays the bytes would so stall both until the timeout.
    """

    def __init__(self) -> None:
        self._lock, self._open, self._was_on = threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._open:
                self._was_on = gc.isenabled()
                gc.disable()
            self._open += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._open -= 1
            if not self._open and self._was_on:
                gc.enable()


_PAUSE = _CollectorPause()


@contextmanager
def open_url(url: str) -> Iterator[io.RawIOBase]:
    """Yield a URL as a file. A lost connection is retried, and then raised as such."""
    try:
        import remfile
    except ImportError:
        raise ImportError("reading a URL needs the 'stream' extra of elephant-ppmt") from None
    failures: list[Exception] = []

    class Remote(remfile.File):
        def read(self, size: Any = -1) -> bytes:
            # h5py and pynwb would report a failure as a damaged file, or try again.
            if not failures:
                try:
                    return super().read(size)
                except Exception as error:  # remfile raises no kind of its own
                    failures.append(error)
            raise OSError(failures[0])

    link = _Link(url)
    options = {
        "_min_chunk_size": _SMALLEST_REQUEST,
        "_max_cache_size": _CACHE_BYTES,
        "_chunk_increment_factor": 1,
    }
    try:
        with _PAUSE, Remote(link, size=link.size, timeout=_TIMEOUT, **options) as stream:
            yield stream
    finally:
        if failures:
            raise ConnectionError(f"the connection to {url} was lost: {failures[0]}") from None
