"""The overview: one pair of channels, over time and pooled."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from elephant_ppmt_adapters.neo_types import ChannelPairs

from ..core.options import check_count, check_level
from ..core.windows import Pair
from ..io.packing import analysis_of
from ..prepare.settings import resolve_pairs
from ..result.evolutionary import EvolutionarySpectrum, pooled_of
from ..result.peaks import neg_log_p_values
from .curves import draw_coherence, draw_coupled_density, draw_spectrum
from .images import draw_coherogram, draw_coupled_power, draw_spectrogram
from .style import Canvas, Support, sized


def overview(
    result: EvolutionarySpectrum,
    pairs: ChannelPairs | None = None,
    *,
    max_pairs: int = 4,
    level: float = 0.95,
    alpha: float | None = 0.05,
    figure: Canvas | None = None,
) -> Canvas:
    """Draw one pair: both spectrograms and the map of their coupling, beside the pooled curves.

    Of several pairs it draws the most significant, with spike-signal pairs first, and says so. A
    pooled result has only the curves, and a lone channel only its power.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    pairs : list of (channel, channel), or "spike-lfp", optional
        The pairs to choose from. Default: all.
    max_pairs : int
        An upper limit, which the one pair always meets.
    level : float
        The confidence level of the intervals.
    alpha : float or None
        The false discovery rate at which power and coupling are outlined. None makes no test.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw into. It keeps a size that you gave it.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure
        What was drawn into.

    See Also
    --------
    band : Many pairs in one band.

    Examples
    --------
    >>> figure = plots.overview(result, pairs=[("units", "lfp")])
    """
    check_count("max_pairs", max_pairs)
    check_level(level)
    pooled = pooled_of(result)
    ranked = _strongest_pairs(pooled, pairs) or [(c, c) for c in _estimated(result)]
    channels = list(dict.fromkeys(ranked[0]))
    drawn = [ranked[0]] if len(channels) == 2 else []
    curves = _curves(pooled, channels, drawn, level, alpha)
    maps = _maps(result, channels, drawn, alpha) if len(result.times) > 1 else []

    if maps:
        figure = sized(figure, 11, 1 + 1.7 * len(curves) + (len(curves) == 1))
        halves = figure.add_gridspec(1, 2, width_ratios=(2, 1))
        for side, draws in ((halves[0], maps), (halves[1], curves)):
            column = side.subgridspec(len(draws), 1).subplots(sharex=True, squeeze=False)[:, 0]
            for draw, ax in zip(draws, column, strict=True):
                draw(ax)
            for ax in column[:-1]:
                ax.set_xlabel("")
    else:
        n_columns = min(len(curves), 2)
        n_rows = -(-len(curves) // n_columns)
        figure = sized(figure, 4.5 * n_columns, 0.5 + 2.8 * n_rows)
        for number, draw in enumerate(curves, start=1):
            draw(figure.add_subplot(n_rows, n_columns, number))
    title = f"{'Evolutionary' if maps else 'Pooled'} spectra ({result.annotations['method']})"
    if len(ranked) > 1:
        title += (
            f": the strongest of {len(ranked)} pairs"
            if drawn
            else f": the first of {len(ranked)} channels"
        )
    figure.suptitle(title)
    return figure


def _curves(
    pooled: EvolutionarySpectrum,
    channels: list[int],
    pairs: list[Pair],
    level: float,
    alpha: float | None,
) -> list[Callable[[Axes], object]]:
    """Return what draws each channel's spectrum, and then a pair's coupled power and coherence."""
    support = Support(pooled, alpha, channels, pairs)
    draws: list[Callable[[Axes], object]] = [
        partial(draw_spectrum, pooled, c, level, support) for c in channels
    ]
    for pair in pairs:
        if pooled.has_statistics:
            draws.append(partial(draw_coupled_density, pooled, pair, level, support))
        draws.append(partial(draw_coherence, pooled, *pair, level, support))
    return draws


def _maps(
    result: EvolutionarySpectrum, channels: list[int], pairs: list[Pair], alpha: float | None
) -> list[Callable[[Axes], object]]:
    """Return what draws each channel's spectrogram, and then a pair's map of coupling.

    That is its coupled power against a signal, if the result has the data for it, and else its
    coherence.
    """
    has_data = result.has_statistics and analysis_of(result).data is not None
    by_coherence = [
        pair for pair in pairs if not has_data or pair[1] < result.annotations["n_ensembles"]
    ]
    support = Support(result, alpha, channels, by_coherence)
    draws: list[Callable[[Axes], object]] = [
        partial(draw_spectrogram, result, c, support) for c in channels
    ]
    for i, j in pairs:
        if by_coherence:
            draws.append(partial(draw_coherogram, result, i, j, support))
        else:
            draws.append(partial(draw_coupled_power, result, i, j, alpha))
    return draws


def _estimated(result: EvolutionarySpectrum) -> list[int]:
    return [signal.annotations["channel_i"] for signal in result.filter(measure="psd")]


def _strongest_pairs(pooled: EvolutionarySpectrum, among: ChannelPairs | None) -> list[Pair]:
    """Return some pairs, or all, from the most significant on. Spike-signal pairs come first."""
    first_signal = pooled.annotations["n_ensembles"]
    pairs = (
        pooled.pairs if among is None else resolve_pairs(among, pooled.channel_names, first_signal)
    )
    pairs = [(i, j) for i, j in pairs if i != j] or pairs
    if len(pairs) < 2 or pairs[0][0] == pairs[0][1]:
        return pairs
    if pooled.has_statistics:
        keys = [-neg_log_p_values(pooled, pairs).max(axis=1)]
    else:
        keys = [[-np.nan_to_num(pooled.coherence(*pair).magnitude).max() for pair in pairs]]
    return [pairs[n] for n in np.lexsort((*keys, [not i < first_signal <= j for i, j in pairs]))]
