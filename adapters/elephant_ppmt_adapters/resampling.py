"""Anti-alias a continuous signal and sample it at the bin centres."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import ndimage
from scipy import signal as dsp

from .grid import TimeGrid, clock_error, touched_bins
from .spans import extent
from .units import hertz

_BLOCK = 1 << 20  # samples filtered at a time
_ATTENUATION_DB = 90.0
_SPLINE_ORDER = 5
_SPLINE_OVERSAMPLING = 4.0  # samples per cycle at which that spline errs by 0.15%
_SPLINE_HALO = 32  # samples over which its prefilter decays to rounding error


def resample(
    signal: Any, column: int, grid: TimeGrid, excluded: np.ndarray, passband: float
) -> np.ndarray:
    """Return one column at the grid's bin centres, in its own unit, shape (n_bins,).

    Frequencies up to `passband` hertz keep their amplitude and phase. A bin that overlaps a
    non-finite sample or an `excluded` interval is NaN, and those samples reach no other bin.
    """
    rate = hertz(signal.sampling_rate, "sampling_rate")
    start = extent(signal)[0]
    per_bin = grid.bin_size * rate
    error = 1e-6 + clock_error(start, grid.t_stop) * rate
    edge = (grid.t_start - start) * rate  # the grid's start, in samples
    first = max(math.ceil(edge - error), 0)
    last = min(math.ceil(edge + grid.n_bins * per_bin - error), signal.shape[0])
    if last <= first:
        return np.full(grid.n_bins, np.nan)
    taps, up, down = _lowpass(rate, 1 / grid.bin_size, passband)
    halo = math.ceil((len(taps) // 2 + _SPLINE_HALO * down) / up + per_bin)
    hidden = np.ceil((excluded - start) * rate - error).clip(0, last).astype(int)
    result = np.empty(grid.n_bins)
    block_bins = max(int(max(_BLOCK, 8 * halo) / max(per_bin, 1)), 1)
    for begin in range(0, grid.n_bins, block_bins):
        bins = np.arange(begin, min(begin + block_bins, grid.n_bins))
        centres = edge + (bins + 0.5) * per_bin
        low = max(int(centres[0]) - halo, first)
        high = min(int(centres[-1]) + halo + 1, last)
        samples = _read(signal, column, low, high, rate)
        for gap in (hidden[(hidden[:, 1] > low) & (hidden[:, 0] < high)] - low).clip(0):
            samples[slice(*gap)] = np.nan
        missing = ~np.isfinite(samples)
        if missing.all():
            result[bins] = np.nan
            continue
        if missing.any():
            known = np.flatnonzero(~missing)
            samples[missing] = np.interp(np.flatnonzero(missing), known, samples[known])
        values = interpolate(samples, centres - low, taps, up, down)
        if missing.any():
            values[_overlaps(missing, centres - low, per_bin, error)] = np.nan
        result[bins] = values
    if len(excluded):
        result[touched_bins(grid, excluded)] = np.nan
    return result


def interpolate(
    samples: np.ndarray, positions: np.ndarray, taps: np.ndarray, up: int, down: int
) -> np.ndarray:
    """Filter finite samples at `up / down` times their rate, and read them at `positions`."""
    level = samples[0]  # exact for a constant signal, and keeps an offset out of the filter
    padding = math.ceil((len(taps) // 2 + _SPLINE_HALO * down) / up)
    padded = np.pad(samples - level, padding, mode="reflect", reflect_type="odd")
    filtered = dsp.upfirdn(taps, padded, up, down) if len(taps) > 1 else padded
    places = ((positions + padding) * up + len(taps) // 2) / down
    return level + ndimage.map_coordinates(filtered, [places], order=_SPLINE_ORDER, mode="mirror")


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


def _read(signal: Any, column: int, low: int, high: int, rate: float) -> np.ndarray:
    """Return a float64 copy of samples `low` to `high`, loading no more of a proxy than that."""
    if isinstance(signal, neo.AnalogSignal):
        return signal.magnitude[low:high, column].astype(np.float64)
    start = extent(signal)[0]
    span = ((start + low / rate) * pq.s, (start + high / rate) * pq.s)
    loaded = signal.load(time_slice=span, strict_slicing=False, channel_indexes=[column])
    return loaded.magnitude[: high - low, 0].astype(np.float64)


def _overlaps(missing: np.ndarray, centres: np.ndarray, width: float, error: float) -> np.ndarray:
    """Mark the bins that meet a missing sample. A sample lasts until the next one."""
    before = np.append(0, np.cumsum(missing))
    first = np.floor(centres - width / 2 + error).clip(0, len(missing)).astype(int)
    stop = np.ceil(centres + width / 2 - error).clip(0, len(missing)).astype(int)
    return before[stop] > before[first]
