"""The one path from data to spectra.

With `Calibrated` options the last step smooths and undoes spiking noise. Without, it is the direct
multitaper estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from .data import Data
from .fitting import ChannelGroup, FitReports, fit_batch, group_by_valid_segments
from .jackknife import N_BLOCKS
from .options import Calibrated
from .parallel import Runner
from .products import sum_by_block, sum_by_block_and_row
from .spectra import Pools, Spectra
from .time_course import WindowSpectra
from .windows import Pair, WindowGrid

_MOST_UNIT_SUMS = 1 << 27  # values to keep; beyond that, a table sums its own band afresh


class Windows(Protocol):
    """What can give the sums of single windows, and of any group of them."""

    @property
    def grid(self) -> WindowGrid:
        """The grid of all segments."""

    def batches(
        self, pairs: Sequence[Pair], chosen: np.ndarray | None = None
    ) -> list[ChannelGroup]:
        """Return some pairs, sorted by the segments that they have among the `chosen` ones."""

    def pool(
        self, batch: ChannelGroup, frequency_bins: range, blocks: np.ndarray | None = None
    ) -> Spectra:
        """Return a batch's segments together, in given blocks or in their own.

        The sums of single units are needed only at some `frequency_bins`.
        """

    def windowed(self, key: int | Pair, classical: bool = False) -> WindowSpectra:
        """Return the windows of a channel, or of a pair i < j; also for `classical` coherence."""


class Moments(NamedTuple):
    """All windows together, and what gives any others; None without the data."""

    pools: Pools
    windows: Windows | None


@dataclass(frozen=True)
class FromData:
    """The `Windows` of some data. The sums of single windows are kept once they are made."""

    data: Data
    options: Calibrated | None
    run: Runner
    summed: dict[int | Pair, WindowSpectra] = field(default_factory=dict)  # by channel and by pair

    @property
    def grid(self) -> WindowGrid:
        """The grid of all segments."""
        return self.data.grid

    def batches(
        self, pairs: Sequence[Pair], chosen: np.ndarray | None = None
    ) -> list[ChannelGroup]:
        """Return some pairs, sorted by the segments that they have among the `chosen` ones."""
        return group_by_valid_segments(self.data, pairs, chosen=chosen)

    def pool(
        self, batch: ChannelGroup, frequency_bins: range, blocks: np.ndarray | None = None
    ) -> Spectra:
        """Return a batch's segments together, in given blocks or in their own."""
        fitted = fit_batch(self.data, batch, self.options, self.run, blocks)
        return Spectra(sum_by_block(fitted, frequency_bins), self.options)

    def windowed(self, key: int | Pair, classical: bool = False) -> WindowSpectra:
        """Return the windows of a channel, or of a pair i < j; also for `classical` coherence."""
        kept = self.summed.get(key)
        if kept is None or (classical and kept.evidence.summed_cross is None):
            pairs, channels = ([key], []) if isinstance(key, tuple) else ([], [key])
            (batch,) = group_by_valid_segments(self.data, pairs, channels)
            fitted = fit_batch(self.data, batch, self.options, self.run)
            by_block, by_segment = sum_by_block_and_row(fitted, range(0), self.grid, classical)
            self.summed[key] = WindowSpectra(by_segment, Spectra(by_block, self.options))
        return self.summed[key]


@dataclass(frozen=True)
class SpectralEstimate:
    """Spectra by pair i <= j, each (window, frequency), one-sided, as E[conj(X_i) X_j]."""

    spectra: dict[Pair, np.ndarray]
    moments: Moments | None = None  # for a method that has statistics
    diagnostics: FitReports = field(default_factory=dict)


