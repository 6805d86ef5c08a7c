"""What the command line prints: warnings, and short tables of a result."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, lines_by_code

from ..io.neo_block import stored
from ..result.evolutionary import EvolutionarySpectrum
from ..result.groups import lost_text
from ..result.measures import CouplingTable, LockingTable, RhythmTable, kind_of, peak_frequencies
from ..result.summarize import FEWEST_SPIKES
from ..result.tables import LIMITS, TableSpec

if TYPE_CHECKING:
    import pandas as pd

_EXPECTED = (ValueError, TypeError, OSError, ImportError)
_PHRASES = {
    "exclude=find_artifacts(signal)": "--reject-artifacts",
    "remove_spike_leakage": "--remove-leakage",
    "; raise Calibrated(max_iterations=...)": "",
    "pairs='spike-lfp'": "--pairs spike-lfp",
    "Choose channels": "Choose --channels",
    "select no units": "give --no-units",
    "cut trials": "give --trials",
    "series=": "--by-series ",
    "by: bins": "--bins",
}
_PLAIN = (
    "align|around|average|by|channels|exclude|lfp|method|nw|over|overlap|overwrite|pairs|trials|"
    "units"
)
_JOINED = (
    "window_size|max_frequency|frequency_resolution|bin_size|num_tapers|t_start|t_stop|n_jobs|"
    "pool_trials|subtract_evoked|group_by|lfp_source|units_table|trial_where|by_series"
)
# Quoted text and paths are the user's own. A plain word is an argument only where it is marked as
# one: in backticks, before an equals sign, or as the subject of a complaint.
_ARGUMENT = re.compile(
    r"(?<!\w)'[^']*'|\S*[/\\]\S*"
    rf"|`(?P<marked>{_PLAIN})`"
    rf"|(?<![\w.-])(?P<set>{_PLAIN}|{_JOINED})=(?P<flag>True)?"
    rf"|(?<![\w.-])(?P<joined>{_JOINED})\b(?![.-]\w)"
    rf"|(?:^|(?<=; ))(?P<subject>{_PLAIN})(?=:|,| must | selects | names | is )"
)
_MOST_ROWS = 10
_MOST_GROUPS = 40
_HEADINGS = {
    CouplingTable: ("coupled power", "coherence", "95% interval", "phase"),
    RhythmTable: ("power (95%)", "frequency in Hz (95%)", "units' own frequency"),
    LockingTable: ("PLV (95%)", "PPC (95%)", "phase", "Rayleigh's p"),
}
_WORDS = {"ppc": "PPC", "plv": "PLV"}
_STYLES = {"coherence": ".2f", "phase": "+.2f", "frequency": ".2f", "own_frequency": ".2f"}
_CYCLE = ("near the peak", "on the falling flank", "near the trough", "on the rising flank")


def in_flags(text: str) -> str:
    """Return a message on one line, with Python's arguments replaced by the flags for them."""

    def flag(match: re.Match[str]) -> str:
        name = match["marked"] or match["set"] or match["joined"] or match["subject"]
        if not name:
            return match[0]
        value_follows = bool(match["set"] and not match["flag"])
        flag = "--" + name.replace("window_size", "window").replace("_", "-")
        return f"{flag} " if value_follows else flag

    text = " ".join(text.split())
    for phrase, ours in _PHRASES.items():
        text = text.replace(phrase, ours)
    return _ARGUMENT.sub(flag, text)


def one_line(error: BaseException) -> str:
    """Return an error's message for the command line."""
    if isinstance(error, _EXPECTED):
        return in_flags(str(error))
    return f"{type(error).__name__}: {in_flags(str(error))} (--traceback shows where it arose)"


