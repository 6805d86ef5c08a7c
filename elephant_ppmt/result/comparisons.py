"""How the measures of a band differ between two results."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.argument_types import Channel, ChannelPairs, Frequency
from elephant_ppmt_adapters.basics.notes import warn_once

from ..analysis.parallel import single_threaded_blas
from ..inference.differences import Groups, q_values
from .comparable import check_comparable
from .differences import as_table, ask, check_results, prefixed, tested
from .tables import Columns

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum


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
    check_results("compare takes two results", first, second)
    ours = ask(of, first, low, high, pairs, channels, level)
    theirs = ours.put_to(second)
    notes = check_comparable(first, second, ours.pairs)
    columns: dict[str, Any] = dict(ours.names)
    with single_threaded_blas():
        tests = tested(ours.compared_with(theirs), partial(_test, level))
        for name, test in tests.items():
            difference = _difference(name, ours.whole.columns, theirs.whole.columns, test)
            columns |= prefixed(name, difference)
    warn_once(notes + ours.notes + theirs.notes)
    return as_table(columns, ours)


def _test(level: float, groups: Groups) -> Columns:
    _, low, high = groups.contrast(np.array([[-1.0], [1.0]]), level)
    return {"low": low, "high": high, "p": groups.p_of_no_difference()}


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
