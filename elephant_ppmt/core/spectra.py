"""The pooled spectra of some block sums, with the spiking noise and the link undone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr

from .block_sums import ALL, BlockEvidence, PowerSums
from .link import Link, invert_link, plateau
from .moments import DETECTED, Calibration, Coupling, Power, power_from
from .numerics import cache_slices, direction, ratio, roughness_gradient, solve_chains, squared
from .options import Calibrated, smoothing_weight
from .windows import Pair, WindowGrid

RESTING_LEVEL = 0.01  # of the noise: about the standard error of hours of data
_ANCHOR_WEIGHT = 0.005  # towards that level: a deviation of 60 dB, so it acts only without data


class Spectra:
    """The moments of one batch. Without options there is no spiking noise to allow for."""

    def __init__(self, evidence: BlockEvidence, options: Calibrated | None) -> None:
        self.evidence, self.options, self.grid = evidence, options, evidence.grid
        self._max_iterations = (options or Calibrated()).max_iterations

    def power(self, indices: np.ndarray) -> Power:
        """Return the power of the entries at some places."""
        return power_from(self._sums(indices, ALL), self.calibration.take(indices))

    def coupling(self, indices: np.ndarray, frequency_bins: slice = ALL) -> Coupling:
        """Return the moments of the pairs at some places, at some frequencies."""
        coupling = self._of_rates(indices, frequency_bins)
        both = np.flatnonzero(self._is_rate[self.evidence.entries[indices]].all(axis=1))
        if not len(both):
            return coupling
        latent_share = np.ones(coupling.cross_sums.shape[1:])
        latent_share[both] = self._cross_link(indices[both]).latent_share[:, frequency_bins]
        return replace(coupling, latent_share=latent_share)

    def directed(self, pairs: list[Pair], frequency_bins: slice = ALL) -> Coupling:
        """Return the same for pairs that all are given as i < j, or all the other way round."""
        coupling = self.coupling(self.evidence.indices_of(pairs), frequency_bins)
        return coupling.swapped() if pairs[0][0] > pairs[0][1] else coupling

    def units(self, pairs: list[Pair], frequency_bins: slice = ALL) -> Coupling:
        """Return the moments of each unit of one ensemble, with one other channel after another."""
        units, whole = (
            [self.evidence.units[pair] for pair in pairs],
            self.directed(pairs, frequency_bins),
        )
        first, stop, _ = frequency_bins.indices(self.grid.n_frequencies)
        kept = slice(first - units[0].frequency_bins.start, stop - units[0].frequency_bins.start)
        each = np.repeat(np.arange(len(pairs)), len(units[0].n_spikes))
        other = whole.second.sums.map(lambda values: values[:, each])
        rate = np.tile(units[0].rate, len(pairs))[..., None]
        power = np.tile(units[0].power[:, kept], (len(pairs), 1)) * ratio(rate, rate.sum(axis=0))
        sums = other._replace(power=power, summed_power=power, shared=power, rate=rate)
        sums = sums._replace(rate_product=rate)
        plain = whole.first.calibration.take(each)._replace(is_noisy=np.zeros((1, 1), dtype=bool))
        cross = np.concatenate([sums.cross[..., kept] for sums in units], axis=1)
        return replace(
            whole,
            first=power_from(sums, plain._replace(latent_share=np.ones(1)), other),
            second=power_from(other, whole.second.calibration.take(each), sums),
            cross_sums=cross,
            summed_sums=cross,
            joint_rate=np.hstack([sums.joint_rate for sums in units])[..., None],
            latent_share=np.broadcast_to(whole.latent_share, whole.cross_sums.shape[1:])[each],
            tapers=whole.tapers[each],
        )

    def has_data(self, indices: np.ndarray) -> np.ndarray:
        """Return the mask of the pairs at some places that have segments, and spikes in them."""
        has_rate = self.evidence.sums.rate[..., 0].sum(axis=0) > 0
        return np.asarray(has_rate[self.evidence.entries[indices]].all(axis=1))

    @cached_property
    def calibration(self) -> Calibration:
        """What each entry's whole spectrum says about each frequency."""
        return self._unlinked._replace(
            latent_share=self._link.latent_share, least_share=self._least_share()
        )

    @cached_property
    def spectra(self) -> np.ndarray:
        """The positive spectrum of each channel, as (channel, frequency); NaN without data."""
        indices = np.arange(len(self.evidence.channels))
        power, is_noisy = self.power(indices), self.evidence.is_noisy[indices]
        spectra = power.value.copy()
        if self.options and is_noisy.any():
            smoothing = self.options.frequency_smoothing
            spectra[is_noisy] = positive_power(self.power(indices[is_noisy]), self.grid, smoothing)
        return np.where(power.sums.rate.any(axis=0), spectra, np.nan)

    @cached_property
    def coherencies(self) -> np.ndarray:
        """The latent coherency of each pair, as (pair, frequency); NaN without data."""
        n_blocks, n_pairs, n_frequencies = self.evidence.cross.shape
        values = np.empty((n_pairs, n_frequencies), self.evidence.cross.dtype)
        indices = np.arange(n_pairs)
        for part in cache_slices(n_pairs, n_blocks * n_frequencies // 2 + 1):
            values[part] = latent_coherency(self.coupling(indices[part]))
        values[~self.has_data(indices)] = np.nan
        return values

    def link_diagnostics(self, channel: int) -> dict[str, Any]:
        """Return how undoing a channel's link went; nothing for one without spiking noise."""
        index = self.evidence.index[channel]
        if not self.evidence.is_noisy[index]:
            return {}
        iterations, converged = self._link.iterations[index], self._link.converged[index]
        return {"iterations": int(iterations), "converged": bool(converged)}

    @cached_property
    def _is_rate(self) -> np.ndarray:
        return np.asarray(self.evidence.profiles.is_rate.any(axis=1))

    @cached_property
    def _unlinked(self) -> Calibration:
        """The calibration without the link. Most frequencies show the noise's scatter (Eq. 22)."""
        evidence, profiles = self.evidence, self.evidence.profiles
        ones = np.ones(profiles.floor.shape)
        nominal = ones * self.grid.n_tapers / evidence.inflation
        calibration = Calibration(
            is_noisy=evidence.is_noisy[:, None],
            tapers=nominal,
            floor_error=profiles.floor_error,
            latent_share=ones,
            least_share=ones,
            n_choices=profiles.n_choices,
            unfound=profiles.unfound,
        )
        if len(evidence.cross) == 1:
            return calibration._replace(tapers=nominal / profiles.scatter**2)
        power = power_from(evidence.sums, calibration)
        shares = ratio(power.sums.rate, power.sums.rate.sum(axis=0))
        variance = ratio(squared(power.jackknife_terms).sum(axis=0), 1 - np.sum(shares**2, axis=0))
        relative = ratio(variance * evidence.inflation, (power.total * profiles.scatter) ** 2)
        ordinary = np.minimum(relative, 3 * np.median(relative, axis=1, keepdims=True))
        usual = ordinary.mean(axis=1, keepdims=True) * power.sums.n_segments.sum(axis=0)
        return calibration._replace(tapers=ratio(1.0, usual * profiles.scatter**2))

    @cached_property
    def _link(self) -> Link:
        rate = power_from(self.evidence.sums, self._unlinked)
        error = rate.error * self._is_rate[:, None]
        evoked = self.evidence.profiles.evoked
        return invert_link(*rate.by_block(), error, evoked, self.grid, self._max_iterations)

    def _least_share(self) -> np.ndarray:
        """Return what the link leaves of the rate's power if a plateau in it is a drive too."""
        share = self._link.latent_share.copy()
        rate = power_from(self.evidence.sums, self._unlinked)
        has_plateau = plateau(rate.of_rate, self.grid)[:, 0] > np.median(rate.error, axis=1)
        if len(indices := np.flatnonzero(has_plateau & self._is_rate)):
            rate = power_from(self._sums(indices, ALL), self._unlinked.take(indices))
            evoked = self.evidence.profiles.evoked[indices]
            arguments = *rate.by_block(), rate.error, evoked, self.grid, self._max_iterations
            broadband = invert_link(*arguments, broadband=True)
            share[indices] = np.minimum(share[indices], broadband.latent_share)
        return share

    def _cross_link(self, indices: np.ndarray) -> Link:
        """Return the link of pairs of ensembles, whose evoked responses are taken to be alike."""
        rates = self._of_rates(indices, ALL)
        first, second = rates.first, rates.second
        error = np.sqrt(first.total * second.total / np.minimum(first.dof, second.dof))
        evoked = np.sqrt(self.evidence.profiles.evoked[self.evidence.entries[indices]].prod(axis=1))
        whole = np.ones((1, len(indices), 1))
        return invert_link(rates.cross[None], whole, error, evoked, self.grid, self._max_iterations)

    def _of_rates(self, indices: np.ndarray, frequency_bins: slice) -> Coupling:
        evidence = self.evidence
        first, second = (
            self._sums(entries, frequency_bins) for entries in evidence.entries[indices].T
        )
        ours, theirs = (
            self.calibration.take(e, frequency_bins) for e in evidence.entries[indices].T
        )
        cross = summed = evidence.cross[:, indices, frequency_bins]
        if evidence.summed_cross is not evidence.cross:
            summed = evidence.summed_cross[:, indices, frequency_bins]
        return Coupling(
            first=power_from(first, ours, second),
            second=power_from(second, theirs, first),
            cross_sums=cross,
            summed_sums=summed,
            joint_rate=evidence.joint_rate[:, indices],
            latent_share=np.ones(1),
            inflation=evidence.inflation,
            tapers=first.n_segments.sum(axis=0) * self.grid.n_tapers / evidence.inflation,
        )

    def _sums(self, entries: np.ndarray, frequency_bins: slice) -> PowerSums:
        return self.evidence.sums.frequency_bins(frequency_bins).map(
            lambda values: values[:, entries]
        )


class Pools:
    """The batches of some channels and pairs. Each of those is in one batch."""

    def __init__(self, batches: list[Spectra]) -> None:
        self.batches = batches
        self._batch = {key: pooled for pooled in batches for key in pooled.evidence.index}

    @property
    def grid(self) -> WindowGrid:
        """The frequencies and tapers, which all batches share."""
        return self.batches[0].grid

    def of(self, key: int | Pair) -> Spectra:
        """Return the batch of a channel, or of a pair that may be given either way round."""
        return self._batch[(min(key), max(key)) if isinstance(key, tuple) else key]

    def split(self, pairs: Sequence[Pair]) -> Iterator[tuple[Spectra, np.ndarray, np.ndarray]]:
        """Yield each batch, the positions of its pairs among `pairs`, and their places in it."""
        positions: dict[Spectra, list[int]] = {}
        for position, pair in enumerate(pairs):
            positions.setdefault(self.of(pair), []).append(position)
        for pooled, found in positions.items():
            yield pooled, np.array(found), pooled.evidence.indices_of([pairs[n] for n in found])


def positive_power(
    power: Power, grid: WindowGrid, smoothing: float | Literal["auto"]
) -> np.ndarray:
    """Return a positive spectrum for each item (docs/theory.md, Eq. 23).

    It maximises Whittle's likelihood under the paper's prior, that log power is smooth in
    frequency. That would lower a peak, so "auto" leaves detected power as it was measured.
    """
    noise = power.error * np.sqrt(power.dof)
    values = (1 + ratio(power.beyond_link, noise)).clip(0).astype(np.float32)
    dof = np.broadcast_to(power.dof, values.shape).astype(np.float32)
    rest = np.log(RESTING_LEVEL * ratio(power.noise, noise).clip(1e-6)).astype(np.float32)
    weight, spacing = smoothing_weight(smoothing), 2 / grid.points_per_band
    fitted = np.empty_like(values)
    for part in cache_slices(len(values), 4 * values.shape[1]):
        fitted[part] = _fit(values[part], dof[part], rest[part], weight, spacing)
    spectrum = np.exp(np.maximum(fitted, rest)) * noise  # no data tells lower levels apart
    if smoothing == "auto":
        spectrum += ndtr(power.score - DETECTED) * (power.value.clip(0) - spectrum)
    return spectrum


def _fit(
    values: np.ndarray, dof: np.ndarray, rest: np.ndarray, weight: float, spacing: float
) -> np.ndarray:
    """Return log(S / noise) by Newton's method, for `values` whose mean is 1 + S / noise.

    The terms scale with the `spacing`, in half-bandwidths, so a finer grid poses the same problem.
    """
    counts = dof * min(spacing / 2, 1)
    level = np.log(np.maximum(values - 1, 0.2 / np.sqrt(dof)))
    active = np.arange(len(values))
    for _ in range(60):
        gradient, curvature = _likelihood_slopes(level[active], values[active], counts[active])
        offset, anchor = level[active] - rest[active], _ANCHOR_WEIGHT * spacing
        gradient = gradient + weight / spacing * roughness_gradient(offset) + anchor * offset
        step = solve_chains(curvature + anchor, weight / spacing, gradient)[0]
        level[active] -= step.clip(-1.5, 1.5)
        if not len(active := active[np.abs(step).max(axis=1) > 0.05]):
            break
    return level


def _likelihood_slopes(
    level: np.ndarray, values: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient of Whittle's cost, and its curvature, but no less than Fisher's."""
    power = np.exp(level)
    inverse = 1 / (1 + power)
    share, misfit = power * inverse, 1 - values * inverse
    curvature = counts * share * (share + np.maximum((1 - 2 * share) * misfit, 0))
    return counts * share * misfit, curvature


def latent_coherency(coupling: Coupling) -> np.ndarray:
    """Return the cross-spectrum over the latent powers, of magnitude up to one."""
    square, first, second = squared(coupling.cross), coupling.first, coupling.second
    is_noisy = first.is_noisy | second.is_noisy
    if not is_noisy.any():
        coherence = ratio(square, first.value * second.value)
    else:
        bias = coupling.bias
        strength = np.sqrt(ratio(square, bias))
        # Half of what chance adds to the square is the least that is left of it.
        square = np.where(is_noisy, np.maximum(square - bias, bias / 2), square)
        coherence = square * _reciprocal(first, strength) * _reciprocal(second, strength)
    return np.asarray(direction(coupling.cross) * np.sqrt(np.minimum(coherence, 1)))


def _reciprocal(power: Power, strength: np.ndarray) -> np.ndarray:
    """Return one over a latent power, without the blow-up where it may be zero.

    S / (S^2 + error^2) is unbiased to second order. S counts as one standard error at least. It is
    weighted by the chance that the rate has any power, which a coupling of some `strength` shows
    too, so that noise over noise stays small.
    """
    if not power.is_noisy.any():
        return ratio(1.0, power.value)
    value = np.maximum(power.value, power.error)
    score = np.maximum(ratio(power.of_rate, power.error) - 1, strength - DETECTED)
    weight = np.where(power.is_noisy, ndtr(score.clip(-1)), 1)
    return ratio(value * weight, value**2 + power.error**2)
