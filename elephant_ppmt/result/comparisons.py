"""How the coupling in a band differs: between two results, or between groups of windows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import quantities as pq

from elephant_ppmt_adapters.basics.argument_types import ChannelPairs, Frequency
from elephant_ppmt_adapters.basics.messages import listing, warn_once
from elephant_ppmt_adapters.basics.physical_units import factor

from ..analysis.parallel import single_threaded_blas
from ..estimators.checks import check_level
from ..estimators.pooled import Pools
from ..inference.comparison import compared
from ..inference.differences import Groups, q_values
from ..multitaper.layout import Pair
from ..storage.blocks import signal_units
from .comparable import check_comparable, matched_pairs
from .contents import windows_of
from .grouping import Grouping, WindowGroups, groups_of
from .subjects import of_channels
from .tables import (
    LIMITS,
    Columns,
    asked_pairs,
    band_edges,
    bands_of,
    checked_band,
    measured,
    needed_columns,
    resolution_notes,
    whole_pools,
)

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum

_COMPARED = ("coupled_power", "coherence", "phase")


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
    check_level(level)
    _check_results("compare takes two results", first, second)
    asked = asked_pairs(first, pairs)
    matched = matched_pairs(first, second, asked)
    notes = check_comparable(first, second, asked)
    edges = checked_band(first, low, high)
    checked_band(second, low, high)
    sides = [whole_pools(first, asked, edges), whole_pools(second, matched, edges)]
    scales = np.array([np.ones(len(asked)), _unit_ratios(first, second, asked, matched) ** 2])
    tested = partial(_test_two, level)
    tests = _test_bands(sides, [asked, matched], edges, np.arange(2), scales, tested)
    subjects = of_channels(first, asked)
    ours = measured(first, sides[0], subjects, edges, level)
    theirs = measured(second, sides[1], of_channels(second, matched), edges, level)
    theirs |= {f"coupled_power{end}": theirs[f"coupled_power{end}"] * scales[1] for end in LIMITS}
    columns: dict[str, Any] = dict(subjects.names)
    for name in _COMPARED:
        columns |= _prefixed(name, _difference(name, ours, theirs, tests[name]))
    warn_once(notes + resolution_notes(first, edges, _leaking(columns["channel_i"], ours, theirs)))
    return _table(columns, band=band_edges(low, high), level=level)


def compare_groups(
    result: EvolutionarySpectrum,
    low: Frequency,
    high: Frequency,
    *,
    by: Grouping,
    pairs: ChannelPairs | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Test whether the coupling in a band differs between groups of a result's windows.

    Parameters
    ----------
    result : EvolutionarySpectrum
        One that has kept its data.
    low, high : Quantity or float
        The band.
    by : duration, neo.Epoch, (signal, bins) or str
        The groups, as in `EvolutionarySpectrum.band`, which gives their values.
    pairs : list of (channel, channel), or "spike-lfp", optional
    level : float
        Of the slopes' intervals.

    Returns
    -------
    pandas.DataFrame
        One row per pair. For each NAME of `coupled_power`, `coherence` and `phase` it has NAME_p,
        the test of any difference, and NAME_q over the rows. Where groups have values, NAME_slope
        is the change per second or per unit of the covariate, with NAME_slope_low and
        NAME_slope_high. A group counts for coherence if it shows latent power, and for phase if it
        is coupled; with fewer than two such groups, the test is NaN.
    """
    check_level(level)
    _check_results("compare_groups takes a result", result)
    asked, edges = asked_pairs(result, pairs), checked_band(result, low, high)
    notes: list[str] = []
    groups = groups_of(result, windows_of(result, "by"), asked, by, notes)
    subjects = of_channels(result, asked)
    columns: dict[str, Any] = dict(subjects.names)
    with single_threaded_blas():
        columns |= _group_tests(groups, asked, edges, level)
    whole = measured(result, whole_pools(result, asked, edges), subjects, edges, level)
    warn_once(notes + resolution_notes(result, edges, _leaking(columns["channel_i"], whole)))
    return _table(columns, band=band_edges(low, high), level=level, **groups.attributes)


