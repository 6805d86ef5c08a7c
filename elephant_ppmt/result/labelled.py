"""A result as an xarray Dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import quantities as pq

from ..multitaper.arrays import coherence_of
from ..storage.blocks import stored

if TYPE_CHECKING:
    import xarray as xr

    from .evolutionary import EvolutionarySpectrum


def to_dataset(result: EvolutionarySpectrum) -> xr.Dataset:
    """Return the Dataset of `EvolutionarySpectrum.to_xarray`."""
    try:
        import xarray as xr
    except ImportError:
        raise ImportError("to_xarray needs the 'xarray' extra of elephant-ppmt") from None
    names, powers, crosses = result.channel_names, stored(result, "psd"), stored(result, "csd")
    shape = len(result.times), len(result.frequencies)

    def variable(dimension: str, arrays: list[np.ndarray], units: str) -> tuple[Any, ...]:
        return (dimension, "time", "frequency"), np.reshape(arrays, (-1, *shape)), {"units": units}

    units = {
        name: [signal.dimensionality.string for signal in signals.values()]
        for name, signals in (("psd", powers), ("csd", crosses))
    }
    common = {
        name: listed[0] if len(set(listed)) == 1 else f"see {name}_units"
        for name, listed in units.items()
    }
    psd = {i: signal.magnitude for (i, _), signal in powers.items()}
    csd = {pair: signal.magnitude for pair, signal in crosses.items()}
    coherences = [coherence_of(cross, psd[i], psd[j]) for (i, j), cross in csd.items()]
    variables = {
        "psd": variable("channel", list(psd.values()), common["psd"]),
        "csd": variable("pair", list(csd.values()), common["csd"]),
        "coherence": variable("pair", coherences, "1"),
        "phase": variable("pair", [np.angle(cross) for cross in csd.values()], "rad"),
    }
    coordinates = {
        "time": ("time", result.times.magnitude, {"units": "s"}),
        "frequency": ("frequency", result.frequencies.magnitude, {"units": "Hz"}),
        "channel": [names[i] for i, _ in powers],
        "pair": [f"{names[i]} ~ {names[j]}" for i, j in crosses],
        "channel_i": ("pair", [names[i] for i, _ in crosses]),
        "channel_j": ("pair", [names[j] for _, j in crosses]),
        "psd_units": ("channel", np.array(units["psd"], dtype=str)),
        "csd_units": ("pair", np.array(units["csd"], dtype=str)),
    }
    return xr.Dataset(variables, coordinates, _attributes(result.annotations))


def _attributes(annotations: dict[str, Any]) -> dict[str, Any]:
    """Return the single values among the annotations, as numbers or text that netCDF can hold."""
    return {
        key: str(value) if isinstance(value, pq.Quantity | bool) else value
        for key, value in annotations.items()
        if isinstance(value, pq.Quantity | str | int | float) and not np.ndim(value)
    }
