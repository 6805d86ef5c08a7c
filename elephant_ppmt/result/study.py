"""From a table of pairs to a study's claim: means across units, classes and recordings."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note, warn_once

from ..estimators.checks import check_level
from ..inference.comparison import unwrapped
from ..inference.differences import Groups
from ..inference.means import Mean, circular_mean, plain_mean
from ..inference.measures import FEWEST_DOF, deviate, t_quantile
from .kinds import RHYTHM, Kind, kind_of, usual_name
from .tables import LIMITS

if TYPE_CHECKING:
    import pandas as pd

FEWEST_SPIKES = 50  # with fewer, chance alone gives a unit a coupled power of 0.05 to 0.1
_SHARED_ERROR = 0.05  # the most relative error that units are taken to have in common


class _Found(NamedTuple):
    """A group's mean, and the repeat or unit behind each of its errors."""

    mean: Mean
    sources: np.ndarray
    points: np.ndarray  # their values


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
        between repeats. Without it they are those between units, and speak of these recordings.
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
    keys = [by] if isinstance(by, str) else list(by or ())
    notes: list[Note] = []
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be a DataFrame of band's rows; got {type(table).__name__}")
    table = table.rename(columns=lambda c: c if usual_name(c) in table else usual_name(c))
    keys, over = [_column(table, key) for key in keys], over and _column(table, over)
    table, kind = _checked(table, keys, over, notes)
    parts = table.groupby(keys, dropna=False, observed=True) if keys else [((), table)]
    if is_binned := "group" in keys and _has_bins(table, notes):
        parts = sorted(parts, key=partial(_place_of_bin, keys))
    rows, means = [], {name: list[_Found | None]() for name in kind.averaged}
    for labels, part in parts:
        measured = part[~(part["n_spikes"] < FEWEST_SPIKES)]
        row: dict[Hashable, Any] = dict(zip(keys, labels, strict=True))
        row["n_rows"] = len(part)
        row["n_repeats"] = part[over].nunique() if over else 1
        is_found = part["frequency"].notna() if kind is RHYTHM else part["q"].dropna().lt(0.05)
        row[kind.share] = is_found.mean()
        row["n_too_sparse"] = len(part) - len(measured)
        if is_binned:
            row |= {name: part[name].mean() for name in ("group_value", "group_low", "group_high")}
        for name, found in means.items():
            found.append(_across(measured, over, name))
            is_shared = name == kind.strength and not over
            shared = _shared_error(measured, name, table.attrs.get("level", 0.95)) * is_shared
            row |= _columns(name, found[-1], shared, level)
        rows.append(row)
    summary = pd.DataFrame(rows)
    if (n_sparse := summary["n_too_sparse"].sum()) > len(table) / 2:
        notes.append(
            Note(
                "sparse-units",
                f"{n_sparse} of the {len(table)} rows have fewer than {FEWEST_SPIKES} spikes and "
                "were left out, so the means speak only of the busier units",
            )
        )
    if len(rows) > 1:
        summary = summary.assign(
            **{
                f"{name}_p": _p(name, found, summary)
                for name, found in means.items()
                if name in kind.compared
            }
        )
    axis = table["grouped_by"].iloc[0] if "grouped_by" in table else table.attrs.get("by", "group")
    is_angle = "period" in table.attrs or str(axis).endswith(("(deg)", "(rad)"))
    if is_binned and keys == ["group"] and len(rows) > 1 and not is_angle:
        for name in (name for name in means if name in kind.compared and name != "phase"):
            slope = _groups(means[name], True).slope(
                summary["group_value"].fillna(0).to_numpy(), level
            )
            for end, value in zip(LIMITS, slope, strict=True):
                summary[f"{name}_slope{end}"] = float(value[0])
    points: dict[str, list[Any]] = {
        name: [of.points.tolist() if of else [] for of in found] for name, found in means.items()
    }
    summary.attrs = {"level": level, "by": keys, "over": over, "points": points, "axis": axis}
    warn_once(notes)
    return summary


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


def _place_of_bin(keys: list[str], group: tuple[Any, pd.DataFrame]) -> list[Any]:
    labels, rows = group
    pairs = zip(keys, labels, strict=True)
    return [rows["group_low"].min() if key == "group" else str(label) for key, label in pairs]


