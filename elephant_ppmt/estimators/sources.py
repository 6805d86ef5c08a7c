"""Channels that can be transformed a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..multitaper.evidence import Profile, Sums
from ..multitaper.layout import Layout
from ..multitaper.tapers import boxcar, eigencoefficients, power_of, row_blocks, tapered_transform


@dataclass(frozen=True)
class Transformed:
    """A channel in some rows. Coefficients are (taper, row, frequency), zero in unusable rows."""

    weighted: np.ndarray
    summed: np.ndarray  # the very same array, unless the channel is a population
    sums: Sums


class Source(Protocol):
    """A channel."""

    usable: np.ndarray  # mask of the rows
    diagnostics: dict[str, Any]

    def transform(self, rows: np.ndarray) -> Transformed:
        """Return the channel in some rows."""

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return its plain transform (row, Fourier frequency), to lead a population's weights."""

    def profile(self) -> Profile:
        """Return what holds in all rows."""


class Series:
    """A `Source` without spiking noise. `read` gives (row, bin), NaN in unusable rows."""

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        usable: np.ndarray,
        layout: Layout,
        spikes: np.ndarray | None = None,
    ) -> None:
        self._read, self.usable, self._layout = read, usable, layout
        self._spikes = np.zeros(layout.n_rows) if spikes is None else spikes
        self.diagnostics: dict[str, Any] = {}
        if layout.evoked_removed:
            self._find_evoked()

    @classmethod
    def held(cls, values: np.ndarray, layout: Layout, spikes: np.ndarray | None = None) -> Series:
        """Return the channel of an array (row, bin)."""
        return cls(values.__getitem__, np.isfinite(values[:, 0]), layout, spikes)

    @classmethod
    def missing(cls, layout: Layout) -> Series:
        """Return a channel without usable rows."""
        return cls.held(np.broadcast_to(np.nan, (layout.n_rows, layout.window_bins)), layout)

    def transform(self, rows: np.ndarray) -> Transformed:
        """Return the channel in some rows."""
        values, usable = self._samples(rows)
        coefficients = eigencoefficients(values, self._layout)
        coefficients[:, ~usable] = 0
        sums = Sums.plain(power_of(coefficients), usable, self._spikes[rows])
        return Transformed(coefficients, coefficients, sums)

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return the plain transform (row, Fourier frequency)."""
        layout = self._layout
        values, usable = self._samples(rows)
        (plain,) = tapered_transform(
            values, boxcar(layout), 1 / layout.window_bins, layout.n_fourier
        )
        plain[~usable] = 0
        return plain

    def profile(self) -> Profile:
        """Return a profile without noise."""
        return Profile.plain(self._layout.n_frequencies)

    def _samples(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._read(rows)
        if self._layout.evoked_removed:
            windows = self._layout.row_window[rows]
            values = (values - self._mean[windows]) * self._scale[windows]
        return values, self.usable[rows] & np.isfinite(values[:, 0])

    def _find_evoked(self) -> None:
        """Find each window's mean over trials, and what restores the variance without it."""
        layout = self._layout
        total = np.zeros((layout.n_windows, layout.window_bins))
        trials = np.zeros((layout.n_windows, 1))
        for part in row_blocks(layout.n_rows, layout.window_bins):
            rows = layout.time_order[part]
            values = self._read(rows)
            np.add.at(total, layout.row_window[rows], np.nan_to_num(values))
            np.add.at(trials, layout.row_window[rows], np.isfinite(values[:, :1]))
        trials[trials < 2] = np.nan  # one trial is all mean
        self._mean = total / trials
        self._scale = np.sqrt(trials / (trials - 1))
        self.usable = self.usable & np.isfinite(trials[layout.row_window, 0])
