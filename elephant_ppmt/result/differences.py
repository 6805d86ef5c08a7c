"""The steps that `compare` and `compare_groups` share: ask a question, and test its measures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.differences import Groups
from .coupling import CouplingQuestion
from .kinds import COUPLING, RHYTHM, named_kind
from .locking import LockingQuestion
from .questions import Question, ToTest
from .rhythms import RhythmQuestion
from .tables import Columns

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum


def check_results(complaint: str, *results: Any) -> None:
    """Refuse arguments that are no results."""
    if not all(hasattr(result, "band") for result in results):
        given = " and ".join(type(result).__name__ for result in results)
        raise TypeError(f"{complaint}; got {given}")


def ask(
    of: str,
    result: EvolutionarySpectrum,
    low: Any,
    high: Any,
    pairs: Any,
    channels: Any,
    level: float,
) -> Question:
    """Return the question of the kind of table that `of` names."""
    kind = named_kind(of)
    if kind is RHYTHM:
        if pairs is not None:
            raise ValueError("a rhythm is that of one channel, so give channels and not pairs")
        return RhythmQuestion(result, low, high, channels, level)
    if channels is not None:
        raise ValueError(f"{of} is measured between two channels, so give pairs and not channels")
    if kind is COUPLING:
        return CouplingQuestion(result, low, high, pairs, level)
    return LockingQuestion(result, low, high, pairs, level)


def tested(to_test: ToTest, test: Callable[[Groups], Columns]) -> dict[str, Columns]:
    """Return what a test finds for each measure, with the subjects in their order."""
    positions, found = [], defaultdict[str, list[Columns]](list)
    for of_part, measures in to_test:
        positions.append(of_part)
        for name in list(measures):  # many groups have large covariances, so none is kept
            found[name].append(test(measures.pop(name)))
    order = np.argsort(np.concatenate(positions))
    return {
        name: {end: np.concatenate([part[end] for part in parts])[order] for end in parts[0]}
        for name, parts in found.items()
    }


def prefixed(name: str, columns: Columns) -> Columns:
    """Return one measure's columns under their names in the table."""
    return {f"{name}_{end}": values for end, values in columns.items()}


def as_table(columns: dict[str, Any], question: Question, **attributes: Any) -> pd.DataFrame:
    """Return a table that knows its band and its level."""
    import pandas as pd

    table = pd.DataFrame(columns)
    table.attrs = {"band": question.band, "level": question.level, **attributes}
    return table
