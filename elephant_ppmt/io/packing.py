"""Put an analysis into a Neo Block, and take it out again. Units are attached here alone.

The Block's one Segment holds the spectra as AnalogSignals. The pooled sums and the data, from which
the statistics are computed, lie beside them. `docs/formats.md` describes all three.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.physical_units import hertz, seconds

from .._version import __version__
from ..core.analysis import Analysis, SpectralEstimate
from ..core.data import Data
from ..core.parallel import Workers
from ..core.spectra import Spectra, by_key, distinct
from ..core.windows import WindowGrid
from ..prepare.methods import Method, calibrated_options
from . import old_formats
from .annotations import (
    FORMAT_VERSION,
    POOLED_VERSION,
    estimator_version,
    restore_annotations,
)
from .fingerprints import add_identity
from .neo_block import SpectrumMaker, find_signal, stored
from .stored_analysis import add_data, data_of, has_data, has_sums, sums_as_signals, sums_of


def pack(
    block: neo.Block,
    estimate: SpectralEstimate,
    grid: WindowGrid,
    t_start: float,
    signal_units: list[Any],
    annotations: dict[str, Any],
) -> None:
    """Fill an empty Block. Bare times and frequencies in `annotations` are seconds and hertz."""
    step = grid.step_size
    span = (grid.n_windows - 1) * step + grid.window_size
    annotations = annotations | {
        "ppmt_format_version": FORMAT_VERSION,
        "elephant_ppmt_version": __version__,
        "window_size": grid.window_size,
        "bin_size": grid.bin_size,
        "frequency_resolution": grid.frequency_resolution,
        "overlap": 1 - grid.step_bins / grid.window_bins,
        "nw": grid.nw,
        "num_tapers": grid.n_tapers,
        "t_start": t_start,
        "t_stop": t_start + span,
        "averaged": grid.pooled,
    }
    block.name = block.name or "Evolutionary spectrum"
    block.annotations = restore_annotations(annotations)
    length, period = (span, span) if grid.pooled else (grid.window_size, step)
    axes = (t_start + length / 2) * pq.s, 1 / (period * pq.s), grid.frequencies * pq.Hz
    units = [pq.dimensionless] * annotations["n_ensembles"] + signal_units
    segment = neo.Segment(name="spectra")
    segment.analogsignals = _spectra(
        estimate, SpectrumMaker(annotations["channel_names"], *axes), units
    )
    block.segments.append(segment)
    if (analysis := estimate.analysis) is None:
        return
    groups = distinct(analysis.spectra)
    segment.irregularlysampledsignals = sums_as_signals(
        [g.sums for g in groups], t_start + span / 2
    )
    for pooled, kept in zip(groups, sums_of(block, grid), strict=True):
        pooled.sums = kept  # the same values, in the signals' memory
    if data := analysis.data:
        add_identity(block, data)
    if data and data.is_held:
        add_data(segment, data, annotations["channel_names"], units)
        asked = analysis.workers
        workers = replace(_workers_for(data, block), n_jobs=asked.n_jobs, progress=asked.progress)
        analysis = replace(analysis, workers=workers)
    else:
        analysis = Analysis(analysis.spectra, analysis.options)
    block._memo = _Memo(analysis=analysis)


def _spectra(
    estimate: SpectralEstimate, maker: SpectrumMaker, units: list[Any]
) -> list[neo.AnalogSignal]:
    """Return the spectra as signals. Multiplying units is slow, so each product is made once."""
    texts = [unit.dimensionality.string for unit in units]
    by_text = dict(zip(texts, units, strict=True))
    densities = {(a, b): (by_text[a] * by_text[b] / pq.Hz).units for a in by_text for b in by_text}
    return [
        maker.make(estimate.spectra[i, j], densities[texts[i], texts[j]], (i, j))
        for i, j in sorted(estimate.spectra)
    ]


class _Memo(dict[str, Any]):
    """What was worked out from a result. Copies and pickles of the result start without it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def has_statistics(block: neo.Block) -> bool:
    """Tell whether the Block keeps sums, and so can give p-values and intervals."""
    return has_sums(block) or old_formats.has_old_sums(block)


