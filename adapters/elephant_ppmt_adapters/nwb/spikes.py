"""Select, read and group the units of a Units table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.containers import QUALITY_KEYS
from ..basics.messages import listing
from ..basics.notes import Note
from .electrodes import UnitElectrodes
from .files import by_name, contents, path_of, units_tables
from .spike_times import sound_times
from .tables import (
    as_intervals,
    canonical,
    column_name,
    column_values,
    decided,
    integers,
    matching_rows,
    scalar_column,
)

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
        self._file_electrodes = nwbfile.electrodes
        self._ids = self.values("id")

    @cached_property
    def _electrodes(self) -> UnitElectrodes:
        return UnitElectrodes(self.table, self._file_electrodes)

    def values(self, wanted: str) -> list[Any]:
        """Return a column of the units, or else of their electrodes."""
        if name := column_name(self.table, wanted):
            if (values := column_values(self.table, name)) is None:
                raise ValueError(
                    f"column {name!r} does not hold one value per unit; choose another"
                )
            return values
        if (values := self._electrodes.values(wanted)) is not None:
            return values
        if (
            canonical(wanted) == "location"
            and "electrode_group" in self.table.colnames
            and scalar_column(self.table, "electrode_group")
        ):
            return [group.location for group in self.table["electrode_group"].data[:]]
        linked = getattr(self._electrodes.table, "colnames", ())
        raise ValueError(
            f"the units have no column {wanted!r}; they have "
            f"{listing(['id', *self.table.colnames, *linked], most=40)}"
        )

    def probes(self, units: list[Unit]) -> set[Any]:
        """Return the names of the units' electrode groups; None stands for one that is unknown."""
        names = self._electrodes.values("group_name")
        if "electrode_group" in self.table.colnames:
            names = scalar_column(self.table, "electrode_group") or names
        return {
            names[unit.row]
            if names and names[unit.row] != "unknown" and isinstance(names[unit.row], str)
            else None
            for unit in units
        }

    def select(self, selection: Any, notes: list[Note]) -> list[int]:
        """Return the rows that `units` names."""
        if selection is None or isinstance(selection, Mapping):
            return matching_rows(selection or {}, self.values, "units", notes)
        wanted = integers(selection, "units", "ids, or a dict such as {'quality': 'good'}", notes)
        if unknown := [key for key in wanted if key not in self._ids]:
            raise ValueError(
                f"units: no unit has the id {listing(unknown)}; the ids are {listing(self._ids)}"
            )
        if repeated := [key for key in wanted if self._ids.count(key) > 1]:
            raise ValueError(f"units: several rows have the id {listing(repeated)}; use a column")
        return [self._ids.index(key) for key in wanted]

    def read(self, rows: list[int], span: tuple[float, float], notes: list[Note]) -> list[Unit]:
        """Return the units in some rows, with their spikes in a span."""
        units, flawed = [], dict[str, list[int]]()
        for row in rows:
            times, flaws = sound_times(self.table["spike_times"][row], span, self._ids[row])
            observed = self._observed(row, times, flaws)
            units.append(Unit(self._ids[row], row, times, observed))
            for flaw in flaws:
                flawed.setdefault(flaw, []).append(self._ids[row])
        notes += [
            Note("spike-times-mended", f"{flaw} of units {listing(ids)}")
            for flaw, ids in flawed.items()
        ]
        if twice := [key for key, count in Counter(unit.id for unit in units).items() if count > 1]:
            notes.append(Note("unit-ids-repeated", f"several units have the id {listing(twice)}"))
        return units

    def marked_as_noise(self, rows: list[int], chosen_by: Iterable[Any]) -> list[int]:
        """Return the ids in some rows that a column, which was not looked at, calls noise."""
        names = {column_name(self.table, key) for key in QUALITY_KEYS} - {None}
        names -= {column_name(self.table, key) for key in chosen_by}
        columns = filter(None, (scalar_column(self.table, str(name)) for name in names))
        return sorted(
            {
                self._ids[row]
                for column in columns
                for row in rows
                if canonical(column[row]) == "noise"
            }
        )

    def _observed(self, row: int, times: np.ndarray, flaws: list[str]) -> np.ndarray | None:
        if "obs_intervals" not in self.table.colnames:
            return None
        intervals = as_intervals(np.asarray(self.table["obs_intervals"][row]).reshape(-1, 2))
        if not (intervals[:, 1] >= intervals[:, 0]).all():
            flaws.append("rows that are no intervals were dropped from the obs_intervals")
        if not len(intervals := intervals[intervals[:, 1] > intervals[:, 0]]) and len(times):
            flaws.append("all time counts as observed, as there are spikes but no obs_intervals")
            return None
        return intervals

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
        low, high = np.quantile(times, [0.25, 0.75], method="nearest")
        times = times[np.abs(times - (low + high) / 2) <= 100 * max(high - low, 1000)]  # no strays
        observed = [unit.observed for unit in units if unit.observed is not None]
        if (
            len(observed) == len(units)
            and any(map(len, observed))
            and np.isfinite(edges := np.vstack(observed)).all()
        ):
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
            if isinstance(value := decided(values[unit.row]), tuple):
                raise ValueError(
                    f"column {group_by!r} does not hold one value per unit; choose another"
                )
            name = names.setdefault(str(canonical(value)), str(value).strip() or "unknown")
            if canonical(group_by) == "id" and name in groups:
                name = f"{name} (row {unit.row})"  # units that share an id are still two units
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
