"""New results from a part of a result: its windows pooled over a span, or some of its trials."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, warn_once
from elephant_ppmt_adapters.physical_units import seconds
from elephant_ppmt_adapters.time_grid import clock_error

from ..core.analysis import Analysis, SpectralEstimate, estimate, pooled_spectra
from ..core.block_sums import Key
from ..core.data import Data
from ..core.fitting import ChannelGroup
from ..core.parallel import single_threaded_blas
from ..core.spectra import by_key, distinct
from ..core.windows import Pair, WindowGrid
from ..io.annotations import ESTIMATOR_VERSION, estimator_version, per_ensemble
from ..io.fingerprints import keep_identity
from ..io.neo_block import signal_units, spectra, stored, stored_pairs
from ..io.packing import (
    analysis_of,
    data_key,
    grid_of,
    has_statistics,
    kept_data,
    pack,
    with_segments,
)
from ..prepare.reading import trials_between
from .groups import groups_of

Result = TypeVar("Result", bound=neo.Block)
_OF_THE_WHOLE = {  # annotations that do not hold for a part of a result's data
    *("data_key", "nix_name", "request"),
    *("seconds_used", "seconds_total", "spikes_total", "lost_to", "lost_seconds"),
}


def average_into(
    target: neo.Block, source: neo.Block, t_start: float | None, t_stop: float | None
) -> None:
    """Fill an empty Block with the pooled windows of `source` that lie wholly in a span."""
    annotations, source_grid = copy.deepcopy(source.annotations), grid_of(source)
    first, stop, is_whole = _windows_within(annotations, source_grid, t_start, t_stop)
    if source_grid.pooled and is_whole:
        target.name, target.annotations = source.name, annotations
        target.segments.append(copy.deepcopy(source.segments[0]))
        return
    if has_statistics(source):
        annotations |= {
            "data_key": data_key(source),
            "estimator_version": estimator_version(annotations),
        }
        with single_threaded_blas():
            if is_whole:
                pooled = _pooled(analysis_of(source))
            else:
                pooled = _of_span(source, first, stop, annotations)
    elif source_grid.pooled:
        raise ValueError("this result is pooled, and its method keeps no data to take a span from")
    else:
        arrays = {pair: signal.magnitude for pair, signal in spectra(source).items()}
        pooled = SpectralEstimate(_mean_spectra(arrays, slice(first, stop)))
    annotations |= per_ensemble(pooled, annotations["n_ensembles"])
    annotations.pop("nix_name", None)
    start = (
        seconds(annotations["t_start"], "t_start")
        + first * source_grid.step_bins * source_grid.bin_size
    )
    grid = replace(source_grid, segment_window=np.arange(stop - first), pooled=True)
    pack(target, pooled, grid, start, signal_units(source), annotations)
    keep_identity(target, source)


def split_trials(source: neo.Block, by: Any, empty: Callable[[], Result]) -> dict[Any, Result]:
    """Return a result for each value of an annotation of the trials. `empty` makes their Blocks."""
    if not isinstance(by, str):
        raise TypeError(
            f"by must be the name of an annotation of the trials; got {type(by).__name__}. For "
            "other groups, use average(by=...)"
        )
    data, diagnostics = kept_data(source, "split"), list[Diagnostic]()
    grid = data.grid
    groups = groups_of(source, grid, np.ones(grid.n_segments, dtype=bool), by, diagnostics)
    trials, results = json.loads(source.annotations["trial_table"]), {}
    for group, label in enumerate(groups.labels):
        is_chosen = np.bincount(grid.trial_numbers, groups.members == group) > 0
        firsts = grid.trial_first_windows
        part = data.cut(firsts, firsts + is_chosen * grid.trial_n_windows)
        table = json.dumps(list(compress(trials, is_chosen)))
        changes = {"trial_table": table, "n_trials": int(is_chosen.sum()), "condition": str(label)}
        results[label] = empty()
        _estimate_into(results[label], source, part, changes, source.annotations["averaged"])
    warn_once(diagnostics, depth=2)
    return results


def average_groups(source: neo.Block, by: Any, empty: Callable[[], Result]) -> dict[Any, Result]:
    """Return the pooled result of each group that has data. `empty` makes their Blocks."""
    data, analysis, diagnostics = kept_data(source, "by"), analysis_of(source), list[Diagnostic]()
    keys: list[Key] = [*stored_pairs(source)] or [*data.channels]
    used = np.any([group.segments for group in analysis.groups(keys)], axis=0)
    groups, results = groups_of(source, data.grid, used, by, diagnostics), {}
    for group in groups.filled:
        label = tuple(labels[group] for labels in groups.factors.values()) or groups.labels[group]
        results[label] = empty()
        changes = {"condition": str(groups.labels[group])}
        _estimate_into(results[label], source, data.only(groups.members == group), changes, True)
    warn_once(diagnostics, depth=2)
    return results


def _estimate_into(
    target: neo.Block, source: neo.Block, part: Data, changes: dict[str, Any], average: bool
) -> None:
    """Fill an empty Block with the estimate from a part of the source's data."""
    analysis = analysis_of(source)
    with single_threaded_blas():
        found = estimate(part, stored_pairs(source), analysis.options, analysis.workers, average)
    annotations = {
        key: value for key, value in source.annotations.items() if key not in _OF_THE_WHOLE
    }
    annotations = (
        copy.deepcopy(annotations) | changes | per_ensemble(found, annotations["n_ensembles"])
    )
    annotations["estimator_version"] = ESTIMATOR_VERSION
    if part.ensembles:
        counts = {channel: len(spikes.times) for channel, spikes in part.ensembles.items()}
        annotations["n_spikes"] = [counts.get(c, 0) for c in range(annotations["n_ensembles"])]
    grid = replace(part.grid, pooled=average)
    pack(target, found, grid, part.t_start, signal_units(source), annotations)


