"""Coupled power, which the data measures even where it leaves coherence open."""

from __future__ import annotations

import numpy as np
import quantities as pq
from matplotlib.axes import Axes

from elephant_ppmt_adapters.basics.notes import collecting

from ..inference.band import CoupledPower
from ..inference.measures import square_limits
from ..inference.units import coupled_density
from ..multitaper.layout import Pair
from ..result.coupling import whole_pools
from ..result.evolutionary import EvolutionarySpectrum
from ..result.tables import half_bandwidth
from .groups import draw_course
from .style import axes, legend, title_of

_SPANS = 15  # over the recording


def density_of(result: EvolutionarySpectrum, pair: Pair) -> CoupledPower:
    """Return the pooled coupled power per hertz."""
    return coupled_density(whole_pools(result, [pair], (0, np.inf)).of(pair), pair)


def draw_by_frequency(
    result: EvolutionarySpectrum, pair: Pair, level: float, coupled: np.ndarray | None, ax: Axes
) -> None:
    """Draw the pooled coupled power with its interval, and mark where it is `coupled`."""
    density, frequencies = density_of(result, pair), result.frequencies.magnitude
    values = density.measure.value[0]
    low, high = (limit[0] for limit in square_limits(*density, level))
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
    density = density_of(result, pair).measure.value[0]
    peak = frequencies[np.where(coupled[0] & (frequencies > blur), density, -np.inf).argmax()]
    reach = max(peak / 4, blur)
    low, high = max(peak - reach, 0), min(peak + reach, frequencies[-1])
    step = float(result.times[1] - result.times[0])
    with collecting():  # the band is ours, so its notes are nothing for the user to mend
        by = -(-len(result.times) // _SPANS) * step * pq.s
        table = result.band(low, high, by=by, pairs=[pair], level=level)
    title = f"{title_of(result, *pair)}, {low:.3g} to {high:.3g} Hz"
    draw_course(axes(ax, title, "Time (s)", "Coupled power"), table, "coupled_power", "C0")
    ax.axhline(0, color="black", linewidth=0.6)
