"""Apply a statistic to the moments behind each cell of a result."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..estimators.calibrated.coherency import PairRows
from ..estimators.calibrated.power import Channel, fit_channel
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
    if isinstance(evidence, RowEvidence):
        return _pair(evidence, pair, options).over_cells(measure, options)
    place = evidence.place[pair]
    values = measure(pair_coupling(evidence, np.array([place])))
    return np.where(evidence.pair_counts[0, place, USABLE] > 0, values, np.nan)


def of_channel(
    measure: Callable[[Power], np.ndarray],
    evidence: RowEvidence | PooledEvidence,
    channel: int,
    options: Calibrated | None,
) -> np.ndarray:
    """Return the same for a measure of a channel's power."""
    if isinstance(evidence, RowEvidence):
        own = _channel(evidence, channel, options)
        return np.where(own.usable[:, None], measure(own.power()), np.nan)
    place = evidence.place[channel]
    power = channel_power(evidence, np.array([place]))
    return np.where(evidence.channel_counts[0, place, USABLE] > 0, measure(power), np.nan)


def pooled_windows(evidence: RowEvidence, pair: Pair, options: Calibrated | None) -> np.ndarray:
    """Return how many windows each cell pools: of a pair, or of a channel given twice."""
    if pair[0] == pair[1]:
        return _channel(evidence, pair[0], options).spans.n_windows
    return _pair(evidence, pair, options).spans(options).n_windows


def _channel(evidence: RowEvidence, channel: int, options: Calibrated | None) -> Channel:
    rows, profile = evidence.rows(channel), evidence.profile(channel)
    return fit_channel(rows, profile, evidence.layout, options)[0]


def _pair(evidence: RowEvidence, pair: Pair, options: Calibrated | None) -> PairRows:
    first, second = (_channel(evidence, channel, options) for channel in pair)
    place = evidence.place[pair]
    return PairRows(first, second, evidence.raw_csd[:, place], evidence.pair_tapers[:, place])
