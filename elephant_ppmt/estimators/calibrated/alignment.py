"""Turn each unit toward the others, from their products alone (docs/theory.md, section 4).

Products are (block, band, unit, unit), Hermitian with a zero diagonal. Phases z are complex numbers
of size one, and the power that they find is z* G z. Sizes stay one, so that no few units can take
over the ensemble.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from ...multitaper.arrays import ratio

_FREE_STEPS = 3  # in which the sizes are free, to find where to start
_STEPS = 14  # from there
_FURTHER_STEPS = 8  # from the phases of one block fewer
_FEWEST_TESTED = 4  # blocks


def power_along(phases: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the sum of the products of different units, each turned by its phase."""
    toward = (products @ phases[..., None])[..., 0]
    return np.asarray(np.sum((phases.conj() * toward).real, axis=-1, dtype=float))


def aligned(
    total: np.ndarray, pull: np.ndarray, start: np.ndarray | None = None, steps: int = _STEPS
) -> np.ndarray:
    """Return the phases that find most power in products (..., unit, unit) (Eq. 9).

    Each unit is drawn to the mean phase by its `pull`, so that one of few spikes stays there. That
    weakens as the phases spread, and ends where they have no mean.
    """
    phases = _leading(total) if start is None else start
    shares = ratio(pull, pull.sum(axis=-1, keepdims=True))
    for _ in range(steps):
        mean = np.sum(shares * phases, axis=-1, keepdims=True)
        toward = (total @ phases[..., None])[..., 0] + pull * mean
        # With a full step, two units would swap for ever.
        phases = _unit(phases / 2 + _unit(toward))
    return phases


def _leading(total: np.ndarray) -> np.ndarray:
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

    A block is turned by the phases of *earlier* blocks, as held-out terms hang together where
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
        chance = np.sqrt(_squares(kept).sum(axis=(1, 2), dtype=float))  # under random phases
        terms.append(ratio(power_along(phases, kept) - shadow[block], chance))
    # The terms have a variance of one. The t law's tail allows for their skew.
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
