"""Names for what the public functions take."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias, Union

import neo
import quantities as pq

if TYPE_CHECKING:
    import pynwb
    from elephant.conversion import BinnedSpikeTrain
    from elephant.trials import Trials

Frequency: TypeAlias = pq.Quantity | float
"""A bare number means hertz."""

Ensemble: TypeAlias = Union[neo.SpikeTrain, Sequence[neo.SpikeTrain], "BinnedSpikeTrain"]
SpikeInput: TypeAlias = Union[
    Ensemble, Sequence[Ensemble], Mapping[str, Ensemble], neo.Segment, neo.Block, "Trials"
]
Signals: TypeAlias = neo.AnalogSignal | Sequence[neo.AnalogSignal]
Epochs: TypeAlias = neo.Epoch | Sequence[neo.Epoch]

Channel: TypeAlias = int | str
"""A channel of a result, by index or name."""

ChannelPairs: TypeAlias = Iterable[tuple[Channel, Channel]] | Literal["spike-lfp"]

NWBSource: TypeAlias = Union[str, os.PathLike[str], "pynwb.NWBFile"]
Criteria: TypeAlias = Mapping[str, object]
"""For each column of a table, a value, a list of values or a predicate."""

Selection: TypeAlias = int | Iterable[int] | Criteria
