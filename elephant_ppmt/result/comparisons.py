"""How the measures of a band differ: between two results, or between groups of windows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.argument_types import Channel, ChannelPairs, Frequency
from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note, warn_once
from elephant_ppmt_adapters.basics.physical_units import factor

from ..analysis.parallel import single_threaded_blas
from ..estimators.checks import check_level
from ..estimators.pooled import Pools
from ..inference.comparison import compared
from ..inference.differences import Groups, q_values
from ..multitaper.layout import Pair
from ..storage.blocks import channel_units
from .comparable import check_channels, check_comparable, matched_pairs
from .contents import windows_of
from .grouping import Grouping, WindowGroups, groups_of, used_rows
from .kinds import COUPLING, RHYTHM, Kind, named_kind
from .locking import LockingQuestion
from .questions import Question, groups_to_compare, window_groups
from .rhythms import RhythmQuestion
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

_ToTest = Iterator[tuple[np.ndarray, dict[str, Groups]]]  # subjects' positions, and their measures


def compare(
    first: EvolutionarySpectrum,
    second: EvolutionarySpectrum,
    low: Frequency,
    high: Frequency,
    *,
    pairs: ChannelPairs | None = None,
    level: float = 0.95,
    of: str = "coupling",
    channels: Sequence[Channel] | None = None,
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
    of : "coupling", "rhythm" or "locking"
        The table whose measures are compared: that of `band`, `rhythm` or `phase_locking`.
    channels : list of channels, optional
        In the place of `pairs`, for "rhythm".

    Returns
    -------
    pandas.DataFrame
        One row per pair. For each NAME of `coupled_power`, `coherence` and `phase`, as in
        `EvolutionarySpectrum.band`, it has NAME_first, NAME_second, NAME_difference (second less
        first), that difference's limits NAME_low and NAME_high, its test NAME_p, and NAME_q over
        the rows. A difference and its test are NaN where either coherence is undetermined.
        For "rhythm" the NAMEs are `power`, `frequency` and `own_frequency`, with a row per channel.
        For "locking" they are `ppc` and `phase`; `plv` is not compared, as few spikes raise it.

    See Also
    --------
    compare_groups : For groups of one result's windows.
    summarize : For a claim across animals.

    References
    ----------
    Welch, B. L. (1951). On the comparison of several mean values: an alternative approach.
    Biometrika, 38(3/4), 330-336.

    Benjamini, Y. & Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
    powerful approach to multiple testing. Journal of the Royal Statistical Society B, 57(1),
    289-300.

    Examples
    --------
    In the simulated recording of ``ppmt demo``, the coupling starts at 200 s:

    >>> demo = load("ppmt-demo/result.nwb")
    >>> before, after = demo.average(t_stop=200 * pq.s), demo.average(t_start=200 * pq.s)
    >>> compare(before, after, 6, 10)[["coherence_first", "coherence_second"]].round(1)
       coherence_first  coherence_second
    0              0.0               0.6
    """
    check_level(level)
    _check_results("compare takes two results", first, second)
    kind = _checked_kind(of, pairs, channels)
    if kind is COUPLING:
        columns, notes = _compare_coupling(first, second, low, high, pairs, level)
    elif kind is RHYTHM:
        columns, notes = _compare_rhythm(first, second, low, high, channels, level)
    else:
        columns, notes = _compare_locking(first, second, low, high, pairs, level)
    warn_once(notes)
    return _table(columns, band=band_edges(low, high), level=level)


def _compare_coupling(
    first: EvolutionarySpectrum,
    second: EvolutionarySpectrum,
    low: Any,
    high: Any,
    pairs: Any,
    level: float,
) -> tuple[dict[str, Any], list[Note]]:
    asked = asked_pairs(first, pairs)
    matched = matched_pairs(first, second, asked)
    notes = check_comparable(first, second, asked)
    edges = checked_band(first, low, high)
    checked_band(second, low, high)
    sides = [whole_pools(first, asked, edges), whole_pools(second, matched, edges)]
    scales = np.array([np.ones(len(asked)), _unit_ratios(first, second, asked, matched) ** 2])
    to_test = (
        (positions, compared(bands, np.arange(2), scales[:, positions]))
        for positions, bands in bands_of(sides, [asked, matched], edges)
    )
    tests = _tested(to_test, partial(_test_two, level))
    subjects = of_channels(first, asked)
    ours = measured(first, sides[0], subjects, edges, level)
    theirs = measured(second, sides[1], of_channels(second, matched), edges, level)
    theirs |= {f"coupled_power{end}": theirs[f"coupled_power{end}"] * scales[1] for end in LIMITS}
    columns: dict[str, Any] = dict(subjects.names)
    for name in COUPLING.compared:
        columns |= _prefixed(name, _difference(name, ours, theirs, tests[name]))
    leaking = _leaking(columns["channel_i"], ours, theirs)
    return columns, notes + resolution_notes(first, edges, leaking)


