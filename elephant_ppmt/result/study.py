"""From a table of pairs to a study's claim: means across units, classes and recordings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.notes import Note, warn_once

from ..estimators.checks import check_level
from ..inference.comparison import unwrapped
from .kinds import RHYTHM
from .study_means import GroupMean, as_groups, interval_of, mean_of, shared_error
from .study_table import StudyTable, checked_study
from .tables import LIMITS

if TYPE_CHECKING:
    import pandas as pd

FEWEST_SPIKES = 50  # with fewer, chance alone gives a unit a coupled power of 0.05 to 0.1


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
    notes: list[Note] = []
    study = checked_study(table, [by] if isinstance(by, str) else list(by or ()), over, notes)
    kind, groups = study.kind, study.groups()
    summary = pd.DataFrame([_counts(study, labels, rows) for labels, rows in groups])
    if (n_sparse := summary["n_too_sparse"].sum()) > len(study.table) / 2:
        message = (
            f"{n_sparse} of the {len(study.table)} rows have fewer than {FEWEST_SPIKES} spikes and "
            "were left out, so the means speak only of the busier units"
        )
        notes.append(Note("sparse-units", message))

    measured = [rows[~(rows["n_spikes"] < FEWEST_SPIKES)] for _, rows in groups]
    means = {name: [mean_of(rows, study.over, name) for rows in measured] for name in kind.averaged}
    for name, of_groups in means.items():
        shared = [0.0 if study.over else shared_error(rows, name, study) for rows in measured]
        intervals = [
            interval_of(name, *found, level) for found in zip(of_groups, shared, strict=True)
        ]
        summary[[name + end for end in LIMITS]] = intervals
    if len(groups) > 1:
        _add_tests(summary, means, study, level)

    points: dict[str, list[Any]] = {
        name: [found.points.tolist() if found else [] for found in of_groups]
        for name, of_groups in means.items()
    }
    summary.attrs = {
        "level": level,
        "by": study.keys,
        "over": study.over,
        "points": points,
        "axis": study.axis,
    }
    warn_once(notes)
    return summary


def _counts(study: StudyTable, labels: tuple[Any, ...], rows: pd.DataFrame) -> dict[str, Any]:
    """Return the columns that name a group and count its rows."""
    is_found = rows["frequency"].notna() if study.kind is RHYTHM else rows["q"].dropna().lt(0.05)
    columns = dict(zip(study.keys, labels, strict=True))
    columns["n_rows"] = len(rows)
    columns["n_repeats"] = rows[study.over].nunique() if study.over else 1
    columns[study.kind.share] = is_found.mean()
    columns["n_too_sparse"] = int((rows["n_spikes"] < FEWEST_SPIKES).sum())
    if study.is_binned:
        columns |= {name: rows[name].mean() for name in ("group_value", "group_low", "group_high")}
    return columns


def _add_tests(
    summary: pd.DataFrame, means: dict[str, list[GroupMean | None]], study: StudyTable, level: float
) -> None:
    """Add the tests that the groups' means are equal, and their slopes along a covariate."""
    compared = [name for name in means if name in study.kind.compared]
    for name in compared:
        if name == "phase":
            has_phase = (summary["phase_high"] - summary["phase_low"] < np.pi).to_numpy()
            groups = unwrapped(as_groups(means[name], has_phase))
        else:
            groups = as_groups(means[name])
        summary[f"{name}_p"] = float(groups.p_of_no_difference()[0])
    if not study.has_slopes:
        return
    places = summary["group_value"].fillna(0).to_numpy()
    for name in compared:
        if name != "phase":
            slope = as_groups(means[name]).slope(places, level)
            for end, value in zip(LIMITS, slope, strict=True):
                summary[f"{name}_slope{end}"] = float(value[0])
