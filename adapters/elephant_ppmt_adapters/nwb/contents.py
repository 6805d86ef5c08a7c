"""Find an NWB file's objects by type and by name, and read and match the columns of its tables."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, as_text, intervals_text, listing
from ..physical_units import as_written

_TOP_GROUPS = (
    "acquisition",
    "analysis",
    "processing",
    "intervals",
    "events",
    "scratch",
    "stimulus",
)
_PROBE_TAG = re.compile(r"(probe|imec)[ _-]?\w{1,2}")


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


def column_name(table: Any, wanted: str) -> str | None:
    """Return the table's spelling of a column's name, or None if it has no such column."""
    names = ["id", *table.colnames]
    if wanted in names:
        return wanted
    return next((name for name in names if name.casefold() == str(wanted).casefold()), None)


@dataclass(frozen=True)
class Undecided:
    """Stands for a value that the file does not settle. Using it raises its reason."""

    reason: str


class Typed(str):
    """A criterion as typed on a command line: one value, or several with commas between."""


def column_values(table: Any, name: str) -> list[Any] | None:
    """Return a column's values, however stored: numbers, text, or tuples of text such as tags.

    Returns None if the entries are something else, such as arrays.
    """
    column, stops = table.id if name == "id" else table[name], None
    if hasattr(column, "target"):
        column, stops = column.target, np.asarray(column.data[:], dtype=int)
    data = column.data
    if hasattr(column, "target") or name == "spike_times" or is_pickled(data):
        return None
    if math.prod(getattr(data, "shape", None) or [1]) > len(data) or not len(data):
        return None if len(data) or stops is None else [()] * len(stops)
    single = stops is None or (np.diff(stops, prepend=0) == 1).all()
    if not (single or hasattr(column, "elements") or isinstance(data[0], str | bytes)):
        return None
    values = plain_values(data)
    if hasattr(column, "elements"):  # EnumData holds codes
        elements = plain_values(column.elements.data)
        values = [elements[code] for code in values]
    if not all(isinstance(value, str | Real) for value in values):
        return None
    if stops is None or (single and name != "tags"):
        return values
    return [tuple(values[first:stop]) for first, stop in pairwise([0, *stops])]


def ragged_numbers(table: Any, name: str) -> list[np.ndarray] | None:
    """Return the numbers in each row of a ragged or padded column; None for any other column."""
    column = table.id if name == "id" else table[name]
    stored = getattr(column, "target", column)
    if hasattr(stored, "target") or is_pickled(stored.data):
        return None
    values = np.asarray(stored.data[:])
    if values.dtype.kind not in "iuf":
        return None
    if stored is column:
        return list(as_written(values)) if values.ndim == 2 else None
    rows = np.split(as_written(values), np.asarray(column.data[:], dtype=int))[:-1]
    return [row.ravel() for row in rows]


def scalar_column(table: Any, name: str) -> list[Any] | None:
    """Return a column's values, or None unless each entry is one number or text."""
    values = column_values(table, name)
    return None if values is None or any(isinstance(value, tuple) for value in values) else values


def is_pickled(data: Any) -> bool:
    """Tell whether Zarr data would have to be unpickled, which could run the file's code."""
    filters = getattr(getattr(data, "dataset", data), "filters", None)
    return isinstance(filters, list | tuple) and any(
        getattr(codec, "codec_id", "") == "pickle" for codec in filters
    )


def plain_values(data: Any) -> list[Any]:
    """Return stored values as Python's numbers and texts."""
    return [_plain(value) for value in data[:]]


def plain_columns(table: Any) -> dict[str, list[Any]]:
    """Return the `column_values` of all columns that have them."""
    columns = {name: column_values(table, name) for name in table.colnames}
    return {name: values for name, values in columns.items() if values is not None}


def named_column(table: Any, wanted: str, argument: str, owner: str) -> list[Any]:
    """Return the `column_values` that an argument names."""
    if not (name := column_name(table, wanted)) or (values := column_values(table, name)) is None:
        raise ValueError(
            f"{argument}: the {owner} have no column {wanted!r} of plain values; they have "
            f"{listing(['id', *plain_columns(table)], most=40)}"
        )
    return values


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, np.generic):
        value = float(str(value)) if isinstance(value, np.float32) else value.item()
    if isinstance(value, float) and math.isnan(value):
        return math.nan  # one object, so that it is listed once
    # A reference, such as to an electrode group, is known by its name.
    return as_text(value) if isinstance(value, bytes) else getattr(value, "name", value)