def _compare_rhythm(
    first: EvolutionarySpectrum,
    second: EvolutionarySpectrum,
    low: Any,
    high: Any,
    channels: Any,
    level: float,
) -> tuple[dict[str, Any], list[Note]]:
    ours = RhythmQuestion(first, low, high, channels, level)
    check_channels(second, ours.names["channel"])
    theirs = RhythmQuestion(second, low, high, ours.names["channel"], level)
    theirs.give_power_in([ours.units[channel] for channel in ours.channels])
    notes = check_comparable(first, second, [(channel, channel) for channel in ours.channels])
    return _compare_answers(ours, theirs, level), notes + ours.notes + theirs.notes


def _compare_locking(
    first: EvolutionarySpectrum,
    second: EvolutionarySpectrum,
    low: Any,
    high: Any,
    pairs: Any,
    level: float,
) -> tuple[dict[str, Any], list[Note]]:
    ours = LockingQuestion(first, low, high, pairs, level)
    theirs = LockingQuestion(second, low, high, matched_pairs(first, second, ours.pairs), level)
    notes = check_comparable(first, second, ours.pairs)
    return _compare_answers(ours, theirs, level), notes + ours.notes + theirs.notes


def _compare_answers(ours: Question, theirs: Question, level: float) -> dict[str, Any]:
    with single_threaded_blas():
        first, second = answers = [ours.whole(), theirs.whole()]
    columns: dict[str, Any] = dict(ours.names)
    for name, groups in groups_to_compare(answers).items():
        test = _test_two(level, groups)
        columns |= _prefixed(name, _difference(name, first.columns, second.columns, test))
    return columns


def compare_groups(
    result: EvolutionarySpectrum,
    low: Frequency,
    high: Frequency,
    *,
    by: Grouping,
    pairs: ChannelPairs | None = None,
    level: float = 0.95,
    of: str = "coupling",
    channels: Sequence[Channel] | None = None,
) -> pd.DataFrame:
    """Test whether the coupling in a band differs between groups of a result's windows.

    Parameters
    ----------
    result : EvolutionarySpectrum
        One that has kept its data.
    low, high : Quantity or float
        The band.
    by : duration, neo.Epoch, series, (series, bins) or str
        The groups, as in `EvolutionarySpectrum.band`, which gives their values.
    pairs : list of (channel, channel), or "spike-lfp", optional
    level : float
        Of the slopes' intervals.
    of : "coupling", "rhythm" or "locking"
        The table whose measures are compared: that of `band`, `rhythm` or `phase_locking`.
    channels : list of channels, optional
        In the place of `pairs`, for "rhythm".

    Returns
    -------
    pandas.DataFrame
        One row per pair. For each NAME of `coupled_power`, `coherence` and `phase` it has NAME_p,
        the test of any difference, and NAME_q over the rows. Where groups have values, NAME_slope
        is the change per second or per unit of the covariate, with NAME_slope_low and
        NAME_slope_high. A group counts for coherence if it shows latent power, and for phase if it
        is coupled; with fewer than two such groups, the test is NaN. The NAMEs of "rhythm" and
        "locking" are those of `compare`, and a group counts for a frequency if it has a peak.

    See Also
    --------
    compare : For two results.
    EvolutionarySpectrum.band : Each group's values.
    read_series : A state or covariate to group by.

    References
    ----------
    Welch, B. L. (1951). On the comparison of several mean values: an alternative approach.
    Biometrika, 38(3/4), 330-336.

    Benjamini, Y. & Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
    powerful approach to multiple testing. Journal of the Royal Statistical Society B, 57(1),
    289-300.

    Examples
    --------
    In the simulated recording of ``ppmt demo``, the coupling starts at 200 s:

    >>> tests = compare_groups(load("ppmt-demo/result.nwb"), 6, 10, by=200 * pq.s)
    >>> print(tests["coupled_power_p"].item() < 0.001)
    True
    """
    check_level(level)
    _check_results("compare_groups takes a result", result)
    kind = _checked_kind(of, pairs, channels)
    with single_threaded_blas():
        if kind is COUPLING:
            columns, groups, notes = _coupling_by_groups(result, low, high, by, pairs, level)
        else:
            asking = RhythmQuestion if kind is RHYTHM else LockingQuestion
            question = asking(result, low, high, channels if kind is RHYTHM else pairs, level)
            groups, notes = window_groups(question, by), question.notes
            columns = question.names | _group_tests(groups, _of_parts(question, groups), level)
    warn_once(notes)
    return _table(columns, band=band_edges(low, high), level=level, **groups.attributes)


