"""A signal's phase at each spike, by a band-pass filter and a Hilbert transform."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import fft

from ..multitaper.blocks import block_totals
from .data import Data

_ORDER = 4  # of the Butterworth filter, which is run forwards and backwards
_PADDING = 27  # samples, as SciPy takes for that filter


class SpikePhases:
    """One signal in one band. Each unbroken stretch of it is filtered alone.

    Time is cut into *pieces* at every start and end of a row, so that a spike counts once in any
    rows that overlap.
    """

    def __init__(self, data: Data, signal: int, edges: tuple[float, float]) -> None:
        samples = data.signals[signal].samples
        assert samples is not None
        self._data, self._samples, self._edges = data, samples, edges
        starts = data.trials.starts
        self._cuts = np.union1d(starts, starts + data.trials.length)
        self._sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def stretches(self) -> np.ndarray:
        """The first and the last-plus-one bin of each run of usable samples within a trial."""
        is_usable = np.isfinite(self._samples)
        cuts = np.union1d(self._data.trials.offsets, 1 + np.flatnonzero(np.diff(is_usable)))
        runs = np.column_stack([cuts[:-1], cuts[1:]])
        return runs[is_usable[cuts[:-1]] & (np.diff(cuts) >= self._data.trials.length)]

    def phases(self, ensemble: int, rows: np.ndarray) -> np.ndarray:
        """Return the phase at each of an ensemble's spikes in the `rows` of a mask."""
        pieces, phases = self._of_spikes(ensemble)
        return np.angle(np.exp(1j * phases[self._rows_of_pieces(rows)[pieces] >= 0]))

    def sums(
        self, ensembles: list[int], rows: np.ndarray, blocks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the phases as unit vectors, and the spikes, each summed to (block, ensemble)."""
        owners = self._rows_of_pieces(rows)
        members, n_blocks = np.where(owners >= 0, blocks[owners], -1), int(blocks.max()) + 1
        vectors, counts = (
            block_totals(np.column_stack(parts), members, n_blocks)
            for parts in zip(*map(self._by_piece, ensembles), strict=True)
        )
        return vectors, counts

    def _by_piece(self, ensemble: int) -> tuple[np.ndarray, np.ndarray]:
        if ensemble not in self._sums:
            pieces, phases = self._of_spikes(ensemble)
            x, y, counts = (
                np.bincount(pieces, weights, len(self._cuts) - 1)
                for weights in (np.cos(phases), np.sin(phases), np.ones(len(phases)))
            )
            self._sums[ensemble] = x + 1j * y, counts.astype(float)
        return self._sums[ensemble]

    def _of_spikes(self, ensemble: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each spike's piece, and its phase, carried on from the centre of its bin."""
        data = self._data
        places = (data.ensembles[ensemble].times - data.t_start) / data.layout.bin_size
        bins = places.astype(np.int64)
        phases, advances = self._course
        pieces = np.searchsorted(self._cuts, bins, side="right") - 1
        return pieces, phases[bins] + advances[bins] * (places - bins - 0.5)

    @cached_property
    def _course(self) -> np.ndarray:
        """The phase at each bin's centre, 0 at the signal's peak, and how far it advances there."""
        from scipy.signal import butter, hilbert, sosfiltfilt

        rate = 1 / self._data.layout.bin_size
        sections = butter(_ORDER, self._edges, "bandpass", fs=rate, output="sos")
        course = np.zeros((2, len(self._samples)))
        for first, stop in self.stretches:
            values = self._samples[first:stop].astype(float)
            filtered = sosfiltfilt(sections, values, padlen=min(_PADDING, len(values) - 1))
            analytic = hilbert(filtered, fft.next_fast_len(len(values)))[: len(values)]
            phases = np.unwrap(np.angle(analytic))
            course[:, first:stop] = phases, np.gradient(phases)
        return course

    def _rows_of_pieces(self, rows: np.ndarray) -> np.ndarray:
        """Return the latest of the `rows` of a mask that holds each piece, or -1."""
        trials = self._data.trials
        if not len(chosen := np.flatnonzero(rows)):
            return np.full(len(self._cuts) - 1, -1)
        chosen = chosen[np.argsort(trials.starts[chosen])]
        latest = chosen[np.searchsorted(trials.starts[chosen], self._cuts[:-1], side="right") - 1]
        since = self._cuts[:-1] - trials.starts[latest]
        return np.where((since >= 0) & (since < trials.length), latest, -1)
