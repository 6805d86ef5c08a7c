"""Select, read and group the units of a Units table."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, listing, span_text
from ..unit_identity import says_noise
from ..unusable_time import is_unobserved
from .contents import (
    Undecided,
    as_intervals,
    by_name,
    canonical,
    column_name,
    column_values,
    contents,
    decided,
    integers,
    matching_rows,
    path_of,
    scalar_column,
    units_tables,
)

_JITTER = 0.005  # seconds; spikes so little out of order were merged or aligned after sorting
_FAR = 100.0  # times the span of a unit's other spikes
_PEAK = re.compile(r"(peak|max|main|best|extrem|primary)[a-z]*_?(chan|ch$|ch_|electrode)", re.I)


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

    def select(self, selection: Any, diagnostics: list[Diagnostic]) -> list[int]:
        """Return the rows that `units` names."""
        if selection is None or isinstance(selection, Mapping):
            return matching_rows(selection or {}, self.values, "units", diagnostics)
        wanted = integers(
            selection, "units", "ids, or a dict such as {'quality': 'good'}", diagnostics
        )
        if unknown := [key for key in wanted if key not in self._ids]:
            raise ValueError(
                f"units: no unit has the id {listing(unknown)}; the ids are {listing(self._ids)}"
            )
        if repeated := [key for key in wanted if self._ids.count(key) > 1]:
            raise ValueError(f"units: several rows have the id {listing(repeated)}; use a column")
        return [self._ids.index(key) for key in wanted]

    def read(
        self, rows: list[int], span: tuple[float, float], diagnostics: list[Diagnostic]
    ) -> list[Unit]:
        """Return the units in some rows, with their spikes in a span."""
        units, flawed = [], dict[str, list[int]]()
        for row in rows:
            times, flaws = sound_times(self.table["spike_times"][row], span, self._ids[row])
            observed = self._observed(row, times, flaws)
            units.append(Unit(self._ids[row], row, times, observed))
            for flaw in flaws:
                flawed.setdefault(flaw, []).append(self._ids[row])
        diagnostics += [
            Diagnostic("spike-times-mended", f"{flaw} of units {listing(ids)}")
            for flaw, ids in flawed.items()
        ]
        if twice := [key for key, count in Counter(unit.id for unit in units).items() if count > 1]:
            diagnostics.append(
                Diagnostic("unit-ids-repeated", f"several units have the id {listing(twice)}")
            )
        return units

    def marked_as_noise(self, rows: list[int], chosen_by: Iterable[Any]) -> list[int]:
        """Return the ids of the rows that a column of labels calls noise, unless it chose them."""
        names = set(self.table.colnames) - {column_name(self.table, key) for key in chosen_by}
        columns = filter(None, (column_values(self.table, name) for name in names))
        return sorted(
            {self._ids[row] for column in columns for row in rows if says_noise(column[row])}
        )

    def check_one_segment(self, units: list[Unit]) -> None:
        """Refuse rows that Neo wrote for several trials: they would pass for simultaneous units."""
        if not {"segment", "block"} <= set(self.table.colnames):
            return
        names = scalar_column(self.table, "segment") or []
        if len(segments := dict.fromkeys(names[unit.row] for unit in units if names)) > 1:
            raise ValueError(
                f"Neo wrote a row for each unit in each of the segments {listing(segments, 4)}, "
                "so these trials would be laid over each other. Pass "
                "neo.io.NWBIO(path).read_block() to the estimator, or choose one segment by the "
                "units' column 'segment'"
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
            indices = np.unique(np.append(0, [stops - 1, stops]))
            indices = indices[(indices >= 0) & (indices < stops[-1])]
            ends.append(np.array([column.target.data[int(place)] for place in indices], float))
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
        """Return, for each value of a column, the indices in `units` that have it."""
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
            if is_unobserved(silence, stop - start, rate):
                found.append(unit.id)
    return found


def sound_times(
    stored: np.ndarray, span: tuple[float, float], unit: int
) -> tuple[np.ndarray, list[str]]:
    """Return the sorted times within a span, and what was done to them."""
    times, flaws = np.asarray(stored, dtype=float).reshape(-1), []
    if not (finite := np.isfinite(times)).all():
        times = times[finite]
        flaws.append("NaN was dropped from the spike times")
    times = times[(times >= span[0]) & (times <= span[1])]
    stray = strays(times, _JITTER, f"the spike times of unit {unit}")
    if stray.any():
        flaws.append("stray values were dropped from the spike times")
    if (np.diff(times := times[~stray]) < 0).any():
        times = np.sort(times)
        flaws.append("a few spikes were put in order in the spike times")
    return times, flaws


def strays(times: np.ndarray, jitter: float, name: str) -> np.ndarray:
    """Return the mask of the few times that are out of place; refuse many."""
    is_stray = _placeholders(times, jitter)
    if (np.diff(rest := times[~is_stray]) < -jitter).any():
        is_stray[~is_stray] = misplaced = ~_longest_ordered(rest, jitter)
        if misplaced.sum() > max(len(rest) / 100, min(len(rest) / 10, 3)):
            back = np.diff(rest).argmin()
            raise ValueError(
                f"{name} step backwards, from {span_text(rest[back], rest[back + 1])}. That "
                "suggests a clock reset, where sorting would overlay two epochs. Mend the file, or "
                "leave those out"
            )
    return is_stray


def _placeholders(times: np.ndarray, jitter: float) -> np.ndarray:
    """Return the mask of padding, such as 0 or -1 after real times, and of far outliers."""
    found = np.isin(times, (0, -1)) & (np.maximum.accumulate(times) > times + jitter)
    if len(times) > 20:
        low, high = np.sort(times[[len(times) // 10, -len(times) // 10]])
        found |= np.abs(times - (low + high) / 2) > _FAR * max(high - low, 1000)
    return found


def _longest_ordered(times: np.ndarray, jitter: float) -> np.ndarray:
    """Return the mask of a longest subsequence that never steps back by more than jitter."""
    tails: list[float] = []
    lengths = []
    for time in times.tolist():
        lengths.append(place := bisect_right(tails, time + jitter))
        tails[place : place + 1] = [max([time, *tails[place - 1 : place]]) if place else time]
    kept, wanted = np.zeros(len(times), dtype=bool), len(tails) - 1
    for place in reversed(range(len(times))):
        if lengths[place] == wanted:
            kept[place], wanted = True, wanted - 1
    return kept


class UnitElectrodes:
    """The rows of an electrodes table that each unit may be on. `table` is None without a link.

    Every column that points to electrodes narrows them down, and the mean waveform settles what
    is left. A value on which the remaining electrodes differ is not guessed.
    """

    def __init__(self, units: Any, electrodes: Any) -> None:
        self._units, self.table = units, None
        regions = {name: getattr(units[name], "target", units[name]) for name in units.colnames}
        tables = {
            name: region.table
            for name, region in regions.items()
            if hasattr(region, "table")
            and (name == "electrodes" or _PEAK.search(name) or region.table is electrodes)
        }
        # A column that says it is the peak comes first, then those with one electrode per unit.
        names = sorted(tables, key=lambda n: (not _PEAK.search(n), hasattr(units[n], "target")))
        self._numbered = [
            name for name in units.colnames if _PEAK.search(name) and name not in tables
        ]
        if names:
            self.table, self._listed = tables[names[0]], _rows_of(units[names[0]])
            rivals = [
                n
                for n in names[1:]
                if not _PEAK.search(names[0])
                and tables[n] is self.table
                and not hasattr(units[n], "target")
            ]
            for name in rivals:
                self._listed = [
                    sorted({*a, *b})
                    for a, b in zip(self._listed, _rows_of(units[name]), strict=True)
                ]
        elif self._numbered and electrodes is not None:
            self.table, self._listed = electrodes, [list(range(len(electrodes)))] * len(units)

    def values(self, wanted: str) -> list[Any] | None:
        """Return an electrodes' column for each unit; None if there is no such column."""
        name = self.table is not None and column_name(self.table, wanted)
        if not name or (column := scalar_column(self.table, name)) is None:
            return None
        found, numbered = [], self._numbered_rows()
        if any(rows and not self._on_probe(unit, rows) for unit, rows in enumerate(numbered)):
            # The column counts something else, such as the channels that a sorter was given.
            numbered = [[] for _ in numbered]
        for unit, rows in enumerate(self._listed):
            rows = self._on_probe(unit, rows) or rows
            largest = self._largest(unit) if len({column[row] for row in rows}) > 1 else []
            largest = [row for row in largest if row in rows]
            named = [row for row in self._on_probe(unit, numbered[unit]) if row in rows]
            if named and largest and column[largest[0]] not in [column[row] for row in named]:
                rows = named + largest  # the signs disagree
            else:
                rows = largest or named or rows
            options = list(dict.fromkeys(column[row] for row in rows)) or ["unknown"]
            found.append(options[0] if len(options) == 1 else self._undecided(unit, name, options))
        return found

    def _undecided(self, unit: int, name: str, options: list[Any]) -> Undecided:
        return Undecided(
            f"the electrodes of unit {self._units.id.data[unit]} differ in {name!r} "
            f"({listing(options)}), and its peak channel and waveform_mean do not settle which is "
            "its own. Select or group by a column of the units"
        )

    def _on_probe(self, unit: int, rows: list[int]) -> list[int]:
        """Return those of some rows that lie in a unit's electrode group, if it has one."""
        of_units, of_electrodes = self._groups
        if not of_units or not of_electrodes or of_units[unit] not in of_electrodes:
            return rows
        return [row for row in rows if of_electrodes[row] == of_units[unit]]

    @cached_property
    def _groups(self) -> list[list[Any] | None]:
        """The name of the electrode group of each unit, and of each electrode."""
        columns = (self._units, "electrode_group"), (self.table, "group")
        return [
            scalar_column(table, name) if table and name in table.colnames else None
            for table, name in columns
        ]

    def _numbered_rows(self) -> list[list[int]]:
        """Return the rows that a peak channel may mean: by name, or else by id or place."""
        assert self.table is not None
        by_id = {int(key): row for row, key in enumerate(self.table.id.data[:])}
        by_name: dict[str, list[int]] = {}
        if "channel_name" in self.table.colnames:
            for row, label in enumerate(scalar_column(self.table, "channel_name") or []):
                by_name.setdefault(str(label), []).append(row)
        for name in self._numbered:
            values = scalar_column(self._units, name) or [""]
            labels = [value if isinstance(value, str) else f"{value:g}" for value in values]
            may_name = name.lower().endswith(("id", "name")) or isinstance(values[0], str)
            if may_name and all(label in by_name for label in labels):
                return [by_name[label] for label in labels]
            if any(isinstance(value, str) for value in values):
                continue
            known = [value for value in values if value >= 0]
            is_named_id = name.lower().endswith("id")
            meanings = []
            if is_named_id or all(value in by_id for value in known):
                meanings.append(by_id)
            if not is_named_id and all(value in range(len(by_id)) for value in known):
                meanings.append({row: row for row in range(len(by_id))})
            return [
                [meaning[value] for meaning in meanings if value in meaning] for value in values
            ]
        return [[] for _ in self._listed]

    def _largest(self, unit: int) -> list[int]:
        """Return the row on which a unit's mean waveform is largest, if its shape tells."""
        if "waveform_mean" not in self._units.colnames or self.table is None:
            return []
        waveform = np.nan_to_num(np.asarray(self._units["waveform_mean"][unit], float))
        listed = self._listed[unit]
        for oriented in (waveform, waveform.T) if waveform.ndim == 2 and waveform.any() else ():
            sizes = np.ptp(oriented, axis=0)
            if (
                len(sizes) >= len(listed)
                and not sizes[len(listed) :].any()
                and len(sizes) <= len(self.table)
            ):
                return [listed[sizes.argmax()]]
            if len(sizes) == len(self.table):
                return [int(sizes.argmax())]
        return []


def _rows_of(column: Any) -> list[list[int]]:
    if not hasattr(column, "target"):
        return [np.ravel(row).astype(int).tolist() for row in column.data[:]]
    rows = np.asarray(column.target.data[:], dtype=int)
    return [rows[a:b].tolist() for a, b in pairwise([0, *map(int, column.data[:])])]
