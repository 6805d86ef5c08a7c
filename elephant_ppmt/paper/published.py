"""The paper's Algorithm 2, and the choice of its alpha and rho by cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from statistics import mean
from typing import TYPE_CHECKING

import numpy as np

from ..core.analysis import SpectralEstimate
from ..core.data import Signal
from ..core.multitaper import eigencoefficients, power_of, tapers_of
from ..core.options import Published
from ..core.parallel import Workers
from ..core.windows import Pair, WindowGrid
from .em import Basis, Binomial, Gaussian, Likelihood, Posterior, fit, tapered_mean

if TYPE_CHECKING:
    pass

_LEAST_NOISE = 1e-6  # of a signal's variance; keeps the precisions well conditioned
ALPHAS = (0.0, 0.4, 0.85)
RHOS = (0.02, 0.2, 2.0)


@dataclass(frozen=True)
class EnsembleCounts:
    """One ensemble as the paper's methods take it: its units added up."""

    counts: np.ndarray  # (segment, bin)
    n_units: np.ndarray  # L, (segment, bin) or (segment, 1); zero throughout an unusable segment
    n_clipped: int = 0  # spikes that were left out, as their unit had another in that bin

    @property
    def usable(self) -> np.ndarray:
        """Mask of the segments that hold data."""
        return self.n_units[:, 0] > 0


def estimate(
    ensembles: dict[int, EnsembleCounts],
    signals: dict[int, Signal],
    pairs: list[Pair],
    grid: WindowGrid,
    options: Published,
    workers: Workers,
) -> SpectralEstimate:
    """Return the multitaper evolutionary spectral matrix. The options hold no "cv"."""
    samples = {c: signal.read(np.arange(grid.n_segments)) for c, signal in signals.items()}
    direct = {c: power_of(eigencoefficients(segments, grid)) for c, segments in samples.items()}
    usable = {channel: np.isfinite(power[:, 0]) for channel, power in direct.items()}
    usable |= {channel: spikes.usable for channel, spikes in ensembles.items()}
    channels = [channel for channel in (*ensembles, *signals) if usable[channel].any()]

    def tasks() -> Iterator[Callable[[], Posterior]]:
        for channel in channels:
            if channel in ensembles:
                fit_taper = partial(fit_spikes, ensembles[channel])
            else:
                segments = samples[channel]
                noise = options.noise_variance or _noise_share(segments, direct[channel], grid)
                fit_taper = partial(_fit_signal, segments, noise)
            for taper in tapers_of(grid):
                yield partial(fit_taper, taper, grid, options)

    fits = iter(list(workers(tasks(), len(channels) * grid.n_tapers, "tapers")))
    posteriors = {channel: list(islice(fits, grid.n_tapers)) for channel in channels}
    diagnostics = {
        c: _diagnostics(fits, options) for c, fits in posteriors.items() if c in ensembles
    }
    return SpectralEstimate(_spectra(posteriors, usable, direct, pairs, grid), None, diagnostics)


def _spectra(
    posteriors: dict[int, list[Posterior]],
    usable: dict[int, np.ndarray],
    direct: dict[int, np.ndarray],
    pairs: list[Pair],
    grid: WindowGrid,
) -> dict[Pair, np.ndarray]:
    """Return the spectra. A signal is scaled to the total power of its `direct` estimate."""
    missing = np.full((1, grid.n_segments, grid.n_frequencies), np.nan, complex)
    coefficients = dict.fromkeys(usable, missing)
    spectra = {(channel, channel): missing[0].real.copy() for channel in usable}
    for channel, fits in posteriors.items():
        means, power = _eigenspectra(fits, grid)
        means[:, ~usable[channel]] = power[~usable[channel]] = np.nan
        if channel in direct:
            gain = np.nansum(direct[channel]) / np.nansum(power)
            means, power = means * np.sqrt(gain), power * gain
        coefficients[channel], spectra[channel, channel] = means, power
    for i, j in pairs:
        spectra[i, j] = np.sum(coefficients[i].conj() * coefficients[j], axis=0)
    return spectra


def _diagnostics(posteriors: list[Posterior], options: Published) -> dict[str, float]:
    return {
        "iterations": int(options.n_iterations),
        "fitted_alpha": mean(posterior.alpha for posterior in posteriors),
        "fitted_rho": float(options.rho),
    }


