"""A study's answers as tables: the coupling in a band, and how it differs between conditions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import quantities as pq

from elephant_ppmt_adapters.aliases import ChannelPairs, Frequency
from elephant_ppmt_adapters.notes import listing
from elephant_ppmt_adapters.units import factor, hertz, seconds

from ..analysis.settings import resolve_pairs
from ..estimators.checks import check_level
from ..inference.band import Band, Measured
from ..inference.differences import difference, p_of_no_difference, q_values
from ..inference.timing import phase_and_delay
from ..multitaper.evidence import SPIKES, USABLE
from ..multitaper.layout import Pair
from ..multitaper.tapers import row_blocks
from ..storage.blocks import find_signal, signal_units
from .unpacking import pooled_evidence_of

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum

_COMPARED = ("coupled_power", "coherence", "phase")
_LIMITS = ("", "_low", "_high")


def band_table(
    result: EvolutionarySpectrum, low: Any, high: Any, pairs: Any, level: float
) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.band`."""
    import pandas as pd

    check_level(level)
    asked, names = _asked_pairs(result, pairs), result.channel_names
    columns = _measure(result, asked, low, high, [level])[0]
    table = pd.DataFrame(
        {
            "channel_i": [names[i] for i, _ in asked],
            "channel_j": [names[j] for _, j in asked],
            **columns,
        }
    )
    table["q"] = q_values(columns["p"])
    table.attrs = {"band": band_edges(low, high), "level": level}
    return table


