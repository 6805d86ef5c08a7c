"""What a file holds that an analysis can choose from."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..notes import listing
from .clock import nominal_rate
from .files import electrical_series, interval_tables, open_nwb, units_tables
from .tables import intervals_of, scalar_columns


def describe(source: Any) -> str:
    """Return a text that lists the units, their columns, the series and the interval tables."""
    with open_nwb(source) as nwbfile:
        lines = [f"{nwbfile.identifier}: {' '.join(nwbfile.session_description.split())[:200]}"]
        units = units_tables(nwbfile)
        for path, table in units.items():
            ids = listing(int(key) for key in table.id.data[:])
            lines += ["", f"Units {path}: {len(table)} units, with ids {ids}", *_columns(table)]
        if not units:
            lines += ["", "Units: none"]
        if (electrodes := nwbfile.electrodes) is not None:
            lines += ["", f"Electrodes: {len(electrodes)}", *_columns(electrodes)]
        series = [_series(path, item) for path, item in electrical_series(nwbfile).items()]
        lines += ["", "Electrical series:" + " none" * (not series), *series]
        tables = [_intervals(path, item) for path, item in interval_tables(nwbfile).items()]
        lines += ["", "Interval tables:" + " none" * (not tables), *tables]
    return "\n".join(lines)


def _columns(table: Any) -> list[str]:
    scalars = scalar_columns(table)
    return [f"  {name}: {_values(scalars.get(name))}" for name in table.colnames]


def _values(values: list[Any] | None) -> str:
    if values is None:
        return "several values per row"
    if any(isinstance(value, str) for value in values):
        return listing(dict.fromkeys(values))
    finite = [value for value in values if np.isfinite(value)]
    return f"{min(finite):g} to {max(finite):g}" if finite else "no values"


def _series(path: str, series: Any) -> str:
    shape, rate = np.shape(series.data), nominal_rate(series)
    clock = "timestamps at about" if series.timestamps is not None else "at"
    return (
        f"  {path}: {(*shape, 1)[1]} channels, {shape[0]:,} samples, {clock} {rate:.6g} Hz "
        f"({shape[0] / rate:.6g} s)"
    )


def _intervals(path: str, table: Any) -> str:
    lengths = np.diff(intervals_of(table))[:, 0].tolist()
    return f"  {path}: {len(table)} rows, lasting {_values(lengths)} s"
