"""From a table of pairs to a study's claim: means across units, classes and recordings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing, warn_once

from ..core.options import check_level
from ..stats.contrasts import Groups, unwrapped
from ..stats.estimate import FEWEST_DOF, Estimate, circular_mean, deviate, plain_mean
from .measures import KINDS, RhythmTable, kind_of
from .tables import LIMITS, TableSpec

if TYPE_CHECKING:
    import pandas as pd

FEWEST_SPIKES = 50  # with fewer, chance alone gives a unit a coupled power of 0.05 to 0.1
_Group = tuple[tuple[Any, ...], "pd.DataFrame"]  # its labels and its rows


def needed_columns(kind: type[TableSpec]) -> tuple[str, ...]:
    """Return the columns of a table that its summary is made from."""
    return "n_spikes", *(name + end for name in kind.averaged for end in LIMITS), "q"


_KNOWN_COLUMNS = {
    *("file", "unit", "n_units", "power_unit", "p", "band_low", "band_high"),
    *("group", "group_value", "group_low", "group_high", "grouped_by"),
}.union(*(needed_columns(kind) + kind.key_columns for kind in KINDS.values()))


def usual_name(column: Any) -> Any:
    """Return the name of a column that summaries rest on, also if it was retyped in capitals."""
    plain = "_".join(str(column).lower().replace("-", " ").replace(".", " ").split())
    return plain if plain in _KNOWN_COLUMNS else column


def summarize(
    table: pd.DataFrame,
    *,
    by: str | Sequence[str] | None = None,
    over: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Average a table's measures across units, and test whether groups of them differ.

    These are plain means, in which each unit counts alike, or with `over` each repeat. Units of
    fewer than 50 spikes are left out and counted. Leave uncoupled units in, as choosing units by
    their result raises the mean.

    Parameters
    ----------
    table : pandas.DataFrame
        Rows of `EvolutionarySpectrum.band`, `rhythm` or `phase_locking`, also joined, read from
        CSV, or with more columns.
    by : str or list of str, optional
        Columns to group by, such as a cell class.
    over : str, optional
        The column of independent repeats, such as `file` or an animal. Errors are then those
        between repeats. Without it they are those between units, with the most that they can
        have in common, and speak of these recordings.
    level : float
        Of the intervals.

    Returns
    -------
    pandas.DataFrame
        A row per group: `n_rows`, `n_repeats`, `share_coupled` (with q under 0.05), `n_too_sparse`
        (the rows left out), and `coupled_power` and `phase` with their limits. `phase` is that of
        the rows whose own p is under 0.05.
        With several groups, `coupled_power_p` and `phase_p` test whether they differ, paired
        within the repeats or units that they share. With ``by="group"``, bins of a covariate stand
        in their order, and `coupled_power_slope` is the change per unit of it.
        A table of locking gives `ppc`, `plv` and `phase`; `plv` has no test, as few spikes raise
        it. One of rhythms gives `power`, `frequency` and `own_frequency`, and `share_rhythmic`,
        the share of rows that have a peak. A frequency is the mean of those rows.

    See Also
    --------
    EvolutionarySpectrum.band : Makes the table.
    elephant_ppmt.plots.summary : Draws the means over their units.

    References
    ----------
    Welch, B. L. (1951). On the comparison of several mean values: an alternative approach.
    Biometrika, 38(3/4), 330-336.

    Mardia, K. V. & Jupp, P. E. (1999). Directional Statistics. John Wiley & Sons.

    Examples
    --------
    >>> units = result.band(6, 10, per_unit=True)
    >>> summarize(units)[["n_rows", "share_coupled", "coupled_power"]].round(1)
       n_rows  share_coupled  coupled_power
    0      20            1.0            0.3
    """
    import pandas as pd

    check_level(level)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be a DataFrame of band's rows; got {type(table).__name__}")
    diagnostics: list[Diagnostic] = []
    study = checked_study(table, [by] if isinstance(by, str) else list(by or ()), over, diagnostics)
    kind, groups = study.kind, study.groups()
    summary = pd.DataFrame([_counts(study, labels, rows) for labels, rows in groups])
    if (n_sparse := summary["n_too_sparse"].sum()) > len(study.table) / 2:
        message = (
            f"{n_sparse} of the {len(study.table)} rows have fewer than {FEWEST_SPIKES} spikes and "
            "were left out, so the means speak only of the busier units"
        )
        diagnostics.append(Diagnostic("sparse-units", message))

    measured = [rows[~(rows["n_spikes"] < FEWEST_SPIKES)] for _, rows in groups]
    means = {
        name: [points_of(rows, study.over, name) for rows in measured] for name in kind.averaged
    }
    for name, of_groups in means.items():
        shared = [0.0 if study.over else shared_error(rows, name, study) for rows in measured]
        intervals = [
            interval_of(name, *found, level) for found in zip(of_groups, shared, strict=True)
        ]
        summary[[name + end for end in LIMITS]] = intervals
    if len(groups) > 1:
        _add_tests(summary, means, study, level)

    points: dict[str, list[Any]] = {
        name: [found.tolist() for found in of_groups] for name, of_groups in means.items()
    }
    summary.attrs = {
        "level": level,
        "by": study.keys,
        "over": study.over,
        "points": points,
        "axis": study.axis,
    }
    warn_once(diagnostics)
    return summary


