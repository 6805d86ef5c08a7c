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


class FileChangedError(OSError):
    """A file was written to while it was read, so what was read may be of two versions."""


def changed(source: object) -> FileChangedError:
    """Return the error for a path or URL."""
    return FileChangedError(
        f"{source} changed while it was read; read it again once it is finished"
    )


class _Link:
    """Where a URL leads, and which version of a file is there."""

    def __init__(self, url: str) -> None:
        self._url = url
        self.failures: list[Exception] = []
        self._version = _version_of(self._follow())
        self.size = int(self._version["size"])

    @property
    def shows_changes(self) -> bool:
        """Whether the server tells more of the file's version than its size."""
        return len(self._version) > 1

    def check_version(self, answer: Any, **_: Any) -> None:
        """Note a failure if the answer to a range request is from another version of the file."""
        version = _version_of(answer) if answer.status_code == 206 else {}
        if any(self._version.get(key, value) != value for key, value in version.items()):
            self.failures.append(changed(self._url))

    def get_url(self) -> str:
        if time.monotonic() - self._since > _REDIRECT_SECONDS:
            self.renew()
        return self._target

    def renew(self) -> bool:
        """Follow the link anew, and tell whether it now leads elsewhere."""
        before = self._target
        self.check_version(self._follow())
        return self._target != before

    def _follow(self) -> Any:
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
        if answer.status_code != 206 or not _version_of(answer)["size"].isdigit():
            raise OSError(
                f"the server of {url} does not take range requests, so the file cannot be "
                "streamed. Download it, and give its path"
            )
        self._target: str = answer.url
        self._since = time.monotonic()
        return answer


def _version_of(answer: Any) -> dict[str, str]:
    """Return the file's size, and its tag or else its date, as far as an answer gives them."""
    headers = answer.headers
    marks = [key for key in ("ETag", "Last-Modified") if key in headers][:1]
    size = headers.get("Content-Range", "").rpartition("/")[2]
    return {"size": size} | {key: headers[key].removeprefix("W/") for key in marks}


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
    link = _Link(url)
    failures = link.failures

    class Remote(remfile.File):
        def read(self, size: Any = -1) -> bytes:
            # h5py and pynwb would report a failure as a damaged file, or try again.
            if not failures:
                try:
                    return self._read_renewing(size)
                except Exception as error:  # remfile raises no kind of its own
                    # Its traceback would keep h5py's handles alive, and crash Python on exit.
                    failures.append(OSError(str(error) or type(error).__name__))
            raise OSError(str(failures[0]))

        def _read_renewing(self, size: Any) -> bytes:
            for _ in range(_RETRIES):
                try:
                    return super().read(size)
                except Exception:
                    if not link.renew():
                        raise
            return super().read(size)

    options = {"_min_chunk_size": _PAGE, "_max_chunk_size": _REQUEST, "_max_cache_size": _IN_MEMORY}
    options |= {"size": link.size}
    with (
        tempfile.TemporaryFile() as spill,
        Remote(link, disk_cache=_Pages(spill), timeout=_TIMEOUT, **options) as stream,
    ):
        stream.session.hooks["response"].append(link.check_version)
        try:
            beginning = b"" if link.shows_changes else stream.read(_PAGE)  # with its unique ids
            stream.seek(0)
            yield stream
            with Remote(link, timeout=_TIMEOUT, **options) as afresh:
                if beginning and afresh.read(_PAGE) != beginning:
                    raise changed(url)
        finally:
            if failures and isinstance(failures[0], FileChangedError):
                raise changed(url) from None
            if failures:
                raise ConnectionError(f"the connection to {url} was lost: {failures[0]}") from None
