"""Choose the phases of an ensemble's units at each frequency (docs/theory.md, section 4).

Units keep equal phases, unless turning them passes a test and finds more power. The choice is made
for each *cell* of frequencies, among phases from a narrow and from a wide band around it.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ...multitaper.arrays import direction, ratio, squared
from ...multitaper.blocks import block_totals
from ...multitaper.evidence import Sums
from ...multitaper.tapers import row_blocks
from .alignment import of_all_blocks, of_other_blocks, other_blocks, p_of_no_power, power_along
from .survey import Untapered, cell_edges
from .weights import CANCELLING

MOST_ALIGNED = 128  # units with each other, as their products cost their number squared
_REACHES = (1, 4)  # cells on each side: for a line, and for a broad rhythm
_TURNED_AT = 0.025 / len(_REACHES)  # the test's level, shared between the bands
_SHADOW = 0.008  # per hertz: the relative power that two units lose by a dead time of 2 ms


class Phases(NamedTuple):
    """How the units are turned in each cell."""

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
    """Return the phases, given the `products` of a survey. Those are overwritten."""
    layout, units = population.layout, population.units
    n_blocks, n_cells, n_aligned, _ = products.shape
    np.einsum("bcuu->bcu", products)[:] = 0
    busiest = units.counts[-n_aligned:].T / layout.window_bins
    alike = block_totals(np.sum(busiest**2, axis=1), population.blocks, n_blocks)
    between = block_totals(busiest.sum(axis=1) ** 2, population.blocks, n_blocks) - alike
    filled = np.flatnonzero(between > 1e-9 * alike)
    values = np.ones((n_blocks, n_cells, units.n_units), np.complex64)
    if not len(filled):
        return Phases(values, np.ones(n_cells), np.zeros(n_cells))

    widths, neighbours = np.diff(cell_edges(layout)), int(layout.gap > 1)
    parts = [
        _choose(products, filled, cells, _SHADOW * np.outer(alike[filled], widths), neighbours)
        for cells in row_blocks(n_cells, n_aligned**2)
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
    return Phases(values, choice.n_choices, gap * (n_points / layout.n_tapers).clip(1))


def with_equal_phases(sums: Sums, scatter: np.ndarray) -> Sums:
    """Return the sums of an ensemble's own power as if no unit were turned.

    Turning leaves each unit's own power as it is, and `scatter` squared is the divisor of Eq. 7.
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
    passed = p_of_no_power(bands, shadow[:, near] @ members.T, neighbours) < _TURNED_AT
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

    Each is turned toward the turned sum of the busiest, in a further pass over the spikes.
    """
    layout, (n_cells, n_aligned) = population.layout, choice.of_all.shape
    edges, n_others = cell_edges(layout), population.units.n_units - n_aligned
    cells = np.arange(n_cells)
    lows, highs = (
        edges[end.clip(0, n_cells)] for end in (cells - choice.reach, cells + choice.reach + 1)
    )
    turned = np.flatnonzero(choice.reach)
    sums = np.zeros((population.n_blocks, len(turned), n_others), complex)
    for chunk, coefficients in population.chunks():
        for (block, rows), (place, cell) in product(chunk.parts, enumerate(turned)):
            band = coefficients[:, lows[cell] : highs[cell], rows].reshape(len(coefficients), -1)
            reference = choice.of_all[cell].conj() @ band[n_others:]
            sums[block, place] += band[:n_others] @ reference.conj()

    error = np.sqrt(squared(sums - sums.mean(axis=0)).sum(axis=0))
    mean = choice.of_all[turned].mean(axis=1, keepdims=True)
    phases = direction(np.tensordot(other_blocks(len(sums), neighbours), sums, 1) + error * mean)
    factors = np.ones((len(sums), n_cells, n_others), np.complex64)
    factors[:, turned] = phases.conj()
    lost = np.abs(sums.sum(axis=0)) - np.sum((phases.conj() * sums).real, axis=0)
    rates = population.units.counts / layout.window_bins
    exposure = rates.sum(axis=0) @ rates[n_others:].sum(axis=0) * (highs - lows)[turned]
    gap = np.zeros(n_cells)
    gap[turned] = 2 * ratio(lost.sum(axis=1).clip(0), exposure)
    return factors, gap
