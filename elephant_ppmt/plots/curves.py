"""Curves that pool all windows: power, coherence, coupled power and the spikes' phases."""

from __future__ import annotations

import numpy as np
import quantities as pq
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from elephant_ppmt_adapters.diagnostics import collecting, warn_once
from elephant_ppmt_adapters.neo_types import Channel, Frequency

from ..core.options import check_count, check_level
from ..core.windows import Pair
from ..result.evolutionary import EvolutionarySpectrum, pooled_of
from ..result.measures import LockingTable
from ..result.tables import half_bandwidth, whole_spectra
from ..stats.band import coupled_density
from ..stats.estimate import Estimate, interval_of_square
from .style import (
    MUTED,
    Support,
    axes,
    is_latent,
    label_phases,
    legend,
    name_of,
    short,
    title_of,
    unit_of,
)
from .table_plots import draw_time_course

_SPANS = 15  # over the recording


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


def density_of(result: EvolutionarySpectrum, pair: Pair) -> Estimate:
    """Return the pooled coupled power per hertz."""
    return coupled_density(
        whole_spectra(result, [pair], range(len(result.frequencies)))[pair], pair
    )


def draw_by_frequency(
    result: EvolutionarySpectrum, pair: Pair, level: float, coupled: np.ndarray | None, ax: Axes
) -> None:
    """Draw the pooled coupled power with its interval, and mark where it is `coupled`."""
    density, frequencies = density_of(result, pair), result.frequencies.magnitude
    values = density.value[0]
    low, high = (limit[0] for limit in interval_of_square(density, level))
    axes(ax, f"{title_of(result, *pair)}, pooled", "Frequency (Hz)", "Coupled power (1/Hz)")
    ax.plot(frequencies, values, linewidth=1, label=f"coupled power ({100 * level:g}% interval)")
    ax.fill_between(frequencies, low, high, alpha=0.25, linewidth=0)
    if coupled is not None and coupled.any():
        ax.plot(frequencies[coupled[0]], values[coupled[0]], "k.", markersize=3, label="detected")
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xlim(0, frequencies[-1])
    legend(ax)


def draw_by_time(
    result: EvolutionarySpectrum, pair: Pair, level: float, coupled: np.ndarray, ax: Axes
) -> None:
    """Draw the coupled power of the strongest rhythm in consecutive spans."""
    frequencies, blur = result.frequencies.magnitude, half_bandwidth(result)
    density = density_of(result, pair).value[0]
    peak = frequencies[np.where(coupled[0] & (frequencies > blur), density, -np.inf).argmax()]
    reach = max(peak / 4, blur)
    low, high = max(peak - reach, 0), min(peak + reach, frequencies[-1])
    step = float(result.times[1] - result.times[0])
    with collecting():  # the band is ours, so its notes are nothing for the user to mend
        by = -(-len(result.times) // _SPANS) * step * pq.s
        table = result.band(low, high, by=by, pairs=[pair], level=level)
    title = f"{title_of(result, *pair)}, {low:.3g} to {high:.3g} Hz"
    draw_time_course(axes(ax, title, "Time (s)", "Coupled power"), table, "coupled_power", "C0")
    ax.axhline(0, color="black", linewidth=0.6)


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

    The cycle is drawn twice, so that a peak at the trough is not cut in two.

    See Also
    --------
    elephant_ppmt.EvolutionarySpectrum.phase_locking : The PLV and PPC of these phases.

    Examples
    --------
    >>> ax = plots.phase_histogram(result, "units", "lfp", 6, 10)
    """
    check_count("n_bins", n_bins)
    spikes, signal = sorted(result.channel_names.index(name_of(result, c)) for c in (i, j))
    question = LockingTable(result, low, high, [(spikes, signal)], level=0.95)
    row = {name: values[0] for name, values in question.whole.columns.items()}
    counts, edges = np.histogram(question.phases(), n_bins, (-np.pi, np.pi))

    title = "{}, {:g} to {:g} Hz".format(title_of(result, spikes, signal), *question.edges)
    title += "\n{n_spikes:,} spikes, PLV {plv:.2f}, PPC {ppc:.3f}, p = {p:.2g}".format(**row)
    ax = axes(ax, title, f"Phase of {short(name_of(result, signal))}", "Spikes")
    for turn, opacity in ((0, 1), (2 * np.pi, 0.55)):
        ax.bar(edges[:-1] + turn, counts, np.diff(edges), align="edge", color="C0", alpha=opacity)
    ax.axhline(counts.mean(), color=MUTED, linestyle="--", label="no locking")
    if row["phase_high"] - row["phase_low"] < np.pi:
        ax.axvline(row["phase"], color="black", label="mean phase (95% interval)")
        ax.axvspan(row["phase_low"], row["phase_high"], color="black", alpha=0.15, linewidth=0)
    label_phases(ax.xaxis, turns=3)
    ax.set_xlim(-np.pi, 3 * np.pi)
    ax.tick_params(axis="x", labelsize="x-small")
    legend(ax)
    warn_once(question.diagnostics)
    return ax
