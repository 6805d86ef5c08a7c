"""What a file holds that an analysis can choose from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, listing, span_text, warn_once
from ..stream import nominal_rate
from .behaviour import SPEED, column_names, continuity_of, is_a_direction, marks_events, shape_of
from .contents import (
    as_list,
    behavioural_series,
    column_values,
    electrical_series,
    event_sources,
    interval_tables,
    intervals_of,
    is_of_type,
    other_series,
    ragged_numbers,
    units_tables,
)
from .opening import open_nwb


def describe(source: Any) -> str:
    """List the units, the series, the events and the interval tables, with their columns."""
    diagnostics: list[Diagnostic] = []
    with open_nwb(source, diagnostics) as nwbfile:
        lines = [f"{nwbfile.identifier}: {' '.join(nwbfile.session_description.split())[:200]}"]
        units = units_tables(nwbfile)
        for path, table in units.items():
            lines += [
                "",
                f"Units {path}: {len(table)} units, with ids {_ids(table)}",
                *_columns(table),
            ]
        if not units:
            lines += ["", "Units: none"]
        if (electrodes := nwbfile.electrodes) is not None:
            lines += [
                "",
                f"Electrodes: {len(electrodes)}, with ids {_ids(electrodes)}",
                *_columns(electrodes),
            ]
        series = [
            _series(*entry)
            for entry in (electrical_series(nwbfile) | other_series(nwbfile)).items()
        ]
        lines += ["", "Electrical series:" if series else "Electrical series: none", *series]
        behaviour = [_behaviour(*entry) for entry in behavioural_series(nwbfile).items()]
        lines += ["", "Other series:" if behaviour else "Other series: none", *behaviour]
        for path, table in event_sources(nwbfile).items():
            if hasattr(table, "colnames"):
                lines += ["", f"Events {path}: {len(table)} rows", *_columns(table)]
        tables = interval_tables(nwbfile)
        lines += ["", "Interval tables:" if tables else "Interval tables: none"]
        for path, table in tables.items():
            lengths = np.diff(intervals_of(table))[:, 0].round(6).tolist()
            lines += [
                f"  {path}: {len(table)} rows, lasting {_values(lengths)} s",
                *(f"  {line}" for line in _columns(table)),
            ]
    warn_once(diagnostics)
    return "\n".join(lines)


def _ids(table: Any) -> str:
    """Return all ids, in the form that --units takes."""
    ids = np.asarray(table.id.data[:], dtype=np.int64)
    runs = np.split(ids, 1 + np.flatnonzero(np.diff(ids) != 1)) if len(ids) else []
    return (
        ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs) or "none"
    )


def _columns(table: Any) -> list[str]:
    lines = []
    for name in table.colnames:
        cells, is_of_times = column_values(table, name), not is_of_type(table, "Units")
        if cells is None and is_of_times and (rows := ragged_numbers(table, name)) is not None:
            counts = _values([len(row) for row in rows])
            lines.append(f"  {name}: {counts} numbers in a row, {_values(list(rows))}")
        else:
            lines.append(f"  {name}: {_values(cells)}")
    return lines


def _values(cells: list[Any] | None) -> str:
    if cells is None:
        return "no plain values"
    values = list(dict.fromkeys(value for cell in cells for value in as_list(cell)))
    if any(isinstance(value, str | bool) for value in values):
        return listing(values, most=20)
    finite = [value for value in values if np.isfinite(value)]
    if not finite:
        return "no values"
    ends = dict.fromkeys((min(finite), max(finite)))
    return " to ".join(
        f"{int(end)}" if end == int(end) else f"{end:.6g}" if abs(end) < 1e5 else f"{end:.2f}"
        for end in ends
    )


def _series(path: str, series: Any) -> str:
    shape, rate = np.shape(series.data) or (0,), nominal_rate(series)
    clock = "timestamps at about" if series.timestamps is not None else "at"
    return (
        f"  {path}: {(*shape, 1)[1]} channels, {shape[0]:,} samples, {clock} {rate:.6g} Hz "
        f"({shape[0] / rate:.6g} s)"
    )


def _behaviour(path: str, series: Any) -> str:
    """Return what `read_series` would make of a series, without reading its values."""
    n_samples, names = shape_of(series)[0], column_names(series)
    parts = [f"{n_samples:,} {'events' if marks_events(series) else 'samples'} in {series.unit!r}"]
    if n_samples and series.timestamps is not None and len(series.timestamps):
        parts.append(f"from {span_text(series.timestamps[0], series.timestamps[-1])}")
    elif series.timestamps is None and series.rate:
        start = series.starting_time or 0.0
        parts.append(
            f"at {series.rate:.6g} Hz from {span_text(start, start + n_samples / series.rate)}"
        )
    if continuity_of(series) == "step":
        parts.append("each held until the next")
    if is_a_direction(series):
        parts.append("an angle")
    elif is_of_type(series, "SpatialSeries") or len(names) > 1:
        derived = [SPEED] if is_of_type(series, "SpatialSeries") and len(names) <= 3 else []
        parts.append(f"columns {listing(dict.fromkeys(names + derived), 20)}")
    return f"  {path}: {', '.join(parts)}"
