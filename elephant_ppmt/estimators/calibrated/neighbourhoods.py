"""Choose, from the data, which neighbouring windows each cell pools.

Jumps cut each frequency into stretches, so that an onset stays sharp and a brief episode keeps
its size. Within a stretch a cell reaches as far as Akaike's risk is lowest, and at least as far as
it takes to see the stretch's latent power. So a cell with little data has its stretch's value.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Literal

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.moments import Power
from ...multitaper.spans import Spans, between, ratio
from .jumps import Means, between_jumps, in_steps, squared

_ENOUGH = 5.0  # standard errors of latent power: dividing by it then adds a fifth of relative error
_PENALTY = 1.5  # times Akaike's, since the lowest of several noisy risks is picked
_REACHES = (0, 1, 2, 4, 8, 16, 64)  # candidates, in window lengths, beside the whole stretch


def _stride(layout: Layout) -> int:
    return max(round(layout.points_per_band * layout.n_tapers / (2 * layout.nw)), 1)


def tracked_columns(layout: Layout) -> np.ndarray:
    """Return the nearly independent frequencies that decide for those around them."""
    stride = _stride(layout)
    return (np.arange(0, layout.n_frequencies, stride) + stride // 2).clip(
        0, layout.n_frequencies - 1
    )


def fixed_spans(layout: Layout, smoothing: float | Literal["auto"]) -> Spans | None:
    """Return the spans of all cells, or None if the data is to choose them."""
    n_windows, windows = layout.n_windows, np.arange(layout.n_windows)[:, None]
    if layout.pooled or n_windows == 1 or smoothing == 0:
        return Spans(layout)
    if smoothing == "auto":
        return None
    steps = in_steps(smoothing, layout)
    return Spans(layout, (windows - steps).clip(0), (windows + steps + 1).clip(0, n_windows))


def choose_spans(
    means: Means, jumps: np.ndarray, powers: Callable[[Spans, np.ndarray], list[Power]]
) -> Spans:
    """Return the spans of all cells. `powers` gives the latent powers behind a track."""
    layout, (first, stop) = means.layout, between_jumps(jumps)
    n_windows, columns = layout.n_windows, tracked_columns(layout)
    windows = np.arange(n_windows)[:, None]

    def needed(spans: Spans, columns: np.ndarray) -> np.ndarray:
        shares = [
            (_ENOUGH * p.error / p.value.clip(1e-3 * p.error + 1e-300)) ** 2
            for p in powers(spans, columns)
        ]
        return np.ceil(
            reduce(np.maximum, shares, np.zeros(len(columns))) * spans.n_windows / 2 - 0.5
        )

    least = Spans(layout, first, stop).evaluate(needed, columns).clip(0, n_windows).astype(np.int32)
    undecided = np.flatnonzero((least < stop - first).any(axis=0))
    reach = np.maximum(least[:, undecided], _least_risk_reach(means, first, stop, undecided))
    first[:, undecided] = np.maximum(first[:, undecided], windows - reach)
    stop[:, undecided] = np.minimum(stop[:, undecided], windows + reach + 1)
    if not first[-1].any() and (stop[0] == n_windows).all():
        return Spans(layout, first[:, :1], stop[:, :1])
    owners = np.arange(layout.n_frequencies) // _stride(layout)
    return Spans(layout, first.take(owners, axis=1), stop.take(owners, axis=1))


def _least_risk_reach(
    means: Means, first: np.ndarray, stop: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the reach of some frequencies, in windows; of equal risks, the longest wins."""
    layout, windows = means.layout, np.arange(len(first))[:, None]
    steps = {in_steps(reach, layout) for reach in _REACHES} | {layout.n_windows}
    reaches = sorted(steps, reverse=True)
    risks = np.zeros((len(reaches), first.shape[1] + 2))
    cut = first[-1, columns] > 0
    for own in (columns[~cut], columns[cut]):
        if not len(own):
            continue
        low, high = (first[:, own], stop[:, own]) if first[-1, own[0]] else (0, len(first))
        sums, values = means.sums.take(own + 1, axis=1), means.values.take(own, axis=1)
        for risk, reach in zip(risks, reaches, strict=True):
            ends = np.maximum(windows - reach, low), np.minimum(windows + reach + 1, high)
            inverse, precision = means.weigh(*ends)
            misfit = squared(values - between(sums, *ends) * inverse)
            risk[own + 1] = means.weights[:, 0] @ (
                misfit + ratio(_PENALTY * means.n_parameters, precision)
            )
    # Neighbouring frequencies have half a say, which steadies the choice.
    shared = risks[:, columns + 1] + (risks[:, columns] + risks[:, columns + 2]) / 2
    return np.take(reaches, shared.argmin(axis=0))
