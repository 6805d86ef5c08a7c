"""The sums of products from which all estimates follow (docs/theory.md, section 2).

Products of Fourier coefficients are summed over each *block* of segments. An *entry* is one way to
weight a channel's units: an ensemble has one entry for its own power, and one more for each signal
that it is paired with. Densities are one-sided, and zero in unusable segments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .windows import Pair, WindowGrid

DENSITIES = ("power", "summed_power", "shared")
COUNTS = ("n_segments", "rate", "rate_product", "n_spikes")
ALL = slice(None)

Key = int | Pair
"""A channel, or a pair of channels."""


class PowerSums(NamedTuple):
    """Some channels' products with themselves, summed over segments.

    The `DENSITIES` end in the frequency axis, and the `COUNTS` in an axis of length one.
    """

    power: np.ndarray  # of the weighted sum of the units, with the spiking noise
    summed_power: np.ndarray  # of the summed spikes
    shared: np.ndarray  # `power` without the spiking noise
    n_segments: np.ndarray  # that are usable
    rate: np.ndarray  # the firing rate relative to its mean; 1 for a signal
    rate_product: np.ndarray  # the product of two different units' rates; 1 for a signal
    n_spikes: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> PowerSums:
        """Return the sums with a function applied to each array."""
        return PowerSums(*map(function, self))

    def at(self, frequency_bins: np.ndarray | slice) -> PowerSums:
        """Return the sums at some frequency bins."""
        return self._replace(**{n: getattr(self, n)[..., frequency_bins] for n in DENSITIES})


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
    def plain(cls, shape: int | tuple[int, ...]) -> Profile:
        """Return the profile of a channel without spiking noise."""
        zeros = np.zeros(shape)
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
        """Return the profiles of several entries, with arrays (entry, frequency)."""
        return cls(*np.stack(entries, axis=1))


class UnitSums(NamedTuple):
    """Each unit of an ensemble against one other channel. Counts are relative to a unit's mean."""

    cross: np.ndarray  # (block, unit, frequency)
    power: np.ndarray  # (unit, frequency): of each unit, with its noise, in all blocks
    rate: np.ndarray  # (block, unit)
    joint_rate: np.ndarray  # (block, unit): times the other channel's rate
    n_spikes: np.ndarray  # (unit,)
    frequency_bins: range  # that `cross` and `power` hold; none if those were too large to keep
    labels: tuple[str | int, ...] = ()  # none in pooled trials, and before release 0.5


class Duration(NamedTuple):
    """The time behind some sums, in all trials."""

    seconds: float  # in which each moment counts once
    summed: float  # the lengths of the segments, added up


@dataclass(frozen=True, kw_only=True)
class BlockSums:
    """The sums of some channels and pairs that have the same valid segments.

    Arrays are (block, entry or pair, frequency or 1). In the sums of single windows, each segment
    is a block. An array that would equal another is None.
    """

    grid: WindowGrid
    channels: list[int]  # whose own power is estimated here; theirs are the first entries
    pairs: list[Pair]  # i < j
    entries: np.ndarray  # (pair, 2): the entry of each channel of each pair
    profiles: Profile

    # By entry, as in `PowerSums`.
    power: np.ndarray
    summed_power: np.ndarray | None = None  # None: `power`
    shared: np.ndarray | None = None  # None: `power`
    n_segments: np.ndarray
    rate: np.ndarray
    rate_product: np.ndarray
    n_spikes: np.ndarray

    # By pair.
    cross: np.ndarray  # the cross-products of the two entries
    summed_cross: np.ndarray | None = None  # those of the summed spikes; None: `cross`
    joint_rate: np.ndarray  # the product of the two channels' `rate`

    inflation: float = 1.0  # the factor on variances, as overlapping segments are not independent
    duration: Duration | None = None  # None in results of releases before 0.5
    units: dict[Pair, UnitSums] = field(default_factory=dict)  # by (ensemble, other channel)

    # The independent tapers in one segment. Only the sums of single windows have them.
    entry_tapers: np.ndarray = field(default_factory=lambda: np.empty(0))  # (entry, frequency)
    pair_tapers: np.ndarray = field(default_factory=lambda: np.empty(0))  # (pair, frequency)

    @cached_property
    def index(self) -> dict[Key, int]:
        """The index along the second axis of each channel, and of each pair either way round."""
        keys: list[list[Any]] = [self.channels, self.pairs, [(j, i) for i, j in self.pairs]]
        return {key: n for listed in keys for n, key in enumerate(listed)}

    def indices_of(self, keys: Sequence[Key]) -> np.ndarray:
        """Return the indices of some channels, or of some pairs."""
        return np.array([self.index[key] for key in keys], dtype=int)

    @cached_property
    def is_noisy(self) -> np.ndarray:
        """Mask of the entries that have spiking noise."""
        return np.asarray(self.profiles.floor.any(axis=1))

    @property
    def powers(self) -> PowerSums:
        """The arrays by entry, with `power` in the place of those that are None."""
        return PowerSums(**dict.fromkeys(DENSITIES, self.power) | self.entry_arrays)

    @property
    def entry_arrays(self) -> dict[str, np.ndarray]:
        """The arrays by entry that are not None, by name."""
        arrays = {name: getattr(self, name) for name in PowerSums._fields}
        return {name: values for name, values in arrays.items() if values is not None}

    @property
    def cross_of_summed_spikes(self) -> np.ndarray:
        """The cross-products of the summed spikes."""
        return self.cross if self.summed_cross is None else self.summed_cross

    def with_powers(self, powers: PowerSums, **changes: Any) -> BlockSums:
        """Return a copy that has other arrays by entry."""
        return replace(self, **powers._asdict(), **changes)
