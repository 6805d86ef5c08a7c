"""Read a result's NWB file through h5py, which is far quicker at it than pynwb."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.basics.messages import as_text
from elephant_ppmt_adapters.nwb.opening import check_hdf5

from ..blocks import Spectra
from ..encoding import define_units, from_json, parse_unit
from ..version import check_format
from .descriptions import TABLES

_MODULE = "processing/ppmt"
# What pynwb puts in every file.
_SKELETON = {
    *("acquisition", "analysis", "processing", "stimulus", "stimulus/presentation"),
    *("stimulus/templates", "general", "general/keywords", "general/notes", "identifier"),
    *("file_create_date", "session_description", "session_start_time", _MODULE),
    "timestamps_reference_time",
}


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
    ordered = [signals[place] for place in sorted(signals)]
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
        spectra = Spectra(names, *from_json(as_text(module["result/axes"][0])))
        values, units = module[name]["density"][:], _column(module, name, "unit")
        parsed = {text: parse_unit(as_text(text)) for text in set(units)}
        places = (
            _column(module, name, key).tolist() for key in ("place", "channel_i", "channel_j")
        )
        for density, unit, place, i, j in zip(
            _joined(values) if name == "csd" else values, units, *places, strict=True
        ):
            signals[place] = spectra.make(density, parsed[unit], (i, j))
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
    places = _column(module, "signals", "place")
    return dict(zip(places if len(places) else range(len(signals)), signals, strict=True))
