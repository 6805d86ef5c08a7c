"""Apply a statistic to the moments behind each cell of a result."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..estimators.calibrated.coherency import PairRows
from ..estimators.calibrated.power import fit_channel
from ..estimators.options import Calibrated
from ..multitaper.evidence import USABLE, PooledEvidence, RowEvidence
from ..multitaper.layout import Pair
from ..multitaper.moments import Coupling, Power
from ..multitaper.sums import channel_power, pair_coupling


def of_pair(
    measure: Callable[[Coupling], np.ndarray],
    evidence: RowEvidence | PooledEvidence,
    pair: Pair,
    options: Calibrated | None,
) -> np.ndarray:
    """Return a measure (..., window, frequency) of the cells that the options give."""
    place = evidence.place[pair]
    if isinstance(evidence, PooledEvidence):
        values = measure(pair_coupling(evidence, np.array([place])))
        return np.where(evidence.pair_counts[0, place, USABLE] > 0, values, np.nan)
    first, second = (
        fit_channel(evidence.rows(c), evidence.profile(c), evidence.layout, options)[0]
        for c in pair
    )
    rows = PairRows(first, second, evidence.raw_csd[:, place], evidence.pair_tapers[:, place])
    return rows.over_cells(measure, options)


def of_channel(
    measure: Callable[[Power], np.ndarray],
    evidence: RowEvidence | PooledEvidence,
    channel: int,
    options: Calibrated | None,
) -> np.ndarray:
    """Return the same for a measure of a channel's power."""
    place = evidence.place[channel]
    if isinstance(evidence, PooledEvidence):
        power = channel_power(evidence, np.array([place]))
        return np.where(evidence.channel_counts[0, place, USABLE] > 0, measure(power), np.nan)
    own = fit_channel(evidence.rows(channel), evidence.profile(channel), evidence.layout, options)[
        0
    ]
    return np.where(own.usable[:, None], measure(own.power()), np.nan)