def _group_tests(
    groups: WindowGroups, pairs: list[Pair], edges: tuple[float, float], level: float
) -> Columns:
    """Return the numbers of `compare_groups`."""
    if len(groups.filled) < 2:
        raise ValueError(
            f"compare_groups needs two groups with data, but by gives "
            f"{listing(groups.labels[n] for n in groups.filled)}"
        )
    tested = partial(_test_many, groups.values[groups.filled], level)
    needed = needed_columns(groups.windows.layout, edges)
    tests = _no_tests(len(pairs))
    for batch in groups.windows.batches(pairs):
        in_batch = set(batch.pairs)
        positions = [n for n, pair in enumerate(pairs) if (min(pair), max(pair)) in in_batch]
        pooled, sets = groups.for_comparison(batch, needed)
        sides, listed = [Pools([side]) for side in pooled], [pairs[n] for n in positions]
        scales = np.ones((len(sides), len(listed)))
        found = _test_bands(sides, [listed] * len(sides), edges, sets, scales, tested)
        for name, test in found.items():
            for end, values in test.items():
                tests[name][end][positions] = values
    columns: Columns = {}
    for name, test in tests.items():
        columns |= _prefixed(name, {"p": test["p"], "q": q_values(test["p"])} | test)
    return columns


def _test_two(level: float, groups: Groups) -> Columns:
    _, low, high = groups.contrast(np.array([[-1.0], [1.0]]), level)
    return {"low": low, "high": high, "p": groups.p_of_no_difference()}


def _test_many(places: np.ndarray, level: float, groups: Groups) -> Columns:
    """Return the test of any difference, and the slope if the groups have `places`."""
    found = {"p": groups.p_of_no_difference()}
    if np.isfinite(places).all():
        slope = groups.slope(places, level)
        found |= {f"slope{end}": values for end, values in zip(LIMITS, slope, strict=True)}
    return found


def _prefixed(name: str, columns: Columns) -> Columns:
    return {f"{name}_{end}": values for end, values in columns.items()}


def _no_tests(n_pairs: int) -> dict[str, Columns]:
    return {name: defaultdict(lambda: np.full(n_pairs, np.nan)) for name in _COMPARED}


def _test_bands(
    sides: Sequence[Pools],
    pairs: Sequence[list[Pair]],
    edges: tuple[float, float],
    sets: np.ndarray,
    scales: np.ndarray,
    tested: Callable[[Groups], Columns],
) -> Mapping[str, Columns]:
    """Return what `tested` finds for each measure, given the pairs as each side numbers them."""
    tests = _no_tests(len(pairs[0]))
    for positions, bands in bands_of(sides, pairs, edges):
        for name, groups in compared(bands, sets, scales[:, positions]).items():
            for end, values in tested(groups).items():
                tests[name][end][positions] = values
    return tests


def _difference(name: str, first: Columns, second: Columns, test: Columns) -> Columns:
    """Return one measure's columns of `compare`. Without a test, the intervals set the limits."""
    difference = second[name] - first[name]
    is_tested = np.isfinite(difference) & np.isfinite(test["p"])
    low = np.where(is_tested, test["low"], second[f"{name}_low"] - first[f"{name}_high"])
    high = np.where(is_tested, test["high"], second[f"{name}_high"] - first[f"{name}_low"])
    if name == "phase":
        difference = np.angle(np.exp(1j * difference))
    margin = np.where(is_tested, (high - low) / 2, np.inf).clip(
        0, np.pi if name == "phase" else None
    )
    is_centred = is_tested | (name == "phase")
    p = np.where(is_tested, test["p"], np.where(np.isfinite(difference), 1.0, np.nan))
    return {
        "first": first[name],
        "second": second[name],
        "difference": difference,
        "low": np.where(is_centred, difference - margin, low),
        "high": np.where(is_centred, difference + margin, high),
        "p": p,
        "q": q_values(p),
    }


def _table(columns: dict[str, Any], **attributes: Any) -> pd.DataFrame:
    import pandas as pd

    table = pd.DataFrame(columns)
    table.attrs = attributes
    return table


def _leaking(names: list[str], *sides: Columns) -> list[str]:
    found = np.any(
        [(own["is_leakage"] == 1) & (q_values(own["p"]) < 0.05) for own in sides], axis=0
    )
    return list(dict.fromkeys(names[n] for n in np.flatnonzero(found)))


def _check_results(complaint: str, *results: Any) -> None:
    if not all(hasattr(own, "band") for own in results):
        raise TypeError(f"{complaint}; got {' and '.join(type(own).__name__ for own in results)}")


def _unit_ratios(
    first: EvolutionarySpectrum, second: EvolutionarySpectrum, ours: list[Pair], theirs: list[Pair]
) -> np.ndarray:
    """Return what brings each pair's first channel in the second result to the first's unit."""
    a, b = (
        [pq.dimensionless] * own.annotations["n_ensembles"] + signal_units(own)
        for own in (first, second)
    )
    return np.array([factor(b[k], a[i]) for (i, _), (k, _) in zip(ours, theirs, strict=True)])
