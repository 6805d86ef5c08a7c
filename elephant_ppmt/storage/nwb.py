"""Results as NWB files of plain tables, which describe themselves without this package."""

from __future__ import annotations

import datetime
import uuid
from pathlib import Path
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.notes import as_text
from elephant_ppmt_adapters.nwb.files import open_nwb
from elephant_ppmt_adapters.units import in_seconds

from .blocks import find_signal, signal_units
from .encoding import from_json, parse_unit, to_json
from .version import FORMAT_VERSION, check_format

MODULE = "ppmt"

_ABOUT = (
    "Evolutionary spectra from elephant-ppmt. Each table psd_i_i or csd_i_j has one row per "
    "window, and columns whose second axis is the table 'frequencies'; i and j are rows of "
    "'channels'. Densities are one-sided and per hertz, csd is E[conj(X_i) X_j], and coherence "
    "is |csd|^2 / (psd_i psd_j). NaN marks a window without data. "
    "'signals' gives each table's unit."
)
_MEASURES = {
    "psd": "Power spectral density",
    "csd": "Cross-spectral density",
    "raw_psd": "For statistics: unsmoothed power with spiking noise, per window of each trial",
    "raw_csd": "For statistics: unsmoothed cross-spectrum, per window of each trial",
    "noise": "For statistics: the measured (column 0) and expected (column 1) spiking noise",
}


def holds_other_data(path: Path) -> bool:
    """Tell whether a file is NWB without a result in it."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            is_nwb = "nwb_version" in file.attrs or "nwb_version" in file
            return is_nwb and f"processing/{MODULE}/result" not in file
    except OSError:
        return False


def write(result: neo.Block, path: Path) -> None:
    """Write a result."""
    import pynwb

    segment = result.segments[0]
    signals = [*segment.analogsignals, *segment.irregularlysampledsignals]
    if len(result.children_recur) > len(signals) + 1:
        raise ValueError("a .nwb result holds only its signals; save added objects as .nix")
    start = result.rec_datetime or datetime.datetime.now(datetime.UTC)
    nwbfile = pynwb.NWBFile(
        session_description="Evolutionary spectra of spike trains and continuous signals",
        identifier=str(uuid.uuid4()),
        session_start_time=start if start.tzinfo else start.astimezone(),
        notes=None
        if result.rec_datetime
        else "The start time is that of saving, not of recording.",
        keywords=["spectral analysis", "coherence", "multitaper"],
    )
    module = nwbfile.create_processing_module(MODULE, _ABOUT)
    names = _table_names(signals)
    for table in (*_index_tables(result, signals, names), *map(_signal_table, signals, names)):
        module.add(table)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwbfile)


def read(path: Path) -> neo.Block:
    """Return the Block that `write` stored."""
    with open_nwb(path) as nwbfile:
        module = nwbfile.processing.get(MODULE)
        header = module.data_interfaces.get("result") if module is not None else None
        check_format(None if header is None else int(header["format_version"][0]), str(path))
        block = _with_fields(neo.Block(), _parsed(header["block"][0]))  # type: ignore[index]
        segment = _with_fields(neo.Segment(), _parsed(header["segment"][0]))  # type: ignore[index]
        index = module["signals"]
        rows = zip(*(index[column].data[:] for column in ("table", "unit", "neo")), strict=True)
        signals = [_signal(module[as_text(name)], as_text(unit), text) for name, unit, text in rows]
    segment.analogsignals = [s for s in signals if isinstance(s, neo.AnalogSignal)]
    segment.irregularlysampledsignals = [s for s in signals if not isinstance(s, neo.AnalogSignal)]
    block.segments.append(segment)
    return block


def _table(name: str, about: str, **columns: tuple[Any, str]) -> Any:
    from hdmf.common import DynamicTable, VectorData

    vectors = [VectorData(name=key, data=v, description=text) for key, (v, text) in columns.items()]
    return DynamicTable(name=name, description=about, columns=vectors)


def _table_names(signals: list[Any]) -> list[str]:
    """Name tables by channel number, as a channel's name need not be a valid HDF5 path."""
    names: dict[str, None] = {}
    for number, signal in enumerate(signals):
        measure, i, j = (signal.annotations.get(k) for k in ("measure", "channel_i", "channel_j"))
        name = f"{measure}_{i}_{j}"
        names[name if measure in _MEASURES and name not in names else f"added_{number}"] = None
    return list(names)