def say(text: str, stream: TextIO) -> None:
    """Print text, with escapes for any character that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(diagnostics: Iterable[Diagnostic], about: str = "") -> None:
    """Print a line for each cause, after the name of the file that it is `about`."""
    for line in lines_by_code(diagnostics).values():
        say(f"ppmt: warning: {about and f'{about}: '}{in_flags(line)}", sys.stderr)


def retention_text(annotations: dict[str, Any]) -> str:
    """Return how much of the data was used, and what took the rest."""
    text = "pooled from {:.10g} to {:.10g} s".format(
        *(float(annotations[key]) for key in ("t_start", "t_stop"))
    )
    if annotations.get("n_trials", 1) > 1:
        text += f" of {annotations['n_trials']} trials"
    if "seconds_used" not in annotations:
        return text
    text += f"\nused {annotations['seconds_used']:.6g} of {annotations['seconds_total']:.6g} s"
    if "n_spikes" in annotations:
        text += (
            f" and {sum(annotations['n_spikes']):,} of {sum(annotations['spikes_total']):,} spikes"
        )
    lost = zip(annotations.get("lost_seconds", ()), annotations.get("lost_to", ()), strict=True)
    losses = ", ".join(f"{length:.4g} s to {cause}" for length, cause in lost)
    text += f"; lost {losses}" if losses else ""
    if share := max(annotations.get("reassigned_share", ()), default=0):
        text += f"\nup to {share:.1%} of an ensemble's spikes were sorted twice, and repaired"
    return text


def channels_text(pooled: EvolutionarySpectrum) -> str:
    """Return a table of the first channels of an averaged result."""
    names, annotations, powers = pooled.channel_names, pooled.annotations, stored(pooled, "psd")
    channels = [channel for channel, _ in powers][:_MOST_ROWS]
    rows = [["channel", "units", "spikes", "peaks above the background"]]
    for channel, peaks in zip(channels, peak_frequencies(pooled, channels), strict=True):
        is_spiking = channel < annotations["n_ensembles"]
        counts = [
            f"{annotations[key][channel]:,}" if is_spiking else "-"
            for key in ("n_units", "n_spikes")
        ]
        text = ", ".join(f"{peak:.3g} Hz" for peak in peaks) or "none detected"
        if not pooled.has_statistics:
            text = "not tested by this method"
        if np.isnan(powers[channel, channel].magnitude).all():
            text = "no data"
        rows.append([names[channel], *counts, text])
    return _aligned(rows, len(powers))


def peaks_text(pooled: EvolutionarySpectrum) -> str:
    """Return a table of an averaged result's clearest coupled bands."""
    if not pooled.has_statistics:
        return _largest_text(pooled)
    table, annotations = pooled.peaks(), pooled.annotations
    n_coupled = len(table[["channel_i", "channel_j"]].drop_duplicates())
    count = f"coupling in {n_coupled} of {len(pooled.pairs)} pairs, corrected for the search"
    if not n_coupled:
        return f"no coupling found in {len(pooled.pairs)} pairs"
    rows = [["pair", "peak frequency", "band (Hz)", *_HEADINGS[CouplingTable], "p (corrected)", ""]]
    for row in _clearest(
        table, pooled.channel_names[: annotations["n_ensembles"]], "p", "coupled_power"
    ):
        band = [f"{row.frequency:.4g} Hz", f"{row.band_low:.3g} to {row.band_high:.3g}"]
        rows.append([_name(row), *band, *_measures(row), _p(row.p), _timing(row)])
    return f"{count}\n{_aligned(rows, len(table))}"


def _largest_text(pooled: EvolutionarySpectrum) -> str:
    """Return where the cross-spectra are largest, for a method without tests."""
    rows = [["pair", "peak frequency", "coherence", "phase", "p"]]
    for pair in pooled.pairs[:_MOST_ROWS]:
        at = np.nan_to_num(np.abs(pooled.csd(*pair).magnitude[0])).argmax()
        coherence, phase = (
            measure(*pair).magnitude[0, at] for measure in (pooled.coherence, pooled.phase)
        )
        name = " ~ ".join(pooled.channel_names[channel] for channel in pair)
        peak = f"{pooled.frequencies.magnitude[at]:.4g} Hz"
        rows.append([name, peak, f"{coherence:.2f}", f"{phase:+.2f} rad", "n/a"])
    return _aligned(rows, len(pooled.pairs))


