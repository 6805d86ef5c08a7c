"""Choose the electrical series, and the channels of them, that `read_nwb` is asked for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ..basics.messages import listing
from ..basics.notes import Note
from .clock import nominal_rate
from .files import by_name, electrical_series, is_of_type, other_series, path_of
from .series import WIDE_BAND_RATE, Series
from .tables import as_list, integers, matching_rows

AUTO = "auto"
_BAND_NAMES = re.compile("delta|theta|alpha|beta|gamma|ripple|spindle", re.IGNORECASE)
_LFP_NAMES = re.compile("(?i:lfp)|LF(?![a-z])|(?<![a-zA-Z])lf(?![a-z])")
_BOARD_NAMES = re.compile(
    "(?i:nidq|nidaq|onebox|auxiliary|analog|accelerom)"
    "|(?<![A-Z])(AUX|ADC|TTL|Aux|Sync|SYNC)(?![a-z])|(?<![a-zA-Z])(aux|adc|ttl|sync)(?![a-z])"
)


def chosen_series(files: list[Any], lfp: Any, notes: list[Note]) -> list[tuple[Any, Any]]:
    """Return each series that `lfp` names in some files, with its file."""
    if lfp is None:
        return []
    if isinstance(lfp, str) and lfp == AUTO:
        found = [(nwbfile, _the_lfp(nwbfile, notes)) for nwbfile in files]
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


def _the_lfp(nwbfile: Any, notes: list[Note]) -> Any:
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
        notes.append(Note("lfp-not-found", f"{problem} and was left out; name it as `lfp`"))
        return None
    slow = [series for series in found.values() if not nominal_rate(series) >= WIDE_BAND_RATE]
    names = [series.name for series in found.values()]
    if len(found) > 1 and not (len(slow) == 1 and names.count(slow[0].name) == 1):
        raise ValueError(f"the file has several series; {choices}, or to several")
    chosen = (slow or list(found.values()))[0]
    if doubt := _doubt(chosen, list(found.values()), len(every) > len(found)):
        notes.append(
            Note("lfp-doubtful", f"{path_of(chosen)} was taken as the LFP, {doubt}; {choices}")
        )
    return chosen


def _doubt(chosen: Any, candidates: list[Any], has_a_board: bool) -> str:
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


def with_channels(probes: list[Series], channels: Any, notes: list[Note]) -> list[Series]:
    """Return the series with only some channels. Criteria may leave a series out altogether."""
    if channels is None:
        return probes
    if not isinstance(channels, Mapping):
        columns = integers(
            channels, "channels", "column numbers, or a dict such as {'id': [4]}", notes
        )
        return [probe.only(columns) for probe in probes]

    def values_of(name: str) -> list[Any]:
        return [value for probe in probes for value in probe.electrode_values(name)]

    rows, first, chosen = matching_rows(channels, values_of, "channels", notes), 0, []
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
