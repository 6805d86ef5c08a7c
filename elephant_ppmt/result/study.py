"""From a table of pairs to a study's claim: means across units, classes and recordings."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing, warn_once

from ..estimators.checks import check_level
from ..inference.comparison import unwrapped
from ..inference.differences import Groups
from ..inference.means import Mean, circular_mean, plain_mean
from ..inference.measures import FEWEST_DOF, deviate, t_quantile

if TYPE_CHECKING:
    import pandas as pd

NEEDED = (
    *("n_spikes", "coupled_power", "coupled_power_low", "coupled_power_high"),
    *("phase", "phase_low", "phase_high", "q"),
)
FEWEST_SPIKES = 50  # with fewer, chance alone gives a unit a coupled power of 0.05 to 0.1
_SHARED_ERROR = 0.05  # the most relative error that units are taken to have in common


class _Found(NamedTuple):
    """A group's mean, and the repeat or unit behind each of its errors."""

    mean: Mean
    sources: np.ndarray


def summarize(
    table: pd.DataFrame,
    *,
    by: str | Sequence[str] | None = None,
    over: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Average coupled power and phase across units, and test whether groups of them differ.

    These are plain means, in which each unit counts alike, or with `over` each repeat. Units of
    fewer than 50 spikes are left out and counted. Leave uncoupled units in, as choosing units by
    their result raises the mean.

    Parameters
    ----------
    table : pandas.DataFrame
        Rows of `EvolutionarySpectrum.band`, also joined, read from CSV, or with more columns.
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
        within the repeats or units that they share.
    """
    import pandas as pd

    check_level(level)
    keys = [by] if isinstance(by, str) else list(by or ())
    notes: list[str] = []
    table = _checked(table, keys, over, notes)
    table_level = table.attrs.get("level", 0.95)
    parts = table.groupby(keys, dropna=False, observed=True) if keys else [((), table)]
    rows, powers, phases = [], [], []
    for labels, part in parts:
        measured = part[~(part["n_spikes"] < FEWEST_SPIKES)]
        powers.append(_across(measured, over, _coupled_power, plain_mean))
        phases.append(_across(measured, over, _phase, circular_mean))
        row: dict[Hashable, Any] = dict(zip(keys, labels, strict=True))
        row["n_rows"] = len(part)
        row["n_repeats"] = part[over].nunique() if over else 1
        row["share_coupled"] = part["q"].dropna().lt(0.05).mean()
        row["n_too_sparse"] = len(part) - len(measured)
        shared_error = 0 if over else _shared_error(measured, table_level)
        row |= _power_columns(powers[-1], shared_error, level)
        rows.append(row | _phase_columns(phases[-1], level))
    summary = pd.DataFrame(rows)
    if (n_sparse := summary["n_too_sparse"].sum()) > len(table) / 2:
        notes.append(
            f"{n_sparse} of the {len(table)} rows have fewer than {FEWEST_SPIKES} spikes and were "
            "left out, so the means speak only of the busier units"
        )
    if len(rows) > 1:
        has_phase = (summary["phase_high"] - summary["phase_low"] < np.pi).to_numpy()
        summary["coupled_power_p"] = _groups(powers, True).p_of_no_difference()[0]
        summary["phase_p"] = unwrapped(_groups(phases, has_phase)).p_of_no_difference()[0]
    summary.attrs = {"level": level, "by": keys, "over": over}
    warn_once(notes)
    return summary


def spike_signal_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of an ensemble and a signal, if there are any, and else all."""
    if not {"n_units", "channel_i", "channel_j"} <= set(table):
        return table
    spiking = table["n_units"].notna()
    mixed = spiking & ~table["channel_j"].isin(table["channel_i"][spiking])
    return table[mixed] if mixed.any() else table


def _checked(table: Any, keys: list[str], over: str | None, notes: list[str]) -> pd.DataFrame:
    """Return the rows to summarize, with a column `_unit` that numbers the units."""
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be a DataFrame of band's rows; got {type(table).__name__}")
    if absent := [name for name in NEEDED if name not in table]:
        raise ValueError(f"table must hold rows of band(), but lacks the columns {listing(absent)}")
    if absent := [name for name in (*keys, over) if name is not None and name not in table]:
        raise ValueError(f"table has no column {listing(absent)}; it has {listing(table, 60)}")
    if not len(table):
        raise ValueError("table has no rows")
    if over in keys:
        raise ValueError(f"{over!r} cannot be both a group and its repeats")
    if over and table[over].isna().any():
        raise ValueError(f"over: {table[over].isna().sum()} rows have no {over!r}; fill them in")
    numbers = [name for name in (*NEEDED, "p") if name in table]
    if texts := [name for name in numbers if not pd.api.types.is_numeric_dtype(table[name])]:
        raise ValueError(
            f"the columns {listing(texts)} hold text; was a decimal comma read as such?"
        )
    for name in ("band_low", "band_high"):
        bands = table.groupby(keys, dropna=False, observed=True) if keys else table
        if name in table and np.max(bands[name].nunique()) > 1:
            raise ValueError(f"table holds several bands; choose one, or add {name!r} to by")
    kept = spike_signal_rows(table.reset_index(drop=True))
    if len(kept) < len(table):
        notes.append(
            f"{len(table) - len(kept)} rows that are not of spikes and a signal were left out"
        )
    names = [name for name in ("file", over, "channel_i") if name in kept]
    if "channel_i" not in names:
        return kept.assign(_unit=np.arange(len(kept)))
    # A unit may come again with another channel or group. Otherwise its name is another unit's.
    again = [name for name in ("channel_j", "group", "band_low", "band_high") if name in kept]
    copy = kept.groupby(list(dict.fromkeys(names + again)), dropna=False, observed=True).cumcount()
    units = kept.groupby([*dict.fromkeys(names), copy], dropna=False, observed=True)
    return kept.assign(_unit=units.ngroup())


def _coupled_power(rows: pd.DataFrame) -> _Found | None:
    units = rows.dropna(subset="coupled_power").groupby("_unit")["coupled_power"].mean()
    if not len(units):
        return None
    return _Found(plain_mean(units.to_numpy(float)), units.index.to_numpy())


def _phase(rows: pd.DataFrame) -> _Found | None:
    """Return the mean phase of the coupled units. No limit decides which, as those have a level."""
    coupled = rows[rows.get("p", rows["q"]) < 0.05].dropna(subset="phase")
    vectors = coupled.assign(x=np.cos(coupled["phase"]), y=np.sin(coupled["phase"]))
    units = vectors.groupby("_unit")[["x", "y"]].mean()
    if not len(units):
        return None
    x, y = units.to_numpy(float).T
    return _Found(circular_mean(np.arctan2(y, x)), units.index.to_numpy())


def _across(
    rows: pd.DataFrame,
    over: str | None,
    of_units: Callable[[pd.DataFrame], _Found | None],
    of_repeats: Callable[[np.ndarray], Mean],
) -> _Found | None:
    """Return the mean across units, or across the repeats' means of theirs."""
    if over is None:
        return of_units(rows)
    found = {str(name): of_units(part) for name, part in rows.groupby(over, observed=True)}
    means = {name: own.mean for name, own in found.items() if own}
    if not means:
        return None
    values = np.array([mean.value for mean in means.values()])
    return _Found(of_repeats(values), np.array(list(means)))


def _shared_error(rows: pd.DataFrame, level: float) -> float:
    """Return the relative error from the one LFP, which is at most that of the best unit."""
    errors = (rows["coupled_power_high"] - rows["coupled_power_low"]) / (2 * deviate(level))
    relative = (errors / rows["coupled_power"])[rows["coupled_power"] > 0]
    return float(np.nanmin([_SHARED_ERROR, *relative]))


def _margin(mean: Mean, further: float, level: float) -> float:
    if mean.dof <= FEWEST_DOF:
        return np.inf
    own = float(t_quantile(np.array(mean.dof), level)) * float(np.linalg.norm(mean.errors))
    return float(np.hypot(own, deviate(level) * further))


def _power_columns(
    found: _Found | None, shared_error: float, level: float
) -> dict[Hashable, float]:
    value = found.mean.value if found else np.nan
    margin = _margin(found.mean, shared_error * value, level) if found else np.nan
    return {
        "coupled_power": value,
        "coupled_power_low": value - margin,
        "coupled_power_high": value + margin,
    }


def _phase_columns(found: _Found | None, level: float) -> dict[Hashable, float]:
    value = found.mean.value if found else np.nan
    sine = _margin(found.mean, 0, level) if found else np.inf
    margin = np.arcsin(sine) if sine < 1 else np.pi
    return {"phase": value, "phase_low": value - margin, "phase_high": value + margin}


def _groups(found: list[_Found | None], counts: np.ndarray | bool) -> Groups:
    """Return the means, with their errors lined up by repeat or unit, so that shared ones pair."""
    sources = np.unique(np.concatenate([own.sources for own in found if own] or [np.empty(0)]))
    errors = np.zeros((len(found), len(sources), 1))
    values, dof, sizes = np.zeros((3, len(found), 1))
    for group, own in enumerate(found):
        if own:
            errors[group, np.searchsorted(sources, own.sources), 0] = own.mean.errors
            values[group], dof[group] = own.mean.value, own.mean.dof
            sizes[group] = (own.mean.dof + 1) * (own.mean.dof > FEWEST_DOF)
    sizes *= np.reshape(counts, (-1, 1))
    return Groups(values, errors, dof, sizes, np.zeros(len(found)), most_dof=len(sources) - 1)
