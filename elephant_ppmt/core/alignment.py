"""Align the phases of an ensemble's units with each other (docs/theory.md, section 4).

Products are (block, band, unit, unit), Hermitian with a zero diagonal. Phases z are complex numbers
of size one, and the power that they find is z* G z. Sizes stay one, so that no few units can take
over the ensemble.

Units keep equal phases, unless turning them passes a test and finds more power. The choice is made
for each *cell* of frequencies, among phases from a narrow and from a wide band around it.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .block_sums import PowerSums
from .jackknife import block_totals
from .numerics import cache_slices, direction, ratio, squared
from .weights import CANCELLING, Untapered, cell_edges

_FREE_STEPS = 3  # in which the sizes are free, to find where to start
_STEPS = 14  # from there
_FURTHER_STEPS = 8  # from the phases of one block fewer
_FEWEST_TESTED = 4  # blocks
MOST_ALIGNED = 128  # units with each other, as their products cost their number squared
_REACHES = (1, 4)  # cells on each side: for a line, and for a broad rhythm
_ALIGNMENT_LEVEL = 0.025 / len(_REACHES)  # the test's level, shared between the bands
_SHADOW = 0.008  # per hertz: the relative power that two units lose by a dead time of 2 ms


def power_along(phases: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the sum of the products of different units, after aligning their phases."""
    toward = (products @ phases[..., None])[..., 0]
    return np.asarray(np.sum((phases.conj() * toward).real, axis=-1, dtype=float))


def aligned(
    total: np.ndarray, pull: np.ndarray, start: np.ndarray | None = None, steps: int = _STEPS
) -> np.ndarray:
    """Return the phases that find most power in products (..., unit, unit) (Eq. 9).

    Each unit is drawn to the mean phase by its `pull`, so that one of few spikes stays there. That
    weakens as the phases spread, and ends where they have no mean.
    """
    phases = _leading_phases(total) if start is None else start
    shares = ratio(pull, pull.sum(axis=-1, keepdims=True))
    for _ in range(steps):
        mean = np.sum(shares * phases, axis=-1, keepdims=True)
        toward = (total @ phases[..., None])[..., 0] + pull * mean
        # With a full step, two units would swap for ever.
        phases = _unit(phases / 2 + _unit(toward))
    return phases


def _leading_phases(total: np.ndarray) -> np.ndarray:
    """Return roughly the phases of the leading eigenvector, from the last unit's products.

    A start from equal phases can end at a compromise between two patterns.
    """
    vector = total[..., -1:]
    for _ in range(_FREE_STEPS):
        vector = total @ ratio(vector, np.abs(vector).max(axis=-2, keepdims=True))
    return _unit(vector[..., 0])


def of_all_blocks(products: np.ndarray, pulled: bool) -> np.ndarray:
    """Return the phases (band, unit) that all blocks give."""
    total = products.sum(axis=0)
    pull = _error(total, _squares(products).sum(axis=(0, -1)), len(products))
    return aligned(total, pull * pulled)


def of_other_blocks(products: np.ndarray, reach: int) -> np.ndarray:
    """Return each block's phases, from the blocks that are more than `reach` away."""
    is_other = other_blocks(len(products), reach)
    flat = products.reshape(len(products), -1).view(np.float32)
    totals = (is_other @ flat).view(np.complex64).reshape(products.shape)
    squares = np.tensordot(is_other, _squares(products).sum(axis=-1), 1)
    return aligned(totals, _error(totals, squares, is_other.sum(axis=1)[:, None, None]))


def other_blocks(n_blocks: int, reach: int) -> np.ndarray:
    """Return the matrix that adds up, for each block, those more than `reach` away."""
    blocks = np.arange(n_blocks)
    return (np.abs(blocks[:, None] - blocks) > reach).astype(np.float32)


def p_of_no_power(products: np.ndarray, shadow: np.ndarray, reach: int) -> np.ndarray:
    """Return each band's test that no phases find any shared power (Eq. 10).

    A block is aligned with the phases of *earlier* blocks, as held-out terms hang together where
    there is no drive. Each unit's strongest partner is left out, or a synapse would pass for a
    rhythm. `shadow` (block, band) is the most power that spikes which hide each other could give.
    """
    tested = range(2 + reach, len(products))
    if len(tested) < _FEWEST_TESTED:
        return np.ones(products.shape[1])
    earlier, squares = products[0].copy(), _squares(products[0])
    phases, terms = None, []
    for block in tested:
        n_earlier = block - reach
        earlier += products[n_earlier - 1]
        squares += _squares(products[n_earlier - 1])
        partners = ratio(_squares(earlier), squares).argmax(axis=-1)
        pull = _error(earlier, squares.sum(axis=-1), n_earlier)
        phases = aligned(_without(earlier, partners), pull, phases, _FURTHER_STEPS)
        kept = _without(products[block], partners)
        null_value = np.sqrt(_squares(kept).sum(axis=(1, 2), dtype=float))  # under random phases
        terms.append(ratio(power_along(phases, kept) - shadow[block], null_value))
    # The terms have a variance of one. Student's tail allows for their skew.
    score = np.sum(terms, axis=0) / np.sqrt(len(terms))
    return np.asarray(stdtr(len(terms) - 1, -score))


