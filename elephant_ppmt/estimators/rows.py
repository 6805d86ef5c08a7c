"""The evidence of each row, for a result that keeps its windows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from ..multitaper.evidence import Profile, RowEvidence, Sums
from ..multitaper.independence import independent_tapers, taper_correlations
from ..multitaper.layout import Layout, Pair
from ..multitaper.tapers import row_blocks
from .preparation import Channels
from .problem import Problem, Runner
from .sources import Source, Transformed


@dataclass(frozen=True)
class _Channel:
    sums: Sums
    correlations: np.ndarray  # of its tapers
    rows: Transformed | None  # kept only while a pair still needs the coefficients


@dataclass(frozen=True)
class _Products:
    cross: np.ndarray
    summed_cross: np.ndarray
    tapers: np.ndarray


def row_evidence(problem: Problem, channels: Channels, run: Runner) -> RowEvidence:
    """Return the products of all rows."""
    evidence = _empty_evidence(problem, channels)
    transform = partial(_transform, layout=problem.layout, dtype=evidence.cross.dtype.type)
    signals = run.here(lambda channel: transform(channels.sources[channel]), problem.signals)
    kept = dict(zip(problem.signals, signals, strict=True))
    for channel, own in kept.items():
        _enter_channel(evidence, channel, own)
    alike = [(i, j) for i, j in problem.pairs if (i in kept) == (j in kept)]
    kept |= _enter_ensembles(evidence, channels, kept, {c for pair in alike for c in pair}, run)
    tasks = (partial(_multiply, kept[i], kept[j], problem.layout) for i, j in alike)
    for products, pair in zip(run(tasks, len(alike), "pairs"), alike, strict=True):
        _enter_pair(evidence, pair, products)
    return evidence


def _enter_ensembles(
    evidence: RowEvidence,
    channels: Channels,
    signals: dict[int, _Channel],
    needed: set[int],
    run: Runner,
) -> dict[int, _Channel]:
    """Enter each ensemble and its pairs with signals; return the ensembles still `needed`."""
    ensembles = [channel for channel in evidence.channels if channel not in signals]

    def task(i: int) -> Callable[[], tuple[_Channel, dict[int, _Products]]]:
        partners = {j: signal for j, signal in signals.items() if (i, j) in evidence.place}
        dtype = evidence.cross.dtype.type
        return partial(
            _ensemble, channels.sources[i], partners, i in needed, evidence.layout, dtype
        )

    kept = {}
    results = run(map(task, ensembles), len(ensembles), "windows")
    for (ensemble, with_signals), i in zip(results, ensembles, strict=True):
        _enter_channel(evidence, i, ensemble)
        for j, products in with_signals.items():
            _enter_pair(evidence, (i, j), products)
        if i in needed:
            kept[i] = ensemble
    return kept


def _empty_evidence(problem: Problem, channels: Channels) -> RowEvidence:
    """Return zeros. Arrays that would be equal are one array."""
    layout = problem.layout
    n_channels, n_pairs = len(channels.sources), len(problem.pairs)
    profiles = Profile.stack([source.profile() for source in channels.sources.values()])
    real = np.float32 if problem.single_precision else np.float64
    sums = Sums.zeros((layout.n_rows, n_channels), layout.n_frequencies, real)
    shape = layout.n_rows, n_pairs, layout.n_frequencies
    cross = summed_cross = np.zeros(shape, np.result_type(real, np.complex64))
    summed_power = sums.power
    if channels.has_population:
        summed_power = np.zeros(sums.power.shape, np.float32)
        summed_cross = np.zeros(shape, np.complex64)
    shared = sums.shared if profiles.floor.any() else sums.power
    return RowEvidence(
        layout=layout,
        channels=list(channels.sources),
        pairs=problem.pairs,
        profiles=profiles,
        sums=sums._replace(summed_power=summed_power, shared=shared),
        cross=cross,
        summed_cross=summed_cross,
        channel_tapers=np.zeros((n_channels, layout.n_frequencies)),
        pair_tapers=np.zeros((n_pairs, layout.n_frequencies)),
    )


def _enter_channel(evidence: RowEvidence, channel: int, own: _Channel) -> None:
    place = evidence.place[channel]
    for stack, values in zip(evidence.sums, own.sums, strict=True):
        stack[:, place] = values
    tapers = independent_tapers(own.correlations, own.correlations, evidence.layout)
    evidence.channel_tapers[place] = tapers


def _enter_pair(evidence: RowEvidence, pair: Pair, products: _Products) -> None:
    place = evidence.place[pair]
    evidence.cross[:, place] = products.cross
    evidence.pair_tapers[place] = products.tapers
    if evidence.summed_cross is not evidence.cross:
        evidence.summed_cross[:, place] = products.summed_cross


def _transform(source: Source, layout: Layout, dtype: type) -> _Channel:
    rows = source.transform(np.arange(layout.n_rows))
    if dtype is np.complex64 and rows.weighted.dtype != dtype:
        single: np.ndarray = rows.weighted.astype(dtype)
        rows = Transformed(single, single, rows.sums)
    return _Channel(rows.sums, taper_correlations(rows.weighted, layout), rows)


def _ensemble(
    source: Source, partners: dict[int, _Channel], keep: bool, layout: Layout, dtype: type
) -> tuple[_Channel, dict[int, _Products]]:
    own = _transform(source, layout, dtype)
    products = {j: _multiply(own, partner, layout) for j, partner in partners.items()}
    return own if keep else replace(own, rows=None), products


def _multiply(first: _Channel, second: _Channel, layout: Layout) -> _Products:
    ours, theirs = first.rows, second.rows
    assert ours is not None and theirs is not None
    dtype = np.result_type(ours.weighted, theirs.weighted)
    cross = summed_cross = _cross_products(ours.weighted, theirs.weighted, dtype)
    if ours.summed is not ours.weighted or theirs.summed is not theirs.weighted:
        summed_cross = _cross_products(ours.summed, theirs.summed, np.complex64)
    tapers = independent_tapers(first.correlations, second.correlations, layout)
    return _Products(cross, summed_cross, tapers)


def _cross_products(first: np.ndarray, second: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Return the sum over tapers of conj(first) * second, as (row, frequency)."""
    n_tapers, n_rows, n_frequencies = first.shape
    cross = np.empty((n_rows, n_frequencies), dtype)
    for part in row_blocks(n_rows, 4 * n_tapers * n_frequencies):
        terms = np.conjugate(first[:, part], dtype=dtype)
        terms *= second[:, part].astype(dtype, copy=False)
        terms.sum(axis=0, out=cross[part])
    return cross
