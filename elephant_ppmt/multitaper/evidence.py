"""The unsmoothed products from which pooled estimates and all statistics follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .layout import Layout, Pair


@dataclass(frozen=True)
class ChannelEvidence:
    """A channel's direct multitaper power, one-sided per hertz. Unusable rows are NaN."""

    power: np.ndarray  # (row, frequency)
    floor: np.ndarray | None = None  # (row,): the white spiking noise measured in `power`
    noise: np.ndarray | None = None  # (row,): the noise expected from the firing rate


@dataclass(frozen=True)
class PairEvidence:
    """A pair's direct multitaper cross-spectrum."""

    cross: np.ndarray  # (row, frequency)
    tapers: np.ndarray  # (2, frequency): independent tapers in a row on its own, and in a sum


@dataclass(frozen=True)
class Evidence:
    """The unsmoothed products from which pooled estimates and all statistics follow."""

    layout: Layout
    channels: dict[int, ChannelEvidence]
    pairs: dict[Pair, PairEvidence]
