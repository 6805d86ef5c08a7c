"""Take the layout and the evidence out of a Block that `pack` filled."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters.basics.physical_units import hertz, in_seconds, seconds

from ..analysis.methods import calibrated_options
from ..estimators.pooled import Pooled
from ..estimators.windowed import Windowed
from ..multitaper.blocks import pool
from ..multitaper.evidence import COUNTS, BlockEvidence, Profile, RowEvidence, Sums
from ..multitaper.layout import Layout
from ..storage.blocks import find_signal, members, unstacked
from .format_1 import evidence_of_format_1
from .format_2 import evidence_of_format_2


class _Memo(dict[str, Any]):
    """What was worked out from a result. Copies and pickles of the result start without it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def has_evidence(block: neo.Block) -> bool:
    """Tell whether the Block keeps evidence, and so can give p-values and intervals."""
    measures = "channel_profiles", "profiles", "raw_psd"  # of formats 3, 2 and 1
    return any(find_signal(block, measure) is not None for measure in measures)


def moments_of(block: neo.Block) -> Pooled | Windowed:
    """Return what gives the Block's statistics, or say that its method has none."""
    if not has_evidence(block):
        raise ValueError(
            f"method {block.annotations['method']!r} gives no p-values or intervals, as its "
            "estimates have no known sampling law. Use method 'calibrated'"
        )
    if not isinstance(getattr(block, "_memo", None), _Memo):
        evidence, options = _evidence(block), calibrated_options(block.annotations)
        if isinstance(evidence, RowEvidence):
            block._memo = _Memo(moments=Windowed(evidence, options))
        else:
            block._memo = _Memo(moments=Pooled(evidence, options))
    return block._memo["moments"]


def pooled_moments_of(block: neo.Block) -> Pooled:
    """Return the moments of all the Block's windows together."""
    moments = moments_of(block)
    return moments if isinstance(moments, Pooled) else moments.pooled


def data_key(block: neo.Block) -> str:
    """Return what the spans of one analysis have in common, and by chance no other analysis."""
    if "data_key" in block.annotations:
        return str(block.annotations["data_key"])
    power = moments_of(block).evidence.sums.power
    return hashlib.sha256(power[:, 0, :8].astype(np.float32).tobytes()).hexdigest()[:16]


def unpack_layout(block: neo.Block) -> Layout:
    """Return the layout of the Block's rows, or else of its spectra."""
    notes = block.annotations
    spectrum = signal = find_signal(block, "psd")
    for measure in ("raw_psd", *["power_sums"] * (not notes["averaged"])):
        signal = signal if (rows := find_signal(block, measure)) is None else rows
    bin_size = seconds(notes["bin_size"], "bin_size")
    length = round(seconds(notes["window_size"], "window_size") / bin_size)
    step = round(length * (1 - notes["overlap"]))
    centres = in_seconds(signal.times[:: signal.annotations.get("n_stacked", 1)], "times")
    row_window = np.rint((centres - centres[0]) / (step * bin_size)).astype(int)
    return Layout(
        bin_size,
        length,
        step,
        hertz(notes["frequency_resolution"], "frequency_resolution"),
        spectrum.shape[1],
        notes["nw"],
        notes["num_tapers"],
        row_window,
        notes["averaged"],
        _row_trials(block, row_window),
        notes.get("subtract_evoked", False),
    )


def _row_trials(block: neo.Block, row_window: np.ndarray) -> np.ndarray | None:
    """Return each row's trial. Earlier formats kept only their order within a window."""
    if (trials := unstacked(block, "row_trials")) is not None:
        return trials.ravel().astype(int)
    order = np.arange(len(row_window)) - np.searchsorted(row_window, row_window)
    return order if order.any() else None


def _evidence(block: neo.Block) -> RowEvidence | BlockEvidence:
    layout = unpack_layout(block)
    if find_signal(block, "channel_profiles") is not None:
        return _evidence_of_format_3(block, layout)
    if find_signal(block, "profiles") is not None:
        return evidence_of_format_2(block, layout)
    rows = evidence_of_format_1(block, replace(layout, pooled=False))
    return pool(rows) if layout.pooled else rows


def _evidence_of_format_3(block: neo.Block, layout: Layout) -> RowEvidence | BlockEvidence:
    def array(name: str, otherwise: Any = None) -> np.ndarray:
        return otherwise if (values := unstacked(block, name)) is None else values

    listed = find_signal(block, "channel_profiles")
    channels, pairs = members(listed)
    power = array("power_sums")
    sums = Sums(
        power=power,
        summed_power=array("summed_power_sums", power),
        shared=array("shared_sums", power),
        **dict(zip(COUNTS, np.split(array("count_sums"), len(COUNTS), axis=2), strict=True)),
    )
    cross = array("cross_sums", np.zeros((len(power), 0, layout.n_frequencies), complex))
    common: dict[str, Any] = {
        "layout": layout,
        "channels": channels,
        "pairs": pairs,
        "profiles": Profile(*array("channel_profiles")),
        "sums": sums,
        "cross": cross,
        "summed_cross": array("summed_cross_sums", cross),
    }
    if not layout.pooled:
        of_channels, of_pairs = np.split(array("taper_counts")[0], [len(channels)])
        return RowEvidence(**common, channel_tapers=of_channels, pair_tapers=of_pairs)
    return BlockEvidence(
        **common,
        entries=array("pair_entries", np.zeros((1, 0, 2)))[0].astype(int),
        joint_rate=array("joint_rates", np.zeros((len(power), 0, 1))),
        inflation=float(listed.annotations["inflation"]),
    )
