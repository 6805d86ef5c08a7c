"""The unsmoothed products from which pooled estimates and all statistics follow.

An ensemble's coefficients are relative to its mean rate over the whole analysis, so a row counts
in proportion to its spikes. Every pooled quantity is a ratio of two sums over rows.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .layout import Layout, Pair

WEIGHTS = ("usable", "rate", "pairs", "spread", "spikes")
BY_ROW = ("raw_psd", "shared_psd", "row_weights", "raw_csd")

# Places in the arrays of `PooledEvidence`.
VALUE, LINK, WITH_NOISE = range(3)
CHANCE, TAIL, CLASSICAL, SPACING = range(4)
ROWS, LOUDNESS, USABLE, SPIKES = range(4)


@dataclass(frozen=True)
class Rows:
    """A channel in some rows, with zeros in the unusable ones. Densities are one-sided.

    The columns of `weights` are named in `WEIGHTS`. The mean of a cross-product is the
    cross-spectrum times both channels' `rate`, and that of `shared` is the power times `pairs`.
    Without power, the variance of `shared` is `spread` times that of an average row.
    """

    power: np.ndarray  # (row, frequency): direct multitaper power, with the spiking noise
    shared: np.ndarray  # the same without that noise; a signal's is its power
    weights: np.ndarray  # (row, 5)
    link: np.ndarray | None = None  # the part of `shared` that the exponential link adds

    @classmethod
    def plain(cls, power: np.ndarray, usable: np.ndarray, spikes: np.ndarray | int = 0) -> Rows:
        """Return the rows of a channel without spiking noise."""
        return cls(
            power,
            power,
            np.column_stack([usable, usable, usable, 0 * usable, spikes * usable]).astype(float),
        )

    def weight(self, name: str) -> np.ndarray:
        """Return a column of `weights`, shape (row, 1)."""
        return self.weights[:, WEIGHTS.index(name), None]

    def columns(self, columns: np.ndarray) -> Rows:
        """Return some frequencies."""
        link = None if self.link is None else taken(self.link, columns)
        return Rows(taken(self.power, columns), taken(self.shared, columns), self.weights, link)


class Profile(NamedTuple):
    """What holds for a channel in all rows. Each array ends in the frequency axis."""

    tapers: np.ndarray  # the independent tapers in its power
    floor: np.ndarray  # the spiking noise in an average row's power; 0 for a signal
    noise: np.ndarray  # the same, as it shows in the scatter of `shared`
    common: np.ndarray  # the share of that scatter's variance that nearby frequencies share
    bias: np.ndarray  # the error of the noise floor that pooling does not reduce
    evoked: np.ndarray  # power that was subtracted as locked to the trial
    tilt: np.ndarray  # how far rows are scaled by their own rate, to 1; 0 if `shared` is no rate's

    @classmethod
    def plain(cls, tapers: np.ndarray) -> Profile:
        """Return the profile of a channel without spiking noise."""
        return cls(tapers, *np.zeros((6, len(tapers))))

    def columns(self, columns: np.ndarray | slice) -> Profile:
        """Return some frequencies."""
        return Profile(*(values[..., columns] for values in self))


@dataclass(frozen=True)
class Evidence:
    """Arrays whose second axis follows `channels` or `pairs`."""

    layout: Layout
    channels: list[int]  # ensembles come first
    pairs: list[Pair]
    profiles: np.ndarray  # (field of Profile, channel, frequency)

    @cached_property
    def place(self) -> dict[int | Pair, int]:
        """Where each channel and each pair lies along that axis."""
        keys: list[list[Any]] = [self.channels, self.pairs]
        return {key: n for own in keys for n, key in enumerate(own)}

    @cached_property
    def noisy(self) -> list[int]:
        """The channels that have spiking noise."""
        return [c for c in self.channels if self.profile(c).noise.any()]

    def profile(self, channel: int) -> Profile:
        """Return a channel's profile."""
        return Profile(*self.profiles[:, self.place[channel]].astype(float))


@dataclass(frozen=True)
class RowEvidence(Evidence):
    """The evidence of each row."""

    raw_psd: np.ndarray  # (row, channel, frequency)
    shared_psd: np.ndarray  # (row, channel, frequency), for as many channels as need it
    row_weights: np.ndarray  # (row, channel, 5)
    raw_csd: np.ndarray  # (row, pair, frequency)
    pair_tapers: np.ndarray  # (field of PairTapers, pair, frequency)

    def rows(self, channel: int) -> Rows:
        """Return a channel's rows."""
        place = self.place[channel]
        power = self.raw_psd[:, place]
        shared = self.shared_psd[:, place] if place < self.shared_psd.shape[1] else power
        return Rows(power, shared, self.row_weights[:, place])


@dataclass(frozen=True)
class PooledEvidence(Evidence):
    """The evidence of all rows together. `moments.py` says what the quantities mean."""

    channel_spectra: np.ndarray  # (VALUE .. WITH_NOISE, channel, frequency)
    channel_counts: np.ndarray  # (1, channel, ROWS .. SPIKES)
    pooled_csd: np.ndarray  # (1, pair, frequency)
    pair_spectra: np.ndarray  # (CHANCE .. SPACING and each channel's value, pair, frequency)
    pair_counts: np.ndarray  # (1, pair, 8): each channel's counts, in the rows that both have


def array_names(kind: type[Evidence]) -> list[str]:
    """Return the fields of a kind of evidence that are arrays, in order."""
    return [own.name for own in fields(kind)[3:]]


def taken(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return some columns, in rising order; adjacent ones without a copy."""
    if columns[-1] - columns[0] + 1 == len(columns):
        return values[:, columns[0] : columns[-1] + 1]
    return values.take(columns, axis=1)
