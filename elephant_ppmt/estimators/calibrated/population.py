"""Several units as one channel: their weighted sum, and the power that they share.

One unit's noise is independent of another's, so the products of different units hold the shared
drive alone. They are the power of the sum less the powers of its terms.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...multitaper.arrays import ratio
from ...multitaper.blocks import block_totals
from ...multitaper.evidence import Profile, Sums
from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of, row_blocks
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units
from ..sources import Transformed
from .evoked import evoked_power
from .weights import Survey, band_starts, fit_weights


class Population:
    """A `Source` of the relative firing rate. It is surveyed, then weighed, and then read."""

    def __init__(self, units: Units, layout: Layout) -> None:
        self._units, self._layout = units, layout
        self.usable = units.usable
        self._means = units.counts.sum(axis=1) / (units.usable.sum() * layout.window_bins)
        self._spike_shares = self._means / self._means.sum()
        self._tapered = UnitTransform.tapered(units, layout)
        self._untapered = UnitTransform.untapered(units, layout, layout.n_fourier)
        self.diagnostics: dict[str, Any] = {}

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return the plain transform (row, Fourier frequency) of the summed spikes."""
        return self._untapered_sum(rows)[0, :, 0]

    def survey(self, rows: np.ndarray, leaders: np.ndarray) -> Survey:
        """Return the sums of some rows as one block. `leaders` is (frequency, leader, row)."""
        starts = band_starts(self._layout)
        leaders = leaders.conj() * self.usable[rows]
        cross = np.zeros((len(leaders), leaders.shape[1], self._units.n_units), complex)
        unit_power = np.zeros((self._units.n_units, len(leaders)))
        for part in row_blocks(len(rows), unit_power.size // 16 + 1):
            blocks = self._untapered.blocks(rows[part])
            values = np.concatenate([self._untapered(own)[:, :, 0] for own in blocks], axis=1)
            unit_power += power_of(values, (1,))
            cross += leaders[:, :, part] @ np.ascontiguousarray(values.T)
        leader_power = np.sum(np.abs(leaders) ** 2, axis=2, dtype=float)
        return Survey(
            np.add.reduceat(cross, starts)[None].conj(),
            np.add.reduceat(leader_power, starts)[None],
            np.add.reduceat(unit_power.T, starts),
        )

    def weigh(self, survey: Survey, blocks: np.ndarray) -> None:
        """Fit each block's weights on the other blocks."""
        layout, n_blocks = self._layout, len(survey.cross)
        n_rows = np.bincount(blocks, self.usable, n_blocks)
        counts = block_totals(self._units.counts.T.astype(float), blocks, n_blocks)
        rates = ratio(counts, n_rows[:, None] * layout.window_bins)
        weights = fit_weights(survey, rates, n_rows, layout)
        fourier = np.rint(layout.frequencies * layout.window_size).clip(1) - 1
        self._bands = np.searchsorted(band_starts(layout), fourier, side="right") - 1
        self._blocks, self._weights = blocks, weights
        self._between_share = (1 - np.sum(weights.shares**2, axis=-1)).clip(1e-3)[:, self._bands]
        poisson = 2 * layout.bin_size * self._means.sum()
        self.diagnostics |= {
            "dispersion": float(np.median(weights.own_power[self._bands].sum(axis=1)) / poisson),
            "phase_agreement": weights.agreement,
        }

    def transform(self, rows: np.ndarray) -> Transformed:
        """Return the ensemble in some rows (Eq. 7)."""
        weighted, summed, own_power = self._sum_units(rows)
        power = power_of(weighted)
        rate, rate_product = self._rates(rows)
        shared = (power - own_power) / self._between_share[self._blocks[rows]]
        sums = Sums(
            power=power,
            summed_power=power_of(summed),
            shared=shared + rate_product * self._hidden_power(),
            n_rows=self.usable[rows, None].astype(float),
            rate=rate,
            rate_product=rate_product,
            n_spikes=self._units.counts[:, rows].sum(axis=0)[:, None].astype(float),
        )
        return Transformed(weighted, summed, sums)

    def profile(self) -> Profile:
        """Return what holds in all rows."""
        weights, layout = self._weights, self._layout
        own_power = np.sum(np.abs(weights.values) ** 2 * weights.own_power, axis=-1).mean(axis=0)
        floor = own_power[self._bands] / layout.binning_gain
        return Profile(
            floor=floor,
            scatter=1 / np.sqrt(self._between_share.mean(axis=0)),
            floor_error=np.abs(self._hidden_power()) / 5,  # one zone of lags shows it to a fifth
            evoked=evoked_power(self._tapered, self._spike_shares, floor, layout),
            is_rate=np.ones(layout.n_frequencies),
        )

    @cached_property
    def _untapered_sum(self) -> UnitTransform:
        return UnitTransform.untapered(self._units.merged(), self._layout, self._layout.n_fourier)

    def _sum_units(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the weighted sum, the summed spikes, and the weighted units' own power."""
        layout = self._layout
        shape = layout.n_tapers, len(rows), layout.n_frequencies
        weighted, summed = np.empty((2, *shape), np.complex64)
        own_power = np.empty(shape[1:], np.float32)
        for block in np.unique(self._blocks[rows]):
            weights = self._on_grid(block).astype(np.complex64)[:, None, None]
            for places in self._tapered.blocks(np.flatnonzero(self._blocks[rows] == block)):
                terms = self._tapered(rows[places])
                summed[:, places] = terms.sum(axis=0).swapaxes(0, 1)
                terms *= weights
                weighted[:, places] = terms.sum(axis=0).swapaxes(0, 1)
                own_power[places] = power_of(terms, (0, 2))
        summed *= (1 / (self._means.sum() * np.sqrt(layout.binning_gain))).astype(np.float32)
        return weighted, summed, own_power

    def _on_grid(self, block: int) -> np.ndarray:
        """Return a block's weights (unit, frequency), corrected for the bins' attenuation."""
        weights = self._weights.values[block, self._bands].T
        return np.ascontiguousarray(weights / np.sqrt(self._layout.binning_gain))

    def _rates(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's relative rate, and the mean product of two different units' rates."""
        shares = self._spike_shares
        rates = self._units.counts[:, rows].T / (self._means * self._layout.window_bins)
        rate = rates @ shares
        product = (rate**2 - rates**2 @ shares**2) / (1 - shares @ shares)
        return rate[:, None], product[:, None]

    def _hidden_power(self) -> np.ndarray:
        """Return the power that is missing because spikes hide each other at lags near zero."""
        layout = self._layout
        if not self._units.hidden:
            return np.zeros(layout.n_frequencies)
        rates = self._units.counts[:, self.usable] / layout.window_bins
        products = np.mean(rates.sum(axis=0) ** 2 - np.sum(rates**2, axis=0))
        density = 2 * layout.bin_size * self._means.sum() * self._units.hidden / products
        parts = self._weights.values * self._means
        between = np.abs(parts.sum(axis=-1)) ** 2 - np.sum(np.abs(parts) ** 2, axis=-1)
        return density * np.mean(between[:, self._bands] / self._between_share, axis=0)