def compare(
    first: EvolutionarySpectrum,
    second: EvolutionarySpectrum,
    low: Frequency,
    high: Frequency,
    *,
    pairs: ChannelPairs | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Compare the coupling in a band between two results from different data.

    Parameters
    ----------
    first, second : EvolutionarySpectrum
        Two conditions, or two spans of one result from `average`. Channels are matched by name.
    low, high : Quantity or float
        The band.
    pairs : list of (channel, channel), or "spike-lfp", optional
        Channels of `first`. Default: all its pairs.
    level : float
        Of the intervals.

    Returns
    -------
    pandas.DataFrame
        One row per pair. For each NAME of `coupled_power`, `coherence` and `phase`, as in
        `EvolutionarySpectrum.band`, it has NAME_first, NAME_second, NAME_difference (second less
        first), that difference's limits NAME_low and NAME_high, its test NAME_p, and NAME_q over
        the rows. A difference and its test are NaN where either coherence is undetermined.
    """
    import pandas as pd

    check_level(level)
    if not all(hasattr(own, "band") for own in (first, second)):
        raise TypeError(
            f"compare takes two results; got {type(first).__name__} and {type(second).__name__}"
        )
    asked = _asked_pairs(first, pairs)
    named = [(first.channel_names[i], first.channel_names[j]) for i, j in asked]
    if absent := {name for pair in named for name in pair} - {*second.channel_names}:
        raise ValueError(
            f"the second result lacks the channels {listing(sorted(absent))}; it has "
            f"{listing(second.channel_names)}"
        )
    matched = _asked_pairs(second, named)
    _check_comparable(first, second)
    levels = list(dict.fromkeys([level, 0.95]))  # the tests do not depend on the level
    sides = [
        _measure(own, chosen, low, high, levels)
        for own, chosen in ((first, asked), (second, matched))
    ]
    scale = _unit_ratios(first, second, asked, matched) ** 2
    columns: dict[str, Any] = dict(
        zip(("channel_i", "channel_j"), zip(*named, strict=True), strict=True)
    )
    for name in _COMPARED:
        found = []
        for ours, theirs in zip(*sides, strict=True):
            a = Measured(*(ours[name + end] for end in _LIMITS))
            b = Measured(
                *(theirs[name + end] * (scale if name == "coupled_power" else 1) for end in _LIMITS)
            )
            found.append(difference(a, b, circular=name == "phase"))
        p = p_of_no_difference(found[-1], 0.95)
        values = a.value, b.value, *found[0], p, q_values(p)
        ends = "first", "second", "difference", "low", "high", "p", "q"
        columns |= {f"{name}_{end}": own for end, own in zip(ends, values, strict=True)}
    table = pd.DataFrame(columns)
    table.attrs = {"band": band_edges(low, high), "level": level}
    return table


def band_edges(low: Any, high: Any) -> tuple[float, float]:
    """Return a band in hertz. It may start at zero."""
    from_zero = np.ndim(low) == 0 and not isinstance(low, str | bool | None) and float(low) == 0
    edges = 0.0 if from_zero else hertz(low, "low"), hertz(high, "high")
    if edges[0] >= edges[1]:
        raise ValueError(f"a band's low must be under its high; got {low} and {high}")
    return edges


def _asked_pairs(result: EvolutionarySpectrum, pairs: Any) -> list[Pair]:
    names, held = result.channel_names, result.pairs
    if not held:
        raise ValueError("the result has no pairs; it needs two channels or more")
    asked = (
        held if pairs is None else resolve_pairs(pairs, names, result.annotations["n_ensembles"])
    )
    known = set(held)
    if absent := [(names[i], names[j]) for i, j in asked if (min(i, j), max(i, j)) not in known]:
        raise ValueError(f"the pair {listing(absent)} was not estimated; add it to pairs")
    return asked


def _measure(
    result: EvolutionarySpectrum, pairs: list[Pair], low: Any, high: Any, levels: list[float]
) -> list[dict[str, np.ndarray]]:
    """Return the numbers of a band's table, at each level."""
    (low, high), grid = band_edges(low, high), result.frequencies.magnitude
    if high <= grid[0] / 2 or high > max(
        grid[-1] + grid[0] / 2, hertz(result.annotations["max_frequency"], "top")
    ):
        raise ValueError(
            f"the band from {low:g} to {high:g} Hz is not within the result's frequencies, "
            f"{grid[0]:g} to {grid[-1]:g} Hz; change it or max_frequency"
        )
    low = min(low, grid[-1])
    evidence = pooled_evidence_of(result)
    places = np.array([evidence.place[min(pair), max(pair)] for pair in pairs])
    turned = np.array([i > j for i, j in pairs])
    parts: list[dict[str, list[np.ndarray]]] = [defaultdict(list) for _ in levels]
    for block in row_blocks(len(pairs), 1 + int((high - low) / grid[0])):
        band = Band(evidence, places[block], turned[block], low, high)
        for own, level in zip(parts, levels, strict=True):
            phase, delay = phase_and_delay(band, level)
            found: dict[str, Sequence[np.ndarray]] = {
                "coupled_power": band.coupled_power(level),
                "coherence": band.coherence(level),
                "classical_coherence": [band.classical_coherence],
                "phase": phase,
                "delay": delay,
                "p": [band.p],
            }
            for name, values in found.items():
                for end, column in zip(_LIMITS, values, strict=False):
                    own[name + end].append(column)
    counts = evidence.pair_counts[0, places].reshape(-1, 2, 4)[np.arange(len(pairs)), 1 * turned]
    rows, spikes = counts[:, USABLE], counts[:, SPIKES]
    return [
        _spike_counts(result, pairs, rows, spikes)
        | {name: np.where(rows > 0, np.concatenate(own), np.nan) for name, own in part.items()}
        for part in parts
    ]


def _spike_counts(
    result: EvolutionarySpectrum, pairs: list[Pair], rows: np.ndarray, spikes: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the units, spikes and rate of each pair's first channel; NaN if it is a signal."""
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
        "n_units": n_units,
        "n_spikes": n_spikes.astype(int) if np.isfinite(n_spikes).all() else n_spikes,
        "firing_rate": spikes / np.where(rows, rows * window * repeats, np.nan) / n_units,
    }


def _check_comparable(first: EvolutionarySpectrum, second: EvolutionarySpectrum) -> None:
    notes = first.annotations, second.annotations
    if notes[0]["method"] != notes[1]["method"]:
        raise ValueError(
            f"the results are of different methods, {listing(own['method'] for own in notes)}"
        )
    # Spans of one analysis have the same profiles.
    profiles = [find_signal(result, "profiles") for result in (first, second)]
    measured = all(own is not None and np.ptp(own.magnitude[0]) > 0 for own in profiles)
    same = first is second or (
        measured and np.array_equal(profiles[0].magnitude, profiles[1].magnitude)
    )
    if (
        same
        and max(own["t_start"] for own in notes)
        < min(own["t_stop"] for own in notes) - notes[0]["bin_size"] / 2
    ):
        raise ValueError(
            "the two results share some of their data, so they cannot be compared; take spans "
            "that do not overlap"
        )


def _unit_ratios(
    first: EvolutionarySpectrum, second: EvolutionarySpectrum, ours: list[Pair], theirs: list[Pair]
) -> np.ndarray:
    """Return what brings each pair's first channel in the second result to the first's unit."""
    a, b = (
        [pq.dimensionless] * own.annotations["n_ensembles"] + signal_units(own)
        for own in (first, second)
    )
    return np.array([factor(b[k], a[i]) for (i, _), (k, _) in zip(ours, theirs, strict=True)])
