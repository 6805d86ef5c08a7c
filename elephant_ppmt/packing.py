"""Put an estimate into a Neo Block and take it out again. Units are attached here alone.

The Block's one Segment holds the spectra as AnalogSignals. The evidence, from which `average`
and the statistics are computed, lies beside them as IrregularlySampledSignals with one sample
per window of each trial. `docs/formats.md` describes both.
"""

from __future__ import annotations

from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.units import hertz, in_seconds, seconds

from ._version import __version__
from .encoding import from_json, parse_unit
from .estimators.problem import ChannelEvidence, Estimate, Evidence, Layout, Pair, PairEvidence

FORMAT_VERSION = 1

EXACT_FIELDS = "ppmt_exact_fields"
"""In a .nix file, the Block's annotations as JSON: NixIO alone fails on or mangles some types."""

_TIMES = ("window_size", "bin_size", "t_start", "t_stop", "dropped_tail")
_TIME_LISTS = ("exclude_starts", "exclude_stops")
_FREQUENCIES = ("max_frequency", "frequency_resolution")
_DIAGNOSTICS = {  # with the entry of an ensemble that was not estimated
    "iterations": 0,
    "converged": True,
    "fitted_frequency_smoothing": 0.0,
    "fitted_alpha": 0.0,
    "fitted_rho": 0.0,
}
_TAPER_COUNTS = ("tapers_alone", "tapers_summed")
_LISTS = ("channel_names", "n_units", "n_spikes", "clipped_share", *_DIAGNOSTICS)


def per_ensemble(estimate: Estimate, n_ensembles: int) -> dict[str, list[Any]]:
    """Return the diagnostics as annotations, with one entry per ensemble."""
    found = estimate.diagnostics
    return {
        key: [found.get(channel, {}).get(key, default) for channel in range(n_ensembles)]
        for key, default in _DIAGNOSTICS.items()
        if any(key in own for own in found.values())
    }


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
        tapers = dict(zip(_TAPER_COUNTS, products.tapers, strict=True))
        arrays.append(("raw_csd", pair, products.cross, tapers))
    return arrays


def restore_annotations(annotations: dict[str, Any]) -> dict[str, Any]:
    """Return annotations with our own in their proper types, however a file stored them."""
    restored = {k: v.item() if isinstance(v, np.generic) else v for k, v in annotations.items()}
    for key in restored.keys() & _LISTS:
        restored[key] = np.atleast_1d(restored[key]).tolist()
    for key in restored.keys() & {*_TIMES, *_TIME_LISTS, *_FREQUENCIES}:
        value, unit = restored[key], pq.Hz if key in _FREQUENCIES else pq.s
        value = value.rescale(unit).magnitude if isinstance(value, pq.Quantity) else value
        restored[key] = np.reshape(value, -1 if key in _TIME_LISTS else ()) * unit
    return restored


def undo_nix(block: neo.Block) -> None:
    """Undo what NixIO did to a Block. It would lose objects that share a nix_name."""
    for item in (block, *block.children_recur):
        for key in ("nix_name", "neo_name"):
            item.annotations.pop(key, None)
    for signal in (
        *stored(block, "psd", "csd").values(),
        *stored(block, "raw_psd", "raw_csd").values(),
    ):
        if (text := signal.dimensionality.string).startswith("("):  # made a CompoundUnit
            signal._dimensionality = parse_unit(text).dimensionality
        if (frequency := signal.array_annotations.get("frequency")) is not None:
            signal.array_annotate(frequency=np.asarray(frequency) * pq.Hz)  # one alone loses it
    if EXACT_FIELDS in block.annotations:
        fields = from_json(block.annotations.pop(EXACT_FIELDS))
        block.annotations |= fields["annotations"]
        block.rec_datetime = fields["rec_datetime"]


def check_format(version: Any, source: str) -> None:
    """Refuse what is not a result, or is one from a later release."""
    if version is None:
        raise ValueError(f"{source} holds no result of ppmt_evolutionary_spectrum")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade elephant-ppmt"
        )


def stored(block: neo.Block, *measures: str) -> dict[Pair, Any]:
    """Return the Block's signals that hold one of the measures, by pair."""
    segment = block.segments[0]
    return {
        (int(signal.annotations["channel_i"]), int(signal.annotations["channel_j"])): signal
        for signal in (*segment.analogsignals, *segment.irregularlysampledsignals)
        if signal.annotations.get("measure") in measures
    }


def signal_units(block: neo.Block) -> list[Any]:
    """Return the unit of each continuous channel; dimensionless if it was not estimated."""
    powers, notes = stored(block, "psd"), block.annotations
    return [
        (powers[c, c].units * pq.Hz) ** 0.5 if (c, c) in powers else pq.dimensionless
        for c in range(notes["n_ensembles"], len(notes["channel_names"]))
    ]


def unpack_layout(block: neo.Block) -> Layout:
    """Return the layout of the Block's evidence, or else of its spectra."""
    notes = block.annotations
    bin_size, window = seconds(notes["bin_size"], "bin_size"), seconds(notes["window_size"], "size")
    length = round(window / bin_size)
    step = round(length * (1 - notes["overlap"]))
    signal = next(iter((stored(block, "raw_psd") or stored(block, "psd")).values()))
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


def unpack_evidence(block: neo.Block, layout: Layout, rows: slice = slice(None)) -> Evidence | None:
    """Return views of the Block's evidence, or None if its method keeps none."""
    noise = {c: signal.magnitude[rows].T for (c, _), signal in stored(block, "noise").items()}
    channels = {
        c: ChannelEvidence(signal.magnitude[rows], *noise.get(c, ()))
        for (c, _), signal in stored(block, "raw_psd").items()
    }
    pairs = {
        pair: PairEvidence(
            s.magnitude[rows], np.array([s.array_annotations[k] for k in _TAPER_COUNTS])
        )
        for pair, s in stored(block, "raw_csd").items()
    }
    return Evidence(layout, channels, pairs) if channels else None
