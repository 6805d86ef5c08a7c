"""From a table of pairs to a study's claim: means across units, classes and recordings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, warn_once

from ..core.options import check_level
from ..stats.contrasts import Groups, unwrapped
from ..stats.estimate import Estimate, circular_mean, deviate, plain_mean
from .measures import RhythmTable
from .study_table import StudyTable, checked_study
from .tables import LIMITS

if TYPE_CHECKING:
    import pandas as pd

FEWEST_SPIKES = 50  # with fewer, chance alone gives a unit a coupled power of 0.05 to 0.1
_MOST_OPEN = 0.1  # by which the undetermined rows may move a mean coherence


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
        (the rows left out), and `coupled_power`, `coherence` and `phase` with their confidence
        limits. `phase` is that of the rows whose own p is under 0.05. `n_undetermined` counts the
        rows without a coherence. Where those could move its mean by over 0.1, it is NaN, and
        `coherence_missing` says why.
        With several groups, NAME_p tests whether they differ in each measure, paired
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
    Brown, M. B. & Forsythe, A. B. (1974). The small sample behavior of some statistics which test
    the equality of several means. Technometrics, 16(1), 129-132.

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
    groups = study.groups()
    summary = pd.DataFrame([_counts(study, labels, rows) for labels, rows in groups])
    if (n_sparse := summary["n_too_sparse"].sum()) > len(study.table) / 2:
        message = (
            f"{n_sparse} of the {len(study.table)} rows have fewer than {FEWEST_SPIKES} spikes and "
            "were left out, so the means speak only of the busier units"
        )
        diagnostics.append(Diagnostic("sparse-units", message))

    measured = [rows[~(rows["n_spikes"] < FEWEST_SPIKES)] for _, rows in groups]
    means = {
        name: [GroupMean.of(rows, study, name) for rows in measured] for name in study.averaged
    }
    for name, of_groups in means.items():
        summary[[name + end for end in LIMITS]] = [mean.interval(level) for mean in of_groups]
    if "coherence" in means:
        summary["n_undetermined"] = [int(rows["coherence"].isna().sum()) for rows in measured]
        summary["coherence_missing"] = [mean.why_missing for mean in means["coherence"]]
    if len(groups) > 1:
        # Units of one stretch of data share an error. It cancels only if the groups share it too.
        errors_differ = study.over is None and not study.share_their_data(measured)
        _add_tests(summary, means, study, level, errors_differ)
        if errors_differ and "group" in study.keys:
            message = (
                "without `over`, the tests between groups allow for the most error that a "
                "group's units can share, and so find little; within one recording, use "
                "compare_groups"
            )
            diagnostics.append(Diagnostic("groups-share-error", message))

    points = {
        name: [mean.points.tolist() for mean in of_groups] for name, of_groups in means.items()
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
    summary: pd.DataFrame,
    means: dict[str, list[GroupMean]],
    study: StudyTable,
    level: float,
    errors_differ: bool,
) -> None:
    """Add the tests that the groups' means are equal, and their slopes along a covariate."""
    compared = {
        name: as_groups(means[name], errors_differ) for name in means if name in study.kind.compared
    }
    for name, groups in compared.items():
        if name == "phase":
            has_phase = (summary["phase_high"] - summary["phase_low"] < np.pi).to_numpy()
            groups = unwrapped(replace(groups, sizes=groups.sizes * has_phase[:, None]))
        summary[f"{name}_p"] = float(groups.p_of_no_difference()[0])
    if not study.has_slopes:
        return
    predictor = summary["group_value"].fillna(0).to_numpy()
    for name in (name for name in compared if name != "phase"):
        for end, value in zip(LIMITS, compared[name].slope(predictor, level), strict=True):
            summary[f"{name}_slope{end}"] = float(value[0])


