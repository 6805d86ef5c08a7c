"""Open an NWB file, on disk or over http(s), or say why it cannot be opened."""

from __future__ import annotations

import io
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from ..diagnostics import Diagnostic, as_text, listing, recording_warnings

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Little more is fetched than is asked for, so one channel of a file chunked by channel is cheap.
_PAGE = 16 * 1024  # bytes
_REQUEST = 4 * 2**20  # bytes, at most
_IN_MEMORY = 64 * 2**20  # bytes
_ON_DISK = 4 * 2**30  # bytes
_REDIRECT_SECONDS = 300  # an archive's signed links expire, so the redirect is followed anew
_TIMEOUT = (10, 60)  # seconds, to connect and to read
_RETRIES = 8  # at a busy server, with pauses that double from 0.1 s
_BUSY = (429, 500, 502, 503, 504)
_UNCOMPRESSED = {"Accept-Encoding": "identity"}  # a range counts the bytes as they are sent
_ADVICE = {
    400: "If it is a Zarr asset, it has no such link: download its folder, and give that path",
    401: "If it is embargoed, log in and download it, or give a signed link",
    403: "If it is embargoed, or its signed link has expired, log in and download it",
}


@contextmanager
def open_nwb(source: Any, diagnostics: list[Diagnostic], argument: str = "source") -> Iterator[Any]:
    """Yield the NWBFile of a path or URL, opened read-only. An open NWBFile is left open."""
    import h5py
    import pynwb

    if isinstance(source, pynwb.NWBFile):
        yield source
        return
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"{argument} must be a path, a URL or an open pynwb.NWBFile; got "
            f"{type(source).__name__}"
        )
    check_not_s3(source)
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (importing it registers its compression filters)
    with ExitStack() as stack:
        if is_url(source):
            stream = stack.enter_context(open_url(str(source)))
            check_hdf5(source, stream)
            reader, options = pynwb.NWBHDF5IO, {"file": stack.enter_context(h5py.File(stream, "r"))}
            _check_links(source, options["file"])
        elif Path(source).is_dir():
            reader, options = _zarr_reader(Path(source)), {"path": os.fspath(source)}
        else:
            check_hdf5(source)
            stack.enter_context(_unchanged(Path(source)))
            reader, options = pynwb.NWBHDF5IO, {"path": os.fspath(source)}
        try:
            with recording_warnings() as caught:  # most are about parts that we do not use
                nwbfile = stack.enter_context(reader(mode="r", **options)).read()
        except Exception as error:  # pynwb raises many kinds on files that it does not follow
            _check_zarr_version(Path(source))
            cause = " ".join(str(error.args[-1] if error.args else error).split())[:200]
            raise ValueError(
                f"pynwb cannot read {source}, which is damaged or follows no released NWB 2 schema "
                f"({type(error).__name__}: {cause}); it holds {_top_level(Path(source))}"
            ) from error
        if broken := [
            str(w.message).split()[-1] for w in caught if w.category.__name__ == "BrokenLinkWarning"
        ]:
            diagnostics.append(
                Diagnostic(
                    "broken-link",
                    f"the links {listing(dict.fromkeys(broken))} are broken, so their data is left "
                    "out; was a file moved?",
                )
            )
        yield nwbfile


