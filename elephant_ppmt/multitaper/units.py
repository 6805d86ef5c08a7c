"""The spikes of an ensemble's units, and their Fourier sums in each row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from .layout import Layout
from .tapers import row_blocks, tapered_transform

_LARGEST_TABLE = 1 << 22  # bins times frequencies; a larger table of waves outgrows the caches
_SPARSE_UP_TO = 3  # spikes times frequencies per bin of a row, at which an FFT costs as much


@dataclass(frozen=True)
class Units:
    """Spikes as bin numbers on one axis, along which the trials follow each other."""

    keys: np.ndarray  # unit * n_bins + bin, sorted
    n_units: int
    n_bins: int
    starts: np.ndarray  # (row,): each row's first bin
    window_bins: int
    observed: np.ndarray  # (unit, row); a unit's spikes count only in the rows that it has
    hidden: float = 0.0  # the spikes of other units that sorting lost around each spike

    @property
    def usable(self) -> np.ndarray:
        """Mask of the rows that hold data."""
        return np.asarray(self.observed.any(axis=0))

    @property
    def counts(self) -> np.ndarray:
        """Spikes of each (unit, row)."""
        return self._runs[1]

    @property
    def counted(self) -> np.ndarray:
        """Mask of the keys that count in some row."""
        first, counts = (values.ravel() for values in self._runs)
        size = len(self.keys) + 1
        steps = np.bincount(first, minlength=size) - np.bincount(first + counts, minlength=size)
        return np.cumsum(steps[:-1]) > 0

    def spikes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts (unit, row) of some rows, and each of those spikes' bin in its row."""
        first, counts = (values[:, rows].ravel() for values in self._runs)
        origins = self._origins(rows).ravel()
        places = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return counts.reshape(self.n_units, -1), self.keys[places] - np.repeat(origins, counts)

    def regrouped(self, groups: np.ndarray, places: np.ndarray) -> Units:
        """Return the counted spikes, with those of each (unit, row) added to a group's in a row."""
        n_groups, n_rows, length = int(groups.max()) + 1, int(places.max()) + 1, self.window_bins
        counts, bins = self.spikes(np.arange(len(self.starts)))
        cells = np.broadcast_to(groups * n_rows + places, counts.shape)
        observed = np.bincount(cells[self.observed], minlength=n_groups * n_rows) > 0
        keys = np.sort(np.repeat(cells.ravel(), counts.ravel()) * length + bins)
        starts = np.arange(n_rows) * length
        observed = observed.reshape(-1, n_rows)
        return Units(keys, n_groups, n_rows * length, starts, length, observed, self.hidden)

    def merged(self) -> Units:
        """Return all counted spikes as those of one unit."""
        return self.regrouped(np.zeros((1, 1), dtype=int), np.arange(len(self.starts)))

    def active(self) -> Units:
        """Return the units that have counted spikes, in an order that those alone decide."""
        totals, moments = self.counts.sum(axis=1), self.counts @ np.arange(len(self.starts))
        order = [u for u in np.lexsort((moments, totals)).tolist() if totals[u]]
        if order == list(range(self.n_units)):
            return self
        ends = np.searchsorted(self.keys, np.arange(self.n_units + 1) * self.n_bins)
        parts = [
            self.keys[ends[u] : ends[u + 1]].astype(np.int64) + (n - u) * self.n_bins
            for n, u in enumerate(order)
        ]
        keys = np.concatenate([self.keys[:0], *parts]).astype(self.keys.dtype)
        return replace(self, keys=keys, n_units=len(order), observed=self.observed[order])

    def _origins(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.arange(self.n_units)[:, None] * self.n_bins + self.starts[rows]

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the keys of each (unit, row) start, and how many count."""
        origins = self._origins(slice(None))
        ends = np.array([origins, origins + self.window_bins], self.keys.dtype)
        first, stop = np.searchsorted(self.keys, ends).astype(np.int32)
        return first, (stop - first) * self.observed


class UnitTransform:
    """Each unit's demeaned counts under some tapers, at 1 .. n times `step` cycles per bin."""

    def __init__(
        self, units: Units, layout: Layout, tapers: np.ndarray, step: float, n: int
    ) -> None:
        self._units, self._windows = units, layout.row_window
        self._tapers, self._step, self._n = tapers.astype(np.float32), step, n
        self._evoked: tuple[np.ndarray, np.ndarray] | None = None
        if layout.evoked_removed:
            self._find_evoked(layout)

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums (taper, unit, row, frequency), and their Poisson power (unit, row)."""
        counts, bins = self._units.spikes(rows)
        n_tapers, length = self._tapers.shape
        cells = np.repeat(np.arange(counts.size), counts.ravel())
        heights = self._tapers.take(bins, axis=1)
        few = len(bins) * self._n < _SPARSE_UP_TO * length * counts.size
        if few and length * self._n <= _LARGEST_TABLE:
            values = self._sum_waves(counts.ravel(), bins, heights)
        else:
            dense = np.bincount(cells * length + bins, minlength=counts.size * length)
            series = dense.astype(np.float32).reshape(-1, length)
            values = tapered_transform(series, self._tapers, self._step, self._n)
        values = values.reshape(n_tapers, *counts.shape, self._n)
        shot = np.bincount(cells, np.sum(heights**2, axis=0), counts.size).reshape(counts.shape)
        if self._evoked is not None:
            per_spike, scale = (part.take(self._windows[rows], axis=-2) for part in self._evoked)
            values -= per_spike * counts[..., None].astype(np.float32)
            values *= scale
        return values, shot

    def evoked(self) -> np.ndarray | None:
        """Return what is subtracted per spike, shape (taper, unit, window, frequency)."""
        return self._evoked and self._evoked[0]

    def blocks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split rows so that a block's sums stay in the cache."""
        size = self._units.n_units * max(len(self._tapers) * self._n, self._tapers.shape[1]) // 2
        return [rows[block] for block in row_blocks(len(rows), size)]

    def _sum_waves(self, counts: np.ndarray, bins: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Add up one wave per spike, and one for the mean. With few spikes that beats an FFT."""
        n_tapers, length = self._tapers.shape
        ends = np.cumsum(counts)
        weights = np.insert(heights, ends, -counts / length, axis=1)
        waves = np.tile(np.insert(bins.astype(np.int32), ends, length), (n_tapers, 1))
        waves[:, ends + np.arange(len(ends))] += np.arange(n_tapers, dtype=np.int32)[:, None]
        firsts = np.cumsum(np.append(0, np.tile(counts + 1, n_tapers)), dtype=np.int32)
        table = _waves(self._tapers.tobytes(), length, self._step, self._n)
        shape = len(firsts) - 1, len(table)
        return (sparse.csr_array((weights.ravel(), waves.ravel(), firsts), shape) @ table).view(
            np.complex64
        )

    def _find_evoked(self, layout: Layout) -> None:
        """Find each window's mean per spike, so that a trial loses it in proportion to its own."""
        units = self._units
        shape = len(self._tapers), units.n_units, layout.n_windows, self._n
        total = np.zeros(shape, np.complex64)
        for rows in self.blocks(np.arange(layout.n_rows)):
            windows, firsts = np.unique(self._windows[rows], return_index=True)
            total[:, :, windows] += np.add.reduceat(self(rows)[0], firsts, axis=2)
        spikes = layout.sum_trials(units.counts.T).T.clip(1)[..., None].astype(np.float32)
        trials = layout.sum_trials(units.observed.T.astype(int)).T.clip(2)[..., None]
        self._evoked = total / spikes, np.sqrt(trials / (trials - 1), dtype=np.float32)


@lru_cache(maxsize=4)
def _waves(tapers: bytes, length: int, step: float, n: int) -> np.ndarray:
    """Return the transform of a spike in each bin, then of each taper, as pairs of reals."""
    turns = np.outer(np.arange(length) * step, np.arange(1, n + 1)) % 1
    angles = (-2 * np.pi * turns).astype(np.float32)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(length, -1)
    return np.vstack([waves, np.frombuffer(tapers, np.float32).reshape(-1, length) @ waves])
