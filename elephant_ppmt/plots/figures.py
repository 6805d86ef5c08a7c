"""Figures of an `EvolutionarySpectrum`.

Each single plot draws into `ax`, or into a new figure, and returns the Axes. Channels are given
by index or name. Windows without data are hatched gaps.
"""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from elephant_ppmt_adapters.aliases import Channel, ChannelPairs
from elephant_ppmt_adapters.units import seconds

from ..analysis.settings import channel_index, resolve_pairs
from ..estimators.checks import check_count, check_level, check_number
from ..multitaper.layout import Pair
from ..result.evolutionary import EvolutionarySpectrum
from ..result.summary import peaks
from ..storage.blocks import find_signal, stored

_FADED = 0.25  # opacity of a cell that is not significant
_DECIBEL_RANGE = 40.0
_MOST_CHANNELS = 4


def spectrogram(result: EvolutionarySpectrum, i: Channel, *, ax: Axes | None = None) -> Axes:
    """Draw a channel's power over time and frequency, in decibels."""
    signal = result.psd(i)
    decibels = 10 * np.log10(signal.magnitude.astype(float).clip(1e-300))
    low, high = np.nanpercentile(decibels, [1, 99.9])
    scale = ScalarMappable(Normalize(max(low, high - _DECIBEL_RANGE), high), "magma")
    label = f"Power (dB re 1 {_unit(signal)})".replace("1 1/", "1/")
    return _image(result, decibels, None, scale, label, _title(result, i), ax)


