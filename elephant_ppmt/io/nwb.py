"""Results as NWB files of plain tables, which describe themselves without this package."""

from __future__ import annotations

import datetime
import uuid
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.diagnostics import as_text
from elephant_ppmt_adapters.nwb.opening import check_hdf5
from elephant_ppmt_adapters.physical_units import in_seconds

from .annotations import (
    FORMAT_VERSION,
    check_format,
    define_units,
    from_json,
    parse_unit,
    to_json,
    user_units,
)
from .atomic import failing_late
from .neo_block import SpectrumMaker, find_signal, pair_of, signal_units, to_save

TABLES = (
    *("result", "frequencies", "windows", "channels", "signals", "psd", "csd"),
    *("spike_trains", "spikes", "intervals"),
)
MODULE_ABOUT = (
    "Evolutionary spectra from elephant-ppmt. The tables 'psd' and 'csd' have one row per channel "
    "and per pair of 'channels', over the axes in 'windows' and 'frequencies'. Densities are "
    "one-sided and per hertz, csd is E[conj(X_i) X_j], and coherence is |csd|^2 / (psd_i psd_j). "
    "NaN marks a window without data. The tables 'spikes' and 'samples', if they are there, hold "
    "the data that was analysed. The others that 'signals' lists serve the statistics."
)
_SUMS = "For statistics, summed over each block of time:"
MEASURES = {
    "psd": "Power spectral density; an ensemble's is that of its latent process.",
    "csd": "Cross-spectral density.",
    "spikes": "The spikes that were analysed, unit after unit. Trials follow each other.",
    "samples": "The decimated signals, each less a constant. NaN marks unusable time.",
    "fingerprints": "Hashes by which two results of the same data are known.",
    "entry_profiles": "For statistics: noise floors, and what else holds for all windows.",
    "block_power": f"{_SUMS} power, with its spiking noise.",
    "block_shared": f"{_SUMS} power, without that noise.",
    "block_summed_power": f"{_SUMS} the power of the summed spikes.",
    "block_summed_cross": f"{_SUMS} each pair's cross-products, of the summed spikes.",
    "block_counts": f"{_SUMS} windows, relative rate, product of rates, and spikes.",
    "block_cross": f"{_SUMS} each pair's cross-products.",
    "block_joint_rates": f"{_SUMS} the product of each pair's relative rates.",
    "unit_cross": f"{_SUMS} each unit's cross-products with another channel.",
    "unit_power": "For statistics: each unit's power in all windows.",
    "unit_counts": f"{_SUMS} each unit's spikes and relative rates.",
    **dict.fromkeys(
        (
            *("profiles", "raw_psd", "shared_psd", "row_weights", "raw_csd", "pair_tapers"),
            *("channel_spectra", "channel_counts", "pooled_csd", "pair_spectra", "pair_counts"),
            *("channel_profiles", "power_sums", "shared_sums", "summed_power_sums", "count_sums"),
            *("cross_sums", "summed_cross_sums", "joint_rates", "row_trials", "taper_counts"),
            "pair_entries",
        ),
        "For statistics, as an earlier format kept them.",
    ),
}
_SLAB_BYTES = 1 << 22  # written at a time
_MODULE = "processing/ppmt"
# What pynwb puts in every file.
_SKELETON = {
    *("acquisition", "analysis", "processing", "stimulus", "stimulus/presentation"),
    *("stimulus/templates", "general", "general/keywords", "general/notes", "identifier"),
    *("file_create_date", "session_description", "session_start_time", _MODULE),
    "timestamps_reference_time",
}


def write(result: neo.Block, path: Path, data: bool) -> None:
    """Write a result."""
    import h5py
    import pynwb

    segment, like = result.segments[0], find_signal(result, "psd")
    added = to_save([*segment.spiketrains, *segment.epochs], data=False)
    added += [*segment.events, *segment.imagesequences]
    if added or len(result.groups) or len(result.segments) > 1:
        raise ValueError("a .nwb result holds no added objects but signals; save it as .nix")
    stacks, others = _stacks(result, like, data)
    tables = [_stack_table(name, stack) for name, stack in stacks.items()]
    spikes = _spike_tables(segment) if data else []
    nwbfile = _new_file(result.rec_datetime)
    module = nwbfile.create_processing_module("ppmt", MODULE_ABOUT)
    for table in (*_index_tables(result, like), *tables, *_other_tables(others), *spikes):
        module.add(table)
    with (
        failing_late(path) as file,
        h5py.File(file, "w") as hdf5,
        pynwb.NWBHDF5IO(file=hdf5, mode="w") as io,
    ):
        io.write(nwbfile)
        for name, stack in stacks.items():
            _fill(hdf5[f"processing/ppmt/{name}"], [signal.magnitude for signal in stack.values()])


