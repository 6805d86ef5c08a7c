"""Pool all rows of many pairs at once, as one matrix product per frequency."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from .evidence import LINK, LOUDNESS, ROWS, Evidence, PooledEvidence, Profile, RowEvidence, Rows
from .layout import Layout, Pair
from .moments import Coupling, Pool, Power
from .pooling import (
    OWN_TERMS,
    PAIR_TERMS,
    Term,
    Totals,
    cell_totals,
    factor_of,
    pool_of,
    products_of,
    swapped,
)
from .spans import Spans, ratio
from .tapers import inflation, row_blocks

Sums = dict[Term, np.ndarray]  # each (channel or pair, frequency or 1)

CROSS = ("coefficients", "coefficients")
_GROUP = 16  # first channels per matrix product


class Stack:
    """The factors of some channels in the same rows, each as (frequency or 1, channel, row)."""

    def __init__(self, channels: Sequence[Rows], dtype: type, side: int) -> None:
        self._side = side
        self.factors: dict[str, np.ndarray] = {}
        self.scales: dict[str, np.ndarray] = {}
        # Squared powers in volts would underflow in single precision.
        scale = np.array([rows.power.mean(dtype=float) or 1.0 for rows in channels])
        power, shared = (
            _turned([getattr(rows, name) for rows in channels], dtype, scale)
            for name in ("power", "shared")
        )
        for name in {term[side] for term in PAIR_TERMS}:
            base, _, exponent = name.partition("^")
            if base in ("power", "shared"):
                values = power if base == "power" else shared
                self.scales[name] = scale ** float(exponent or 1)
            else:
                values = np.array([factor_of(rows, base)[:, 0] for rows in channels], dtype)[None]
                self.scales[name] = np.ones(len(channels))
            self.factors[name] = values ** float(exponent) if exponent else values

    def add_coefficients(self, coefficients: Sequence[np.ndarray], dtype: type) -> None:
        """Take the channels' coefficients (taper, row, frequency) too."""
        flat = [values.reshape(-1, values.shape[2]) for values in coefficients]
        self.factors[CROSS[0]] = values = _turned(flat, np.result_type(dtype, np.complex64).type)
        if not self._side:
            np.conjugate(values, out=values)
        self.scales[CROSS[0]] = np.ones(len(flat))


def _turned(
    arrays: Sequence[np.ndarray], dtype: type, scale: np.ndarray | None = None
) -> np.ndarray:
    result: np.ndarray = np.empty((arrays[0].shape[1], len(arrays), len(arrays[0])), dtype)
    for place, values in enumerate(arrays):
        result[:, place] = (values if scale is None else values * float(1 / scale[place])).T
    return result


def pair_sums(first: Stack, second: Stack, places: np.ndarray) -> Sums:
    """Return the sums of the pairs whose channels lie at `places` (pair, 2) in the stacks."""
    sums, (i, j) = {}, places.T
    for term in [*PAIR_TERMS, *[CROSS] * (CROSS[0] in first.factors)]:
        ours, theirs = first.factors[term[0]], second.factors[term[1]]
        if len(theirs) == 1:  # one product serves all frequencies
            product = ours.reshape(-1, ours.shape[2]) @ theirs[0].T
        else:
            product = ours @ theirs.swapaxes(1, 2)
        chosen = product.reshape(-1, ours.shape[1] * theirs.shape[1]).take(
            i * theirs.shape[1] + j, axis=1
        )
        sums[term] = (chosen * (first.scales[term[0]][i] * second.scales[term[1]][j])).T
    return sums


def own_sums(rows: Rows, layout: Layout) -> Sums:
    """Return the sums of a channel on its own."""
    total = cell_totals(Spans.whole(layout), rows)
    return {term: total(term) for term in OWN_TERMS}


def add_sums(into: Sums, sums: Sums, places: slice, size: int) -> None:
    """Add the sums of some channels or pairs to those of all `size`."""
    for term, values in sums.items():
        if term not in into:
            into[term] = np.zeros((size, values.shape[1]), values.dtype, order="F")
        into[term][places] += values


def grouped(firsts: Iterable[int], pairs: list[Pair]) -> list[tuple[list[int], slice]]:
    """Split channels into groups; return each with the sorted pairs that it is first in."""
    firsts, owners = list(firsts), np.array([i for i, _ in pairs], dtype=int)
    groups = (firsts[n : n + _GROUP] for n in range(0, len(firsts), _GROUP))
    return [(group, slice(*np.searchsorted(owners, [group[0], group[-1] + 1]))) for group in groups]


