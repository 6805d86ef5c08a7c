"""Latent power and cross-spectra with their jackknife terms (docs/theory.md, section 4).

Sums are (block, item, frequency), where the items are channels, pairs or windows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from .block_sums import PowerSums
from .jackknife import Blocks, Gaussian, Sampling, independent_sources
from .numerics import coherence_of, direction, ratio, squared

DETECTED = float(ndtri(0.995))  # latent power counts as seen once its 99% interval excludes zero


class Calibration(NamedTuple):
    """What a channel's whole spectrum says about each frequency. Arrays are (item, frequency)."""

    is_noisy: np.ndarray  # (item, 1)
    tapers: np.ndarray  # the independent ones that a segment adds to `shared`, without a drive
    floor_error: np.ndarray
    latent_share: np.ndarray  # of the rate's power; the link adds the rest
    least_share: np.ndarray  # the same, if the link acts on broadband power too
    n_choices: np.ndarray  # as in `Profile`
    unfound: np.ndarray

    def take(
        self, items: np.ndarray, frequency_bins: np.ndarray | slice = slice(None)
    ) -> Calibration:
        """Return some items and frequencies."""
        is_noisy, *by_frequency = (values[items] for values in self)
        return Calibration(is_noisy, *(values[:, frequency_bins] for values in by_frequency))