def _coupling_by_groups(
    result: EvolutionarySpectrum, low: Any, high: Any, by: Grouping, pairs: Any, level: float
) -> tuple[dict[str, Any], WindowGroups, list[Note]]:
    asked, edges = asked_pairs(result, pairs), checked_band(result, low, high)
    windows, notes = windows_of(result, "by"), list[Note]()
    groups = groups_of(result, windows, used_rows(windows, asked), by, notes)
    subjects = of_channels(result, asked)
    columns = subjects.names | _group_tests(groups, _of_bands(groups, asked, edges), level)
    whole = measured(result, whole_pools(result, asked, edges), subjects, edges, level)
    leaking = _leaking(subjects.names["channel_i"], whole)
    return columns, groups, notes + resolution_notes(result, edges, leaking)


def _of_bands(groups: WindowGroups, pairs: list[Pair], edges: tuple[float, float]) -> _ToTest:
    windows = groups.windows
    needed = needed_columns(windows.layout, edges)
    for batch in windows.batches(pairs):
        in_batch = set(batch.pairs)
        positions = np.flatnonzero([(min(pair), max(pair)) in in_batch for pair in pairs])
        sides, sets = groups.sides(batch.rows)
        pools = [
            Pools([windows.pool(replace(batch, rows=rows), needed, blocks)])
            for rows, blocks in sides
        ]
        listed = [[pairs[n] for n in positions]] * len(sides)
        for places, bands in bands_of(pools, listed, edges):
            yield positions[places], compared(bands, sets, np.ones((len(sides), len(places))))


def _of_parts(question: Question, groups: WindowGroups) -> _ToTest:
    for part in question.parts():
        answers = [part.answer(part.rows & (groups.members == group)) for group in groups.filled]
        yield np.array(part.positions), groups_to_compare(answers)


def _group_tests(groups: WindowGroups, to_test: _ToTest, level: float) -> Columns:
    """Return the numbers of `compare_groups`."""
    if len(groups.filled) < 2:
        raise ValueError(
            f"compare_groups needs two groups with data, but by gives "
            f"{listing(groups.labels[n] for n in groups.filled)}"
        )
    columns: Columns = {}
    for name, test in _tested(to_test, partial(_test_many, groups.places, level)).items():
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


def _tested(to_test: _ToTest, test: Callable[[Groups], Columns]) -> dict[str, Columns]:
    """Return what a test finds for each measure, with the subjects in their order."""
    positions, found = [], defaultdict[str, list[Columns]](list)
    for of_part, measures in to_test:
        positions.append(of_part)
        for name in list(measures):  # many groups have large covariances, so none is kept
            found[name].append(test(measures.pop(name)))
    order = np.argsort(np.concatenate(positions))
    return {
        name: {end: np.concatenate([part[end] for part in parts])[order] for end in parts[0]}
        for name, parts in found.items()
    }


def _checked_kind(of: str, pairs: Any, channels: Any) -> Kind:
    kind = named_kind(of)
    if kind is RHYTHM and pairs is not None:
        raise ValueError("a rhythm is that of one channel, so give channels and not pairs")
    if kind is not RHYTHM and channels is not None:
        raise ValueError(f"{of} is measured between two channels, so give pairs and not channels")
    return kind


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
        [(side["is_leakage"] == 1) & (q_values(side["p"]) < 0.05) for side in sides], axis=0
    )
    return list(dict.fromkeys(names[n] for n in np.flatnonzero(found)))


def _check_results(complaint: str, *results: Any) -> None:
    if not all(hasattr(result, "band") for result in results):
        raise TypeError(
            f"{complaint}; got {' and '.join(type(result).__name__ for result in results)}"
        )


def _unit_ratios(
    first: EvolutionarySpectrum, second: EvolutionarySpectrum, ours: list[Pair], theirs: list[Pair]
) -> np.ndarray:
    """Return what brings each pair's first channel in the second result to the first's unit."""
    a, b = channel_units(first), channel_units(second)
    return np.array([factor(b[k], a[i]) for (i, _), (k, _) in zip(ours, theirs, strict=True)])