def spike_signal_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of an ensemble and a signal, if there are any, and else all."""
    if not {"n_units", "channel_i", "channel_j"} <= set(table):
        return table
    spiking = table["n_units"].notna()
    mixed = spiking & ~table["channel_j"].isin(table["channel_i"][spiking])
    return table[mixed] if mixed.any() else table


def _checked(
    table: Any, keys: list[str], over: str | None, notes: list[Note]
) -> tuple[pd.DataFrame, Kind]:
    """Return the rows to summarize, with their units numbered in `_unit`, and their kind."""
    import pandas as pd

    kind = kind_of(table)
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
    table = table.reset_index(drop=True)
    kept = _of_one_unit(table) if kind is RHYTHM else spike_signal_rows(table)
    if len(kept) < len(table):
        wanted = "spikes" if kind is RHYTHM else "spikes and a signal"
        notes.append(
            Note(
                "rows-left-out",
                f"{len(table) - len(kept)} rows that are not of {wanted} were left out",
            )
        )
    names = [name for name in ("file", over, kind.subject[0]) if name in kept]
    if kind.subject[0] not in names:
        return kept.assign(_unit=np.arange(len(kept))), kind
    # A unit may come again with another channel or group. Otherwise its name is another unit's.
    again = [name for name in ("channel_j", "group", "band_low", "band_high") if name in kept]
    copy = kept.groupby(list(dict.fromkeys(names + again)), dropna=False, observed=True).cumcount()
    units = kept.groupby([*dict.fromkeys(names), copy], dropna=False, observed=True)
    return kept.assign(_unit=units.ngroup()), kind


def _of_one_unit(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rhythms of spikes, if there are any. Powers of different units have no mean."""
    if (is_spiking := table["n_spikes"].notna()).any():
        table = table[is_spiking]
    if "power_unit" in table and len(units := table["power_unit"].unique()) > 1:
        raise ValueError(f"table holds powers in {listing(units)}; choose the rows of one unit")
    return table


def _values(name: str, rows: pd.DataFrame) -> _Found | None:
    units = rows.dropna(subset=name).groupby("_unit")[name].mean()
    if not len(units):
        return None
    values = units.to_numpy(float)
    return _Found(plain_mean(values), units.index.to_numpy(), values)


def _phase(rows: pd.DataFrame) -> _Found | None:
    """Return the mean phase of the coupled units. No limit decides which, as those have a level."""
    coupled = rows[rows.get("p", rows["q"]) < 0.05].dropna(subset="phase")
    vectors = coupled.assign(x=np.cos(coupled["phase"]), y=np.sin(coupled["phase"]))
    units = vectors.groupby("_unit")[["x", "y"]].mean()
    if not len(units):
        return None
    x, y = units.to_numpy(float).T
    phases = np.arctan2(y, x)
    return _Found(circular_mean(phases), units.index.to_numpy(), phases)


def _across(rows: pd.DataFrame, over: str | None, measure: str) -> _Found | None:
    """Return the mean across units, or across the repeats' means of theirs."""
    of_units = _phase if measure == "phase" else partial(_values, measure)
    of_repeats = circular_mean if measure == "phase" else plain_mean
    if over is None:
        return of_units(rows)
    found = {str(name): of_units(part) for name, part in rows.groupby(over, observed=True)}
    means = {name: average.mean for name, average in found.items() if average}
    if not means:
        return None
    values = np.array([mean.value for mean in means.values()])
    return _Found(of_repeats(values), np.array(list(means)), values)


def _shared_error(rows: pd.DataFrame, name: str, level: float) -> float:
    """Return the relative error from the one LFP, which is at most that of the best unit."""
    errors = (rows[f"{name}_high"] - rows[f"{name}_low"]) / (2 * deviate(level))
    relative = (errors / rows[name])[rows[name] > 0]
    return float(np.nanmin([_SHARED_ERROR, *relative]))


def _margin(mean: Mean, further: float, level: float) -> float:
    if mean.dof <= FEWEST_DOF:
        return np.inf
    margin = float(t_quantile(np.array(mean.dof), level)) * float(np.linalg.norm(mean.errors))
    return float(np.hypot(margin, deviate(level) * further))


def _columns(
    name: str, found: _Found | None, shared_error: float, level: float
) -> dict[Hashable, float]:
    value = found.mean.value if found else np.nan
    margin = _margin(found.mean, shared_error * value, level) if found else np.nan
    if name == "phase":
        margin = np.arcsin(margin) if margin < 1 else np.pi
    return {name: value, f"{name}_low": value - margin, f"{name}_high": value + margin}


def _p(name: str, found: list[_Found | None], summary: pd.DataFrame) -> float:
    """Return the test that the groups' means of a measure are equal."""
    if name != "phase":
        return float(_groups(found, True).p_of_no_difference()[0])
    has_phase = (summary["phase_high"] - summary["phase_low"] < np.pi).to_numpy()
    return float(unwrapped(_groups(found, has_phase)).p_of_no_difference()[0])


def _groups(found: list[_Found | None], counts: np.ndarray | bool) -> Groups:
    """Return the means, with their errors lined up by repeat or unit, so that shared ones pair."""
    sources = np.unique(
        np.concatenate([average.sources for average in found if average] or [np.empty(0)])
    )
    errors = np.zeros((len(found), len(sources), 1))
    values, dof, sizes = np.zeros((3, len(found), 1))
    for group, average in enumerate(found):
        if average:
            errors[group, np.searchsorted(sources, average.sources), 0] = average.mean.errors
            values[group], dof[group] = average.mean.value, average.mean.dof
            sizes[group] = (average.mean.dof + 1) * (average.mean.dof > FEWEST_DOF)
    sizes *= np.reshape(counts, (-1, 1))
    return Groups(values, errors, dof, sizes, np.zeros(len(found)), most_dof=len(sources) - 1)
