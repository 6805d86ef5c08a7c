"""The path shared by all estimators that first turn each ensemble into a time series.

Channels become eigencoefficients, those become evidence, and the evidence becomes spectra. With
`Calibrated` options the last step smooths and undoes spiking noise. Without, it is the direct
multitaper estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..multitaper.evidence import ChannelEvidence, Evidence, PairEvidence
from ..multitaper.layout import Layout, Pair
from ..multitaper.pooling import filled, row_weights
from ..multitaper.products import Coefficients, pair_evidence
from ..multitaper.spans import Spans
from ..multitaper.tapers import eigencoefficients, power_of
from .calibrated.coherency import latent_coherency, over_cells
from .calibrated.definite import repair
from .calibrated.power import latent_power
from .options import Calibrated
from .problem import Estimate, Linearised, Problem, Runner, Spikes

Lineariser = Callable[[Spikes, Layout], Linearised]


@dataclass(frozen=True)
class _Channel:
    coefficients: Coefficients | None  # kept only while a pair still needs them
    evidence: ChannelEvidence


@dataclass(frozen=True)
class _Settings:
    layout: Layout
    options: Calibrated | None
    single_precision: bool


_PairResult = tuple[PairEvidence, np.ndarray]
_EnsembleResult = tuple[_Channel, np.ndarray, dict[str, Any], dict[int, _PairResult]]


def estimate(
    problem: Problem, linearise: Lineariser, options: Calibrated | None, run: Runner
) -> Estimate:
    """Return the spectra and the evidence behind them."""
    settings = _Settings(problem.layout, options, problem.single_precision)
    channels = {c: _transform(Linearised(rows), settings) for c, rows in problem.signals.items()}
    powers = {c: _mean_power(channel.evidence, problem.layout) for c, channel in channels.items()}
    # An ensemble's task also does its pairs with signals, so its coefficients need not be kept.
    later = [(i, j) for i, j in problem.pairs if (i in problem.signals) == (j in problem.signals)]
    needed_later = {channel for pair in later for channel in pair}
    asked = set(problem.pairs)

    def ensemble_tasks() -> Iterator[Callable[[], _EnsembleResult]]:
        for i in problem.ensembles:
            partners = {j: channels[j] for j in problem.signals if (i, j) in asked}
            keep = i in needed_later
            yield partial(_fit_ensemble, problem.load(i), linearise, partners, keep, settings)

    pairs: dict[Pair, _PairResult] = {}
    diagnostics = {}
    fitted = run(ensemble_tasks(), len(problem.ensembles), "ensembles")
    for result, i in zip(fitted, problem.ensembles, strict=True):
        channels[i], powers[i], diagnostics[i], with_signals = result
        pairs.update({(i, j): value for j, value in with_signals.items()})
    tasks = (partial(_fit_pair, channels[i], channels[j], settings) for i, j in later)
    pairs.update(zip(later, list(run(tasks, len(later), "pairs")), strict=True))
    evidence = Evidence(
        problem.layout,
        {c: channels[c].evidence for c in sorted(channels)},
        {pair: pairs[pair][0] for pair in problem.pairs},
    )
    coherencies = {pair: pairs[pair][1] for pair in problem.pairs}
    return Estimate(_assemble(powers, coherencies, evidence, options), evidence, diagnostics)


def from_evidence(evidence: Evidence, options: Calibrated | None) -> Estimate:
    """Return the spectra that follow from evidence, such as that of a pooled time span."""
    powers, diagnostics = {}, {}
    for c, channel in evidence.channels.items():
        powers[c], diagnostics[c] = _auto_spectrum(channel, evidence.layout, options)
    coherencies = {p: over_cells(latent_coherency, evidence, p, options) for p in evidence.pairs}
    return Estimate(_assemble(powers, coherencies, evidence, options), evidence, diagnostics)


def _transform(channel: Linearised, s: _Settings) -> _Channel:
    values = eigencoefficients(channel.series, s.layout)
    evidence = ChannelEvidence(power_of(values), channel.floor, channel.noise)
    if s.single_precision:
        values = values.astype(np.complex64, copy=False)
    return _Channel(Coefficients(values, s.layout), evidence)


def _fit_ensemble(
    spikes: Spikes, linearise: Lineariser, partners: dict[int, _Channel], keep: bool, s: _Settings
) -> _EnsembleResult:
    linearised = linearise(spikes, s.layout)
    channel, diagnostics = _transform(linearised, s), linearised.diagnostics
    del linearised
    power, smoothing = _auto_spectrum(channel.evidence, s.layout, s.options)
    pairs = {j: _fit_pair(channel, partner, s) for j, partner in partners.items()}
    power = power.astype(np.float32) if s.single_precision else power
    return (
        channel if keep else _Channel(None, channel.evidence),
        power,
        diagnostics | smoothing,
        pairs,
    )


def _fit_pair(first: _Channel, second: _Channel, s: _Settings) -> _PairResult:
    assert first.coefficients is not None and second.coefficients is not None
    products = pair_evidence(first.coefficients, second.coefficients, s.single_precision)
    evidence = Evidence(s.layout, {0: first.evidence, 1: second.evidence}, {(0, 1): products})
    coherency = over_cells(latent_coherency, evidence, (0, 1), s.options)
    return products, coherency.astype(products.cross.dtype, copy=False)


def _auto_spectrum(
    channel: ChannelEvidence, layout: Layout, options: Calibrated | None
) -> tuple[np.ndarray, dict[str, Any]]:
    if options is None or channel.floor is None:
        return _mean_power(channel, layout), {}
    power, weight = latent_power(channel, layout, options)
    return power, {"fitted_frequency_smoothing": weight}


def _mean_power(channel: ChannelEvidence, layout: Layout) -> np.ndarray:
    """Return the direct multitaper power, averaged over trials, or over all rows if pooled."""
    spans = Spans(layout)
    count = spans.total(row_weights(channel)).astype(float)
    return spans.total(filled(channel.power)) / np.where(count > 0, count, np.nan)


def _assemble(
    powers: dict[int, np.ndarray],
    coherencies: dict[Pair, np.ndarray],
    evidence: Evidence,
    options: Calibrated | None,
) -> dict[Pair, np.ndarray]:
    """Scale coherencies, in place, to cross-spectra sqrt(S_i S_j) C_ij."""
    coherencies = {pair: np.require(c, requirements=["C", "W"]) for pair, c in coherencies.items()}
    layout, n_channels = evidence.layout, len(powers)
    one_row_each = not layout.pooled and len(layout.row_window) == layout.n_windows
    if len(coherencies) == n_channels * (n_channels - 1) // 2 and (options or not one_row_each):
        ensembles = [c for c, channel in evidence.channels.items() if channel.floor is not None]
        repair(coherencies, ensembles, [c for c in evidence.channels if c not in ensembles])
    for (i, j), coherency in coherencies.items():
        coherency *= np.sqrt(powers[i].astype(float) * powers[j])
    return {(c, c): power for c, power in powers.items()} | coherencies
