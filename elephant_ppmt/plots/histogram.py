"""The histogram of a signal's phase at the spikes."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from elephant_ppmt_adapters.basics.argument_types import Channel, Frequency
from elephant_ppmt_adapters.basics.notes import warn_once

from ..estimators.checks import check_count
from ..result import EvolutionarySpectrum
from ..result.locking import LockingQuestion
from .style import MUTED, axes, label_phases, legend, name_of, short, title_of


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
    question = LockingQuestion(result, low, high, [(spikes, signal)], level=0.95)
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
    warn_once(question.notes)
    return ax
