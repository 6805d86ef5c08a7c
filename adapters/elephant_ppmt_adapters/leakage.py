"""Remove the waveforms of spikes from an LFP.

Leakage is a short kernel on each spike train. It is fitted by least squares, weighted by one over
the cleaned signal's spectrum, so that a real rhythm, where that spectrum is high, has little say.
"""

from __future__ import annotations

from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import fft, linalg, sparse
from scipy import signal as dsp

from .aliases import SpikeInput
from .copies import signal_like
from .forms import signal_list
from .kinds import is_binned, loaded
from .reading import Samples
from .recording import as_recording
from .units import spike_seconds, time_span

_PASSES = 6  # of weighting and fitting; a rhythm's share in the kernels has settled by then
_SPECTRUM_SECONDS = 0.5  # per piece of the weighting spectrum, which resolves 2 Hz


def remove_spike_leakage(
    signal: neo.AnalogSignal,
    spiketrains: SpikeInput,
    *,
    lags: tuple[pq.Quantity, pq.Quantity] = (-5 * pq.ms, 15 * pq.ms),
) -> neo.AnalogSignal:
    """Return a copy of a signal without the waveforms that spikes leave in it.

    Parameters
    ----------
    signal : neo.AnalogSignal
        Each column is cleaned on its own. Clean the whole recording before cutting trials.
    spiketrains
        The units that may leak, in any form of one trial. Each gets its own waveform.
    lags : (Quantity, Quantity)
        When a waveform begins and ends, from the time of its spike. Real coupling that is as
        brief as this, so at all frequencies alike, cannot be told from leakage and goes too.
    """
    (signal,), (first, last) = signal_list([signal]), time_span(lags, "lags")
    samples = Samples(signal, list(range(signal.shape[1])))
    offsets = np.arange(int(np.floor(first * samples.rate)), int(np.ceil(last * samples.rate)) + 1)
    piece = max(round(_SPECTRUM_SECONDS * samples.rate), 4 * len(offsets))
    if signal.shape[0] < 4 * piece:
        raise ValueError(
            f"the signal must last {4 * piece / samples.rate:g} s or more, to show its spectrum"
        )
    trials = as_recording(spiketrains).trials
    if len(trials) > 1 or not trials[0].ensembles or any(map(is_binned, trials[0].ensembles)):
        raise ValueError("spiketrains must hold the spike times of one trial, and no binned counts")
    trains = {id(train): train for ensemble in trials[0].ensembles for train in ensemble}
    spikes = _Spikes(
        [loaded(train) for train in trains.values()], samples, offsets, piece + len(offsets)
    )
    stored = samples.read(0, signal.shape[0])
    values = stored.astype(np.result_type(stored.dtype, np.float32))
    hidden = np.zeros(len(values), dtype=bool)
    for start, stop in trials[0].excluded:
        hidden[samples.between(start, stop)] = True
    for column in values.T:
        column -= _leakage(np.where(hidden, np.nan, column.astype(float)), spikes, piece)
    return signal_like(signal, values, samples.start)


class _Spikes:
    """Each unit's spikes on the signal's samples, shared between the two nearest."""

    def __init__(
        self, trains: list[Any], samples: Samples, offsets: np.ndarray, reach: int
    ) -> None:
        n, self.offsets = samples.signal.shape[0], offsets
        self._margin = margin = int(np.abs(offsets).max()) + 2
        self._length, rows = n + 4 * margin, []
        for train in trains:
            places = (spike_seconds(train) - samples.start) * samples.rate + 2 * margin
            places = places[(places >= margin) & (places < n + 3 * margin - 1)]
            below = places.astype(int)
            parts = (
                np.append(1 - places + below, places - below),
                (np.zeros(2 * len(below), int), np.append(below, below + 1)),
            )
            rows += [sparse.csr_array(parts, (1, self._length))] * bool(len(places))
        if not rows:
            raise ValueError("no spike lies within the signal's time; put them on one clock")
        self._matrix = sparse.vstack(rows, "csr")
        self.correlations = np.array([_correlation(row, reach) for row in rows])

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


def _leakage(values: np.ndarray, spikes: _Spikes, piece: int) -> np.ndarray:
    """Return the waveforms in one column, which is NaN where it has no say."""
    known, leak = np.isfinite(values), np.zeros(len(values))
    if np.count_nonzero(known) < 4 * piece or not np.ptp(values[known]):
        return leak
    places = np.flatnonzero(known)
    for _ in range(_PASSES):
        rest = np.interp(np.arange(len(values)), places, (values - leak)[known])
        weights = _weighting(rest[known], piece)

        def weighted(own: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            padded = np.pad(own, len(weights) // 2, mode="reflect", reflect_type="odd")
            return known * dsp.oaconvolve(padded, weights, "valid")

        slope = spikes.around(weighted(rest))
        both_ways = np.hstack([spikes.correlations[:, :0:-1], spikes.correlations])
        lagged = dsp.oaconvolve(both_ways, weights[None], "same", axes=1)[
            :, spikes.correlations.shape[1] - 1 :
        ][:, : slope.shape[1]]
        lagged[:, 0] *= 1 + 1e-6
        step = np.array([linalg.solve_toeplitz(*own) for own in zip(lagged, slope, strict=True)])
        # Units were solved as if they never fired together, so the step's length is fitted too.
        wave = spikes.waves(step)
        leak += wave * (np.sum(step * slope) / max(wave @ weighted(wave), 1e-300))
    return leak


def _weighting(values: np.ndarray, piece: int) -> np.ndarray:
    """Return the symmetric filter whose gain is one over the spectrum, and zero for a constant."""
    power = dsp.welch(values, nperseg=piece, average="median")[1]
    # Above an anti-alias filter there is next to nothing, which must not get all the weight.
    root = 1 / np.sqrt(np.maximum(power, 1e-6 * power.max()))
    taps = np.roll(fft.irfft(root, piece), piece // 2)
    window = dsp.get_window("hann", piece)
    taps = (taps - taps @ window / window.sum()) * window
    return dsp.correlate(taps, taps)
