"""What an estimator is given, and what it returns.

Data comes in *rows*: one row is one window of one trial. Rows are sorted by window.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

Pair = tuple[int, int]
T = TypeVar("T")


@dataclass(frozen=True)
class Layout:
    """The windows, frequencies and tapers of an analysis."""

    bin_size: float
    window_bins: int  # W
    step_bins: int
    frequency_resolution: float
    n_frequencies: int  # N_max - 1
    nw: float
    n_tapers: int  # P
    row_window: np.ndarray  # each row's window, from 0
    pooled: bool = False  # whether all windows make one estimate

    @property
    def n_windows(self) -> int:
        """M."""
        return int(self.row_window[-1]) + 1

    @property
    def window_size(self) -> float:
        """Length of a window in seconds."""
        return self.window_bins * self.bin_size

    @property
    def frequencies(self) -> np.ndarray:
        """The frequency grid in hertz, without zero."""
        return np.arange(1, self.n_frequencies + 1) * self.frequency_resolution

    @property
    def cycles_per_bin(self) -> float:
        """Spacing of the frequency grid in cycles per bin, 1 / (2 N)."""
        return self.frequency_resolution * self.bin_size

    @property
    def binning_gain(self) -> np.ndarray:
        """The share of latent power that counting in bins keeps, at each frequency."""
        return np.sinc(self.frequencies * self.bin_size) ** 2

    @property
    def points_per_band(self) -> float:
        """Grid points within the tapers' full bandwidth."""
        return 2 * self.nw / self.window_size / self.frequency_resolution

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.searchsorted(self.row_window, np.arange(self.n_windows))

    def sum_trials(self, rows: np.ndarray) -> np.ndarray:
        """Add up the rows of each window: (row, ...) to (window, ...)."""
        if len(self.row_window) == self.n_windows:
            return rows
        return np.add.reduceat(rows, self._first_rows, axis=0)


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
class ChannelEvidence:
    """A channel's direct multitaper power, one-sided per hertz. Unusable rows are NaN."""

    power: np.ndarray  # (row, frequency)
    floor: np.ndarray | None = None  # (row,): the white spiking noise measured in `power`
    noise: np.ndarray | None = None  # (row,): the noise expected from the firing rate


@dataclass(frozen=True)
class PairEvidence:
    """A pair's direct multitaper cross-spectrum."""

    cross: np.ndarray  # (row, frequency)
    tapers: np.ndarray  # (2, frequency): independent tapers in a row on its own, and in a sum


@dataclass(frozen=True)
class Evidence:
    """The unsmoothed products from which pooled estimates and all statistics follow."""

    layout: Layout
    channels: dict[int, ChannelEvidence]
    pairs: dict[Pair, PairEvidence]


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
