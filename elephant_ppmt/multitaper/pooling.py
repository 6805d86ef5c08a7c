"""Pool the evidence of many rows into the moments of each cell."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .evidence import ChannelEvidence, Evidence
from .layout import Pair
from .spans import Spans, ratio
from .tapers import overlap_inflation

_EQUAL_WITHIN = 2.0  # rows count equally unless one's precision is this far below the mean


def row_weights(channel: ChannelEvidence) -> np.ndarray:
    """Return each row's weight, (row, frequency or 1): one, or less for a noisier row.

    Equal weights make a pooled spectrum the plain time average. But rows with few spikes hold
    little information and would drown the others, so where rates differ widely, those below the
    mean precision count in proportion to theirs.
    """
    usable = np.isfinite(channel.power[:, :1])
    if channel.noise is None or channel.floor is None or not usable.any():
        return usable.astype(np.float32)
    precision = np.nan_to_num(1 / channel.noise[:, None])
    if _EQUAL_WITHIN * precision[usable].min() >= precision[usable].mean():
        return usable.astype(np.float32)
    excess = filled(channel.power - channel.floor[:, None])
    latent = np.maximum(np.sum(excess * precision, axis=0) / precision.sum(), 0)
    precision = precision / (1 + latent * precision)
    return np.minimum(precision * (float(usable.sum()) / precision.sum(axis=0)), 1)


def filled(rows: np.ndarray) -> np.ndarray:
    """Return rows with zeros in place of the unusable ones, which are NaN throughout."""
    unusable = np.isnan(rows[:, :1])
    return np.where(unusable, 0, rows) if unusable.any() else rows


def windows_with_data(weights: np.ndarray, spans: Spans) -> np.ndarray:
    """Return 1 for each window that has a usable row and 0 for the others, shape (window, 1)."""
    return (spans.layout.sum_trials(weights[:, :1]) > 0).astype(float)


def cells_with_data(weights: np.ndarray, spans: Spans) -> np.ndarray:
    """Return the mask of the result's rows that have data of their own."""
    return Spans(spans.layout).total(weights[:, :1])[:, 0] > 0


def inflation(weights: np.ndarray, spans: Spans) -> np.ndarray:
    """Return the factor by which overlap raises the variance of each cell's sums."""
    if spans.layout.step_bins >= spans.layout.window_bins:
        return np.ones((1, 1))
    return overlap_inflation(spans.layout, spans.over_windows(windows_with_data(weights, spans)))


class PairRows:
    """A pair's evidence, weighted, over the rows that both channels have, at some frequencies."""

    def __init__(self, evidence: Evidence, pair: Pair, columns: np.ndarray) -> None:
        self.layout = evidence.layout
        whole = [evidence.channels[channel] for channel in pair]
        self.channels = [
            replace(channel, power=channel.power.take(columns, axis=1)) for channel in whole
        ]
        self.tapers = evidence.pairs[pair].tapers[:, columns]
        self.weights = row_weights(self.channels[0]) * row_weights(self.channels[1])
        weights = self.weights.astype(float)
        self.cross = filled(evidence.pairs[pair].cross.take(columns, axis=1)) * weights
        self.powers = [filled(channel.power) * weights for channel in self.channels]


@dataclass(frozen=True)
class PairMoments:
    """A pair's pooled moments in each cell."""

    rows: PairRows
    spans: Spans

    @cached_property
    def usable(self) -> np.ndarray:
        """Mask of the result's rows that have data of their own."""
        return cells_with_data(self.rows.weights, self.spans)

    @cached_property
    def _powers(self) -> list[np.ndarray]:
        return [self.spans.total(power) for power in self.rows.powers]

    @cached_property
    def _products(self) -> np.ndarray:
        return self.rows.powers[0] * self.rows.powers[1]

    @cached_property
    def _product_sum(self) -> np.ndarray:
        return self.spans.total(self._products)

    @cached_property
    def coherency(self) -> np.ndarray:
        """The ordinary coherency, which spiking noise attenuates."""
        scale = np.sqrt(np.maximum(self._powers[0] * self._powers[1], 0))
        return ratio(self.spans.total(self.rows.cross), scale)

    @cached_property
    def coherence(self) -> np.ndarray:
        """The squared magnitude of `coherency`."""
        return np.minimum(self.coherency.real**2 + self.coherency.imag**2, 1)

    @cached_property
    def n_rows(self) -> np.ndarray:
        """The number of rows of even power that the cell's rows are worth."""
        return np.maximum(ratio(self._powers[0] * self._powers[1], self._product_sum), 1)

    @cached_property
    def _tapers(self) -> np.ndarray:
        alone, summed = 1 / self.rows.tapers
        return 1 / (summed + (alone - summed) / self.n_rows)

    @cached_property
    def dof(self) -> np.ndarray:
        """One over the mean of `coherence` under no coupling, given the power of each row."""
        return np.maximum(self.n_rows * self._tapers / inflation(self.rows.weights, self.spans), 1)

    @property
    def strength(self) -> np.ndarray:
        """`coherence` in units of its mean under no coupling."""
        return self.dof * self.coherence

    @cached_property
    def tail_dof(self) -> np.ndarray:
        """The Beta law's degrees of freedom that fit the null tail of `strength`.

        They match its fourth moment, or its upper limit where that asks for more.
        """
        tapers, total = self._tapers, self._product_sum
        products = ratio(self._products, self._products.max(axis=0))  # safe to square
        fourth = ratio(self.spans.total(products) ** 2, self.spans.total(products**2))
        limit = ratio(self.spans.total(np.sqrt(self._products)) ** 2, total)
        rows = np.maximum((tapers + 1) * np.minimum(fourth, limit) - 1, tapers * limit)
        return np.maximum(rows / inflation(self.rows.weights, self.spans), 1)

    @cached_property
    def latent_shares(self) -> list[np.ndarray]:
        """For each ensemble of the pair, the share of its power that is above the noise floor."""
        return [
            ratio(power - self.spans.total(self.rows.weights * filled(floor[:, None])), power)
            for channel, power in zip(self.rows.channels, self._powers, strict=True)
            if (floor := channel.floor) is not None
        ]
