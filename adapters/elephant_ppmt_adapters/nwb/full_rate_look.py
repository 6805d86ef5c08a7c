"""Look for artefacts, dropouts and clipping in samples that are read to be decimated."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arrays.frames import Frames, Scan, frame_extremes, frame_size, is_excerpt
from ..arrays.signal_flaws import Flaws, flaws_of
from ..basics.time_grid import TimeGrid
from .chunks import ChunkedColumns
from .clock import Run


class FullRateLook:
    """Reduces samples to frames while their chunks are at hand. `hidden` time has no flaws."""

    def __init__(
        self, stored: ChunkedColumns, rate: float, hidden: np.ndarray, n_samples: int
    ) -> None:
        self._stored, self._hidden, self._size = stored, hidden, frame_size(rate)
        self._n_frames, self._n_seen = n_samples // self._size, 0  # in all pieces
        self._extremes: list[np.ndarray] = []  # of the samples that are being read
        self._n_done = 0  # of those samples
        self._scans: list[Scan] = []
        self._pieces: list[int] = []  # that each scan is of
        self._excerpts: list[np.ndarray] = []  # each (frame, sample, column)

    def advance(self, run: Run, held: range, reached: int) -> None:
        """Take the whole frames of the `held` samples, up to one that has just been read."""
        size, low = self._size, held.start + self._n_done
        if (count := (min(reached, held.stop) - low) // size) <= 0:
            return
        values = self._stored.read(low, low + count * size)
        self._extremes.append(frame_extremes(values, size))
        chosen = np.flatnonzero(is_excerpt(self._n_seen + np.arange(count), self._n_frames))
        times = np.interp(low + (chosen + 0.5) * size, run.samples, run.times)
        if len(chosen := chosen[np.searchsorted(self._hidden.ravel(), times) % 2 == 0]):
            self._excerpts.append(values.reshape(count, size, -1)[chosen])
        self._n_seen += count
        self._n_done += count * size

    def finish(self, run: Run, held: range, piece: int) -> None:
        """Take the rest of those samples, which belong to the piece with this number."""
        self.advance(run, held, held.stop)
        if self._n_done < len(held):
            last = self._stored.read(max(held.stop - self._size, held.start), held.stop)
            self._extremes.append(frame_extremes(last, self._size))
        extremes = np.concatenate(self._extremes, axis=1)
        start, stop = np.interp([held.start, held.stop], run.samples, run.times).tolist()
        grid = TimeGrid(start, (stop - start) * self._size / len(held), extremes.shape[1])
        self._scans.append(Scan.of(grid, extremes, self._hidden))
        self._pieces.append(piece)
        self._extremes, self._n_done = [], 0

    def flaws(self, column: int, n_pieces: int) -> list[Flaws]:
        """Return the flaws of a column in each piece, once all have been read."""
        found = [Flaws()] * n_pieces
        if not self._scans:
            return found
        frames = Frames.of(self._scans, [column] * len(self._scans))
        of_scans = flaws_of(frames, partial(self._excerpts_of, column))
        for piece, flaws in zip(self._pieces, of_scans, strict=True):
            earlier = found[piece]  # from before a gap
            if len(earlier.artefact) or len(earlier.dropout):
                artefact = np.vstack([earlier.artefact, flaws.artefact])
                flaws = Flaws(artefact, np.vstack([earlier.dropout, flaws.dropout]), flaws.clipped)
            found[piece] = flaws
        return found

    def _excerpts_of(self, column: int) -> list[np.ndarray]:
        return [frames[..., column].ravel() for frames in self._excerpts]