@contextmanager
def _unchanged(path: Path) -> Iterator[None]:
    """Refuse a file that is written to in the meantime."""
    before = path.stat()
    try:
        yield
    finally:
        after = path.stat()
        if (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
            raise changed(path) from None


def _check_links(url: Any, file: Any) -> None:
    """Refuse a streamed file in which HDF5 would give other data for that of another file.

    Over a stream, it follows a link to any file into the one that it is reading. A link to a path
    that this file lacks is merely broken.
    """
    import h5py

    paths: list[bytes] = []
    file.id.links.visit(paths.append)
    for path in paths:
        link = file.get(path, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            other = link.filename if link.path in file else None
        elif isinstance(link, h5py.HardLink) and path.endswith((b"/data", b"/timestamps")):
            data = file[path]
            is_apart = getattr(data, "is_virtual", False) or getattr(data, "external", 0)
            other = "another file" if is_apart else None
        else:
            continue
        if other:
            raise ValueError(
                f"/{as_text(path)} of {url} is an external link to {other}, which cannot be "
                "followed over a URL. Download both files, or give that file's URL as lfp_source"
            )


def check_hdf5(source: Any, stream: Any = None) -> None:
    """Refuse a path, or the stream of a URL, that is not a sound NWB 2 file."""
    import h5py

    if stream is None and not Path(source).exists():
        raise FileNotFoundError(f"{source} does not exist")
    try:
        with h5py.File(source if stream is None else stream, "r") as file:
            old = next(
                (file[k][()] for k in ("nwb_version", "neurodata_version") if k in file), None
            )
            version, top = as_text(file.attrs.get("nwb_version", old)), listing(file, most=12)
    except (OSError, KeyError, RuntimeError) as error:
        with Path(source).open("rb") if stream is None else nullcontext(stream) as raw:
            size, _, signature = raw.seek(0, os.SEEK_END), raw.seek(0), raw.read(8)
        if signature != _HDF5_SIGNATURE:
            raise ValueError(
                f"{source} is not an NWB file: its {size} bytes are not HDF5"
            ) from None
        raise ValueError(
            f"{source} is truncated, damaged or open for writing elsewhere: {error}"
        ) from None
    if not version:
        raise ValueError(f"{source} is HDF5 but not NWB; it holds {top}")
    if version.removeprefix("NWB-").startswith(("0", "1")):
        raise ValueError(
            f"{source} is an NWB 1 file ({version}), and only NWB 2 can be read. Convert it first; "
            f"it holds {top}"
        )


def _zarr_reader(path: Path) -> Any:
    if not any((path / marker).exists() for marker in (".zgroup", "zarr.json")):
        raise ValueError(f"{path} is a folder, but not an NWB Zarr store: {_top_level(path)}")
    try:
        from hdmf_zarr import NWBZarrIO
    except ImportError:
        raise ImportError("reading Zarr needs the 'zarr' extra of elephant-ppmt") from None
    return NWBZarrIO


def _check_zarr_version(path: Path) -> None:
    """Refuse a Zarr store of another format than the installed hdmf-zarr reads."""
    if not path.is_dir():
        return
    import zarr

    stored = 3 if (path / "zarr.json").exists() else 2
    if stored != int(zarr.__version__.split(".")[0]):
        wanted = {
            2: '"hdmf-zarr<0.14" "zarr<3"',
            3: '"hdmf-zarr>=0.14", which needs Python 3.12 or later',
        }
        raise ValueError(
            f"{path} is a Zarr {stored} store, which the installed hdmf-zarr and Zarr "
            f"{zarr.__version__} cannot read; install {wanted[stored]}"
        ) from None


def _top_level(path: Path) -> str:
    import h5py

    if path.is_dir():
        return listing(sorted(child.name for child in path.iterdir()))
    try:
        with h5py.File(path, "r") as file:
            return listing(file, most=12)
    except (OSError, KeyError, RuntimeError):
        return "nothing that can be listed"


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
        """Record a failure if the answer to a range request is from another version of the file."""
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

        url = self._url
        try:
            with requests.Session() as session:
                _configure(session, connect=3, status_forcelist=_BUSY)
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


def _configure(session: Any, **retried: Any) -> None:
    """Let a session ask for plain bytes, and wait as long as a busy server's Retry-After says."""
    from requests.adapters import HTTPAdapter, Retry

    session.headers.update(_UNCOMPRESSED)
    for scheme in ("http://", "https://"):
        session.mount(
            scheme, HTTPAdapter(max_retries=Retry(_RETRIES, backoff_factor=0.1, **retried))
        )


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
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(*args, **options)
            _configure(self.session, connect=0, read=0)  # remfile repeats the other failures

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
