"""The table that `summarize` takes: its columns checked, and each row's unit and group known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing

from .measures import KINDS, RhythmTable, kind_of
from .tables import LIMITS, TableSpec

if TYPE_CHECKING:
    import pandas as pd

Group = tuple[tuple[Any, ...], "pd.DataFrame"]  # its labels and its rows
_SAME_EDGES = 0.01  # of a bin's width, by which two files' edges may differ


def needed_columns(kind: type[TableSpec]) -> tuple[str, ...]:
    """Return the columns of a table that its summary is made from."""
    names = [name for name in kind.averaged if name != "coherence"]  # which a table may lack
    return "n_spikes", *(name + end for name in names for end in LIMITS), "q"


NUMBER_COLUMNS = {
    *("p", "n_units", "band_low", "band_high", "power_unfound"),
    *("coherence", "coherence_low", "coherence_high", "coherence_linear"),
    *("group_value", "group_low", "group_high"),
}.union(*map(needed_columns, KINDS.values()))
_KNOWN_COLUMNS = NUMBER_COLUMNS.union(
    ("file", "unit", "power_unit", "kind", "kind_i", "kind_j", "group", "grouped_by"),
    *(kind.key_columns for kind in KINDS.values()),
)


def usual_name(column: Any) -> Any:
    """Return the name of a column that summaries rest on, also if it was retyped in capitals."""
    plain = "_".join(str(column).lower().replace("-", " ").replace(".", " ").split())
    return plain if plain in _KNOWN_COLUMNS else column


@dataclass(frozen=True)
class StudyTable:
    """The rows to summarize. The column `_unit` numbers their units."""

    table: pd.DataFrame
    kind: type[TableSpec]
    keys: list[str]  # the columns to group by
    over: str | None  # the column of repeats
    is_binned: bool  # whether the column `group` is among the keys, and holds bins with edges

    @property
    def averaged(self) -> list[str]:
        """The measures that the table has to average."""
        return [
            name for name in self.kind.averaged if all(name + end in self.table for end in LIMITS)
        ]

    def share_their_data(self, groups: list[pd.DataFrame]) -> bool:
        """Tell whether some groups of rows are different units in the same stretches of data."""
        stretch = [
            name for name in ("file", "group", "channel_j", "band_low") if name in self.table
        ]
        names = [name for name in ("file", self.kind.key_columns[0], "unit") if name in self.table]
        stretches, units = (
            [frozenset(map(tuple, rows[columns].astype(str).to_numpy())) for rows in groups]
            for columns in (stretch, names)
        )
        return len(set(stretches)) == 1 and len(frozenset.union(*units)) == sum(map(len, units))

    @property
    def axis(self) -> Any:
        """What the column `group` is a grouping by."""
        if "grouped_by" in self.table:
            return self.table["grouped_by"].iloc[0]
        return self.table.attrs.get("by", "group")

    @property
    def has_slopes(self) -> bool:
        """Whether the groups are bins along a line."""
        is_no_line = {"period", "factors"} & self.table.attrs.keys() or str(self.axis).endswith(
            ("(deg)", "(rad)")
        )
        return self.is_binned and self.keys == ["group"] and not is_no_line

    def groups(self) -> list[Group]:
        """Return the groups. Bins stand in the order of their edges."""
        if not self.keys:
            return [((), self.table)]
        groups = list(self.table.groupby(self.keys, dropna=False, observed=True))
        return sorted(groups, key=self._place_of_bin) if self.is_binned else groups

    def _place_of_bin(self, group: Group) -> list[Any]:
        labels, rows = group
        pairs = zip(self.keys, labels, strict=True)
        return [rows["group_low"].min() if key == "group" else str(label) for key, label in pairs]


def checked_study(
    table: pd.DataFrame, keys: list[str], over: str | None, diagnostics: list[Diagnostic]
) -> StudyTable:
    """Return the study that a table holds, or refuse it."""
    table = table.rename(columns=lambda c: c if usual_name(c) in table else usual_name(c))
    keys = [_column(table, key) for key in keys]
    over = over and _column(table, over)
    kind = kind_of(table)
    _check_columns(table, kind, keys, over)
    table = table.reset_index(drop=True)
    kept = _of_one_unit(table) if kind is RhythmTable else spike_signal_rows(table)
    if len(kept) < len(table):
        wanted = "spikes" if kind is RhythmTable else "spikes and a signal"
        message = f"{len(table) - len(kept)} rows that are not of {wanted} were left out"
        diagnostics.append(Diagnostic("rows-left-out", message))
    if "group" in keys and {"group_low", "group_high"} <= set(kept):
        kept = _with_shared_bins(kept)
    kept = kept.assign(_unit=_unit_numbers(kept, kind, over))
    return StudyTable(
        kept, kind, keys, over, is_binned="group" in keys and _has_bins(kept, diagnostics)
    )


def _column(table: pd.DataFrame, wanted: str) -> str:
    """Return the table's spelling of a column's name, if it has that in another letter case."""
    spellings = {str(name).casefold(): name for name in table}
    return wanted if wanted in table else spellings.get(str(wanted).casefold(), wanted)


def _with_shared_bins(table: pd.DataFrame) -> pd.DataFrame:
    """Give one label to the bins whose edges all but agree, as where files start a sample apart."""
    bins = table.groupby("group", observed=True)[["group_low", "group_high"]].mean().dropna()
    labels, first = {}, None
    for label, edges in bins.sort_values(["group_low", "group_high"]).iterrows():
        if (
            first is None
            or not np.abs(edges - bins.loc[first]).max() < _SAME_EDGES * np.ptp(edges) < np.inf
        ):
            first = label
        labels[label] = first
    return table.assign(group=[labels.get(label, label) for label in table["group"]])


def _has_bins(table: pd.DataFrame, diagnostics: list[Diagnostic]) -> bool:
    """Tell whether the groups are bins with edges, and warn if the recordings differ in them."""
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
            diagnostics.append(
                Diagnostic(
                    "bins-differ",
                    "the recordings have different bins, which overlap and are not pooled; give "
                    "spans of time the same t_start, and other bins the same edges or one run",
                )
            )
    return bool(table["group_low"].notna().all())


def spike_signal_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of an ensemble and a signal, if there are any, and else all."""
    if not {"n_units", "channel_i", "channel_j"} <= set(table):
        return table
    # Rows of releases before 0.5 name no kinds. There, only a first channel is known to be spikes.
    is_spiking = table["n_units"].notna()
    mixed = is_spiking & ~table["channel_j"].isin(table["channel_i"][is_spiking])
    if {"kind_i", "kind_j"} <= set(table):
        by_kinds = (table["kind_i"] == "spikes") & (table["kind_j"] == "signal")
        mixed = by_kinds | (mixed & table["kind_i"].isna())
    return table[mixed] if mixed.any() else table


