"""Choose an electrical series, and read some of its channels and time as volts."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..basics.filtering import BLOCK, Resampler
from ..basics.intervals import overlapping
from ..basics.messages import intervals_text, listing
from ..basics.notes import Note
from .clock import Clock, Run, clock_of, nominal_rate
from .files import by_name, electrical_series, other_series, path_of, volts_per_unit
from .tables import column_name, integers, matching_rows, named_column

MAX_BYTES = 4 * 2**30
WIDE_BAND_RATE = 10_000.0
_DECIMATED_RATE = 2500.0
_DOUBLE_UP_TO = 1 << 24  # values; more are held in single precision, and wide band is decimated
_BAND_NAMES = re.compile("delta|theta|alpha|beta|gamma|ripple|spindle", re.IGNORECASE)
_MOST_VOLTS = 5.0  # as a standard deviation; no amplifier gives more
_LONGEST_OVERLAP = 1.0  # seconds of timestamps that may come twice; more is a clock reset


def choose_series(nwbfile: Any, lfp: Any, notes: list[Note]) -> Any:
    """Return the series that `lfp` names, or None."""
    if lfp is None:
        return None
    found, others = electrical_series(nwbfile), other_series(nwbfile)
    if not (isinstance(lfp, str) and lfp == "auto"):
        tail = f"/{lfp}".replace("//", "/").rstrip("/")
        return by_name(
            found if any(path.endswith(tail) for path in found) else found | others, lfp, "lfp"
        )
    if not found:
        if named := [path for path in others if "lfp" in path.lower()]:
            notes.append(
                Note(
                    "lfp-not-found",
                    f"{listing(named)} is no ElectricalSeries and was left out; name it as `lfp`",
                )
            )
        return None
    slow = [series for series in found.values() if not nominal_rate(series) >= WIDE_BAND_RATE]
    names = [series.name for series in found.values()]
    if len(found) > 1 and not (len(slow) == 1 and names.count(slow[0].name) == 1):
        raise ValueError(
            f"the file has several series; set `lfp` to one of {listing(found, most=50)}"
        )
    chosen = (slow or list(found.values()))[0]
    filtered = len(found) > 1 and type(chosen.parent).__name__ == "FilteredEphys"
    if filtered or _BAND_NAMES.search(path_of(chosen)):
        notes.append(
            Note(
                "lfp-doubtful",
                f"{path_of(chosen)} was taken as the LFP, but may be one filtered band (filtering: "
                f"{chosen.filtering!r}); set `lfp` to one of {listing(found, most=50)}",
            )
        )
    return chosen


class Series:
    """Some columns of a series in volts, with its clock shifted by `shift` seconds."""

    def __init__(self, series: Any, channels: Any, shift: float, notes: list[Note]) -> None:
        self._series, self._name = series, path_of(series)
        data = series.data
        self._data = data if hasattr(data, "shape") else np.asarray(data)
        shape, self._electrodes = tuple(self._data.shape), getattr(series, "electrodes", None)
        n_electrodes = (*shape, 1)[1] if self._electrodes is None else len(self._electrodes.data)
        if len(shape) > 2 or (*shape, 1)[1] != n_electrodes:
            hint = "seems transposed" if shape[0] == n_electrodes else "does not match them"
            raise ValueError(
                f"series {self._name} has data of shape {shape} and electrodes of shape "
                f"({n_electrodes},). The data should be (time, electrode), and {hint}"
            )
        if shape[0] < 2:
            raise ValueError(f"series {self._name} has {shape[0]} samples; choose another, or none")
        self._columns = self._select(channels, n_electrodes, notes)
        self._gain = np.full(len(self._columns), float(series.conversion))
        self._scale = 1.0 if self._electrodes is not None else volts_per_unit(series) or 1.0
        if getattr(series, "channel_conversion", None) is not None:
            if len(factors := np.asarray(series.channel_conversion[:], float)) != n_electrodes:
                raise ValueError(
                    f"series {self._name} has {n_electrodes} channels, but {len(factors)} "
                    "values of channel_conversion"
                )
            self._gain *= factors[self._columns]
        self.clock: Clock = clock_of(series, shape[0], shift)

    def _electrode_values(self, wanted: str) -> list[Any]:
        if self._electrodes is None:
            raise ValueError(f"channels: {self._name} has no electrodes, so give column numbers")
        values = named_column(self._electrodes.table, wanted, "channels", "electrodes")
        return [values[row] for row in self._electrodes.data[:]]

    def _labels(self, column: str) -> list[Any] | None:
        """Return a column of the chosen channels' electrodes, if they have it."""
        if self._electrodes is None or not column_name(self._electrodes.table, column):
            return None
        values = self._electrode_values(column)
        return [values[place] for place in self._columns]

    @property
    def probes(self) -> set[Any]:
        """The names of the channels' electrode groups; None stands for one that is unknown."""
        return set(self._labels("group_name") or [None])

    def _select(self, channels: Any, n_columns: int, notes: list[Note]) -> list[int]:
        if channels is None:
            return list(range(n_columns))
        if isinstance(channels, Mapping):
            return matching_rows(channels, self._electrode_values, "channels", notes)
        columns = integers(
            channels, "channels", "column numbers, or a dict such as {'id': [4]}", notes
        )
        if not columns or not all(0 <= column < n_columns for column in columns):
            raise ValueError(
                f"channels must be columns of {self._name}, from 0 to {n_columns - 1}; "
                f"got {listing(columns)}"
            )
        return columns

    def read(self, start: float, stop: float, notes: list[Note]) -> neo.AnalogSignal:
        """Return the regular samples that cover a span, with NaN in the gaps."""
        clock, n_columns = self.clock, len(self._columns)
        start, stop = max(start, clock.start), min(stop, clock.stop)
        twice = self._passed_twice(start, stop, notes)
        rate = self._rate_to_read(stop - start, notes)
        first = math.floor((start - clock.start) * rate + 1e-6)
        length = math.ceil((stop - clock.start) * rate - 1e-6) - first
        if (size := 4 * length * n_columns) > MAX_BYTES:
            raise ValueError(
                f"{n_columns} channels of {self._name} would take {size / 2**30:.1f} GiB, past "
                f"the limit of {MAX_BYTES // 2**30} GiB. Choose channels, or t_start and t_stop"
            )
        dtype = np.float64 if length * n_columns <= _DOUBLE_UP_TO else np.float32
        volts = np.full((length, n_columns), np.nan, dtype)
        if clock.regular and rate == clock.rate:
            self._fill(volts, first)
        else:
            self._fill_resampled(volts, first, rate)
        for low, high in ((twice - clock.start) * rate - first).clip(0):
            volts[int(low) : math.ceil(high)] = np.nan
        self._check_volts(volts, notes)
        return self._signal(volts, clock.start + first / rate, rate)

    def _passed_twice(self, start: float, stop: float, notes: list[Note]) -> np.ndarray:
        """Return the time that the timestamps claim twice, or refuse a clock that was reset."""
        twice = overlapping(self.clock.overlaps, start, stop)
        if (np.diff(twice) > _LONGEST_OVERLAP).any():
            raise ValueError(
                f"the timestamps of series {self._name} step backwards and pass "
                f"{intervals_text(twice)} twice, which suggests a clock reset"
            )
        if len(twice):
            notes.append(
                Note(
                    "timestamps-repeated",
                    f"the timestamps of {self._name} pass {intervals_text(twice)} twice, which was "
                    "left out",
                )
            )
        return twice

    def _rate_to_read(self, duration: float, notes: list[Note]) -> float:
        """Return the series' own rate, or a lower one for much wide-band data."""
        rate = self.clock.rate
        if rate >= WIDE_BAND_RATE and duration * rate * len(self._columns) > _DOUBLE_UP_TO:
            rate /= int(rate / _DECIMATED_RATE + 1e-3)
            notes.append(
                Note(
                    "wide-band-decimated",
                    f"the wide-band series {self._name} was decimated to {rate:g} Hz, and holds "
                    f"frequencies up to {0.25 * rate:g} Hz",
                )
            )
        return rate

    def _check_volts(self, volts: np.ndarray, notes: list[Note]) -> None:
        sample = np.ma.masked_invalid(volts[:: max(len(volts) // 1000, 1)])
        if (deviation := sample.std(axis=0).filled(0).max()) > _MOST_VOLTS:
            notes.append(
                Note(
                    "not-volts",
                    f"{self._name} varies by {deviation:.3g} V, so its conversion of "
                    f"{self._series.conversion:g} seems not to give volts; coherence and phase "
                    "hold, but its power is in unknown units",
                )
            )

    def _signal(self, volts: np.ndarray, start: float, rate: float) -> neo.AnalogSignal:
        name, single = self._series.name, (*self._data.shape, 1)[1] == 1
        labels = {
            "channel_names": [name if single else f"{name} {c}" for c in self._columns],
            "electrode_id": self._labels("id"),
            "location": self._labels("location"),
        }
        return neo.AnalogSignal(
            volts,
            units=pq.V,
            t_start=start * pq.s,
            sampling_rate=rate * pq.Hz,
            name=name,
            nwb_path=self._name,
            array_annotations={key: np.array(values) for key, values in labels.items() if values},
        )

    def _fill(self, volts: np.ndarray, first: int) -> None:
        """Fill an array with the samples from `first` on, reading a block at a time."""
        columns = np.array(self._columns)
        offset = float(getattr(self._series, "offset", None) or 0.0)
        # Columns are read together unless a whole chunk of the file lies between them.
        height, width = (*(getattr(self._data, "chunks", None) or (1, columns.max() + 1)), 1)[:2]
        order = np.argsort(columns)
        for own in np.split(order, 1 + np.flatnonzero(np.diff(columns[order] // width) > 1)):
            low, high = int(columns[own[0]]), int(columns[own[-1]]) + 1
            size = max(BLOCK // (high - low), min(height, 16 * BLOCK // (high - low)), 1)
            for begin in range(0, len(volts), size):
                rows = slice(first + begin, first + min(begin + size, len(volts)))
                chosen = self._stored(rows, slice(low, high))[:, columns[own] - low]
                gain = self._gain[own] * self._scale
                volts[begin : begin + len(chosen), own] = chosen * gain + offset * self._scale

    def _stored(self, rows: slice, columns: slice) -> np.ndarray:
        try:
            block = self._data[rows, columns] if len(self._data.shape) == 2 else self._data[rows]
        except OSError as error:
            raise ValueError(f"the data of {self._name} cannot be read: {error}") from None
        return np.reshape(block, (len(block), -1))

    def _fill_resampled(self, volts: np.ndarray, first: int, rate: float) -> None:
        """Fill an array with values at `rate`, each run following its own clock."""
        clock = self.clock
        resampler = Resampler(clock.rate, rate, (0.4 if rate == clock.rate else 0.25) * rate)
        size = max(resampler.block // len(self._columns), 256)
        for run in clock.runs:
            since = run.times - clock.start
            low, high = (np.ceil(since[[0, -1]] * rate - [0.5, 1e-6]) - first).clip(0, len(volts))
            for begin in range(int(low), int(high), size):
                end = min(begin + size, int(high))
                places = np.interp(np.arange(first + begin, first + end) / rate, since, run.samples)
                volts[begin:end] = self._between_samples(places, run, resampler)

    def _between_samples(self, places: np.ndarray, run: Run, resampler: Resampler) -> np.ndarray:
        """Return the volts (place, column) at places that are given in samples of one run."""
        low = max(int(places[0]) - resampler.halo, int(run.samples[0]))
        high = min(int(places[-1]) + resampler.halo + 1, int(run.samples[-1]))
        samples = np.empty((high - low, len(self._columns)), order="F")
        self._fill(samples, low)
        return np.column_stack([resampler(values, places - low, 1e-6) for values in samples.T])
