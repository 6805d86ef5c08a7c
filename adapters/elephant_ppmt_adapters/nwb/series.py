"""Choose an electrical series, and read some of its channels and time as volts."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..filtering import BLOCK, Resampler
from ..notes import listing
from .clock import Clock, clock_of, nominal_rate
from .files import by_name, electrical_series, path_of
from .tables import column_name, integers, matching_rows, scalar_column

MAX_BYTES = 4 * 2**30
WIDE_BAND_RATE = 10_000.0
_DECIMATED_RATE = 2500.0
_DOUBLE_UP_TO = 1 << 24  # values; more are held in single precision, and wide band is decimated


def choose_series(nwbfile: Any, lfp: Any) -> Any:
    """Return the series that `lfp` names, or None."""
    if lfp is None:
        return None
    found = electrical_series(nwbfile)
    if not (isinstance(lfp, str) and lfp == "auto"):
        return by_name(found, lfp, "lfp")
    if len(found) <= 1:
        return next(iter(found.values()), None)
    slow = [series for series in found.values() if not nominal_rate(series) >= WIDE_BAND_RATE]
    if len(slow) == 1 and [series.name for series in found.values()].count(slow[0].name) == 1:
        return slow[0]
    raise ValueError(f"the file has several series; set lfp to one of {listing(found, most=50)}")


class Series:
    """Some columns of an ElectricalSeries, with its clock shifted by `shift` seconds."""

    def __init__(self, series: Any, channels: Any, shift: float) -> None:
        self._series, self._name = series, path_of(series)
        data = series.data
        self._data = data if hasattr(data, "shape") else np.asarray(data)
        shape, n_electrodes = tuple(self._data.shape), len(series.electrodes.data)
        if len(shape) > 2 or (*shape, 1)[1] != n_electrodes:
            hint = "seems transposed" if shape[0] == n_electrodes else "does not match them"
            raise ValueError(
                f"series {self._name} has data of shape {shape} and electrodes of shape "
                f"({n_electrodes},). The data should be (time, electrode), and {hint}"
            )
        if shape[0] < 2:
            raise ValueError(f"series {self._name} has {shape[0]} samples; choose another, or none")
        self._columns = self._select(channels, n_electrodes)
        self._gain = np.full(len(self._columns), float(series.conversion))
        if series.channel_conversion is not None:
            if len(factors := np.asarray(series.channel_conversion[:], float)) != n_electrodes:
                raise ValueError(
                    f"series {self._name} has {n_electrodes} channels, but {len(factors)} "
                    "values of channel_conversion"
                )
            self._gain *= factors[self._columns]
        self.clock: Clock = clock_of(series, shape[0], shift)

    def _electrode_values(self, wanted: str) -> list[Any]:
        table = self._series.electrodes.table
        name = column_name(table, wanted)
        if not name or (values := scalar_column(table, name)) is None:
            raise ValueError(
                f"channels: the electrodes have no column {wanted!r}; they have "
                f"{listing(['id', *table.colnames], most=40)}"
            )
        return [values[row] for row in self._series.electrodes.data[:]]

    def _select(self, channels: Any, n_columns: int) -> list[int]:
        if channels is None:
            return list(range(n_columns))
        if isinstance(channels, Mapping):
            return matching_rows(channels, self._electrode_values, "channels")
        columns = integers(channels, "channels", "column numbers, or a dict such as {'id': [4]}")
        if not columns or not all(0 <= column < n_columns for column in columns):
            raise ValueError(
                f"channels must be columns of {self._name}, from 0 to {n_columns - 1}; "
                f"got {listing(columns)}"
            )
        return columns

    def read(self, start: float, stop: float, notes: list[str]) -> neo.AnalogSignal:
        """Return the regular samples that cover a span, with NaN in the gaps."""
        clock, n_columns = self.clock, len(self._columns)
        start, stop, rate = max(start, clock.start), min(stop, clock.stop), clock.rate
        decimate = rate >= WIDE_BAND_RATE and (stop - start) * rate * n_columns > _DOUBLE_UP_TO
        if decimate:
            rate /= int(rate / _DECIMATED_RATE + 1e-3)
            notes.append(
                f"the wide-band series {self._name} was decimated to {rate:g} Hz, and holds "
                f"frequencies up to {0.25 * rate:g} Hz"
            )
        first = math.floor((start - clock.start) * rate + 1e-6)
        length = math.ceil((stop - clock.start) * rate - 1e-6) - first
        if (size := 4 * length * n_columns) > MAX_BYTES:
            raise ValueError(
                f"{n_columns} channels of {self._name} would take {size / 2**30:.1f} GiB, past "
                f"the limit of {MAX_BYTES // 2**30} GiB. Choose channels, or t_start and t_stop"
            )
        dtype = np.float64 if length * n_columns <= _DOUBLE_UP_TO else np.float32
        volts = np.full((length, n_columns), np.nan, dtype)
        if clock.regular and not decimate:
            self._fill(volts, first)
        else:
            self._fill_resampled(volts, first, rate, (0.25 if decimate else 0.4) * rate)
        name, single = self._series.name, len(self._series.electrodes.data) == 1
        labels = {
            "channel_names": [name if single else f"{name} {c}" for c in self._columns],
            "electrode_id": np.take(self._electrode_values("id"), self._columns),
            "location": np.take(self._electrode_values("location"), self._columns),
        }
        return neo.AnalogSignal(
            volts,
            units=pq.V,
            t_start=(clock.start + first / rate) * pq.s,
            sampling_rate=rate * pq.Hz,
            name=name,
            nwb_path=self._name,
            array_annotations={key: np.array(values) for key, values in labels.items()},
        )

    def _fill(self, volts: np.ndarray, first: int) -> None:
        """Fill an array with the samples from `first` on, reading a block at a time."""
        low, high = min(self._columns), max(self._columns) + 1
        offset = float(getattr(self._series, "offset", None) or 0.0)
        size = max(4 * BLOCK // (high - low), 1)
        for begin in range(0, len(volts), size):
            rows = slice(first + begin, first + min(begin + size, len(volts)))
            try:
                block = (
                    self._data[rows, low:high] if len(self._data.shape) == 2 else self._data[rows]
                )
            except OSError as error:
                raise ValueError(f"the data of {self._name} cannot be read: {error}") from None
            chosen = np.reshape(block, (len(block), -1))[:, np.subtract(self._columns, low)]
            volts[begin : begin + len(block)] = chosen * self._gain + offset

    def _fill_resampled(self, volts: np.ndarray, first: int, rate: float, passband: float) -> None:
        """Fill an array with values at `rate`, each run following its own clock."""
        clock = self.clock
        resampler = Resampler(clock.rate, rate, passband)
        size = max(resampler.block // len(self._columns), 256)
        for run in clock.runs:
            since = run.times - clock.start
            low, high = (np.ceil(since[[0, -1]] * rate - [0.5, 1e-6]) - first).clip(0, len(volts))
            for begin in range(int(low), int(high), size):
                end = min(begin + size, int(high))
                places = np.interp(np.arange(first + begin, first + end) / rate, since, run.samples)
                a = max(int(places[0]) - resampler.halo, int(run.samples[0]))
                b = min(int(places[-1]) + resampler.halo + 1, int(run.samples[-1]))
                samples = np.empty((b - a, len(self._columns)), order="F")
                self._fill(samples, a)
                for column, values in enumerate(samples.T):
                    volts[begin:end, column] = resampler(values, places - a, 1e-6)
