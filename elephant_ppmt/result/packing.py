"""Put an estimate into a Neo Block. Units are attached here alone.

The Block's one Segment holds the spectra as AnalogSignals. The evidence, from which `average`
and the statistics are computed, lies beside them in a few stacked IrregularlySampledSignals.
`docs/formats.md` describes both.
"""

from __future__ import annotations

from typing import Any

import neo
import numpy as np
import quantities as pq

from .._version import __version__
from ..estimators.problem import Estimate
from ..multitaper.evidence import COUNTS, BlockEvidence, Evidence, RowEvidence
from ..multitaper.layout import Layout
from ..storage.blocks import Spectra
from ..storage.version import FORMAT_VERSION
from .annotations import restore_annotations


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
    if (evidence := estimate.evidence) is not None:
        centres = t_start + layout.window_size / 2 + layout.row_window * step
        segment.irregularlysampledsignals = _evidence_signals(evidence, centres, t_start + span / 2)
    block.segments.append(segment)


def _spectra(estimate: Estimate, maker: Spectra, units: list[Any]) -> list[neo.AnalogSignal]:
    """Return the spectra as signals. Multiplying units is slow, so each product is made once."""
    texts = [unit.dimensionality.string for unit in units]
    by_text = dict(zip(texts, units, strict=True))
    densities = {(a, b): (by_text[a] * by_text[b] / pq.Hz).units for a in by_text for b in by_text}
    return [
        maker.make(estimate.spectra[i, j], densities[texts[i], texts[j]], (i, j))
        for i, j in sorted(estimate.spectra)
    ]


def _evidence_signals(evidence: Evidence, centres: np.ndarray, middle: float) -> list[Any]:
    """Return the evidence as signals. An array that equals another is left out."""
    sums = evidence.sums
    summed = {"power_sums": sums.power, "cross_sums": evidence.cross}
    summed["count_sums"] = np.concatenate([getattr(sums, name) for name in COUNTS], axis=2)
    if sums.shared is not sums.power:
        summed["shared_sums"] = sums.shared
    if sums.summed_power is not sums.power:
        summed["summed_power_sums"] = sums.summed_power
    if evidence.summed_cross is not evidence.cross:
        summed["summed_cross_sums"] = evidence.summed_cross
    lasting = {"channel_profiles": np.array(evidence.profiles)}
    notes: dict[str, Any] = {
        "channels": " ".join(map(str, evidence.channels)),
        "pairs": " ".join(f"{i}:{j}" for i, j in evidence.pairs) or "none",
    }
    if isinstance(evidence, RowEvidence):
        lasting["taper_counts"] = np.vstack([evidence.channel_tapers, evidence.pair_tapers])[None]
        if (trials := evidence.layout.row_trial) is not None:
            summed["row_trials"] = trials[:, None, None].astype(float)
    elif isinstance(evidence, BlockEvidence):
        centres = np.full(len(evidence.cross), middle)
        summed["joint_rates"] = evidence.joint_rate
        lasting["pair_entries"] = evidence.entries[None].astype(float)
        notes["inflation"] = evidence.inflation
    signals = [
        _stacked(name, own, np.full(len(own), middle)) for name, own in lasting.items() if own.size
    ]
    signals += [_stacked(name, own, centres) for name, own in summed.items() if own.size]
    signals[0].annotate(**notes)
    return signals


def _stacked(name: str, values: np.ndarray, times: np.ndarray) -> neo.IrregularlySampledSignal:
    """Return an array (layer, channel or pair, column) as a signal with its first axes joined."""
    return neo.IrregularlySampledSignal(
        np.repeat(times, values.shape[1]) * pq.s,
        values.reshape(-1, values.shape[2]),
        units=pq.dimensionless,
        name=name,
        measure=name,
        n_stacked=values.shape[1],
    )
