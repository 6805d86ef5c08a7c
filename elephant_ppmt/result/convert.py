"""A result's spectra in other containers: an array of matrices, and an xarray Dataset."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import neo
import numpy as np
import quantities as pq

from ..core.numerics import coherence_of
from ..core.semidefinite import repair
from ..io.annotations import estimator_version
from ..io.neo_block import channel_names, find_signal, grid_frequencies, spectra, stored

if TYPE_CHECKING:
    import xarray as xr


_PAIRWISE_FROM = 4  # the estimator's version; earlier ones repaired the spectra themselves


def spectral_matrix(result: neo.Block) -> np.ndarray:
    """Return the array of `EvolutionarySpectrum.matrix`."""
    annotations = result.annotations
    size = len(annotations["channel_names"])
    matrix = np.full((*find_signal(result, "psd").shape, size, size), np.nan, complex)
    for (i, j), signal in spectra(result).items():
        matrix[..., j, i] = signal.magnitude.conj()
        matrix[..., i, j] = signal.magnitude
    channels = sorted(i for i, _ in stored(result, "psd"))
    has_all_pairs = len(stored(result, "csd")) == math.comb(len(channels), 2)
    is_pairwise = (
        annotations["method"] != "published" and estimator_version(annotations) >= _PAIRWISE_FROM
    )
    if has_all_pairs and is_pairwise:
        n_noisy = annotations["n_ensembles"] if annotations["method"] == "calibrated" else 0
        ensembles = [channel for channel in channels if channel < n_noisy]
        repair(matrix.reshape(-1, size, size), ensembles, channels[len(ensembles) :])
    return matrix


def to_dataset(result: neo.Block) -> xr.Dataset:
    """Return the Dataset of `EvolutionarySpectrum.to_xarray`."""
    try:
        import xarray as xr
    except ImportError:
        raise ImportError("to_xarray needs the 'xarray' extra of elephant-ppmt") from None
    names, powers, crosses = channel_names(result), stored(result, "psd"), stored(result, "csd")
    shape = find_signal(result, "psd").shape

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
        "time": ("time", find_signal(result, "psd").times.rescale(pq.s).magnitude, {"units": "s"}),
        "frequency": ("frequency", grid_frequencies(result), {"units": "Hz"}),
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
