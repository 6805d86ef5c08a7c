"""A result as an xarray Dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import quantities as pq

from ..multitaper.spans import ratio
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

    def stacked(signals: dict[Any, Any], dimension: str, name: str) -> tuple[Any, Any]:
        units = [signal.dimensionality.string for signal in signals.values()]
        unit = units[0] if len(set(units)) == 1 else f"see {name}_units"
        values = np.reshape([signal.magnitude for signal in signals.values()], (-1, *shape))
        return ((dimension, "time", "frequency"), values, {"units": unit}), (
            dimension,
            np.array(units, dtype=str),
        )

    (psd, psd_units), (csd, csd_units) = (
        stacked(powers, "channel", "psd"),
        stacked(crosses, "pair", "csd"),
    )
    products = np.reshape(
        [powers[i, i].magnitude.astype(float) * powers[j, j].magnitude for i, j in crosses],
        (-1, *shape),
    )
    variables = {
        "psd": psd,
        "csd": csd,
        "coherence": (
            csd[0],
            np.minimum(ratio(np.abs(csd[1]).astype(float) ** 2, products), 1),
            {"units": "1"},
        ),
        "phase": (csd[0], np.angle(csd[1]), {"units": "rad"}),
    }
    coordinates = {
        "time": ("time", result.times.magnitude, {"units": "s"}),
        "frequency": ("frequency", result.frequencies.magnitude, {"units": "Hz"}),
        "channel": [names[i] for i, _ in powers],
        "pair": [f"{names[i]} ~ {names[j]}" for i, j in crosses],
        "channel_i": ("pair", [names[i] for i, _ in crosses]),
        "channel_j": ("pair", [names[j] for _, j in crosses]),
        "psd_units": psd_units,
        "csd_units": csd_units,
    }
    plain = (pq.Quantity, str, int, float)
    notes = {
        key: value
        for key, value in result.annotations.items()
        if isinstance(value, plain) and not np.ndim(value)
    }
    return xr.Dataset(
        variables,
        coordinates,
        {k: str(v) if isinstance(v, pq.Quantity | bool) else v for k, v in notes.items()},
    )
