"""The Fourier transform of each unit's spikes in each segment."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import sger

from .data import BinnedSpikes
from .multitaper import (
    boxcar,
    delayed,
    fourier,
    power_of,
    scaled_tapers,
    tapered_transform,
)
from .numerics import cache_slices
from .windows import WindowGrid

_LARGEST_TABLE = 1 << 22  # values; larger tables of waves outgrow the caches
_SMALL_TABLE = 1 << 16  # values, up to which whole waves stay in the fastest caches
_SPARSE_UP_TO = 12  # spikes times frequencies per bin of a segment, at which an FFT costs as much


class _Waves(NamedTuple):
    """A spike's wave at frequency a * n_fine + c is its `coarse` value a times its `fine` value c.

    So the sum over a segment's spikes is one small matrix product. Both are laid out as real
    numbers whose product is the complex one, and end in a bin of zeros.
    """

    coarse: np.ndarray  # (bin, 2, taper * n_coarse), with the tapers in it
    fine: np.ndarray  # (bin, 2, 2 * n_fine)
    mean: np.ndarray  # the sums of one spike that is spread over the segment


class UnitTransform:
    """Each unit's demeaned counts under some tapers, at 1 .. n times `step` cycles per bin."""

    def __init__(
        self, units: BinnedSpikes, grid: WindowGrid, tapers: np.ndarray, step: float, n: int
    ) -> None:
        self.spikes, self._windows = units, grid.segment_window
        self._tapers, self._step, self._n = tapers.astype(np.float32), step, n
        self._evoked: tuple[np.ndarray, np.ndarray] | None = None
        if grid.evoked_removed:
            self._find_evoked(grid)

    @classmethod
    def tapered(cls, units: BinnedSpikes, grid: WindowGrid) -> UnitTransform:
        """Return the transform that gives eigencoefficients on the frequency grid."""
        return cls(units, grid, scaled_tapers(grid), grid.cycles_per_bin, grid.n_frequencies)

    @classmethod
    def untapered(cls, units: BinnedSpikes, grid: WindowGrid, n: int) -> UnitTransform:
        """Return the plain transform at a window's first `n` Fourier frequencies."""
        return cls(units, grid, boxcar(grid), 1 / grid.window_bins, n)

    def __call__(self, segments: np.ndarray, units: slice = slice(None)) -> np.ndarray:
        """Return the sums, shape (unit, segment, taper, frequency)."""
        counts, (n_tapers, length) = self.spikes.counts[units, segments], self._tapers.shape
        few = counts.sum() * self._n < _SPARSE_UP_TO * length * counts.size
        few = few and counts.max() <= length  # a longer sum of waves would lose precision
        if few and length * n_tapers * self._n <= _SMALL_TABLE:
            values = self._sum_whole_waves(segments, units)
        elif few and 6 * length * _n_fine(n_tapers, self._n) <= _LARGEST_TABLE:
            values = self._sum_waves(segments, units.start or 0, counts.ravel())
        else:
            series = self.spikes.dense(segments, units).astype(np.float32).reshape(-1, length)
            values = tapered_transform(series, self._tapers, self._step, self._n).swapaxes(0, 1)
        values = values.reshape(*counts.shape, n_tapers, -1)[..., : self._n]
        if self.spikes.lateness:
            values *= delayed(self.spikes.lateness, self._step, self._n)
        if self._evoked is not None:
            per_spike, scale = (part[units, self._windows[segments]] for part in self._evoked)
            values -= per_spike * counts[..., None, None].astype(np.float32)
            values *= scale
        return values

    def by_units(self, segments: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few units at a time with their sums, which then stay in the cache."""
        for units in cache_slices(self.spikes.n_units, len(segments) * self._segment_size // 4):
            yield units, self(segments, units)

    def each_unit(self, segments: np.ndarray) -> UnitCoefficients:
        """Return all units in some segments, laid out for one matrix product per frequency."""
        spikes, n_tapers = self.spikes, len(self._tapers)
        coefficients = np.empty((self._n, spikes.n_units, n_tapers, len(segments)), np.complex64)
        power = np.empty((self._n, spikes.n_units, len(segments)), np.float32)
        for units, values in self.by_units(segments):
            coefficients[:, units] = values.transpose(3, 0, 2, 1)
            power[:, units] = power_of(values, (2,)).transpose(2, 0, 1)
        rates = spikes.counts[:, segments].T / (spikes.means * spikes.window_bins)
        return UnitCoefficients(coefficients, power, rates)

    def shot(self, segments: np.ndarray) -> np.ndarray:
        """Return the power (unit, segment) that Poisson spikes at the same times would have."""
        counts, bins = self.spikes.in_segments(segments)
        trains = np.repeat(np.arange(counts.size), counts.ravel())
        energy = np.sum(self._tapers**2, axis=0)
        return np.bincount(trains, energy[bins], counts.size).reshape(counts.shape)

    def evoked(self) -> np.ndarray | None:
        """Return what is subtracted per spike, shape (unit, window, taper, frequency)."""
        return self._evoked and self._evoked[0]

    def blocks(self, segments: np.ndarray) -> list[np.ndarray]:
        """Split segments so that a block's sums stay in the cache."""
        size = self.spikes.n_units * self._segment_size
        return [segments[block] for block in cache_slices(len(segments), size)]

    @property
    def _segment_size(self) -> int:
        return max(len(self._tapers) * self._n, self._tapers.shape[1]) // 2

    def _sum_whole_waves(self, segments: np.ndarray, units: slice) -> np.ndarray:
        """Add up one demeaned wave per spike by a sparse matrix product, for short windows."""
        length = self._tapers.shape[1]
        waves = _whole_waves(self._tapers.tobytes(), length, self._step, self._n)
        counts, bins = self.spikes.in_segments(segments, units)
        trains = np.ones(len(bins), np.float32), bins, np.append(0, np.cumsum(counts))
        sums = sparse.csr_array(trains, shape=(counts.size, length)) @ waves
        return np.asarray(sums).view(np.complex64)

    def _sum_waves(self, segments: np.ndarray, first_unit: int, counts: np.ndarray) -> np.ndarray:
        """Add up one wave per spike, less the mean. With few spikes that beats an FFT."""
        waves = _waves(self._tapers.tobytes(), self._tapers.shape[1], self._step, self._n)
        trains = first_unit * len(segments) + np.arange(len(counts))
        values = self._products(waves, segments, trains, counts)
        values = values.reshape(len(counts), -1)
        values = sger(-1, waves.mean, counts, a=values.T, overwrite_a=True).T
        return np.asarray(values.view(np.complex64))

    def _products(
        self, waves: _Waves, segments: np.ndarray, trains: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Return the sums of some trains, each of one unit in one segment.

        They are padded to one width, and the far fuller ones are done apart.
        """
        width = max(min(counts.max(), 3 * counts.sum() // (2 * len(counts)) + 1), 1)
        bins = self.spikes.padded(trains // len(segments), segments[trains % len(segments)], width)
        coarse = waves.coarse.take(bins, axis=0).reshape(len(bins), 2 * width, -1)
        fine = waves.fine.take(bins, axis=0).reshape(len(bins), 2 * width, -1)
        values = coarse.swapaxes(1, 2) @ fine
        if (fuller := counts > width).any():
            values[fuller] = self._products(waves, segments, trains[fuller], counts[fuller])
        return values

    def _find_evoked(self, grid: WindowGrid) -> None:
        """Find each window's mean per spike, so that a trial loses it in proportion to its own."""
        units = self.spikes
        total = np.zeros((units.n_units, grid.n_windows, len(self._tapers), self._n), np.complex64)
        for segments in self.blocks(np.arange(grid.n_segments)):
            windows, firsts = np.unique(self._windows[segments], return_index=True)
            total[:, windows] += np.add.reduceat(self(segments), firsts, axis=1)
        spikes = grid.sum_trials(units.counts.T).T.clip(1)[..., None, None].astype(np.float32)
        trials = grid.sum_trials(units.observed.T.astype(int)).T.clip(2)[..., None, None]
        self._evoked = total / spikes, np.sqrt(trials / (trials - 1), dtype=np.float32)


def _n_fine(n_tapers: int, n: int) -> int:
    """Return how many fine frequencies keep both tables small, and fill vector registers."""
    return 8 * max(round(np.sqrt(n_tapers * n / 2) / 8), 1)


@lru_cache(maxsize=4)
def _whole_waves(tapers: bytes, length: int, step: float, n: int) -> np.ndarray:
    """Return the transform of a spike in each bin, as (bin, taper * frequency * 2) real numbers."""
    heights = np.frombuffer(tapers, np.float32).reshape(-1, length)
    waves = np.exp(-2j * np.pi * step * np.outer(np.arange(length), np.arange(1, n + 1)))
    waves = (heights.T[:, :, None] * waves[:, None]).reshape(length, -1)
    return np.ascontiguousarray(waves - waves.mean(axis=0), np.complex64).view(np.float32)


@lru_cache(maxsize=4)
def _waves(tapers: bytes, length: int, step: float, n: int) -> _Waves:
    heights = np.frombuffer(tapers, np.float32).reshape(-1, length)
    n_fine = _n_fine(len(heights), n)
    starts = np.arange(0, n, n_fine)
    coarse, fine = (
        np.exp(-2j * np.pi * step * np.outer(np.arange(length), steps))
        for steps in (starts, np.arange(1, n_fine + 1))
    )
    coarse = (heights.T[:, :, None] * coarse[:, None]).reshape(length, -1)
    tables = np.stack([coarse.real, coarse.imag], 1), np.stack([fine, 1j * fine], 1).view(float)
    mean = fourier(heights.astype(float), step, len(starts) * n_fine + 1)[:, 1:] / length
    coarse, fine = (np.pad(table.astype(np.float32), ((0, 1), (0, 0), (0, 0))) for table in tables)
    return _Waves(coarse, fine, mean.astype(np.complex64).ravel().view(np.float32))


class UnitCoefficients(NamedTuple):
    """The counts of each of an ensemble's units in some segments."""

    coefficients: np.ndarray  # (frequency, unit, taper, segment)
    power: np.ndarray  # (frequency, unit, segment)
    rates: np.ndarray  # (segment, unit), relative to each unit's mean


def evoked_power(
    transform: UnitTransform, shares: np.ndarray, floor: np.ndarray, grid: WindowGrid
) -> np.ndarray:
    """Return the power of the mean relative rate over trials, less its spiking noise."""
    per_spike = transform.evoked()
    if per_spike is None:
        return np.zeros(grid.n_frequencies)
    mean = np.einsum("u,uwkf->kwf", shares * grid.window_bins, per_spike)
    trials = np.bincount(grid.segment_window)
    power = trials @ power_of(mean) / grid.binning_gain
    return np.asarray((power - floor * grid.n_windows).clip(0) / grid.n_segments)
