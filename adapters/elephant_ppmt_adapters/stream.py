"""Pass once through stored samples, and put them on a regular grid at a lower rate."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .artifacts import Flaws, Frames, Scan, flaws_of, frame_extremes, frame_size, is_excerpt
from .resampling import BLOCK, PASSBAND, Resampler, decimate, needed
from .time_grid import TimeGrid, complement, overlapping

_PIECE = 1 << 14  # samples per fitted line: enough to average jitter, few enough to follow drift
_REGULAR = 0.02  # samples by which a regular clock may miss the fitted one
_MOST_GAPS = 100_000
_STRAYS = 16  # so few timestamps in a row may be anything
_HELD_VALUES = 1 << 25  # of columns that lie in different chunks, to hold at a time
_ENOUGH_COLUMNS = 32  # for arithmetic on them to be quick


@dataclass(frozen=True)
class Run:
    """Samples without a gap. Time is linear in the sample number between the knots."""

    samples: np.ndarray
    times: np.ndarray


@dataclass(frozen=True)
class Clock:
    """The sorted runs of a series. If it is `regular`, sample k lies at start + k / rate."""

    runs: list[Run]
    rate: float
    regular: bool

    @property
    def start(self) -> float:
        """Time of the first sample."""
        return float(self.runs[0].times[0])

    @property
    def stop(self) -> float:
        """End of the last sample's period."""
        return max(float(run.times[-1]) for run in self.runs)

    @property
    def overlaps(self) -> np.ndarray:
        """The (start, stop) rows of the time that two runs claim."""
        spans = np.array([run.times[[0, -1]] for run in self.runs])
        stops = np.minimum(np.maximum.accumulate(spans[:-1, 1]), spans[1:, 1])
        return np.column_stack([spans[1:, 0], stops])[stops > spans[1:, 0]]

    @property
    def gaps(self) -> np.ndarray:
        """The (start, stop) rows of the time that no run has, or more than one."""
        between = complement(np.array([run.times[[0, -1]] for run in self.runs]))[1:-1]
        return np.vstack([between, self.overlaps])


def nominal_rate(series: Any) -> float:
    """Return a series' rate, or a rough one from its first timestamps; NaN if it has none."""
    if series.timestamps is None:
        return float(series.rate or np.nan)
    steps = _first_steps(series.timestamps)
    return 1 / step if len(steps) and (step := float(np.median(steps))) > 0 else np.nan


def _first_steps(stamps: Any) -> np.ndarray:
    steps = np.diff(np.asarray(stamps[:_PIECE], dtype=float))
    return steps[np.isfinite(steps)]


def clock_of(
    series: Any, n_samples: int, shift: float, span: tuple[float, float] = (-np.inf, np.inf)
) -> Clock:
    """Return a series' clock, moved by `shift` seconds. With a `span`, it is exact only there."""
    rate = nominal_rate(series)
    if not 0 < rate < np.inf:
        raise ValueError(f"series {series.name!r} has no positive rate and no rising timestamps")
    if series.timestamps is None:
        return regular_clock(float(series.starting_time or 0.0) + shift, rate, n_samples)
    stamps = series.timestamps
    if len(stamps) != n_samples:
        raise ValueError(
            f"series {series.name!r} has {n_samples} samples but {len(stamps)} timestamps"
        )
    if part := _stamps_within(stamps, span[0] - shift, span[1] - shift):
        return _clock_of_part(series, part, shift)
    edges = [0, *_gap_positions(stamps, 1 / rate, series.name), n_samples]
    shortest = max(min(_STRAYS, np.diff(edges).max() - 1), 1)
    runs = [_fit_run(stamps, a, b, shift) for a, b in pairwise(edges) if b - a > shortest]
    runs = [run for run in runs if np.ptp(run.times) * rate > np.ptp(run.samples) / 2]  # no padding
    runs.sort(key=lambda run: run.times[0])
    if not runs:
        raise ValueError(f"series {series.name!r} has no two samples in a row")
    longest = max(runs, key=lambda run: np.ptp(run.samples))
    rate = float(np.ptp(longest.samples) / np.ptp(longest.times))
    start = float(runs[0].times[0])
    if np.ptp(longest.samples) == n_samples:
        # Round figures come first, so that jitter does not cost the last window.
        for start_digits, rate_digits in ((3, 0), (3, 2), (3, 15), (15, 0), (15, 15)):
            first, tried = round(start, start_digits), round(rate, rate_digits)
            if tried and np.abs((longest.times - first) * tried - longest.samples).max() < _REGULAR:
                return regular_clock(first, tried, n_samples)
    return Clock(runs, rate, regular=False)


