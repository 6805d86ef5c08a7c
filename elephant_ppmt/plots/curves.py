"""Curves that pool all windows: power, coherence, coupled power and the spikes' phases."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from elephant_ppmt_adapters.diagnostics import warn_once
from elephant_ppmt_adapters.neo_types import Channel, Frequency

from ..core.options import check_count, check_level
from ..core.windows import Pair
from ..result.evolutionary import EvolutionarySpectrum, pooled_of
from ..result.measures import LockingTable
from ..result.tables import whole_spectra
from ..stats.band import coupled_density
from ..stats.estimate import interval_of_square
from .style import (
    MUTED,
    PALE,
    Support,
    axes,
    is_latent,
    legend,
    name_of,
    remark,
    short,
    title_of,
    unit_of,
)


def spectrum(
    result: EvolutionarySpectrum,
    i: Channel,
    *,
    level: float = 0.95,
    alpha: float | None = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw a channel's pooled power with its confidence interval.

    An ensemble's latent power stands beside its spiking noise, and is paler where it is not
    detected.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i : int or str
        The channel, by index or name.
    level : float
        The confidence level of the intervals.
    alpha : float or None
        The false discovery rate at which latent power counts as detected. None makes no test.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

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
    """Draw pooled coherence with its confidence interval, beside the classical coherence.

    It is paler where it is undetermined.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i, j : int or str
        The two channels, by index or name.
    level : float
        The confidence level of the intervals.
    alpha : float or None
        None draws the whole curve in full colour.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

    See Also
    --------
    coherogram : The same over time.

    Examples
    --------
    >>> ax = plots.coherence(result, "units", "lfp")
    """
    pooled = pooled_of(result)
    return draw_coherence(pooled, i, j, level, Support(pooled, alpha, [i, j], [(i, j)]), ax)


def draw_spectrum(
    pooled: EvolutionarySpectrum, i: Channel, level: float, support: Support, ax: Axes | None
) -> Axes:
    """Draw `spectrum` with tests that are already made."""
    check_level(level)
    signal, frequencies, latent = pooled.psd(i), pooled.frequencies.magnitude, is_latent(pooled, i)
    limits = pooled.psd_interval(i, level) if pooled.has_statistics else None
    ax = axes(ax, f"{title_of(pooled, i)}, pooled", "Frequency (Hz)", f"Power ({unit_of(signal)})")
    values = signal.magnitude[0]
    _curve(ax, frequencies, values, limits, support.detected(i, i), "latent" * latent)
    if latent:
        noise = pooled.noise_floor(i).magnitude[0]
        ax.plot(frequencies, noise, "--", color=MUTED, label="spiking noise")
        values = np.append(values, noise)
    if len(values := values[values > 0]):
        ax.set_yscale("log")
        ax.set_ylim(max(values.min() / 2, values.max() * 1e-6), 2 * values.max())
    legend(ax)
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
    frequencies, latent = pooled.frequencies.magnitude, is_latent(pooled, i) or is_latent(pooled, j)
    limits = pooled.coherence_interval(i, j, level) if pooled.has_statistics else None
    is_known = None if support.detected(i, j) is None else pooled.determined(i, j)
    ax = axes(ax, f"{title_of(pooled, i, j)}, pooled", "Frequency (Hz)", "Coherence")
    _curve(
        ax, frequencies, pooled.coherence(i, j).magnitude[0], limits, is_known, "latent" * latent
    )
    if latent:
        classical = pooled.classical_coherence(i, j).magnitude[0]
        ax.plot(frequencies, classical, color=MUTED, label="classical", zorder=1.5)
    highest = max(np.nanmax(line.get_ydata(), initial=0) for line in ax.lines)
    least_top = 0.25 if latent else 0.05  # chance values must not fill the panel
    ax.set_ylim(0, np.clip(1.3 * highest, least_top, 1))
    legend(ax)
    return ax


def draw_coupled_density(
    pooled: EvolutionarySpectrum, pair: Pair, level: float, support: Support, ax: Axes
) -> None:
    """Draw the pooled coupled power per hertz. It is paler where no coupling is detected."""
    frequencies = pooled.frequencies.magnitude
    density = coupled_density(whole_spectra(pooled, [pair], range(len(frequencies)))[pair], pair)
    label = f"Coupled power ({unit_of(pooled.psd(pair[0]))})"
    axes(ax, f"{title_of(pooled, *pair)}, pooled", "Frequency (Hz)", label)
    _curve(
        ax,
        frequencies,
        density.value[0],
        interval_of_square(density, level),
        support.detected(*pair),
    )
    ax.axhline(0, color=MUTED, linewidth=0.6)


def _curve(
    ax: Axes,
    frequencies: np.ndarray,
    values: np.ndarray,
    limits: Any,
    is_certain: np.ndarray | None,
    label: str = "",
) -> None:
    """Draw an unbroken curve. Outside a mask (1, frequency) it is pale, and has no interval."""
    (line,) = ax.plot(frequencies, values, alpha=PALE)
    is_certain = np.ones(len(values), dtype=bool) if is_certain is None else is_certain[0]
    # Each frequency has the curve half of the way to its neighbours, so that a lone one shows.
    finer = (frequencies[:, None] + frequencies[0] * np.array([-0.5, 0, 0.5])).ravel()

    def certain(curve: Any) -> np.ndarray:
        return np.where(
            is_certain.repeat(3), np.interp(finer, frequencies, np.ravel(np.asarray(curve))), np.nan
        )

    ax.plot(finer, certain(values), color=line.get_color(), label=label)
    if limits is not None:
        low, high = map(certain, limits)
        ax.fill_between(finer, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set_xlim(0, frequencies[-1])


def phase_histogram(
    result: EvolutionarySpectrum,
    i: Channel,
    j: Channel,
    low: Frequency,
    high: Frequency,
    *,
    n_bins: int = 18,
    ax: Axes | None = None,
) -> Axes:
    """Draw how many spikes fall at each phase of a signal's band, as `phase_locking` finds it.

    The cycle is drawn twice, so that a peak at the trough is not cut in two. The dashed line is
    the count without locking, and the black one the mean phase, in its 95% confidence interval.

    Parameters
    ----------
    result : EvolutionarySpectrum
        The result to draw.
    i, j : int or str
        An ensemble and a signal, by index or name.
    low, high : Quantity or float
        The edges of the band. A bare number is in hertz.
    n_bins : int
        Bins in one cycle.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn into.

    See Also
    --------
    elephant_ppmt.EvolutionarySpectrum.phase_locking : The PLV and PPC of these phases.

    Examples
    --------
    >>> ax = plots.phase_histogram(result, "units", "lfp", 6, 10)
    """
    check_count("n_bins", n_bins)
    spikes, signal = sorted(result.channel_names.index(name_of(result, c)) for c in (i, j))
    spec = LockingTable(result, low, high, [(spikes, signal)], level=0.95)
    row = {name: values[0] for name, values in spec.whole.columns.items()}
    counts, edges = np.histogram(spec.phases(), n_bins, (-np.pi, np.pi))

    title = "{}, {:g} to {:g} Hz".format(title_of(result, spikes, signal), *spec.edges)

    ax = axes(ax, title, f"Phase of {short(name_of(result, signal))}", "Spikes")
    for turn, opacity in ((0, 1), (2 * np.pi, 0.55)):
        ax.bar(edges[:-1] + turn, counts, np.diff(edges), align="edge", color="C0", alpha=opacity)
    ax.axhline(counts.mean(), color=MUTED, linestyle="--")
    if row["phase_high"] - row["phase_low"] < np.pi:
        ax.axvline(row["phase"], color="black")
        ax.axvspan(row["phase_low"], row["phase_high"], color="black", alpha=0.15, linewidth=0)
    ax.set_xticks(np.arange(3) * np.pi, ["peak", "trough", "peak"])
    ax.set(xlim=(-np.pi, 3 * np.pi), ylim=(0, 1.3 * max(counts.max(), 1)))
    remark(ax, "{n_spikes:,} spikes, PLV {plv:.2f}, PPC {ppc:.3f}, p = {p:.2g}".format(**row))
    warn_once(spec.diagnostics)
    return ax