def decided(value: Any) -> Any:
    """Return a value, or raise why the file does not settle it."""
    if isinstance(value, Undecided):
        raise ValueError(value.reason)
    return value


def canonical(value: Any) -> Any:
    """Return a value in the form in which it is compared: text without case or padding."""
    value = _plain(value)
    return value.strip().casefold() if isinstance(value, str) else value


def matching_rows(
    criteria: Mapping[str, Any],
    values_of: Callable[[str], list[Any]],
    argument: str,
    diagnostics: list[Diagnostic],
) -> list[int]:
    """Return the rows that meet all criteria: each a value, a list of values or a predicate.

    A row with several values, such as tags, meets a criterion if any of them does. A predicate that
    takes such a row as a whole gets it as a list.
    """
    if not isinstance(criteria, Mapping):
        raise TypeError(f"{argument} must be a dict from column to value; got {criteria!r}")
    rows = list(range(len(values_of("id"))))
    columns = {name: values_of(name) for name in criteria}
    # Criteria that every row can answer go first, as they may rule out the rows that cannot.
    for name in sorted(
        columns, key=lambda key: any(isinstance(v, Undecided) for v in columns[key])
    ):
        wanted, entries = criteria[name], [as_list(value) for value in columns[name]]
        held = [v for v in dict.fromkeys(chain(*entries)) if not isinstance(v, Undecided)]
        options = [] if callable(wanted) else _options(wanted, held)
        accepts = wanted if callable(wanted) else partial(_is_among, options)
        if callable(wanted) and _takes_lists(wanted, columns[name], name, diagnostics):
            rows = [row for row in rows if wanted(entries[row])]
        else:
            rows = [row for row in rows if any(accepts(decided(value)) for value in entries[row])]
        if not rows:
            raise ValueError(
                f"{argument} selects nothing once {wanted!r} is asked of column {name!r}; that "
                f"column holds {listing(held)}"
            )
        if absent := [option for option in options if not any(equal(v, option) for v in held)]:
            diagnostics.append(
                Diagnostic(
                    "selection-unmatched",
                    f"{argument}: no row has {listing(absent)} in column {name!r}",
                )
            )
    return rows


def _takes_lists(
    predicate: Callable[[Any], Any], column: list[Any], name: str, diagnostics: list[Diagnostic]
) -> bool:
    """Tell whether a predicate is meant for a row's whole list of labels, and not for each label.

    It is if it fails on single labels, or answers a label as it does a list of that label alone. If
    both readings make sense and differ, it gets the lists, with a warning.
    """
    if not all(isinstance(entry, tuple) for entry in column):
        return False
    labels = list(dict.fromkeys(chain(*column)))
    try:
        of_rows = [bool(predicate(list(entry))) for entry in column]
        of_lists = [bool(predicate([label])) for label in labels]
    except Exception:  # it is the user's, and may raise anything on what it does not expect
        return False
    try:
        of_labels = {label: bool(predicate(label)) for label in labels}
    except Exception:
        return True
    if of_lists == list(of_labels.values()):
        return True
    if len(set(of_rows)) == 1 or of_rows == [any(map(of_labels.get, entry)) for entry in column]:
        return False
    message = (
        f"the predicate on {name!r} was given each row's whole list of labels, and would choose "
        "other rows if it were given each label alone; check which it has chosen"
    )
    diagnostics.append(Diagnostic("predicate-ambiguous", message))
    return True


def check_sources(series: Any) -> None:
    """Refuse a series whose virtual data set lacks a source, for which HDF5 would give zeros."""
    import h5py

    for data in (series.data, series.timestamps):
        for source in data.virtual_sources() if getattr(data, "is_virtual", False) else ():
            home = Path(data.file.filename)
            paths = (
                [home]
                if source.file_name == "."
                else [home.parent / source.file_name, Path(source.file_name)]
            )
            if path := next(filter(Path.is_file, paths), None):
                with nullcontext(data.file) if path == home else h5py.File(path, "r") as file:
                    if source.dset_name in file:
                        continue
            raise ValueError(
                f"{path_of(series)} is a virtual data set whose source {source.dset_name!r} in "
                f"{source.file_name!r} is missing; put that file beside {home.name}"
            )


def _options(wanted: Any, held: list[Any]) -> list[Any]:
    if isinstance(wanted, Typed) and not any(equal(value, wanted) for value in held):
        return list(wanted.split(","))
    return as_list(wanted)


def _is_among(options: list[Any], value: Any) -> bool:
    return any(equal(value, option) for option in options)


