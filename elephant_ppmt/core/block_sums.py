"""The sums of products from which all estimates follow (docs/theory.md, section 2).

They are summed over each *block* of segments, where a segment is one window of one trial. An *entry* is a
channel as one estimate needs it: an ensemble has one for its own power, and one more for each
signal that it is paired with. Densities are one-sided, and zero in unusable segments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .windows import Pair, WindowGrid

DENSITIES = ("power", "summed_power", "shared")
ALL = slice(None)
COUNTS = ("n_segments", "rate", "rate_product", "n_spikes")


class PowerSums(NamedTuple):
    """A channel's products with itself, which add up over segments.

    The `DENSITIES` end in the frequency axis, and the `COUNTS` in an axis of length one.
    """

    power: np.ndarray  # of the weighted sum of the units, with the spiking noise
    summed_power: np.ndarray  # of the summed spikes
    shared: np.ndarray  # `power` without the spiking noise
    n_segments: np.ndarray  # that are usable
    rate: np.ndarray  # the firing rate relative to its mean; 1 for a signal
    rate_product: np.ndarray  # the product of two different units' rates; 1 for a signal
    n_spikes: np.ndarray

    @classmethod
    def plain(
        cls, power: np.ndarray, usable: np.ndarray, spikes: np.ndarray | int = 0
    ) -> PowerSums:
        """Return the segments of a channel without spiking noise."""
        ones = usable[:, None].astype(float)
        return cls(
            power=power,
            summed_power=power,
            shared=power,
            n_segments=ones,
            rate=ones,
            rate_product=ones,
            n_spikes=np.reshape(spikes, (-1, 1)) * ones,
        )

    @classmethod
    def stack(cls, channels: Sequence[PowerSums]) -> PowerSums:
        """Return the segments of several channels, as (segment, channel, ...)."""
        return cls(*(np.stack(arrays, axis=1) for arrays in zip(*channels, strict=True)))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> PowerSums:
        """Return the sums with a function applied to each array."""
        return PowerSums(*map(function, self))

    def frequency_bins(self, frequency_bins: np.ndarray | slice) -> PowerSums:
        """Return some frequencies."""
        return self._replace(
            **{name: getattr(self, name)[..., frequency_bins] for name in DENSITIES}
        )


class Profile(NamedTuple):
    """What holds for an entry in all segments. Each array ends in the frequency axis."""

    floor: np.ndarray  # the spiking noise at the mean firing rate; 0 for a signal
    scatter: np.ndarray  # of `shared` without a drive, relative to that of `power`
    floor_error: np.ndarray  # the error of `shared` that pooling does not reduce
    evoked: np.ndarray  # power that was subtracted as locked to the trial
    is_rate: np.ndarray  # 1 if `shared` is the power of a rate, and so still includes the link
    n_choices: np.ndarray  # sets of the units' phases, of which the best was taken
    unfound: np.ndarray  # the most power that phases which were not found could add

    @classmethod
    def plain(cls, n_frequencies: int | tuple[int, ...]) -> Profile:
        """Return the profile of a channel without spiking noise."""
        zeros = np.zeros(n_frequencies)
        return cls(
            floor=zeros,
            scatter=zeros + 1,
            floor_error=zeros,
            evoked=zeros,
            is_rate=zeros,
            n_choices=zeros + 1,
            unfound=zeros,
        )

    @classmethod
    def stack(cls, entries: Sequence[Profile]) -> Profile:
        """Return the profiles of several entries, as (entry, frequency)."""
        return cls(*np.stack(entries, axis=1))


class UnitSums(NamedTuple):
    """Each unit of an ensemble against one other channel. Counts are relative to a unit's mean."""

    cross: np.ndarray  # (block, unit, frequency)
    power: np.ndarray  # (unit, frequency): of each unit, with its noise, in all blocks
    rate: np.ndarray  # (block, unit)
    joint_rate: np.ndarray  # (block, unit): times the other channel's rate
    n_spikes: np.ndarray  # (unit,)
    frequency_bins: range  # of the frequency grid; none if the sums were too many to keep


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Arrays whose first axis follows the segments or blocks, and the second the entries or pairs."""

    grid: WindowGrid
    channels: list[int]  # those whose own power is estimated here; theirs are the first entries
    pairs: list[Pair]
    entries: np.ndarray  # (pair, 2): the entry of each channel of each pair
    profiles: Profile
    sums: PowerSums
    cross: np.ndarray  # the cross-products of the weighted sums

    @cached_property
    def index(self) -> dict[int | Pair, int]:
        """Where each channel and each pair lies along the second axis."""
        keys: list[list[Any]] = [self.channels, self.pairs]
        return {key: n for listed in keys for n, key in enumerate(listed)}

    def indices_of(self, pairs: Sequence[Pair]) -> np.ndarray:
        """Return the places of some pairs, which may be given either way round."""
        return np.array([self.index[min(pair), max(pair)] for pair in pairs])

    @cached_property
    def is_noisy(self) -> np.ndarray:
        """Mask of the entries that have spiking noise."""
        return np.asarray(self.profiles.floor.any(axis=1))


@dataclass(frozen=True, kw_only=True)
class RowEvidence(Evidence):
    """The evidence of each segment, which the estimates of single windows need."""

    summed_cross: np.ndarray | None  # those of the summed spikes, if they were asked for
    entry_tapers: np.ndarray  # (entry, frequency): the independent tapers in one segment's power
    pair_tapers: np.ndarray  # (pair, frequency): and in its cross-products


@dataclass(frozen=True, kw_only=True)
class BlockEvidence(Evidence):
    """The evidence of each block."""

    summed_cross: np.ndarray  # the cross-products of the summed spikes
    joint_rate: np.ndarray  # (block, pair, 1): the product of both channels' `rate`, summed
    inflation: float  # the factor on variances, as overlapping segments are not independent
    units: dict[Pair, UnitSums] = field(default_factory=dict)  # by (ensemble, other channel)
