"""Read a file over http(s), a range of bytes at a time."""

from __future__ import annotations

import io
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

# Little more is fetched than is asked for, so one channel of a file chunked by channel is cheap.
_PAGE = 16 * 1024  # bytes
_REQUEST = 4 * 2**20  # bytes, at most
_IN_MEMORY = 64 * 2**20  # bytes
_ON_DISK = 4 * 2**30  # bytes
_REDIRECT_SECONDS = 300  # an archive's signed links expire, so the redirect is followed anew
_TIMEOUT = (10, 60)  # seconds, to connect and to read
_RETRIES = 8  # at a busy server, with pauses that double from 0.1 s
_BUSY = (429, 500, 502, 503, 504)
_ADVICE = {
    400: "If it is a Zarr asset, it has no such link: download its folder, and give that path",
    401: "If it is embargoed, log in and download it, or give a signed link",
    403: "If it is embargoed, or its signed link has expired, log in and download it",
}


def is_url(source: object) -> bool:
    """Tell whether a source is an http(s) URL."""
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def check_not_s3(source: object) -> None:
    """Refuse an s3 address, and say what to give instead."""
    if isinstance(source, str) and source.lower().startswith("s3://"):
        raise ValueError(
            f"{source} is an s3 address; give the object's https link, or the asset's download link"
        )


class _Link:
    """Where a URL leads, and the size of the file there."""

    def __init__(self, url: str) -> None:
        self._url = url
        self.size = self._follow()

    def get_url(self) -> str:
        if time.monotonic() - self._since > _REDIRECT_SECONDS:
            self.renew()
        return self._target

    def renew(self) -> bool:
        """Follow the link anew, and tell whether it now leads elsewhere."""
        before = self._target
        if self._follow() != self.size:
            raise OSError(f"the file at {self._url} changed while it was read")
        return self._target != before

    def _follow(self) -> int:
        import requests
        from requests.adapters import HTTPAdapter, Retry

        url = self._url
        retry = Retry(_RETRIES, connect=3, backoff_factor=0.1, status_forcelist=_BUSY)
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
            advice = _ADVICE.get(answer.status_code, "Check the link")
            raise kind(f"{url} gives {answer.status_code} {answer.reason}. {advice}")
        if answer.headers.get("Content-Type", "").startswith("text/html"):
            raise OSError(f"{url} is a web page; give the file's download link from it")
        size = answer.headers.get("Content-Range", "").rpartition("/")[2]
        if answer.status_code != 206 or not size.isdigit():
            raise OSError(
                f"the server of {url} does not take range requests, so the file cannot be "
                "streamed. Download it, and give its path"
            )
        self._target: str = answer.url
        self._since = time.monotonic()
        return int(size)


class _Pages:
    """The pages that were fetched, kept in a temporary file. This is remfile's `disk_cache`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._places: dict[str, tuple[int, int]] = {}

    def get(self, key: str) -> bytes | None:
        if (place := self._places.get(self._page(key))) is None:
            return None
        self._file.seek(place[0])
        return self._file.read(place[1])

    def set(self, key: str, page: bytes) -> None:
        end = self._file.seek(0, io.SEEK_END)
        if end < _ON_DISK:
            self._places[self._page(key)] = end, self._file.write(page)

    @staticmethod
    def _page(key: str) -> str:
        return key.rpartition("|")[2]  # without the link, whose signature changes


@contextmanager
def open_url(url: str) -> Iterator[io.RawIOBase]:
    """Yield a URL as a file. A lost connection is retried, and then raised as such."""
    try:
        import remfile
    except ImportError:
        raise ImportError("reading a URL needs the 'stream' extra of elephant-ppmt") from None
    failures: list[Exception] = []
    link = _Link(url)

    class Remote(remfile.File):
        def read(self, size: Any = -1) -> bytes:
            # h5py and pynwb would report a failure as a damaged file, or try again.
            if not failures:
                try:
                    return self._read_renewing(size)
                except Exception as error:  # remfile raises no kind of its own
                    failures.append(error)
            raise OSError(failures[0])

        def _read_renewing(self, size: Any) -> bytes:
            for _ in range(_RETRIES):
                try:
                    return super().read(size)
                except Exception:
                    if not link.renew():
                        raise
            return super().read(size)

    options = {"_min_chunk_size": _PAGE, "_max_chunk_size": _REQUEST, "_max_cache_size": _IN_MEMORY}
    try:
        with (
            tempfile.TemporaryFile() as spill,
            Remote(
                link, size=link.size, disk_cache=_Pages(spill), timeout=_TIMEOUT, **options
            ) as stream,
        ):
            yield stream
    finally:
        if failures:
            raise ConnectionError(f"the connection to {url} was lost: {failures[0]}") from None