@dataclass(frozen=True)
class Power:
    """A channel's latent power, which is unbiased and so may be negative."""

    sums: PowerSums
    weights: np.ndarray  # (block, item, 1)
    calibration: Calibration

    @cached_property
    def of_rate(self) -> np.ndarray:
        """The power of the relative firing rate (Eq. 13)."""
        return self._mean(self.sums.shared)

    @cached_property
    def value(self) -> np.ndarray:
        """The latent power."""
        return self.of_rate * self.calibration.latent_share

    @cached_property
    def linear(self) -> np.ndarray:
        """The power without any link, as if the rate did not swing within a block (Eq. 15)."""
        even = ratio(self.sums.rate**2, self.sums.n_segments)
        swings = ratio(self._exposure, np.sum(self.weights * even, axis=0))
        return self.of_rate * swings

    @cached_property
    def noise(self) -> np.ndarray:
        """The spiking noise on top of `of_rate`; zero for a signal."""
        if not self.is_noisy.any():
            return np.zeros_like(self.of_rate)
        total = self._mean(self.sums.power)
        return np.asarray(np.maximum(total - self.of_rate, 0.01 * total) * self.is_noisy)

    @cached_property
    def dof(self) -> np.ndarray:
        """The number of independent tapers behind the estimate."""
        return np.asarray(np.maximum(self.calibration.tapers * self.sums.n_segments.sum(axis=0), 1))

    @cached_property
    def error(self) -> np.ndarray:
        """The standard error of `value` if there is no drive (Eq. 22)."""
        return np.sqrt(self.noise**2 / self.dof + self.calibration.floor_error**2)

    @property
    def beyond_link(self) -> np.ndarray:
        """The power that is left even if the link has added twice as much (Eq. 22).

        The link is inverted for a steady Gaussian process, and other rhythms have other harmonics.
        """
        return 2 * self.value - self.of_rate

    @cached_property
    def score(self) -> np.ndarray:
        """The z-score of `value` under no drive, by Wilson and Hilferty's cube root (Eq. 22)."""
        root_dof = np.sqrt(self.dof)
        cube_root = np.cbrt(1 + ratio(self.beyond_link, self.error * root_dof))
        score = 3 * root_dof * (cube_root - 1 + 1 / (9 * self.dof))
        if (n_choices := self.calibration.n_choices).max() > 1:  # Sidak's correction for the best
            score = ndtri_exp(n_choices * log_ndtr(score.clip(None, 30)))
        return np.where(self.is_noisy, score, np.inf)

    @property
    def is_noisy(self) -> np.ndarray:
        """Mask (item, 1) of the channels with spiking noise."""
        return self.calibration.is_noisy

    @property
    def total(self) -> np.ndarray:
        """The latent power with the spiking noise."""
        return self.value.clip(0) + self.noise

    @cached_property
    def jackknife_terms(self) -> np.ndarray:
        """What each block adds to the error of `value` (Eq. 16)."""
        residuals = self.sums.shared - self.of_rate * self.sums.rate_product
        return residuals * ratio(self.weights, self._exposure) * self.calibration.latent_share

    def by_block(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each block's rate power and share, shrunk to vary only as the drive does."""
        shares = ratio(self.weights * self.sums.rate_product.clip(0), self._exposure)
        shares = ratio(shares, shares.sum(axis=0))
        departures = ratio(self.sums.shared, self.sums.rate_product) - self.of_rate
        seen = np.sum(shares * departures**2, axis=0)
        of_noise = (
            (len(shares) - 1) * self.noise * (self.noise + 2 * self.of_rate.clip(0)) / self.dof
        )
        kept = np.sqrt(ratio((seen - of_noise).clip(0), seen))
        departures -= np.sum(shares * departures, axis=0)
        return self.of_rate + kept * departures, shares

    @cached_property
    def _exposure(self) -> np.ndarray:
        return np.asarray(np.sum(self.weights * self.sums.rate_product, axis=0))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return ratio(np.einsum("bif,bif->if", self.weights, values), self._exposure)


def power_from(
    sums: PowerSums, calibration: Calibration, partner: PowerSums | None = None
) -> Power:
    """Return a channel's power. Blocks count by their spikes, and by a partner's (Eq. 13)."""
    counted = sums.n_segments if partner is None else partner.rate
    return Power(sums, ratio(counted, sums.rate), calibration)


class JackknifeTerms(NamedTuple):
    """The jackknife terms of a pair's spectra, each (block or source, item, frequency)."""

    cross: np.ndarray
    summed: np.ndarray
    first: np.ndarray
    second: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Coupling:
    """A pair's spectra, over the segments that both channels have."""

    first: Power
    second: Power
    cross_sums: np.ndarray
    summed_sums: np.ndarray | None  # those of the summed spikes; None: `cross_sums`
    joint_rate: np.ndarray
    latent_share: np.ndarray  # of the cross-spectrum; the link adds the rest
    inflation: float
    tapers: np.ndarray  # the independent ones in all segments; they serve where there is one block
    correlation: np.ndarray | None = None  # between frequencies, for closed forms over a band

    @cached_property
    def cross(self) -> np.ndarray:
        """The latent cross-spectrum, which spiking noise does not bias (Eq. 12)."""
        return self._mean(self.cross_sums) * self.latent_share

    @cached_property
    def summed(self) -> np.ndarray:
        """The cross-spectrum of the summed spikes, which gives phase and delay."""
        return self._mean(self._summed_sums)

    @property
    def bias(self) -> np.ndarray:
        """Finite-sample bias of the squared magnitude of `cross`, for Gaussian noise."""
        first, second = (side.of_rate.clip(0) + side.noise for side in (self.first, self.second))
        unexplained = (first * second - squared(self._mean(self.cross_sums))).clip(0)
        return np.asarray(unexplained / (self.tapers - 1).clip(1))

    @property
    def classical(self) -> np.ndarray:
        """The coherence of the summed spikes, with the noise left in."""
        powers = (side.sums.summed_power.sum(axis=0) for side in (self.first, self.second))
        return coherence_of(self._summed_sums.sum(axis=0), *powers)

    @property
    def has_blocks(self) -> bool:
        """Whether errors come from blocks, and not from closed forms."""
        return len(self.joint_rate) > 1

    @cached_property
    def sampling(self) -> Sampling:
        """The sampling distribution that turns `jackknife_terms` into errors and tests."""
        if not self.has_blocks:
            return Gaussian((self.tapers - 1).clip(1e-9))
        shares = ratio(self.joint_rate, self.joint_rate.sum(axis=0))
        count = np.sum(self.first.sums.n_segments > 0, axis=0, dtype=float)
        return Blocks(shares, count, self.inflation)

    @cached_property
    def jackknife_terms(self) -> JackknifeTerms:
        """What each block adds to the errors (Eq. 16), or else each source of noise (Eq. 21)."""
        if not self.has_blocks:
            return JackknifeTerms(*map(self._across_frequencies, self._gaussian_terms()))
        cross = summed = self._residuals(self.cross_sums)
        if self.summed_sums is not None:
            summed = self._residuals(self.summed_sums)
        cross = cross * self.latent_share
        return JackknifeTerms(
            cross, summed, self.first.jackknife_terms, self.second.jackknife_terms
        )

    def swapped(self) -> Coupling:
        """Return the pair with its channels changed over."""
        cross = self.cross_sums.conj()
        summed = None if self.summed_sums is None else self.summed_sums.conj()
        return replace(
            self, first=self.second, second=self.first, cross_sums=cross, summed_sums=summed
        )

    def of_summed_spikes(self) -> Coupling:
        """Return the pair with the summed spikes in the place of the weighted sums."""
        first, second = (
            replace(power, sums=power.sums._replace(power=power.sums.summed_power))
            for power in (self.first, self.second)
        )
        return replace(
            self,
            first=first,
            second=second,
            cross_sums=self._summed_sums,
            summed_sums=None,
            latent_share=np.ones(1),
        )

    @property
    def _summed_sums(self) -> np.ndarray:
        return self.cross_sums if self.summed_sums is None else self.summed_sums

    def _mean(self, sums: np.ndarray) -> np.ndarray:
        return ratio(sums.sum(axis=0, dtype=complex), self.joint_rate.sum(axis=0))

    def _residuals(self, sums: np.ndarray) -> np.ndarray:
        return ratio(sums - self._mean(sums) * self.joint_rate, self.joint_rate.sum(axis=0))

    def _across_frequencies(self, sources: np.ndarray) -> np.ndarray:
        """Split each source into independent ones that give the frequencies their correlation."""
        if self.correlation is None:
            return sources
        roots = independent_sources(self.correlation)
        return (sources[:, None] * roots[:, None]).reshape(-1, *sources.shape[1:])

    def _gaussian_terms(self) -> JackknifeTerms:
        """Return those of four sources: the second power, the cross-noise (two), and the rest."""
        scale = 1 / np.sqrt((self.tapers - 1).clip(1e-9))
        powers = [side.sums.power[0].astype(float) for side in (self.first, self.second)]
        coherence = coherence_of(self.cross_sums[0], *powers)
        zeros = np.zeros_like(coherence)

        def of_cross(sums: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
            classical = coherence_of(sums, first, second)
            noise = np.sqrt((1 - classical) / 2)
            size = ratio(np.sqrt(first.astype(float) * second), self.joint_rate[0])
            return scale * size * direction(sums) * [np.sqrt(classical), noise, 1j * noise, zeros]

        summed_powers = (side.sums.summed_power[0] for side in (self.first, self.second))
        mixed = np.sqrt(2 * coherence * (1 - coherence))
        return JackknifeTerms(
            of_cross(self.cross_sums[0], *powers) * self.latent_share,
            of_cross(self._summed_sums[0], *summed_powers),
            scale * self.first.total * [coherence, mixed, zeros, 1 - coherence],
            scale * self.second.total * [zeros + 1, zeros, zeros, zeros],
        )
