"""Turn spike counts into the latent process plus white noise of known level.

The latent path and the latent spectrum are refined in turn until the result stops changing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...multitaper.evidence import ChannelEvidence
from ...multitaper.layout import Layout
from ...multitaper.pooling import row_weights
from ...multitaper.spans import Spans
from ...multitaper.tapers import eigencoefficients, power_of, row_blocks, tapers_of
from ..options import Calibrated
from ..problem import Linearised, Spikes
from .baseline import expected_counts
from .floor import noise_floor
from .posterior import Path
from .power import periodogram, power_spans
from .whittle import fit_log_power

_BAND_MARGIN = 1.1  # the latent band ends this far above max_frequency
_LEAST_FLOOR_BANDS = 2.0  # taper bandwidths above the latent band that make a noise floor
_TOLERANCE = 0.01
_CHOICES_AT = (0, 2)  # iterations that choose the neighbourhoods; later ones keep them, and settle
_PRIOR_SMOOTHING = 0.5
_LEAST_DAMPING = 0.03


def band_edge(layout: Layout) -> int:
    """Return the number of a window's Fourier frequencies that the latent process may fill."""
    top = layout.n_frequencies * layout.frequency_resolution * layout.window_size
    edge = int(np.ceil(max(_BAND_MARGIN * top, top + layout.nw) - 1e-9))
    return min(edge, (layout.window_bins - 1) // 2)


def measures_floor(layout: Layout) -> bool:
    """Tell whether the bins hold enough frequencies above the latent band to measure noise."""
    return layout.window_bins // 2 - band_edge(layout) >= _LEAST_FLOOR_BANDS * 2 * layout.nw


def linearise(spikes: Spikes, layout: Layout, options: Calibrated) -> Linearised:
    """Return r = latent process + white noise, with the level of that noise."""
    usable = spikes.usable
    rows = slice(None) if usable.all() else usable
    counts, exposure = spikes.counts[rows].astype(np.float32), spikes.n_units[rows]
    expected = expected_counts(counts.sum(axis=1, dtype=float), exposure.mean(axis=1))
    blocks = row_blocks(*counts.shape)
    paths = [Path(counts[b], exposure[b], expected[b], band_edge(layout)) for b in blocks]
    prior = _Prior(layout, usable, options)
    iteration = 0
    while (change := prior.observe(paths)) >= _TOLERANCE and iteration < options.max_iterations:
        ratio = prior.signal_to_noise(choose=iteration in _CHOICES_AT)
        for block, path in zip(blocks, paths, strict=True):
            path.refine(ratio[block], prior.dispersion)
        iteration += 1
    series = np.full(spikes.counts.shape, np.nan, np.float32)
    scale = np.ones(len(series), np.float32)
    for block in reversed(blocks):
        path, place = paths.pop(), np.flatnonzero(usable)[block]
        scale[place] = path.lost_power()
        series[place] = path.series() * np.sqrt(scale[place, None])
    diagnostics = {
        "iterations": iteration,
        "converged": bool(change < _TOLERANCE),
        "dispersion": prior.dispersion,
    }
    floor, noise = prior.evidence.floor, prior.evidence.noise
    assert floor is not None and noise is not None
    return Linearised(series, floor * scale, noise * scale, diagnostics)


class _Prior:
    """The latent spectrum, fitted on a grid no finer than the tapers' half-bandwidth."""

    evidence: ChannelEvidence

    def __init__(self, layout: Layout, usable: np.ndarray, options: Calibrated) -> None:
        self._usable, self._options = usable, options
        self._edge, self._stride = band_edge(layout), max(int(layout.nw), 1)
        self._measured = measures_floor(layout)
        resolution = self._stride / layout.window_size
        n_all = max(layout.window_bins // 2 // self._stride, 1)
        n_band = min(-(-self._edge // self._stride), n_all)
        self._wide = replace(layout, frequency_resolution=resolution, n_frequencies=n_all)
        self._band = replace(self._wide, n_frequencies=n_band)
        self._taper_weights = np.mean(tapers_of(layout) ** 2, axis=0).astype(np.float32)
        self._spans = Spans(self._band)
        self._log_power: np.ndarray | None = None
        self._last: np.ndarray | None = None
        self._power: np.ndarray | None = None
        self._change, self._damping = np.inf, 1.0
        self.dispersion = 1.0

    def observe(self, paths: list[Path]) -> float:
        """Take the spectrum of the paths' series; return its relative change since the last."""
        n_band = self._band.n_frequencies
        power = np.vstack([power_of(eigencoefficients(p.series(), self._wide)) for p in paths])
        per_hertz = 2 * self._wide.bin_size
        noise = np.vstack([p.noise for p in paths])[:, 0] * per_hertz
        floor = np.concatenate([p.shot_noise(self._taper_weights) for p in paths]) * per_hertz
        if self._measured:
            floor, self.dispersion = noise_floor(power[:, n_band:], floor, noise, self._wide)
            noise = noise * self.dispersion
        power, last = power[:, :n_band].copy(), self._last
        self.evidence = ChannelEvidence(*map(self._with_gaps, (power, floor, noise)))
        self._last = power
        if last is not None:
            moved, size = (np.sum(values / noise[:, None]) for values in (abs(power - last), power))
            change = float(moved / size) if size else 0.0
            if change > 0.9 * self._change:
                self._damping = max(self._damping / 2, _LEAST_DAMPING)
            self._change = change
        return self._change

    def signal_to_noise(self, choose: bool) -> np.ndarray:
        """Refit; return S / noise of each usable row at its Fourier frequencies 1 .. edge."""
        evidence, layout = self.evidence, self._band
        assert evidence.noise is not None
        weights = row_weights(evidence)
        if choose:
            self._spans = power_spans(evidence, weights, layout, self._options)
        data, noise = periodogram(evidence, weights, self._spans)
        windows, row_window = np.unique(layout.row_window[self._usable], return_inverse=True)
        data = data.rows(windows)
        self._log_power = fit_log_power(data, _PRIOR_SMOOTHING, self._log_power, max_steps=4)
        power = np.exp(self._log_power) * noise[windows].astype(np.float32)
        if self._power is not None and self._damping < 1:
            power = self._power + self._damping * (power - self._power)
        self._power = power
        place = (np.arange(1, self._edge + 1) / self._stride - 1).clip(0, layout.n_frequencies - 1)
        below, part = place.astype(int), (place % 1).astype(np.float32)
        fine = power.take(below, axis=1) * (1 - part)
        fine += power.take(below + 1, axis=1, mode="clip") * part
        return fine[row_window] / evidence.noise[self._usable, None]

    def _with_gaps(self, rows: np.ndarray) -> np.ndarray:
        if self._usable.all():
            return rows
        full = np.full((len(self._usable), *rows.shape[1:]), np.nan, rows.dtype)
        full[self._usable] = rows
        return full
