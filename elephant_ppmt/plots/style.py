"""What all figures share: axes, titles, colours and legends."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from elephant_ppmt_adapters.aliases import Channel

from ..analysis.settings import channel_index
from ..result import EvolutionarySpectrum

MASKED, UNDETERMINED, MUTED = "#ececec", "#b3b3b3", "#8c8c8c"
# A circle of hues, all far from the greys of the mask.
PHASES = LinearSegmentedColormap.from_list(
    "phases",
    [
        "#b5179e",
        "#6a30e0",
        "#2457e6",
        "#0a86c8",
        "#089e5a",
        "#7fb000",
        "#f08a00",
        "#e03a3a",
        "#b5179e",
    ],
)


def axes(ax: Axes | None, title: str, x_label: str, y_label: str) -> Axes:
    """Return labelled Axes, in a new figure if none are given."""
    if ax is None:
        ax = plt.figure(figsize=(6.4, 3.6), layout="constrained").add_subplot()
    ax.set_title(title, parse_math=False, fontsize="medium")
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def sized(figure: Figure | None, width: float, height: float) -> Figure:
    """Return an empty figure, or a new one, at a size in inches."""
    figure = figure or plt.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def name_of(result: EvolutionarySpectrum, channel: Channel) -> str:
    """Return a channel's name."""
    return result.channel_names[channel_index(channel, result.channel_names)]


def title_of(result: EvolutionarySpectrum, *channels: Channel) -> str:
    """Return the names of some channels, as a title."""
    return " ~ ".join(textwrap.fill(name_of(result, channel), 36) for channel in channels)


def short(name: str, most: int = 16) -> str:
    """Return a name that fits beside an axis."""
    return name if len(name) <= most else name[: most // 2 - 1] + "\u2026" + name[-(most // 2) :]


def unit_of(signal: Any) -> str:
    """Return a signal's unit, as it is printed."""
    return signal.dimensionality.string.replace("**2", "\u00b2").replace("uV", "\u00b5V")


def label_phases(axis: Any, first: str, second: str) -> None:
    """Mark an axis of phases with who leads."""
    labels = ["\u2212\u03c0", f"{short(first)} leads", "0", f"{short(second)} leads", "\u03c0"]
    axis.set_ticks(np.pi * np.linspace(-1, 1, 5), labels, parse_math=False)


def legend(ax: Axes, handles: list[Any] | None = None, loc: Any = "upper right") -> None:
    """Add a small legend of some handles, or of all labelled lines, if there are any."""
    if handles := ax.get_legend_handles_labels()[0] if handles is None else handles:
        ax.legend(handles=handles, loc=loc, fontsize="x-small", framealpha=0.85)
