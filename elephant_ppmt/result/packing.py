"""Put an estimate into a Neo Block. Units are attached here alone.

The Block's one Segment holds the spectra as AnalogSignals. The evidence, from which `average`
and the statistics are computed, lies beside them as IrregularlySampledSignals with one sample
per window of each trial. Both are sorted by pair, and `docs/formats.md` describes both.
"""

from __future__ import annotations

from typing import Any

import neo
import numpy as np
import quantities as pq

from .._version import __version__
from ..estimators.problem import Estimate
from ..multitaper.evidence import Evidence
from ..multitaper.layout import Layout, Pair
from ..storage.version import FORMAT_VERSION
from .annotations import restore_annotations

TAPER_COUNTS = ("tapers_alone", "tapers_summed")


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
        segment.irregularlysampledsignals = [
            neo.IrregularlySampledSignal(
                centres * pq.s, values, array_annotations=columns, **labels(measure, *pair)
            )
            for measure, pair, values, columns in _evidence_arrays(evidence)
        ]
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


def _evidence_arrays(evidence: Evidence) -> list[tuple[str, Pair, np.ndarray, dict[str, Any]]]:
    arrays: list[tuple[str, Pair, np.ndarray, dict[str, Any]]] = []
    for c, channel in evidence.channels.items():
        arrays.append(("raw_psd", (c, c), channel.power, {}))
        if channel.floor is not None and channel.noise is not None:
            arrays.append(("noise", (c, c), np.column_stack([channel.floor, channel.noise]), {}))
    for pair, products in evidence.pairs.items():
        tapers = dict(zip(TAPER_COUNTS, products.tapers, strict=True))
        arrays.append(("raw_csd", pair, products.cross, tapers))
    return sorted(arrays, key=lambda entry: entry[1])