def coherogram(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    *,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw coherence over time and frequency.

    Cells are faded where the windows behind their estimate give p >= `alpha`, without correction
    for search. Nothing is faded if `alpha` is None, or the method has no statistics.
    """
    values = result.coherence(i, j).magnitude
    scale = ScalarMappable(Normalize(0, 1), "viridis")
    faded = _faded(result, i, j, alpha)
    title = _title(result, i, j) + ("" if faded is None else f"\nfaded: p \u2265 {alpha:g}")
    return _image(result, values, faded, scale, "Coherence", title, ax)


def phase(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    *,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw phase over time and frequency on a cyclic colour map, faded as in `coherogram`."""
    values = result.phase(i, j).magnitude
    scale = ScalarMappable(Normalize(-np.pi, np.pi), "twilight")
    title = _title(result, i, j) + "\nnegative: the second lags"
    return _image(result, values, _faded(result, i, j, alpha), scale, "Phase (rad)", title, ax)


def spectrum(
    result: EvolutionarySpectrum, i: Channel, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw a channel's power, pooled over time, with its interval if the method has one."""
    check_level(level)
    pooled = _pooled(result)
    signal, limits = pooled.psd(i), None
    power = signal.magnitude[0]
    if pooled.has_statistics:
        low, high = pooled.psd_interval(i, level)
        limits = low.magnitude[0], high.magnitude[0]
    ax = _curve(pooled, power, limits, level, f"Power ({_unit(signal)})", _title(result, i), ax)
    if np.isfinite(power).all():
        ax.set_yscale("log")
        ax.set_ylim(max(power.min() / 2, power.max() * 1e-6), 3 * power.max())
    return ax


def coherence(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a pair's coherence, pooled over time, with its interval if the method has one."""
    pooled, limits = _pooled(result), None
    if pooled.has_statistics:
        low, high = pooled.coherence_interval(i, j, level)
        limits = low.magnitude[0], high.magnitude[0]
    values = pooled.coherence(i, j).magnitude[0]
    ax = _curve(pooled, values, limits, level, "Coherence", _title(result, i, j), ax)
    ax.set_ylim(0, 1)
    return ax


def overview(
    result: EvolutionarySpectrum,
    pairs: ChannelPairs | None = None,
    *,
    max_pairs: int = 4,
    level: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Draw some pairs, and up to four of their channels, over time and pooled.

    Without `pairs`, these are the `max_pairs` most significant, spike-signal pairs first. An
    empty `figure` is resized and used in place of a new one.
    """
    check_count("max_pairs", max_pairs)
    pooled = _pooled(result)
    if pairs is None:
        asked = _strongest_pairs(pooled)[:max_pairs] or list(stored(result, "psd"))
    else:
        asked = resolve_pairs(pairs, result.channel_names)
    shown = [(i, j) for i, j in asked if i != j]
    channels = sorted(list(dict.fromkeys(c for pair in asked for c in pair))[:_MOST_CHANNELS])
    n_rows = len(channels) + len(shown)
    figure = figure or plt.figure()
    figure.set_size_inches(13, 0.6 + 2.4 * n_rows)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(n_rows, 3)
    for row, channel in enumerate(channels):
        spectrogram(result, channel, ax=figure.add_subplot(grid[row, :2]))
        spectrum(pooled, channel, level=level, ax=figure.add_subplot(grid[row, 2]))
    for row, pair in enumerate(shown, start=len(channels)):
        coherogram(result, *pair, ax=figure.add_subplot(grid[row, 0]))
        phase(result, *pair, ax=figure.add_subplot(grid[row, 1]))
        coherence(pooled, *pair, level=level, ax=figure.add_subplot(grid[row, 2]))
    title = f"Evolutionary spectra ({result.annotations['method']})"
    if len(shown) < len(result.pairs) or len(channels) < len(result.channel_names):
        title += (
            f": {len(channels)} of {len(result.channel_names)} channels, "
            f"{len(shown)} of {len(result.pairs)} pairs"
        )
    figure.suptitle(title)
    return figure


def _strongest_pairs(pooled: EvolutionarySpectrum) -> list[Pair]:
    first_signal = pooled.annotations["n_ensembles"]
    ranked = sorted(
        peaks(pooled), key=lambda p: (not p.pair[0] < first_signal <= p.pair[1], -p.strength)
    )
    return [peak.pair for peak in ranked]


def _pooled(result: EvolutionarySpectrum) -> EvolutionarySpectrum:
    return result if result.annotations["averaged"] else result.average()


def _faded(
    result: EvolutionarySpectrum, i: Channel, j: Channel, alpha: float | None
) -> np.ndarray | None:
    if alpha is None or not result.has_statistics:
        return None
    check_number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, or None")
    return result.p_values(i, j, pooled=True).magnitude >= alpha


def _title(result: EvolutionarySpectrum, *channels: Channel) -> str:
    names = result.channel_names
    return " ~ ".join(textwrap.fill(names[channel_index(c, names)], 36) for c in channels)


def _unit(signal: Any) -> str:
    return signal.dimensionality.string.replace("**2", "\u00b2").replace("uV", "\u00b5V")


def _axes(ax: Axes | None, title: str, x_label: str, y_label: str) -> Axes:
    if ax is None:
        ax = plt.figure(figsize=(6.4, 3.6), layout="constrained").add_subplot()
    ax.set_title(title, parse_math=False, fontsize="medium")
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def _image(
    result: EvolutionarySpectrum,
    values: np.ndarray,
    faded: np.ndarray | None,
    scale: ScalarMappable,
    label: str,
    title: str,
    ax: Axes | None,
) -> Axes:
    ax = _axes(ax, title, "Time (s)", "Frequency (Hz)")
    signal = find_signal(result, "psd")
    step, frequencies = seconds(signal.sampling_period, "step"), result.frequencies.magnitude
    start = seconds(signal.t_start, "t_start") - step / 2
    bottom, top = frequencies[0] / 2, frequencies[-1] + frequencies[0] / 2
    image = ax.imshow(
        np.ma.masked_invalid(values.T),
        cmap=scale.get_cmap(),
        alpha=None if faded is None else np.where(faded.T, _FADED, 1.0),
        origin="lower",
        aspect="auto",
        interpolation="antialiased" if max(values.shape) > 300 else "nearest",
        extent=(start, start + len(values) * step, bottom, top),
    )
    image.set_norm(scale.norm)
    edges = np.flatnonzero(np.diff(np.isnan(values[:, 0]), prepend=False, append=False))
    for first, stop in edges.reshape(-1, 2):
        corner, width = (start + first * step, bottom), (stop - first) * step
        ax.add_patch(
            Rectangle(corner, width, top - bottom, fc="white", ec="0.6", hatch="///", lw=0)
        )
    ax.figure.colorbar(scale, ax=ax, label=label, pad=0.02)
    return ax


def _curve(
    pooled: EvolutionarySpectrum,
    values: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray] | None,
    level: float,
    label: str,
    title: str,
    ax: Axes | None,
) -> Axes:
    title += "\npooled" + ("" if limits is None else f", with {100 * level:g}% interval")
    ax = _axes(ax, title, "Frequency (Hz)", label)
    frequencies = pooled.frequencies.magnitude
    (line,) = ax.plot(frequencies, values)
    if limits is not None:
        ax.fill_between(frequencies, *limits, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xlim(0, frequencies[-1])
    return ax
