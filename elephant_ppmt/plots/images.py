"""Maps over time and frequency. They show all values, and outline those that are significant."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.patches import Rectangle
from scipy import ndimage

from elephant_ppmt_adapters.diagnostics import collecting
from elephant_ppmt_adapters.neo_types import Channel
from elephant_ppmt_adapters.time_grid import runs_of

from ..core.time_course import MANY_TRIALS
from ..io.neo_block import find_signal
from ..io.packing import analysis_of
from ..prepare.settings import channel_index
from ..result import EvolutionarySpectrum
from ..result.cluster_tests import Clusters, cluster_test
from ..stats.contrasts import q_values
from ..stats.pointwise import span_p_values
from .style import (
    BLANK,
    MUTED,
    PHASES,
    Support,
    axes,
    colour_bar,
    is_latent,
    remark,
    short,
    title_of,
    unit_of,
)

_DECIBEL_RANGE = 40.0
_TOP = 99  # the percentile at the end of a colour scale, so that a few points do not set it
_OUTLINE_STEPS = 40  # along the time axis, that a journal's column can show


def spectrogram(
    result: EvolutionarySpectrum, i: Channel, *, alpha: float | None = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw a channel's power over time and frequency, in decibels.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i : int or str
        The channel, by index or name.
    alpha : float or None
        The false discovery rate at which an ensemble's latent power is outlined. None makes no
        test.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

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
    """Draw coherence over time and frequency. It is paler where it is undetermined.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i, j : int or str
        The two channels, by index or name.
    alpha : float or None
        The false discovery rate at which coupling is outlined. None makes no test.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

    See Also
    --------
    coherence : The same, pooled over time.
    coupled_power : A map that also sparse units have.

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
    """Draw phase over time and frequency, on a cyclic colour map. It is paler without coupling.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i, j : int or str
        The two channels, by index or name.
    alpha : float or None
        The false discovery rate at which coupling is outlined. None makes no test.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

    See Also
    --------
    phase_histogram : The phases of single spikes.

    Examples
    --------
    >>> ax = plots.phase(result, "units", "lfp")
    """
    support = Support(result, alpha, pairs=[(i, j)])
    coupled = support.detected(i, j)
    ax = axes(ax, title_of(result, i, j), "Time (s)", "Frequency (Hz)")
    values = result.phase(i, j).magnitude
    image = _show(ax, result, values, coupled, cmap=PHASES, vmin=-np.pi, vmax=np.pi)
    colour_bar(image, "Phase (rad)").set_ticks(
        [-np.pi, 0, np.pi], labels=["\u2212\u03c0", "0", "\u03c0"]
    )
    _outline(ax, _regions(result, coupled), "black")
    _remarks(ax, coupled, _pooling(support, i, j))
    return ax


def coupled_power(
    result: EvolutionarySpectrum, i: Channel, j: Channel, *, ax: Axes | None = None
) -> Axes:
    """Draw the map of coupled power, with its significant parts outlined.

    In trials, those are the clusters of `cluster_test` with p of 0.05 or less. In a continuous
    recording they are the coupled points, at a false discovery rate of 5%.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i, j : int or str
        The two channels, by index or name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

    See Also
    --------
    elephant_ppmt.EvolutionarySpectrum.coupled_power : The values.
    clusters : A difference of such maps.

    Examples
    --------
    >>> ax = plots.coupled_power(task, "units", "lfp")
    """
    return draw_coupled_power(result, i, j, 0.05, ax)


