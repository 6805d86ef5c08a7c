"""Read a covariate, such as a running speed, from an NWB file."""

from __future__ import annotations

from typing import Any

import neo
import numpy as np
import quantities as pq

from ..basics.notes import Note
from .files import by_name, find, path_of
from .opening import open_nwb


def read_covariate(source: Any, name: str, notes: list[Note]) -> neo.IrregularlySampledSignal:
    """Return a series of one column as plain numbers, with its unit in its name."""
    from pynwb import TimeSeries

    with open_nwb(source, notes) as nwbfile:
        series = by_name(find(nwbfile, TimeSeries), name, "by_series")
        shape = tuple(np.shape(series.data))
        if np.prod(shape[1:]) != 1 or np.asarray(series.data[:1]).dtype.kind not in "biuf":
            raise ValueError(
                f"by_series needs one number per time, but {path_of(series)} has shape {shape}"
            )
        values = np.asarray(series.data[:], float).ravel()
        values = values * series.conversion + (getattr(series, "offset", None) or 0.0)
        times = np.asarray(series.get_timestamps()[:], float)
        label = f"{series.name} ({series.unit})"
    known = np.isfinite(times)
    return neo.IrregularlySampledSignal(
        times[known] * pq.s, values[known], pq.dimensionless, name=label
    )
