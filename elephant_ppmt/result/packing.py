"""Put an estimate into a Neo Block. Units are attached here alone.

The Block's one Segment holds the spectra as AnalogSignals. The pooled sums and the data, from which
the statistics are computed, lie beside them. `docs/formats.md` describes all three.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import neo
import quantities as pq

from .._version import __version__
from ..estimators.interface import Estimate
from ..estimators.moments import FromData
from ..multitaper.layout import Layout
from ..storage.blocks import Spectra
from ..storage.version import FORMAT_VERSION
from .annotations import restore_annotations
from .contents import remember, workers_for
from .identity import add_identity
from .kept_data import add_data, has_data
from .kept_sums import evidence_of, sums_as_signals


def pack(
    block: neo.Block,
    estimate: Estimate,
    layout: Layout,
    t_start: float,
    signal_units: list[Any],
    annotations: dict[str, Any],
) -> None:
    """Fill an empty Block. Bare times and frequencies in `annotations` are seconds and hertz."""
    step = layout.step_bins * layout.bin_size
    span = (layout.n_windows - 1) * step + layout.window_size
    annotations = annotations | {
        "ppmt_format_version": FORMAT_VERSION,
        "elephant_ppmt_version": __version__,
        "window_size": layout.window_size,
        "bin_size": layout.bin_size,
        "frequency_resolution": layout.frequency_resolution,
        "overlap": 1 - layout.step_bins / layout.window_bins,
        "nw": layout.nw,
        "num_tapers": layout.n_tapers,
        "t_start": t_start,
        "t_stop": t_start + span,
        "averaged": layout.pooled,
    }
    block.name = block.name or "Evolutionary spectrum"
    block.annotations = restore_annotations(annotations)
    length, period = (span, span) if layout.pooled else (layout.window_size, step)
    axes = (t_start + length / 2) * pq.s, 1 / (period * pq.s), layout.frequencies * pq.Hz
    units = [pq.dimensionless] * annotations["n_ensembles"] + signal_units
    segment = neo.Segment(name="spectra")
    segment.analogsignals = _spectra(estimate, Spectra(annotations["channel_names"], *axes), units)
    block.segments.append(segment)
    if (moments := estimate.moments) is None:
        return
    batches = [pooled.evidence for pooled in moments.pools.batches]
    segment.irregularlysampledsignals = sums_as_signals(batches, t_start + span / 2)
    for pooled, kept in zip(moments.pools.batches, evidence_of(block, layout), strict=True):
        pooled.evidence = kept  # the same values, in the signals' memory
    if isinstance(source := moments.windows, FromData):
        add_identity(block, source.data)
        if source.data.is_held:
            add_data(segment, source.data, annotations["channel_names"], units)
        moments = moments._replace(windows=replace(source, run=workers_for(source.data, block)))
    remember(block, moments if has_data(block) else moments._replace(windows=None))


def _spectra(estimate: Estimate, maker: Spectra, units: list[Any]) -> list[neo.AnalogSignal]:
    """Return the spectra as signals. Multiplying units is slow, so each product is made once."""
    texts = [unit.dimensionality.string for unit in units]
    by_text = dict(zip(texts, units, strict=True))
    densities = {(a, b): (by_text[a] * by_text[b] / pq.Hz).units for a in by_text for b in by_text}
    return [
        maker.make(estimate.spectra[i, j], densities[texts[i], texts[j]], (i, j))
        for i, j in sorted(estimate.spectra)
    ]