def estimate(
    data: Data, pairs: list[Pair], options: Calibrated | None, run: Runner, average: bool = False
) -> SpectralEstimate:
    """Return the spectra, pooled or of each window, and the moments behind them."""
    unit_bins = _kept_unit_bins(data, pairs)
    batches, windows, fits = list[Spectra](), list[WindowSpectra](), list[FitReports]()
    for batch in group_by_valid_segments(data, pairs, data.channels):
        fitted = fit_batch(data, batch, options, run)
        fits.append(fitted.diagnostics)
        if average:
            batches.append(Spectra(sum_by_block(fitted, unit_bins), options))
        else:
            by_block, by_segment = sum_by_block_and_row(fitted, unit_bins, data.grid)
            batches.append(Spectra(by_block, options))
            windows.append(WindowSpectra(by_segment, batches[-1]))

    pools = Pools(batches)
    spectra = pooled_spectra(pools) if average else _windowed_spectra(windows, run)
    kept = {key: windowed for windowed in windows for key in windowed.evidence.index}
    moments = Moments(pools, FromData(data, options, run, kept))
    return SpectralEstimate(spectra, moments, _diagnostics(batches, fits))


def pooled_spectra(pools: Pools) -> dict[Pair, np.ndarray]:
    """Return the spectra of all windows together, each as one window."""
    spectra = {}
    for pooled in pools.batches:
        powers = pooled.spectra.astype(pooled.evidence.cross.real.dtype)
        for channel, power in zip(pooled.evidence.channels, powers, strict=True):
            spectra[channel, channel] = power[None]
    for pooled in pools.batches:
        for pair, coherency in zip(pooled.evidence.pairs, pooled.coherencies, strict=True):
            spectra[pair] = _cross_spectrum(coherency[None], pair, spectra)
    return spectra


def _windowed_spectra(windows: list[WindowSpectra], run: Runner) -> dict[Pair, np.ndarray]:
    spectra: dict[Pair, np.ndarray] = {}
    for windowed in windows:
        channels = windowed.evidence.channels
        powers = run.here(windowed.spectrum, list(range(len(channels))))
        spectra |= {(c, c): power for c, power in zip(channels, powers, strict=True)}
    of_pairs = [(w, index, pair) for w in windows for index, pair in enumerate(w.evidence.pairs)]

    def cross_spectrum(number: int) -> tuple[Pair, np.ndarray]:
        windowed, index, pair = of_pairs[number]
        return pair, _cross_spectrum(windowed.coherency(index), pair, spectra)

    return spectra | dict(run.here(cross_spectrum, list(range(len(of_pairs)))))


def _cross_spectrum(
    coherency: np.ndarray, pair: Pair, spectra: dict[Pair, np.ndarray]
) -> np.ndarray:
    """Return the cross-spectrum whose squared magnitude over both powers is the coherence."""
    i, j = pair
    return np.asarray(coherency * (np.sqrt(spectra[i, i]) * np.sqrt(spectra[j, j])))


def _kept_unit_bins(data: Data, pairs: list[Pair]) -> range:
    """Return the frequency bins at which a result keeps the sums of single units: all, or none."""
    sizes = {c: len(e.sizes) for c, e in data.ensembles.items() if len(e.sizes) > 1}
    n_sums = sum(sizes.get(channel, 0) for pair in pairs for channel in pair)
    n_values = N_BLOCKS * n_sums * data.grid.n_frequencies
    is_too_many = data.is_held and n_values > _MOST_UNIT_SUMS
    return range(0 if is_too_many else data.grid.n_frequencies)


def _diagnostics(batches: list[Spectra], fits: list[FitReports]) -> FitReports:
    """Return how each channel's own power was fitted. Phases may cancel in any of its batches."""
    found = {
        channel: of_batch[channel] | pooled.link_diagnostics(channel)
        for pooled, of_batch in zip(batches, fits, strict=True)
        for channel in pooled.evidence.channels
    }
    for of_batch in fits:
        for channel, fit in of_batch.items():
            if fit.get("phase_agreement", 1) < found[channel].get("phase_agreement", 1):
                found[channel]["phase_agreement"] = fit["phase_agreement"]
    return found
