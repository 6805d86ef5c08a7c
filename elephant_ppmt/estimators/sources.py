"""Channels that can be transformed a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..multitaper.evidence import Profile, Rows
from ..multitaper.layout import Layout
from ..multitaper.tapers import eigencoefficients, power_of, row_blocks


@dataclass(frozen=True)
class Block:
    """A channel in some rows."""

    coefficients: np.ndarray  # (taper, row, frequency); zero in unusable rows
    rows: Rows
    tally: np.ndarray  # what its Source wants to know of all rows, once they are added up


class Source(Protocol):
    """A channel."""

    diagnostics: dict[str, Any]

    def transform(self, rows: np.ndarray) -> Block:
        """Return the channel in some rows."""

    def profile(self, tally: np.ndarray, tapers: np.ndarray) -> Profile:
        """Return what holds in all rows, given the sum of their tallies."""


class Series:
    """A `Source` without spiking noise. `read` gives (row, bin), NaN in unusable rows."""

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        layout: Layout,
        spikes: np.ndarray | None = None,
    ) -> None:
        self._read, self._layout, self.diagnostics = read, layout, dict[str, Any]()
        self._spikes = np.zeros(layout.n_rows) if spikes is None else spikes
        if layout.evoked_removed:
            total = np.zeros((layout.n_windows, layout.window_bins))
            trials = np.zeros((layout.n_windows, 1))
            for block in row_blocks(layout.n_rows, layout.window_bins):
                values = read(rows := layout.time_order[block])
                np.add.at(total, layout.row_window[rows], np.nan_to_num(values))
                np.add.at(trials, layout.row_window[rows], np.isfinite(values[:, :1]))
            trials[trials < 2] = np.nan  # one trial is all mean
            self._mean, self._scale = total / trials, np.sqrt(trials / (trials - 1))

    @classmethod
    def missing(cls, layout: Layout) -> Series:
        """Return a channel without usable rows."""
        return cls(np.broadcast_to(np.nan, (layout.n_rows, layout.window_bins)).__getitem__, layout)

    def transform(self, rows: np.ndarray) -> Block:
        """Return the channel in some rows."""
        values = self._read(rows)
        if self._layout.evoked_removed:
            windows = self._layout.row_window[rows]
            values = (values - self._mean[windows]) * self._scale[windows]
        usable = np.isfinite(values[:, 0])
        coefficients = eigencoefficients(values, self._layout)
        coefficients[:, ~usable] = 0
        return Block(
            coefficients,
            Rows.plain(power_of(coefficients), usable, self._spikes[rows]),
            np.zeros(1),
        )

    def profile(self, tally: np.ndarray, tapers: np.ndarray) -> Profile:
        """Return a profile without noise."""
        return Profile.plain(tapers)
