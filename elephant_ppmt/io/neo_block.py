"""The spectra in a result's Block: make them, and find them by their annotations."""

from __future__ import annotations

from bisect import bisect_left
from itertools import chain
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..core.windows import Pair

DATA_MEASURES = "spikes", "samples", "trials", "observed"
"""The measures of the objects that hold a result's data."""


def channel_names(block: neo.Block) -> list[str]:
    """Return the names of a result's channels: the ensembles, and then the signals."""
    return list(block.annotations["channel_names"])


def stored_pairs(block: neo.Block) -> list[Pair]:
    """Return the pairs i < j for which a result has a cross-spectrum."""
    return sorted(stored(block, "csd"))


def grid_frequencies(block: neo.Block) -> np.ndarray:
    """Return a result's frequency grid in hertz."""
    return np.asarray(find_signal(block, "psd").array_annotations["frequency"].magnitude)


def pair_of(signal: Any) -> Pair:
    """Return the channels of a signal, or (-1, -1) if it has none."""
    return int(signal.annotations.get("channel_i", -1)), int(
        signal.annotations.get("channel_j", -1)
    )


def _holding(block: neo.Block, measure: str) -> Any:
    """Return the list in which the signals of a measure lie."""
    segment = block.segments[0]
    return segment.analogsignals if measure in ("psd", "csd") else segment.irregularlysampledsignals


def stored(block: neo.Block, measure: str) -> dict[Pair, Any]:
    """Return the Block's signals that hold a measure, by pair."""
    signals = _holding(block, measure)
    return {pair_of(s): s for s in signals if s.annotations.get("measure") == measure}


def spectra(block: neo.Block) -> dict[Pair, Any]:
    """Return the Block's auto- and cross-spectra, by pair."""
    return stored(block, "psd") | stored(block, "csd")


def find_signal(block: neo.Block, measure: str, pair: Pair | None = None) -> Any:
    """Return the signal of a measure and pair, or of any pair; None if there is none."""
    signals = _holding(block, measure)
    # Bisection finds it at once among thousands, unless the user has reordered the list.
    start = 0 if pair is None else bisect_left(signals, pair, key=pair_of)
    for signal in chain(signals[start : start + 2], signals):
        if signal.annotations.get("measure") == measure and pair in (None, pair_of(signal)):
            return signal
    return None


def unstacked(block: neo.Block, measure: str) -> np.ndarray | None:
    """Return a stacked signal as (layer, channel or pair, column); None if there is none."""
    if (signal := find_signal(block, measure)) is None:
        return None
    values = np.ascontiguousarray(signal.magnitude)
    return values.reshape(-1, signal.annotations["n_stacked"], signal.shape[1])


def to_save(items: Any, data: bool) -> list[Any]:
    """Return some of a Segment's objects; without `data`, not those that hold the data."""
    return [item for item in items if data or item.annotations.get("measure") not in DATA_MEASURES]


def channel_units(block: neo.Block) -> list[Any]:
    """Return the unit of each channel. An ensemble's latent process has none."""
    return [pq.dimensionless] * block.annotations["n_ensembles"] + signal_units(block)


def signal_units(block: neo.Block) -> list[Any]:
    """Return the unit of each continuous channel; dimensionless if it was not estimated."""
    powers, annotations = stored(block, "psd"), block.annotations
    return [
        (powers[c, c].units * pq.Hz) ** 0.5 if (c, c) in powers else pq.dimensionless
        for c in range(annotations["n_ensembles"], len(annotations["channel_names"]))
    ]


def signal_labels(measure: str, i: int, j: int, names: list[str]) -> dict[str, Any]:
    """Return the name and annotations of a signal that holds a measure of two channels."""
    return {
        "name": f"{measure}({names[i]})" if i == j else f"{measure}({names[i]}, {names[j]})",
        "measure": measure,
        "channel_i": i,
        "channel_j": j,
        "channel_i_name": names[i],
        "channel_j_name": names[j],
    }


class SpectrumMaker:
    """Makes the AnalogSignals of a result, which differ only in their values, pair and unit."""

    def __init__(
        self,
        names: list[str],
        t_start: pq.Quantity,
        sampling_rate: pq.Quantity,
        frequency: pq.Quantity,
    ) -> None:
        self._names, self._axes = names, (t_start, sampling_rate, frequency)

    def make(self, values: np.ndarray, units: pq.Quantity, pair: Pair) -> neo.AnalogSignal:
        """Return the signal of a pair i <= j."""
        t_start, sampling_rate, frequency = (axis.copy() for axis in self._axes)
        return neo.AnalogSignal(
            pq.Quantity(values, units.dimensionality),
            t_start=t_start,
            sampling_rate=sampling_rate,
            array_annotations={"frequency": frequency},
            **self._labels(pair),
        )

    def made(self, signal: Any) -> bool:
        """Tell whether a signal has all its fields as `make` sets them."""
        pair, labels = pair_of(signal), signal.array_annotations
        if not 0 <= pair[0] <= pair[1] < len(self._names) or labels.keys() != {"frequency"}:
            return False
        fields = {"name": signal.name, **signal.annotations}
        axes = signal.t_start, signal.sampling_rate, labels["frequency"]
        return (
            all(isinstance(value, str | int) for value in fields.values())
            and fields == self._labels(pair)
            and signal.description is signal.file_origin is None
            and all(_same(ours, theirs) for ours, theirs in zip(axes, self._axes, strict=True))
        )

    def _labels(self, pair: Pair) -> dict[str, Any]:
        return signal_labels("psd" if pair[0] == pair[1] else "csd", *pair, self._names)


def _same(first: Any, second: pq.Quantity) -> bool:
    return (
        isinstance(first, pq.Quantity)
        and first.dimensionality.string == second.dimensionality.string
        and np.array_equal(first.magnitude, second.magnitude)
    )
