"""What the rows of a table are about: pairs of channels, or each unit of their ensembles."""

from __future__ import annotations

from typing import Any, NamedTuple

import neo
import numpy as np

from ..estimators.checks import check_switch
from ..estimators.moments import FromData
from ..multitaper.layout import Pair
from .contents import source_of


class Subjects(NamedTuple):
    """A pair for each row of a table."""

    pairs: list[Pair]
    names: dict[str, list[Any]]  # the columns that name them
    n_units: np.ndarray  # of the first channel; NaN for a signal
    windows: FromData | None = None  # where the pairs are to be found, if not in the result


def subjects_of(result: neo.Block, pairs: list[Pair], per_unit: bool) -> Subjects:
    """Return a row for each pair, or for each of its units."""
    if check_switch("per_unit", per_unit):
        return _of_units(result, pairs)
    return of_channels(result, pairs)


def of_channels(result: neo.Block, pairs: list[Pair]) -> Subjects:
    """Return a row for each pair."""
    names, sizes = result.annotations["channel_names"], result.annotations.get("n_units", [])
    columns = {"channel_i": [names[i] for i, _ in pairs], "channel_j": [names[j] for _, j in pairs]}
    n_units = np.array([sizes[i] if i < len(sizes) else np.nan for i, _ in pairs])
    return Subjects(pairs, columns, n_units)


def _of_units(result: neo.Block, pairs: list[Pair]) -> Subjects:
    """Return a row for each unit of each pair's first ensemble. Two signals keep their one row."""
    source = source_of(result, "per_unit")
    data, numbers = source.data.with_single_units()
    whole_pairs, unit_pairs, labels = [], [], list[Any]()
    for i, j in pairs:
        if i in numbers:
            rows = [(unit, j) for unit in numbers[i]]
        else:
            rows = [(i, unit) for unit in numbers.get(j, [j])]
        unit_pairs += rows
        whole_pairs += [(i, j)] * len(rows)
        ensemble = data.ensembles.get(i) or data.ensembles.get(j)
        labels += ensemble.labels if ensemble else [None]
    names = of_channels(result, whole_pairs).names | {"unit": labels}
    n_units = np.array([1 if i in numbers else np.nan for i, _ in whole_pairs])
    return Subjects(unit_pairs, names, n_units, FromData(data, source.options, source.run))
