"""Power and coherence, pooled over time."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from elephant_ppmt_adapters.basics.argument_types import Channel

from ..estimators.checks import check_level
from ..result.evolutionary import EvolutionarySpectrum, pooled_of
from .style import MUTED, axes, legend, title_of, unit_of
from .support import Support, is_latent


def spectrum(
    result: EvolutionarySpectrum,
    i: Channel,
    *,
    level: float = 0.95,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw pooled power with its interval; an ensemble's where detected, over its floor.

    See Also
    --------
    spectrogram : The same over time.

    Examples
    --------
    >>> ax = plots.spectrum(result, "units")
    """
    pooled = pooled_of(result)
    return draw_spectrum(pooled, i, level, Support(pooled, alpha, channels=[i]), ax)


def coherence(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    *,
    level: float = 0.95,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw pooled coherence with its interval where determined, beside the classical one.

    See Also
    --------
    coherogram : The same over time.

    Examples
    --------
    >>> ax = plots.coherence(result, "units", "lfp")
    """
    pooled = pooled_of(result)
    return draw_coherence(pooled, i, j, level, Support(pooled, alpha, [i, j], [(i, j)]), ax)


def draw_pooled_phase(
    pooled: EvolutionarySpectrum, i: Channel, j: Channel, support: Support, ax: Axes
) -> None:
    """Draw the pooled phase where coupling is detected."""
    phases, shown = pooled.phase(i, j).magnitude[0], support.detected(i, j)
    axes(ax, f"{title_of(pooled, i, j)}, pooled", "Frequency (Hz)", "Phase (rad), 0 at the peak")
    frequencies = pooled.frequencies.magnitude
    ax.plot(frequencies, phases if shown is None else np.where(shown[0], phases, np.nan), ".")
    ax.set(xlim=(0, frequencies[-1]), ylim=(-np.pi, np.pi))


def draw_spectrum(
    pooled: EvolutionarySpectrum, i: Channel, level: float, support: Support, ax: Axes | None
) -> Axes:
    """Draw `spectrum` with tests that are already made."""
    check_level(level)
    signal, latent, shown = pooled.psd(i), is_latent(pooled, i), support.detected(i, i)
    limits = (
        [limit.magnitude[0] for limit in pooled.psd_interval(i, level)]
        if pooled.has_statistics
        else None
    )
    others = {"spiking noise": (pooled.noise_floor(i).magnitude[0], "--")} if latent else {}
    if shown is not None and limits:
        others["upper limit where undetected"] = np.where(shown[0], np.nan, limits[1]), ":"
    ax = axes(ax, f"{title_of(pooled, i)}, pooled", "Frequency (Hz)", f"Power ({unit_of(signal)})")
    _curve(
        ax,
        pooled,
        signal.magnitude[0],
        shown,
        limits,
        level,
        "latent power" if latent else "power",
        others,
    )
    drawn = np.concatenate(
        [
            signal.magnitude[0, slice(None) if shown is None else shown[0]],
            *(curve for curve, _ in others.values()),
        ]
    )
    if len(drawn := drawn[drawn > 0]):
        ax.set_yscale("log")
        ax.set_ylim(max(drawn.min() / 2, drawn.max() * 1e-6), 2 * drawn.max())
    return ax


def draw_coherence(
    pooled: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    level: float,
    support: Support,
    ax: Axes | None,
) -> Axes:
    """Draw `coherence` with tests that are already made."""
    check_level(level)
    limits, shown, others = None, None, dict[str, tuple[np.ndarray, str]]()
    if pooled.has_statistics:
        limits = [limit.magnitude[0] for limit in pooled.coherence_interval(i, j, level)]
    if latent := [c for c in (i, j) if is_latent(pooled, c)]:
        others["classical"] = pooled.classical_coherence(i, j).magnitude[0], "-"
    if (coupled := support.detected(i, j)) is not None:
        powers = [detected for c in latent if (detected := support.detected(c, c)) is not None]
        shown = pooled.determined(i, j) & (coupled | np.all(powers, axis=0))
        if (vague := (coupled & ~shown)[0]).any():
            others["coupled, size undetermined"] = np.where(vague, 0.02, np.nan), "|"
    ax = axes(ax, f"{title_of(pooled, i, j)}, pooled", "Frequency (Hz)", "Coherence")
    name = "latent coherence" if latent else "coherence"
    _curve(
        ax,
        pooled,
        pooled.coherence(i, j).magnitude[0],
        shown,
        limits,
        level,
        name,
        others,
    )
    ax.set_ylim(0, 1)
    return ax


def _curve(
    ax: Axes,
    pooled: EvolutionarySpectrum,
    values: np.ndarray,
    shown: np.ndarray | None,
    limits: list[np.ndarray] | None,
    level: float,
    name: str,
    others: dict[str, tuple[np.ndarray, str]],
) -> None:
    frequencies = pooled.frequencies.magnitude
    shown = np.ones(len(values), dtype=bool) if shown is None else shown[0]
    # The first line holds all values, and marks those that a line would not reach.
    alone = shown & ~np.pad(shown, 1)[2:] & ~np.pad(shown, 1)[:-2]
    (dots,) = ax.plot(frequencies, values, ".", markevery=np.flatnonzero(alone).tolist())
    for label, (curve, style) in others.items():
        ax.plot(frequencies, curve, style, color=MUTED, linewidth=1, label=label)
    label = name if limits is None else f"{name} ({100 * level:g}% interval)"
    ax.plot(frequencies, np.where(shown, values, np.nan), color=dots.get_color(), label=label)
    if limits is not None:
        _shade(ax, frequencies, np.where(shown, limits, np.nan), dots.get_color())
    ax.set_xlim(0, frequencies[-1])
    legend(ax)


def _shade(ax: Axes, frequencies: np.ndarray, limits: np.ndarray, colour: ColorType) -> None:
    """Shade an interval, with some width also at a lone frequency."""
    edges = np.ravel(frequencies[:, None] + frequencies[0] * np.array([-0.25, 0.25]))
    low, high = np.repeat(limits, 2, axis=1)
    ax.fill_between(edges, low, high, color=colour, alpha=0.25, linewidth=0)
