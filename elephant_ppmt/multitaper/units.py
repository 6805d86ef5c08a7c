"""The spikes of an ensemble's units, row by row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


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
    lateness: float = 0.0  # bins by which rounded spikes lie after their bin's centre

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

    def take(self, rows: np.ndarray) -> Units:
        """Return the same spikes with only some of the rows."""
        return replace(self, starts=self.starts[rows], observed=self.observed[:, rows])

    def spikes(self, rows: np.ndarray, units: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts (unit, row) of some rows, and each of those spikes' bin in its row."""
        first, counts = (values[units, rows].ravel() for values in self._runs)
        origins = self._origins(rows)[units].ravel()
        places = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return counts.reshape(-1, len(rows)), self.keys[places] - np.repeat(origins, counts)

    def dense(self, rows: np.ndarray, units: slice = slice(None)) -> np.ndarray:
        """Return the counts in each bin of some rows, as (unit, row, bin)."""
        counts, bins = self.spikes(rows, units)
        trains = np.repeat(np.arange(counts.size) * self.window_bins, counts.ravel())
        dense = np.bincount(trains + bins, minlength=counts.size * self.window_bins)
        return dense.reshape(*counts.shape, -1)

    def padded(self, units: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray:
        """Return the bins of the first spikes of some (unit, row), filled up with `window_bins`."""
        first, counts = (values[units, rows][:, None] for values in self._runs)
        places, origins = np.arange(width), units * self.n_bins + self.starts[rows]
        bins = self.keys.take(first + places, mode="clip") - origins[:, None]
        return np.where(places < counts, bins, self.window_bins)

    def regrouped(self, groups: np.ndarray, places: np.ndarray) -> Units:
        """Return the counted spikes, with those of each (unit, row) added to a group's in a row."""
        n_groups, n_rows, length = int(groups.max()) + 1, int(places.max()) + 1, self.window_bins
        counts, bins = self.spikes(np.arange(len(self.starts)))
        trains = np.broadcast_to(groups * n_rows + places, counts.shape)
        observed = np.bincount(trains[self.observed], minlength=n_groups * n_rows) > 0
        keys = np.sort(np.repeat(trains.ravel(), counts.ravel()) * length + bins)
        starts = np.arange(n_rows) * length
        observed = observed.reshape(-1, n_rows)
        return replace(
            self,
            keys=keys,
            n_units=n_groups,
            n_bins=n_rows * length,
            starts=starts,
            observed=observed,
        )

    def merged(self) -> Units:
        """Return all counted spikes as those of one unit."""
        if (self.observed == self.usable).all():
            keys = np.sort(self.keys % self.n_bins)
            return replace(self, keys=keys, n_units=1, observed=self.usable[None])
        return self.regrouped(np.zeros((1, 1), dtype=int), np.arange(len(self.starts)))

    def active(self) -> Units:
        """Return the units that have counted spikes, in an order that those alone decide."""
        totals, moments = self.counts.sum(axis=1), self.counts @ np.arange(len(self.starts))
        order = [u for u in np.lexsort((moments, totals)).tolist() if totals[u]]
        if order == list(range(self.n_units)):
            return self
        # Only the keys from the first row to the last are copied, as a group may have few rows.
        origins = np.arange(self.n_units)[:, None] * self.n_bins
        span = origins + np.array([self.starts.min(), self.starts.max() + self.window_bins])
        ends = np.searchsorted(self.keys, span.astype(self.keys.dtype))
        parts = [
            self.keys[slice(*ends[u])].astype(np.int64) + (n - u) * self.n_bins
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
