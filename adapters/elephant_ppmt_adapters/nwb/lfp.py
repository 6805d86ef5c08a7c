"""Choose an electrical series and some of its channels, and read them as volts."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import neo
import numpy as np

from ..diagnostics import Diagnostic, listing
from ..stored_signal import WIDE_BAND_RATE, JoinedData, Span, StoredSignal
from ..stream import (
    Clock,
    Run,
    clock_of,
    nominal_rate,
)
from .contents import (
    as_list,
    by_name,
    check_sources,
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

_MOST_VOLTS = 5.0  # as a standard deviation; no amplifier gives more
AUTO = "auto"
_BAND_NAMES = re.compile("delta|theta|alpha|beta|gamma|ripple|spindle", re.IGNORECASE)
_LFP_NAMES = re.compile("(?i:lfp)|LF(?![a-z])|(?<![a-zA-Z])lf(?![a-z])")
_BOARD_NAMES = re.compile(
    "(?i:nidq|nidaq|onebox|auxiliary|analog|accelerom)"
    "|(?<![A-Z])(AUX|ADC|TTL|Aux|Sync|SYNC)(?![a-z])|(?<![a-zA-Z])(aux|adc|ttl|sync)(?![a-z])"
)


class Series(StoredSignal):
    """Some columns of a series in volts, with its clock shifted by `shift` seconds."""

    def __init__(self, series: Any, shift: float, span: Span = (-np.inf, np.inf)) -> None:
        self._series, self.name, self.path = series, series.name, path_of(series)
        data = series.data
        check_sources(series)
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

        scale = 1.0 if self._electrodes is not None else volts_per_unit(series) or 1.0
        gains = np.full(n_electrodes, float(series.conversion) * scale)
        offset = float(getattr(series, "offset", None) or 0.0) * scale
        if getattr(series, "channel_conversion", None) is not None:
            if len(factors := np.asarray(series.channel_conversion[:], float)) != n_electrodes:
                raise ValueError(
                    f"series {self.path} has {n_electrodes} channels, but {len(factors)} "
                    "values of channel_conversion"
                )
            gains *= factors
        super().__init__(
            self._data, clock_of(series, shape[0], shift, span), gains, offset, series.name
        )
        self.path = path_of(series)
        self.probe: str | None = None  # which names its channels, if several series are read

    def is_continued_by(self, other: Series) -> bool:
        """Tell whether another series is a later part of one recording of these electrodes."""
        ids = self._labels("id")
        is_alike = (
            ids is not None
            and ids == other._labels("id")
            and self._labels("group_name") == other._labels("group_name")
        )
        is_alike = is_alike and np.allclose(
            [self._gains, self._offsets], [other._gains, other._offsets], atol=0
        )
        is_later = other.clock.start >= self.clock.stop - 0.5 / self.clock.rate
        return (
            is_alike and is_later and math.isclose(self.clock.rate, other.clock.rate, rel_tol=1e-3)
        )

    def followed_by(self, other: Series) -> Series:
        """Return one series of both parts, with a gap between them."""
        joined, n_samples = copy.copy(self), self._data.shape[0]
        later = [Run(run.samples + n_samples, run.times) for run in other.clock.runs]
        joined.clock = Clock([*self.clock.runs, *later], self.clock.rate, regular=False)
        joined._data = JoinedData([self._data, other._data])
        return joined

    def read(
        self,
        spans: Sequence[Span],
        max_frequency: float | None,
        hidden: np.ndarray,
        diagnostics: list[Diagnostic],
        clean: Callable[[neo.AnalogSignal], neo.AnalogSignal] | None = None,
    ) -> list[neo.AnalogSignal]:
        """Return the samples of each span in volts, and warn if they cannot be volts."""
        signals = super().read(spans, max_frequency, hidden, diagnostics, clean)
        self._check_volts(max(signals, key=len).magnitude, diagnostics)
        for signal in signals:
            signal.annotate(nwb_path=self.path)
        return signals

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


def with_parts_joined(series: list[Series]) -> list[Series]:
    """Return some series, with those that are parts of one paused recording as one."""
    joined: dict[int, Series] = {}  # by the position of the first part
    for position in sorted(range(len(series)), key=lambda n: series[n].clock.start):
        part = series[position]
        earlier = next((n for n, whole in joined.items() if whole.is_continued_by(part)), None)
        if earlier is None:
            joined[position] = part
        else:
            joined[earlier] = joined[earlier].followed_by(part)
    return [joined[position] for position in sorted(joined)]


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
        raise ValueError(
            f"the file has several series; {choices}, or to several. Parts of one recording are "
            "then joined"
        )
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
