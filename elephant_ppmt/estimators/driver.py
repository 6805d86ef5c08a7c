"""The window-wise path of all estimators that turn each ensemble into a `Source`.

Channels become eigencoefficients, those become evidence, and the evidence becomes spectra. With
`Calibrated` options the last step smooths and undoes spiking noise. Without, it is the direct
multitaper estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..multitaper.evidence import WEIGHTS, Profile, RowEvidence
from ..multitaper.layout import Layout, Pair
from ..multitaper.products import pair_tapers, taper_covariances
from ..multitaper.tapers import row_blocks
from .calibrated.coherency import PairRows, latent_coherency
from .calibrated.definite import as_spectra
from .calibrated.power import Channel, fit_channel
from .calibrated.whittle import positive_power
from .options import Calibrated
from .problem import Estimate, Problem, Runner
from .sources import Series, Source

Prepare = Callable[[int], Callable[[], Source]]
"""Loads an ensemble, and returns the work of making it a Source, which may be done elsewhere."""


@dataclass(frozen=True)
class _Fitted:
    channel: Channel
    coefficients: np.ndarray | None  # kept only while a pair still needs them
    covariances: np.ndarray
    power: np.ndarray
    diagnostics: dict[str, Any]


@dataclass(frozen=True)
class _Settings:
    layout: Layout
    options: Calibrated | None
    real: type
    complex: type


_PairResult = tuple[np.ndarray, np.ndarray, np.ndarray]  # cross-products, tapers and coherency


def estimate(
    problem: Problem, prepare: Prepare, options: Calibrated | None, run: Runner
) -> Estimate:
    """Return the spectra of each window, and the evidence behind them."""
    layout, signals, pairs = problem.layout, problem.signals, problem.pairs
    dtypes = (np.float32, np.complex64) if problem.single_precision else (np.float64, np.complex128)
    s = _Settings(layout, options, *dtypes)
    fits = run.here(lambda c: _fit(Series(partial(problem.samples, c), layout), s), signals)
    kept = dict(zip(signals, fits, strict=True))
    # An ensemble's task also does its pairs with signals, so its coefficients need not be kept.
    later = [(i, j) for i, j in pairs if (i in kept) == (j in kept)]
    needed_later, asked = {channel for pair in later for channel in pair}, set(pairs)
    collected = _Collected(problem, s)
    for channel, fitted in kept.items():
        collected.add_channel(channel, fitted)

    def tasks() -> Iterator[Callable[[], tuple[_Fitted, dict[int, _PairResult]]]]:
        for i in problem.ensembles:
            partners = {j: kept[j] for j in signals if (i, j) in asked}
            yield partial(_fit_ensemble, prepare(i), partners, i in needed_later, s)

    results = run(tasks(), len(problem.ensembles), "ensembles")
    for (fitted, with_signals), i in zip(results, problem.ensembles, strict=True):
        collected.add_channel(i, fitted)
        for j, result in with_signals.items():
            collected.add_pair((i, j), result)
        if i in needed_later:
            kept[i] = fitted
    pair_tasks = (partial(_fit_pair, kept[i], kept[j], s) for i, j in later)
    for result, pair in zip(run(pair_tasks, len(later), "pairs"), later, strict=True):
        collected.add_pair(pair, result)
    evidence = collected.evidence
    exact = not options and layout.n_rows == layout.n_windows
    spectra = as_spectra(collected.powers, collected.coherencies, evidence.noisy, mend=not exact)
    return Estimate(spectra, evidence, collected.diagnostics)


class _Collected:
    """The results of the tasks, written into the evidence as they come."""

    def __init__(self, problem: Problem, s: _Settings) -> None:
        channels, n_pairs = [*problem.ensembles, *problem.signals], len(problem.pairs)
        n_rows, n = s.layout.n_rows, s.layout.n_frequencies
        self.evidence = RowEvidence(
            s.layout,
            channels,
            problem.pairs,
            np.zeros((len(Profile._fields), len(channels), n)),
            np.zeros((n_rows, len(channels), n), s.real),
            np.zeros((n_rows, len(problem.ensembles) * bool(s.options), n), np.float32),
            np.zeros((n_rows, len(channels), len(WEIGHTS))),
            np.zeros((n_rows, n_pairs, n), s.complex),
            np.zeros((3, n_pairs, n), s.real),
        )
        self.powers: dict[int, np.ndarray] = {}
        self.coherencies: dict[Pair, np.ndarray] = {}
        self.diagnostics: dict[int, dict[str, Any]] = {}

    def add_channel(self, channel: int, fitted: _Fitted) -> None:
        evidence, rows = self.evidence, fitted.channel.rows
        place = evidence.place[channel]
        evidence.profiles[:, place] = fitted.channel.profile
        evidence.raw_psd[:, place], evidence.row_weights[:, place] = rows.power, rows.weights
        if place < evidence.shared_psd.shape[1]:
            evidence.shared_psd[:, place] = rows.shared
        self.powers[channel], self.diagnostics[channel] = fitted.power, fitted.diagnostics

    def add_pair(self, pair: Pair, result: _PairResult) -> None:
        place = self.evidence.place[pair]
        self.evidence.raw_csd[:, place], self.evidence.pair_tapers[:, place] = result[:2]
        self.coherencies[pair] = result[2]


def _fit(source: Source, s: _Settings) -> _Fitted:
    layout, order = s.layout, s.layout.time_order
    block = source.transform(np.arange(layout.n_rows))
    values = block.coefficients
    covariances = taper_covariances(
        values if layout.row_trial is None else values[:, order], order, layout
    )
    profile = source.profile(block.tally, pair_tapers(covariances, covariances, layout).summed)
    channel, outcome = fit_channel(block.rows, profile, layout, s.options)
    cells = channel.power()
    power = cells.value
    if s.options and channel.is_noisy:
        power = positive_power(cells, profile.noise, layout, s.options.frequency_smoothing)
    power = np.where(channel.usable[:, None], power, np.nan).astype(s.real)
    if s.real is np.float32:
        values = values.astype(np.complex64, copy=False)
    return _Fitted(channel, values, covariances, power, source.diagnostics | outcome)


def _fit_ensemble(
    make: Callable[[], Source], partners: dict[int, _Fitted], keep: bool, s: _Settings
) -> tuple[_Fitted, dict[int, _PairResult]]:
    fitted = _fit(make(), s)
    pairs = {j: _fit_pair(fitted, partner, s) for j, partner in partners.items()}
    return fitted if keep else replace(fitted, coefficients=None), pairs


def _fit_pair(first: _Fitted, second: _Fitted, s: _Settings) -> _PairResult:
    assert first.coefficients is not None and second.coefficients is not None
    n_tapers, n_rows, n_frequencies = first.coefficients.shape
    cross: np.ndarray = np.empty((n_rows, n_frequencies), s.complex)
    for block in row_blocks(n_rows, 4 * n_tapers * n_frequencies):
        terms = first.coefficients[:, block].conj() * second.coefficients[:, block]
        terms.sum(axis=0, out=cross[block])
    tapers: np.ndarray = np.array(
        pair_tapers(first.covariances, second.covariances, s.layout), s.real
    )
    rows = PairRows(first.channel, second.channel, cross, tapers)
    coherency = rows.over_cells(latent_coherency, s.options, tail=False)
    return cross, tapers, coherency.astype(s.complex, copy=False)