def _stamps_within(stamps: Any, start: float, stop: float) -> range | None:
    """Return the samples around a span, if they are a small part of many rising timestamps."""
    if len(stamps) < BLOCK or not np.isfinite([start, stop]).any():
        return None
    probes = np.array([stamps[int(index)] for index in np.linspace(0, len(stamps) - 1, 17)], float)
    if not (np.diff(probes) > 0).all():
        return None
    first, last = (bisect_left(stamps, time) for time in (start, stop))
    part = range(max(first - _PIECE, 0), min(last + _PIECE, len(stamps)))
    return part if len(part) < len(stamps) / 2 else None


def _clock_of_part(series: Any, part: range, shift: float) -> Clock:
    """Return the clock from some timestamps alone, with straight lines to the first and last."""
    stamps, n_samples = series.timestamps, len(series.timestamps)
    read = SimpleNamespace(
        name=series.name, rate=None, timestamps=np.asarray(stamps[part.start : part.stop])
    )
    clock = clock_of(read, len(part), shift)
    start, stop = float(stamps[0]) + shift, float(stamps[n_samples - 1]) + shift + 1 / clock.rate
    missed = np.array([clock.start - start, stop - clock.stop]) * clock.rate - [
        part.start,
        n_samples - part.stop,
    ]
    if clock.regular and np.abs(missed).max() < _REGULAR:
        return regular_clock(clock.start - part.start / clock.rate, clock.rate, n_samples)
    runs = [Run(run.samples + part.start, run.times) for run in clock.runs]
    if part.start:
        runs[0] = Run(np.append(0, runs[0].samples), np.append(start, runs[0].times))
    if part.stop < n_samples:
        runs[-1] = Run(np.append(runs[-1].samples, n_samples), np.append(runs[-1].times, stop))
    return Clock(runs, clock.rate, regular=False)


def regular_clock(start: float, rate: float, n_samples: int) -> Clock:
    """Return the clock of samples that are evenly spaced."""
    run = Run(np.array([0, n_samples]), np.array([start, start + n_samples / rate]))
    return Clock([run], rate, regular=True)


def _gap_positions(stamps: Any, period: float, name: str) -> list[int]:
    """Return the samples that follow a step that cannot be jitter: long, backwards or NaN."""
    first_steps = _first_steps(stamps)
    jitter = 1.5 * np.median(np.abs(first_steps - period))
    positions: list[int] = []
    for first in range(0, len(stamps) - 1, BLOCK):
        stored = np.asarray(stamps[first : first + BLOCK + 1])
        steps = np.diff(np.where(np.isfinite(stored), stored, np.nan).astype(float))
        rounding = 2 * np.spacing(np.abs(np.nan_to_num(stored[1:])))
        allowed = np.maximum(max(period / 2, 7 * jitter), rounding)
        sound = (steps >= np.minimum(period - allowed, 0)) & (steps <= period + allowed)
        positions += (first + 1 + np.flatnonzero(~sound)).tolist()
        if len(positions) > _MOST_GAPS:
            raise ValueError(f"series {name!r} has over {_MOST_GAPS:,} gaps, so no regular rate")
    return positions


