"""Add up each unit's products with the channels that its ensemble is paired with."""

from __future__ import annotations

import numpy as np

from ..multitaper.evidence import UnitSums
from ..multitaper.tapers import row_blocks
from .preparation import FittedBatch
from .sources import Members, flat
from .transforming import Stack


def unit_totals(fitted: FittedBatch, columns: range) -> dict[int, UnitTotals]:
    """Return empty totals for each ensemble that has several units, and a partner."""
    partners: dict[int, dict[int, int]] = {channel: {} for channel in fitted.sources}
    ends = fitted.entries.ends.tolist()
    for (i, j), (first, second) in zip(fitted.batch.pairs, ends, strict=True):
        partners[i][j] = second
        partners[j][i] = first
    totals = {}
    for channel, source in fitted.sources.items():
        if source.members and partners[channel]:
            totals[channel] = UnitTotals(fitted, source.members, partners[channel], columns)
    return totals


class UnitTotals:
    """The sums of one ensemble's units, at some `columns` of the frequency grid."""

    def __init__(
        self, fitted: FittedBatch, members: Members, partners: dict[int, int], columns: range
    ) -> None:
        """`partners` gives the entry of each other channel."""
        self._members, self._partners, self._columns = members, partners, columns
        n_blocks, n_units = fitted.n_blocks, len(members.means)
        self._cross = np.zeros((len(partners), n_blocks, n_units, len(columns)), np.complex64)
        self._power = np.zeros((n_blocks, n_units, len(columns)), np.float32)
        self._rate = np.zeros((n_blocks, n_units))
        self._joint_rate = np.zeros((len(partners), n_blocks, n_units))
        gain = np.sqrt(fitted.layout.binning_gain[columns.start : columns.stop])
        self._to_relative = (1 / np.outer(members.means, gain)).astype(np.float32)

    def add(self, stack: Stack, channel: int) -> None:
        """Add some rows, in which the ensemble is that `channel`."""
        units, rates = stack.units[channel], stack.rates
        entries = list(self._partners.values())
        columns = slice(self._columns.start, self._columns.stop)
        others = stack.coefficients[columns].take(entries, axis=1)
        np.conjugate(others, out=others)  # as they are fewer than the units
        for block, rows in stack.chunk.parts:
            self._rate[block] += units.rates[rows].sum(axis=0)
            self._joint_rate[:, block] += rates[rows, entries].T @ units.rates[rows]
            if not self._columns:
                continue
            of_units = flat(units.coefficients[columns], rows)
            of_others = flat(others, rows)
            for some in row_blocks(len(entries), self._to_relative.size):
                products = of_others[:, some] @ of_units.swapaxes(1, 2)
                self._cross[some, block] += products.transpose(1, 2, 0).conj() * self._to_relative
            power = units.power[columns, :, rows] @ np.ones(rows.stop - rows.start, np.float32)
            self._power[block] += power.T * self._to_relative**2

    def by_partner(self) -> dict[int, UnitSums]:
        """Return the sums with each other channel."""
        power = self._power.sum(axis=0)
        return {
            partner: UnitSums(
                cross=self._cross[place],
                power=power,
                rate=self._rate,
                joint_rate=self._joint_rate[place],
                n_spikes=self._members.n_spikes.astype(float),
                columns=self._columns,
            )
            for place, partner in enumerate(self._partners)
        }
