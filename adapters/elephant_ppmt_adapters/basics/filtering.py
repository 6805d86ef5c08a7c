"""Low-pass regular samples and read them between the samples, with no phase error."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage
from scipy import signal as dsp
from scipy.interpolate import BSpline

BLOCK = 1 << 20
"""Samples to filter at a time."""

_ATTENUATION_DB = 90.0
_SPLINE_ORDER = 5
_SPLINE_OVERSAMPLING = 4.0  # samples per cycle at which that spline errs by 0.15%
_BASIS = BSpline.basis_element(np.arange(-3, 4))
_MOST_FRACTIONS = 64
_LONG_ROW = 2000  # places, from which it pays to look for those
_SHORT_FILTER = 512  # taps
_SPLINE_HALO = 32  # samples over which its prefilter decays to rounding error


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

    def _interpolate(self, samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Filter all rows as one. Their padding keeps them apart."""
        taps, up, down = self._taps, self._up, self._down
        level = samples[:, :1].copy()  # exact for a constant, and keeps an offset out of the filter
        samples -= level
        after = self._padding + -(samples.shape[1] + 2 * self._padding) % down
        padded = np.pad(samples, [(0, 0), (self._padding, after)], "reflect", reflect_type="odd")
        filtered = _filtered(taps, padded.ravel(), up, down) if len(taps) > 1 else padded.ravel()
        starts = self._padding + padded.shape[1] * np.arange(len(padded))[:, None]
        places = ((positions + starts) * up + len(taps) // 2) / down
        return np.asarray(level + _spline(filtered, places))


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


def _spline(samples: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the spline through some samples, at rows of places that are away from their ends."""
    coefficients = ndimage.spline_filter1d(samples, _SPLINE_ORDER, mode="mirror")
    if places.shape[1] < _LONG_ROW:
        return _at_any_places(coefficients, places)
    return np.array([_spline_row(coefficients, row) for row in places])


def _at_any_places(coefficients: np.ndarray, places: np.ndarray) -> np.ndarray:
    options = {"order": _SPLINE_ORDER, "mode": "mirror", "prefilter": False}
    return np.asarray(ndimage.map_coordinates(coefficients, [places], **options))


def _spline_row(coefficients: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return one row. Between two regular grids, its places repeat a few fractions."""
    n = len(places)
    step = Fraction((places[-1] - places[0]) / (n - 1)).limit_denominator(_MOST_FRACTIONS)
    stride, period = step.as_integer_ratio()
    if np.abs(places[0] + np.arange(n) * (stride / period) - places).max() > 1e-7:
        return _at_any_places(coefficients, places)
    start = int(places[0]) - 2
    weights = _spline_weights(float(places[0] - start), stride, period)
    n_periods = -(-n // period)
    coefficients = np.pad(coefficients[start : int(places[-1]) + 4], (0, stride + len(weights)))
    runs = sliding_window_view(coefficients, len(weights))[::stride][:n_periods]
    return np.asarray(np.ascontiguousarray(runs) @ weights).ravel()[:n]


@lru_cache(maxsize=16)
def _spline_weights(first: float, stride: int, period: int) -> np.ndarray:
    """Return the weights (coefficient, place) of `period` places within `stride` samples."""
    places = first + np.arange(period) * (stride / period)
    distances = places - np.arange(int(places[-1]) + 4)[:, None]
    return np.where(np.abs(distances) < 3, _BASIS(distances), 0)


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