def clusters(clusters: Clusters, *, ax: Axes | None = None) -> Axes:
    """Draw the map of a cluster test, with the clusters of p = 0.05 or less outlined.

    A pooled test is drawn as a curve, with those clusters shaded.

    Parameters
    ----------
    clusters : Clusters
        What `cluster_test` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

    See Also
    --------
    elephant_ppmt.cluster_test : Makes the clusters.

    Examples
    --------
    >>> ax = plots.clusters(cluster_test(task, baseline=(-1 * pq.s, 0 * pq.s)))
    """
    if not isinstance(clusters, Clusters):
        raise TypeError(
            f"clusters must be what cluster_test returned; got {type(clusters).__name__}"
        )
    signal, about = clusters.difference, clusters.difference.annotations
    found = clusters.table[clusters.table["p"] <= 0.05]
    is_difference = about["contrast"] != "against none"
    name = {"coupled_power": "Coupled power", "power": "Power"}.get(about["measure"], "Squared CSD")
    label = "\u0394 " * is_difference + f"{name} ({unit_of(signal)})"
    title = " ~ ".join(map(short, about["channels"])) + f"\n{about['contrast']}" * is_difference
    frequencies = signal.array_annotations["frequency"].magnitude

    if len(signal) == 1:
        is_found = None  # a curve's clusters are shaded, and have no outline
        ax = axes(ax, title, "Frequency (Hz)", label)
        ax.plot(frequencies, signal.magnitude[0])
        ax.axhline(0, color=MUTED, linewidth=0.6)
        for row in found.itertuples():
            ax.axvspan(row.low, row.high, alpha=0.2, linewidth=0)
        ax.set_xlim(0, frequencies[-1])
    else:
        ax = axes(ax, title, "Time (s)", "Frequency (Hz)")
        is_found = np.isin(clusters.labels.magnitude, found["label"])
        top = _scale_top(np.abs(signal.magnitude), is_found)
        colours = "RdBu_r" if is_difference else "viridis"
        norm = Normalize(-top * is_difference, top)
        if about["measure"] == "power":  # which falls steeply with frequency
            norm = SymLogNorm(top / 100, vmin=-top, vmax=top)
        extent = _extent(signal.times.magnitude, float(signal.sampling_period), frequencies)
        image = _image(ax, signal.magnitude, extent, None, cmap=colours, norm=norm)
        colour_bar(image, label)
        _outline(ax, is_found, "black" if is_difference else "white")
        _mark_event(ax, "black" if is_difference else "white")
    p = ", ".join(f"{value:.2g}" for value in found["p"][:3]) + ", \u2026" * (len(found) > 3)
    _remarks(ax, is_found, f"p = {p}" if len(found) else "no significant cluster")
    return ax


def draw_spectrogram(
    result: EvolutionarySpectrum, i: Channel, support: Support, ax: Axes | None
) -> Axes:
    """Draw `spectrogram` with tests that are already made."""
    signal = result.psd(i)
    decibels = 10 * np.log10(signal.magnitude.astype(float).clip(1e-300))
    seen = decibels[np.isfinite(decibels)]
    low, high = np.percentile(seen, [2, 99.9]) if len(seen) else (0, 0)
    if is_latent(result, i) and len(seen):
        # What lies far under the noise should look like nothing.
        noise = 10 * np.log10(np.nanmedian(result.noise_floor(i).magnitude))
        low, high = max(low, noise - 15), max(high, noise)
    low = np.clip(low, high - _DECIBEL_RANGE, high - 10)  # small differences must not look large

    ax = axes(ax, title_of(result, i), "Time (s)", "Frequency (Hz)")
    image = _show(ax, result, decibels, None, cmap="magma", vmin=low, vmax=high)
    colour_bar(image, f"Power (dB, {unit_of(signal)})")
    detected = support.detected(i, i)
    _outline(ax, _regions(result, detected), "white")
    _remarks(ax, detected, _pooling(support, i, i) if is_latent(result, i) else "")
    return ax


def draw_coherogram(
    result: EvolutionarySpectrum, i: Channel, j: Channel, support: Support, ax: Axes | None
) -> Axes:
    """Draw `coherogram` with tests that are already made."""
    coupled, values = support.detected(i, j), result.coherence(i, j).magnitude
    is_known = (
        None if coupled is None else np.broadcast_to(support.tested.determined(i, j), values.shape)
    )
    ax = axes(ax, title_of(result, i, j), "Time (s)", "Frequency (Hz)")
    image = _show(
        ax,
        result,
        values,
        is_known,
        cmap="viridis",
        vmin=0,
        vmax=min(_scale_top(values, coupled), 1),
    )
    colour_bar(image, "Coherence")
    _outline(ax, _regions(result, coupled), "black")
    _remarks(ax, coupled, _pooling(support, i, j))
    return ax


