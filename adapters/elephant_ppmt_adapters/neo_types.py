"""The types that the public functions take, and how to tell Neo's and Elephant's objects apart."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import neo
import numpy as np
import quantities as pq
from neo.core.objectlist import ObjectList
from neo.core.spiketrainlist import SpikeTrainList

from .diagnostics import as_text
from .physical_units import hertz, seconds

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
SEQUENCES = (list, tuple, SpikeTrainList, ObjectList)


def is_binned(value: Any) -> bool:
    """Tell whether `value` is an Elephant BinnedSpikeTrain."""
    return is_elephant(value, "conversion", "BinnedSpikeTrain")


def n_units(ensemble: Any) -> int:
    """Return the number of spike trains in an ensemble."""
    return ensemble.shape[0] if is_binned(ensemble) else len(ensemble)


def is_elephant(value: Any, module: str, name: str) -> bool:
    """Tell whether `value` is of a class in one of Elephant's modules."""
    # Importing Elephant takes a second, and its objects exist only once someone has.
    loaded = sys.modules.get(f"elephant.{module}")
    return loaded is not None and isinstance(value, getattr(loaded, name))


def is_a(value: Any, kind: type) -> bool:
    """Tell whether `value` is a Neo object of some kind, or a proxy for one."""
    return isinstance(value, kind) or getattr(value, "proxy_for", None) is kind


def items_of(value: Any) -> list[Any]:
    """Return a sequence as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, SEQUENCES) else [value]


def extent(item: Any) -> tuple[float, float]:
    """Return the start and stop of a Neo or Elephant object, in seconds."""
    start = seconds(item.t_start, "t_start of an input")
    if len(getattr(item, "shape", ())) == 2 and not is_binned(item):
        return start, start + item.shape[0] / hertz(item.sampling_rate, "sampling_rate")
    return start, seconds(item.t_stop, "t_stop of an input")


def loaded(item: Any) -> Any:
    """Return a Neo object, loading it if it is a proxy."""
    return item.load() if hasattr(item, "proxy_for") else item


def unit_labels(ensemble: Any) -> list[str | int]:
    """Return the name of each of an ensemble's units, or its place if it has none."""
    if is_binned(ensemble):
        return list(range(n_units(ensemble)))
    return [as_text(train.name) or place for place, train in enumerate(ensemble)]


def plain_scalar(value: Any) -> Any:
    """Return a NumPy scalar as a Python one, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value
