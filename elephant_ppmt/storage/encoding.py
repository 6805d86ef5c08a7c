"""Neo annotations as JSON, with the types that JSON lacks marked by a "$type" key."""

from __future__ import annotations

import datetime
import json
from typing import Any

import neo
import numpy as np
import quantities as pq

_DATES = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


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
