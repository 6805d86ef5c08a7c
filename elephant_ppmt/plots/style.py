"""What all figures share: their layout, titles, colours and legends, and their tests."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from elephant_ppmt_adapters.neo_types import Channel

from ..core.options import check_number
from ..io.packing import analysis_of
from ..prepare.settings import channel_index
from ..result import EvolutionarySpectrum
from ..result.measures import kind_of
from ..stats.contrasts import q_values

MEASURES = {
    "coupled_power": "Coupled power",
    "coherence": "Coherence",
    "phase": "Phase (rad)",
    "power": "Power",
    "frequency": "Frequency (Hz)",
    "own_frequency": "Units' own frequency (Hz)",
    "ppc": "Pairwise phase consistency",
    "plv": "Phase-locking value",
}
BLANK, MUTED = "#ececec", "#8c8c8c"
PALE = 0.35  # the opacity of what is uncertain
_NARROWEST = 2.3  # inches, of a panel in a caller's layout
# A circle of hues, none of which is grey.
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


Canvas = Figure | SubFigure


class _Figure(Figure):
    """A figure that a notebook shows once, and not both as a cell's value and as pyplot's."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def axes(ax: Axes | None, title: str, x_label: str, y_label: str) -> Axes:
    """Return labelled Axes, in a new figure if none are given."""
    if ax is None:
        ax = plt.figure(FigureClass=_Figure, layout="constrained").add_subplot()
    n_letters = int(72 * inches(ax)[0] / (0.5 * float(ax.title.get_fontsize())))
    lines = (textwrap.fill(line, max(n_letters, 16)) for line in title.split("\n"))
    ax.set_title("\n".join(lines), parse_math=False)
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    return ax


def inches(area: Axes | Canvas) -> tuple[float, float]:
    """Return the width and height of some Axes, a figure or a subfigure."""
    dpi = (area if isinstance(area, Figure) else area.figure).dpi
    return area.bbox.width / dpi, area.bbox.height / dpi


def sized(figure: Canvas | None, width: float, height: float) -> Canvas:
    """Return a figure to draw into. One that is new, or of default size, gets these inches."""
    figure = plt.figure(FigureClass=_Figure) if figure is None else figure
    if isinstance(figure, Figure) and not figure.axes:
        if np.allclose(figure.get_size_inches(), plt.rcParams["figure.figsize"]):
            figure.set_size_inches(width, height)
        if figure.get_layout_engine() is None:
            figure.set_layout_engine("constrained")
    return figure