def _stacks(
    result: neo.Block, like: neo.AnalogSignal, data: bool
) -> tuple[dict[str, dict[int, Any]], dict[int, Any]]:
    """Return the spectra that can be stacked, by measure and place, and the other signals."""
    segment = result.segments[0]
    axes = like.t_start, like.sampling_rate, like.array_annotations["frequency"]
    spectra = SpectrumMaker(result.annotations["channel_names"], *axes)
    dtypes = {"psd": like.dtype, "csd": np.result_type(like.dtype, np.complex64)}
    stacks: dict[str, dict[int, Any]] = {"psd": {}, "csd": {}}
    others = {}
    signals = to_save([*segment.analogsignals, *segment.irregularlysampledsignals], data)
    for index, signal in enumerate(signals):
        is_alike = isinstance(signal, neo.AnalogSignal) and signal.shape == like.shape
        measure = signal.annotations.get("measure")
        if is_alike and spectra.made(signal) and signal.dtype == dtypes[measure]:
            stacks[measure][index] = signal
        else:
            others[index] = signal
    return {name: stack for name, stack in stacks.items() if stack}, others


def _new_file(start: datetime.datetime | None) -> Any:
    import pynwb

    return pynwb.NWBFile(
        session_description="Evolutionary spectra of spike trains and continuous signals",
        identifier=str(uuid.uuid4()),
        session_start_time=start
        if start and start.tzinfo
        else (start or datetime.datetime.now()).astimezone(),
        notes=None if start else "The start time is that of saving, not of recording.",
        keywords=["spectral analysis", "coherence", "multitaper"],
    )


def _table(name: str, about: str, **columns: tuple[Any, str]) -> Any:
    from hdmf.common import DynamicTable, VectorData

    vectors = [VectorData(name=key, data=v, description=text) for key, (v, text) in columns.items()]
    return DynamicTable(
        name=name, description=about, columns=vectors, id=np.arange(len(vectors[0].data))
    )


def _index_tables(result: neo.Block, like: neo.AnalogSignal) -> list[Any]:
    names, n_ensembles = result.annotations["channel_names"], result.annotations["n_ensembles"]
    units = [unit.dimensionality.string for unit in signal_units(result)]
    return [
        _table(
            "result",
            "How the result was made.",
            format_version=([FORMAT_VERSION], "Version of this layout."),
            block=([_fields(result)], "JSON: every parameter, under 'annotations'."),
            segment=([_fields(result.segments[0])], "JSON: the fields of the Neo Segment."),
            axes=(
                [to_json([like.t_start, like.sampling_rate, like.array_annotations["frequency"]])],
                "JSON: the axes of the Neo signals.",
            ),
            units=([to_json(user_units(result))], "JSON: units that the user defined."),
        ),
        _table(
            "windows",
            "The time axis of the spectra.",
            time=(in_seconds(like.times, "times"), "Centre of the window, in seconds."),
        ),
        _table(
            "frequencies",
            "The frequency axis of the spectra.",
            frequency=(like.array_annotations["frequency"].magnitude, "Frequency in Hz."),
        ),
        _table(
            "channels",
            "The channels: latent processes of spiking ensembles, then continuous signals.",
            channel_name=(names, "Name of the channel."),
            kind=(["ensemble"] * n_ensembles + ["signal"] * len(units), "ensemble or signal."),
            unit=(["dimensionless"] * n_ensembles + units, "Unit of the channel's values."),
        ),
    ]


def _stack_table(name: str, stack: dict[int, Any]) -> Any:
    """Return the table of some spectra, with a stand-in for their values, which `_fill` writes."""
    signals = list(stack.values())
    pairs, is_complex = np.array([pair_of(signal) for signal in signals]), name == "csd"
    axes = "(row, window, frequency" + (", real and imaginary part)" if is_complex else ")")
    return _table(
        name,
        MEASURES[name],
        channel_i=(pairs[:, 0], "Row of 'channels'."),
        channel_j=(pairs[:, 1], "Row of 'channels'."),
        unit=([signal.dimensionality.string for signal in signals], "Unit of the density."),
        density=(np.zeros(len(signals)), f"Of shape {axes}."),
        place=(np.array(list(stack)), "Place among the signals of the Neo Segment."),
    )