def _pooled(analysis: Analysis) -> SpectralEstimate:
    """Return the pooled estimate from sums that are already there."""
    links = {
        channel: pooled.link_diagnostics(channel)
        for pooled in distinct(analysis.spectra)
        for channel in pooled.sums.channels
    }
    return SpectralEstimate(pooled_spectra(analysis), analysis, links)


def _of_span(
    source: neo.Block, first: int, stop: int, annotations: dict[str, Any]
) -> SpectralEstimate:
    """Return the estimate from some windows alone, and cut the table of trials to them."""
    analysis = with_segments(source, "the average of a span")
    if (data := analysis.data) is None:  # an earlier format
        windows = analysis.grid.segment_window
        pooled = analysis.pool(ChannelGroup(analysis.grid, (windows >= first) & (windows < stop)))
        return _pooled(Analysis(by_key([pooled]), analysis.options))
    if "trial_table" in annotations:
        annotations["trial_table"] = trials_between(
            annotations["trial_table"], data.trial_grid, first, stop
        )
    pairs = sorted(stored(source, "csd"))
    return estimate(
        data.between(first, stop), pairs, analysis.options, analysis.workers, average=True
    )


def _windows_within(
    annotations: dict[str, Any], grid: WindowGrid, t_start: float | None, t_stop: float | None
) -> tuple[int, int, bool]:
    """Return the first window in a span, the one after its last, and whether those are all."""
    first, last = (
        seconds(annotations["t_start"], "t_start"),
        seconds(annotations["t_stop"], "t_stop"),
    )
    low = first if t_start is None else t_start
    high = last if t_stop is None else t_stop
    error = 1e-6 * grid.bin_size + 2 * clock_error(first, last)
    length, step = grid.window_size, grid.step_size
    starts = first + np.arange(round((last - first - length) / step) + 1) * step
    inside = np.flatnonzero((starts >= low - error) & (starts + length <= high + error))
    if not len(inside):
        raise ValueError(
            f"no whole window lies between t_start={low:.12g} s and t_stop={high:.12g} s; the "
            f"result spans {first:.12g} to {last:.12g} s in windows of {length:g} s"
        )
    return int(inside[0]), int(inside[-1]) + 1, len(inside) == len(starts)


def _mean_spectra(arrays: dict[Pair, np.ndarray], windows: slice) -> dict[Pair, np.ndarray]:
    """Average spectra over windows. A pair keeps the coherency of the windows that it has."""

    def mean(pair: Pair, like: Pair) -> np.ndarray:
        usable = np.isfinite(arrays[like][windows, 0])
        total = arrays[pair][windows][usable].sum(axis=0, keepdims=True)
        return total / usable.sum() if usable.any() else total * np.nan

    def rescaling(channel: int, pair: Pair) -> np.ndarray:
        with_itself = (channel, channel)
        return np.sqrt(mean(with_itself, with_itself) / np.maximum(mean(with_itself, pair), 1e-300))

    return {p: mean(p, p) * rescaling(p[0], p) * rescaling(p[1], p) for p in arrays}
