"""Take the signals, layout and evidence out of a Block that `pack` filled."""

from __future__ import annotations

from bisect import bisect_left
from itertools import chain
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.units import hertz, in_seconds, seconds

from .encoding import from_json, parse_unit
from .estimators.problem import ChannelEvidence, Evidence, Layout, Pair, PairEvidence
from .packing import TAPER_COUNTS

EXACT_FIELDS = "ppmt_exact_fields"
"""In a .nix file, the Block's annotations as JSON: NixIO alone fails on or mangles some types."""


def _pair_of(signal: Any) -> Pair:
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
    return {_pair_of(s): s for s in signals if s.annotations.get("measure") == measure}


def spectra(block: neo.Block) -> dict[Pair, Any]:
    """Return the Block's auto- and cross-spectra, by pair."""
    return stored(block, "psd") | stored(block, "csd")


def find(block: neo.Block, measure: str, pair: Pair | None = None) -> Any:
    """Return the signal of a measure and pair, or of any pair; None if there is none."""
    signals = _holding(block, measure)
    # Bisection finds it at once among thousands, unless the user has reordered the list.
    start = 0 if pair is None else bisect_left(signals, pair, key=_pair_of)
    for signal in chain(signals[start : start + 2], signals):
        if signal.annotations.get("measure") == measure and pair in (None, _pair_of(signal)):
            return signal
    return None


def has_evidence(block: neo.Block) -> bool:
    """Tell whether the Block keeps evidence, and so can give p-values and intervals."""
    return find(block, "raw_psd") is not None


def signal_units(block: neo.Block) -> list[Any]:
    """Return the unit of each continuous channel; dimensionless if it was not estimated."""
    powers, notes = stored(block, "psd"), block.annotations
    return [
        (powers[c, c].units * pq.Hz) ** 0.5 if (c, c) in powers else pq.dimensionless
        for c in range(notes["n_ensembles"], len(notes["channel_names"]))
    ]


def unpack_layout(block: neo.Block) -> Layout:
    """Return the layout of the Block's evidence, or else of its spectra."""
    notes = block.annotations
    bin_size, window = seconds(notes["bin_size"], "bin_size"), seconds(notes["window_size"], "size")
    length = round(window / bin_size)
    step = round(length * (1 - notes["overlap"]))
    signal = find(block, "raw_psd" if has_evidence(block) else "psd")
    centres = in_seconds(signal.times, "times")
    return Layout(
        bin_size,
        length,
        step,
        hertz(notes["frequency_resolution"], "frequency_resolution"),
        signal.shape[1],
        notes["nw"],
        notes["num_tapers"],
        np.rint((centres - centres[0]) / (step * bin_size)).astype(int),
        notes["averaged"],
    )


def unpack_evidence(
    block: neo.Block, layout: Layout, rows: slice = slice(None), pair: Pair | None = None
) -> Evidence | None:
    """Return the Block's evidence, or that behind one pair; None if its method keeps none."""
    if not has_evidence(block):
        return None
    pairs = [pair] if pair else [*stored(block, "psd"), *stored(block, "csd")]

    def values(measure: str, pair: Pair) -> np.ndarray:
        return np.ascontiguousarray(find(block, measure, pair).magnitude[rows])

    def channel(c: int) -> ChannelEvidence:
        noisy = c < block.annotations["n_ensembles"] and block.annotations["method"] == "calibrated"
        return ChannelEvidence(
            values("raw_psd", (c, c)), *(values("noise", (c, c)).T if noisy else ())
        )

    def products(pair: Pair) -> PairEvidence:
        labels = find(block, "raw_csd", pair).array_annotations
        return PairEvidence(values("raw_csd", pair), np.array([labels[k] for k in TAPER_COUNTS]))

    channels = {c: channel(c) for c in sorted(set(chain(*pairs)))}
    return Evidence(layout, channels, {(i, j): products((i, j)) for i, j in pairs if i != j})


def undo_nix(block: neo.Block) -> None:
    """Undo what NixIO did to a Block. It would lose objects that share a nix_name."""
    for item in (block, *block.children_recur):
        for key in ("nix_name", "neo_name"):
            item.annotations.pop(key, None)
    for signal in (s for s in block.data_children_recur if "measure" in s.annotations):
        if (text := signal.dimensionality.string).startswith("("):  # made a CompoundUnit
            signal._dimensionality = parse_unit(text).dimensionality
        if (frequency := signal.array_annotations.get("frequency")) is not None:
            signal.array_annotate(frequency=np.asarray(frequency) * pq.Hz)  # one alone loses it
    if EXACT_FIELDS in block.annotations:
        fields = from_json(block.annotations.pop(EXACT_FIELDS))
        block.annotations |= fields["annotations"]
        block.rec_datetime = fields["rec_datetime"]
