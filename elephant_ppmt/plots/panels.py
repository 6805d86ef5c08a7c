"""The overview: some channels and pairs, over time and pooled."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from elephant_ppmt_adapters.neo_types import ChannelPairs

from ..core.options import check_count, check_level
from ..core.windows import Pair
from ..prepare.settings import resolve_pairs
from ..result.evolutionary import EvolutionarySpectrum, pooled_of
from ..result.peaks import neg_log_p_values
from .curves import (
    draw_by_frequency,
    draw_by_time,
    draw_coherence,
    draw_pooled_phase,
    draw_spectrum,
)
from .images import draw_coherogram, draw_phase, draw_spectrogram, steady_columns
from .style import Support, is_latent, sized

_MOST_CHANNELS = 4
Panel = Callable[[Axes], object]


def overview(
    result: EvolutionarySpectrum,
    pairs: ChannelPairs | None = None,
    *,
    max_pairs: int = 4,
    level: float = 0.95,
    alpha: float | None = 0.05,
    figure: Figure | None = None,
) -> Figure:
    """Draw some pairs, and up to four of their channels, over time and pooled.

    Without `pairs`, these are the `max_pairs` most significant, spike-signal pairs first. Coupled
    power comes first. Panels with nothing to show are left out, and so are images in which nothing
    changes. An empty `figure` is resized and used if given.

    See Also
    --------
    band : Many pairs in one band.

    Examples
    --------
    >>> figure = plots.overview(result, pairs=[("units", "lfp")])
    """
    check_count("max_pairs", max_pairs)
    check_level(level)
    pooled, names = pooled_of(result), result.channel_names
    if pairs is None or (isinstance(pairs, str) and pairs == "spike-lfp"):
        asked = _strongest_pairs(pooled, pairs)[:max_pairs] or [(c, c) for c in _estimated(result)]
    else:
        asked = resolve_pairs(pairs, names, result.annotations["n_ensembles"])
    shown = [(i, j) for i, j in asked if i != j]
    every = list(dict.fromkeys(c for pair in asked for c in pair))
    channels = sorted(every[:_MOST_CHANNELS])
    support = Support(pooled, alpha, every if shown else channels, shown)
    curves = _pooled_panels(pooled, channels, shown, level, support)
    time_courses = (
        _time_panels(result, channels, shown, level, support) if len(result.times) > 1 else []
    )
    curves += [
        partial(draw_pooled_phase, pooled, i, j, support)
        for i, j in shown
        if time_courses
        and support.has_coherence(i, j)
        and not _changes(result.phase(i, j).magnitude)
    ]
    figure = _arranged(figure, time_courses, curves)
    title = (
        f"{'Evolutionary' if time_courses else 'Pooled'} spectra ({result.annotations['method']})"
    )
    if len(shown) < len(result.pairs) or len(channels) < len(names):
        title += (
            f": {len(channels)} of {len(names)} channels, {len(shown)} of {len(result.pairs)} pairs"
        )
    figure.suptitle(title)
    return figure


def _pooled_panels(
    pooled: EvolutionarySpectrum,
    channels: list[int],
    pairs: list[Pair],
    level: float,
    support: Support,
) -> list[Panel]:
    """Return coupled power, and then the coherences and spectra that have something to show."""
    panels: list[Panel] = [
        partial(draw_by_frequency, pooled, pair, level, support.detected(*pair))
        for pair in pairs
        if is_latent(pooled, pair[0])
    ]
    for i, j in pairs:
        if support.has_coherence(i, j) or not is_latent(pooled, i):
            panels.append(partial(draw_coherence, pooled, i, j, level, support))
    for channel in channels:
        if support.shows(channel, channel) or not pairs:
            panels.append(partial(draw_spectrum, pooled, channel, level, support))
    return panels


def _time_panels(
    result: EvolutionarySpectrum,
    channels: list[int],
    pairs: list[Pair],
    level: float,
    pooled: Support,
) -> list[Panel]:
    """Return the same over time, with the phases of the pairs that have a coherogram."""
    support = Support(result, pooled.alpha, channels, pairs)
    panels: list[Panel] = [
        partial(draw_by_time, result, pair, level, coupled)
        for pair in pairs
        if is_latent(result, pair[0])
        and not support.is_pooled
        and (coupled := pooled.detected(*pair)) is not None
        and coupled.any()
    ]
    for i, j in pairs:
        if support.has_coherence(i, j):
            images = (draw_coherogram, result.coherence), (draw_phase, result.phase)
            panels += [
                partial(draw, result, i, j, support)
                for draw, measure in images
                if _changes(measure(i, j).magnitude)
            ]
    return panels + [
        partial(draw_spectrogram, result, c, support)
        for c in channels
        if support.shows(c, c) and _changes(np.log(result.psd(c).magnitude.clip(1e-300)))
    ]


def _changes(values: np.ndarray) -> bool:
    """Tell whether an image would show more than the pooled curve does."""
    return not steady_columns(values).all()


def _arranged(figure: Figure | None, time_courses: list[Panel], curves: list[Panel]) -> Figure:
    """Draw the courses on one time axis with the curves beside them, or else the curves in rows."""
    if not time_courses:
        n_columns = min(len(curves), 3 if len(curves) in (3, 5, 6) or len(curves) > 8 else 2)
        n_rows = -(-len(curves) // n_columns)
        figure = sized(figure, 5 * n_columns, 0.5 + 3.2 * n_rows)
        for number, draw in enumerate(curves, start=1):
            draw(figure.add_subplot(n_rows, n_columns, number))
        return figure
    n_rows = max(len(time_courses), len(curves))
    figure = sized(figure, 13, 0.6 + 2.2 * n_rows)
    halves, first = figure.add_gridspec(1, 2, width_ratios=(1.55, 1)), None
    left = halves[0].subgridspec(len(time_courses), 1)
    right = halves[1].subgridspec(max(len(curves), 1), 1)
    for row, draw in enumerate(time_courses):
        ax = figure.add_subplot(left[row], sharex=first)
        first = first or ax
        draw(ax)
    for row, draw in enumerate(curves):
        draw(figure.add_subplot(right[row]))
    return figure


def _estimated(result: EvolutionarySpectrum) -> list[int]:
    return [signal.annotations["channel_i"] for signal in result.filter(measure="psd")]


def _strongest_pairs(pooled: EvolutionarySpectrum, among: ChannelPairs | None) -> list[Pair]:
    first_signal = pooled.annotations["n_ensembles"]
    pairs = (
        pooled.pairs if among is None else resolve_pairs(among, pooled.channel_names, first_signal)
    )
    if len(pairs) < 2:
        return pairs
    if pooled.has_statistics:
        keys = [-neg_log_p_values(pooled, pairs).max(axis=1)]
    else:
        keys = [[-np.nan_to_num(pooled.coherence(*pair).magnitude).max() for pair in pairs]]
    return [pairs[n] for n in np.lexsort((*keys, [not i < first_signal <= j for i, j in pairs]))]