def draw_coupled_power(
    result: EvolutionarySpectrum, i: Channel, j: Channel, alpha: float | None, ax: Axes | None
) -> Axes:
    """Draw `coupled_power`, with an outline at some level or without one."""
    signal, coupled = result.coupled_power(i, j), None
    span, remarks = float(signal.annotations["span"]), []
    if alpha is not None and np.isfinite(signal.magnitude).any():
        with collecting() as diagnostics:
            coupled = _coupled_points(result, (i, j), span, alpha)
        remarks += ["none found"] * (not coupled.any())
        remarks += ["much is evoked" for found in diagnostics if found.code == "coupling-evoked"]

    ax = axes(ax, title_of(result, i, j), "Time (s)", "Frequency (Hz)")
    top = _scale_top(signal.magnitude, coupled)
    image = _show(ax, result, signal.magnitude, None, cmap="viridis", vmin=0, vmax=top)
    colour_bar(image, f"Coupled power ({unit_of(signal)})")
    _outline(ax, _regions(result, coupled), "white")
    _remarks(ax, coupled, f"points pool {span:.4g} s", *remarks)
    return ax


def _coupled_points(
    result: EvolutionarySpectrum, pair: tuple[Channel, Channel], span: float, alpha: float
) -> np.ndarray:
    """Return the mask of the significant points of a map in which each pools `span` seconds."""
    if result.annotations["averaged"]:
        return np.asarray(q_values(result.p_values(*pair).magnitude) < alpha)
    analysis = analysis_of(result)
    if analysis.grid.n_trials >= MANY_TRIALS:
        found = cluster_test(result, pair=pair)
        return np.isin(found.labels.magnitude, found.table["label"][found.table["p"] <= alpha])
    i, j = sorted(channel_index(channel, result.channel_names) for channel in pair)
    return np.asarray(
        q_values(span_p_values(analysis.window_spectra((i, j)), (i, j), span)) < alpha
    )


def _scale_top(values: np.ndarray, is_found: np.ndarray | None) -> float:
    """Return the end of a colour scale. If a test has found nothing, it lies above the noise."""
    known = np.isfinite(values)
    top = np.percentile(np.abs(values[known]), _TOP) if known.any() else 0
    if is_found is None:
        return float(top) or 1.0
    if (known & is_found).any():
        return float(max(np.percentile(values[known & is_found], 90), top)) or 1.0
    return float(1.5 * top) or 1.0


def _pooling(support: Support, i: Channel, j: Channel) -> str:
    """Return a remark on how sharp in time a map of power (i = j) or coherence is."""
    result = support.tested
    if support.is_pooled:
        return "outline: all windows together"
    if not result.has_statistics or len(result.times) == 1 or not analysis_of(result).has_segments:
        return ""
    spans = result.pooled_time(i, j).magnitude
    whole = float(result.annotations["t_stop"] - result.annotations["t_start"])
    is_steady = (np.nan_to_num(spans, nan=whole) > whole * (1 - 1e-6)).all(axis=0)
    if is_steady.all():
        return "no change in time found"
    usual = np.nanmedian(spans[:, ~is_steady])
    return f"points pool ~{usual:.4g} s" + ", or all time" * bool(is_steady.any())


def _extent(times: np.ndarray, step: float, frequencies: np.ndarray) -> list[float]:
    """Return the left, right, bottom and top of an image."""
    half = frequencies[0] / 2
    return [times[0] - step / 2, times[-1] + step / 2, half, frequencies[-1] + half]


