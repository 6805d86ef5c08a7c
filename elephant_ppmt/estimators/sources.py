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


class Spiking(Protocol):
    """An ensemble whose spiking noise is allowed for."""

    @property
    def profiles(self) -> dict[Leader, Profile]:
        """What holds for each of its entries in all rows."""

    @property
    def members(self) -> Members | None:
        """Its units, if coupled power is their mean."""

    @property
    def is_weighted(self) -> bool:
        """Whether its entries differ from its summed spikes."""

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the channel in some rows."""


class Series:
    """A channel without spiking noise: a signal, or the series that stands for an ensemble."""

    members = None
    is_weighted = False

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        layout: Layout,
        n_spikes: np.ndarray | None = None,
        lateness: float = 0.0,
    ) -> None:
        """`read` gives (row, bin). An ensemble has `n_spikes` in each row."""
        self._read, self._layout = read, layout
        self._evoked = self._mean_over_trials() if layout.evoked_removed else None
        self.lateness = lateness
        self.n_spikes = np.zeros(layout.n_rows) if n_spikes is None else n_spikes
        self.has_data = n_spikes is None or bool(n_spikes.any())
        self.profiles: dict[Leader, Profile] = {None: Profile.plain(layout.n_frequencies)}

    @classmethod
    def silent(cls, layout: Layout) -> Series:
        """Return an ensemble without spikes."""
        zeros = np.broadcast_to(np.float32(0), (layout.n_rows, layout.window_bins))
        return cls(zeros.__getitem__, layout, np.zeros(layout.n_rows))

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return the plain transform (row, Fourier frequency), to lead a population's weights."""
        layout = self._layout
        step = 1 / layout.window_bins
        return tapered_transform(self.samples(rows), boxcar(layout), step, layout.n_fourier)[0]

    def samples(self, rows: np.ndarray) -> np.ndarray:
        """Return (row, bin) in single precision, less any evoked response."""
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


Source = Series | Spiking


class Fit(NamedTuple):
    """A channel that is ready to be transformed, and how its fit went."""

    source: Source
    diagnostics: dict[str, Any]


def transform_series(channels: list[Series], rows: np.ndarray, layout: Layout) -> Transformed:
    """Return several channels in some rows, as the entries of one."""
    samples = np.concatenate([channel.samples(rows) for channel in channels])
    shape = layout.n_tapers, len(channels), len(rows), layout.n_frequencies
    coefficients = eigencoefficients(samples, layout).reshape(shape)
    for place, channel in enumerate(channels):
        if channel.lateness:
            coefficients[:, place] *= delayed(channel.lateness, layout.cycles_per_bin, shape[3])
    power = power_of(coefficients).swapaxes(0, 1)
    ones = np.ones((len(rows), 1, 1))
    sums = Sums(
        power=power,
        summed_power=power,
        shared=power,
        n_rows=ones,
        rate=ones * np.array([[channel.has_data] for channel in channels]),
        rate_product=ones,
        n_spikes=np.array([channel.n_spikes[rows] for channel in channels]).T[..., None],
    )
    return Transformed(coefficients.transpose(3, 1, 0, 2), sums)
