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
from ..core.analysis import FromData, Moments, SpectralEstimate, Windows
from ..core.data import Data
from ..core.parallel import Workers
from ..core.spectra import Pools, Spectra
from ..core.windows import WindowGrid
from ..prepare.methods import Method, calibrated_options
from . import old_formats
from .annotations import ESTIMATOR_VERSION, FORMAT_VERSION, estimator_version, restore_annotations
from .fingerprints import add_identity
from .neo_block import SpectrumMaker, find_signal, stored
from .stored_analysis import add_data, data_of, evidence_of, has_data, has_sums, sums_as_signals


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
    if (moments := estimate.moments) is None:
        return
    batches = [pooled.evidence for pooled in moments.pools.batches]
    segment.irregularlysampledsignals = sums_as_signals(batches, t_start + span / 2)
    for pooled, kept in zip(moments.pools.batches, evidence_of(block, grid), strict=True):
        pooled.evidence = kept  # the same values, in the signals' memory
    if isinstance(source := moments.windows, FromData):
        add_identity(block, source.data)
        if source.data.is_held:
            add_data(segment, source.data, annotations["channel_names"], units)
        moments = moments._replace(windows=replace(source, run=workers_for(source.data, block)))
    remember(block, moments if has_data(block) else moments._replace(windows=None))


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
    return has_sums(block) or old_formats.has_evidence(block)


def remember(block: neo.Block, moments: Moments) -> None:
    """Let a Block that was just filled keep the moments that filled it."""
    block._memo = _Memo(moments=moments)


def moments_of(block: neo.Block) -> Moments:
    """Return what gives the Block's statistics, or say that its method has none."""
    if not isinstance(getattr(block, "_memo", None), _Memo):
        remember(block, _read_moments(block))
    return block._memo["moments"]


def windows_of(block: neo.Block, purpose: str) -> Windows:
    """Return what gives single windows and their groups, or say that `purpose` needs the data."""
    if (windows := moments_of(block).windows) is None:
        raise ValueError(_lacking(block, purpose))
    return windows


def source_of(block: neo.Block, purpose: str) -> FromData:
    """Return the same where the sums of an earlier format would not do."""
    if not isinstance(windows := moments_of(block).windows, FromData):
        raise ValueError(_lacking(block, purpose))
    return windows


def workers_for(data: Data, block: neo.Block) -> Workers:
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


def _read_moments(block: neo.Block) -> Moments:
    grid, options = grid_of(block), calibrated_options(block.annotations)
    if has_sums(block):
        pools = Pools([Spectra(evidence, options) for evidence in evidence_of(block, grid)])
        if not has_data(block):
            return Moments(pools, None)
        data = data_of(block, grid)
        return Moments(pools, FromData(data, options, workers_for(data, block)))
    if old_formats.has_evidence(block):
        return old_formats.moments_of(block, grid, options)
    raise ValueError(
        f"method {block.annotations['method']!r} gives no p-values or intervals, as its "
        "estimates have no known sampling law. Use method 'calibrated'"
    )


def _lacking(block: neo.Block, purpose: str) -> str:
    if estimator_version(block.annotations) < ESTIMATOR_VERSION:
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
    return old_formats.data_key(moments_of(block))
