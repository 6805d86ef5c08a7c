"""What an estimator is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from ..multitaper.evidence import Evidence
from ..multitaper.layout import Layout, Pair

T = TypeVar("T")


@dataclass(frozen=True)
class Spikes:
    """One ensemble."""

    counts: np.ndarray  # (row, bin)
    n_units: np.ndarray  # L, (row, bin) or (row, 1); zero throughout an unusable row

    @property
    def usable(self) -> np.ndarray:
        """Mask of the rows that hold data."""
        return self.n_units[:, 0] > 0


@dataclass(frozen=True)
class Linearised:
    """A time series that stands in for an ensemble. Unusable rows are NaN."""

    series: np.ndarray  # (row, bin)
    floor: np.ndarray | None = None  # as in ChannelEvidence
    noise: np.ndarray | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """Channels to estimate. Their keys are channel numbers, and ensembles come first."""

    layout: Layout
    ensembles: list[int]
    load: Callable[[int], Spikes]  # bins an ensemble only when its turn comes
    load_halves: Callable[[int], tuple[Spikes, Spikes]]  # the same, as two sets of units
    signals: dict[int, np.ndarray]  # (row, bin); NaN throughout an unusable row
    pairs: list[Pair]  # i < j
    single_precision: bool = False


@dataclass(frozen=True)
class Estimate:
    """Spectra by pair i <= j, each (window, frequency), one-sided, as E[conj(X_i) X_j]."""

    spectra: dict[Pair, np.ndarray]
    evidence: Evidence | None = None
    diagnostics: dict[int, dict[str, Any]] = field(default_factory=dict)  # by ensemble


class Runner(Protocol):
    """Runs `total` tasks, perhaps in parallel, and yields their results in order."""

    def __call__(self, tasks: Iterable[Callable[[], T]], total: int, label: str) -> Iterator[T]:
        """Run the tasks under a progress label."""
