"""Pool the windows of a result over a time span."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import neo
import numpy as np

from elephant_ppmt_adapters.basics.physical_units import seconds
from elephant_ppmt_adapters.basics.time_grid import clock_error

from ..estimators.pooled import Pooled
from ..estimators.problem import Estimate
from ..estimators.windowed import Windowed
from ..multitaper.blocks import pool
from ..multitaper.layout import Layout, Pair
from ..storage.blocks import signal_units, spectra
from .annotations import per_ensemble
from .packing import pack
from .unpacking import data_key, has_evidence, moments_of, unpack_layout


def average_into(
    target: neo.Block, source: neo.Block, t_start: float | None, t_stop: float | None
) -> None:
    """Fill an empty Block with the pooled windows of `source` that lie wholly in a span."""
    notes, layout = source.annotations, unpack_layout(source)
    chosen = _rows_within(notes, layout, t_start, t_stop)
    if layout.pooled:
        target.name, target.annotations = source.name, copy.deepcopy(notes)
        target.segments.append(copy.deepcopy(source.segments[0]))
        return
    windows = layout.row_window[chosen]
    start = seconds(notes["t_start"], "t_start") + windows[0] * layout.step_bins * layout.bin_size
    layout = replace(layout, row_window=windows - windows[0], row_trial=None, pooled=True)
    annotations = copy.deepcopy(notes)
    if has_evidence(source):
        moments = moments_of(source)
        assert isinstance(moments, Windowed)
        estimate = Pooled(pool(moments.evidence, chosen), moments.options).estimate()
        annotations["data_key"] = data_key(source)
    else:
        arrays = {pair: signal.magnitude for pair, signal in spectra(source).items()}
        estimate = Estimate(_mean_spectra(arrays, slice(windows[0], windows[-1] + 1)))
    annotations |= per_ensemble(estimate, notes["n_ensembles"])
    annotations.pop("nix_name", None)
    pack(target, estimate, layout, start, signal_units(source), annotations)


def _rows_within(
    notes: dict[str, Any], layout: Layout, t_start: float | None, t_stop: float | None
) -> np.ndarray:
    """Return the mask of the rows in a span, or refuse it. A pooled result cannot be parted."""
    first, last = seconds(notes["t_start"], "t_start"), seconds(notes["t_stop"], "t_stop")
    low = first if t_start is None else t_start
    high = last if t_stop is None else t_stop
    error = 1e-6 * layout.bin_size + 2 * clock_error(first, last)
    starts = first + layout.row_window * layout.step_bins * layout.bin_size
    length = last - first if layout.pooled else layout.window_size
    inside = (starts >= low - error) & (starts + length <= high + error)
    if not (inside[0] if layout.pooled else inside.any()):
        raise ValueError(
            f"no whole window lies between t_start={low:.12g} s and t_stop={high:.12g} s; the "
            f"result spans {first:.12g} to {last:.12g} s in windows of {length:g} s"
        )
    return np.asarray(inside)


def _mean_spectra(arrays: dict[Pair, np.ndarray], windows: slice) -> dict[Pair, np.ndarray]:
    """Average spectra over windows. A pair keeps the coherency of the windows that it has."""

    def mean(pair: Pair, like: Pair) -> np.ndarray:
        usable = np.isfinite(arrays[like][windows, 0])
        total = arrays[pair][windows][usable].sum(axis=0, keepdims=True)
        return total / usable.sum() if usable.any() else total * np.nan

    def rescaling(channel: int, pair: Pair) -> np.ndarray:
        own = (channel, channel)
        return np.sqrt(mean(own, own) / np.maximum(mean(own, pair), 1e-300))

    return {p: mean(p, p) * rescaling(p[0], p) * rescaling(p[1], p) for p in arrays}