def _index_tables(result: neo.Block, signals: list[Any], names: list[str]) -> list[Any]:
    n_ensembles = result.annotations["n_ensembles"]
    units = [unit.dimensionality.string for unit in signal_units(result)]
    frequencies = find_signal(result, "psd").array_annotations["frequency"]
    return [
        _table(
            "result",
            "How the result was made.",
            format_version=([FORMAT_VERSION], "Version of this layout."),
            block=([_fields(result)], "JSON: every parameter, under 'annotations'."),
            segment=([_fields(result.segments[0])], "JSON: the fields of the Neo Segment."),
        ),
        _table(
            "frequencies",
            "The second axis of the spectra.",
            frequency=(frequencies.magnitude, "Frequency in Hz."),
        ),
        _table(
            "channels",
            "The channels: latent processes of spiking ensembles, then continuous signals.",
            channel_name=(result.annotations["channel_names"], "Name of the channel."),
            kind=(["ensemble"] * n_ensembles + ["signal"] * len(units), "ensemble or signal."),
            unit=(["dimensionless"] * n_ensembles + units, "Unit of the channel's values."),
        ),
        _table(
            "signals",
            "One row per table of spectra.",
            table=(names, "Name of the table."),
            unit=([s.dimensionality.string for s in signals], "Unit of the table's values."),
            neo=([_fields(signal) for signal in signals], "JSON: the fields of the Neo signal."),
        ),
    ]


def _signal_table(signal: Any, name: str) -> Any:
    values, unit = signal.magnitude, signal.dimensionality.string
    parts = {"real": values.real, "imaginary": values.imag}
    return _table(
        name,
        f"{_MEASURES.get(signal.annotations.get('measure'), 'Added by the user')}: {signal.name}.",
        time=(in_seconds(signal.times, "times"), "Centre of the window, in seconds."),
        **{
            part: (array, f"The {part} part, (window, frequency), in {unit}.")
            for part, array in parts.items()
            if part == "real" or np.iscomplexobj(values)
        },
    )


def _fields(item: Any) -> str:
    keys = ["name", "description", "file_origin", "rec_datetime", "index", "annotations"]
    if isinstance(item, neo.AnalogSignal):
        keys += ["t_start", "sampling_rate"]
    fields = {key: getattr(item, key) for key in keys if hasattr(item, key)}
    if hasattr(item, "array_annotations"):
        fields["array_annotations"] = dict(item.array_annotations)
    return to_json(fields)


def _parsed(text: str | bytes) -> dict[str, Any]:
    return from_json(as_text(text))


def _with_fields(item: Any, fields: dict[str, Any]) -> Any:
    if "array_annotations" in fields:
        item.array_annotate(**fields.pop("array_annotations"))
    for key, value in fields.items():
        setattr(item, key, value)
    return item


def _signal(table: Any, unit: str, text: str | bytes) -> Any:
    values = table["real"].data[:]
    if "imaginary" in table.colnames:
        values = values.astype(np.result_type(values, np.complex64))
        values.imag = table["imaginary"].data[:]
    fields, units = _parsed(text), parse_unit(unit)
    if "sampling_rate" in fields:
        signal = neo.AnalogSignal(values, units=units, sampling_rate=fields["sampling_rate"])
    else:
        signal = neo.IrregularlySampledSignal(table["time"].data[:] * pq.s, values, units=units)
    return _with_fields(signal, fields)
