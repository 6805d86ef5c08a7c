"""The products from which all estimates and statistics follow (docs/theory.md, section 2).

A result with windows keeps them for each *row*, one window of one trial. A pooled result keeps
their sums over each *block* of rows. Densities are one-sided, and zero in unusable rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .layout import Layout, Pair

DENSITIES = ("power", "summed_power", "shared")
COUNTS = ("n_rows", "rate", "rate_product", "n_spikes")


class Sums(NamedTuple):
    """A channel's products with itself, which add up over rows.

    The `DENSITIES` end in the frequency axis, and the `COUNTS` in an axis of length one.
    """

    power: np.ndarray  # of the weighted sum of the units, with the spiking noise
    summed_power: np.ndarray  # of the summed spikes
    shared: np.ndarray  # `power` without the spiking noise
    n_rows: np.ndarray  # that are usable
    rate: np.ndarray  # the firing rate relative to its mean; 1 for a signal
    rate_product: np.ndarray  # the product of two different units' rates; 1 for a signal
    n_spikes: np.ndarray

    @classmethod
    def plain(cls, power: np.ndarray, usable: np.ndarray, spikes: np.ndarray | int = 0) -> Sums:
        """Return the rows of a channel without spiking noise."""
        ones = usable[:, None].astype(float)
        return cls(
            power=power,
            summed_power=power,
            shared=power,
            n_rows=ones,
            rate=ones,
            rate_product=ones,
            n_spikes=np.reshape(spikes, (-1, 1)) * ones,
        )

    @classmethod
    def zeros(cls, shape: tuple[int, int], n_frequencies: int, dtype: type) -> Sums:
        """Return sums of nothing, for (row or block, channel)."""
        counts = {name: np.zeros((*shape, 1)) for name in COUNTS}
        return cls(
            **{name: np.zeros((*shape, n_frequencies), dtype) for name in DENSITIES}, **counts
        )

    @classmethod
    def stack(cls, channels: Sequence[Sums]) -> Sums:
        """Return the rows of several channels, as (row, channel, ...)."""
        return cls(*(np.stack(arrays, axis=1) for arrays in zip(*channels, strict=True)))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Sums:
        """Return the sums with a function applied to each array."""
        return Sums(*map(function, self))

    def columns(self, columns: np.ndarray | slice) -> Sums:
        """Return some frequencies."""
        return self._replace(**{name: getattr(self, name)[..., columns] for name in DENSITIES})


class Profile(NamedTuple):
    """What holds for a channel in all rows. Each array ends in the frequency axis."""

    floor: np.ndarray  # the spiking noise at the mean firing rate; 0 for a signal
    scatter: np.ndarray  # of `shared` without a drive, relative to that of `power`
    floor_error: np.ndarray  # the error of `shared` that pooling does not reduce
    evoked: np.ndarray  # power that was subtracted as locked to the trial
    is_rate: np.ndarray  # 1 if `shared` is the power of a rate, and so still includes the link

    @classmethod
    def plain(cls, n_frequencies: int) -> Profile:
        """Return the profile of a channel without spiking noise."""
        zeros = np.zeros(n_frequencies)
        return cls(floor=zeros, scatter=zeros + 1, floor_error=zeros, evoked=zeros, is_rate=zeros)

    @classmethod
    def stack(cls, channels: Sequence[Profile]) -> Profile:
        """Return the profiles of several channels, as (channel, frequency)."""
        return cls(*np.stack(channels, axis=1))


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Arrays whose first axis follows the rows or blocks, and the second the channels or pairs."""

    layout: Layout
    channels: list[int]  # ensembles come first
    pairs: list[Pair]
    profiles: Profile
    sums: Sums
    cross: np.ndarray  # the cross-products of the weighted sums
    summed_cross: np.ndarray  # and of the summed spikes

    @cached_property
    def place(self) -> dict[int | Pair, int]:
        """Where each channel and each pair lies along the second axis."""
        keys: list[list[Any]] = [self.channels, self.pairs]
        return {key: n for own in keys for n, key in enumerate(own)}

    def places_of(self, pairs: Sequence[Pair]) -> np.ndarray:
        """Return the places of some pairs, which may be given either way round."""
        return np.array([self.place[min(pair), max(pair)] for pair in pairs])

    @cached_property
    def ends(self) -> np.ndarray:
        """The places of each pair's two channels, shape (pair, 2)."""
        return ends_of(self.channels, self.pairs)

    @cached_property
    def is_noisy(self) -> np.ndarray:
        """Mask of the places whose channel has spiking noise."""
        return np.asarray(self.profiles.floor.any(axis=1))

    @property
    def noisy(self) -> list[int]:
        """The channels that have spiking noise."""
        return [self.channels[place] for place in np.flatnonzero(self.is_noisy)]


@dataclass(frozen=True, kw_only=True)
class RowEvidence(Evidence):
    """The evidence of each row."""

    channel_tapers: np.ndarray  # (channel, frequency): the independent tapers in one row's power
    pair_tapers: np.ndarray  # (pair, frequency): and in its cross-products


@dataclass(frozen=True, kw_only=True)
class BlockEvidence(Evidence):
    """The evidence of each block.

    A pair needs its channels over the rows that both have. Where those are fewer than a channel's
    own, `sums` has one more entry after those of the channels.
    """

    entries: np.ndarray  # (pair, 2): the entry of `sums` for each channel of each pair
    joint_rate: np.ndarray  # (block, pair, 1): the product of both channels' `rate`, summed
    inflation: float  # the factor on variances, as overlapping rows are not independent


def ends_of(channels: list[int], pairs: Sequence[Pair]) -> np.ndarray:
    """Return where the pairs' channels lie in a sorted list, shape (pair, 2)."""
    return np.searchsorted(channels, np.reshape(pairs, (-1, 2)))
