"""Remove the waveforms of spikes from an LFP.

Leakage is a short kernel on each spike train. Real coupling looks the same at low frequencies, so
the kernel is first fitted to the high ones alone, and then also to those that it leaves uncoupled.
Each counts by one over the cleaned signal's spectrum. The rest follows from a prior that a waveform
fades with the lag, whose size and speed are fitted too.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import fft, linalg, ndimage, sparse
from scipy import signal as dsp

from ..arrays.containers import signal_list
from ..arrays.recording import as_recording
from ..arrays.samples import Samples
from ..basics.argument_types import SpikeInput
from ..basics.messages import warn_once
from ..basics.neo_types import is_binned, loaded
from ..basics.physical_units import spike_seconds, time_span
from .new_objects import signal_like

_FIRST_PASSES = 3  # which take the high frequencies alone
_PASSES = 10  # of weighting and fitting
_HIGH = (110.0, 150.0)  # hertz; the fit's weight rises from nothing to full between them
_LOWEST_RATE = 500.0  # hertz; under it there are too few high frequencies
_RISING = (0.0002, 0.0005, 0.0015)  # seconds; the prior's time constants before the peak
_FADING = (0.0005, 0.001, 0.002, 0.004)  # and after it
_LOOSENESS = 30.0  # widens the prior, or what it shrinks would add up over the units
_GAMMA = (25.0, 110.0)  # hertz
_BROAD = 30.0  # hertz of coupling, across which a waveform cannot be interpolated
_CONVINCING = 6.0  # the log-likelihood by which a waveform must beat none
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
        When a waveform begins and ends, from the time of its spike. Only what shows above
        110 Hz is removed. Real coupling up there, as to ripples, cannot be told from it.
    """
    (signal,), (first, last) = signal_list([signal]), time_span(lags, "lags")
    samples = Samples(signal, list(range(signal.shape[1])))
    offsets = np.arange(int(np.floor(first * samples.rate)), int(np.ceil(last * samples.rate)) + 1)
    piece = max(round(_SPECTRUM_SECONDS * samples.rate), 4 * len(offsets))
    notes = []
    if samples.rate < _LOWEST_RATE:
        notes.append(
            f"at a sampling rate of {samples.rate:g} Hz, waveforms cannot be told from real "
            f"coupling, so some or all of them stay; clean a signal of {_LOWEST_RATE:g} Hz or more"
        )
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
    for number, column in enumerate(values.T):
        usable = np.where(hidden, np.nan, column.astype(float))
        leak = _leakage(usable, spikes, piece)
        column -= leak
        if leak.any() and _is_confounded(usable - leak, leak, spikes, piece):
            notes.append(
                f"in column {number}, broad gamma coupling cannot be told from the slow part of "
                "the waveforms, so its coherence may be off by 0.1 or more; use another electrode"
            )
    warn_once(notes)
    return signal_like(signal, values, samples.start)


class _Spikes:
    """Each unit's spikes on the signal's samples, shared between the two nearest."""

    def __init__(
        self, trains: list[Any], samples: Samples, offsets: np.ndarray, reach: int
    ) -> None:
        n, self.offsets, self.rate = samples.signal.shape[0], offsets, samples.rate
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


