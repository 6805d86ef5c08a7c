"""Several units as one channel: their weighted sums, and the power that they share.

One unit's noise is independent of another's, so the products of different units hold the shared
drive alone. They are the power of a sum less the powers of its terms. The ensemble's own power
comes from a sum of turned units, and its coherence with a signal from a sum led by that signal.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...multitaper.arrays import ratio, squared
from ...multitaper.blocks import Chunk, block_totals
from ...multitaper.evidence import Profile, Sums
from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of, row_blocks
from ...multitaper.units import Units
from ..sources import Leader, Transformed, UnitRows, flat
from .evoked import evoked_power
from .members import EachUnit
from .phases import MOST_ALIGNED, fit_phases
from .survey import Leaders, Survey, Untapered, band_edges, cell_edges, on_grid
from .weights import Weights, fit_weights, mean_unit_power


class Population:
    """A `Source` of the relative firing rate. Weights and phases are fitted on other blocks."""

    is_weighted = True

    def __init__(
        self, units: Units, layout: Layout, blocks: np.ndarray, leaders: Leaders, turned: bool
    ) -> None:
        """Fit an entry for each of the `leaders`, and if `turned` one for the ensemble's power."""
        self.members, self._layout = EachUnit(units, layout), layout
        self._blocks = blocks
        self._shares = self.members.means / self.members.means.sum()
        self._bands = on_grid(band_edges(layout), layout)
        self._cells = on_grid(cell_edges(layout), layout)
        self._without_binning = layout.binning_gain.astype(np.float32)[:, None, None] ** -0.5
        shape = turned + len(leaders), layout.n_frequencies
        # The share of the drive in different units' products, as (block, entry, frequency).
        self._between = np.empty((int(blocks.max()) + 1, *shape), np.float32)
        self._hidden = np.empty(shape, np.float32)  # the power lost as spikes hide each other
        self.profiles: dict[Leader, Profile] = {}

        untapered = Untapered(units, layout, blocks)
        survey = untapered.survey(leaders, min(units.n_units, MOST_ALIGNED) * turned)
        self._unit_power = mean_unit_power(survey.unit_power, self.members.means, layout)
        self._phases = self._turn(survey, untapered) if turned else None
        weights = self._weigh(survey, blocks, list(leaders))
        self._weights = np.stack([w.values for w in weights], axis=2) if weights else None

        poisson = 2 * layout.bin_size * self.members.means.sum()
        self.diagnostics: dict[str, Any] = {
            "dispersion": float(np.median(self._unit_power[self._bands].sum(axis=1)) / poisson),
            "phase_agreement": min([1.0, *(w.agreement for w in weights)]),
        }

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the ensemble in some rows (Eq. 7)."""
        rows, units = chunk.rows, self.members.transform(chunk.rows)
        by_block = [self._weighted_sums(units, *part) for part in chunk.parts]
        coefficients, unit_power = (_joined(parts) for parts in zip(*by_block, strict=True))
        power = power_of(coefficients, (2,))
        between_units = np.ascontiguousarray((power[:, 1:] - unit_power[:, 1:]).T)
        power = np.ascontiguousarray(power.T)

        rate = units.rates @ self._shares
        rate_product = (rate**2 - units.rates**2 @ self._shares**2) / self._between_equal
        shared = between_units / self._between[self._blocks[rows]]
        if self._hidden.any():
            shared += rate_product[:, None, None] * self._hidden
        sums = Sums(
            power=power[:, 1:],
            summed_power=power[:, :1],
            shared=shared,
            n_rows=np.ones((len(rows), 1, 1)),
            rate=rate[:, None, None],
            rate_product=rate_product[:, None, None],
            n_spikes=self.members.units.counts[:, rows].sum(axis=0, dtype=float)[:, None, None],
        )
        return Transformed(coefficients[:, 1:], sums, coefficients[:, 0], units)

    @property
    def _between_equal(self) -> float:
        return float(1 - self._shares @ self._shares)

    def _turn(self, survey: Survey, untapered: Untapered) -> np.ndarray:
        """Make the entry of the ensemble's own power; return its factors (block, cell, unit)."""
        phases = fit_phases(survey.products, untapered)
        summed = squared(phases.values @ self._shares)[:, self._cells]
        between = np.full(summed.shape, self._between_equal)
        floor = self._unit_power.sum(axis=1) / self.members.means.sum() ** 2
        self._describe(None, floor, between, summed)
        self.profiles[None] = self.profiles[None]._replace(
            n_choices=phases.n_choices[self._cells],
            unfound=phases.unfound[self._cells] / self._layout.binning_gain,
        )
        return phases.values

    def _weigh(self, survey: Survey, blocks: np.ndarray, leaders: list[int]) -> list[Weights]:
        """Make the entry of each leader; return their weights."""
        n_blocks, means = len(survey.cross), self.members.means
        counts = block_totals(self.members.units.counts.T.astype(float), blocks, n_blocks)
        n_bins = np.bincount(blocks, minlength=n_blocks) * float(self._layout.window_bins)
        rates = ratio(counts, n_bins[:, None])
        found = []
        for place, leader in enumerate(leaders):
            cross, power = survey.cross[:, :, place], survey.leader_power[:, :, place]
            weights = fit_weights(cross, power, rates, means, self._unit_power)
            floor = np.sum(squared(weights.values) * self._unit_power, axis=-1).mean(axis=0)
            parts = weights.values * means
            # The shadow lies in the products of different units, as a drive of equal phases would.
            summed = squared(parts.sum(axis=-1)) - squared(parts).sum(axis=-1) + 1 - weights.between
            self._describe(leader, floor, weights.between[:, self._bands], summed[:, self._bands])
            found.append(weights)
        return found

    def _describe(
        self, leader: Leader, floor: np.ndarray, between: np.ndarray, summed: np.ndarray
    ) -> None:
        """Enter a sum, given its floor by band, and what it makes of a drive of equal phases."""
        layout = self._layout
        floor = floor[self._bands] / layout.binning_gain
        hidden = self._hidden_density * np.mean((summed - 1 + between) / between, axis=0)
        self._between[:, len(self.profiles)], self._hidden[len(self.profiles)] = between, hidden
        self.profiles[leader] = Profile.plain(layout.n_frequencies)._replace(
            floor=floor,
            scatter=1 / np.sqrt(between.mean(axis=0)),
            floor_error=np.abs(hidden) / 5,  # one zone of lags shows it to a fifth
            evoked=evoked_power(self.members.tapered, self._shares, floor, layout),
            is_rate=np.ones(layout.n_frequencies),
        )

    @cached_property
    def _hidden_density(self) -> float:
        """The power that two units lack because their spikes hide each other."""
        units, layout = self.members.units, self._layout
        if not units.hidden:
            return 0.0
        rates = units.counts / layout.window_bins
        products = np.mean(rates.sum(axis=0) ** 2 - np.sum(rates**2, axis=0))
        return float(ratio(2 * layout.bin_size * self.members.means.sum() * units.hidden, products))

    def _weighted_sums(
        self, units: UnitRows, block: int, rows: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums (frequency, sum, taper, row) in one block, and their terms' power.

        The summed spikes come first, and then the entries.
        """
        coefficients, unit_power = flat(units.coefficients, rows), units.power[..., rows]
        n_frequencies, n_units, n_rows = unit_power.shape
        n_sums, n_led = 1 + len(self.profiles), 1 + (self._phases is not None)
        sums = np.empty((n_frequencies, n_sums, coefficients.shape[2]), np.complex64)
        power = np.empty((n_frequencies, n_sums, n_rows), np.float32)
        for columns in row_blocks(n_frequencies, n_sums * n_units):
            weights = np.empty((len(sums[columns]), n_sums, n_units), np.complex64)
            weights[:, :n_led] = 1 / self.members.means.sum()
            if self._phases is not None:
                weights[:, 1] *= self._phases[block, self._cells[columns]]
            if self._weights is not None:
                weights[:, n_led:] = self._weights[block, self._bands[columns]]
            weights *= self._without_binning[columns]
            np.matmul(weights, coefficients[columns], out=sums[columns])
            np.matmul(squared(weights), unit_power[columns], out=power[columns])
        return sums.reshape(n_frequencies, n_sums, -1, n_rows), power


def _joined(blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)
