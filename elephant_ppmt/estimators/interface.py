"""What an estimator is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from ..multitaper.layout import Pair

if TYPE_CHECKING:
    from .moments import Moments

T = TypeVar("T")

Diagnostics = dict[int, dict[str, Any]]
"""How the fit of each ensemble went."""


@dataclass(frozen=True)
class Spikes:
    """One ensemble as the paper's methods take it: its units added up."""

    counts: np.ndarray  # (row, bin)
    n_units: np.ndarray  # L, (row, bin) or (row, 1); zero throughout an unusable row
    n_clipped: int = 0  # spikes that were left out, as their unit had another in that bin

    @property
    def usable(self) -> np.ndarray:
        """Mask of the rows that hold data."""
        return self.n_units[:, 0] > 0


@dataclass(frozen=True)
class Estimate:
    """Spectra by pair i <= j, each (window, frequency), one-sided, as E[conj(X_i) X_j]."""

    spectra: dict[Pair, np.ndarray]
    moments: Moments | None = None  # for a method that has statistics
    diagnostics: Diagnostics = field(default_factory=dict)


class Runner(Protocol):
    """Runs tasks, perhaps in parallel, and gives their results in order."""

    def __call__(self, tasks: Iterable[Callable[[], T]], total: int, label: str) -> Iterator[T]:
        """Run `total` tasks under a progress label. They may be sent to other processes."""

    def here(self, function: Callable[[int], T], items: list[int], label: str = "") -> list[T]:
        """Map a function that reads the inputs or shares arrays, so within this process."""

    def part(self, share: float) -> Runner:
        """Return the runner of a share of the job, which may be too small for several workers."""