def _show(
    ax: Axes,
    result: EvolutionarySpectrum,
    values: np.ndarray,
    is_certain: np.ndarray | None,
    **colours: Any,
) -> Any:
    """Draw one of a result's maps, with the event of its trials, and return the image."""
    step = float(find_signal(result, "psd").sampling_period.rescale(pq.s))
    extent = _extent(result.times.magnitude, step, result.frequencies.magnitude)
    image = _image(ax, values, extent, is_certain, **colours)
    if result.annotations.get("n_trials", 1) > 1:
        _mark_event(ax, "white" if is_certain is None else "black")
    return image


def _image(
    ax: Axes, values: np.ndarray, extent: Any, is_certain: np.ndarray | None, **colours: Any
) -> Any:
    """Draw values (window, frequency), paler outside a mask. Windows without any are hatched."""
    image = ax.imshow(
        np.ma.masked_invalid(values.T),
        origin="lower",
        aspect="auto",
        interpolation="antialiased" if max(values.shape) > 300 else "nearest",
        interpolation_stage="rgba",  # a mean of phases is no phase
        extent=extent,
        alpha=None if is_certain is None else np.where(is_certain, 1, 0.55).T,
        **colours,
    )
    if np.isnan(values).all(axis=0).any():
        ax.set_facecolor(BLANK)
    start, stop, bottom, top = extent
    hatched: dict[str, Any] = {"fc": "white", "ec": "0.6", "hatch": "///", "lw": 0}
    for first, last in start + runs_of(np.isnan(values).all(axis=1)) * (stop - start) / len(values):
        ax.add_patch(Rectangle((first, bottom), last - first, top - bottom, **hatched))
    return image


def _regions(result: EvolutionarySpectrum, mask: np.ndarray | None) -> np.ndarray | None:
    """Return where most nearby points are in a mask, if the recording is long and continuous.

    The border of each point would be a smear there. Nearby is within one bandwidth of the tapers,
    and one step of the outline in time.
    """
    if mask is None or (n_windows := len(mask) // _OUTLINE_STEPS) <= 1:
        return mask
    grid = analysis_of(result).grid
    if grid.n_trials >= MANY_TRIALS:
        return mask
    odd_sizes = n_windows | 1, round(grid.points_per_band) | 1
    return np.asarray(ndimage.uniform_filter(1.0 * mask, odd_sizes, mode="nearest") > 0.5)


def _outline(ax: Axes, mask: np.ndarray | None, colour: str) -> None:
    """Draw the border of a mask (window, frequency) on the last image, along its points' edges."""
    if mask is None or not mask.any():
        return
    start, stop, bottom, top = ax.images[-1].get_extent()
    padded = np.pad(mask, 1)
    upright = np.argwhere(np.diff(padded, axis=0)[:, 1:-1])[:, None] + [[0, 0], [0, 1]]
    level = np.argwhere(np.diff(padded, axis=1)[1:-1])[:, None] + [[0, 0], [1, 0]]
    size = np.array([stop - start, top - bottom]) / mask.shape
    edges = np.concatenate([upright, level]) * size + [start, bottom]
    width = plt.rcParams["axes.linewidth"] * (1 if len(mask) < 150 else 0.5)
    lines = LineCollection(list(edges), colors=colour, linewidths=width, capstyle="projecting")
    ax.add_collection(lines, autolim=False)


def _remarks(ax: Axes, is_significant: np.ndarray | None, *texts: str) -> None:
    """Write some remarks on an image, and say if most of it is significant.

    The outline then runs around what is not, which a reader would take the wrong way round.
    """
    remarks = [text for text in texts if text]
    if is_significant is not None and is_significant.mean() > 0.5:
        remarks.append(f"{is_significant.mean():.0%} is significant")
    remark(ax, "; ".join(remarks))


def _mark_event(ax: Axes, colour: str) -> None:
    """Draw a line at 0 s, if the trials reach to both sides of it."""
    start, stop = ax.get_xlim()
    if start < 0 < stop:
        ax.axvline(0, color=colour, linestyle="--", linewidth=plt.rcParams["axes.linewidth"])