def _counts(study: StudyTable, labels: tuple[Any, ...], rows: pd.DataFrame) -> dict[str, Any]:
    """Return the columns that name a group and count its rows."""
    is_found = (
        rows["frequency"].notna() if study.kind is RhythmTable else rows["q"].dropna().lt(0.05)
    )
    columns = dict(zip(study.keys, labels, strict=True))
    columns["n_rows"] = len(rows)
    columns["n_repeats"] = rows[study.over].nunique() if study.over else 1
    columns[study.kind.share] = is_found.mean()
    columns["n_too_sparse"] = int((rows["n_spikes"] < FEWEST_SPIKES).sum())
    if study.is_binned:
        columns |= {name: rows[name].mean() for name in ("group_value", "group_low", "group_high")}
    return columns


def _add_tests(
    summary: pd.DataFrame, means: dict[str, list[pd.Series]], study: StudyTable, level: float
) -> None:
    """Add the tests that the groups' means are equal, and their slopes along a covariate."""
    compared = [name for name in means if name in study.kind.compared]
    for name in compared:
        if name == "phase":
            has_phase = (summary["phase_high"] - summary["phase_low"] < np.pi).to_numpy()
            groups = unwrapped(as_groups(name, means[name], has_phase))
        else:
            groups = as_groups(name, means[name])
        summary[f"{name}_p"] = float(groups.p_of_no_difference()[0])
    if not study.has_slopes:
        return
    predictor = summary["group_value"].fillna(0).to_numpy()
    for name in compared:
        if name != "phase":
            slope = as_groups(name, means[name]).slope(predictor, level)
            for end, value in zip(LIMITS, slope, strict=True):
                summary[f"{name}_slope{end}"] = float(value[0])


@dataclass(frozen=True)
class StudyTable:
    """The rows to summarize. The column `_unit` numbers their units."""

    table: pd.DataFrame
    kind: type[TableSpec]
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
    kept = kept.assign(_unit=_unit_numbers(kept, kind, over))
    return StudyTable(
        kept, kind, keys, over, is_binned="group" in keys and _has_bins(kept, diagnostics)
    )


def _column(table: pd.DataFrame, wanted: str) -> str:
    """Return the table's spelling of a column's name, if it has that in another letter case."""
    spellings = {str(name).casefold(): name for name in table}
    return wanted if wanted in table else spellings.get(str(wanted).casefold(), wanted)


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
    numbers = [name for name in (*needed_columns(kind), "p") if name in table]
    if texts := [name for name in numbers if not pd.api.types.is_numeric_dtype(table[name])]:
        raise ValueError(
            f"the columns {listing(texts)} hold text; was a decimal comma read as such?"
        )
    for name in ("band_low", "band_high"):
        bands = table.groupby(keys, dropna=False, observed=True) if keys else table
        if name in table and np.max(bands[name].nunique()) > 1:
            raise ValueError(f"table holds several bands; choose one, or add {name!r} to by")


