"""What the rows behind a cell say about a channel and about a pair, with the sampling laws.

Arrays broadcast to (cell, frequency), where the cells are windows, or channels or pairs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .evidence import Profile
from .layout import Layout
from .spans import ratio

DETECTED = float(ndtri(0.995))  # latent power counts as seen once its 99% interval excludes zero

# The link is undone for a Gaussian process. For a rhythm of even amplitude, or in a short
# recording, the rate's power can differ from that by about this share of the correction.
_LINK_ERROR = 0.4


def coherence_of(cross: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the coherence of a cross-spectrum and two powers, in double precision."""
    return np.minimum(ratio(np.abs(cross.astype(complex)) ** 2, first.astype(float) * second), 1)


class Pool(NamedTuple):
    """A channel's `shared` power, pooled."""

    value: np.ndarray
    link: np.ndarray  # the part of it that the exponential link adds
    rows: np.ndarray  # the independent rows of even weight that it is worth
    loudness: np.ndarray  # of their noise, relative to an average row's


@dataclass(frozen=True)
class Power:
    """An unbiased power, such that value + noise has a gamma law with `dof` degrees of freedom."""

    value: np.ndarray
    noise: np.ndarray  # zero for a signal
    dof: np.ndarray
    common: np.ndarray  # the part of its variance that is common to nearby frequencies

    @classmethod
    def of(cls, pool: Pool, profile: Profile, n_tapers: int) -> Power:
        """Return the latent power of a pool."""
        dof = np.maximum(profile.tapers * pool.rows, 1)
        scatter = (profile.noise * pool.loudness) ** 2 / np.maximum(n_tapers * pool.rows, 1e-6)
        bias = (profile.bias * pool.loudness) ** 2 + (_LINK_ERROR * pool.link) ** 2
        noise = np.sqrt(dof * (scatter + bias)) + pool.link.clip(0)
        return cls(pool.value - pool.link, noise, dof, profile.common * scatter + bias)

    @cached_property
    def is_noisy(self) -> bool:
        """Whether there is spiking noise in any cell."""
        return bool(self.noise.any())

    @cached_property
    def total(self) -> np.ndarray:
        """The power with its noise, which a lack of power does not lower."""
        return np.maximum(self.value, 0) + self.noise

    @cached_property
    def error(self) -> np.ndarray:
        """The standard error of `value` if there is no power."""
        return self.noise / np.sqrt(self.dof)

    @cached_property
    def score(self) -> np.ndarray:
        """The normal deviate of `value` if there is no power, by Wilson and Hilferty's cube."""
        root = np.cbrt(1 + ratio(self.value, self.noise))
        score = (root - 1 + 1 / (9 * self.dof)) * 3 * np.sqrt(self.dof)
        return np.where((self.noise == 0) & (self.value > 0), np.inf, score)


@dataclass(frozen=True)
class Coupling:
    """A pair's pooled moments, over the rows that both channels have."""

    cross: np.ndarray  # the cross-spectrum, which spiking noise does not bias
    chance: np.ndarray  # its variance under no coupling, given the power of each row
    tail: np.ndarray  # the degrees of freedom of the Beta law that fits the tail of `strength`
    classical: np.ndarray  # the coherence of the plain sums, with the noise left in
    first: Power
    second: Power
    n_tapers: int

    @classmethod
    def of(
        cls,
        products: Sequence[np.ndarray],
        pools: Sequence[Pool],
        profiles: Sequence[Profile],
        layout: Layout,
    ) -> Coupling:
        """Return the moments, given the first four fields and each channel's pool and profile.

        Weighting a channel's rows by an ensemble's spikes adds the power of its spike-triggered
        average, which is |cross|^2 / 2T, and is taken off here.
        """
        cross, chance, tail, classical = products
        triggered = (cross.real**2 + cross.imag**2 - chance).clip(0) / (2 * layout.window_size)
        powers = []
        for pool, profile, other in zip(pools, profiles, profiles[::-1], strict=True):
            if other.tilt.any():
                added = triggered * ((other.tilt > 0) * (1 - 1 / pool.rows.clip(1)))
                pool = pool._replace(value=pool.value - np.minimum(added, pool.value.clip(0) / 2))
            powers.append(Power.of(pool, profile, layout.n_tapers))
        return cls(cross, chance, tail, classical, powers[0], powers[1], layout.n_tapers)

    def reversed_where(self, mask: np.ndarray) -> Coupling:
        """Return the moments with the channels of some cells, given as (cell, 1), changed over."""

        def chosen(ours: Power, theirs: Power) -> Power:
            return Power(
                *(
                    np.where(mask, getattr(theirs, f.name), getattr(ours, f.name))
                    for f in fields(Power)
                )
            )

        first, second = chosen(self.first, self.second), chosen(self.second, self.first)
        return replace(
            self, cross=np.where(mask, self.cross.conj(), self.cross), first=first, second=second
        )

    @cached_property
    def squared(self) -> np.ndarray:
        """The squared magnitude of `cross`."""
        return self.cross.real**2 + self.cross.imag**2

    @cached_property
    def strength(self) -> np.ndarray:
        """`squared` in units of its mean under no coupling."""
        return ratio(self.squared, self.chance)

    @cached_property
    def ordinary(self) -> np.ndarray:
        """The coherence of the channels with their noise, which the latent one cannot be under."""
        return np.minimum(ratio(self.squared, self.first.total * self.second.total), 1)

    @cached_property
    def dof(self) -> np.ndarray:
        """The independent samples behind `ordinary`."""
        dof = np.maximum(ratio(self.first.total * self.second.total, self.chance), 1)
        # Coupling correlates the rows' powers, which `chance` takes for uneven power.
        return dof + (dof / self.n_tapers - 1).clip(0) * self.ordinary
