"""Spike trains as the predictors of a signal at some lags."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays.samples import Samples
from ..basics.neo_types import loaded
from ..basics.physical_units import spike_seconds

_SPECTRUM_SECONDS = 0.5  # per piece of the weighting spectrum, which resolves 2 Hz


class LaggedSpikes:
    """Each unit's spikes on the signal's samples, shared between the two nearest."""

    def __init__(self, trains: list[Any], samples: Samples, lags: tuple[float, float]) -> None:
        self.rate, n_samples = samples.rate, samples.signal.shape[0]
        first, last = int(np.floor(lags[0] * self.rate)), int(np.ceil(lags[1] * self.rate))
        self.offsets = np.arange(first, last + 1)  # the lags in samples
        self.piece = max(round(_SPECTRUM_SECONDS * self.rate), 4 * len(self.offsets))
        if n_samples < 4 * self.piece:
            raise ValueError(
                f"the signal must last {4 * self.piece / self.rate:g} s or more, to show its "
                "spectrum"
            )
        self._margin = int(np.abs(self.offsets).max()) + 2
        self._length = n_samples + 4 * self._margin
        distinct = {id(train): train for train in trains}.values()
        rows = [self._row(spike_seconds(loaded(train)) - samples.start) for train in distinct]
        rows = [row for row in rows if row.nnz]
        if not rows:
            raise ValueError("no spike lies within the signal's time; put them on one clock")
        self._matrix = sparse.vstack(rows, "csr")
        reach = self.piece + len(self.offsets)
        self.correlations = np.array([_correlation(row, reach) for row in rows])

    def _row(self, times: np.ndarray) -> sparse.csr_array:
        places = times * self.rate + 2 * self._margin
        places = places[(places >= self._margin) & (places < self._length - self._margin - 1)]
        below = places.astype(int)
        heights = np.append(1 - places + below, places - below)
        columns = np.append(below, below + 1)
        return sparse.csr_array((heights, (0 * columns, columns)), (1, self._length))

    def counts(self) -> np.ndarray:
        """Return the spikes of all units in each sample."""
        return np.asarray(self._matrix.sum(axis=0))[2 * self._margin : -2 * self._margin]

    def around(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the values at each lag from each unit's spikes, (unit, lag)."""
        padded = np.pad(values, 3 * self._margin)
        return np.column_stack(
            [self._matrix @ padded[self._margin + k :][: self._length] for k in self.offsets]
        )

    def waves(self, kernels: np.ndarray) -> np.ndarray:
        """Return the signal that kernels (unit, lag) on the spikes make."""
        n, total = self._length - 4 * self._margin, 0
        for lag, heights in zip(self.offsets, kernels.T, strict=True):
            total = total + (heights @ self._matrix)[2 * self._margin - lag :][:n]
        return np.asarray(total)


def _correlation(row: sparse.csr_array, reach: int) -> np.ndarray:
    """Return a train's sums of products at lags 0 .. reach - 1."""
    places, heights, sums = row.indices, row.data, np.zeros(reach)
    for step in range(len(places)):
        lags = places[step:] - places[: len(places) - step]
        if not (near := lags < reach).any():
            break
        sums += np.bincount(lags[near], (heights[step:] * heights[: len(lags)])[near], reach)
    return sums
