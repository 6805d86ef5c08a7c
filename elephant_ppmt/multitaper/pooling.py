"""Pool rows into moments.

Each sum is over the product of a factor from either channel, so the same formulas serve the
cells of one pair and, as matrix products, the whole of many pairs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .evidence import Rows
from .moments import Pool
from .spans import Spans, ratio

Term = tuple[str, str]
Totals = Callable[[Term], np.ndarray]

_POWER_TERMS = [("shared", "rate"), ("pairs", "rate"), ("pairs^2", "rate^2"), ("spread", "rate^2")]
_COUNT_TERMS = [("power", "usable"), ("spikes", "usable")]
OWN_TERMS = [*_POWER_TERMS, *_COUNT_TERMS, ("usable", "usable"), ("rate", "rate")]
PAIR_TERMS = [
    *OWN_TERMS,
    *((b, a) for a, b in (*_POWER_TERMS, *_COUNT_TERMS)),
    *((name, name) for name in ("power", "power^0.5", "power^2")),
]


def factor_of(rows: Rows, name: str) -> np.ndarray:
    """Return one side of a term, such as "rate^2", with shape (row, frequency or 1)."""
    name, _, exponent = name.partition("^")
    values = getattr(rows, name) if name in ("power", "shared", "link") else rows.weight(name)
    if values is None:
        return np.zeros((len(rows.weights), 1))
    return np.power(values, float(exponent), dtype=float) if exponent else values


def cell_totals(spans: Spans, first: Rows, second: Rows | None = None) -> Totals:
    """Return the sums of two channels in each cell, or those of one alone."""
    known: dict[Term, np.ndarray] = {}

    def total(term: Term) -> np.ndarray:
        if term not in known:
            factors = [
                factor_of(rows, name)
                for rows, name in zip((first, second), term, strict=True)
                if rows
            ]
            known[term] = spans.total(*factors)
        return known[term]

    return total


def swapped(total: Totals) -> Totals:
    """Return the sums as the second channel sees them."""
    return lambda term: total((term[1], term[0]))


def pool_of(total: Totals, inflation: np.ndarray, link: bool = True) -> Pool:
    """Return the first channel's power, with its rows weighted by the other's rate."""
    shared, weight, squares, spread = map(total, _POWER_TERMS)
    loudness = np.where((weight > 0) & (spread > 0), np.sqrt(ratio(spread, squares).clip(0)), 1)
    rows = ratio(weight.clip(0) ** 2, squares) / inflation
    added = ratio(total(("link", "rate")), weight) if link else np.zeros((1, 1))
    return Pool(ratio(shared, weight), added, rows, loudness)


def products_of(
    total: Totals, cross: np.ndarray, tapers: np.ndarray, inflation: np.ndarray, tail: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the cross, chance, tail and classical of a `Coupling`, from the summed products.

    `tapers` are the independent ones in a row on its own, and in a sum of many.
    """
    weight, product = total(("rate", "rate")), total(("power", "power"))
    powers = total(("power", "usable")) * total(("usable", "power"))
    n_rows = np.maximum(ratio(powers, product), 1)  # uneven power counts as fewer rows
    count = 1 / (1 / tapers[1] + (1 / tapers[0] - 1 / tapers[1]) / n_rows)
    chance = ratio(product * np.minimum(inflation / count, n_rows), weight**2)
    shape = classical = np.zeros((1, 1))
    if tail:
        # The Beta law matches the fourth moment, or the upper limit where that asks for more.
        fourth = ratio(product**2, total(("power^2", "power^2")))
        limit = ratio(total(("power^0.5", "power^0.5")) ** 2, product)
        shape = np.maximum((count + 1) * np.minimum(fourth, limit) - 1, count * limit)
        shape = np.maximum(shape / inflation, 1)
        classical = np.minimum(ratio(cross.real**2 + cross.imag**2, powers), 1)
    return ratio(cross, weight), chance, shape, classical
