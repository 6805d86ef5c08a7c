"""What all figures share: axes, titles, colours, legends, and the points that the data supports."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from elephant_ppmt_adapters.neo_types import Channel

from ..core.options import check_number
from ..io.packing import analysis_of
from ..prepare.settings import channel_index
from ..result import EvolutionarySpectrum
from ..result.evolutionary import pooled_of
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
_WORTH_A_PANEL = 0.05  # coherence


class _Figure(Figure):
    """A figure that a notebook shows once, and not both as a cell's value and as pyplot's."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def axes(ax: Axes | None, title: str, x_label: str, y_label: str) -> Axes:
    """Return labelled Axes, in a new figure if none are given."""
    if ax is None:
        ax = sized(None, 6.4, 3.8).add_subplot()
    ax.set_title(title, parse_math=False, fontsize="medium")
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    return ax


def sized(figure: Figure | None, width: float, height: float) -> Figure:
    """Return an empty figure, or a new one, at a size in inches."""
    figure = figure or plt.figure(FigureClass=_Figure)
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
    """Mark an axis of phases with the places in the second channel's cycle."""
    quarters = np.arange(-2 * turns, 2 * turns + 1)
    names = np.array(["0 (peak)", "falling", "\u00b1\u03c0 (trough)", "rising"])
    axis.set_ticks(quarters * np.pi / 2, names[quarters % 4].tolist())


def legend(ax: Axes, handles: list[Any] | None = None) -> None:
    """Add a small legend above the data: of some handles, or of all labelled lines, if any."""
    if not (handles := ax.get_legend_handles_labels()[0] if handles is None else handles):
        return
    place: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0,
        "frameon": False,
    }
    box = ax.legend(handles=handles, ncols=2, fontsize="x-small", columnspacing=1, **place)
    for text in box.get_texts():
        text.set_parse_math(False)
    n_lines = -(-len(handles) // 2)
    ax.set_title(ax.get_title(), parse_math=False, fontsize="medium", pad=8 + 10.5 * n_lines)


def check_alpha(alpha: float | None) -> None:
    """Refuse a value that is no false discovery rate."""
    if alpha is not None:
        check_number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, or None")


def is_latent(result: EvolutionarySpectrum, channel: Channel) -> bool:
    """Tell whether a channel's power is measured above a noise floor."""
    spiking = channel_index(channel, result.channel_names) < result.annotations["n_ensembles"]
    return spiking and "dispersion" in result.annotations


class Support:
    """The tests of some channels' power and some pairs' coupling, corrected all together."""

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
        """Return the mask of the points with power (i = j) or coupling; None if all are shown."""
        return self._detected.get((i, j))

    def shows(self, i: Channel, j: Channel) -> bool:
        """Tell whether any point has power (i = j) or coupling."""
        return (detected := self.detected(i, j)) is None or bool(detected.any())

    def has_coherence(self, i: Channel, j: Channel) -> bool:
        """Tell whether any point has a coherence to draw."""
        if (coupled := self.detected(i, j)) is None:
            return True
        for result in (self.tested, pooled_of(self.tested)):
            is_clear = result.coherence_interval(i, j)[0].magnitude > _WORTH_A_PANEL
            if (coupled & is_clear & result.determined(i, j)).any():
                return True
        return False

    def pooling(self, i: Channel, j: Channel) -> str:
        """Return the end of a title, which says how sharp in time the detected points are."""
        shown = self.detected(i, j)
        if shown is None or not shown.any() or len(shown) == 1:
            return ""
        if self.is_pooled:
            return "; masked by the tests of all windows"
        usual = np.median(self.tested.pooled_time(i, j).magnitude[shown])
        return f"; a point typically pools {usual:.4g} s"

    @property
    def criterion(self) -> str:
        """How the points were tested, for a legend."""
        return f"false discovery rate {100 * (self.alpha or 0):g}%"
