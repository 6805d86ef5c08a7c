"""Weight an ensemble's units by how they follow a reference signal (docs/theory.md, section 3).

The coefficients are untapered, which uses all the time and keeps the frequencies independent.

That signal is the *reference*. It is far cleaner than any unit, and what two units share privately
averages out. The weights serve the coherence with that signal, and nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .data import BinnedSpikes
from .jackknife import Chunk, chunks_of, null_moments_of_square
from .numerics import direction, ratio, squared
from .spike_transform import UnitTransform
from .windows import WindowGrid

References = Mapping[int, Callable[[np.ndarray], np.ndarray]]
"""For each signal, what gives its plain transform (segment, Fourier frequency) in some segments."""

_GAIN_BAND = 0.15  # of the frequency; with its two neighbours, a band holds a whole rhythm
_CELL = 0.05  # of the frequency; finer, so that two rhythms can have different phases
_CHUNK_VALUES = 1 << 18, 1 << 23  # the least and the most coefficients at a time
_CLEAR = 2.5  # standard deviations from which the gains are believed to differ
_LEAST_POWER = 0.3  # of the Poisson power, so that a clock-like unit gets a finite weight
CANCELLING = 0.2  # mean resultant length of the units' phases, below which it has no direction


def band_edges(grid: WindowGrid) -> np.ndarray:
    """Return the edges of the bands that have one gain, in Fourier frequencies from zero."""
    return _edges(grid, _GAIN_BAND)


def cell_edges(grid: WindowGrid) -> np.ndarray:
    """Return the same for the cells that have one set of phases."""
    return _edges(grid, _CELL)


def _edges(grid: WindowGrid, relative_width: float) -> np.ndarray:
    edges = [0]
    while edges[-1] < grid.n_fourier:
        edges.append(edges[-1] + round(max(relative_width * edges[-1], grid.nw)))
    return np.minimum(edges, grid.n_fourier)


def on_grid(edges: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return the band or cell of each frequency of the result's grid."""
    fourier = np.rint(grid.frequencies * grid.window_size).clip(1) - 1
    return np.searchsorted(edges[:-1], fourier, side="right") - 1


class FirstPass(NamedTuple):
    """Sums over the segments of each block, and over the frequencies of each band or cell."""

    unit_power: np.ndarray  # (band, unit), in all blocks
    cross: np.ndarray  # (block, band, reference, unit)
    reference_power: np.ndarray  # (block, band, reference)
    products: np.ndarray  # (block, cell, unit, unit), of the last and busiest units


class Untapered:
    """Reads a population's plain transforms, a chunk of segments at a time."""

    def __init__(self, units: BinnedSpikes, grid: WindowGrid, blocks: np.ndarray) -> None:
        self.units, self.grid, self.blocks = units, grid, blocks
        self.n_blocks = int(blocks.max()) + 1
        self._transform = UnitTransform.untapered(units, grid, grid.n_fourier)

    def chunks(self, n_others: int = 0) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Yield each chunk with its coefficients (unit, frequency, segment)."""
        n_units, n_fourier = self.units.n_units, self.grid.n_fourier
        least, most = (size // ((n_units + n_others) * n_fourier) for size in _CHUNK_VALUES)
        for chunk in chain(*chunks_of(self.grid, self.blocks, least, most)):
            coefficients = np.empty((n_units, n_fourier, len(chunk.segments)), np.complex64)
            for units, values in self._transform.by_units(chunk.segments):
                coefficients[units] = values[:, :, 0].swapaxes(1, 2)
            yield chunk, coefficients

    def first_pass(self, references: References, n_aligned: int) -> FirstPass:
        """Return the units' sums with some signals, and those of `n_aligned` with each other."""
        bands, cells = band_edges(self.grid), cell_edges(self.grid)
        n_units, by_band = self.units.n_units, (self.n_blocks, len(bands) - 1)
        first_pass = FirstPass(
            unit_power=np.zeros((len(bands) - 1, n_units)),
            cross=np.zeros((*by_band, len(references), n_units), np.complex64),
            reference_power=np.zeros((*by_band, len(references))),
            products=np.zeros((self.n_blocks, len(cells) - 1, n_aligned, n_aligned), np.complex64),
        )
        for chunk, of_units in self.chunks(len(references)):
            first_pass.unit_power[:] += _band_power(of_units, bands)
            of_signals = np.array([read(chunk.segments).T for read in references.values()])
            for block, segments in chunk.parts:
                units = np.ascontiguousarray(of_units[..., segments])
                conjugates = units.conj()
                if references:
                    signals = np.ascontiguousarray(of_signals[..., segments])
                    first_pass.reference_power[block] += _band_power(signals, bands)
                    _add_products(first_pass.cross[block], signals, conjugates, bands)
                if n_aligned:
                    last = slice(-n_aligned, None)
                    _add_products(first_pass.products[block], units[last], conjugates[last], cells)
        return first_pass


