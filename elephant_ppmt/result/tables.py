"""The coupling in a band as a table: of all windows, or of groups of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import neo
import numpy as np

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note, warn_once
from elephant_ppmt_adapters.basics.physical_units import hertz, seconds

from ..analysis.parallel import single_threaded_blas
from ..analysis.settings import resolve_pairs
from ..estimators.checks import check_level, check_switch
from ..estimators.moments import Windows
from ..estimators.pooled import Pooled, Pools
from ..inference.band import Band, surrounding
from ..inference.differences import q_values
from ..inference.timing import Timing
from ..inference.units import EnsembleBand, band_of
from ..multitaper.layout import Layout, Pair
from ..multitaper.tapers import row_blocks
from .contents import moments_of, windows_of
from .doubts import signal_notes, turning_notes
from .grouping import Grouping, WindowGroups, groups_of, used_rows
from .subjects import Subjects, of_channels, of_units

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum

LIMITS = ("", "_low", "_high")
Columns = dict[str, np.ndarray]


def band_table(
    result: EvolutionarySpectrum,
    low: Any,
    high: Any,
    by: Grouping | None,
    pairs: Any,
    per_unit: bool,
    level: float,
) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.band`."""
    import pandas as pd

    check_level(level)
    asked, edges = asked_pairs(result, pairs), checked_band(result, low, high)
    whole = moments_of(result).pools
    subjects = (of_units if check_switch("per_unit", per_unit) else of_channels)(result, asked)
    notes = signal_notes(whole, asked, edges, result.channel_names)
    attributes: dict[str, Any] = {"band": band_edges(low, high), "level": level}
    with single_threaded_blas():
        if by is None:
            pools = (
                pools_in(subjects.windows, subjects.pairs, edges)
                if subjects.windows
                else whole_pools(result, asked, edges)
            )
            columns = measured(result, pools, subjects, edges, level)
            notes += turning_notes(whole, asked, edges, result.channel_names)
            del columns["seconds"]
            table = pd.DataFrame(subjects.names | columns)
        else:
            windows = subjects.windows or windows_of(result, "by")
            groups = groups_of(result, windows, used_rows(windows, subjects.pairs), by, notes)
            table = _grouped_table(result, groups, subjects, edges, level)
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
    subjects: Subjects,
    edges: tuple[float, float],
    level: float,
) -> pd.DataFrame:
    """Return a row for each pair and group, with the groups of a pair together."""
    import pandas as pd

    parts = []
    for group in range(len(groups.labels)):
        pools = pools_in(groups.windows, subjects.pairs, edges, groups.members == group)
        columns = measured(result, pools, subjects, edges, level)
        labels = groups.columns(group) | {"seconds": columns.pop("seconds")}
        parts.append(pd.DataFrame(subjects.names | labels | columns))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def needed_columns(layout: Layout, edges: tuple[float, float]) -> range:
    """Return the columns at which a band needs the sums of single units."""
    return range(layout.n_frequencies)[surrounding(layout, *edges)]


def pools_in(
    windows: Windows,
    pairs: list[Pair],
    edges: tuple[float, float],
    chosen: np.ndarray | None = None,
) -> Pools:
    """Return some pairs, estimated for a band from the `chosen` rows alone."""
    columns = needed_columns(windows.layout, edges)
    return Pools([windows.pool(batch, columns) for batch in windows.batches(pairs, chosen)])


def whole_pools(result: neo.Block, pairs: list[Pair], edges: tuple[float, float]) -> Pools:
    """Return all windows together. The sums of very many units are made afresh for the band."""
    pools = moments_of(result).pools
    units = (pools.of(pair).evidence.units.get(pair) for pair in pairs)
    if all(sums is None or sums.columns for sums in units):
        return pools
    with single_threaded_blas():
        return pools_in(windows_of(result, "the coupled power of so many units"), pairs, edges)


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


def bands_of(
    sides: Sequence[Pools], pairs: Sequence[list[Pair]], edges: tuple[float, float]
) -> Iterator[tuple[np.ndarray, list[Band]]]:
    """Yield the positions of a few pairs at a time, and their band on each side.

    Each side has its own numbers for the pairs. Those that come together are in one batch, and all
    are turned or all are not. An ensemble of several units comes with its own pairs alone.
    """
    alike: dict[tuple[tuple[Pooled, bool, tuple[int, int] | None], ...], list[int]] = {}
    for position, of_sides in enumerate(zip(*pairs, strict=True)):
        kinds = []
        for pools, pair in zip(sides, of_sides, strict=True):
            pooled = pools.of(pair)
            units = pooled.evidence.units.get(pair)
            ensemble = None if units is None else (pair[0], len(units.n_spikes))
            kinds.append((pooled, pair[0] > pair[1], ensemble))
        alike.setdefault(tuple(kinds), []).append(position)
    n_columns = 1 + int((edges[1] - edges[0]) / sides[0].layout.frequency_resolution)
    for key, positions in alike.items():
        n_blocks = [len(pooled.evidence.cross) for pooled, *_ in key]
        n_terms = max(count if count > 1 else 4 * n_columns for count in n_blocks)
        n_units = max(ensemble[1] if ensemble else 1 for *_, ensemble in key)
        for part in row_blocks(
            len(positions), n_units * n_terms * n_columns + len(sides) ** 2 // 8
        ):
            chosen = ([listed[n] for n in positions[part]] for listed in pairs)
            bands = [
                band_of(pooled, some, edges) for (pooled, *_), some in zip(key, chosen, strict=True)
            ]
            yield np.array(positions[part]), bands


def measured(
    result: EvolutionarySpectrum,
    pools: Pools,
    subjects: Subjects,
    edges: tuple[float, float],
    level: float,
) -> Columns:
    """Return the numbers of a band's table."""
    n_pairs = len(subjects.pairs)
    columns: Columns = defaultdict(lambda: np.full(n_pairs, np.nan))
    n_rows, n_spikes = np.zeros((2, n_pairs))
    for positions, (band,) in bands_of([pools], [subjects.pairs], edges):
        n_rows[positions] = band.coupling.first.sums.n_rows.sum(axis=0)[:, 0]
        n_spikes[positions] = band.coupling.first.sums.n_spikes.sum(axis=0)[:, 0]
        has_spikes = band.coupling.joint_rate.any(axis=0)
        for name, values in _columns(band, level).items():
            columns[name][positions] = np.where(has_spikes, values, np.nan)[:, 0]
    return counts_of(result, subjects.n_units, n_rows, n_spikes) | columns


def _columns(band: Band, level: float) -> Columns:
    timing = Timing(band)
    phase = timing.phase_interval(level)
    if isinstance(band, EnsembleBand):  # units that are coupled, but whose sum is not, cancel
        cancel = (band.p < 0.05) & ~timing.has_phase(level)
        phase = phase._replace(value=np.where(cancel, np.nan, phase.value))
    found: dict[str, Sequence[np.ndarray]] = {
        "coupled_power": band.coupled_power(level),
        "coherence": band.coherence(level),
        "classical_coherence": [band.classical_coherence],
        "phase": phase,
        "delay": timing.delay_interval(level),
        "p": [band.p],
        "is_leakage": [band.is_leakage],
    }
    return {
        name + end: column
        for name, values in found.items()
        for end, column in zip(LIMITS, values, strict=False)
    }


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
