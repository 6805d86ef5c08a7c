"""Undo the exponential link between the drive and the firing rate (docs/theory.md, Eq. 14).

For a Gaussian process with covariance C, the relative rate has covariance exp(C) - 1, which adds
harmonics and inflates peaks. Its covariance with a jointly Gaussian signal is that of the process
itself, so only the power of an ensemble needs this, and the cross-spectrum of two.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .numerics import cache_slices, ratio
from .windows import WindowGrid

_CLEAR = 3.0  # standard errors; noise seldom passes for a peak, and then for a small one
_TOLERANCE = 0.003  # of the rate's variance, times its mean square; far below the sampling error


class Link(NamedTuple):
    """The link of some spectra, and how its fit went."""

    latent_share: np.ndarray  # (item, frequency): what is left of a spectrum without the link
    iterations: np.ndarray  # (item,)
    converged: np.ndarray


def invert_link(
    blocks: np.ndarray,
    shares: np.ndarray,
    error: np.ndarray,
    evoked: np.ndarray,
    grid: WindowGrid,
    max_iterations: int,
    broadband: bool = False,
) -> Link:
    """Return the link of the rates' spectra (block, item, frequency), averaged by `shares`.

    The link is not linear, so each block has its own. Only peaks that stand clear of the pooled
    `error` count, or the correction would change with the amount of data and with the range of
    frequencies. An `evoked` response was subtracted, but still multiplies the rate.

    The plateau under the peaks may be a `broadband` drive, or else synchrony that knows no link.
    """
    rate = np.sum(shares * blocks, axis=0)
    link = Link(np.ones(rate.shape), np.zeros(len(rate), dtype=int), np.ones(len(rate), dtype=bool))
    # Points of a grid that is coarser than the tapers' bandwidth stand for that bandwidth alone.
    width = grid.frequency_resolution * min(grid.points_per_band, 1)
    offset = evoked - (0 if broadband else plateau(rate, grid))
    peaks = _peaks(ratio(rate + offset, error), grid)
    found = np.flatnonzero(peaks.any(axis=1))
    for items in (
        found[part] for part in cache_slices(len(found), 3 * len(blocks) * rate.shape[1])
    ):
        variances = (blocks[:, items] + offset[items]) * peaks[items] * width
        added, link.iterations[items], link.converged[items] = _descend(variances, max_iterations)
        added = np.sum(shares[:, items] * added, axis=0) / width
        link.latent_share[items] = _share_left(rate[items], added)
    return link


def _share_left(spectrum: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Return the share of a spectrum that is left without a part, along its own phase."""
    share = 1 - ratio((added * spectrum.conj()).real, np.abs(spectrum) ** 2)
    return np.asarray(share.clip(0.01, 1))


def plateau(rate: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return the level that most frequencies have, if there are enough to tell it from a peak."""
    is_wide = rate.shape[1] > 6 * grid.points_per_band + 3
    return np.asarray(np.median(rate.real, axis=1, keepdims=True).clip(0) * is_wide)


def _peaks(scores: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return the mask of the clear peaks, with their skirts."""
    heights = np.abs(scores) if np.iscomplexobj(scores) else scores
    return ndimage.maximum_filter1d(heights > _CLEAR, 2 * round(grid.points_per_band) + 1)


def _descend(target: np.ndarray, max_iterations: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what the link adds to the latent variances whose rate has the `target` variances.

    Taking the logarithm of the covariance fails where noise makes it negative. This descends on
    sum(exp(C) - C * covariance), with Nesterov's momentum, which has the same solution. Each
    item's iterations, and whether they were enough, come second and third.
    """

    def feasible(values: np.ndarray) -> np.ndarray:
        return values if np.iscomplexobj(target) else values.real.clip(0)

    target = target.astype(np.complex64 if np.iscomplexobj(target) else np.float32)
    variance = np.abs(feasible(target)).sum(axis=2, keepdims=True)
    latent = last = feasible(target) * ratio(np.log1p(variance), variance)
    added, iterations = np.zeros_like(target), np.zeros(target.shape[1], dtype=int)
    is_moving = np.ones(target.shape[1], dtype=bool)
    for count in range(max_iterations):
        of_rate, curvature = _through_link(latent)
        added[:, is_moving] = feasible(of_rate - latent)[:, is_moving]
        iterations += is_moving
        moved = feasible(latent + (target - of_rate) * (target != 0) / curvature)
        misfit = np.abs(moved - latent).sum(axis=2, keepdims=True) * curvature
        is_moving &= ratio(misfit, variance * (1 + variance)).mean(axis=(0, 2)) > _TOLERANCE
        if not is_moving.any():
            break
        latent = moved + count / (count + 3) * (moved - last)
        last = moved
    return added, iterations, ~is_moving


def _through_link(latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate's variance at each frequency, and the largest of its moments exp(C)."""
    n_frequencies = latent.shape[-1]
    length = fft.next_fast_len(3 * n_frequencies + 3, real=True)
    covariance = fft.irfft(np.pad(latent / 2, ((0, 0), (0, 0), (1, 0))), length, norm="forward")
    moment = np.exp(covariance - covariance.max(axis=2, keepdims=True))
    moment /= moment.mean(axis=2, keepdims=True)  # Eq. 13 has divided by the windows' mean rates
    spectrum = 2 * fft.rfft(moment, norm="forward")[..., 1 : n_frequencies + 1]
    return spectrum, moment.max(axis=2, keepdims=True)
