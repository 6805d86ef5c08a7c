"""The overview: some channels and pairs, over time and pooled."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from elephant_ppmt_adapters.aliases import ChannelPairs

from ..analysis.settings import resolve_pairs
from ..estimators.checks import check_count
from ..multitaper.layout import Pair
from ..result.evolutionary import EvolutionarySpectrum, pooled_of
from ..result.peaks import surprises
from .curves import draw_coherence, draw_spectrum
from .images import draw_coherogram, draw_phase, draw_spectrogram
from .style import sized
from .support import Support

_MOST_CHANNELS = 4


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

    Without `pairs`, these are the `max_pairs` most significant, spike-signal pairs first. A result
    of one window gets only the pooled panels. An empty `figure` is resized and used if given.
    """
    check_count("max_pairs", max_pairs)
    pooled, names = pooled_of(result), result.channel_names
    if pairs is None or (isinstance(pairs, str) and pairs == "spike-lfp"):
        asked = _strongest_pairs(pooled, pairs)[:max_pairs] or [(c, c) for c in _estimated(result)]
    else:
        asked = resolve_pairs(pairs, names, result.annotations["n_ensembles"])
    shown = [(i, j) for i, j in asked if i != j]
    every = list(dict.fromkeys(c for pair in asked for c in pair))
    channels, over_time = sorted(every[:_MOST_CHANNELS]), len(result.times) > 1
    if over_time:
        figure = sized(figure, 12, 0.6 + 2.1 * (len(channels) + 2 * len(shown)))
        panels = _draw_over_time(figure, result, channels, shown, alpha)
    else:
        n_panels = len(channels) + len(shown)
        n_columns = min(n_panels, 3 if n_panels in (3, 5, 6) else 2)
        figure = sized(figure, 5 * n_columns, 0.5 + 3 * (n_rows := -(-n_panels // n_columns)))
        panels = [figure.add_subplot(n_rows, n_columns, n + 1) for n in range(n_panels)]
    support = Support(pooled, alpha, every if shown else channels, shown)
    for channel, ax in zip(channels, panels, strict=False):
        draw_spectrum(pooled, channel, level, support, ax)
    for pair, ax in zip(shown, panels[len(channels) :], strict=True):
        draw_coherence(pooled, *pair, level, support, ax)
    title = f"{'Evolutionary' if over_time else 'Pooled'} spectra ({result.annotations['method']})"
    if len(shown) < len(result.pairs) or len(channels) < len(names):
        title += (
            f": {len(channels)} of {len(names)} channels, {len(shown)} of {len(result.pairs)} pairs"
        )
    figure.suptitle(title)
    return figure


def _draw_over_time(
    figure: Figure,
    result: EvolutionarySpectrum,
    channels: list[int],
    pairs: list[Pair],
    alpha: float | None,
) -> list[Axes]:
    """Draw the images on one time axis; return the Axes beside them, for the pooled curves."""
    grid = figure.add_gridspec(len(channels) + 2 * len(pairs), 2, width_ratios=(2, 1))
    images = [figure.add_subplot(grid[0, 0])]
    images += [
        figure.add_subplot(grid[n, 0], sharex=images[0], sharey=images[0])
        for n in range(1, grid.nrows)
    ]
    support, beside = Support(result, alpha, channels, pairs), []
    for row, channel in enumerate(channels):
        draw_spectrogram(result, channel, support, images[row])
        beside.append(figure.add_subplot(grid[row, 1]))
    for row, pair in zip(range(len(channels), grid.nrows, 2), pairs, strict=True):
        draw_coherogram(result, *pair, support, images[row])
        draw_phase(result, *pair, support, images[row + 1])
        beside.append(figure.add_subplot(grid[row : row + 2, 1]))
    return beside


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
        keys = [-surprises(pooled, pairs).max(axis=1)]
    else:
        keys = [[-np.nan_to_num(pooled.coherence(*pair).magnitude).max() for pair in pairs]]
    return [pairs[n] for n in np.lexsort((*keys, [not i < first_signal <= j for i, j in pairs]))]
