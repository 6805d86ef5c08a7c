"""A column from which waveforms are being taken, and its spectra. All work goes in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from scipy import signal as dsp

from ..basics.intervals import overlapping, runs_of
from .lagged_spikes import LaggedSpikes

_MOST_PIECES = 1000  # of which the median spectrum is taken; more would not change it


class Spectra(NamedTuple):
    """Welch's estimates over the usable pieces, each (frequency,)."""

    power: np.ndarray  # the column's, as the median of the pieces
    cross: np.ndarray  # with the spikes of all units
    significance: np.ndarray  # of that: the coherence, in multiples of what chance gives


class Residual:
    """A column that is changed in place. Samples that are not `known` have no say."""

    def __init__(self, values: np.ndarray, known: np.ndarray, spikes: LaggedSpikes) -> None:
        self._values, self.known, self._spikes = values, known, spikes
        self._gaps = runs_of(~known)

    def subtract(self, kernels: np.ndarray) -> None:
        """Take the waveforms (unit, lag) out of all samples."""
        for first, stop in self._spikes.blocks():
            self._values[first:stop] -= self._spikes.waves(kernels, first, stop)

    def spectra(self, kernels: np.ndarray | None = None) -> Spectra:
        """Return the spectra of the column, or of the waveforms that some kernels make."""
        piece, n_known = self._spikes.piece, np.count_nonzero(self.known)
        stride = 2 * n_known // (piece * _MOST_PIECES) + 1
        of_spikes, of_values, cross, powers = 0.0, 0.0, np.zeros(piece // 2 + 1, complex), []
        for counts, values in self._pieces(kernels):
            of_spikes += np.sum(np.abs(counts) ** 2, axis=0)
            of_values += np.sum(power := np.abs(values) ** 2, axis=0)
            cross += np.sum(counts.conj() * values, axis=0)
            powers.append(power[::stride].copy())
        coherence = np.abs(cross) ** 2 / np.maximum(of_spikes * of_values, 1e-300)
        significance = ndimage.uniform_filter1d(coherence * 1.9 * n_known / piece, 5)
        # The median of a periodogram is log 2 of its mean, and a Hann window's mean square is 3/8.
        median = np.median(np.concatenate(powers), axis=0, overwrite_input=True)
        return Spectra(median * 2 / (np.log(2) * 3 / 8 * piece), cross, significance)

    def weighted(
        self, weights: np.ndarray, kernels: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each block's first sample, its values or waveforms, and those filtered.

        The filtered values are zero where the column is not known.
        """
        reach, n_samples = len(weights) // 2, len(self._values)
        for first, stop in self._spikes.blocks():
            low, high = max(first - reach, 0), min(stop + reach, n_samples)
            values = self._read(low, high, kernels)
            padding = low - (first - reach), stop + reach - high
            padded = np.pad(values, padding, mode="reflect", reflect_type="odd")
            filtered = dsp.oaconvolve(padded, weights, "valid") * self.known[first:stop]
            yield first, values[first - low : stop - low], filtered

    def _read(self, low: int, high: int, kernels: np.ndarray | None) -> np.ndarray:
        """Return the waveforms of some kernels, or else the column with lines through its gaps."""
        if kernels is not None:
            return self._spikes.waves(kernels, low, high)
        values = self._values[low:high].astype(np.float64)
        for first, stop in overlapping(self._gaps, low, high):
            sides = [side for side in (first - 1, stop) if 0 <= side < len(self._values)]
            places = np.arange(max(first, low), min(stop, high))
            values[places - low] = np.interp(places, sides, self._values[sides])
        return values

    def _pieces(self, kernels: np.ndarray | None) -> Iterator[np.ndarray]:
        """Yield the transforms (2, piece, frequency) of spikes and values, without the gaps."""
        piece = self._spikes.piece
        step, window, left = piece - piece // 2, dsp.get_window("hann", piece), np.empty((2, 0))
        for first, stop in self._spikes.blocks():
            block = np.array([self._spikes.counts(first, stop), self._read(first, stop, kernels)])
            left = np.hstack([left, block[:, self.known[first:stop]]])
            if left.shape[1] >= piece:
                pieces = sliding_window_view(left, piece, axis=1)[:, ::step]
                yield fft.rfft((pieces - pieces.mean(axis=2, keepdims=True)) * window)
                left = left[:, pieces.shape[1] * step :]