def _band_power(coefficients: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the power (band, channel) of coefficients (channel, frequency, segment)."""
    parts = coefficients.view(np.float32)
    power = np.einsum("cfr,cfr->fc", parts, parts)
    return np.add.reduceat(power, edges[:-1], dtype=float)


def _add_products(
    total: np.ndarray, first: np.ndarray, second: np.ndarray, edges: np.ndarray
) -> None:
    """Add to (band, first, second) the products of two arrays (channel, frequency, segment)."""
    n_segments = first.shape[2]
    first, second = first.reshape(len(first), -1), second.reshape(len(second), -1)
    for band, (low, high) in enumerate(pairwise((edges * n_segments).tolist())):
        total[band] += first[:, low:high] @ second[:, low:high].T


class Weights(NamedTuple):
    """The weights of the units' counts, whose weighted sum is a relative rate."""

    values: np.ndarray  # (block, band, unit)
    between: np.ndarray  # (block, band): the share of the drive in different units' products
    agreement: float  # mean resultant length of the phases, where the coupling is clearest


def fit_weights(
    cross: np.ndarray,
    reference_power: np.ndarray,
    rates: np.ndarray,
    means: np.ndarray,
    unit_power: np.ndarray,
) -> Weights:
    """Return each block's weights, from the other blocks' sums in a `FirstPass` of one reference.

    `rates` is each (block, unit)'s mean count per bin, and `means` each unit's.
    """
    reference_power = _with_neighbours(reference_power, axis=1)[..., None]
    fit = _Gains(
        cross=_with_neighbours(cross.astype(complex), axis=1),
        exposure=reference_power * rates[:, None],
        least_variance=unit_power * reference_power.sum(axis=0),
    )
    of_all = fit.of_all_blocks()
    reference, agreement = _phase_reference(of_all, means)
    clarity = np.sum(squared(of_all) * fit.precision, axis=-1)
    clearest = agreement[clarity.argmax()] if clarity.any() else 1.0

    equal = _matched(np.ones(unit_power.shape, complex), means, unit_power)
    values, shares = (np.repeat(part[None], len(cross), axis=0) for part in equal)
    if len(bands := np.flatnonzero(fit.spread > 0)):  # in which the gains differ
        of_rest = fit.of_other_blocks(bands)
        turn = direction(np.sum(of_rest * reference[bands], axis=-1, keepdims=True)).conj()
        gains = np.where(of_rest.any(axis=-1, keepdims=True), of_rest * turn, 1)
        values[:, bands], shares[:, bands] = _matched(gains, means, unit_power[bands])
    between = (1 - np.sum(shares**2, axis=-1)).clip(1e-3)
    return Weights(values.astype(np.complex64), between, float(clearest))


def mean_unit_power(sums: np.ndarray, means: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return the density (band, unit) of each unit's counts, which is U of Eq. 3 and 6."""
    n_points = _with_neighbours(np.diff(band_edges(grid)), axis=0)
    power = _with_neighbours(sums, axis=0) / (n_points[:, None] * grid.n_segments)
    return np.asarray(np.maximum(power, _LEAST_POWER * 2 * grid.bin_size * means))


@dataclass(frozen=True)
class _Gains:
    """The sums s and E of Eq. 2, each (block, band, unit)."""

    cross: np.ndarray
    exposure: np.ndarray
    least_variance: np.ndarray

    @cached_property
    def precision(self) -> np.ndarray:
        """One over the squared error of each unit's gain (Eq. 3)."""
        whole = self.exposure.sum(axis=0)
        gains = ratio(self.cross.sum(axis=0), whole)
        variance = squared(self.cross - gains * self.exposure).sum(axis=0)
        return ratio(whole**2, np.maximum(variance, self.least_variance))

    @cached_property
    def spread(self) -> np.ndarray:
        """The variance of the true gains about their common value; zero until clear (Eq. 4)."""
        whole, precision = self.exposure.sum(axis=0), self.precision
        common = _common(ratio(self.cross.sum(axis=0), whole), precision)
        departures = (self.cross - common * self.exposure) * ratio(np.sqrt(precision), whole)
        null_value, scatter = null_moments_of_square(departures, between_blocks=True)
        excess = squared(departures.sum(axis=0)).sum(axis=-1) - null_value - _CLEAR * scatter
        total = precision.sum(axis=-1)
        return ratio(excess.clip(0), total - ratio(np.sum(precision**2, axis=-1), total))[..., None]

    def of_all_blocks(self) -> np.ndarray:
        """Return the shrunk gains."""
        gains = ratio(self.cross.sum(axis=0), self.exposure.sum(axis=0))
        return _shrunk(gains, self.precision, self.spread)

    def of_other_blocks(self, bands: np.ndarray) -> np.ndarray:
        """Return them in some bands for each block, fitted without it."""
        cross, exposure = self.cross[:, bands], self.exposure[:, bands]
        whole = exposure.sum(axis=0)
        rest = whole - exposure
        gains = ratio(cross.sum(axis=0) - cross, rest)
        return _shrunk(gains, self.precision[bands] * ratio(rest, whole), self.spread[bands])


def _with_neighbours(bands: np.ndarray, axis: int) -> np.ndarray:
    """Add to each band the one below and the one above."""
    along = np.moveaxis(bands, axis, 0)
    total = along.copy()
    total[1:] += along[:-1]
    total[:-1] += along[1:]
    return np.moveaxis(total, 0, axis)


def _common(gains: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return the units' gains averaged by their precision."""
    total = np.sum(gains * precision, axis=-1, keepdims=True)
    return ratio(total, precision.sum(axis=-1, keepdims=True))


def _shrunk(gains: np.ndarray, precision: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the gains, drawn to their common value by their own errors (Eq. 5)."""
    trust = spread * precision / (1 + spread * precision)
    common = _common(gains, precision * (1 - trust))
    return np.asarray(common + trust * (gains - common))


def _phase_reference(gains: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what gives the phase of all spikes, or of the strongest unit if those cancel."""
    parts = gains * means
    agreement = ratio(np.abs(parts.sum(axis=-1)), np.abs(parts).sum(axis=-1))
    is_strongest = np.arange(len(means)) == np.abs(parts).argmax(axis=-1)[..., None]
    return np.where(agreement[..., None] < CANCELLING, is_strongest, means), agreement


def _matched(
    gains: np.ndarray, means: np.ndarray, unit_power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that give the sum the units' mean gain, and their shares of it (Eq. 6)."""
    weights = gains * means / unit_power
    parts = np.abs(weights * gains) * means
    total = parts.sum(axis=-1, keepdims=True)
    mean_gain = np.abs(gains) @ means / means.sum()
    return weights * mean_gain[..., None] / total, parts / total
