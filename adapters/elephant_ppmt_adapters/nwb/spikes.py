"""Select, read and group the units of a Units table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..notes import listing
from .files import by_name, contents, path_of, units_tables
from .tables import canonical, column_name, integers, matching_rows, scalar_column

_LONG_SILENCE = 0.1  # of the recording
_MISSING_SPIKES = 30.0  # that the unit's own rate predicts for such a silence


@dataclass(frozen=True)
class Unit:
    """One row of a Units table, in seconds."""

    id: int
    row: int
    times: np.ndarray
    observed: np.ndarray | None  # (start, stop) rows


class UnitsTable:
    """A Units table, whose columns include those of each unit's electrode."""

    def __init__(self, nwbfile: Any, name: str | None) -> None:
        found = units_tables(nwbfile)
        if name is not None:
            self.table = by_name(found, name, "units_table")
        elif not found:
            raise ValueError(
                f"the file has no Units table; it holds {contents(nwbfile)}. To read signals "
                "alone, select no units"
            )
        elif len(found) == 1 or "/units" in found:
            self.table = found.get("/units", next(iter(found.values())))
        else:
            raise ValueError(f"the file has several Units tables; name one of {listing(found)}")
        if "spike_times" not in self.table.colnames or not len(self.table):
            raise ValueError(f"the Units table {path_of(self.table)} holds no spike_times")
        self._electrodes = nwbfile.electrodes
        self._ids = self.values("id")

    def values(self, wanted: str) -> list[Any]:
        """Return a column of the units, or else of their electrodes."""
        if name := column_name(self.table, wanted):
            values = scalar_column(self.table, name)
        elif self._electrode_rows and (name := column_name(self._electrodes, wanted)):
            own = scalar_column(self._electrodes, name)
            values = own and ["unknown" if r is None else own[r] for r in self._electrode_rows]
        elif wanted == "location" and "electrode_group" in self.table.colnames:
            values = [group.location for group in self.table["electrode_group"].data[:]]
        else:
            linked = self._electrodes.colnames if self._electrode_rows else ()
            raise ValueError(
                f"the units have no column {wanted!r}; they have "
                f"{listing(['id', *self.table.colnames, *linked], most=40)}"
            )
        if values is None:
            raise ValueError(f"column {name!r} does not hold one value per unit; choose another")
        return values

    @cached_property
    def _electrode_rows(self) -> list[int | None]:
        """Each unit's first electrode; empty if the file does not link them."""
        if self._electrodes is None:
            return []
        if "electrodes" in self.table.colnames:
            column = self.table["electrodes"]
            if not hasattr(column, "target"):
                return [int(row) for row in column.data[:]]
            rows, stops = column.target.data[:], np.asarray(column.data[:], dtype=int)
            starts = np.append(0, stops[:-1])
            return [int(rows[a]) if b > a else None for a, b in zip(starts, stops, strict=True)]
        if "peak_channel_id" in self.table.colnames:
            row_of = {key: row for row, key in enumerate(self._electrodes.id.data[:])}
            return [row_of.get(key) for key in self.table["peak_channel_id"].data[:]]
        return []

    def select(self, selection: Any) -> list[int]:
        """Return the rows that `units` names."""
        if selection is None or isinstance(selection, Mapping):
            return matching_rows(selection or {}, self.values, "units")
        wanted = integers(selection, "units", "ids, or a dict such as {'quality': 'good'}")
        if unknown := [key for key in wanted if key not in self._ids]:
            raise ValueError(
                f"units: no unit has the id {listing(unknown)}; the ids are {listing(self._ids)}"
            )
        if repeated := [key for key in wanted if self._ids.count(key) > 1]:
            raise ValueError(f"units: several rows have the id {listing(repeated)}; use a column")
        return [self._ids.index(key) for key in wanted]

    def read(self, rows: list[int], notes: list[str]) -> list[Unit]:
        """Return the units in some rows."""
        units, padded = [], []
        for row in rows:
            stored = np.asarray(self.table["spike_times"][row]).reshape(-1)
            times = stored[np.isfinite(stored)].astype(float)
            if len(times) < len(stored):
                padded.append(self._ids[row])
            if len(back := np.flatnonzero(np.diff(times) < 0)):
                raise ValueError(
                    f"the spike times of unit {self._ids[row]} step backwards, from "
                    f"{times[back[0]]:g} to {times[back[0] + 1]:g} s. That suggests a clock reset, "
                    "where sorting would overlay two epochs. Mend the file, or select other units"
                )
            units.append(Unit(self._ids[row], row, times, self._observed(row)))
        if padded:
            notes.append(f"NaN was dropped from the spike times of units {listing(padded)}")
        return units

    def _observed(self, row: int) -> np.ndarray | None:
        if "obs_intervals" not in self.table.colnames:
            return None
        intervals = np.asarray(self.table["obs_intervals"][row], dtype=float).reshape(-1, 2)
        intervals = intervals[intervals[:, 1] > intervals[:, 0]]
        return intervals if len(intervals) else None

    def extent(self, units: list[Unit]) -> tuple[float, float]:
        """Return the time that the table covers, so that it is the same for any selection."""
        column = self.table["spike_times"]
        ends = [unit.times[[0, -1]] for unit in units if len(unit.times)]
        if hasattr(column, "target"):
            stops = np.asarray(column.data[:], dtype=int)
            places = np.unique(np.append(0, [stops - 1, stops]))
            places = places[(places >= 0) & (places < stops[-1])]
            ends.append(np.array([column.target.data[int(place)] for place in places], float))
        times = np.concatenate([np.empty(0), *ends])
        if not len(times := times[np.isfinite(times)]):
            raise ValueError(f"the Units table {path_of(self.table)} holds no spikes")
        observed = [unit.observed for unit in units if unit.observed is not None]
        if len(observed) == len(units) and np.isfinite(edges := np.vstack(observed)).all():
            return min(edges.min(), times.min()), max(edges.max(), times.max())
        return float(np.floor(times.min())), float(np.ceil(times.max()))

    def groups(self, units: list[Unit], group_by: str) -> dict[str, list[int]]:
        """Return, for each value of a column, the places in `units` that have it."""
        if not isinstance(group_by, str):
            raise TypeError(f"group_by must be a column's name; got {group_by!r}")
        values = self.values(group_by)
        names: dict[str, str] = {}
        groups: dict[str, list[int]] = {}
        for place, unit in enumerate(units):
            value = values[unit.row]
            name = names.setdefault(str(canonical(value)), str(value).strip() or "unknown")
            groups.setdefault(name, []).append(place)
        return groups


def partly_recorded(units: list[Unit], start: float, stop: float) -> list[int]:
    """Return the ids of units without obs_intervals that begin late or end early."""
    found = []
    for unit in units:
        if unit.observed is None and len(unit.times) > 5 and unit.times[-1] > unit.times[0]:
            silence = max(unit.times[0] - start, stop - unit.times[-1])
            rate = len(unit.times) / (unit.times[-1] - unit.times[0])
            if silence > _LONG_SILENCE * (stop - start) and rate * silence > _MISSING_SPIKES:
                found.append(unit.id)
    return found
