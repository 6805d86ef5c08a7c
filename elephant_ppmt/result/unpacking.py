"""Take the signals, layout and evidence out of a Block that `pack` filled."""

from __future__ import annotations

from itertools import chain

import neo
import numpy as np

from elephant_ppmt_adapters.units import hertz, in_seconds, seconds

from ..analysis.methods import calibrated_options
from ..multitaper.evidence import ChannelEvidence, Evidence, PairEvidence
from ..multitaper.layout import Layout, Pair
from ..storage.blocks import find_signal, stored
from .packing import TAPER_COUNTS


def has_evidence(block: neo.Block) -> bool:
    """Tell whether the Block keeps evidence, and so can give p-values and intervals."""
    return find_signal(block, "raw_psd") is not None


def unpack_layout(block: neo.Block) -> Layout:
    """Return the layout of the Block's evidence, or else of its spectra."""
    notes = block.annotations
    bin_size, window = seconds(notes["bin_size"], "bin_size"), seconds(notes["window_size"], "size")
    length = round(window / bin_size)
    step = round(length * (1 - notes["overlap"]))
    signal = find_signal(block, "raw_psd" if has_evidence(block) else "psd")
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
        return np.ascontiguousarray(find_signal(block, measure, pair).magnitude[rows])

    def channel(c: int) -> ChannelEvidence:
        noisy = c < block.annotations["n_ensembles"] and calibrated_options(block.annotations)
        return ChannelEvidence(
            values("raw_psd", (c, c)), *(values("noise", (c, c)).T if noisy else ())
        )

    def products(pair: Pair) -> PairEvidence:
        labels = find_signal(block, "raw_csd", pair).array_annotations
        return PairEvidence(values("raw_csd", pair), np.array([labels[k] for k in TAPER_COUNTS]))

    channels = {c: channel(c) for c in sorted(set(chain(*pairs)))}
    return Evidence(layout, channels, {(i, j): products((i, j)) for i, j in pairs if i != j})
