"""Tell Neo's and Elephant's objects apart, and the time that each covers."""

from __future__ import annotations

import sys
from typing import Any

from neo.core.objectlist import ObjectList
from neo.core.spiketrainlist import SpikeTrainList

from .messages import as_text
from .physical_units import hertz, seconds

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