@dataclass(frozen=True)
class GroupMean:
    """One measure of a group of rows, with the errors that its scatter cannot show."""

    name: str
    points: pd.Series  # the value of each unit, or of each repeat
    shared: float = 0.0  # the error that units have in common, as `shared_error` gives it
    below: float = 0.0  # how far a bias of all rows may put the truth under the mean
    above: float = 0.0  # and over it
    why_missing: str = ""  # if the rows' values may not be averaged

    @classmethod
    def of(cls, rows: pd.DataFrame, study: StudyTable, name: str) -> GroupMean:
        """Return the mean of a group's rows."""
        points = points_of(rows, study.over, name)
        shared = 0.0 if study.over else shared_error(rows, name, study)
        if name == "power":
            unfound = _mean_excess(rows, name, rows.get("power_unfound"))
            return cls(name, points, shared, above=max(unfound, 0))
        if name != "coherence" or not len(rows):
            return cls(name, points, shared)

        # Undetermined rows are no random sample. They may lie anywhere in their intervals.
        unknown = rows[rows[name].isna()]
        low, high = unknown["coherence_low"].fillna(0), unknown["coherence_high"].fillna(1)
        if (high - low).sum() / len(rows) > _MOST_OPEN or not len(points):
            why = f"{len(unknown)} of {len(rows)} rows are undetermined; the rest is no fair sample"
            return cls(name, points[:0], why_missing=why)
        gaps = rows["coherence_linear"] - rows[name] if "coherence_linear" in rows else None
        below = -_mean_excess(rows, name, gaps) + (points.mean() - low).clip(0).sum() / len(rows)
        above = (high - points.mean()).clip(0).sum() / len(rows)
        return cls(name, points, shared, max(below, 0), above)

    @property
    def estimate(self) -> Estimate:
        """The mean, with one error term for each point."""
        return mean_of(self.name, self.points)

    @property
    def shared_error(self) -> float:
        """The error that units have in common, in the measure's own unit."""
        return (
            self.shared if self.name == "phase" else self.shared * abs(float(self.estimate.value))
        )

    def interval(self, level: float) -> tuple[float, float, float]:
        """Return the mean with its confidence limits."""
        if not len(self.points):
            return np.nan, np.nan, np.nan
        mean, margin = self.estimate, np.inf
        if mean.is_known:
            margin = float(
                np.hypot(mean.quantile(level) * mean.error, deviate(level) * self.shared_error)
            )
        if self.name == "phase":
            margin = np.arcsin(margin) if margin < 1 else np.pi
        value = float(mean.value)
        low, high = value - margin - self.below, value + margin + self.above
        return (
            (value, max(low, 0), min(high, 1)) if self.name == "coherence" else (value, low, high)
        )


def _mean_excess(rows: pd.DataFrame, name: str, known: pd.Series | None) -> float:
    """Return the rows' mean allowance for a bias, which is positive if their values may be too low.

    Tables of releases before 0.5 have no column of it, but their intervals lean to its side.
    """
    lean = rows[f"{name}_high"] + rows[f"{name}_low"] - 2 * rows[name]
    excess = (lean if known is None else known.fillna(lean)).replace(np.inf, np.nan).dropna()
    return float(excess.mean()) if len(excess) else 0.0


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


def as_groups(means: list[GroupMean], errors_differ: bool) -> Groups:
    """Return the means, with their errors lined up by repeat or unit, so that shared ones pair.

    Half of any allowance for a bias counts as an error. So does the error that a group's units have
    in common, if such `errors_differ` between the groups.
    """
    sources = np.unique([source for mean in means for source in mean.points.index])
    errors = np.zeros((len(means), len(sources), 1))
    values, dof, sizes, systematic = np.zeros((4, len(means), 1))
    for group, mean in enumerate(means):
        if len(mean.points):
            found = mean.estimate
            errors[group, np.searchsorted(sources, mean.points.index), 0] = found.errors
            values[group], dof[group] = found.value, found.dof
            sizes[group] = len(mean.points) * found.is_known
            systematic[group] = np.hypot(
                (mean.below + mean.above) / 2, errors_differ * mean.shared_error
            )
    return Groups(values, errors, dof, sizes, np.zeros(len(means)), len(sources) - 1, systematic)
