"""Read stretches of a signal's samples, loading no more of a proxy than is needed."""

from __future__ import annotations

import math
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..basics.neo_types import extent
from ..basics.physical_units import hertz
from ..basics.time_grid import clock_error


class Samples:
    """Some columns of a signal or proxy. The last stretch loaded is kept for the next reader."""

    def __init__(self, signal: Any, columns: list[int]) -> None:
        self.signal, self.columns = signal, columns
        self.rate, self.start = hertz(signal.sampling_rate, "sampling_rate"), extent(signal)[0]
        self._kept = range(0), np.empty((0, len(columns)))

    def between(self, start: float, stop: float) -> range:
        """Return the samples that lie in a span."""
        error = 1e-6 + clock_error(self.start, stop) * self.rate
        first, last = (math.ceil((time - self.start) * self.rate - error) for time in (start, stop))
        return range(max(first, 0), min(last, self.signal.shape[0]))

    def within(self, intervals: np.ndarray) -> np.ndarray:
        """Return the mask of the samples that lie in some (start, stop) rows."""
        mask = np.zeros(self.signal.shape[0], dtype=bool)
        for start, stop in intervals:
            held = self.between(start, stop)
            mask[held.start : max(held.stop, 0)] = True
        return mask

    def read(self, low: int, high: int, column: int | None = None) -> np.ndarray:
        """Return samples `low` to `high` of one column, or of all as (sample, column); no copy."""
        if isinstance(self.signal, neo.AnalogSignal):
            values = self.signal.magnitude[low:high]
            if column is not None:
                return values[:, column]
            return (
                values if self.columns == list(range(values.shape[1])) else values[:, self.columns]
            )
        if low < self._kept[0].start or high > self._kept[0].stop:
            span = [(self.start + place / self.rate) * pq.s for place in (low, high)]
            # A proxy of one channel among a file's several cannot take indexes.
            chosen = None if self.columns == list(range(self.signal.shape[1])) else self.columns
            part = self.signal.load(time_slice=span, strict_slicing=False, channel_indexes=chosen)
            self._kept = range(low, high), part.magnitude
        values = self._kept[1][low - self._kept[0].start : high - self._kept[0].start]
        return values if column is None else values[:, self.columns.index(column)]
