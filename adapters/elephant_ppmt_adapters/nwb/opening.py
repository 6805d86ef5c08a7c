"""Open an NWB file, or say why it cannot be."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ..basics.messages import as_text, listing
from ..basics.notes import Note, recording_warnings
from .remote import changed, check_not_s3, is_url, open_url

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_nwb(source: Any, notes: list[Note], argument: str = "source") -> Iterator[Any]:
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
            cause = " ".join(str(error.args[-1] if error.args else error).split())[:200]
            raise ValueError(
                f"pynwb cannot read {source}, which is damaged or follows no released NWB 2 schema "
                f"({type(error).__name__}: {cause}); it holds {_top_level(Path(source))}"
            ) from error
        if broken := [
            str(w.message).split()[-1] for w in caught if w.category.__name__ == "BrokenLinkWarning"
        ]:
            notes.append(
                Note(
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
            is_apart = getattr(file[path], "is_virtual", False) or getattr(
                file[path], "external", 0
            )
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


def _top_level(path: Path) -> str:
    import h5py

    if path.is_dir():
        return listing(sorted(child.name for child in path.iterdir()))
    try:
        with h5py.File(path, "r") as file:
            return listing(file, most=12)
    except (OSError, KeyError, RuntimeError):
        return "nothing that can be listed"