def analysis_of(block: neo.Block) -> Analysis:
    """Return what a Block's statistics come from; raise ValueError if its method has none."""
    if not isinstance(getattr(block, "_memo", None), _Memo):
        block._memo = _Memo(analysis=_read_analysis(block))
    return block._memo["analysis"]


def with_segments(block: neo.Block, purpose: str) -> Analysis:
    """Return a Block's analysis; raise ValueError for a `purpose` if it has only pooled sums."""
    if not (analysis := analysis_of(block)).has_segments:
        raise ValueError(_lacking(block, purpose))
    return analysis


def kept_data(block: neo.Block, purpose: str) -> Data:
    """Return the stored spikes and signals; raise ValueError for a `purpose` if there are none."""
    if (data := analysis_of(block).data) is None:
        raise ValueError(_lacking(block, purpose))
    return data


def _workers_for(data: Data, block: neo.Block) -> Workers:
    """Return the workers that estimate a Block's pairs again from some data."""
    n_pairs = len(stored(block, "csd"))
    forecast = Method().forecast(data.grid, len(data.ensembles), len(data.channels), n_pairs)
    return Workers(n_jobs=None, progress=None, seconds=forecast, lean=True)


def grid_of(block: neo.Block) -> WindowGrid:
    """Return the grid of the Block's spectra, with one segment for each window."""
    annotations, (n_windows, n_frequencies) = block.annotations, find_signal(block, "psd").shape
    bin_size = seconds(annotations["bin_size"], "bin_size")
    length = round(seconds(annotations["window_size"], "window_size") / bin_size)
    return WindowGrid(
        bin_size=bin_size,
        window_bins=length,
        step_bins=round(length * (1 - annotations["overlap"])),
        frequency_resolution=hertz(annotations["frequency_resolution"], "frequency_resolution"),
        n_frequencies=n_frequencies,
        nw=annotations["nw"],
        n_tapers=annotations["num_tapers"],
        segment_window=np.arange(n_windows),
        pooled=annotations["averaged"],
        evoked_removed=annotations.get("subtract_evoked", False),
    )


def _read_analysis(block: neo.Block) -> Analysis:
    grid, options = grid_of(block), calibrated_options(block.annotations)
    if has_sums(block):
        spectra = by_key(Spectra(sums, options) for sums in sums_of(block, grid))
        if not has_data(block):
            return Analysis(spectra, options)
        data = data_of(block, grid)
        keeps_events = estimator_version(block.annotations) > POOLED_VERSION
        return Analysis(
            spectra, options, data, _workers_for(data, block), keeps_events=keeps_events
        )
    if old_formats.has_old_sums(block):
        return old_formats.read_analysis(block, grid, options)
    raise ValueError(
        f"method {block.annotations['method']!r} gives no p-values or intervals, as its "
        "estimates have no known sampling distribution. Use method 'calibrated'"
    )


def _lacking(block: neo.Block, purpose: str) -> str:
    if estimator_version(block.annotations) < POOLED_VERSION:
        kind = "is pooled, and " if block.annotations["averaged"] else ""
        cause = f"{kind}was made by a release that kept none; analyse the recording again"
    else:
        cause = (
            "has none: it was saved with data=False, or the data was too large to keep. Its "
            "pooled statistics work, as result.band() and result.average().p_values()"
        )
    return f"{purpose} needs the data (spikes and signals), and this result {cause}"


def data_key(block: neo.Block) -> str:
    """Return what the spans of one analysis have in common, and by chance no other analysis."""
    if "data_key" in block.annotations:
        return str(block.annotations["data_key"])
    return old_formats.data_key(analysis_of(block))
