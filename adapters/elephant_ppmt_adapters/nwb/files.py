"""Find an NWB file's objects by type and by name."""

from __future__ import annotations

import re
from typing import Any

from ..basics.messages import as_text, listing

_TOP_GROUPS = (
    "acquisition",
    "analysis",
    "processing",
    "intervals",
    "events",
    "scratch",
    "stimulus",
)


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


def behavioural_series(nwbfile: Any) -> dict[str, Any]:
    """Return the series that are neither of electrodes nor of images, by path."""
    from pynwb import TimeSeries

    others = "ElectricalSeries", "ImageSeries"
    found = find(nwbfile, TimeSeries).items()
    return {path: item for path, item in found if not any(is_of_type(item, n) for n in others)}


def event_sources(nwbfile: Any) -> dict[str, Any]:
    """Return the tables of events and the series that have timestamps, by path."""
    series = behavioural_series(nwbfile).items()
    found = {path: item for path, item in series if item.timestamps is not None}
    for item in nwbfile.all_children():
        if is_of_type(item, "EventsTable") or is_of_type(item, "Events"):  # the last of ndx-events
            found[path_of(item)] = item
    return dict(sorted(found.items()))


def is_of_type(item: Any, name: str) -> bool:
    """Tell whether an object is of an NWB type, or of one that extends it."""
    return any(kind.__name__ == name for kind in type(item).__mro__)


def session_of(nwbfile: Any) -> dict[str, str]:
    """Return the annotations by which data of two sessions, or on two clocks, is told apart."""
    session = {"reference_time": nwbfile.timestamps_reference_time.isoformat()}
    return session | ({"session_id": as_text(nwbfile.session_id)} if nwbfile.session_id else {})


def interval_tables(nwbfile: Any) -> dict[str, Any]:
    """Return the TimeIntervals tables, by path."""
    from pynwb.epoch import TimeIntervals

    return find(nwbfile, TimeIntervals)


def by_name(found: dict[str, Any], wanted: Any, argument: str) -> Any:
    """Return the one object whose name, path, end of path or container is `wanted`."""
    if not isinstance(wanted, str):
        raise TypeError(f"{argument} must be a name or a path; got {wanted!r}")
    tail = "/" + wanted.strip("/")
    matches = [tail] if tail in found else [path for path in found if path.endswith(tail)]
    matches = matches or [path for path in found if path.rpartition("/")[0].endswith(tail)]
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


def other_series(nwbfile: Any) -> dict[str, Any]:
    """Return the plain TimeSeries in volts, which can be read as an LFP by name, by path."""
    from pynwb import TimeSeries

    found = find(nwbfile, TimeSeries).items()
    return {
        path: item
        for path, item in found
        if not hasattr(item, "electrodes") and volts_per_unit(item)
    }


def volts_per_unit(series: Any) -> float | None:
    """Return the volts in a series' unit, or None if that is no voltage."""
    unit = re.fullmatch(
        r"(m|milli|u|\u00b5|\u03bc|micro)?v(olts?)?", as_text(series.unit).strip().lower()
    )
    return unit and {None: 1.0, "m": 1e-3, "milli": 1e-3}.get(unit[1], 1e-6)
