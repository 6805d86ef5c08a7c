"""The steps that all tables of a band share: for all windows, for groups, and to be compared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from elephant_ppmt_adapters.basics.notes import Note, warn_once

from ..analysis.parallel import single_threaded_blas
from ..estimators.checks import check_level
from ..inference.comparison import at_common_power, unwrapped
from ..inference.differences import Groups, q_values
from ..inference.measures import Interval, Measure
from ..multitaper.layout import Pair
from .contents import windows_of
from .grouping import Grouping, WindowGroups, groups_of
from .tables import LIMITS, Columns, band_edges, checked_band

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum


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
    """Subjects that are answered together."""

    positions: list[int]  # among all subjects
    rows: np.ndarray  # the mask of those that any of them has
    answer: Callable[[np.ndarray], Answer]  # from the mask of some of those rows


ToTest = Iterator[tuple[np.ndarray, dict[str, Groups]]]
"""The positions of some subjects at a time, with each of their measures in all groups."""


class Question(ABC):
    """A band, and the subjects that a table is to have. Each kind of table has its own answers."""

    pairs: list[Pair]  # of the result's channels; a channel alone is paired with itself
    names: dict[str, list[Any]]  # the columns that name the subjects

    def __init__(self, result: EvolutionarySpectrum, low: Any, high: Any, level: float) -> None:
        check_level(level)
        self.result, self.level = result, level
        self.band = band_edges(low, high)  # as it was asked for
        self.edges = checked_band(result, *self.band)
        self.notes: list[Note] = []

    @abstractmethod
    def put_to(self, second: EvolutionarySpectrum) -> Self:
        """Return the same question for another result, whose channels are matched by name."""

    @cached_property
    @abstractmethod
    def whole(self) -> Answer:
        """The answer of all rows."""

    @abstractmethod
    def parts(self) -> Iterator[Part]:
        """Yield the subjects in parts. All groups of one part are answered before the next."""

    def groups(self, by: Grouping) -> WindowGroups:
        """Return the groups that `by` makes of the rows that some subject has."""
        used = np.any([part.rows for part in self.parts()], axis=0)
        return groups_of(self.result, windows_of(self.result, "by").layout, used, by, self.notes)

    def table(self, by: Grouping | None) -> pd.DataFrame:
        """Return a row for each subject, or for each subject and group."""
        import pandas as pd

        attributes = {"band": self.band, "level": self.level}
        if by is None:
            table = pd.DataFrame(self.names | self.whole.columns).drop(columns="seconds")
        else:
            groups = self.groups(by)
            table = self._by_groups(groups)
            attributes |= groups.attributes
        table["q"] = q_values(table["p"].to_numpy())
        table.attrs.update(attributes)
        return table

    def compared_with(self, other: Self) -> ToTest:
        """Yield the measures of this result and of another."""
        yield np.arange(len(self.pairs)), _as_groups([self.whole, other.whole])

    def compared_between(self, groups: WindowGroups) -> ToTest:
        """Yield the measures of the groups that have data."""
        for part in self.parts():
            answers = [part.answer(part.rows & (groups.members == n)) for n in groups.filled]
            yield np.array(part.positions), _as_groups(answers)

    def _by_groups(self, groups: WindowGroups) -> pd.DataFrame:
        """Return the rows of all groups, with those of one subject together."""
        import pandas as pd

        pieces = []
        for part in self.parts():
            for group in range(len(groups.labels)):
                columns = part.answer(part.rows & (groups.members == group)).columns
                labels = groups.columns(group) | {"seconds": columns.pop("seconds")}
                pieces.append(pd.DataFrame(labels | columns, index=part.positions))
        numbers = pd.concat(pieces).sort_index(kind="stable")
        return pd.DataFrame(self.names).join(numbers).reset_index(drop=True)


def table_of(question: Question, by: Grouping | None) -> pd.DataFrame:
    """Return a question's table, and warn of its notes."""
    with single_threaded_blas():
        table = question.table(by)
    warn_once(question.notes, depth=2)
    return table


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


def _as_groups(answers: list[Answer]) -> dict[str, Groups]:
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
