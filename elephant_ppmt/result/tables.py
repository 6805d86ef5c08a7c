"""The coupling in a band as a table: of all windows, or of groups of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing, warn_once
from elephant_ppmt_adapters.basics.physical_units import hertz, seconds

from ..analysis.settings import resolve_pairs
from ..estimators.checks import check_level
from ..estimators.pooled import Pooled
from ..inference.band import Band
from ..inference.differences import q_values
from ..inference.timing import Timing
from ..multitaper.layout import Pair
from ..multitaper.tapers import row_blocks
from .doubts import mains_notes, turning_notes
from .grouping import Grouping, WindowGroups, groups_of
from .unpacking import pooled_moments_of

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum

LIMITS = ("", "_low", "_high")
Columns = dict[str, np.ndarray]


def band_table(
    result: EvolutionarySpectrum, low: Any, high: Any, by: Grouping | None, pairs: Any, level: float
) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.band`."""
    import pandas as pd

    check_level(level)
    asked, edges = asked_pairs(result, pairs), checked_band(result, low, high)
    pooled = pooled_moments_of(result)
    notes = mains_notes(pooled, asked, edges, result.channel_names)
    attributes: dict[str, Any] = {"band": band_edges(low, high), "level": level}
    if by is None:
        columns = measured(result, pooled, asked, edges, level)
        notes += turning_notes(pooled, asked, edges, result.channel_names)
        del columns["seconds"]
        table = pd.DataFrame(pair_names(result, asked) | columns)
    else:
        groups = groups_of(result, by, notes)
        table = _grouped_table(result, groups, asked, edges, level)
        attributes |= groups.attributes
    table["q"] = q_values(table["p"].to_numpy())
    leaking = table.pop("is_leakage").eq(1) & (table["q"] < 0.05)
    notes += resolution_notes(result, edges, table["channel_i"][leaking].unique().tolist())
    table.attrs = attributes
    warn_once(notes, depth=2)
    return table


def _grouped_table(
    result: EvolutionarySpectrum,
    groups: WindowGroups,
    pairs: list[Pair],
    edges: tuple[float, float],
    level: float,
) -> pd.DataFrame:
    """Return a row for each pair and group, with the groups of a pair together."""
    import pandas as pd

    parts = []
    for group, (label, value) in enumerate(zip(groups.labels, groups.values, strict=True)):
        columns = measured(result, groups.pooled(group), pairs, edges, level)
        labels = {"group": label, "group_value": value, "seconds": columns.pop("seconds")}
        parts.append(pd.DataFrame(pair_names(result, pairs) | labels | columns))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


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
) -> list[str]:
    """Return the notes on a band that the tapers cannot tell from zero, or from a neighbour."""
    blur = half_bandwidth(result)
    start = f"the tapers blur by {blur:.3g} Hz, so the band from {edges[0]:g} to {edges[1]:g} Hz"
    if edges[0] <= blur * (1 + 1e-9):
        cause = "cannot be told from zero, and takes in slow changes of rate"
    elif leaking:
        cause = f"cannot be told from a stronger coupling beside it, for {listing(leaking, 4)}"
    else:
        return []
    return [f"{start} {cause}; move the band, or use a longer window_size"]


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


def pair_names(result: EvolutionarySpectrum, pairs: Sequence[Pair]) -> dict[str, Any]:
    """Return the columns that name some pairs."""
    names = result.channel_names
    return {"channel_i": [names[i] for i, _ in pairs], "channel_j": [names[j] for _, j in pairs]}


def batches(
    pairs: Sequence[Pair], pooled: Pooled, edges: tuple[float, float]
) -> Iterator[np.ndarray]:
    """Yield the positions of a few pairs at a time, which all are turned or all are not."""
    n_columns = 1 + int((edges[1] - edges[0]) / pooled.layout.frequency_resolution)
    n_terms = len(pooled.evidence.cross) if len(pooled.evidence.cross) > 1 else 4 * n_columns
    is_turned = np.array([i > j for i, j in pairs])
    for positions in (np.flatnonzero(~is_turned), np.flatnonzero(is_turned)):
        for part in row_blocks(len(positions), n_terms * n_columns):
            yield positions[part]


def band_of(pooled: Pooled, pairs: Sequence[Pair], edges: tuple[float, float]) -> Band:
    """Return the band of one of the `batches`."""
    places = pooled.evidence.places_of(pairs)
    return Band(pooled, places, pairs[0][0] > pairs[0][1], *edges)


def measured(
    result: EvolutionarySpectrum,
    pooled: Pooled,
    pairs: list[Pair],
    edges: tuple[float, float],
    level: float,
) -> Columns:
    """Return the numbers of a band's table."""
    columns: Columns = defaultdict(lambda: np.full(len(pairs), np.nan))
    n_rows, n_spikes = np.zeros((2, len(pairs)))
    for positions in batches(pairs, pooled, edges):
        band = band_of(pooled, [pairs[n] for n in positions], edges)
        n_rows[positions] = band.coupling.first.sums.n_rows.sum(axis=0)[:, 0]
        n_spikes[positions] = band.coupling.first.sums.n_spikes.sum(axis=0)[:, 0]
        has_spikes = band.coupling.joint_rate.any(axis=0)
        for name, values in _columns(band, level).items():
            columns[name][positions] = np.where(has_spikes, values, np.nan)[:, 0]
    return _counts(result, pairs, n_rows, n_spikes) | columns


def _columns(band: Band, level: float) -> Columns:
    timing = Timing(band)
    found: dict[str, Sequence[np.ndarray]] = {
        "coupled_power": band.coupled_power(level),
        "coherence": band.coherence(level),
        "classical_coherence": [band.classical_coherence],
        "phase": timing.phase_interval(level),
        "delay": timing.delay_interval(level),
        "p": [band.p],
        "is_leakage": [band.is_leakage],
    }
    return {
        name + end: column
        for name, values in found.items()
        for end, column in zip(LIMITS, values, strict=False)
    }


def _counts(
    result: EvolutionarySpectrum, pairs: list[Pair], n_rows: np.ndarray, spikes: np.ndarray
) -> Columns:
    """Return each pair's time, and the units, spikes and rate of its first channel."""
    notes = result.annotations
    sizes = notes.get("n_units", [])
    n_units = np.array([sizes[i] if i < len(sizes) else np.nan for i, _ in pairs])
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
