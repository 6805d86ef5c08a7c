"""A result's annotations: their versions, their types, and their form as JSON."""

from __future__ import annotations

import datetime
import json
from typing import TYPE_CHECKING, Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.diagnostics import Diagnostic

from ..core.analysis import SpectralEstimate

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 5
ESTIMATOR_VERSION = 5
"""Rises when the same data gives other numbers. Up to 3, it was the version of the format."""
POOLED_VERSION = 4
"""The version of the estimator from which the pooled spectra have been as they are today."""

_TIMES = ("window_size", "bin_size", "t_start", "t_stop", "dropped_tail")
_TIME_LISTS = ("exclude_starts", "exclude_stops")
_FREQUENCIES = ("max_frequency", "frequency_resolution")
_DIAGNOSTICS = {  # with the entry of an ensemble that was not estimated
    "iterations": 0,
    "converged": True,
    "dispersion": 1.0,
    "largest_unit_share": 0.0,
    "phase_agreement": 1.0,
    "second_drive": 0.0,
    "fitted_frequency_smoothing": 0.0,
    "fitted_alpha": 0.0,
    "fitted_rho": 0.0,
    "clipped_share": 0.0,
}
_RETENTION = ("spikes_total", "lost_to", "lost_seconds")
_LISTS = ("channel_names", "n_units", "n_spikes", "reassigned_share", *_RETENTION, *_DIAGNOSTICS)
_KEY = "diagnostics"
_DATES = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


def check_format(version: Any, source: str) -> None:
    """Refuse what is not a result, or is one from a later release."""
    if version is None:
        raise ValueError(f"{source} holds no result of ppmt_evolutionary_spectrum")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade elephant-ppmt"
        )


def estimator_version(annotations: dict[str, Any]) -> int:
    """Return the version of the estimator that made a result."""
    return int(annotations.get("estimator_version", min(annotations["ppmt_format_version"], 3)))


def per_ensemble(estimate: SpectralEstimate, n_ensembles: int) -> dict[str, list[Any]]:
    """Return the diagnostics as annotations, with one entry per ensemble."""
    found = estimate.diagnostics
    return {
        key: [found.get(channel, {}).get(key, default) for channel in range(n_ensembles)]
        for key, default in _DIAGNOSTICS.items()
        if any(key in of_ensemble for of_ensemble in found.values())
    }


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


def stored_diagnostics(annotations: dict[str, Any]) -> list[Diagnostic]:
    """Return a result's diagnostics. Formats before 4 kept none."""
    return [Diagnostic(*fields) for fields in json.loads(annotations.get(_KEY, "[]"))]


def store_diagnostics(annotations: dict[str, Any], diagnostics: list[Diagnostic]) -> None:
    """Let a result keep some diagnostics, each once."""
    distinct = dict.fromkeys((code, message, tuple(names)) for code, message, names in diagnostics)
    annotations[_KEY] = json.dumps(list(distinct))


def diagnostics_table(annotations: dict[str, Any]) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.diagnostics`."""
    import pandas as pd

    rows = [
        (diagnostic.code, channel, diagnostic.message)
        for diagnostic in stored_diagnostics(annotations)
        for channel in list[str | None](diagnostic.channels) or [None]
    ]
    return pd.DataFrame(rows, columns=["code", "channel", "message"])


def duplicates_table(annotations: dict[str, Any]) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.duplicates`."""
    import pandas as pd

    rows = json.loads(annotations.get("duplicates", "[]"))
    table = pd.DataFrame(rows, columns=["channel", "unit_a", "unit_b", "n_spikes"])
    return table.assign(repaired=bool(annotations.get("repair_duplicates", True)))


def to_json(value: Any) -> str:
    """Return JSON that `from_json` turns back into an equal value."""
    return json.dumps(_marked(value))


def from_json(text: str) -> Any:
    """Return the value behind the output of `to_json`."""
    return json.loads(text, object_hook=_unmarked)


def parse_unit(text: str) -> pq.Quantity:
    """Return the unit that a string names. Quantities alone would drop a factor such as 0.195."""
    try:
        unit = pq.unit_registry[text]
    except LookupError:
        raise ValueError(
            f"the unit {text!r} is unknown here; define it with pq.UnitQuantity before loading"
        ) from None
    gain = float(unit.magnitude)
    return unit.units if gain == 1 else unit.units * pq.CompoundUnit(f"{gain!r}*dimensionless")


def user_units(block: neo.Block) -> dict[str, list[Any]]:
    """Return the units that a user defined for a Block's signals, by their symbols."""
    stock, found = {id(unit) for unit in vars(pq.units).values()}, dict[str, list[Any]]()

    def add(unit: Any) -> None:
        if id(unit) in stock or isinstance(unit, pq.CompoundUnit) or unit.symbol in found:
            return
        for part in () if unit.definition is unit else unit.definition.dimensionality:
            add(part)
        found[unit.symbol] = [unit.name, *_definition(unit)]

    for signal in block.segments[0].analogsignals:
        for unit in signal.dimensionality:
            add(unit)
    return found


def define_units(definitions: dict[str, list[Any]]) -> None:
    """Define those `user_units` that this process lacks; refuse one that it defines otherwise."""
    for symbol, (name, *made) in definitions.items():
        try:
            known = _definition(pq.unit_registry[symbol])
        except LookupError:
            if made:
                pq.UnitQuantity(name, made[0] * parse_unit(made[1]), symbol=symbol)
            else:
                pq.unitquantity.IrreducibleUnit(name, symbol=symbol)
            continue
        if known != made:
            raise ValueError(f"the file's unit {symbol!r} is {made}, but here it is {known}")


def _definition(unit: Any) -> list[Any]:
    made = unit.definition
    return [] if made is unit else [float(made.magnitude), made.dimensionality.string]


def _marked(value: Any) -> Any:
    if isinstance(value, pq.Quantity):
        magnitude = _marked(value.magnitude) if value.ndim else value.item()
        return {"$type": "quantity", "value": magnitude, "unit": value.dimensionality.string}
    if isinstance(value, np.ndarray):
        return {"$type": "array", "value": _marked(value.tolist()), "dtype": value.dtype.str}
    if isinstance(value, np.generic):
        return _marked(value.item())
    if isinstance(value, dict):
        if all(isinstance(key, str) and key != "$type" for key in value):
            return {key: _marked(item) for key, item in value.items()}
        return {"$type": "dict", "value": _marked(list(value.items()))}
    if isinstance(value, list):
        return [_marked(item) for item in value]
    if isinstance(value, tuple | bytes):
        return {
            "$type": "bytes" if isinstance(value, bytes) else "tuple",
            "value": _marked([*value]),
        }
    if isinstance(value, complex):
        return {"$type": "complex", "value": [value.real, value.imag]}
    for name, kind in _DATES.items():
        if isinstance(value, kind):
            return {"$type": name, "value": value.isoformat()}  # type: ignore[attr-defined]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"an annotation of type {type(value).__name__} cannot be saved: {value!r}")


def _unmarked(item: dict[str, Any]) -> Any:
    kind, value = item.get("$type"), item.get("value")
    if kind is None:
        return item
    if kind == "quantity":
        return pq.Quantity(value, parse_unit(item["unit"]))
    if kind == "array":
        return np.array(value, dtype=item["dtype"])
    if kind == "complex":
        return complex(*item["value"])
    if kind in _DATES:
        return _DATES[kind].fromisoformat(value)  # type: ignore[attr-defined]
    return {"dict": dict, "tuple": tuple, "bytes": bytes}[kind](value)
