"""Follow each unit to the electrode on which it is largest."""

from __future__ import annotations

import re
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..basics.messages import listing
from .tables import Undecided, column_name, scalar_column

_PEAK = re.compile(r"(peak|max|main|best|extrem|primary)[a-z]*_?(chan|ch$|ch_|electrode)", re.I)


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
            numbered = [
                [] for _ in numbered
            ]  # the column counts something else, as a sorter's input
        for unit, rows in enumerate(self._listed):
            rows = self._on_probe(unit, rows) or rows
            largest = self._largest(unit) if len({column[row] for row in rows}) > 1 else []
            largest = [row for row in largest if row in rows]
            named = [row for row in self._on_probe(unit, numbered[unit]) if row in rows]
            if named and largest and column[largest[0]] not in [column[row] for row in named]:
                rows = named + largest  # the evidence disagrees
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