def equal(value: Any, option: Any) -> bool:
    """Compare values, also where a number was typed as text."""
    value, option = canonical(value), canonical(option)
    try:
        if isinstance(value, float):
            return float(option) == value or (math.isnan(value) and math.isnan(float(option)))
    except (TypeError, ValueError):
        return False
    return bool(value == option) or str(value).casefold() == str(option).casefold()


def as_list(value: Any) -> list[Any]:
    """Return a collection as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple | set | range | np.ndarray) else [value]


def integers(
    selection: Any, argument: str, wanted: str, diagnostics: list[Diagnostic]
) -> list[int]:
    """Return distinct integers in the order given."""
    values = as_list(selection)
    if any(isinstance(value, bool) or not isinstance(value, Integral) for value in values):
        raise TypeError(f"{argument} must be {wanted}; got {selection!r}")
    counts = Counter(int(value) for value in values)
    if twice := [value for value, count in counts.items() if count > 1]:
        diagnostics.append(
            Diagnostic(
                "selection-repeated", f"{argument} names {listing(twice)} twice; each is read once"
            )
        )
    return list(counts)


def intervals_of(table: Any) -> np.ndarray:
    """Return the (start, stop) rows of a TimeIntervals table, which may be None."""
    if table is None or not len(table):
        return np.empty((0, 2))
    return as_intervals(
        np.column_stack([table[name].data[:] for name in ("start_time", "stop_time")])
    )


def as_intervals(stored: np.ndarray) -> np.ndarray:
    """Return (start, stop) rows in double precision.

    Single precision, also if it was widened since, makes a round length fall short at times.
    """
    single = stored.astype(np.float32)
    if not np.array_equal(single, stored, equal_nan=True):
        return stored.astype(float)
    spans, error = as_written(single), np.spacing(np.abs(np.nan_to_num(single)).max(axis=1))
    with np.errstate(invalid="ignore"):
        length = spans[:, 1] - spans[:, 0]
        rounded = np.abs(length.round(3) - length) <= error
    spans[rounded, 1] = (spans[rounded, 0] + length[rounded].round(3)).round(9)
    return spans


def invalid_intervals(
    nwbfile: Any,
    probes: Callable[[], set[Any]],
    span: tuple[float, float],
    diagnostics: list[Diagnostic],
) -> np.ndarray:
    """Return the invalid time within a span, less what is tagged only for probes not in use."""
    table = nwbfile.invalid_times
    stored = intervals_of(table)
    # A row with one end is known to be invalid at that moment alone.
    rows = np.column_stack([np.fmin(*stored.T), np.fmax(*stored.T)])
    rows[np.isnan(stored).any(axis=1), 1] += 1e-6
    near = (rows[:, 1] > span[0]) & (rows[:, 0] < span[1])
    if (odd := near & ~(stored[:, 1] >= stored[:, 0])).any():
        diagnostics.append(
            Diagnostic(
                "invalid-times-malformed",
                "invalid_times has rows that run backwards or lack an end, at "
                f"{intervals_text(rows[odd])}",
            )
        )
    if (
        near.any()
        and "tags" in table.colnames
        and (others := near & _for_others(nwbfile, probes())).any()
    ):
        diagnostics.append(
            Diagnostic(
                "invalid-times-of-other-probes",
                f"invalid_times at {intervals_text(rows[others])} are tagged for other probes, and "
                "were not applied",
            )
        )
        near &= ~others
    return rows[near]


def _for_others(nwbfile: Any, used: set[Any]) -> np.ndarray:
    """Return the mask of the rows whose tags name probes, but none of those in use."""
    groups, table = nwbfile.electrode_groups, nwbfile.invalid_times
    if not used <= groups.keys():
        return np.zeros(len(table), dtype=bool)

    def names(keys: Any) -> set[Any]:
        return {canonical(name) for key in keys for name in (key, groups[key].device.name)}

    ours, known = names(used), names(groups)
    # A tag that merely looks like a probe's name counts only where ours are named that way too.
    alike = any(_PROBE_TAG.fullmatch(name) for name in ours)
    found = []
    for tags in column_values(table, "tags") or [()] * len(table):
        spelled = {str(canonical(tag)) for tag in as_list(tags)}
        probes = {tag for tag in spelled if tag in known or (alike and _PROBE_TAG.fullmatch(tag))}
        found.append(
            bool(probes)
            and not spelled & ours
            and not any(tag.startswith("all") for tag in spelled)
        )
    return np.array(found)