def fit_spikes(
    spikes: EnsembleCounts, taper: np.ndarray, grid: WindowGrid, options: Published
) -> Posterior:
    """Fit one taper of an ensemble."""
    return _fit(spike_likelihoods(spikes, options.taper_gain * taper), grid, options)


def spike_likelihoods(spikes: EnsembleCounts, taper: np.ndarray) -> list[Likelihood | None]:
    """Return the likelihood of each window's tapered ensemble mean."""
    return [
        Binomial(tapered_mean(counts / n_units, taper), n_units) if n_units[0] else None
        for counts, n_units in zip(spikes.counts, spikes.n_units, strict=True)
    ]


def _fit_signal(
    segments: np.ndarray, noise: float, taper: np.ndarray, grid: WindowGrid, options: Published
) -> Posterior:
    """Fit one taper of a continuous channel, which is standardised and keeps unit variance."""
    centred = segments - segments.mean(axis=1, keepdims=True)
    tapered = centred / np.nanstd(centred) * taper * np.sqrt(len(taper))
    likelihoods = [
        Gaussian(segment, noise) if np.isfinite(segment[0]) else None for segment in tapered
    ]
    return _fit(list(likelihoods), grid, options)


def _fit(likelihoods: list[Likelihood | None], grid: WindowGrid, options: Published) -> Posterior:
    alpha = None if options.alpha == "auto" else float(options.alpha)
    return fit(likelihoods, grid, alpha, float(options.rho), options.n_iterations)


def _noise_share(segments: np.ndarray, power: np.ndarray, grid: WindowGrid) -> float:
    """Return the variance of the strongest white noise that fits under the mean spectrum."""
    variance = np.nanmean(power, axis=0).min() / (2 * grid.bin_size)
    return max(float(variance / np.nanmean(segments.var(axis=1))), _LEAST_NOISE)


def _eigenspectra(posteriors: list[Posterior], grid: WindowGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return scaled p + iq as (taper, window, frequency), and the power with its variance."""
    n, half_period = grid.n_frequencies, 1 / (2 * grid.cycles_per_bin)  # N
    two_sided = (2 * np.pi * grid.bin_size) * np.pi * grid.window_bins / half_period**2
    scale = 2 * two_sided / len(posteriors)
    means = np.array([p.mean[:, 1 : n + 1] + 1j * p.mean[:, n + 1 :] for p in posteriors])
    spread = sum(p.variance[:, 1 : n + 1] + p.variance[:, n + 1 :] for p in posteriors)
    return means * np.sqrt(scale), scale * (power_of(means) + spread)


def candidates(options: Published) -> list[Published]:
    """Return the options with each "cv" replaced by each of its candidates."""
    alphas = ALPHAS if options.alpha == "cv" else (options.alpha,)
    rhos = RHOS if options.rho == "cv" else (options.rho,)
    return [replace(options, alpha=alpha, rho=rho) for alpha, rho in product(alphas, rhos)]


def cross_validate(
    halves: Iterable[tuple[EnsembleCounts, EnsembleCounts]],
    n_ensembles: int,
    grid: WindowGrid,
    options: Published,
    workers: Workers,
) -> Published:
    """Return the candidate whose fit to half of the units best predicts the other half.

    The score is the held-out log-likelihood of the first taper's ensemble mean, summed over
    both `halves` of all ensembles.
    """
    choices = candidates(options)
    if len(choices) == 1:
        return options

    def tasks() -> Iterator[Callable[[], float]]:
        for first, second in halves:
            both_ways = (first, second), (second, first)
            for (fitted, held_out), choice in product(both_ways, choices):
                yield partial(held_out_likelihood, fitted, held_out, grid, choice)

    scores = list(workers(tasks(), 2 * n_ensembles * len(choices), "cross-validation"))
    return choices[int(np.reshape(scores, (-1, len(choices))).sum(axis=0).argmax())]


def held_out_likelihood(
    fitted: EnsembleCounts, held_out: EnsembleCounts, grid: WindowGrid, options: Published
) -> float:
    """Return the log-likelihood of some units under the smoothed states of others."""
    taper = tapers_of(grid)[0]
    states = fit_spikes(fitted, taper, grid, options).mean
    likelihoods = spike_likelihoods(held_out, options.taper_gain * taper)
    return sum(
        likelihood(Basis(grid, window).apply(states[window]))[0]
        for window, likelihood in enumerate(likelihoods)
        if likelihood is not None
    )
