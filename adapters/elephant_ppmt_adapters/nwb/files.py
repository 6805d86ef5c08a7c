"""Open an NWB file, or say why it cannot be, and find its objects by type."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..notes import as_text, listing

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TOP_GROUPS = ("acquisition", "analysis", "processing", "intervals", "scratch", "stimulus")


@contextmanager
def open_nwb(source: Any, argument: str = "source") -> Iterator[Any]:
    """Yield the NWBFile of a path, opened read-only. An open NWBFile is left open."""
    import pynwb

    if isinstance(source, pynwb.NWBFile):
        yield source
        return
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"{argument} must be a path or an open pynwb.NWBFile; got {type(source).__name__}"
        )
    path = Path(source)
    if not path.exists():
        raise FileNotFoundError(
            f"{source} does not exist. To stream a remote file, pass an open NWBFile"
        )
    reader = _zarr_reader(path) if path.is_dir() else _hdf5_reader(path)
    with ExitStack() as stack:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about parts of the file that we do not use
                nwbfile = stack.enter_context(reader(str(path), mode="r")).read()
        except Exception as error:  # pynwb raises many kinds on files that it does not follow
            cause = " ".join(str(error.args[-1] if error.args else error).split())[:200]
            raise ValueError(
                f"pynwb cannot read {path}, which is damaged or follows no released NWB 2 schema "
                f"({type(error).__name__}: {cause}); it holds {_top_level(path)}"
            ) from error
        yield nwbfile


def _hdf5_reader(path: Path) -> Any:
    import h5py
    import pynwb

    with path.open("rb") as stream:
        signed = stream.read(8) == _HDF5_SIGNATURE
    if not (signed or h5py.is_hdf5(path)):
        raise ValueError(f"{path} is not an NWB file: its {path.stat().st_size} bytes are not HDF5")
    try:
        with h5py.File(path, "r") as file:
            old = next(
                (file[k][()] for k in ("nwb_version", "neurodata_version") if k in file), None
            )
            version = as_text(file.attrs.get("nwb_version", old))
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or open for writing elsewhere: {error}"
        ) from None
    if not version:
        raise ValueError(f"{path} is HDF5 but not NWB; it holds {_top_level(path)}")
    if version.removeprefix("NWB-").startswith(("0", "1")):
        raise ValueError(
            f"{path} is an NWB 1 file ({version}), and only NWB 2 can be read. Convert it first; "
            f"it holds {_top_level(path)}"
        )
    return pynwb.NWBHDF5IO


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


def path_of(item: Any) -> str:
    """Return an object's path within its file."""
    parent = item.parent
    if parent.parent is not None:
        return f"{path_of(parent)}/{item.name}"
    for group in _TOP_GROUPS:
        if any(member is item for member in (getattr(parent, group, None) or {}).values()):
            return f"/{group}/{item.name}"
    return f"/intervals/{item.name}" if hasattr(item, "add_interval") else f"/{item.name}"


def find(nwbfile: Any, kind: type) -> dict[str, Any]:
    """Return a file's objects of a type, by path."""
    found = {path_of(item): item for item in nwbfile.all_children() if isinstance(item, kind)}
    return dict(sorted(found.items()))


def units_tables(nwbfile: Any) -> dict[str, Any]:
    """Return the Units tables, by path."""
    from pynwb.misc import Units

    return find(nwbfile, Units)


def electrical_series(nwbfile: Any) -> dict[str, Any]:
    """Return the continuous electrical series, by path."""
    from pynwb.ecephys import ElectricalSeries, SpikeEventSeries

    found = find(nwbfile, ElectricalSeries)
    return {path: item for path, item in found.items() if not isinstance(item, SpikeEventSeries)}


def interval_tables(nwbfile: Any) -> dict[str, Any]:
    """Return the TimeIntervals tables, by path."""
    from pynwb.epoch import TimeIntervals

    return find(nwbfile, TimeIntervals)


def by_name(found: dict[str, Any], wanted: Any, argument: str) -> Any:
    """Return the one object whose name, path or end of path is `wanted`."""
    if not isinstance(wanted, str):
        raise TypeError(f"{argument} must be a name or a path; got {wanted!r}")
    tail = "/" + wanted.strip("/")
    matches = [tail] if tail in found else [path for path in found if path.endswith(tail)]
    if len(matches) == 1:
        return found[matches[0]]
    if matches:
        raise ValueError(f"{argument}={wanted!r} is ambiguous; give one of {listing(matches, 50)}")
    raise ValueError(f"{argument}={wanted!r} is not in the file, which has {listing(found, 50)}")


def contents(nwbfile: Any) -> str:
    """Return a short list of the data in a file, for an error message."""
    from pynwb import ProcessingModule, TimeSeries

    found = units_tables(nwbfile) | find(nwbfile, TimeSeries) | interval_tables(nwbfile)
    found = found or find(nwbfile, ProcessingModule)
    return ", ".join(f"{type(v).__name__} {k}" for k, v in list(found.items())[:12]) or "no data"
