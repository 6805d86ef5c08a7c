"""How many independent products the tapers of one row give a pair (docs/theory.md, Eq. 27).

A peak narrower than the bandwidth correlates a channel's tapers. If both channels have one, chance
coherence is larger than the taper count suggests. Pairing rows of one channel with *other* rows of
the second measures that, whatever their coupling.
"""

from __future__ import annotations

import numpy as np

from .arrays import ratio
from .layout import Layout

_SAMPLE_ROWS = 128
_FEWEST_ROWS = 16  # fewer measure mostly their own noise


def sample_halves(layout: Layout) -> np.ndarray:
    """Return each row's half, 0 or 1, of a sample of rows that do not overlap; -1 for the rest."""
    halves = np.full(layout.n_rows, -1)
    rows = layout.time_order[:: layout.gap]
    if len(rows) >= _FEWEST_ROWS:
        sample = rows[:: -(-len(rows) // _SAMPLE_ROWS)]
        halves[sample] = 2 * np.arange(len(sample)) // len(sample)
    return halves


def taper_products(coefficients: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return the products (half, frequency, taper, taper) of a sample (frequency, taper, row)."""
    parts = [coefficients[..., halves == half].astype(complex) for half in (0, 1)]
    return np.array([part.conj() @ part.swapaxes(1, 2) for part in parts])


def independent_tapers(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the count at each frequency, from `taper_products` (half, frequency, taper, taper)."""
    first, second = (
        ratio(products, np.einsum("hfkk->hf", products).real[..., None, None])
        for products in (first, second)
    )
    chance = np.sum((first * second[::-1].conj()).real, axis=(0, 2, 3)) / 2
    return np.asarray(1 / chance.clip(1 / first.shape[-1], 1))