def panels(
    figure: Canvas | None, ax: Axes | None, shape: tuple[int, int], height: float, **shared: Any
) -> np.ndarray:
    """Return Axes (row, column) for a figure of several panels, each of a `height` in inches.

    The panels of a row come in the order of their importance. A caller's figure gets as many as
    fit its width, and a caller's Axes get the first.
    """
    n_rows, n_columns = shape
    if ax is not None:
        if figure is not None or n_rows > 1:
            raise ValueError("ax holds one panel of one table; for more, give figure in its place")
        return np.array([[ax]])
    figure = sized(figure, 3.7 * n_columns + 0.4, height * n_rows)
    n_columns = int(np.clip(inches(figure)[0] // _NARROWEST, 1, n_columns))
    return np.asarray(figure.subplots(n_rows, n_columns, squeeze=False, **shared))


def name_of(result: EvolutionarySpectrum, channel: Channel) -> str:
    """Return a channel's name."""
    return result.channel_names[channel_index(channel, result.channel_names)]


def title_of(result: EvolutionarySpectrum, *channels: Channel) -> str:
    """Return the names of some channels, as a title."""
    return " ~ ".join(short(name_of(result, channel), 36) for channel in channels)


def short(name: str, most: int = 16) -> str:
    """Return a name that fits beside an axis."""
    return name if len(name) <= most else name[: most // 2 - 1] + "\u2026" + name[-(most // 2) :]


def unit_of(signal: Any) -> str:
    """Return a signal's unit, as it is printed."""
    return signal.dimensionality.string.replace("**2", "\u00b2").replace("uV", "\u00b5V")


def row_names(table: Any) -> Any:
    """Return the name of each row's channel, or of its first channel and its unit."""
    names = table[kind_of(table).key_columns[0]].astype(str)
    if "unit" not in table:
        return names
    return names.where(table["unit"].isna(), names + ", " + table["unit"].astype(str))


def subject_names(table: Any) -> Any:
    """Return short names of each row's channel or pair."""
    names = row_names(table).map(short)
    return (
        names + " ~ " + table["channel_j"].astype(str).map(short) if "channel_j" in table else names
    )


def power_units(table: Any) -> Any:
    """Return the unit of each row's power. That of spikes is not that of any signal."""
    return table["power_unit"].where(table["n_units"].isna(), "of the relative rate")


def measure_title(name: str) -> str:
    """Return a measure's name without its unit."""
    return MEASURES[name].partition(" (")[0]


def band_name(table: Any) -> str:
    """Return the end of a title that names a table's band."""
    return ", {:g} to {:g} Hz".format(*table.attrs["band"]) if "band" in table.attrs else ""


def label_phases(axis: Any, turns: int = 1) -> None:
    """Mark an axis of phases with the parts of the second channel's cycle."""
    quarters = np.arange(-2 * turns, 2 * turns + 1)
    names = np.array(["peak", "falling", "trough", "rising"])
    axis.set_ticks(quarters * np.pi / 2, names[quarters % 4].tolist())


def legend(ax: Axes, place: Any = "best") -> None:
    """Add a small legend of the labelled lines, if there are any, inside the Axes."""
    if not (handles := ax.get_legend_handles_labels()[0]):
        return
    box = ax.legend(
        handles=handles,
        loc=place,
        fontsize="x-small",
        handlelength=1.2,
        labelspacing=0.2,
        framealpha=0.7,
    )
    box.set_in_layout(False)
    for text in box.get_texts():
        text.set_parse_math(False)


def remark(ax: Axes, text: str) -> None:
    """Write a short remark, if there is one, into the upper left corner of the Axes."""
    if not text:
        return
    width = max(int(inches(ax)[0] * 170 / plt.rcParams["font.size"]), 20)
    unbroken = text.replace(" = ", "\u00a0=\u00a0")  # keeps "p = 0.01" on one line
    text = textwrap.fill(unbroken, width).replace("\u00a0", " ")
    box = {"fc": "white", "alpha": 0.75, "lw": 0, "pad": 1.5}
    corner: dict[str, Any] = {
        "xycoords": "axes fraction",
        "textcoords": "offset points",
        "va": "top",
    }
    ax.annotate(
        text,
        (0, 1),
        (3, -3),
        fontsize="x-small",
        color="black",
        bbox=box,
        in_layout=False,
        parse_math=False,
        **corner,
    )


def colour_bar(image: Any, label: str) -> Any:
    """Add a narrow colour bar beside an image, and return it."""
    bar = image.axes.figure.colorbar(image, ax=image.axes, pad=0.02, fraction=0.045, aspect=25)
    bar.set_label(label, parse_math=False, fontsize="small", labelpad=2)
    bar.ax.tick_params(labelsize="small", length=2, pad=1.5)
    if isinstance(bar.formatter, ScalarFormatter):  # short numbers leave the room to the image
        bar.locator = MaxNLocator(4, steps=[1, 2, 5, 10])
        bar.formatter.set_powerlimits((-2, 3))
        bar.ax.yaxis.offsetText.set(fontsize="x-small", ha="left")
        bar.ax.yaxis.set_offset_position("left")
    return bar


def check_alpha(alpha: float | None) -> None:
    """Refuse a value that is no false discovery rate."""
    if alpha is not None:
        check_number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, or None")


def is_latent(result: EvolutionarySpectrum, channel: Channel) -> bool:
    """Tell whether a channel's power is measured above a noise floor."""
    spiking = channel_index(channel, result.channel_names) < result.annotations["n_ensembles"]
    return spiking and "dispersion" in result.annotations


class Support:
    """The tests of some channels' power and some pairs' coupling, at one false discovery rate."""

    def __init__(
        self,
        result: EvolutionarySpectrum,
        alpha: float | None,
        channels: Sequence[Channel] = (),
        pairs: Sequence[tuple[Channel, Channel]] = (),
    ) -> None:
        check_alpha(alpha)
        self.alpha, tests = alpha, dict[tuple[Channel, Channel], Any]()
        shape = len(result.times), len(result.frequencies)
        self.is_pooled = False  # whether each window has to take the tests of all windows
        if alpha is not None and result.has_statistics:
            if shape[0] > 1 and not analysis_of(result).has_segments:
                result, self.is_pooled = result.average(), True
            tests |= {(c, c): result.power_p_values(c) for c in channels if is_latent(result, c)}
            tests |= {pair: result.p_values(*pair, pooled=True) for pair in pairs}
        passed = q_values(np.array([p.magnitude for p in tests.values()])) < (alpha or 0)
        self._detected = {
            key: np.broadcast_to(mask, shape) for key, mask in zip(tests, passed, strict=True)
        }
        self.tested = result

    def detected(self, i: Channel, j: Channel) -> np.ndarray | None:
        """Return the mask of the points with power (i = j) or coupling; None without a test."""
        return self._detected.get((i, j))
