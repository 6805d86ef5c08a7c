"""The steps that the tables of rhythm and of phase locking share: all windows, or groups."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import neo
import numpy as np

from elephant_ppmt_adapters.basics.notes import Note, warn_once

from ..analysis.parallel import single_threaded_blas
from ..inference.comparison import at_common_power, unwrapped
from ..inference.differences import Groups, q_values
from ..inference.measures import Interval, Measure
from .contents import source_of
from .grouping import Grouping, WindowGroups, groups_of
from .tables import LIMITS, Columns

if TYPE_CHECKING:
    import pandas as pd


class Compared(NamedTuple):
    """A measure as groups are compared by it. Arrays are (subject, 1)."""

    measure: Measure
    size: np.ndarray  # how much it counts; zero where it has no value
    chance: np.ndarray | None = None  # of a squared magnitude, whose errors grow with it


class Answer(NamedTuple):
    """What some rows say of some subjects, which are channels or pairs."""

    columns: Columns
    compared: dict[str, Compared]


class Part(NamedTuple):
    """Subjects that have the same rows."""

    positions: list[int]  # among all subjects
    rows: np.ndarray  # their mask
    answer: Callable[[np.ndarray], Answer]  # from the mask of some of those rows


class Question(Protocol):
    """A band, and the subjects that a table is to have."""

    result: neo.Block
    names: dict[str, list[Any]]  # the columns that name the subjects
    notes: list[Note]

    def whole(self) -> Answer:
        """Return the answer of all rows."""

    def parts(self) -> Iterator[Part]:
        """Yield the subjects by their rows."""


def table_of(question: Question, by: Grouping | None, **attributes: Any) -> pd.DataFrame:
    """Return a row for each subject, or for each subject and group."""
    import pandas as pd

    with single_threaded_blas():
        if by is None:
            table = pd.DataFrame(question.names | question.whole().columns).drop(columns="seconds")
        else:
            groups = window_groups(question, by)
            table = _grouped_table(question, groups)
            attributes |= groups.attributes
    table["q"] = q_values(table["p"].to_numpy())
    table.attrs = attributes
    warn_once(question.notes, depth=2)
    return table


def window_groups(question: Question, by: Grouping) -> WindowGroups:
    """Return the groups that `by` makes of the rows that some subject has."""
    used = np.any([part.rows for part in question.parts()], axis=0)
    return groups_of(question.result, source_of(question.result, "by"), used, by, question.notes)


def _grouped_table(question: Question, groups: WindowGroups) -> pd.DataFrame:
    import pandas as pd

    names, pieces = pd.DataFrame(question.names), []
    for part in question.parts():
        for group in range(len(groups.labels)):
            columns = part.answer(part.rows & (groups.members == group)).columns
            labels = groups.columns(group) | {"seconds": columns.pop("seconds")}
            pieces.append(names.iloc[part.positions].assign(**labels | columns))
    return pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)


def with_limits(found: dict[str, Interval], has_data: np.ndarray) -> Columns:
    """Return the columns of some measures (subject, 1) and of their limits."""
    return {
        name + end: np.where(has_data, values, np.nan)[:, 0]
        for name, interval in found.items()
        for end, values in zip(LIMITS, interval, strict=True)
    }


def joined(parts: Iterable[tuple[list[int], Answer]]) -> Answer:
    """Return one answer of all subjects in their order, from those of some at their positions."""
    positions, answers = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(positions))

    def rows(arrays: Iterable[Any]) -> np.ndarray:
        return np.concatenate(list(arrays))[order]

    compared = {}
    for name, first in answers[0].compared.items():
        measures, sizes, chances = zip(*(answer.compared[name] for answer in answers), strict=True)
        n_terms = max(len(measure.errors) for measure in measures)
        errors = (
            np.pad(m.errors, [(0, n_terms - len(m.errors)), (0, 0), (0, 0)]) for m in measures
        )
        measure = Measure(
            value=rows(measure.value for measure in measures),
            errors=np.concatenate(list(errors), axis=1)[:, order],
            dof=rows(measure.dof for measure in measures),
        )
        compared[name] = Compared(
            measure, rows(sizes), None if first.chance is None else rows(chances)
        )
    columns = {
        name: rows(answer.columns[name] for answer in answers) for name in answers[0].columns
    }
    return Answer(columns, compared)


def groups_to_compare(answers: list[Answer]) -> dict[str, Groups]:
    """Return each measure's groups. Each has its own blocks, so they count as independent."""
    found = {}
    for name, first in answers[0].compared.items():
        measures, sizes, chances = zip(*(answer.compared[name] for answer in answers), strict=True)
        known = [Measure(np.nan_to_num(m.value), m.errors, m.dof) for m in measures]
        groups = Groups.of(known, np.array(sizes)[..., 0], np.arange(len(answers)))
        if first.chance is not None:
            groups = at_common_power(
                groups, np.array(chances)[..., 0], np.ones(groups.values.shape)
            )
        found[name] = unwrapped(groups) if name == "phase" else groups
    return found