def _fit_run(stamps: Any, first: int, stop: int, shift: float) -> Run:
    """Fit a line to each piece of a run; the knots are their middles and the run's ends."""
    edges = np.linspace(first, stop, -(-(stop - first) // _PIECE) + 1).astype(int)
    samples, times, slopes = [], [], []
    for low, high in pairwise(edges):
        values = np.asarray(stamps[low:high], dtype=float)
        offsets, since = np.arange(high - low) - (high - low - 1) / 2, values - values[0]
        samples.append((low + high - 1) / 2)
        times.append(values[0] + since.mean())
        slopes.append(offsets @ since / (offsets @ offsets))
    begin = times[0] + slopes[0] * (first - samples[0])
    end = times[-1] + slopes[-1] * (stop - samples[-1])
    return Run(np.array([first, *samples, stop]), np.array([begin, *times, end]) + shift)


def chunk_shape(data: Any) -> tuple[int, int]:
    """Return the rows and columns of a chunk. Without chunks, any row can be read alone."""
    height, width = (*(getattr(data, "chunks", None) or (1, *data.shape[1:])), 1)[:2]
    return min(height, data.shape[0]), width


def column_groups(data: Any, columns: list[int]) -> list[np.ndarray]:
    """Return the indices in `columns` that are best read together. No two sets share a chunk."""
    height, width = chunk_shape(data)
    order = np.argsort(columns)
    chunks = np.unique(np.asarray(columns)[order] // width, return_inverse=True)[1]
    together = max(min(_HELD_VALUES // height, _ENOUGH_COLUMNS) // width, 1)
    return np.split(order, 1 + np.flatnonzero(np.diff(chunks // together)))


class ChunkedColumns:
    """Some sorted columns of an array. The chunks of the last request are kept for the next."""

    def __init__(self, data: Any, columns: np.ndarray, name: str) -> None:
        self._data, self._name, self.n_columns = data, name, len(columns)
        self._height, width = chunk_shape(data)
        self._by_chunk = np.split(columns, 1 + np.flatnonzero(np.diff(columns // width)))
        self._blocks: list[tuple[int, np.ndarray]] = []  # consecutive, each with its first row

    def read(self, low: int, high: int) -> np.ndarray:
        """Return some rows as they are stored, as (row, column). They must not be changed."""
        blocks = [(first, rows) for first, rows in self._blocks if first + len(rows) > low]
        self._blocks = blocks if blocks and blocks[0][0] <= low else []
        del blocks
        end = low // self._height * self._height
        if self._blocks:
            end = self._blocks[-1][0] + len(self._blocks[-1][1])
        if end < high:
            stop = min(-(-high // self._height) * self._height, self._data.shape[0])
            self._blocks.append((end, self._stored(slice(end, stop))))
        parts = [
            rows[max(low - first, 0) : high - first] for first, rows in self._blocks if first < high
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _stored(self, rows: slice) -> np.ndarray:
        if len(self._by_chunk) == 1:
            return self._of_one_chunk(rows, self._by_chunk[0])
        block = np.empty((rows.stop - rows.start, self.n_columns), self._data.dtype, order="F")
        filled = 0
        for columns in self._by_chunk:
            block[:, filled : filled + len(columns)] = self._of_one_chunk(rows, columns)
            filled += len(columns)
        return block

    def _of_one_chunk(self, rows: slice, columns: np.ndarray) -> np.ndarray:
        low, high = int(columns[0]), int(columns[-1]) + 1
        try:
            block = self._data[rows, low:high] if len(self._data.shape) == 2 else self._data[rows]
        except OSError as error:
            advice = "; if it is compressed with a filter plugin, install hdf5plugin"
            raise ValueError(
                f"the data of {self._name} cannot be read: "
                f"{error}{advice * ('plugin' in str(error))}"
            ) from None
        block = np.reshape(block, (len(block), -1))
        return block if high - low == len(columns) else block.take(columns - low, axis=1)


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
    Where the samples are decimated, a `look` at the full rate records their flaws on the way.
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
            indices = (np.interp(np.arange(begin, end), rows, run.samples) - held.start) / factor
            first = max(int(indices[0]) - resampler.halo, 0)
            stop = min(int(indices[-1]) + resampler.halo + 1, -(-len(held) // factor))
            values = np.array(self._decimated(run, held, first, stop).T, np.float64, order="C")
            indices = np.broadcast_to(indices - first, (len(values), len(indices)))
            reached = held.start + (stop - 2 * resampler.halo) * factor
            yield slice(begin, end), resampler(values, indices, 1e-6).T, reached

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


class StoredVolts(NamedTuple):
    """Some columns of an array, in a file or in memory, and how they become volts."""

    data: Any  # (time, column)
    columns: list[int]
    gains: np.ndarray  # of all stored columns
    offsets: np.ndarray
    clock: Clock
    path: str  # for messages


def fill_volts(
    volts: list[np.ndarray],
    stored: StoredVolts,
    pieces: list[Piece],
    factor: int,
    hidden: np.ndarray,
) -> list[list[Flaws]]:
    """Fill an array for each piece; return the flaws of each piece's columns."""
    n_samples = sum(piece.length(1) for piece in pieces)
    flaws = [[Flaws()] * len(stored.columns) for _ in pieces]
    for indices in column_groups(stored.data, stored.columns):
        columns = np.array(stored.columns)[indices]
        chunks = ChunkedColumns(stored.data, columns, stored.path)
        stream = Stream(chunks, stored.clock, factor, hidden, n_samples)
        is_a_range = (np.diff(indices) == 1).all()
        targets = slice(indices[0], indices[-1] + 1) if is_a_range else indices
        for number in sorted(range(len(pieces)), key=pieces.__getitem__):
            for rows, values in stream.values(number, pieces[number]):
                volts[number][rows, targets] = (
                    values * stored.gains[columns] + stored.offsets[columns]
                )
        if stream.look is None:
            continue
        for column, place in enumerate(indices):
            of_pieces = stream.look.flaws(column, len(pieces))
            for of_piece, found in zip(flaws, of_pieces, strict=True):
                of_piece[place] = found
    return flaws