def _check_columns(
    table: pd.DataFrame, kind: type[TableSpec], keys: list[str], over: str | None
) -> None:
    import pandas as pd

    if absent := [name for name in needed_columns(kind) if name not in table]:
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
    numbers = [name for name in table if name in NUMBER_COLUMNS and table[name].notna().any()]
    if texts := [name for name in numbers if not pd.api.types.is_numeric_dtype(table[name])]:
        raise ValueError(
            f"the columns {listing(texts)} hold text; was a decimal comma read as such?"
        )
    for name in ("band_low", "band_high"):
        bands = table.groupby(keys, dropna=False, observed=True) if keys else table
        if name in table and np.max(bands[name].nunique()) > 1:
            raise ValueError(f"table holds several bands; choose one, or add {name!r} to by")


def _unit_numbers(table: pd.DataFrame, kind: type[TableSpec], over: str | None) -> Any:
    """Return a number for each row, which is the same for the rows of one unit.

    A unit is known by its names, and may come again with another channel, group or band. Where a
    name comes twice even so, it is that of two units. The user's own columns of labels then tell
    them apart, or else each of its rows stands alone.
    """
    import pandas as pd

    if kind.key_columns[0] not in table:
        return np.arange(len(table))
    names = [
        name for name in dict.fromkeys(["file", over, kind.key_columns[0], "unit"]) if name in table
    ]
    again = [
        name
        for name in ("channel_j", "group", "band_low", "band_high")
        if name in table and name != over
    ]
    if table.duplicated(names + again).any():
        factors = table.attrs.get("factors", ())
        names += [
            name
            for name in table
            if name not in (*_KNOWN_COLUMNS, *factors, over)
            and not pd.api.types.is_float_dtype(table[name])
        ]
    is_ambiguous = table.duplicated(names + again, keep=False).to_numpy()
    alone = np.where(is_ambiguous, np.arange(len(table)), -1)
    return table.groupby([*names, alone], dropna=False, observed=True).ngroup()


def _of_one_unit(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rhythms of spikes, if there are any. Powers of different units have no mean."""
    if (is_spiking := table["n_spikes"].notna()).any():
        table = table[is_spiking]
    if "power_unit" in table and len(units := table["power_unit"].unique()) > 1:
        raise ValueError(f"table holds powers in {listing(units)}; choose the rows of one unit")
    return table
