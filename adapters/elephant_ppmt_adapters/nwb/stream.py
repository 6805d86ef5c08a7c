"""Pass once through some stored columns, and put them on a regular grid at a lower rate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..basics.decimation import PASSBAND, decimate, needed
from ..basics.filtering import BLOCK, Resampler
from ..basics.intervals import overlapping
from .chunks import ChunkedColumns
from .clock import Clock, Run
from .full_rate_look import FullRateLook


class Piece(NamedTuple):
    """A span to read, in samples of the full rate from the clock's start."""

    first: int
    stop: int

    def length(self, factor: int) -> int:
        """Return its number of samples once it is decimated."""
        return -(-(self.stop - self.first) // factor)


class Stream:
    """Gives the pieces of some columns in their stored unit.

    A piece is filtered from its own samples alone, and `hidden` time is kept out of the filter.
    Where the samples are decimated, a `look` at the full rate notes their flaws on the way.
    """

    def __init__(
        self, stored: ChunkedColumns, clock: Clock, factor: int, hidden: np.ndarray, n_samples: int
    ) -> None:
        self._stored, self._clock, self._factor, self._hidden = stored, clock, factor, hidden
        self._block = max(BLOCK // (factor * stored.n_columns), 128 if clock.regular else 1024)
        self.look = FullRateLook(stored, clock.rate, hidden, n_samples) if factor > 1 else None

    def values(self, number: int, piece: Piece) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield rows of the piece with this number, and their values. Gaps are passed over."""
        clock = self._clock
        start, stop = (clock.start + sample / clock.rate for sample in piece)
        for run in clock.runs:
            if run.times[0] >= stop or run.times[-1] <= start:
                continue
            if clock.regular:
                held = range(max(piece.first, 0), min(piece.stop, int(run.samples[-1])))
            else:
                ends = np.interp([start, stop], run.times, run.samples)
                held = range(math.floor(ends[0] + 0.01), math.ceil(ends[1] - 0.01))
            if not held:
                continue
            blocks = self._on_grid if clock.regular else self._between_samples
            for rows, values, reached in blocks(piece, run, held):
                yield rows, values
                if self.look:
                    self.look.advance(run, held, reached)
            if self.look:
                self.look.finish(run, held, number)

    def _on_grid(
        self, piece: Piece, run: Run, held: range
    ) -> Iterator[tuple[slice, np.ndarray, int]]:
        """Yield rows, their values, and the stored sample that they reach to."""
        skipped = -(-(held.start - piece.first) // self._factor)  # rows before the series starts
        held = held[piece.first + skipped * self._factor - held.start :]
        length = -(-len(held) // self._factor)
        for first in range(0, length, self._block):
            stop = min(first + self._block, length)
            values = self._decimated(run, held, first, stop)
            yield slice(skipped + first, skipped + stop), values, held.start + stop * self._factor

    def _between_samples(
        self, piece: Piece, run: Run, held: range
    ) -> Iterator[tuple[slice, np.ndarray, int]]:
        """Yield the same for a run that follows its own clock."""
        clock, factor = self._clock, self._factor
        rate = clock.rate / factor
        resampler = Resampler(rate, rate, (0.4 if factor == 1 else PASSBAND) * rate)
        rows = ((run.times - clock.start) * clock.rate - piece.first) / factor  # of the run's knots
        # A decimated row is NaN only if all of its period lies in a gap.
        low, high = np.ceil(rows[[0, -1]] - [1 - 0.5 / factor, 1e-6]).clip(0, piece.length(factor))
        for begin in range(int(low), int(high), self._block):
            end = min(begin + self._block, int(high))
            places = (np.interp(np.arange(begin, end), rows, run.samples) - held.start) / factor
            first = max(int(places[0]) - resampler.halo, 0)
            stop = min(int(places[-1]) + resampler.halo + 1, -(-len(held) // factor))
            values = np.array(self._decimated(run, held, first, stop).T, np.float64, order="C")
            places = np.broadcast_to(places - first, (len(values), len(places)))
            reached = held.start + (stop - 2 * resampler.halo) * factor
            yield slice(begin, end), resampler(values, places, 1e-6).T, reached

    def _decimated(self, run: Run, held: range, first: int, stop: int) -> np.ndarray:
        """Return some of the values at every `factor`th one of the `held` samples."""
        if self._factor == 1:
            return self._stored.read(held.start + first, held.start + stop)
        low, high = (held.start + end for end in needed(first, stop, self._factor))
        inner = max(low, held.start), min(high, held.stop)
        hidden = self._hidden
        if len(hidden):
            hidden = np.ceil(np.interp(hidden, run.times, run.samples) - 1e-3).astype(int)
            hidden = (overlapping(hidden, *inner) - inner[0]).clip(0)
        padding = inner[0] - low, high - inner[1]
        return decimate(self._stored.read(*inner), self._factor, padding, hidden)[: stop - first]
