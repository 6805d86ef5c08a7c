"""Spike trains as the predictors of a signal at some lags."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays.samples import Samples
from ..basics.neo_types import loaded
from ..basics.physical_units import spike_seconds

_SPECTRUM_SECONDS = 0.5  # per piece of the weighting spectrum, which resolves 2 Hz
_BLOCK = 1 << 16  # samples to work on at a time, at least
_GATHERED = 1 << 17  # values around spikes, at a time


class LaggedSpikes:
    """Each unit's spikes on the signal's samples, shared between the two nearest."""

    def __init__(self, trains: list[Any], samples: Samples, lags: tuple[float, float]) -> None:
        self.rate, self.n_samples = samples.rate, samples.signal.shape[0]
        first, last = int(np.floor(lags[0] * self.rate)), int(np.ceil(lags[1] * self.rate))
        self.offsets = np.arange(first, last + 1)  # the lags in samples
        self.piece = max(round(_SPECTRUM_SECONDS * self.rate), 4 * len(self.offsets))
        if self.n_samples < 4 * self.piece:
            raise ValueError(
                f"the signal must last {4 * self.piece / self.rate:g} s or more, to show its "
                "spectrum"
            )
        distinct = {id(train): train for train in trains}.values()
        units = [self._impulses(spike_seconds(loaded(t)) - samples.start) for t in distinct]
        units = [unit for unit in units if len(unit[0])]
        if not units:
            raise ValueError("no spike lies within the signal's time; put them on one clock")
        reach = self.piece + len(self.offsets)
        self.correlations = np.array([_correlation(*unit, reach) for unit in units])
        places, heights = (np.concatenate(part) for part in zip(*units, strict=True))
        owners = np.repeat(np.arange(len(units)), [len(unit[0]) for unit in units])
        order = np.argsort(places, kind="stable")
        self._places, self._heights, self._owners = places[order], heights[order], owners[order]

    def blocks(self) -> Iterator[tuple[int, int]]:
        """Yield the first and stop samples of the blocks in which a long signal is worked on."""
        size = max(_BLOCK // self.piece, 16) * self.piece
        for first in range(0, self.n_samples, size):
            yield first, min(first + size, self.n_samples)

    def counts(self, first: int, stop: int) -> np.ndarray:
        """Return the spikes of all units in some samples."""
        part = slice(*np.searchsorted(self._places, [first, stop]))
        return np.bincount(self._places[part] - first, self._heights[part], stop - first)

    def around(self, values: np.ndarray, first: int) -> np.ndarray:
        """Return the sum, at each lag from each unit's spikes, of some samples; (unit, lag)."""
        sums, padded = np.zeros((len(self.correlations), len(self.offsets))), np.pad(values, 1)
        for part, places in self._reaching(first, first + len(values)):
            np.add.at(sums, self._owners[part], self._heights[part, None] * padded[places])
        return sums

    def waves(self, kernels: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return some samples of the signal that kernels (unit, lag) on the spikes make."""
        padded = np.zeros(stop - first + 2)
        for part, places in self._reaching(first, stop):
            heights = self._heights[part, None] * kernels[self._owners[part]]
            padded += np.bincount(places.ravel(), heights.ravel(), len(padded))
        return padded[1:-1]

    def _reaching(self, first: int, stop: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some impulses, and their lags' places in the samples with one more at each end."""
        ends = np.searchsorted(self._places, [first - self.offsets[-1], stop - self.offsets[0]])
        step = _GATHERED // len(self.offsets) + 1
        for start in range(ends[0], ends[1], step):
            part = slice(start, min(start + step, ends[1]))
            places = self._places[part, None] + (self.offsets + 1 - first)
            yield part, places.clip(0, stop - first + 1)

    def _impulses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted samples that a unit's spikes fall on, and how much falls on each."""
        margin, places = np.abs(self.offsets).max() + 2, times * self.rate
        places = places[(places >= -margin) & (places < self.n_samples + margin - 1)]
        below = np.floor(places).astype(int)
        samples, numbers = np.unique(np.append(below, below + 1), return_inverse=True)
        return samples, np.bincount(numbers, np.append(1 - places + below, places - below))


def _correlation(places: np.ndarray, heights: np.ndarray, reach: int) -> np.ndarray:
    """Return a train's sums of products at lags 0 .. reach - 1."""
    sums = np.zeros(reach)
    for step in range(len(places)):
        lags = places[step:] - places[: len(places) - step]
        if not (near := lags < reach).any():
            break
        sums += np.bincount(lags[near], (heights[step:] * heights[: len(lags)])[near], reach)
    return sums
