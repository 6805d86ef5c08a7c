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
from ..multitaper.evidence import BY_ROW, Evidence, array_names
from ..multitaper.layout import Layout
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
    names = annotations["channel_names"]
    units = [pq.dimensionless] * annotations["n_ensembles"] + signal_units
    densities: dict[tuple[str, str], Any] = {}

    def labels(measure: str, i: int, j: int) -> dict[str, Any]:
        key = (units[i].dimensionality.string, units[j].dimensionality.string)
        if key not in densities:
            densities[key] = (units[i] * units[j] / pq.Hz).units
        return {"units": densities[key], **signal_labels(measure, i, j, names)}

    length, period = (span, span) if layout.pooled else (layout.window_size, step)
    frequency = layout.frequencies * pq.Hz
    segment = neo.Segment(name="spectra")
    segment.analogsignals = [
        neo.AnalogSignal(
            values,
            t_start=(t_start + length / 2) * pq.s,
            sampling_period=period * pq.s,
            array_annotations={"frequency": frequency.copy()},
            **labels("psd" if i == j else "csd", i, j),
        )
        for (i, j), values in sorted(estimate.spectra.items(), key=lambda item: item[0])
    ]
    if (evidence := estimate.evidence) is not None:
        centres = t_start + layout.window_size / 2 + layout.row_window * step
        segment.irregularlysampledsignals = _evidence_signals(evidence, centres, t_start + span / 2)
    block.segments.append(segment)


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


def _evidence_signals(evidence: Evidence, centres: np.ndarray, middle: float) -> list[Any]:
    """Return each array (lead, channel or pair, column) as a signal with its first axes joined."""
    signals = []
    for name in array_names(type(evidence)):
        if (values := getattr(evidence, name)).size:
            times = centres if name in BY_ROW else np.full(len(values), middle)
            signal = neo.IrregularlySampledSignal(
                np.repeat(times, values.shape[1]) * pq.s,
                values.reshape(-1, values.shape[2]),
                units=pq.dimensionless,
                name=name,
                measure=name,
                n_stacked=values.shape[1],
            )
            signals.append(signal)
    signals[0].annotate(
        channels=" ".join(map(str, evidence.channels)),
        pairs=" ".join(f"{i}:{j}" for i, j in evidence.pairs) or "none",
    )
    return signals
