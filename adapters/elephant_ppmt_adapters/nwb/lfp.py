"""Choose an electrical series and some of its channels, and read them as volts."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq
from threadpoolctl import threadpool_limits

from ..artifacts import PASSBAND_ANNOTATION, Flaws, keep_flaws
from ..diagnostics import Diagnostic, intervals_text, listing
from ..resampling import PASSBAND, factor_for
from ..time_grid import overlapping
from .contents import (
    as_list,
    by_name,
    column_name,
    electrical_series,
    integers,
    is_of_type,
    matching_rows,
    named_column,
    other_series,
    path_of,
    volts_per_unit,
)
from .stream import Clock, Piece, StoredVolts, clock_of, fill_volts, nominal_rate, regular_clock

Span = tuple[float, float]
MAX_BYTES = 4 * 2**30
WIDE_BAND_RATE = 10_000.0
_DECIMATED_RATE = 2500.0
_DOUBLE_UP_TO = 1 << 24  # values; more are held in single precision, and wide band is decimated
_CLEANED_AT_ONCE = 1 << 26  # values at the full rate
_MOST_VOLTS = 5.0  # as a standard deviation; no amplifier gives more
_LONGEST_OVERLAP = 1.0  # seconds of timestamps that may come twice; more is a clock reset
AUTO = "auto"
_BAND_NAMES = re.compile("delta|theta|alpha|beta|gamma|ripple|spindle", re.IGNORECASE)
_LFP_NAMES = re.compile("(?i:lfp)|LF(?![a-z])|(?<![a-zA-Z])lf(?![a-z])")
_BOARD_NAMES = re.compile(
    "(?i:nidq|nidaq|onebox|auxiliary|analog|accelerom)"
    "|(?<![A-Z])(AUX|ADC|TTL|Aux|Sync|SYNC)(?![a-z])|(?<![a-zA-Z])(aux|adc|ttl|sync)(?![a-z])"
)


class Series:
    """Some columns of a series in volts, with its clock shifted by `shift` seconds."""

    def __init__(self, series: Any, shift: float) -> None:
        self._series, self.name, self.path = series, series.name, path_of(series)
        data = series.data
        self._data = data if hasattr(data, "shape") else np.asarray(data)
        shape, self._electrodes = tuple(self._data.shape), getattr(series, "electrodes", None)
        n_electrodes = (*shape, 1)[1] if self._electrodes is None else len(self._electrodes.data)
        if len(shape) > 2 or (*shape, 1)[1] != n_electrodes:
            hint = "seems transposed" if shape[0] == n_electrodes else "does not match them"
            raise ValueError(
                f"series {self.path} has data of shape {shape} and electrodes of shape "
                f"({n_electrodes},). The data should be (time, electrode), and {hint}"
            )
        if shape[0] < 2:
            raise ValueError(f"series {self.path} has {shape[0]} samples; choose another, or none")
        self.columns = list(range(n_electrodes))
        scale = 1.0 if self._electrodes is not None else volts_per_unit(series) or 1.0
        self._gains = np.full(n_electrodes, float(series.conversion) * scale)
        self._offset = float(getattr(series, "offset", None) or 0.0) * scale
        if getattr(series, "channel_conversion", None) is not None:
            if len(factors := np.asarray(series.channel_conversion[:], float)) != n_electrodes:
                raise ValueError(
                    f"series {self.path} has {n_electrodes} channels, but {len(factors)} "
                    "values of channel_conversion"
                )
            self._gains *= factors
        self.clock: Clock = clock_of(series, shape[0], shift)
        self.probe: str | None = None  # which names its channels, if several series are read

    def of_probe(self, name: str) -> Series:
        """Return the series with its channels named after a probe."""
        named = copy.copy(self)
        named.probe = name
        return named

    def only(self, columns: list[int]) -> Series:
        """Return the series with some of its stored columns."""
        if not columns or not all(0 <= column < len(self._gains) for column in columns):
            raise ValueError(
                f"channels must be columns of {self.path}, from 0 to {len(self._gains) - 1}; "
                f"got {listing(columns)}"
            )
        chosen = copy.copy(self)
        chosen.columns = columns
        return chosen

    def electrode_values(self, wanted: str) -> list[Any]:
        """Return a column of the chosen channels' electrodes."""
        if self._electrodes is None:
            raise ValueError(f"channels: {self.path} has no electrodes, so give column numbers")
        values = named_column(self._electrodes.table, wanted, "channels", "electrodes")
        rows = self._electrodes.data[:]
        return [values[rows[column]] for column in self.columns]

    @property
    def electrode_groups(self) -> set[Any]:
        """The names of the channels' electrode groups; None stands for one that is unknown."""
        return set(self._labels("group_name") or [None])

    def read(
        self,
        spans: Sequence[Span],
        max_frequency: float | None,
        hidden: np.ndarray,
        diagnostics: list[Diagnostic],
        clean: Callable[[neo.AnalogSignal], neo.AnalogSignal] | None = None,
    ) -> list[neo.AnalogSignal]:
        """Return the regular samples that cover each span, with NaN where the series has none.

        `hidden` time is kept out of the filter. A function to `clean` the channels gets a few at a
        time, at the full rate.
        """
        clock = self.clock
        pieces = [
            Piece(
                math.floor((start - clock.start) * clock.rate + 1e-6),
                math.ceil((stop - clock.start) * clock.rate - 1e-6),
            )
            for start, stop in spans
        ]
        twice = self._passed_twice(min(spans)[0], max(stop for _, stop in spans), diagnostics)
        factor = self._factor(sum(piece.length(1) for piece in pieces), max_frequency, diagnostics)
        volts = self._allocated([piece.length(factor) for piece in pieces], len(self.columns))
        with threadpool_limits(1, "blas"):  # more threads only wait for the file
            if clean is None:
                flaws = fill_volts(volts, self._stored(self.columns), pieces, factor, hidden)
            else:
                flaws = [self._fill_cleaned(volts[0], pieces[0], factor, hidden, clean)]
        self._check_volts(max(volts, key=len), diagnostics)
        labels, signals = self._array_annotations(), []
        for values, piece, found in zip(volts, pieces, flaws, strict=True):
            start, rate = clock.start + piece.first / clock.rate, clock.rate / factor
            for low, high in ((twice - start) * rate).clip(0):
                values[int(low) : math.ceil(high)] = np.nan
            signals.append(self._signal(values, start, rate, labels))
            if factor > 1:
                signals[-1].annotations[PASSBAND_ANNOTATION] = PASSBAND * rate
                keep_flaws(signals[-1], found)
        return signals

    def _passed_twice(self, start: float, stop: float, diagnostics: list[Diagnostic]) -> np.ndarray:
        """Return the time that the timestamps claim twice, or refuse a clock that was reset."""
        twice = overlapping(self.clock.overlaps, start, stop)
        if (np.diff(twice) > _LONGEST_OVERLAP).any():
            raise ValueError(
                f"the timestamps of series {self.path} step backwards and pass "
                f"{intervals_text(twice)} twice, which suggests a clock reset"
            )
        if len(twice):
            diagnostics.append(
                Diagnostic(
                    "timestamps-repeated",
                    f"the timestamps of {self.path} pass {intervals_text(twice)} twice, which was "
                    "left out",
                )
            )
        return twice

    def _factor(
        self, n_samples: int, max_frequency: float | None, diagnostics: list[Diagnostic]
    ) -> int:
        """Return the factor to decimate by. Much wide-band data is decimated unasked."""
        rate = self.clock.rate
        if max_frequency is not None:
            return factor_for(rate, max_frequency)
        if rate < WIDE_BAND_RATE or n_samples * len(self.columns) <= _DOUBLE_UP_TO:
            return 1
        factor = int(rate / _DECIMATED_RATE + 1e-3)
        diagnostics.append(
            Diagnostic(
                "wide-band-decimated",
                f"the wide-band series {self.path} was decimated to {rate / factor:g} Hz, and "
                f"holds frequencies up to {PASSBAND * rate / factor:g} Hz",
            )
        )
        return factor

    def _allocated(self, lengths: list[int], n_columns: int) -> list[np.ndarray]:
        n_values = sum(lengths) * n_columns
        if 4 * n_values > MAX_BYTES:
            raise ValueError(
                f"{n_columns} channels of {self.path} would take "
                f"{4 * n_values / 2**30:.1f} GiB, past the limit of {MAX_BYTES // 2**30} GiB. "
                "Choose channels, t_start and t_stop, or a lower max_frequency"
            )
        dtype = np.float64 if n_values <= _DOUBLE_UP_TO else np.float32
        return [np.full((length, n_columns), np.nan, dtype) for length in lengths]

    def _stored(self, columns: list[int]) -> StoredVolts:
        return StoredVolts(self._data, columns, self._gains, self._offset, self.clock, self.path)

    def _fill_cleaned(
        self,
        volts: np.ndarray,
        piece: Piece,
        factor: int,
        hidden: np.ndarray,
        clean: Callable[[neo.AnalogSignal], neo.AnalogSignal],
    ) -> list[Flaws]:
        """Fill one piece by way of the full rate, or of 2.5 kHz of a long wide band."""
        start, n_samples = self.clock.start + piece.first / self.clock.rate, piece.length(1)
        first_factor = 1
        if self.clock.rate >= WIDE_BAND_RATE and n_samples > _DOUBLE_UP_TO // 4:
            most = int(self.clock.rate / _DECIMATED_RATE + 1e-3)
            first_factor = max(n for n in range(1, most + 1) if factor % n == 0)
        rate, length = self.clock.rate / first_factor, piece.length(first_factor)
        count, flaws = max(_CLEANED_AT_ONCE // length, 1), []
        for first in range(0, len(self.columns), count):
            columns = self.columns[first : first + count]
            (values,) = self._allocated([length], len(columns))
            fill_volts([values], self._stored(columns), [piece], first_factor, hidden)
            cleaned = StoredVolts(
                data=clean(self._signal(values, start, rate, {})).magnitude,
                columns=list(range(len(columns))),
                gains=np.ones(len(columns)),
                offset=0.0,
                clock=regular_clock(start, rate, length),
                path=self.path,
            )
            target, rest = volts[:, first : first + count], factor // first_factor
            flaws += fill_volts([target], cleaned, [Piece(0, length)], rest, hidden)[0]
        return flaws

    def _check_volts(self, volts: np.ndarray, diagnostics: list[Diagnostic]) -> None:
        sample = np.ma.masked_invalid(volts[:: max(len(volts) // 1000, 1)])
        if (deviation := sample.std(axis=0).filled(0).max()) > _MOST_VOLTS:
            diagnostics.append(
                Diagnostic(
                    "not-volts",
                    f"{self.path} varies by {deviation:.3g} V, so its conversion of "
                    f"{self._series.conversion:g} seems not to give volts; coherence and phase "
                    "hold, but its power is in unknown units",
                )
            )

    def _labels(self, column: str) -> list[Any] | None:
        """Return a column of the chosen channels' electrodes, if they have it."""
        if self._electrodes is None or not column_name(self._electrodes.table, column):
            return None
        return self.electrode_values(column)

    def _array_annotations(self) -> dict[str, np.ndarray]:
        probe, locations, names = self.probe, self._labels("location"), []
        for place, column in enumerate(self.columns):
            words = [probe or self.name]
            if probe and locations and locations[place] not in ("", "unknown"):
                words.append(str(locations[place]))
            if len(self._gains) > 1:
                words.append(str(column))
            names.append(" ".join(words))
        labels = {"channel_names": names, "electrode_id": self._labels("id"), "location": locations}
        if probe:
            labels["probe"] = [probe] * len(names)
        return {key: np.array(values) for key, values in labels.items() if values}

    def _signal(
        self, volts: np.ndarray, start: float, rate: float, labels: dict[str, np.ndarray]
    ) -> neo.AnalogSignal:
        return neo.AnalogSignal(
            volts,
            units=pq.V,
            t_start=start * pq.s,
            sampling_rate=rate * pq.Hz,
            name=self.name,
            nwb_path=self.path,
            array_annotations={key: values.copy() for key, values in labels.items()},
        )


def chosen_series(
    files: list[Any], lfp: Any, diagnostics: list[Diagnostic]
) -> list[tuple[Any, Any]]:
    """Return each series that `lfp` names in some files, with its file."""
    if lfp is None:
        return []
    if isinstance(lfp, str) and lfp == AUTO:
        found = [(nwbfile, _the_lfp(nwbfile, diagnostics)) for nwbfile in files]
        return [(nwbfile, series) for nwbfile, series in found if series is not None]
    chosen = {}
    for name in as_list(lfp):
        candidates = [(nwbfile, _candidates(nwbfile, name)) for nwbfile in files]
        holders = [pair for pair in candidates if any(_is_named(path, name) for path in pair[1])]
        for nwbfile, found_in_file in holders or candidates:
            series = by_name(found_in_file, name, "lfp")
            chosen[id(series)] = nwbfile, series
    return list(chosen.values())


def _is_named(path: str, name: Any) -> bool:
    return path.endswith("/" + str(name).strip("/"))


def _candidates(nwbfile: Any, name: Any) -> dict[str, Any]:
    found = electrical_series(nwbfile)
    return found if any(_is_named(path, name) for path in found) else found | other_series(nwbfile)


def _the_lfp(nwbfile: Any, diagnostics: list[Diagnostic]) -> Any:
    """Return a file's only LFP, or None. Among several series, it is the only slow one."""
    every = electrical_series(nwbfile)
    found = {path: series for path, series in every.items() if not _is_of_a_board(series)}
    choices = f"set `lfp` to one of {listing(every, most=50)}"
    if not found:
        if every:
            problem = f"{listing(every)} seems to hold the inputs of an auxiliary board"
        elif named := [path for path in other_series(nwbfile) if "lfp" in path.lower()]:
            problem = f"{listing(named)} is no ElectricalSeries"
        else:
            return None
        diagnostics.append(
            Diagnostic("lfp-not-found", f"{problem} and was left out; name it as `lfp`")
        )
        return None
    slow = [series for series in found.values() if not nominal_rate(series) >= WIDE_BAND_RATE]
    names = [series.name for series in found.values()]
    if len(found) > 1 and not (len(slow) == 1 and names.count(slow[0].name) == 1):
        raise ValueError(f"the file has several series; {choices}, or to several")
    chosen = (slow or list(found.values()))[0]
    if suspicion := _suspicion(chosen, list(found.values()), len(every) > len(found)):
        diagnostics.append(
            Diagnostic(
                "lfp-doubtful", f"{path_of(chosen)} was taken as the LFP, {suspicion}; {choices}"
            )
        )
    return chosen


def _suspicion(chosen: Any, candidates: list[Any], has_a_board: bool) -> str:
    """Return why a series may not be the LFP that the user has in mind, if there is a reason."""
    is_filtered = len(candidates) > 1 and is_of_type(chosen.parent, "FilteredEphys")
    if is_filtered or _BAND_NAMES.search(path_of(chosen)):
        return f"but may be one filtered band (filtering: {chosen.filtering!r})"
    if _LFP_NAMES.search(path_of(chosen)) or is_of_type(chosen.parent, "LFP"):
        return ""
    others = [series for series in candidates if series is not chosen]
    if others and not any(_groups(series) & _groups(chosen) for series in others):
        return "but is of other electrodes than the wide-band series, and may be a board's inputs"
    return "as the others seem to hold the inputs of an auxiliary board" if has_a_board else ""


def _groups(series: Any) -> set[str]:
    """Return the names of a series' electrode groups."""
    table = series.electrodes.table
    if "group_name" not in table.colnames:
        return set()
    names = table["group_name"].data[:]
    return {str(names[row]) for row in series.electrodes.data[:] if row < len(names)}


def _is_of_a_board(series: Any) -> bool:
    if _LFP_NAMES.search(series.name):
        return False
    groups = _groups(series)
    by_groups = bool(groups) and all(map(_BOARD_NAMES.search, groups))
    return by_groups or bool(_BOARD_NAMES.search(series.name))


def with_channels(
    probes: list[Series], channels: Any, diagnostics: list[Diagnostic]
) -> list[Series]:
    """Return the series with only some channels. Criteria may leave a series out altogether."""
    if channels is None:
        return probes
    if not isinstance(channels, Mapping):
        columns = integers(
            channels, "channels", "column numbers, or a dict such as {'id': [4]}", diagnostics
        )
        return [probe.only(columns) for probe in probes]

    def values_of(name: str) -> list[Any]:
        return [value for probe in probes for value in probe.electrode_values(name)]

    rows, first, chosen = matching_rows(channels, values_of, "channels", diagnostics), 0, []
    for probe in probes:
        if columns := [row - first for row in rows if 0 <= row - first < len(probe.columns)]:
            chosen.append(probe.only(columns))
        first += len(probe.columns)
    return chosen


def probe_names(probes: list[Series]) -> list[str]:
    """Return the shortest kind of name that tells several series apart."""
    of_groups = ["+".join(sorted(map(str, probe.electrode_groups))) for probe in probes]
    for names in ([probe.name for probe in probes], of_groups, [probe.path for probe in probes]):
        if len(set(names)) == len(probes) and "None" not in names:
            return names
    return [f"{probe.name} of file {number}" for number, probe in enumerate(probes)]
