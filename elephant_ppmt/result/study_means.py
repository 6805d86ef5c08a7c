"""The mean of a measure in one group of a study, and its errors (docs/theory.md, section 9)."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..inference.differences import Groups
from ..inference.means import Mean, circular_mean, plain_mean
from ..inference.measures import FEWEST_DOF, deviate, t_quantile
from .study_table import StudyTable

if TYPE_CHECKING:
    import pandas as pd


class GroupMean(NamedTuple):
    """A group's mean, and the repeat or unit behind each of its errors."""

    mean: Mean
    sources: np.ndarray
    points: np.ndarray  # their values


def _values(name: str, rows: pd.DataFrame) -> GroupMean | None:
    units = rows.dropna(subset=name).groupby("_unit")[name].mean()
    if not len(units):
        return None
    values = units.to_numpy(float)
    return GroupMean(plain_mean(values), units.index.to_numpy(), values)


def _phase(rows: pd.DataFrame) -> GroupMean | None:
    """Return the mean phase of the coupled units. No limit decides which, as those have a level."""
    coupled = rows[rows.get("p", rows["q"]) < 0.05].dropna(subset="phase")
    vectors = coupled.assign(x=np.cos(coupled["phase"]), y=np.sin(coupled["phase"]))
    units = vectors.groupby("_unit")[["x", "y"]].mean()
    if not len(units):
        return None
    x, y = units.to_numpy(float).T
    phases = np.arctan2(y, x)
    return GroupMean(circular_mean(phases), units.index.to_numpy(), phases)


def mean_of(rows: pd.DataFrame, over: str | None, measure: str) -> GroupMean | None:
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
    return GroupMean(of_repeats(values), np.array(list(means)), values)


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
    name: str, found: GroupMean | None, shared: float, level: float
) -> tuple[float, float, float]:
    """Return a mean with its limits, given its `shared_error`."""
    if found is None:
        return np.nan, np.nan, np.nan
    mean, margin = found.mean, np.inf
    if mean.dof > FEWEST_DOF:
        between = float(t_quantile(np.array(mean.dof), level)) * np.linalg.norm(mean.errors)
        in_common = shared if name == "phase" else shared * mean.value
        margin = float(np.hypot(between, deviate(level) * in_common))
    if name == "phase":
        margin = np.arcsin(margin) if margin < 1 else np.pi
    return mean.value, mean.value - margin, mean.value + margin


def as_groups(found: list[GroupMean | None], counts: np.ndarray | bool = True) -> Groups:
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
