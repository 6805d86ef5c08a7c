"""The types of a result's annotations."""

from __future__ import annotations

from typing import Any

import numpy as np
import quantities as pq

from ..estimators.interface import Estimate

ESTIMATOR_VERSION = 4
"""Rises when the same data gives other numbers. Up to 3, it was the version of the format."""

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
_ACCOUNT = ("spikes_total", "lost_to", "lost_seconds")
_LISTS = ("channel_names", "n_units", "n_spikes", "reassigned_share", *_ACCOUNT, *_DIAGNOSTICS)


def estimator_version(annotations: dict[str, Any]) -> int:
    """Return the version of the estimator that made a result."""
    return int(annotations.get("estimator_version", min(annotations["ppmt_format_version"], 3)))


def per_ensemble(estimate: Estimate, n_ensembles: int) -> dict[str, list[Any]]:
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