def band_text(table: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the clearest rows of a band's table, spike-signal pairs first."""
    kind = kind_of(table)
    rows = [[_subject(kind), *_HEADINGS[kind], "q", ""]]
    for row in _clearest(table, ensembles, "p", kind.strength):
        remark = "no data" if np.isnan(getattr(row, kind.strength)) else ""
        if kind is not RhythmTable and not np.isnan(row.q):
            remark = _timing(row) if row.q < 0.05 else f"no {kind.name} found"
        rows.append([_name(row), *_measures(row, kind), _p(row.q), remark])
    return _aligned(rows, len(table))


def groups_text(table: pd.DataFrame, tests: pd.DataFrame | None, ensembles: list[str]) -> str:
    """Return the groups of the clearest pair or channel, and then the tests between groups."""
    kind = kind_of(table)
    best = _name(_clearest(table, ensembles, "p", kind.strength)[0])
    groups = [row for row in table.itertuples() if _name(row) == best]
    rows = [[table.attrs["by"], "seconds", *_HEADINGS[kind], "q"]]
    for row in groups[:_MOST_GROUPS]:
        rows.append([str(row.group), f"{row.seconds:.5g}", *_measures(row, kind), _p(row.q)])
    lines = [best, _aligned(rows, len(groups))]
    if lost := table.attrs["lost_to"]:
        lines.append(f"{sum(lost.values()):.6g} s are in no group: {lost_text(lost)}")
    return "\n".join(lines if tests is None else [*lines, "", _tests_text(tests, ensembles)])


def _tests_text(tests: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the tests of `compare_groups`, and its slopes if the groups have values."""
    kind = kind_of(tests)
    clearest = _clearest(tests, ensembles, f"{kind.strength}_p", f"{kind.strength}_q")
    rows = [["q of any difference", *map(_words, kind.compared)]]
    slopes = [[f"slope (95%) against {tests.attrs['by']}", *map(_words, kind.compared)]]
    for row in clearest:
        rows.append([_name(row), *(_p(getattr(row, f"{name}_q")) for name in kind.compared)])
        if f"{kind.strength}_slope" in tests:
            slopes.append([_name(row), *(_ranged(row, f"{name}_slope") for name in kind.compared)])
    return "\n\n".join(_aligned(part, len(tests)) for part in (rows, slopes) if part[1:])


def study_text(summary: pd.DataFrame) -> str:
    """Return the table of `summarize`, and its tests."""
    kind, keys, over = kind_of(summary), summary.attrs["by"], summary.attrs["over"]
    averaged = [name for name in kind.averaged if name in summary]
    units = {"phase": " in rad", "frequency": " in Hz", "own_frequency": " in Hz"}
    headings = [f"{_words(name)}{units.get(name, '')} (95%)" for name in averaged]
    subjects = _subject(kind) + "s"
    rows = [[*keys, subjects, "repeats", kind.share.removeprefix("share_"), *headings]]
    for (_, labels), row in zip(summary[keys].iterrows(), summary.itertuples(), strict=True):
        counts = [str(row.n_rows), str(row.n_repeats), f"{getattr(row, kind.share):.0%}"]
        rows.append([*map(str, labels), *counts, *(_ranged(row, name) for name in averaged)])
    lines = [
        _aligned(rows, len(summary)),
        f"errors are between {f'values of {over}' if over else 'units'}",
    ]
    if n_sparse := summary["n_too_sparse"].sum():
        lines.append(
            f"{n_sparse} {subjects} of fewer than {FEWEST_SPIKES} spikes are left out of the means"
        )
    lines += dict.fromkeys(
        f"no mean coherence: {why}" for why in summary.get("coherence_missing", ()) if why
    )
    if tested := [
        name for name in kind.averaged if np.isfinite(summary.get(f"{name}_p", [np.nan])[0])
    ]:
        found = (f"{_p(summary[f'{name}_p'].iloc[0])} for {_words(name)}" for name in tested)
        lines.append(f"p of any difference: {', '.join(found)}")
    for name in (name for name in kind.averaged if f"{name}_slope" in summary):
        slope = _ranged(next(summary.itertuples()), f"{name}_slope")
        lines.append(f"slope (95%) of {_words(name)} against {summary.attrs['axis']}: {slope}")
    return "\n".join(lines)


def comparison_text(table: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the clearest rows of a comparison, spike-signal pairs first."""
    kind = kind_of(table)
    rows = [[_subject(kind)]]
    for name in kind.compared:
        rows[0] += ["phase (rad)" if name == "phase" else _words(name), "q"]
    for row in _clearest(table, ensembles, f"{kind.strength}_p", f"{kind.strength}_first"):
        entries = [_name(row)]
        for name in kind.compared:
            values = (getattr(row, f"{name}_{end}") for end in ("first", "second"))
            style = _STYLES.get(name, ".3g")
            entries += [
                " to ".join("undetermined" if np.isnan(v) else f"{v:{style}}" for v in values),
                _p(getattr(row, f"{name}_q")),
            ]
        rows.append(entries)
    return _aligned(rows, len(table))


def _clearest(table: pd.DataFrame, ensembles: list[str], p: str, size: str) -> list[Any]:
    keys = [-table[size], table[p]]
    if "channel_j" in table:
        keys.append(table["channel_i"].isin(ensembles) == table["channel_j"].isin(ensembles))
    return list(table.iloc[np.lexsort(keys)[:_MOST_ROWS]].itertuples())


def _subject(kind: type[TableSpec]) -> str:
    return "channel" if kind is RhythmTable else "pair"


def _words(measure: str) -> str:
    return _WORDS.get(measure, measure.replace("_", " "))


def _name(row: Any) -> str:
    label = getattr(row, "unit", None)
    unit = "" if label is None or label != label else f", {label}"
    if hasattr(row, "channel"):
        return f"{row.channel}{unit}"
    return f"{row.channel_i}{unit} ~ {row.channel_j}"


def _ranged(row: Any, name: str) -> str:
    """Return a measure with its limits."""
    value, low, high = (getattr(row, name + end) for end in LIMITS)
    if name == "phase" and not high - low < np.pi:
        return "no one phase"
    if np.isnan(value):
        return "no peak" if name.endswith("frequency") else "n/a"
    style = _STYLES.get(name, ".3g")
    return f"{value:{style}} ({low:{style}} to {high:{style}})"


def _measures(row: Any, kind: type[TableSpec] = CouplingTable) -> list[str]:
    """Return the entries under a kind's `_HEADINGS`."""
    if kind is RhythmTable:
        unit = "" if row.power_unit == "dimensionless" else f" {row.power_unit}"
        return [
            _ranged(row, "power") + unit,
            _ranged(row, "frequency"),
            _ranged(row, "own_frequency"),
        ]
    phase = f"{row.phase:+.2f} rad" if row.phase_high - row.phase_low < np.pi else "none"
    if kind is LockingTable:
        return [_ranged(row, "plv"), _ranged(row, "ppc"), phase, _p(row.rayleigh_p)]
    coherence = "undetermined" if np.isnan(row.coherence) else f"{row.coherence:.2f}"
    limits = f"{row.coherence_low:.2f} to {row.coherence_high:.2f}"
    return [f"{row.coupled_power:.3g}", coherence, limits, phase]


def _timing(row: Any) -> str:
    """Return the place in the second channel's cycle. Only a delay says which channel follows."""
    parts = []
    if row.phase_high - row.phase_low < np.pi:
        parts.append(f"{_CYCLE[round(row.phase / (np.pi / 2)) % 4]} of {row.channel_j}")
    if np.isfinite(getattr(row, "delay", np.nan)):
        limits = sorted(1000 * np.abs([row.delay_low, row.delay_high]))
        follower = row.channel_j if row.delay > 0 else row.channel_i
        if row.delay_low * row.delay_high > 0:
            lag = f"{follower} follows by {limits[0]:.3g} to {limits[1]:.3g} ms"
        else:
            lag = f"any delay is under {limits[1]:.3g} ms"
        parts.append(f"{lag} (slope of phase, not always a conduction time)")
    return "; ".join(parts)


def _p(p: float) -> str:
    return "n/a" if np.isnan(p) else "< 1e-10" if p < 1e-10 else f"{p:.2g}"


def _aligned(rows: list[list[str]], total: int) -> str:
    rows = [[text if text.isprintable() else repr(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if (n_more := total - len(rows[1:])) > 0:
        lines.append(f"and {n_more:,} more")
    return "\n".join(lines)
