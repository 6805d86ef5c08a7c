"""The channel model of several units: their weighted sums, and the power that they share.

One unit's noise is independent of another's, so the products of different units hold the shared
drive alone. They are the power of a sum less the powers of its terms. The ensemble's own power
comes from a sum of phase-aligned units, and its coherence with a signal from a sum whose weights
follow that reference signal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .alignment import MOST_ALIGNED, Phases, fit_phases
from .block_sums import PowerSums, Profile
from .channels import ChannelModel, Coefficients, Reference
from .data import BinnedSpikes
from .jackknife import Chunk, block_totals
from .multitaper import power_of
from .numerics import cache_slices, flat, ratio, squared
from .spike_transform import UnitCoefficients, UnitTransform, evoked_power
from .weights import (
    References,
    Untapered,
    Weights,
    band_edges,
    cell_edges,
    fit_weights,
    mean_unit_power,
    on_grid,
)
from .windows import WindowGrid


@dataclass(frozen=True, kw_only=True)
class PopulationModel(ChannelModel):
    """The relative firing rate of several units. A block's weights come from the other blocks."""

    units: UnitTransform
    blocks: np.ndarray  # of each segment
    phases: np.ndarray | None  # (block, cell, unit), for the entry of its own power
    weights: np.ndarray | None  # (block, band, reference, unit), for the other entries
    cells: np.ndarray  # of each frequency
    bands: np.ndarray
    between: np.ndarray  # (block, entry, frequency): the drive's share in different units' products
    hidden: np.ndarray  # (entry, frequency): the power that is lost as spikes hide each other
    without_binning: np.ndarray  # (frequency, 1, 1): undoes the attenuation by counting in bins

    is_weighted = True

    def transform(self, chunk: Chunk) -> Coefficients:
        """Return the ensemble in some segments (Eq. 7)."""
        segments, shares = chunk.segments, self.units.spikes.shares
        units = self.units.each_unit(segments)
        by_block = [self._weighted_sums(units, *part) for part in chunk.parts]
        coefficients, unit_power = (_joined(parts) for parts in zip(*by_block, strict=True))
        power = power_of(coefficients, (2,))
        between_units = np.ascontiguousarray((power[:, 1:] - unit_power[:, 1:]).T)
        power = np.ascontiguousarray(power.T)

        rate = units.rates @ shares
        rate_product = (rate**2 - units.rates**2 @ shares**2) / float(1 - shares @ shares)
        shared = between_units / self.between[self.blocks[segments]]
        if self.hidden.any():
            shared += rate_product[:, None, None] * self.hidden
        sums = PowerSums(
            power=power[:, 1:],
            summed_power=power[:, :1],
            shared=shared,
            n_segments=np.ones((len(segments), 1, 1)),
            rate=rate[:, None, None],
            rate_product=rate_product[:, None, None],
            n_spikes=self.units.spikes.counts[:, segments].sum(axis=0, dtype=float)[:, None, None],
        )
        return Coefficients(coefficients[:, 1:], sums, coefficients[:, 0], units)

    def _weighted_sums(
        self, units: UnitCoefficients, block: int, segments: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums (frequency, sum, taper, segment) in one block, and their terms' power.

        The summed spikes come first, and then the entries.
        """
        coefficients, unit_power = flat(units.coefficients, segments), units.power[..., segments]
        n_frequencies, n_units, n_segments = unit_power.shape
        n_sums = 1 + len(self.profiles)
        first_referenced = 1 if self.phases is None else 2
        sums = np.empty((n_frequencies, n_sums, coefficients.shape[2]), np.complex64)
        power = np.empty((n_frequencies, n_sums, n_segments), np.float32)
        for frequency_bins in cache_slices(n_frequencies, n_sums * n_units):
            weights = np.empty((len(sums[frequency_bins]), n_sums, n_units), np.complex64)
            weights[:, :first_referenced] = 1 / self.units.spikes.means.sum()
            if self.phases is not None:
                weights[:, 1] *= self.phases[block, self.cells[frequency_bins]]
            if self.weights is not None:
                weights[:, first_referenced:] = self.weights[block, self.bands[frequency_bins]]
            weights *= self.without_binning[frequency_bins]
            np.matmul(weights, coefficients[frequency_bins], out=sums[frequency_bins])
            np.matmul(squared(weights), unit_power[frequency_bins], out=power[frequency_bins])
        return sums.reshape(n_frequencies, n_sums, -1, n_segments), power


class _Sum(NamedTuple):
    """What a weighted sum of the units makes of their noise, and of their drive."""

    floor: np.ndarray  # (band,)
    between: np.ndarray  # (block, frequency): the drive's share in different units' products
    in_phase: np.ndarray  # (block, frequency): its gain on a drive of equal phases


class _Entry(NamedTuple):
    profile: Profile
    between: np.ndarray
    hidden: np.ndarray


def fit_population(
    units: BinnedSpikes,
    grid: WindowGrid,
    blocks: np.ndarray,
    references: References,
    with_alignment: bool,
) -> PopulationModel:
    """Return a population with an entry for each reference, and `with_alignment` for its power."""
    tapered, untapered = UnitTransform.tapered(units, grid), Untapered(units, grid, blocks)
    bands, cells = on_grid(band_edges(grid), grid), on_grid(cell_edges(grid), grid)
    first_pass = untapered.first_pass(
        references, min(units.n_units, MOST_ALIGNED) if with_alignment else 0
    )
    unit_power = mean_unit_power(first_pass.unit_power, units.means, grid)
    shadow = _hidden_density(units, grid)

    entries: dict[Reference, _Entry] = {}
    phases = fit_phases(first_pass.products, untapered) if with_alignment else None
    if phases:
        entry = _entry(_aligned_sum(phases, units, unit_power, cells), tapered, grid, bands, shadow)
        unfound = phases.unfound[cells] / grid.binning_gain
        profile = entry.profile._replace(n_choices=phases.n_choices[cells], unfound=unfound)
        entries[None] = entry._replace(profile=profile)

    rates, weights = _rates_by_block(units, blocks), []
    for index, reference in enumerate(references):
        cross, reference_power = (
            first_pass.cross[:, :, index],
            first_pass.reference_power[:, :, index],
        )
        weights.append(fit_weights(cross, reference_power, rates, units.means, unit_power))
        referenced = _referenced_sum(weights[-1], units, unit_power, bands)
        entries[reference] = _entry(referenced, tapered, grid, bands, shadow)

    poisson = 2 * grid.bin_size * units.means.sum()
    report = {
        "dispersion": float(np.median(unit_power[bands].sum(axis=1)) / poisson),
        "phase_agreement": min([1.0, *(w.agreement for w in weights)]),
    }
    return PopulationModel(
        units=tapered,
        report=report,
        profiles={reference: entry.profile for reference, entry in entries.items()},
        blocks=blocks,
        phases=phases.values if phases else None,
        weights=np.stack([w.values for w in weights], axis=2) if weights else None,
        cells=cells,
        bands=bands,
        between=np.stack([entry.between for entry in entries.values()], axis=1, dtype=np.float32),
        hidden=np.stack([entry.hidden for entry in entries.values()], dtype=np.float32),
        without_binning=grid.binning_gain.astype(np.float32)[:, None, None] ** -0.5,
    )


def _aligned_sum(
    phases: Phases, units: BinnedSpikes, unit_power: np.ndarray, cells: np.ndarray
) -> _Sum:
    in_phase = squared(phases.values @ units.shares)[:, cells]
    between = np.full(in_phase.shape, 1 - units.shares @ units.shares)
    return _Sum(unit_power.sum(axis=1) / units.means.sum() ** 2, between, in_phase)


def _referenced_sum(
    weights: Weights, units: BinnedSpikes, unit_power: np.ndarray, bands: np.ndarray
) -> _Sum:
    floor = np.sum(squared(weights.values) * unit_power, axis=-1).mean(axis=0)
    parts = weights.values * units.means
    in_phase = squared(parts.sum(axis=-1)) - squared(parts).sum(axis=-1) + 1 - weights.between
    return _Sum(floor, weights.between[:, bands], in_phase[:, bands])


def _entry(
    of_sum: _Sum, tapered: UnitTransform, grid: WindowGrid, bands: np.ndarray, shadow: float
) -> _Entry:
    """Return the noise floor and the corrections of one weighted sum of the units."""
    between = of_sum.between
    floor = of_sum.floor[bands] / grid.binning_gain
    # The shadow lies in the products of different units, as a drive of equal phases would.
    hidden = shadow * np.mean((of_sum.in_phase - 1 + between) / between, axis=0)
    profile = Profile.plain(grid.n_frequencies)._replace(
        floor=floor,
        scatter=1 / np.sqrt(between.mean(axis=0)),
        floor_error=np.abs(hidden) / 5,  # one zone of lags shows it to a fifth
        evoked=evoked_power(tapered, tapered.spikes.shares, floor, grid),
        is_rate=np.ones(grid.n_frequencies),
    )
    return _Entry(profile, between, hidden)


def _rates_by_block(units: BinnedSpikes, blocks: np.ndarray) -> np.ndarray:
    """Return the mean count per bin of each (block, unit)."""
    counts = block_totals(units.counts.T.astype(float), blocks, int(blocks.max()) + 1)
    n_bins = np.bincount(blocks) * float(units.window_bins)
    return ratio(counts, n_bins[:, None])


def _hidden_density(units: BinnedSpikes, grid: WindowGrid) -> float:
    """Return the power that two units lack because their spikes hide each other."""

    if not units.hidden:
        return 0.0
    rates = units.counts / grid.window_bins
    products = np.mean(rates.sum(axis=0) ** 2 - np.sum(rates**2, axis=0))
    return float(ratio(2 * grid.bin_size * units.means.sum() * units.hidden, products))


def _joined(blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)
