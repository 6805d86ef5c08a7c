"""The one path from data to spectra: group the channels, fit them, sum their products, and pool.

With `Calibrated` options the spectra are corrected for spiking noise. Without options they are the
direct multitaper estimate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .block_sums import Key
from .data import Data
from .fitting import ChannelGroup, duration_of, fit_channels, group_by_valid_segments
from .jackknife import N_BLOCKS
from .options import Calibrated
from .parallel import Workers
from .products import sum_products
from .spectra import Spectra, by_key, distinct
from .time_course import WindowSpectra
from .windows import Pair, WindowGrid

_MOST_UNIT_SUMS = 1 << 27  # values to keep; beyond that, a table sums its own band afresh

FitReports = dict[int, dict[str, Any]]
"""How the fit of each channel went, for the result's annotations."""


@dataclass(frozen=True)
class Analysis:
    """All that a result's tests and tables are computed from, in seconds and hertz."""

    spectra: dict[Key, Spectra]  # of all segments together
    options: Calibrated | None
    data: Data | None = None  # None if the result has not kept its spikes and signals
    workers: Workers = field(default_factory=lambda: Workers(n_jobs=1, progress=False, seconds=0))
    windows: dict[Key, WindowSpectra] = field(default_factory=dict)  # those made so far
    keeps_events: bool = True  # as in `WindowSpectra`

    @property
    def has_segments(self) -> bool:
        """Whether single windows, and any group of them, can be estimated."""
        return self.data is not None

    @property
    def grid(self) -> WindowGrid:
        """The frequencies and tapers, and if the analysis `has_segments` those too."""
        return self.data.grid if self.data else next(iter(self.spectra.values())).grid

    def groups(self, keys: Sequence[Key], chosen: np.ndarray | None = None) -> list[ChannelGroup]:
        """Group channels and pairs by their valid segments, among a mask of `chosen` ones."""
        assert self.data is not None
        pairs = [key for key in keys if isinstance(key, tuple)]
        channels = [key for key in keys if not isinstance(key, tuple)]
        return group_by_valid_segments(self.data, pairs, channels, chosen)

    def pool(self, group: ChannelGroup, unit_bins: range = range(0)) -> Spectra:
        """Return the spectra of a group's segments together.

        Single units are summed against their ensemble's partners at the frequencies `unit_bins`.
        """
        return self.fit_and_sum(group, unit_bins).pooled

    def window_spectra(self, key: Key, classical: bool = False) -> WindowSpectra:
        """Return a channel's or a pair's spectra in each window; for `classical` coherence too."""
        kept = self.windows.get(key)
        if kept is None or (classical and not kept.has_classical):
            (group,) = self.groups([key])
            kept = self.fit_and_sum(group, by_segment=True, classical=classical).windows
            assert kept is not None
            self.windows[key] = kept
        return kept

    def fit_and_sum(
        self,
        group: ChannelGroup,
        unit_bins: range = range(0),
        by_segment: bool = False,
        classical: bool = False,
    ) -> GroupSpectra:
        """Fit a group's channels and sum their products, with the options of `sum_products`."""
        assert self.data is not None
        share = group.segments.mean() * len(group.needed) / len(self.data.channels)
        workers = self.workers.part(share)
        dtype = np.float32 if self.data.single_precision else np.float64

        models = fit_channels(self.data, group, self.options, workers)
        blocks, segments = sum_products(
            group, models, workers, dtype, unit_bins, by_segment, classical
        )
        pooled = Spectra(replace(blocks, duration=duration_of(self.data, group)), self.options)
        windows = WindowSpectra(segments, pooled, self.keeps_events) if segments else None
        return GroupSpectra(pooled, windows, {c: model.report for c, model in models.items()})


class GroupSpectra(NamedTuple):
    """What one group of channels gives."""

    pooled: Spectra
    windows: WindowSpectra | None
    reports: FitReports


@dataclass(frozen=True)
class SpectralEstimate:
    """Spectra by pair i <= j, each (window, frequency), one-sided, as E[conj(X_i) X_j]."""

    spectra: dict[Pair, np.ndarray]
    analysis: Analysis | None = None  # None for a method without tests and intervals
    diagnostics: FitReports = field(default_factory=dict)


def estimate(
    data: Data,
    pairs: list[Pair],
    options: Calibrated | None,
    workers: Workers,
    average: bool = False,
) -> SpectralEstimate:
    """Return the spectra of all channels and some pairs, in each window or as an `average`."""
    analysis = Analysis({}, options, data, workers)
    unit_bins = _kept_unit_bins(data, pairs)
    groups = analysis.groups([*data.channels, *pairs])
    fitted = [analysis.fit_and_sum(group, unit_bins, by_segment=not average) for group in groups]

    windows = [group.windows for group in fitted if group.windows]
    analysis = replace(
        analysis,
        spectra=by_key(group.pooled for group in fitted),
        windows={key: spectra for spectra in windows for key in spectra.sums.index},
    )
    spectra = pooled_spectra(analysis) if average else _spectra_of_windows(windows, workers)
    return SpectralEstimate(spectra, analysis, _fit_reports(fitted))


def pooled_spectra(analysis: Analysis) -> dict[Pair, np.ndarray]:
    """Return the spectra of all windows together by pair i <= j, each of shape (1, frequency)."""
    spectra = {}
    for pooled in distinct(analysis.spectra):
        powers = pooled.positive_powers.astype(pooled.sums.power.dtype)
        for channel, power in zip(pooled.sums.channels, powers, strict=True):
            spectra[channel, channel] = power[None]
    for pooled in distinct(analysis.spectra):
        for pair, coherency in zip(pooled.sums.pairs, pooled.coherencies, strict=True):
            spectra[pair] = _cross_spectrum(coherency[None], pair, spectra)
    return spectra


def _spectra_of_windows(windows: list[WindowSpectra], workers: Workers) -> dict[Pair, np.ndarray]:
    """Return the spectra of each window by pair i <= j, each of shape (window, frequency)."""
    spectra: dict[Pair, np.ndarray] = {}
    for group in windows:
        powers = workers.here(group.spectrum, group.sums.channels)
        spectra |= {(c, c): power for c, power in zip(group.sums.channels, powers, strict=True)}
    group_of = {pair: group for group in windows for pair in group.sums.pairs}

    def cross_spectrum(pair: Pair) -> np.ndarray:
        return _cross_spectrum(group_of[pair].coherency(pair), pair, spectra)

    return spectra | dict(zip(group_of, workers.here(cross_spectrum, list(group_of)), strict=True))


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


def _fit_reports(groups: list[GroupSpectra]) -> FitReports:
    """Return how each channel's power was fitted, with its least phase agreement in any group."""
    reports = {
        channel: group.reports[channel] | group.pooled.link_diagnostics(channel)
        for group in groups
        for channel in group.pooled.sums.channels
    }
    for group in groups:
        for channel, report in group.reports.items():
            if report.get("phase_agreement", 1) < reports[channel].get("phase_agreement", 1):
                reports[channel]["phase_agreement"] = report["phase_agreement"]
    return reports