def _error(total: np.ndarray, squares: np.ndarray, n_blocks: np.ndarray | int) -> np.ndarray:
    """Return the standard error of each unit's product with the others, from its blocks."""
    scatter = squares - _squares(total).sum(axis=-1) / np.maximum(n_blocks, 1)
    return np.sqrt(scatter.clip(0), dtype=np.float32)


def _without(products: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Return products (band, unit, unit) without those of each unit with its partner."""
    bands, units = np.indices(partners.shape)
    kept = products.copy()
    kept[bands, units, partners] = kept[bands, partners, units] = 0
    return kept


def _squares(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.real**2 + values.imag**2)


def _unit(values: np.ndarray) -> np.ndarray:
    """Return complex numbers of size one; one in the place of zero."""
    size = np.abs(values)
    is_zero = size < 1e-30
    return np.asarray((values + is_zero) * (1 / (size + is_zero)))


class Phases(NamedTuple):
    """The phases that align the units in each cell of frequencies."""

    values: np.ndarray  # (block, cell, unit): the factors on their coefficients
    n_choices: np.ndarray  # (cell,): as in `Profile`
    unfound: np.ndarray  # (cell,)


class _Choice(NamedTuple):
    """The phases of the busiest units, in the blocks that have products."""

    held_out: np.ndarray  # (cell, block, unit)
    of_all: np.ndarray  # (cell, unit)
    reach: np.ndarray  # (cell,): of the band that they come from; 0 for equal phases
    n_choices: np.ndarray
    gap: np.ndarray  # what the best phases of all blocks add, in the narrow band's products


def fit_phases(products: np.ndarray, population: Untapered) -> Phases:
    """Return the phases, given the `products` of the first pass. Those are overwritten."""
    grid, units = population.grid, population.units
    n_blocks, n_cells, n_aligned, _ = products.shape
    np.einsum("bcuu->bcu", products)[:] = 0
    busiest = units.counts[-n_aligned:].T / grid.window_bins
    alike = block_totals(np.sum(busiest**2, axis=1), population.blocks, n_blocks)
    between = block_totals(busiest.sum(axis=1) ** 2, population.blocks, n_blocks) - alike
    filled = np.flatnonzero(between > 1e-9 * alike)
    values = np.ones((n_blocks, n_cells, units.n_units), np.complex64)
    if not len(filled):
        return Phases(values, np.ones(n_cells), np.zeros(n_cells))

    widths, neighbours = np.diff(cell_edges(grid)), int(grid.gap > 1)
    parts = [
        _choose(products, filled, cells, _SHADOW * np.outer(alike[filled], widths), neighbours)
        for cells in cache_slices(n_cells, n_aligned**2)
    ]
    choice = _Choice(*map(np.concatenate, zip(*parts, strict=True)))
    choice = _in_one_frame(choice, busiest.sum(axis=0))
    values[filled, :, -n_aligned:] = choice.held_out.conj().swapaxes(0, 1)
    n_points = _around(n_cells, _REACHES[0]) @ widths
    gap = choice.gap / (between.sum() * n_points)
    if n_aligned < units.n_units and choice.reach.any():
        values[:, :, :-n_aligned], further = _toward_the_busiest(choice, population, neighbours)
        gap += further
    # All of a band's gap may belong to one line, which the tapers spread over as many points.
    return Phases(values, choice.n_choices, gap * (n_points / grid.n_tapers).clip(1))


def with_equal_phases(sums: PowerSums, scatter: np.ndarray) -> PowerSums:
    """Return the sums of an ensemble's own power without phase alignment.

    Alignment leaves each unit's own power as it is, and `scatter` squared is the divisor of Eq. 7.
    """
    shared = sums.shared + (sums.summed_power - sums.power) * scatter**2
    return sums._replace(power=sums.summed_power, shared=shared.astype(sums.shared.dtype))


def _around(n_cells: int, reach: int) -> np.ndarray:
    """Return the matrix that adds up the cells within a `reach` of each one."""
    return 1 - other_blocks(n_cells, reach)


def _choose(
    products: np.ndarray, blocks: np.ndarray, cells: slice, shadow: np.ndarray, neighbours: int
) -> _Choice:
    """Return the choice for some cells, by the power that it finds in their narrow bands."""
    n_cells, n_units = products.shape[1:3]
    near = slice(max(cells.start - max(_REACHES), 0), cells.stop + max(_REACHES))
    members = np.vstack([_around(n_cells, reach)[cells, near] for reach in _REACHES])
    flat = products[blocks, near].reshape(len(blocks), members.shape[1], -1).view(np.float32)
    bands = (members @ flat).view(np.complex64).reshape(len(blocks), -1, n_units, n_units)
    passed = p_of_no_power(bands, shadow[:, near] @ members.T, neighbours) < _ALIGNMENT_LEVEL
    passed = passed.reshape(len(_REACHES), -1)
    by_reach = np.split(bands, len(_REACHES), axis=1)
    narrow = by_reach[0]

    held_out = np.ones(narrow.shape[:3], np.complex64)
    of_all = np.ones(narrow.shape[1:3], np.complex64)
    chosen = np.zeros(narrow.shape[1], dtype=int)
    total = narrow.sum(axis=0)
    most = power_along(of_all, total)
    for reach, band, is_open in zip(_REACHES, by_reach, passed, strict=True):
        if not len(tried := np.flatnonzero(is_open)):
            continue
        phases = of_other_blocks(np.ascontiguousarray(band[:, tried]), neighbours)
        power = power_along(phases, narrow[:, tried]).sum(axis=0)
        is_better = power > most[tried]
        better = tried[is_better]
        held_out[:, better] = phases[:, is_better]
        of_all[better] = of_all_blocks(band[:, better], pulled=True)
        most[better], chosen[better] = power[is_better], reach
    flattered = power_along(of_all_blocks(narrow, pulled=False), total)
    gap = (flattered - most).clip(0)
    return _Choice(held_out.swapaxes(0, 1), of_all, chosen, 1.0 + passed.sum(axis=0), gap)


def _in_one_frame(choice: _Choice, n_spikes: np.ndarray) -> _Choice:
    """Rotate all phases to one frame, or products with another ensemble would partly cancel.

    It is that of the summed spikes. Where those cancel, it is that of the cell below.
    """
    shares = n_spikes / n_spikes.sum()
    of_all, held_out = choice.of_all.copy(), choice.held_out.copy()
    for cell in np.flatnonzero(choice.reach):
        resultant = shares @ of_all[cell]
        if abs(resultant) < CANCELLING and cell:
            resultant = (shares * of_all[cell - 1].conj()) @ of_all[cell]
        of_all[cell] *= direction(resultant).conj()
        overlaps = held_out[cell] @ (shares * of_all[cell].conj())
        held_out[cell] *= direction(overlaps).conj()[:, None]
    return choice._replace(held_out=held_out, of_all=of_all)


def _toward_the_busiest(
    choice: _Choice, population: Untapered, neighbours: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors (block, cell, unit) of the other units, and what they add to the gap.

    Each is aligned with the aligned sum of the busiest, in a further pass over the spikes.
    """
    grid, (n_cells, n_aligned) = population.grid, choice.of_all.shape
    edges, n_others = cell_edges(grid), population.units.n_units - n_aligned
    cells = np.arange(n_cells)
    lows, highs = (
        edges[end.clip(0, n_cells)] for end in (cells - choice.reach, cells + choice.reach + 1)
    )
    aligned_cells = np.flatnonzero(choice.reach)
    sums = np.zeros((population.n_blocks, len(aligned_cells), n_others), complex)
    for chunk, coefficients in population.chunks():
        for (block, segments), (index, cell) in product(chunk.parts, enumerate(aligned_cells)):
            band = coefficients[:, lows[cell] : highs[cell], segments]
            band = band.reshape(len(coefficients), -1)
            reference = choice.of_all[cell].conj() @ band[n_others:]
            sums[block, index] += band[:n_others] @ reference.conj()

    error = np.sqrt(squared(sums - sums.mean(axis=0)).sum(axis=0))
    mean = choice.of_all[aligned_cells].mean(axis=1, keepdims=True)
    phases = direction(np.tensordot(other_blocks(len(sums), neighbours), sums, 1) + error * mean)
    factors = np.ones((len(sums), n_cells, n_others), np.complex64)
    factors[:, aligned_cells] = phases.conj()
    lost = np.abs(sums.sum(axis=0)) - np.sum((phases.conj() * sums).real, axis=0)
    rates = population.units.counts / grid.window_bins
    exposure = rates.sum(axis=0) @ rates[n_others:].sum(axis=0) * (highs - lows)[aligned_cells]
    gap = np.zeros(n_cells)
    gap[aligned_cells] = 2 * ratio(lost.sum(axis=1).clip(0), exposure)
    return factors, gap
