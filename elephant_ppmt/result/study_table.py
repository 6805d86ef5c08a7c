"""Check a table that is to be summarized, and find its units and its groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note

from .kinds import RHYTHM, Kind, kind_of, usual_name

if TYPE_CHECKING:
    import pandas as pd

_Group = tuple[tuple[Any, ...], "pd.DataFrame"]  # its labels and its rows


@dataclass(frozen=True)
class StudyTable:
    """The rows to summarize. The column `_unit` numbers their units."""

    table: pd.DataFrame
    kind: Kind
    keys: list[str]  # the columns to group by
    over: str | None  # the column of repeats
    is_binned: bool  # whether the column `group` is among the keys, and holds bins with edges

    @property
    def axis(self) -> Any:
        """What the column `group` is a grouping by."""
        if "grouped_by" in self.table:
            return self.table["grouped_by"].iloc[0]
        return self.table.attrs.get("by", "group")

    @property
    def has_slopes(self) -> bool:
        """Whether the groups are bins along a line."""
        is_angle = "period" in self.table.attrs or str(self.axis).endswith(("(deg)", "(rad)"))
        return self.is_binned and self.keys == ["group"] and not is_angle

    def groups(self) -> list[_Group]:
        """Return the groups. Bins stand in the order of their edges."""
        if not self.keys:
            return [((), self.table)]
        groups = list(self.table.groupby(self.keys, dropna=False, observed=True))
        return sorted(groups, key=self._place_of_bin) if self.is_binned else groups

    def _place_of_bin(self, group: _Group) -> list[Any]:
        labels, rows = group
        pairs = zip(self.keys, labels, strict=True)
        return [rows["group_low"].min() if key == "group" else str(label) for key, label in pairs]


def checked_study(
    table: pd.DataFrame, keys: list[str], over: str | None, notes: list[Note]
) -> StudyTable:
    """Return the study that a table holds, or refuse it."""
    table = table.rename(columns=lambda c: c if usual_name(c) in table else usual_name(c))
    keys = [_column(table, key) for key in keys]
    over = over and _column(table, over)
    kind = kind_of(table)
    _check_columns(table, kind, keys, over)
    table = table.reset_index(drop=True)
    kept = _of_one_unit(table) if kind is RHYTHM else spike_signal_rows(table)
    if len(kept) < len(table):
        wanted = "spikes" if kind is RHYTHM else "spikes and a signal"
        message = f"{len(table) - len(kept)} rows that are not of {wanted} were left out"
        notes.append(Note("rows-left-out", message))
    kept = kept.assign(_unit=_unit_numbers(kept, kind, over))
    return StudyTable(kept, kind, keys, over, is_binned="group" in keys and _has_bins(kept, notes))


def _column(table: pd.DataFrame, wanted: str) -> str:
    """Return the table's spelling of a column's name, if it has that in another letter case."""
    spellings = {str(name).casefold(): name for name in table}
    return wanted if wanted in table else spellings.get(str(wanted).casefold(), wanted)


def _has_bins(table: pd.DataFrame, notes: list[Note]) -> bool:
    """Tell whether the groups are bins with edges, and note if the recordings differ in them."""
    if "grouped_by" in table and table["grouped_by"].nunique() > 1:
        axes = listing(table["grouped_by"].unique())
        raise ValueError(f"table holds groups by {axes}; choose the rows of one")
    if not {"group_value", "group_low", "group_high"} <= set(table):
        return False
    bins = table.groupby("group", observed=True)[["group_low", "group_high"]].mean()
    low, high = bins.sort_values("group_low").to_numpy(float).T
    if "file" in table and (low[1:] < high[:-1] - 1e-3 * np.minimum(high - low, 1)[:-1]).any():
        of_files = table.groupby("file", observed=True)["group"].agg(frozenset)
        if of_files.nunique() > 1:
            notes.append(
                Note(
                    "bins-differ",
                    "the recordings have different bins, which overlap and are not pooled; "
                    "analyse them in one run, or give all the same edges",
                )
            )
    return bool(table["group_low"].notna().all())


def spike_signal_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of an ensemble and a signal, if there are any, and else all."""
    if not {"n_units", "channel_i", "channel_j"} <= set(table):
        return table
    spiking = table["n_units"].notna()
    mixed = spiking & ~table["channel_j"].isin(table["channel_i"][spiking])
    return table[mixed] if mixed.any() else table


def _check_columns(table: pd.DataFrame, kind: Kind, keys: list[str], over: str | None) -> None:
    import pandas as pd

    if absent := [name for name in kind.needed if name not in table]:
        raise ValueError(
            f"table must hold rows of {kind.method}(), but lacks the columns {listing(absent)}"
        )
    if absent := [name for name in (*keys, over) if name is not None and name not in table]:
        raise ValueError(f"table has no column {listing(absent)}; it has {listing(table, 60)}")
    if not len(table):
        raise ValueError("table has no rows")
    if over in keys:
        raise ValueError(f"{over!r} cannot be both a group and its repeats")
    if over and table[over].isna().any():
        raise ValueError(f"over: {table[over].isna().sum()} rows have no {over!r}; fill them in")
    numbers = [name for name in (*kind.needed, "p") if name in table]
    if texts := [name for name in numbers if not pd.api.types.is_numeric_dtype(table[name])]:
        raise ValueError(
            f"the columns {listing(texts)} hold text; was a decimal comma read as such?"
        )
    for name in ("band_low", "band_high"):
        bands = table.groupby(keys, dropna=False, observed=True) if keys else table
        if name in table and np.max(bands[name].nunique()) > 1:
            raise ValueError(f"table holds several bands; choose one, or add {name!r} to by")


def _unit_numbers(table: pd.DataFrame, kind: Kind, over: str | None) -> Any:
    """Return a number for each row, which is the same for the rows of one unit."""
    names = [name for name in ("file", over, kind.subject[0]) if name in table]
    if kind.subject[0] not in names:
        return np.arange(len(table))
    # A unit may come again with another channel or group. Otherwise its name is another unit's.
    again = [name for name in ("channel_j", "group", "band_low", "band_high") if name in table]
    copy = table.groupby(list(dict.fromkeys(names + again)), dropna=False, observed=True).cumcount()
    return table.groupby([*dict.fromkeys(names), copy], dropna=False, observed=True).ngroup()


def _of_one_unit(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rhythms of spikes, if there are any. Powers of different units have no mean."""
    if (is_spiking := table["n_spikes"].notna()).any():
        table = table[is_spiking]
    if "power_unit" in table and len(units := table["power_unit"].unique()) > 1:
        raise ValueError(f"table holds powers in {listing(units)}; choose the rows of one unit")
    return table
