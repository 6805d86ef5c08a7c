"""The pooled spectra of some block sums, with the spiking noise and the link undone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr

from .block_sums import ALL, BlockSums, Key, PowerSums
from .link import Link, invert_link, plateau
from .moments import DETECTED, Calibration, Coupling, Power, power_from
from .numerics import cache_slices, direction, ratio, roughness_gradient, solve_chains, squared
from .options import Calibrated, smoothing_weight
from .windows import Pair, WindowGrid

RESTING_LEVEL = 0.01  # of the noise: about the standard error of hours of data
_ANCHOR_WEIGHT = 0.005  # towards that level: a deviation of 60 dB, so it acts only without data


class Spectra:
    """The pooled spectra of some block sums. Without options there is no spiking noise to undo."""

    def __init__(self, sums: BlockSums, options: Calibrated | None) -> None:
        self.sums, self.options, self.grid = sums, options, sums.grid
        self._max_iterations = (options or Calibrated()).max_iterations

    def power(self, channels: Sequence[int]) -> Power:
        """Return the latent power of some channels, as (channel, frequency)."""
        return self.entry_power(self.sums.indices_of(channels))

    def entry_power(self, entries: np.ndarray) -> Power:
        """Return the latent power of some entries, each of which is a weighting of a channel."""
        return power_from(self._sums(entries, ALL), self.calibration.take(entries))

    def coupling(self, pairs: Sequence[Pair], frequency_bins: slice = ALL) -> Coupling:
        """Return the spectra of some pairs, which all have i < j or all have i > j."""
        indices = self.sums.indices_of(pairs)
        coupling = self._of_rates(indices, frequency_bins)
        of_two_rates = np.flatnonzero(self._is_rate[self.sums.entries[indices]].all(axis=1))
        if len(of_two_rates):
            link = self._cross_link(indices[of_two_rates])
            latent_share = np.ones(coupling.cross_sums.shape[1:])
            latent_share[of_two_rates] = link.latent_share[:, frequency_bins]
            coupling = replace(coupling, latent_share=latent_share)
        return coupling.swapped() if pairs[0][0] > pairs[0][1] else coupling

    def units(self, pairs: list[Pair], frequency_bins: slice = ALL) -> Coupling:
        """Return the spectra of each unit of one ensemble, against one partner after another."""
        units = [self.sums.units[pair] for pair in pairs]
        whole = self.coupling(pairs, frequency_bins)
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
            summed_sums=None,
            joint_rate=np.hstack([sums.joint_rate for sums in units])[..., None],
            latent_share=np.broadcast_to(whole.latent_share, whole.cross_sums.shape[1:])[each],
            tapers=whole.tapers[each],
        )

    def is_between_spikes(self, pair: Pair) -> bool:
        """Tell whether both channels of a pair have spiking noise."""
        return bool(self.sums.is_noisy[self.sums.entries[self.sums.index[pair]]].all())

    def has_data(self, pairs: Sequence[Pair]) -> np.ndarray:
        """Return the mask of the pairs that have valid segments, and spikes in them."""
        has_rate = self.sums.rate[..., 0].sum(axis=0) > 0
        return np.asarray(has_rate[self.sums.entries[self.sums.indices_of(pairs)]].all(axis=1))

    @cached_property
    def calibration(self) -> Calibration:
        """What each entry's whole spectrum says about each frequency."""
        return self._unlinked._replace(
            latent_share=self._link.latent_share, least_share=self._least_share()
        )

    @cached_property
    def positive_powers(self) -> np.ndarray:
        """The positive spectrum of each channel, as (channel, frequency); NaN without data."""
        entries = np.arange(len(self.sums.channels))
        power, is_noisy = self.entry_power(entries), self.sums.is_noisy[entries]
        spectra = power.value.copy()
        if self.options and is_noisy.any():
            noisy = self.entry_power(entries[is_noisy])
            spectra[is_noisy] = positive_power(noisy, self.grid, self.options.frequency_smoothing)
        return np.where(power.sums.rate.any(axis=0), spectra, np.nan)

    @cached_property
    def coherencies(self) -> np.ndarray:
        """The latent coherency of each pair, as (pair, frequency); NaN without data."""
        n_blocks, n_pairs, n_frequencies = self.sums.cross.shape
        values = np.empty((n_pairs, n_frequencies), self.sums.cross.dtype)
        for part in cache_slices(n_pairs, n_blocks * n_frequencies // 2 + 1):
            values[part] = latent_coherency(self.coupling(self.sums.pairs[part]))
        values[~self.has_data(self.sums.pairs)] = np.nan
        return values

    def link_diagnostics(self, channel: int) -> dict[str, Any]:
        """Return how undoing a channel's link went; nothing for one without spiking noise."""
        index = self.sums.index[channel]
        if not self.sums.is_noisy[index]:
            return {}
        iterations, converged = self._link.iterations[index], self._link.converged[index]
        return {"iterations": int(iterations), "converged": bool(converged)}

    @cached_property
    def _is_rate(self) -> np.ndarray:
        return np.asarray(self.sums.profiles.is_rate.any(axis=1))

    @cached_property
    def _unlinked(self) -> Calibration:
        """The calibration without the link. Most frequencies show the noise's scatter (Eq. 22)."""
        sums, profiles = self.sums, self.sums.profiles
        ones = np.ones(profiles.floor.shape)
        nominal = ones * self.grid.n_tapers / sums.inflation
        calibration = Calibration(
            is_noisy=sums.is_noisy[:, None],
            tapers=nominal,
            floor_error=profiles.floor_error,
            latent_share=ones,
            least_share=ones,
            n_choices=profiles.n_choices,
            unfound=profiles.unfound,
        )
        if len(sums.cross) == 1:
            return calibration._replace(tapers=nominal / profiles.scatter**2)
        power = power_from(sums.powers, calibration)
        shares = ratio(power.sums.rate, power.sums.rate.sum(axis=0))
        variance = ratio(squared(power.jackknife_terms).sum(axis=0), 1 - np.sum(shares**2, axis=0))
        relative = ratio(variance * sums.inflation, (power.total * profiles.scatter) ** 2)
        ordinary = np.minimum(relative, 3 * np.median(relative, axis=1, keepdims=True))
        usual = ordinary.mean(axis=1, keepdims=True) * power.sums.n_segments.sum(axis=0)
        return calibration._replace(tapers=ratio(1.0, usual * profiles.scatter**2))

    @cached_property
    def _link(self) -> Link:
        rate = power_from(self.sums.powers, self._unlinked)
        error = rate.error * self._is_rate[:, None]
        evoked = self.sums.profiles.evoked
        return invert_link(*rate.by_block(), error, evoked, self.grid, self._max_iterations)

    def _least_share(self) -> np.ndarray:
        """Return what the link leaves of the rate's power if a plateau in it is a drive too."""
        share = self._link.latent_share.copy()
        rate = power_from(self.sums.powers, self._unlinked)
        has_plateau = plateau(rate.of_rate, self.grid)[:, 0] > np.median(rate.error, axis=1)
        if len(indices := np.flatnonzero(has_plateau & self._is_rate)):
            rate = power_from(self._sums(indices, ALL), self._unlinked.take(indices))
            evoked = self.sums.profiles.evoked[indices]
            arguments = *rate.by_block(), rate.error, evoked, self.grid, self._max_iterations
            broadband = invert_link(*arguments, broadband=True)
            share[indices] = np.minimum(share[indices], broadband.latent_share)
        return share

    def _cross_link(self, indices: np.ndarray) -> Link:
        """Return the link of pairs of ensembles, whose evoked responses are taken to be alike."""
        rates = self._of_rates(indices, ALL)
        first, second = rates.first, rates.second
        error = np.sqrt(first.total * second.total / np.minimum(first.dof, second.dof))
        evoked = np.sqrt(self.sums.profiles.evoked[self.sums.entries[indices]].prod(axis=1))
        whole = np.ones((1, len(indices), 1))
        return invert_link(rates.cross[None], whole, error, evoked, self.grid, self._max_iterations)

    def _of_rates(self, indices: np.ndarray, frequency_bins: slice) -> Coupling:
        sums = self.sums
        first, second = (self._sums(entries, frequency_bins) for entries in sums.entries[indices].T)
        ours, theirs = (self.calibration.take(e, frequency_bins) for e in sums.entries[indices].T)
        summed = sums.summed_cross
        return Coupling(
            first=power_from(first, ours, second),
            second=power_from(second, theirs, first),
            cross_sums=sums.cross[:, indices, frequency_bins],
            summed_sums=None if summed is None else summed[:, indices, frequency_bins],
            joint_rate=sums.joint_rate[:, indices],
            latent_share=np.ones(1),
            inflation=sums.inflation,
            tapers=first.n_segments.sum(axis=0) * self.grid.n_tapers / sums.inflation,
        )

    def _sums(self, entries: np.ndarray, frequency_bins: slice) -> PowerSums:
        return self.sums.powers.at(frequency_bins).map(lambda values: values[:, entries])


def by_key(groups: Iterable[Spectra]) -> dict[Key, Spectra]:
    """Return the spectra that hold each channel, and each pair either way round."""
    return {key: spectra for spectra in groups for key in spectra.sums.index}


def distinct(spectra: dict[Key, Spectra]) -> list[Spectra]:
    """Return the spectra of each group of channels once."""
    return list(dict.fromkeys(spectra.values()))


def positions_in(spectra: dict[Key, Spectra], keys: Sequence[Key]) -> dict[Spectra, list[int]]:
    """Return the positions among `keys` of the channels or pairs that each group holds."""
    positions: dict[Spectra, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(spectra[key], []).append(position)
    return positions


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
        # The corrected square is kept at half of its bias at least.
        square = np.where(is_noisy, np.maximum(square - bias, bias / 2), square)
        coherence = square * _reciprocal(first, strength) * _reciprocal(second, strength)
    return np.asarray(direction(coupling.cross) * np.sqrt(np.minimum(coherence, 1)))


def _reciprocal(power: Power, strength: np.ndarray) -> np.ndarray:
    """Return one over a latent power, without the blow-up where it may be zero.

    S / (S^2 + error^2) is unbiased to second order. S counts as one standard error at least. It is
    weighted by the probability that the rate has any power, which a coupling of some `strength`
    shows too, so that noise over noise stays small.
    """
    if not power.is_noisy.any():
        return ratio(1.0, power.value)
    value = np.maximum(power.value, power.error)
    score = np.maximum(ratio(power.of_rate, power.error) - 1, strength - DETECTED)
    weight = np.where(power.is_noisy, ndtr(score.clip(-1)), 1)
    return ratio(value * weight, value**2 + power.error**2)
