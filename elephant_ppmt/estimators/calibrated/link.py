"""Undo the exponential link between the latent process and the firing rate.

For a Gaussian process with covariance C, the relative rate has covariance exp(C) - 1, which adds
harmonics and inflates peaks. Its covariance with a jointly Gaussian signal is that of the process
itself, so only the power of an ensemble needs this, and the cross-spectrum of two.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from ...multitaper.evidence import Profile
from ...multitaper.layout import Layout
from ...multitaper.moments import Power
from ...multitaper.spans import distinct_rows, ratio
from ...multitaper.tapers import points_per_estimate, row_blocks

_DETECTED = (
    4.0  # standard errors; noise must not pass for power at any of a few hundred frequencies
)
_LARGEST_VARIANCE = 6.25  # at a deviation of 2.5 the rate is a train of pulses, and says no more
_TOLERANCE = 0.005  # of the rate's variance, times its mean square; far below the sampling error


@dataclass(frozen=True)
class Link:
    """What the link adds to the power of each cell."""

    added: np.ndarray  # (cell, frequency)
    iterations: np.ndarray  # (cell,)
    converged: np.ndarray


def power_link(rate: Power, profile: Profile, layout: Layout, max_iterations: int) -> Link:
    """Return what the link adds to an ensemble's power."""
    # The power of a few tapers has a long upper tail.
    error = rate.error * (1 + _DETECTED / (3 * np.sqrt(rate.dof)))
    seen = (rate.value * (profile.tilt > 0)).astype(np.float32)
    link = _solve(seen, error, profile.evoked, layout, max_iterations)
    # A window with more power has more spikes, so scaling it by its rate takes S^2 / 2T off.
    lost = (seen - link.added).clip(0) ** 2 * profile.tilt / (2 * layout.window_size)
    return replace(link, added=link.added - lost * (seen > _DETECTED * error))


def cross_link(
    cross: np.ndarray,
    chance: np.ndarray,
    first: Profile,
    second: Profile,
    layout: Layout,
    max_iterations: int,
) -> np.ndarray:
    """Return what it adds to a cross-spectrum, taking both evoked responses to be alike."""
    seen = (cross * (first.tilt * second.tilt > 0)).astype(np.complex64)
    evoked = np.sqrt(first.evoked * second.evoked)
    return _solve(seen, np.sqrt(chance), evoked, layout, max_iterations).added


def _peaks(values: np.ndarray, error: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the mask of the clear peaks of spectra (cell, frequency), with their skirts."""
    width = 2 * round(layout.points_per_band) + 1
    plateau = np.median(values.real, axis=1, keepdims=True).clip(0) * (values.shape[1] > 3 * width)
    scores = ratio(values - plateau, error)
    broad = ndimage.uniform_filter1d(scores, width, mode="constant")
    broad *= np.sqrt(width / points_per_estimate(layout))
    size = np.abs if np.iscomplexobj(values) else np.real
    return ndimage.maximum_filter1d(np.maximum(size(scores), size(broad)) > _DETECTED, width)


def _solve(
    seen: np.ndarray, error: np.ndarray, evoked: np.ndarray, layout: Layout, max_iterations: int
) -> Link:
    """Return what the link adds to the latent peaks that explain those of the rates.

    Noise and a low plateau are left out, or the correction would change with the amount of data
    and with the range of frequencies.
    """
    # Points of a grid that is coarser than the blur stand for no more than their bandwidth.
    step = layout.frequency_resolution * min(layout.points_per_band, 1)
    evoked = np.broadcast_to(evoked, seen.shape)
    distinct, copies = distinct_rows(seen, error, evoked)
    added, iterations = np.zeros_like(seen), np.zeros(len(seen), dtype=int)
    converged = np.ones(len(seen), dtype=bool)
    for block in row_blocks(len(distinct), 3 * seen.shape[1]):
        peaks = _peaks(seen[distinct[block]], error[distinct[block]], layout)
        some = peaks.any(axis=1)
        if len(cells := distinct[block][some]):
            found = _descend(seen[cells] * step, peaks[some], evoked[cells] * step, max_iterations)
            added[cells], iterations[cells] = found.added / step, found.iterations
            converged[cells] = found.converged
    return Link(added[copies], iterations[copies], converged[copies])


def _descend(
    target: np.ndarray, peaks: np.ndarray, evoked: np.ndarray, max_iterations: int
) -> Link:
    """Match the rates' variance at the frequencies of `peaks`.

    Taking the logarithm of the covariance fails where noise makes it negative. This descends on
    sum(exp(C) - C * covariance), with Nesterov's momentum, which has the same solution.
    """
    n, length = target.shape[1], fft.next_fast_len(3 * target.shape[1] + 3, real=True)
    feasible = (lambda x: x) if np.iscomplexobj(target) else lambda x: x.real.clip(0)
    evoked, active = evoked.astype(np.float32), np.arange(len(target))
    link = Link(np.zeros_like(target), np.zeros_like(active), np.ones(len(target), dtype=bool))
    envelope = 1 + _covariance(evoked, length)
    between = ratio(~peaks, (~peaks).sum(axis=1, keepdims=True, dtype=np.float32))
    latent = feasible(target * peaks)
    variance = np.abs(latent).sum(axis=1, keepdims=True)
    latent = last = latent * ratio(np.log1p(variance), variance)
    for count in range(max_iterations):
        moment = envelope * np.exp(_covariance(latent, length))
        moment /= moment.mean(axis=1, keepdims=True)  # rows were scaled by their own rates
        spectrum = 2 * fft.rfft(moment, norm="forward")[:, 1 : n + 1] - evoked
        link.added[active], link.iterations[active] = feasible(spectrum - latent), count + 1
        misfit, curvature = target - spectrum, moment.max(axis=1, keepdims=True)
        misfit -= np.sum(misfit.real * between, axis=1, keepdims=True).clip(0)  # the plateau
        moved = feasible(latent + peaks * misfit / curvature)
        moved /= np.maximum(np.abs(moved).sum(axis=1, keepdims=True) / _LARGEST_VARIANCE, 1)
        left = (np.abs(moved - latent) * curvature).sum(axis=1) > _TOLERANCE * (
            variance * (1 + variance)
        )[:, 0]
        latent, last = moved + count / (count + 3) * (moved - last), moved
        state = active, latent, last, target, peaks, between, evoked, envelope, variance
        active, latent, last, target, peaks, between, evoked, envelope, variance = (
            s[left] for s in state
        )
        if not len(active):
            break
    link.converged[active] = False
    return link


def _covariance(variances: np.ndarray, length: int) -> np.ndarray:
    """Return the covariance at each lag, from the variance at each frequency of the grid."""
    return fft.irfft(np.pad(variances / 2, ((0, 0), (1, 0))), length, norm="forward")
