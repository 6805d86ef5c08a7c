"""A first pass over a population, whose sums its weights and its phases are fitted to.

The coefficients are untapered, which uses all the time and keeps the frequencies independent.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ...multitaper.blocks import Chunk, chunks_of
from ...multitaper.layout import Layout
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units

Leaders = Mapping[int, Callable[[np.ndarray], np.ndarray]]
"""For each signal, what gives its plain transform (row, Fourier frequency) in some rows."""

_GAIN_BAND = 0.15  # of the frequency; with its two neighbours, a band holds a whole rhythm
_CELL = 0.05  # of the frequency; finer, so that two rhythms can have different phases
_CHUNK_VALUES = 1 << 18, 1 << 23  # the least and the most coefficients at a time


def band_edges(layout: Layout) -> np.ndarray:
    """Return the edges of the bands that have one gain, in Fourier frequencies from zero."""
    return _edges(layout, _GAIN_BAND)


def cell_edges(layout: Layout) -> np.ndarray:
    """Return the same for the cells that have one set of phases."""
    return _edges(layout, _CELL)


def _edges(layout: Layout, relative_width: float) -> np.ndarray:
    edges = [0]
    while edges[-1] < layout.n_fourier:
        edges.append(edges[-1] + round(max(relative_width * edges[-1], layout.nw)))
    return np.minimum(edges, layout.n_fourier)


def on_grid(edges: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the band or cell of each frequency of the result's grid."""
    fourier = np.rint(layout.frequencies * layout.window_size).clip(1) - 1
    return np.searchsorted(edges[:-1], fourier, side="right") - 1


class Survey(NamedTuple):
    """Sums over the rows of each block, and over the frequencies of each band or cell."""

    unit_power: np.ndarray  # (band, unit), in all blocks
    cross: np.ndarray  # (block, band, leader, unit)
    leader_power: np.ndarray  # (block, band, leader)
    products: np.ndarray  # (block, cell, unit, unit), of the last and busiest units


class Untapered:
    """Reads a population's plain transforms, a chunk of rows at a time."""

    def __init__(self, units: Units, layout: Layout, blocks: np.ndarray) -> None:
        self.units, self.layout, self.blocks = units, layout, blocks
        self.n_blocks = int(blocks.max()) + 1
        self._transform = UnitTransform.untapered(units, layout, layout.n_fourier)

    def chunks(self, n_others: int = 0) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Yield each chunk with its coefficients (unit, frequency, row)."""
        n_units, n_fourier = self.units.n_units, self.layout.n_fourier
        least, most = (size // ((n_units + n_others) * n_fourier) for size in _CHUNK_VALUES)
        for chunk in chain(*chunks_of(self.layout, self.blocks, least, most)):
            coefficients = np.empty((n_units, n_fourier, len(chunk.rows)), np.complex64)
            for units, values in self._transform.by_units(chunk.rows):
                coefficients[units] = values[:, :, 0].swapaxes(1, 2)
            yield chunk, coefficients

    def survey(self, leaders: Leaders, n_aligned: int) -> Survey:
        """Return the units' sums with some signals, and those of `n_aligned` with each other."""
        bands, cells = band_edges(self.layout), cell_edges(self.layout)
        n_units, by_band = self.units.n_units, (self.n_blocks, len(bands) - 1)
        survey = Survey(
            unit_power=np.zeros((len(bands) - 1, n_units)),
            cross=np.zeros((*by_band, len(leaders), n_units), np.complex64),
            leader_power=np.zeros((*by_band, len(leaders))),
            products=np.zeros((self.n_blocks, len(cells) - 1, n_aligned, n_aligned), np.complex64),
        )
        for chunk, of_units in self.chunks(len(leaders)):
            survey.unit_power[:] += _band_power(of_units, bands)
            of_signals = np.array([read(chunk.rows).T for read in leaders.values()])
            for block, rows in chunk.parts:
                units = np.ascontiguousarray(of_units[..., rows])
                conjugates = units.conj()
                if leaders:
                    signals = np.ascontiguousarray(of_signals[..., rows])
                    survey.leader_power[block] += _band_power(signals, bands)
                    _add_products(survey.cross[block], signals, conjugates, bands)
                if n_aligned:
                    last = slice(-n_aligned, None)
                    _add_products(survey.products[block], units[last], conjugates[last], cells)
        return survey


def _band_power(coefficients: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the power (band, channel) of coefficients (channel, frequency, row)."""
    parts = coefficients.view(np.float32)
    power = np.einsum("cfr,cfr->fc", parts, parts)
    return np.add.reduceat(power, edges[:-1], dtype=float)


def _add_products(
    total: np.ndarray, first: np.ndarray, second: np.ndarray, edges: np.ndarray
) -> None:
    """Add to (band, first, second) the products of two arrays (channel, frequency, row)."""
    n_rows = first.shape[2]
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    for band, (low, high) in enumerate(pairwise((edges * n_rows).tolist())):
        total[band] += first[:, low:high] @ second[:, low:high].T
