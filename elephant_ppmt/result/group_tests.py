"""How the measures of a band differ between groups of one result's windows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.argument_types import Channel, ChannelPairs, Frequency
from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import warn_once

from ..analysis.parallel import single_threaded_blas
from ..inference.differences import Groups, q_values
from .differences import as_table, ask, check_results, prefixed, tested
from .grouping import Grouping
from .tables import LIMITS, Columns

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum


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
    check_results("compare_groups takes a result", result)
    question = ask(of, result, low, high, pairs, channels, level)
    groups = question.groups(by)
    if len(groups.filled) < 2:
        raise ValueError(
            f"compare_groups needs two groups with data, but by gives "
            f"{listing(groups.labels[n] for n in groups.filled)}"
        )
    with single_threaded_blas():
        tests = tested(question.compared_between(groups), partial(_test, groups.places, level))
    columns: dict[str, Any] = dict(question.names)
    for name, test in tests.items():
        columns |= prefixed(name, {"p": test["p"], "q": q_values(test["p"])} | test)
    warn_once(question.notes)
    return as_table(columns, question, **groups.attributes)


def _test(places: np.ndarray, level: float, groups: Groups) -> Columns:
    """Return the test of any difference, and the slope if the groups have `places`."""
    found = {"p": groups.p_of_no_difference()}
    if np.isfinite(places).all():
        slope = groups.slope(places, level)
        found |= {f"slope{end}": values for end, values in zip(LIMITS, slope, strict=True)}
    return found
