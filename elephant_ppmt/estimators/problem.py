"""What an estimator is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from ..multitaper.layout import Layout, Pair
from .data import Data

if TYPE_CHECKING:
    from .moments import Moments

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
class Problem:
    """Channels to estimate, by number. Each is loaded only when its turn comes."""

    layout: Layout
    ensembles: list[int]
    signals: list[int]
    pairs: list[Pair]  # i < j
    load: Callable[[int], Spikes]  # an ensemble's units added up
    load_halves: Callable[[int], tuple[Spikes, Spikes]]  # the same, as two sets of units
    samples: Callable[[int, np.ndarray], np.ndarray]  # a signal's (row, bin); NaN if unusable
    data: Data  # the same channels, as the methods with statistics take them
    average: bool = False  # whether only the pooled window is wanted


@dataclass(frozen=True)
class Estimate:
    """Spectra by pair i <= j, each (window, frequency), one-sided, as E[conj(X_i) X_j]."""

    spectra: dict[Pair, np.ndarray]
    moments: Moments | None = None  # for a method that has statistics
    diagnostics: dict[int, dict[str, Any]] = field(default_factory=dict)  # by ensemble


class Runner(Protocol):
    """Runs tasks, perhaps in parallel, and gives their results in order."""

    def __call__(self, tasks: Iterable[Callable[[], T]], total: int, label: str) -> Iterator[T]:
        """Run `total` tasks under a progress label. They may be sent to other processes."""

    def here(self, function: Callable[[int], T], items: list[int], label: str = "") -> list[T]:
        """Map a function that reads the inputs or shares arrays, so within this process."""

    def part(self, share: float) -> Runner:
        """Return the runner of a share of the job, which may be too small for several workers."""