def places_in(firsts: list[int], seconds: list[int], pairs: Sequence[Pair]) -> np.ndarray:
    """Return where the pairs' channels lie in two sorted lists, shape (pair, 2)."""
    ends = np.reshape(pairs, (-1, 2)).T
    return np.column_stack([np.searchsorted(firsts, ends[0]), np.searchsorted(seconds, ends[1])])


def pooled_evidence(
    like: Evidence, own: Sums, paired: Sums, tapers: Callable[[slice], np.ndarray], dtype: type
) -> PooledEvidence:
    """Return the evidence that sums give. `tapers` gives the PairTapers of some pairs."""
    layout, n_pairs = replace(like.layout, pooled=True), len(like.pairs)
    factor, n_frequencies = inflation(layout, layout.n_windows), layout.n_frequencies

    def counts(total: Totals, pool: Pool) -> list[np.ndarray]:
        return [pool.rows, pool.loudness, total(("usable", "usable")), total(("spikes", "usable"))]

    pool = pool_of(own.__getitem__, factor, link=False)
    power = ratio(own["power", "usable"] * own["usable", "usable"], own["rate", "rate"] ** 2)
    cross = np.zeros((1, n_pairs, n_frequencies), np.result_type(dtype, np.complex64))
    spectra: np.ndarray = np.zeros((6, n_pairs, n_frequencies), dtype)
    pair_counts = np.zeros((1, n_pairs, 8))
    for block in row_blocks(n_pairs, 2 * n_frequencies):
        total = {
            term: np.ascontiguousarray(sums[block]) for term, sums in paired.items()
        }.__getitem__
        count = tapers(block)
        cross[0, block], *products = products_of(total, total(CROSS), count, factor)
        sides = [(side, pool_of(side, factor, link=False)) for side in (total, swapped(total))]
        spectra[:, block] = [*products, count[2], *(own_pool.value for _, own_pool in sides)]
        pair_counts[0, block] = np.hstack([part for side in sides for part in counts(*side)])
    return PooledEvidence(
        layout,
        like.channels,
        like.pairs,
        like.profiles,
        np.array([pool.value, np.zeros_like(power), power]),
        np.hstack(counts(own.__getitem__, pool))[None],
        cross,
        spectra,
        pair_counts,
    )


def pool_rows(evidence: RowEvidence) -> PooledEvidence:
    """Return the evidence of all rows together."""
    own: Sums = {}
    paired: Sums = {}
    for place, channel in enumerate(evidence.channels):
        sums = own_sums(evidence.rows(channel), evidence.layout)
        add_sums(own, sums, slice(place, place + 1), len(evidence.channels))
    seconds, dtype = sorted({j for _, j in evidence.pairs}), evidence.raw_psd.dtype.type
    if seconds:
        held = Stack([evidence.rows(j) for j in seconds], dtype, 1)
        paired[CROSS] = evidence.raw_csd.sum(axis=0, dtype=complex)
    for firsts, places in grouped(sorted({i for i, _ in evidence.pairs}), evidence.pairs):
        stack = Stack([evidence.rows(i) for i in firsts], dtype, 0)
        where = places_in(firsts, seconds, evidence.pairs[places])
        add_sums(paired, pair_sums(stack, held, where), places, len(evidence.pairs))
    return pooled_evidence(evidence, own, paired, lambda n: evidence.pair_tapers[:, n], dtype)


def channel_power(evidence: PooledEvidence, places: np.ndarray) -> Power:
    """Return the power of the channels at some places, one per row of its arrays."""
    value, link, _ = evidence.channel_spectra[:, places]
    counts = evidence.channel_counts[0, places]
    profile = Profile(*evidence.profiles[:, places].astype(float))
    return Power.of(
        Pool(value, link, counts[:, [ROWS]], counts[:, [LOUDNESS]]),
        profile,
        evidence.layout.n_tapers,
    )


def pair_coupling(
    evidence: PooledEvidence, places: np.ndarray, columns: slice = slice(None)
) -> Coupling:
    """Return the moments of the pairs at some places, one per row of its arrays."""
    chance, tail, classical, _, *values = evidence.pair_spectra[:, places, columns].astype(float)
    pools, profiles = [], []
    for side, value in enumerate(values):
        own = [evidence.place[evidence.pairs[place][side]] for place in places]
        counts = evidence.pair_counts[0, places, 4 * side :]
        pools.append(
            Pool(
                value,
                evidence.channel_spectra[LINK, own, columns],
                counts[:, [ROWS]],
                counts[:, [LOUDNESS]],
            )
        )
        profiles.append(Profile(*evidence.profiles[:, own, columns]))
    cross = evidence.pooled_csd[0, places, columns].astype(complex)
    return Coupling.of((cross, chance, tail, classical), pools, profiles, evidence.layout)
