"""Channels that can be transformed a few rows at a time. All their rows are usable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..multitaper.blocks import Chunk
from ..multitaper.evidence import Profile, Sums
from ..multitaper.layout import Layout
from ..multitaper.tapers import (
    boxcar,
    delayed,
    eigencoefficients,
    power_of,
    row_blocks,
    tapered_transform,
)


def flat(coefficients: np.ndarray, rows: slice) -> np.ndarray:
    """Return some rows of (frequency, series, taper, row), with the last two axes joined."""
    return coefficients[..., rows].reshape(*coefficients.shape[:2], -1)


Leader = int | None
"""The signal that an entry's weights follow; None for the entry of a channel's own power."""


class UnitRows(NamedTuple):
    """The counts of each of an ensemble's units in some rows."""

    coefficients: np.ndarray  # (frequency, unit, taper, row)
    power: np.ndarray  # (frequency, unit, row)
    rates: np.ndarray  # (row, unit), relative to each unit's mean


class Transformed(NamedTuple):
    """A channel in some rows. Its entries are in the order of its `profiles`."""

    coefficients: np.ndarray  # (frequency, entry, taper, row)
    sums: Sums  # (row, entry, ...); an array that all entries share has only one
    summed: np.ndarray | None = None  # the summed spikes, if no entry is those
    units: UnitRows | None = None  # if there are several


class Members(Protocol):
    """The units of an ensemble that has several."""

    n_spikes: np.ndarray  # of each unit
    means: np.ndarray  # its mean count per bin


class Source(Protocol):
    """A channel."""

    profiles: dict[Leader, Profile]  # of each entry
    diagnostics: dict[str, Any]

    @property
    def members(self) -> Members | None:
        """Its units, if coupled power is their mean."""

    @property
    def is_weighted(self) -> bool:
        """Whether its entries differ from its summed spikes."""

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the channel in some rows."""


class Series:
    """A `Source` without spiking noise: a signal, or the series that stands for an ensemble."""

    members, is_weighted = None, False

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        layout: Layout,
        n_spikes: np.ndarray | None = None,
        lateness: float = 0.0,
    ) -> None:
        """`read` gives (row, bin). An ensemble has `n_spikes` in each row."""
        self._read, self._layout, self._lateness = read, layout, lateness
        self._n_spikes = np.zeros(layout.n_rows) if n_spikes is None else n_spikes
        self._has_data = n_spikes is None or bool(n_spikes.any())
        self._evoked = self._mean_over_trials() if layout.evoked_removed else None
        self.profiles: dict[Leader, Profile] = {None: Profile.plain(layout.n_frequencies)}
        self.diagnostics: dict[str, Any] = {}

    @classmethod
    def silent(cls, layout: Layout) -> Series:
        """Return an ensemble without spikes."""
        zeros = np.broadcast_to(np.float32(0), (layout.n_rows, layout.window_bins))
        return cls(zeros.__getitem__, layout, np.zeros(layout.n_rows))

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the channel in some rows."""
        return Series.together([self], chunk)

    @staticmethod
    def together(channels: list[Series], chunk: Chunk) -> Transformed:
        """Return several channels in some rows, as the entries of one."""
        layout, rows = channels[0]._layout, chunk.rows
        samples = np.concatenate([channel._samples(rows) for channel in channels])
        shape = layout.n_tapers, len(channels), len(rows), layout.n_frequencies
        coefficients = eigencoefficients(samples, layout).reshape(shape)
        for place, channel in enumerate(channels):
            if lateness := channel._lateness:
                coefficients[:, place] *= delayed(lateness, layout.cycles_per_bin, shape[3])
        power, ones = power_of(coefficients).swapaxes(0, 1), np.ones((len(rows), 1, 1))
        sums = Sums(
            power=power,
            summed_power=power,
            shared=power,
            n_rows=ones,
            rate=ones * np.array([[channel._has_data] for channel in channels]),
            rate_product=ones,
            n_spikes=np.array([channel._n_spikes[rows] for channel in channels]).T[..., None],
        )
        return Transformed(coefficients.transpose(3, 1, 0, 2), sums)

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return the plain transform (row, Fourier frequency), to lead a population's weights."""
        layout = self._layout
        step = 1 / layout.window_bins
        return tapered_transform(self._samples(rows), boxcar(layout), step, layout.n_fourier)[0]

    def _samples(self, rows: np.ndarray) -> np.ndarray:
        values = self._read(rows)
        if self._evoked is not None:
            mean, scale = (part[self._layout.row_window[rows]] for part in self._evoked)
            values = (values - mean) * scale
        if values.dtype != np.float32:  # without an offset, single precision is enough
            values = (values - values[:, :1]).astype(np.float32)
        return values

    def _mean_over_trials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's mean over trials, and what restores the variance without it."""
        layout = self._layout
        total = np.zeros((layout.n_windows, layout.window_bins))
        for part in row_blocks(layout.n_rows, layout.window_bins):
            rows = layout.time_order[part]
            np.add.at(total, layout.row_window[rows], self._read(rows))
        n_trials = np.bincount(layout.row_window)[:, None]
        return total / n_trials, np.sqrt(n_trials / (n_trials - 1))
