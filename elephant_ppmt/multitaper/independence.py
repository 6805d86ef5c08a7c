"""How many independent products the tapers of one row give a pair (docs/theory.md, Eq. 24).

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


def taper_correlations(coefficients: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the correlations (half, taper, taper, frequency) in two halves of some rows."""
    rows = layout.time_order[:: layout.gap]
    rows = rows[coefficients[0, rows, 0] != 0]
    if len(rows) < _FEWEST_ROWS:
        return np.zeros((2, layout.n_tapers, layout.n_tapers, 1))
    sample = coefficients[:, rows[:: -(-len(rows) // _SAMPLE_ROWS)]]
    halves = np.array_split(sample.astype(complex), 2, axis=1)
    products = np.array([np.einsum("krf,lrf->klf", own.conj(), own) for own in halves])
    return ratio(products, np.einsum("hkkf->hf", products).real[:, None, None])


def independent_tapers(first: np.ndarray, second: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the count at each frequency, given both channels' `taper_correlations`."""
    chance = np.sum((first * second[::-1].conj()).real, axis=(0, 1, 2)) / 2
    return np.asarray(1 / chance.clip(1 / layout.n_tapers, 1))
