"""Resample signals with no phase error: onto the centres of bins, or by a whole factor."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq
from numpy.lib.stride_tricks import as_strided, sliding_window_view
from scipy import linalg, ndimage
from scipy import signal as dsp
from scipy.interpolate import BSpline

from .neo_types import extent
from .physical_units import hertz
from .time_grid import TimeGrid, clock_error, overlapping, runs_of, touched_bins

BLOCK = 1 << 20
"""Samples to filter at a time."""

_ATTENUATION_DB = 90.0
_SPLINE_ORDER = 5
_SPLINE_OVERSAMPLING = 4.0  # samples per cycle at which that spline errs by 0.15%
_BASIS = BSpline.basis_element(np.arange(-3, 4))
_MOST_FRACTIONS = 128  # the largest denominator of a simple step
_LONG_ROW = 5000  # positions, from which it pays to look for a simple step between them
_SHORT_FILTER = 512  # taps
_SPLINE_HALO = 32  # samples over which its prefilter decays to rounding error
PASSBAND = 0.3  # of the new rate; amplitudes under it change by less than 0.01%
_SAMPLES_PER_CYCLE = 5  # of the highest frequency, which leaves room for the tapers' bandwidth
_REACH = 8  # new samples to each side, from which a value is made
_ROWS = 16  # new samples that one matrix product gives


class Resampler:
    """A symmetric FIR filter that also changes the rate by a whole factor, then a spline."""

    def __init__(self, rate: float, new_rate: float, passband: float) -> None:
        """Keep frequencies up to `passband`, and remove all that would fold onto them."""
        self._taps, self._up, self._down = _lowpass(rate, new_rate, passband)
        self._width = rate / new_rate
        self._padding = math.ceil((len(self._taps) // 2 + _SPLINE_HALO * self._down) / self._up)
        self.halo = self._padding + math.ceil(self._width)  # samples that reach an output
        self.block = max(int(max(BLOCK, 8 * self.halo) / max(self._width, 1)), 1)  # outputs

    def __call__(
        self,
        samples: np.ndarray,
        positions: np.ndarray,
        error: float,
        hidden: Mapping[int, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return each row's values at its `positions`, in samples; `samples` may be overwritten.

        An output is NaN if its period overlaps, by more than `error`, that of a non-finite
        sample. Such samples are bridged by a line first, so they reach no other output. The
        (first, stop) pairs of a row's `hidden` samples are bridged too, but make no output NaN.
        """
        hidden, lost = hidden or {}, np.zeros(positions.shape, dtype=bool)
        for row in {*np.flatnonzero(~np.isfinite(samples).all(axis=1)).tolist(), *hidden}:
            missing = bridge(samples[row], hidden.get(row, ()))
            before, reach = np.append(0, np.cumsum(missing)), self._width / 2 - error
            first = np.floor(positions[row] - reach).clip(0, len(missing)).astype(int)
            stop = np.ceil(positions[row] + reach).clip(0, len(missing)).astype(int)
            lost[row] = before[stop] > before[first]
        values = self._interpolate(samples, positions)
        values[lost] = np.nan
        return values

    def _interpolate(self, samples: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Filter all rows as one. Their padding keeps them apart."""
        taps, up, down = self._taps, self._up, self._down
        level = samples[:, :1].copy()  # exact for a constant, and keeps an offset out of the filter
        samples -= level
        after = self._padding + -(samples.shape[1] + 2 * self._padding) % down
        padded = np.pad(samples, [(0, 0), (self._padding, after)], "reflect", reflect_type="odd")
        filtered = _filtered(taps, padded.ravel(), up, down) if len(taps) > 1 else padded.ravel()
        starts = self._padding + padded.shape[1] * np.arange(len(padded))[:, None]
        positions = ((wanted + starts) * up + len(taps) // 2) / down
        return np.asarray(level + _spline(filtered, positions))


def bridge(samples: np.ndarray, hidden: Iterable[Any]) -> np.ndarray:
    """Draw lines through non-finite and hidden samples; return the mask of those that are lost."""
    missing = ~np.isfinite(samples)
    bridged = missing.copy()
    for first, stop in hidden:
        bridged[first:stop], missing[first:stop] = True, False
    if not len(known := np.flatnonzero(~bridged)):
        samples[:] = 0
        return bridged
    samples[bridged] = np.interp(np.flatnonzero(bridged), known, samples[known])
    return missing


def _filtered(taps: np.ndarray, samples: np.ndarray, up: int, down: int) -> np.ndarray:
    """Return `scipy.signal.upfirdn`. With a short filter, matrix products are thrice as quick."""
    if up > 1 or len(taps) > _SHORT_FILTER:
        return dsp.upfirdn(taps, samples, up, down)
    direct, carried = _filter_matrices(taps.tobytes(), down)
    width = len(direct)
    rows = np.pad(samples, (0, width + -len(samples) % width)).reshape(-1, width)
    result = rows @ direct
    result[1:] += rows[:-1] @ carried
    return result.ravel()[: (len(samples) + len(taps) - 2) // down + 1]


@lru_cache(maxsize=16)
def _filter_matrices(stored_taps: bytes, down: int) -> list[np.ndarray]:
    """Return what a row of samples adds to its own outputs, and to those of the next row."""
    taps = np.frombuffer(stored_taps)
    width = down * -(-len(taps) // down)
    matrix = linalg.convolution_matrix(np.pad(taps, (0, width + 1 - len(taps))), width)[::down].T
    return [np.ascontiguousarray(half) for half in np.hsplit(matrix, 2)]


def _spline(samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the spline through some samples, at rows of positions away from their ends."""
    if positions.shape[1] >= _LONG_ROW and (step := _simple_step(positions)):
        padded = np.pad(samples, (_SPLINE_HALO, _SPLINE_HALO + 2 * _run_of(step)[0]))
        n = positions.shape[1]
        return np.array([_regular_row(padded, first, step, n) for first in positions[:, 0]])
    values = ndimage.map_coordinates(samples, [positions], order=_SPLINE_ORDER, mode="mirror")
    return np.asarray(values)


def _simple_step(positions: np.ndarray) -> Fraction | None:
    """Return the step between the positions of all rows, if it is one simple fraction."""
    n = positions.shape[1]
    mean_step = (positions[0, -1] - positions[0, 0]) / (n - 1)
    step = Fraction(mean_step).limit_denominator(_MOST_FRACTIONS)
    departures = positions - np.arange(n) * float(step)
    return step if np.ptp(departures, axis=1).max() <= 1e-7 else None


def _run_of(step: Fraction) -> tuple[int, int]:
    """Return the samples and the positions of a run, after which the spline's weights repeat."""
    repeats = math.ceil(_SPLINE_HALO / step.numerator)
    return repeats * step.numerator, repeats * step.denominator


def _regular_row(padded: np.ndarray, first: float, step: Fraction, n: int) -> np.ndarray:
    """Return the spline at n positions from `first` on, by one matrix product over all runs.

    `padded` has `_SPLINE_HALO` zeros before the samples, and enough after them to fill a run.
    """
    n_samples, n_positions = _run_of(step)
    weights = _spline_weights(first % 1, step)
    runs = sliding_window_view(padded[int(first) :], len(weights))[::n_samples]
    runs = np.ascontiguousarray(runs[: math.ceil(n / n_positions)])
    return np.asarray(runs @ weights).ravel()[:n]


@lru_cache(maxsize=16)
def _spline_weights(first: float, step: Fraction) -> np.ndarray:
    """Return the weights (sample, position) of one run, with a halo of samples on each side."""
    n_samples, n_positions = _run_of(step)
    positions = _SPLINE_HALO + first + np.arange(n_positions) * float(step)
    distances = positions - np.arange(n_samples + 2 * _SPLINE_HALO)[:, None]
    of_coefficients, is_near = np.zeros(distances.shape), np.abs(distances) < 3
    of_coefficients[is_near] = _BASIS(distances[is_near])
    # The filter from samples to coefficients is symmetric, so it can act on the weights instead.
    return np.asarray(ndimage.spline_filter1d(of_coefficients, _SPLINE_ORDER, axis=0))


@lru_cache(maxsize=16)
def _lowpass(rate: float, new_rate: float, passband: float) -> tuple[np.ndarray, int, int]:
    """Return (taps, up, down) of a filter that leaves few enough frequencies for the spline."""
    passband = min(passband, 0.49 * rate, 0.49 * new_rate)
    needed = _SPLINE_OVERSAMPLING * passband
    up, down = max(math.ceil(needed / rate - 1e-9), 1), max(int(rate / needed + 1e-9), 1)
    # Whatever is above this would fold into the passband at one of the rates on the way.
    stopband = min(rate, rate * up / down, new_rate) - passband
    if up == 1 and passband + stopband >= rate * (1 - 1e-9):
        return np.ones(1), 1, 1
    if down > 1 or rate > new_rate:
        stopband = min(stopband, 2.5 * passband)  # the spline's images must not fold back either
    length, beta = dsp.kaiserord(_ATTENUATION_DB, (stopband - passband) / (rate * up / 2))
    taps = dsp.firwin(length | 1, (passband + stopband) / 2, window=("kaiser", beta), fs=rate * up)
    return taps * up, up, down


def factor_for(rate: float, max_frequency: float) -> int:
    """Return the factor by which a signal can be decimated, to be analysed up to a frequency."""
    return max(int(rate / (_SAMPLES_PER_CYCLE * max_frequency) + 1e-3), 1)


def needed(first: int, stop: int, factor: int) -> tuple[int, int]:
    """Return the range of old samples from which a range of new ones is made."""
    whole = first - (first - stop) // _ROWS * _ROWS
    return (first - _REACH) * factor, (whole - 1 + _REACH) * factor + 1


def decimate(
    samples: np.ndarray, factor: int, padding: tuple[int, int], hidden: Iterable[Any]
) -> np.ndarray:
    """Return the new samples (sample, column) that the `needed` old ones give, and a few more.

    `padding` is the number of old samples that lie before and after the signal's ends. Non-finite
    samples and the (first, stop) pairs of `hidden` ones are bridged by a line, so that they reach
    no other. A new sample is NaN if its whole period is missing, or holds a shorter gap.
    """
    level = np.nan_to_num(samples[:1], posinf=0, neginf=0)  # keeps a constant exact
    values = np.subtract(samples, level, dtype=np.result_type(samples, np.float32))
    hidden, gaps = list(hidden), {}
    is_whole = samples.dtype.kind != "f" or np.isfinite(values.sum(axis=0))
    for column in np.flatnonzero(~np.broadcast_to(is_whole, values.shape[1]) | bool(hidden)):
        gaps[column] = runs_of(bridge(values[:, column], hidden)) + padding[0]
    if any(padding):
        values = np.pad(values, [padding, (0, 0)], "reflect", reflect_type="odd")
    matrix = _matrix(factor, values.dtype)
    n_blocks = (len(values) - matrix.shape[1]) // (_ROWS * factor) + 1
    strides = _ROWS * factor * values.strides[0], *values.strides
    blocks = as_strided(values, (n_blocks, matrix.shape[1], values.shape[1]), strides)
    result = (matrix @ blocks).reshape(-1, values.shape[1]) + level.astype(np.float64)
    for column, runs in gaps.items():
        for start, stop in (runs / factor - _REACH).tolist():
            first, last = int(np.ceil(start)), int(np.floor(stop))
            first, last = (first, last) if last > first else (int(start // 1), int(start // 1) + 1)
            result[max(first, 0) : max(last, 0), column] = np.nan
    return result


@lru_cache(maxsize=8)
def _matrix(factor: int, dtype: np.dtype) -> np.ndarray:
    """Return the low-pass filter once for each of `_ROWS` new samples."""
    window = "kaiser", dsp.kaiser_beta(_ATTENUATION_DB)
    taps = dsp.firwin(2 * _REACH * factor + 1, 1 / factor, window=window)
    matrix = np.zeros((_ROWS, (_ROWS - 1) * factor + len(taps)), dtype)
    for row, weights in enumerate(matrix):
        weights[row * factor : row * factor + len(taps)] = taps
    return matrix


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
            span = [(self.start + position / self.rate) * pq.s for position in (low, high)]
            # A proxy of one channel among a file's several cannot take indexes.
            chosen = None if self.columns == list(range(self.signal.shape[1])) else self.columns
            part = self.signal.load(time_slice=span, strict_slicing=False, channel_indexes=chosen)
            self._kept = range(low, high), part.magnitude
        values = self._kept[1][low - self._kept[0].start : high - self._kept[0].start]
        return values if column is None else values[:, self.columns.index(column)]


class Stretch(NamedTuple):
    """Some bins of a grid, at which one column of a signal is wanted."""

    samples: Samples
    column: int
    grid: TimeGrid
    excluded: np.ndarray  # (start, stop) rows
    bins: range


class _Piece(NamedTuple):
    """As much of a stretch as is filtered at once."""

    values: np.ndarray
    first_position: float  # of the first bin, in samples from the first value
    error: float  # of that
    hidden: np.ndarray  # (first, stop) rows of the values in excluded time
    target: np.ndarray


def resample(
    stretches: Sequence[Stretch], passband: float, offset: float = 0.0
) -> list[np.ndarray]:
    """Return the values of each stretch, in its signal's unit, at the centres of its bins.

    Frequencies up to `passband` hertz keep their amplitude and phase. A bin that overlaps a
    non-finite sample or an excluded interval is NaN, and those samples reach no other bin.
    An `offset` moves the times of all values, by less than half a bin. Stretches of one shape,
    as trials are, go through the filter as one array.
    """
    results = [np.full(len(stretch.bins), np.nan) for stretch in stretches]
    waiting: dict[tuple[float, float, int, int], list[_Piece]] = {}
    for stretch, result in zip(stretches, results, strict=True):
        clocks = stretch.samples.rate, stretch.grid.bin_size
        resampler = Resampler(clocks[0], 1 / clocks[1], passband)
        for first in range(0, len(result), resampler.block):
            if piece := _piece(stretch, result, first, resampler, offset):
                key = (*clocks, len(piece.values), len(piece.target))
                waiting.setdefault(key, []).append(piece)
                if len(waiting[key]) * (key[2] + 2 * resampler.halo) >= BLOCK // 4:
                    _fill(waiting.pop(key), *clocks, passband)
    for (rate, bin_size, *_), pieces in waiting.items():
        _fill(pieces, rate, bin_size, passband)
    for (_, _, grid, excluded, bins), result in zip(stretches, results, strict=True):
        if len(excluded):
            covered = TimeGrid(grid.t_start + bins.start * grid.bin_size, grid.bin_size, len(bins))
            result[touched_bins(covered, excluded)] = np.nan
    return results


def resampled(
    samples: Samples, column: int, grid: TimeGrid, excluded: np.ndarray, passband: float
) -> np.ndarray:
    """Return the same for one column and a whole grid."""
    return resample([Stretch(samples, column, grid, excluded, range(grid.n_bins))], passband)[0]


def _piece(
    stretch: Stretch, result: np.ndarray, first: int, resampler: Resampler, offset: float
) -> _Piece | None:
    """Return the piece from a stretch's `first` bin on, without samples from outside the grid."""
    samples, column, grid, excluded, bins = stretch
    if not (held := samples.between(grid.t_start, grid.t_stop)):
        return None
    target, width = result[first : first + resampler.block], grid.bin_size * samples.rate
    position = (grid.t_start - samples.start) * samples.rate + (bins[first] + 0.5 + offset) * width
    low = min(max(int(position) - resampler.halo, held.start), held.stop - 1)
    high = min(int(position + (len(target) - 1) * width) + resampler.halo + 1, held.stop)
    error = 1e-6 + clock_error(samples.start, grid.t_stop) * samples.rate
    hidden = excluded
    if len(excluded):
        hidden = np.ceil((excluded - samples.start) * samples.rate - error).clip(0, held.stop)
        hidden = (overlapping(hidden.astype(int), low, high) - low).clip(0)
    return _Piece(samples.read(low, high, column), position - low, error, hidden, target)


def _fill(pieces: list[_Piece], rate: float, bin_size: float, passband: float) -> None:
    values = np.array([piece.values for piece in pieces], dtype=np.float64)
    steps = np.arange(len(pieces[0].target)) * (bin_size * rate)
    positions = np.array([piece.first_position for piece in pieces])[:, None] + steps
    hidden = {row: piece.hidden for row, piece in enumerate(pieces) if len(piece.hidden)}
    error = max(piece.error for piece in pieces)
    found = Resampler(rate, 1 / bin_size, passband)(values, positions, error, hidden)
    for piece, row in zip(pieces, found, strict=True):
        piece.target[:] = row
