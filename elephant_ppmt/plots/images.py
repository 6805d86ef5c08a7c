"""Power, coherence and phase over time and frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch, Rectangle

from elephant_ppmt_adapters.neo_types import Channel
from elephant_ppmt_adapters.physical_units import seconds
from elephant_ppmt_adapters.time_grid import runs_of

from ..result import EvolutionarySpectrum
from .style import (
    MASKED,
    PHASES,
    UNDETERMINED,
    Support,
    axes,
    label_phases,
    legend,
    name_of,
    short,
    title_of,
    unit_of,
)

_DECIBEL_RANGE = 40.0
_FADED = 0.6  # the opacity of a value whose interval is wide
# The top of this colour map is too like the mask.
_POWERS = ListedColormap(colormaps["magma"](np.linspace(0, 0.9, 256)))


def spectrogram(
    result: EvolutionarySpectrum, i: Channel, *, alpha: float | None = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw a channel's power over time and frequency, in decibels; an ensemble's where detected.

    See Also
    --------
    spectrum : The same, pooled over time.

    Examples
    --------
    >>> ax = plots.spectrogram(result, "lfp")
    """
    return draw_spectrogram(result, i, Support(result, alpha, channels=[i]), ax)


def coherogram(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    *,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw coherence over time and frequency, where it is detected; faded if known only roughly.

    See Also
    --------
    coherence : The same, pooled over time.

    Examples
    --------
    >>> ax = plots.coherogram(result, "units", "lfp")
    """
    return draw_coherogram(result, i, j, Support(result, alpha, pairs=[(i, j)]), ax)


def phase(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    *,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw phase over time and frequency on a cyclic colour map, where coupling is detected.

    See Also
    --------
    phase_histogram : The phases of single spikes.

    Examples
    --------
    >>> ax = plots.phase(result, "units", "lfp")
    """
    return draw_phase(result, i, j, Support(result, alpha, pairs=[(i, j)]), ax)


def draw_spectrogram(
    result: EvolutionarySpectrum, i: Channel, support: Support, ax: Axes | None
) -> Axes:
    """Draw `spectrogram` with tests that are already made."""
    signal, shown = result.psd(i), support.detected(i, i)
    decibels = 10 * np.log10(signal.magnitude.astype(float).clip(1e-300))
    seen = decibels[shown if shown is not None and shown.any() else np.isfinite(decibels)]
    low, high = np.percentile(seen, [1, 99.9]) if len(seen) else (0, 0)
    # A range of 10 dB at least, so that small differences do not look large.
    scale = ScalarMappable(Normalize(np.clip(low, high - _DECIBEL_RANGE, high - 10), high), _POWERS)
    label = f"Power (dB re 1 {unit_of(signal)})".replace("1 1/", "1/")
    masks = {f"no latent power detected ({support.criterion})": MASKED}
    title = title_of(result, i) + support.pooling(i, i)
    return _image(result, decibels, shown, masks, scale, label, title, ax)[0]


def draw_coherogram(
    result: EvolutionarySpectrum, i: Channel, j: Channel, support: Support, ax: Axes | None
) -> Axes:
    """Draw `coherogram` with tests that are already made."""
    coupled, values = support.detected(i, j), result.coherence(i, j).magnitude
    masks, opacity = {f"no coupling detected ({support.criterion})": MASKED}, None
    is_open = np.zeros(1, dtype=bool)
    if coupled is not None:
        opacity = _certainty(support.tested, i, j) * coupled
        is_open = coupled & (opacity == 0)
        masks |= (
            {"coupled, size undetermined (faded: only roughly known)": UNDETERMINED}
            if (coupled & (opacity < 1)).any()
            else {}
        )
    scale = ScalarMappable(Normalize(0, 1), "viridis")
    title = title_of(result, i, j) + support.pooling(i, j)
    ax = _image(result, values, opacity, masks, scale, "Coherence", title, ax)[0]
    if is_open.any():
        _show(
            ax, result, np.where(is_open, 0, np.nan), cmap=ListedColormap([UNDETERMINED]), zorder=-1
        )
    return ax


def _certainty(result: EvolutionarySpectrum, i: Channel, j: Channel) -> np.ndarray:
    """Return 1 where coherence is determined, and less where it is roughly known."""
    low, high = (limit.magnitude for limit in result.coherence_interval(i, j))
    is_rough = high - low < 0.9
    return np.where(result.determined(i, j), 1, _FADED * is_rough)


def draw_phase(
    result: EvolutionarySpectrum, i: Channel, j: Channel, support: Support, ax: Axes | None
) -> Axes:
    """Draw `phase` with tests that are already made."""
    values, scale = result.phase(i, j).magnitude, ScalarMappable(Normalize(-np.pi, np.pi), PHASES)
    masks, shown = {f"no coupling detected ({support.criterion})": MASKED}, support.detected(i, j)
    title = title_of(result, i, j) + support.pooling(i, j)
    ax, bar = _image(result, values, shown, masks, scale, "", title, ax)
    bar.ax.set_title(short(name_of(result, j)), fontsize="small", parse_math=False)
    label_phases(bar.ax.yaxis)
    return ax


def _extent(result: EvolutionarySpectrum) -> tuple[float, float, float, float]:
    times, frequencies = result.times.magnitude, result.frequencies.magnitude
    span = seconds(result.annotations["t_stop"] - result.annotations["t_start"], "span")
    half = (times[1] - times[0] if len(times) > 1 else span) / 2
    return (
        times[0] - half,
        times[-1] + half,
        frequencies[0] / 2,
        frequencies[-1] + frequencies[0] / 2,
    )


def _show(ax: Axes, result: EvolutionarySpectrum, values: np.ndarray, **options: Any) -> None:
    ax.imshow(
        np.ma.masked_invalid(values.T),
        origin="lower",
        aspect="auto",
        interpolation="antialiased" if max(values.shape) > 300 else "nearest",
        interpolation_stage="rgba",  # a mean of phases is no phase
        extent=_extent(result),
        **options,
    )


def _image(
    result: EvolutionarySpectrum,
    values: np.ndarray,
    shown: np.ndarray | None,
    masks: dict[str, str],
    scale: ScalarMappable,
    label: str,
    title: str,
    ax: Axes | None,
) -> tuple[Axes, Colorbar]:
    ax = axes(ax, title, "Time (s)", "Frequency (Hz)")
    ax.set_facecolor(MASKED)
    _show(
        ax,
        result,
        values,
        cmap=scale.get_cmap(),
        norm=scale.norm,
        alpha=None if shown is None else np.where(np.isnan(values), 1.0, shown).T,
    )
    handles = [Patch(fc=colour, ec="0.5", lw=0.5, label=text) for text, colour in masks.items()]
    handles = [] if shown is None else handles
    handles += _mark_pooled(ax, result, steady_columns(values))
    legend(ax, handles + _hatch_gaps(ax, result, np.isnan(values[:, 0])))
    return ax, ax.figure.colorbar(scale, ax=ax, label=label, pad=0.02)


def steady_columns(values: np.ndarray) -> np.ndarray:
    """Return the mask of the frequencies at which all windows (window, frequency) are alike."""
    known = values[np.isfinite(values[:, 0])]
    return np.asarray((np.abs(known - known[:1]) <= 1e-4).all(axis=0) & bool(len(known)))


def _mark_pooled(ax: Axes, result: EvolutionarySpectrum, is_pooled: np.ndarray) -> list[Patch]:
    """Veil the frequencies that have one value for all the time, but for a strip at the end.

    What changes then stands out. Return the entry in the legend, if there is anything to mark.
    """
    if is_pooled.all() or not is_pooled.any():
        return []
    start, stop, bottom, top = _extent(result)
    veil: dict[str, Any] = {"fc": "white", "alpha": 0.85, "lw": 0}
    for low, high in bottom + runs_of(is_pooled) * (top - bottom) / len(is_pooled):
        ax.add_patch(Rectangle((start, low), 0.96 * (stop - start), high - low, **veil))
    return [Patch(label="steady: see right edge", fc="white", ec="0.5", lw=0.5)]


def _hatch_gaps(ax: Axes, result: EvolutionarySpectrum, missing: np.ndarray) -> list[Patch]:
    """Hatch the `missing` windows; return their entry in the legend, if there are any."""
    start, stop, bottom, top = _extent(result)
    hatched: dict[str, Any] = {"fc": "white", "ec": "0.6", "hatch": "///", "lw": 0}
    for first, last in start + runs_of(missing) * (stop - start) / len(missing):
        ax.add_patch(Rectangle((first, bottom), last - first, top - bottom, **hatched))
    return [Patch(label="no data", **hatched)] if missing.any() else []