def _unit_numbers(table: pd.DataFrame, kind: type[TableSpec], over: str | None) -> Any:
    """Return a number for each row, which is the same for the rows of one unit."""
    names = [name for name in ("file", over, kind.key_columns[0]) if name in table]
    if kind.key_columns[0] not in names:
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


def points_of(rows: pd.DataFrame, over: str | None, measure: str) -> pd.Series:
    """Return the values that a group's mean is taken over: one for each unit, or for each repeat.

    Only coupled units have a phase. Their p-values decide that, as confidence limits have a level.
    """
    import pandas as pd

    if over is not None:
        repeats = {
            str(name): points_of(part, None, measure)
            for name, part in rows.groupby(over, observed=True)
        }
        means = {
            name: mean_of(measure, units).value for name, units in repeats.items() if len(units)
        }
        return pd.Series(means, dtype=float)
    rows = rows.dropna(subset=measure)
    if measure != "phase":
        return rows.groupby("_unit")[measure].mean().astype(float)
    coupled = rows[rows.get("p", rows["q"]) < 0.05]
    vectors = np.exp(1j * coupled["phase"].astype(float)).groupby(coupled["_unit"]).sum()
    return pd.Series(np.angle(vectors.to_numpy(complex)), vectors.index)


def mean_of(measure: str, points: pd.Series) -> Estimate:
    """Return the mean of some units' or repeats' values, with one error term for each."""
    return (circular_mean if measure == "phase" else plain_mean)(points.to_numpy(float))


def shared_error(rows: pd.DataFrame, name: str, study: StudyTable) -> float:
    """Return the most error that a group's units can have in common, relative to their mean.

    They face one stretch of one rhythm, and their scatter cannot show how unusual that was. But
    each unit's own interval includes it, so it is at most the error of the best measured unit.
    For a phase, it is in radians.
    """
    if name == "phase":  # noise turns a vector by at most half of what it does to its square
        return shared_error(rows, study.kind.strength, study) / 2
    level = study.table.attrs.get("level", 0.95)
    errors = (rows[f"{name}_high"] - rows[f"{name}_low"]) / (2 * deviate(level))
    relative = (errors / rows[name])[rows[name] > 0].dropna()
    return float(relative.min()) if len(relative) else 0.0


def interval_of(
    name: str, points: pd.Series, shared: float, level: float
) -> tuple[float, float, float]:
    """Return the mean of some points with its confidence limits, given their `shared_error`."""
    if not len(points):
        return np.nan, np.nan, np.nan
    mean, margin = mean_of(name, points), np.inf
    if mean.dof > FEWEST_DOF:
        between = mean.quantile(level) * mean.error
        in_common = shared if name == "phase" else shared * mean.value
        margin = float(np.hypot(between, deviate(level) * in_common))
    if name == "phase":
        margin = np.arcsin(margin) if margin < 1 else np.pi
    value = float(mean.value)
    return value, value - margin, value + margin


def as_groups(name: str, groups: list[pd.Series], counts: np.ndarray | bool = True) -> Groups:
    """Return the means, with their errors lined up by repeat or unit, so that shared ones pair."""
    sources = np.unique([source for points in groups for source in points.index])
    errors = np.zeros((len(groups), len(sources), 1))
    values, dof, sizes = np.zeros((3, len(groups), 1))
    for group, points in enumerate(groups):
        if len(points):
            mean = mean_of(name, points)
            errors[group, np.searchsorted(sources, points.index), 0] = mean.errors
            values[group], dof[group] = mean.value, mean.dof
            sizes[group] = len(points) * mean.is_known
    sizes *= np.reshape(counts, (-1, 1))
    return Groups(values, errors, dof, sizes, np.zeros(len(groups)), most_dof=len(sources) - 1)