def _fill(table: Any, arrays: list[np.ndarray]) -> None:
    """Write a table's spectra a slab at a time, so that they are never copied all at once."""
    attributes = dict(table["density"].attrs)
    del table["density"]
    shape = (len(arrays), *arrays[0].shape)
    if np.iscomplexobj(arrays[0]):
        shape += (2,)  # the real and the imaginary part
    dataset = table.create_dataset("density", shape, arrays[0].real.dtype)
    dataset.attrs.update(attributes)
    size = max(_SLAB_BYTES // arrays[0].nbytes, 1)
    for first in range(0, len(arrays), size):
        slab = np.ascontiguousarray(arrays[first] if size == 1 else arrays[first : first + size])
        dataset[first : first + size] = slab.view(dataset.dtype).reshape(-1, *dataset.shape[1:])


def _other_tables(signals: dict[int, Any]) -> list[Any]:
    """Return a table for each signal, named so as to be a valid HDF5 path, and their index."""
    tables: dict[str, Any] = {}
    for index, signal in signals.items():
        measure = str(signal.annotations.get("measure"))
        values = np.ascontiguousarray(signal.magnitude)
        name = (
            measure
            if measure in MEASURES and measure not in (*TABLES, *tables)
            else f"signal_{index}"
        )
        about = "Of shape (row, column)."
        if np.iscomplexobj(values):
            values = values.view(values.real.dtype).reshape(*values.shape, 2)
            about = "Of shape (row, column, real and imaginary part)."
        tables[name] = _table(
            name,
            MEASURES.get(measure, "Added by the user."),
            time=(in_seconds(signal.times, "times"), "Time of the row, in seconds."),
            data=(values, about),
        )
    if not tables:
        return []
    ragged_index = _table(
        "signals",
        "One row for each further table.",
        table=(list(tables), "Name of the table."),
        unit=([s.dimensionality.string for s in signals.values()], "Unit of the Neo signal."),
        neo=(
            [_fields(signal) for signal in signals.values()],
            "JSON: the fields of the Neo signal.",
        ),
        place=(list(signals), "Place among the signals of the Neo Segment."),
    )
    return [ragged_index, *tables.values()]


def _spike_tables(segment: neo.Segment) -> list[Any]:
    """Return the tables of the spike trains and the epochs, if there are any."""
    trains, epochs, tables = list(segment.spiketrains), list(segment.epochs), []
    if trains:
        about = "JSON: the fields of the Neo SpikeTrain, with its channel and unit."
        tables.append(
            _table(
                "spike_trains",
                "One row for each unit. Its spikes are the next n_spikes of the table 'spikes'.",
                n_spikes=([len(train) for train in trains], "Number of spikes."),
                neo=([_fields(train) for train in trains], about),
            )
        )
        times = np.concatenate([in_seconds(train, "spikes") for train in trains])
        tables.append(_table("spikes", MEASURES["spikes"], time=(times, "In seconds.")))
    if epochs:
        ends = [to_json([epoch.times, epoch.durations, epoch.labels]) for epoch in epochs]
        tables.append(
            _table(
                "intervals",
                "The trials, and the time in which units were observed, on the clock of 'spikes'.",
                ends=(ends, "JSON: starts, durations and labels."),
                neo=([_fields(epoch) for epoch in epochs], "JSON: the fields of the Neo Epoch."),
            )
        )
    return tables


def _fields(item: Any) -> str:
    keys = ["name", "description", "file_origin", "rec_datetime", "index", "annotations"]
    if isinstance(item, neo.AnalogSignal):
        keys += ["t_start", "sampling_rate"]
    if isinstance(item, neo.SpikeTrain):
        keys += ["t_start", "t_stop"]
    fields = {key: getattr(item, key) for key in keys if hasattr(item, key)}
    if hasattr(item, "array_annotations"):
        fields["array_annotations"] = dict(item.array_annotations)
    return to_json(fields)


def holds_only_a_result(path: Path) -> bool:
    """Tell whether a file has what `write` puts there and nothing more. It may raise if not."""
    import h5py

    with h5py.File(path, "r") as file:
        _header(file, path)
        tables = {*TABLES, *map(as_text, _column(file[_MODULE], "signals", "table"))}
        names = set(file) - {"specifications"}
        names |= {
            f"{top}/{name}"
            for top in names
            if isinstance(file.get(top), h5py.Group)
            for name in file[top]
        }
        names |= {
            f"{top}/{name}"
            for top in ("stimulus/presentation", "stimulus/templates")
            for name in file[top]
        }
        return names <= _SKELETON and set(file[_MODULE]) <= tables


def annotations_of(path: Path) -> dict[str, Any]:
    """Return a result's annotations, without reading its spectra."""
    import h5py

    with h5py.File(path, "r") as file:
        return from_json(as_text(_header(file, path)["block"][0]))["annotations"]


def read(path: Path) -> neo.Block:
    """Return the Block that `write` stored, in any format version."""
    import h5py

    check_hdf5(path)
    try:
        with h5py.File(path, "r") as file:
            header, module = _header(file, path), file[_MODULE]
            if "units" in header:
                define_units(from_json(as_text(header["units"][0])))
            block, segment = (
                _with_fields(item, header[key][0])
                for key, item in (("block", neo.Block()), ("segment", neo.Segment()))
            )
            signals = _read_others(module) | _read_stacks(
                module, block.annotations["channel_names"]
            )
            segment.spiketrains, segment.epochs = _read_trains(module), _read_epochs(module)
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is a damaged result: {error}") from None
    ordered = [signals[index] for index in sorted(signals)]
    segment.analogsignals = [s for s in ordered if isinstance(s, neo.AnalogSignal)]
    segment.irregularlysampledsignals = [s for s in ordered if not isinstance(s, neo.AnalogSignal)]
    block.segments.append(segment)
    return block


def _header(file: Any, path: Path) -> Any:
    header = file.get(f"{_MODULE}/result")
    check_format(None if header is None else int(header["format_version"][0]), str(path))
    return header


def _column(module: Any, table: str, name: str) -> Any:
    return module[table][name][:] if table in module and name in module[table] else []


def _with_fields(item: Any, text: str | bytes) -> Any:
    fields = from_json(as_text(text))
    if "array_annotations" in fields:
        item.array_annotate(**fields.pop("array_annotations"))
    for key, value in fields.items():
        setattr(item, key, value)
    return item


def _joined(parts: np.ndarray) -> np.ndarray:
    return parts.view(np.result_type(parts, np.complex64))[..., 0]


def _read_stacks(module: Any, names: list[str]) -> dict[int, Any]:
    signals = {}
    for name in module.keys() & {"psd", "csd"}:
        spectra = SpectrumMaker(names, *from_json(as_text(module["result/axes"][0])))
        values, units = module[name]["density"][:], _column(module, name, "unit")
        parsed = {text: parse_unit(as_text(text)) for text in set(units)}
        indices = (
            _column(module, name, key).tolist() for key in ("place", "channel_i", "channel_j")
        )
        for density, unit, index, i, j in zip(
            _joined(values) if name == "csd" else values, units, *indices, strict=True
        ):
            signals[index] = spectra.make(density, parsed[unit], (i, j))
    return signals


def _read_trains(module: Any) -> list[neo.SpikeTrain]:
    sizes, texts = (_column(module, "spike_trains", key) for key in ("n_spikes", "neo"))
    trains = []
    for times, text in zip(
        np.split(_column(module, "spikes", "time"), np.cumsum(sizes, dtype=int)),
        texts,
        strict=False,
    ):
        train = neo.SpikeTrain(pq.Quantity(times, "s"), t_start=-np.inf, t_stop=np.inf)
        trains.append(_with_fields(train, text))
    return trains


def _read_epochs(module: Any) -> list[neo.Epoch]:
    columns = (_column(module, "intervals", key) for key in ("ends", "neo"))
    return [
        _with_fields(neo.Epoch(*from_json(as_text(ends))), text)
        for ends, text in zip(*columns, strict=True)
    ]


def _read_others(module: Any) -> dict[int, Any]:
    """Return the signals that have a table each. In format 1 they all do, with parts apart."""
    signals = []
    for name, unit, text in zip(
        *(_column(module, "signals", key) for key in ("table", "unit", "neo")), strict=True
    ):
        table, units = module[as_text(name)], parse_unit(as_text(unit))
        values = table["data" if "data" in table else "real"][:]
        if "imaginary" in table:
            values = np.stack([values, table["imaginary"][:]], axis=-1)
        values = _joined(values) if values.ndim == 3 else values
        if "sampling_rate" in from_json(as_text(text)):
            signal = neo.AnalogSignal(values, units=units, sampling_rate=1 * pq.Hz)
        else:
            signal = neo.IrregularlySampledSignal(table["time"][:] * pq.s, values, units=units)
        signals.append(_with_fields(signal, text))
    indices = _column(module, "signals", "place")
    return dict(zip(indices if len(indices) else range(len(signals)), signals, strict=True))
