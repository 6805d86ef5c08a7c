"""What all tables of a band have in common: its edges, the pairs, and the counts of a row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note
from elephant_ppmt_adapters.basics.physical_units import hertz, seconds

from ..analysis.settings import resolve_pairs
from ..multitaper.layout import Pair

if TYPE_CHECKING:
    from .evolutionary import EvolutionarySpectrum

LIMITS = ("", "_low", "_high")
Columns = dict[str, np.ndarray]


def band_edges(low: Any, high: Any) -> tuple[float, float]:
    """Return a band in hertz. It may start at zero."""
    from_zero = np.ndim(low) == 0 and not isinstance(low, str | bool | None) and float(low) == 0
    edges = 0.0 if from_zero else hertz(low, "low"), hertz(high, "high")
    if edges[0] >= edges[1]:
        raise ValueError(f"a band's low must be under its high; got {low} and {high}")
    return edges


def checked_band(result: EvolutionarySpectrum, low: Any, high: Any) -> tuple[float, float]:
    """Return a band in hertz that touches the result's frequencies, or refuse it."""
    (low, high), grid = band_edges(low, high), result.frequencies.magnitude
    top = max(grid[-1] + grid[0] / 2, hertz(result.annotations["max_frequency"], "max_frequency"))
    if high <= grid[0] / 2 or high > top:
        raise ValueError(
            f"the band from {low:g} to {high:g} Hz is not within the result's frequencies, "
            f"{grid[0]:g} to {grid[-1]:g} Hz; change it or max_frequency"
        )
    return min(low, grid[-1]), high


def half_bandwidth(result: EvolutionarySpectrum) -> float:
    """Return how far to each side the tapers blur, in hertz."""
    return float(result.annotations["nw"] / seconds(result.annotations["window_size"], "window"))


def resolution_notes(
    result: EvolutionarySpectrum, edges: tuple[float, float], leaking: list[str]
) -> list[Note]:
    """Return the notes on a band that the tapers cannot tell from zero, or from a neighbour."""
    blur = half_bandwidth(result)
    start = f"the tapers blur by {blur:.3g} Hz, so the band from {edges[0]:g} to {edges[1]:g} Hz"
    if edges[0] <= blur * (1 + 1e-9):
        cause = "cannot be told from zero, and takes in slow changes of rate"
    elif edges[1] - edges[0] < 2 * blur * (1 - 1e-9):
        cause = "is narrower than a blurred rhythm, and holds only part of its power"
    elif leaking:
        cause = f"cannot be told from a stronger coupling beside it, for {listing(leaking, 4)}"
    else:
        return []
    return [
        Note(
            "band-unresolved",
            f"{start} {cause}; widen or move the band, or use a longer window_size",
        )
    ]


def asked_pairs(result: EvolutionarySpectrum, pairs: Any) -> list[Pair]:
    """Return the pairs that `pairs` names, or all; refuse those that were not estimated."""
    names, held = result.channel_names, result.pairs
    if not held:
        raise ValueError("the result has no pairs; it needs two channels or more")
    if pairs is None:
        return held
    asked, known = resolve_pairs(pairs, names, result.annotations["n_ensembles"]), set(held)
    if absent := [(names[i], names[j]) for i, j in asked if (min(i, j), max(i, j)) not in known]:
        raise ValueError(f"the pair {listing(absent)} was not estimated; add it to pairs")
    return asked


def counts_of(
    result: EvolutionarySpectrum, n_units: np.ndarray, n_rows: np.ndarray, spikes: np.ndarray
) -> Columns:
    """Return each pair's time, and the units, spikes and rate of its first channel."""
    notes = result.annotations
    window = seconds(notes["window_size"], "window")
    span = seconds(notes["t_stop"] - notes["t_start"], "span")
    # Overlapping windows hold each spike several times.
    once = span / (window + (span - window) / (1 - notes["overlap"]))
    repeats = notes["n_trials"] if notes["pool_trials"] else 1
    n_spikes = np.rint(spikes * once) + 0 * n_units
    return {
        "seconds": n_rows * window * once * repeats,
        "n_units": n_units,
        "n_spikes": n_spikes.astype(int) if np.isfinite(n_spikes).all() else n_spikes,
        "firing_rate": spikes / np.where(n_rows, n_rows * window * repeats, np.nan) / n_units,
    }
