"""Test how the measures of a band differ: between two results, or between groups of one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing, warn_once
from elephant_ppmt_adapters.neo_types import Channel, ChannelPairs, Frequency

from ..core.parallel import single_threaded_blas
from ..io.neo_block import channel_names
from ..stats.contrasts import Groups, q_values
from .comparable import check_channels, check_comparable, unit_mix_warnings, with_own_data
from .evolutionary import EvolutionarySpectrum
from .groups import Grouping
from .measures import RhythmTable, named_kind
from .tables import LIMITS, Columns, Contrasts, TableSpec

if TYPE_CHECKING:
    import pandas as pd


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
        the rows. A difference and its test are NaN where either coherence is undetermined. For the
        difference in an ensemble's coupled power, each unit has the same weight on both sides.
        For "rhythm" the NAMEs are `power`, `frequency` and `own_frequency`, with a row per channel.
        For "locking" they are `ppc` and `phase`; `plv` is not compared, as few spikes raise it.

    See Also
    --------
    compare_groups : For groups of one result's windows.
    summarize : For a claim across animals.

    References
    ----------
    Brown, M. B. & Forsythe, A. B. (1974). The small sample behavior of some statistics which test
    the equality of several means. Technometrics, 16(1), 129-132.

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
    check_results("compare takes two results", first, second)
    ours = _table_spec(of, first, low, high, pairs, channels, level)
    diagnostics: list[Diagnostic] = []
    if pairs is None and channels is None:
        kept, diagnostics = with_own_data(first, second, ours.asked)
        if diagnostics:
            ours = type(ours)(first, low, high, [i if i == j else (i, j) for i, j in kept], level)
    theirs = _same_table_of(second, ours)
    diagnostics += check_comparable(first, second, ours.asked)
    diagnostics += unit_mix_warnings([ours.unit_spikes(), theirs.unit_spikes()])
    columns: dict[str, Any] = dict(ours.names)
    with single_threaded_blas():
        tests = tested(ours.contrasts_with(theirs), partial(_test_difference, level))
        for name, test in tests.items():
            difference = _difference(name, ours.whole.columns, theirs.whole.columns, test)
            columns |= prefixed(name, difference)
    warn_once(diagnostics + ours.diagnostics + theirs.diagnostics)
    return as_table(columns, ours)


def _same_table_of(second: EvolutionarySpectrum, ours: TableSpec) -> TableSpec:
    """Return the same table of another result, whose channels are matched by name."""
    names = channel_names(ours.result)
    check_channels(second, [names[channel] for channel in ours.channels])
    asked = [names[i] if i == j else (names[i], names[j]) for i, j in ours.asked]
    return type(ours)(second, *ours.band, asked, ours.level, like=ours.result)


def _test_difference(level: float, groups: Groups) -> Columns:
    value, low, high = groups.contrast(np.array([[-1.0], [1.0]]), level)
    return {"value": value, "low": low, "high": high, "p": groups.p_of_no_difference()}


def _difference(name: str, first: Columns, second: Columns, test: Columns) -> Columns:
    """Return one measure's columns of `compare`. Without a test, the intervals set the limits."""
    difference = second[name] - first[name]
    is_tested = np.isfinite(difference) & np.isfinite(test["p"])
    if name == "coupled_power":  # with an ensemble's units weighted alike on both sides
        difference = np.where(is_tested, test["value"], difference)
    low = np.where(is_tested, test["low"], second[f"{name}_low"] - first[f"{name}_high"])
    high = np.where(is_tested, test["high"], second[f"{name}_high"] - first[f"{name}_low"])
    if name == "phase":
        difference = np.angle(np.exp(1j * difference))
    widest = np.pi if name == "phase" else None
    margin = np.where(is_tested, (high - low) / 2, np.inf).clip(0, widest)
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
    per_unit: bool = False,
) -> pd.DataFrame:
    """Test whether the coupling in a band differs between groups of a result's windows.

    Parameters
    ----------
    result : EvolutionarySpectrum
        One that has kept its data.
    low, high : Quantity or float
        The band.
    by : duration, neo.Epoch, series, (series, bins), str, or a list of those
        The groups, as in `EvolutionarySpectrum.band`, which gives their values.
    pairs : list of (channel, channel), or "spike-lfp", optional
    level : float
        Of the slopes' intervals.
    of : "coupling", "rhythm" or "locking"
        The table whose measures are compared: that of `band`, `rhythm` or `phase_locking`.
    channels : list of channels, optional
        In the place of `pairs`, for "rhythm".
    per_unit : bool
        Gives each unit of a pair's first ensemble its own row.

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
    Brown, M. B. & Forsythe, A. B. (1974). The small sample behavior of some statistics which test
    the equality of several means. Technometrics, 16(1), 129-132.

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
    check_results("compare_groups takes a result", result)
    spec = _table_spec(of, result, low, high, pairs, channels, level, per_unit)
    groups = spec.groups(by)
    if len(groups.filled) < 2:
        raise ValueError(
            f"compare_groups needs two groups with data, but by gives "
            f"{listing(groups.labels[n] for n in groups.filled)}"
        )
    with single_threaded_blas():
        tests = tested(
            spec.contrasts_between(groups), partial(_test_groups, groups.predictor, level)
        )
    columns: dict[str, Any] = dict(spec.names)
    for name, test in tests.items():
        columns |= prefixed(name, {"p": test["p"], "q": q_values(test["p"])} | test)
    mixes = [spec.unit_spikes(groups.members == group) for group in groups.filled]
    warn_once(spec.diagnostics + unit_mix_warnings(mixes))
    return as_table(columns, spec, **groups.attributes)


def _test_groups(predictor: np.ndarray, level: float, groups: Groups) -> Columns:
    """Return the test of any difference, and the slope if the groups have `predictor`."""
    found = {"p": groups.p_of_no_difference()}
    if np.isfinite(predictor).all():
        slope = groups.slope(predictor, level)
        found |= {f"slope{end}": values for end, values in zip(LIMITS, slope, strict=True)}
    return found


def check_results(complaint: str, *results: Any) -> None:
    """Refuse arguments that are no results."""
    if not all(hasattr(result, "band") for result in results):
        given = " and ".join(type(result).__name__ for result in results)
        raise TypeError(f"{complaint}; got {given}")


def _table_spec(
    of: str,
    result: EvolutionarySpectrum,
    low: Any,
    high: Any,
    pairs: Any,
    channels: Any,
    level: float,
    per_unit: bool = False,
) -> TableSpec:
    """Return the table of the kind that `of` names."""
    kind = named_kind(of)
    if kind is RhythmTable and pairs is not None:
        raise ValueError("a rhythm is that of one channel, so give channels and not pairs")
    if kind is not RhythmTable and channels is not None:
        raise ValueError(f"{of} is measured between two channels, so give pairs and not channels")
    return kind(result, low, high, channels if kind is RhythmTable else pairs, level, per_unit)


def tested(contrasts: Contrasts, test: Callable[[Groups], Columns]) -> dict[str, Columns]:
    """Return what a test finds for each measure, with the rows in their order."""
    positions, found = [], defaultdict[str, list[Columns]](list)
    for of_part, measures in contrasts:
        positions.append(of_part)
        for name in list(measures):  # many groups have large covariances, so none is kept
            found[name].append(test(measures.pop(name)))
    order = np.argsort(np.concatenate(positions))
    return {
        name: {end: np.concatenate([part[end] for part in parts])[order] for end in parts[0]}
        for name, parts in found.items()
    }


def prefixed(name: str, columns: Columns) -> Columns:
    """Return one measure's columns under their names in the table."""
    return {f"{name}_{end}": values for end, values in columns.items()}


def as_table(columns: dict[str, Any], spec: TableSpec, **attributes: Any) -> pd.DataFrame:
    """Return a table that knows its band and its level."""
    import pandas as pd

    table = pd.DataFrame(columns)
    table.attrs = {"band": spec.band, "level": spec.level, **attributes}
    return table
