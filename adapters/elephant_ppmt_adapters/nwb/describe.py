"""What a file holds that an analysis can choose from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..basics.messages import listing
from ..basics.notes import Note, warn_once
from .clock import nominal_rate
from .files import electrical_series, interval_tables, other_series, units_tables
from .opening import open_nwb
from .tables import as_list, column_values, intervals_of


def describe(source: Any) -> str:
    """List the units, the series and the interval tables, with their columns."""
    notes: list[Note] = []
    with open_nwb(source, notes) as nwbfile:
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
            _series(*own) for own in (electrical_series(nwbfile) | other_series(nwbfile)).items()
        ]
        lines += ["", "Electrical series:" + " none" * (not series), *series]
        tables = interval_tables(nwbfile)
        lines += ["", "Interval tables:" + " none" * (not tables)]
        for path, table in tables.items():
            lengths = np.diff(intervals_of(table))[:, 0].round(6).tolist()
            lines += [
                f"  {path}: {len(table)} rows, lasting {_values(lengths)} s",
                *(f"  {line}" for line in _columns(table)),
            ]
    warn_once(notes)
    return "\n".join(lines)


def _ids(table: Any) -> str:
    """Return all ids, in the form that --units takes."""
    ids = np.asarray(table.id.data[:], dtype=np.int64)
    runs = np.split(ids, 1 + np.flatnonzero(np.diff(ids) != 1)) if len(ids) else []
    return (
        ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs) or "none"
    )


def _columns(table: Any) -> list[str]:
    return [f"  {name}: {_values(column_values(table, name))}" for name in table.colnames]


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
    return " to ".join(f"{int(end)}" if end == int(end) else f"{end:.6g}" for end in ends)


def _series(path: str, series: Any) -> str:
    shape, rate = np.shape(series.data) or (0,), nominal_rate(series)
    clock = "timestamps at about" if series.timestamps is not None else "at"
    return (
        f"  {path}: {(*shape, 1)[1]} channels, {shape[0]:,} samples, {clock} {rate:.6g} Hz "
        f"({shape[0] / rate:.6g} s)"
    )