def _leakage(values: np.ndarray, spikes: _Spikes, piece: int) -> np.ndarray:
    """Return the waveforms in one column, which is NaN where it has no say."""
    known, leak = np.isfinite(values), np.zeros(len(values))
    if np.count_nonzero(known) < 4 * piece or not np.ptp(values[known]):
        return leak
    places = np.flatnonzero(known)
    kernels = np.zeros((len(spikes.correlations), len(spikes.offsets)))
    counts = spikes.counts()[known]
    frequencies = fft.rfftfreq(piece, 1 / spikes.rate)
    highs = np.sin(np.interp(frequencies, _HIGH, [0, np.pi / 2])) ** 2
    for number in range(_PASSES):
        rest = np.interp(np.arange(len(values)), places, (values - leak)[known])
        trust = highs
        if number >= _FIRST_PASSES:
            significance = _significance(counts, rest[known], piece)
            trust = np.maximum(highs, _uncoupled(significance, frequencies < _HIGH[0]))
        weights = _weighting(rest[known], piece, trust)

        def weighted(own: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            padded = np.pad(own, len(weights) // 2, mode="reflect", reflect_type="odd")
            return known * dsp.oaconvolve(padded, weights, "valid")

        slope = spikes.around(weighted(rest))
        both_ways = np.hstack([spikes.correlations[:, :0:-1], spikes.correlations])
        lagged = dsp.oaconvolve(both_ways, weights[None], "same", axes=1)[
            :, spikes.correlations.shape[1] - 1 :
        ][:, : slope.shape[1]]
        lags = spikes.offsets / spikes.rate
        fits = [
            _kernel(linalg.toeplitz(own), pull, kernel, lags)
            for own, pull, kernel in zip(lagged, slope, kernels, strict=True)
        ]
        fitted, penalties = np.array(fits).swapaxes(0, 1)
        step = fitted - kernels
        if not step.any():
            break
        # Units were solved as if they never fired together, so the step's length is fitted too.
        wave = spikes.waves(step)
        gain = np.sum(step * (slope - penalties * kernels))
        curvature = wave @ weighted(wave) + np.sum(penalties * step**2)
        length = np.clip(gain / max(curvature, 1e-300), 0.2, 1)
        kernels += length * step
        leak += length * wave
    return leak


def _kernel(
    information: np.ndarray, slope: np.ndarray, kernel: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a unit's most probable waveform, and the precision of its prior at each lag."""
    evidence = slope + information @ kernel
    best, found = _CONVINCING, (np.zeros(len(lags)), np.zeros(len(lags)))
    from_peak = lags - lags[np.abs(evidence).argmax()]
    for rising, fading in product(_RISING, _FADING):
        envelope = np.exp(np.minimum(from_peak / rising, -from_peak / fading)).clip(1e-6)
        strengths, shapes = np.linalg.eigh(information * np.outer(envelope, envelope))
        if not strengths[-1] > 0:
            continue
        projections = shapes.T @ (envelope * evidence)
        variances = np.logspace(-1, 7, 33)[:, None] / strengths[-1]
        widening = 1 + variances * strengths.clip(0)
        scores = np.sum(variances * projections**2 / widening - np.log(widening), axis=1) / 2
        if scores[n := scores.argmax()] > best:
            variance = _LOOSENESS * variances[n]
            fitted = envelope * (shapes @ (projections / (1 / variance + strengths.clip(0))))
            best, found = scores[n], (fitted, 1 / (variance * envelope**2))
    return found


def _is_confounded(cleaned: np.ndarray, leak: np.ndarray, spikes: _Spikes, piece: int) -> bool:
    """Tell whether what was removed rivals a broad gamma coupling that is left."""
    known = np.isfinite(cleaned)
    counts = spikes.counts()[known]
    frequencies, left = dsp.csd(counts, cleaned[known], spikes.rate, nperseg=piece)
    removed = dsp.csd(counts, leak[known], spikes.rate, nperseg=piece)[1]
    coupled = _significance(counts, cleaned[known], piece) > 5
    coupled &= (frequencies >= _GAMMA[0]) & (frequencies <= _GAMMA[1])
    is_broad = coupled.sum() * frequencies[1] > _BROAD
    return bool(is_broad and np.abs(removed[coupled]).sum() > np.abs(left[coupled]).sum() / 2)


def _significance(counts: np.ndarray, values: np.ndarray, piece: int) -> np.ndarray:
    """Return the coherence at each frequency, in multiples of what chance gives."""
    coherence = np.nan_to_num(dsp.coherence(counts, values, nperseg=piece)[1])
    n_independent = 1.9 * len(values) / piece
    return np.asarray(ndimage.uniform_filter1d(coherence * n_independent, 5))


def _uncoupled(significance: np.ndarray, is_low: np.ndarray) -> np.ndarray:
    """Return a gain that is 1 in the least coupled third of the low frequencies, and then falls."""
    nearby = ndimage.maximum_filter1d(significance, 5)
    usual = max(np.quantile(nearby[is_low], 1 / 3), 2)
    return np.sqrt(usual / nearby.clip(usual))


def _weighting(values: np.ndarray, piece: int, trust: np.ndarray) -> np.ndarray:
    """Return the symmetric filter whose gain is the squared trust over the spectrum."""
    power = dsp.welch(values, nperseg=piece, average="median")[1]
    # Above an anti-alias filter there is next to nothing, which must not get all the weight.
    root = np.sqrt(2 / np.maximum(power, 1e-6 * power.max()))
    root *= trust
    taps = np.roll(fft.irfft(root, piece), piece // 2)
    window = dsp.get_window("hann", piece)
    taps = (taps - taps @ window / window.sum()) * window
    return dsp.correlate(taps, taps)
