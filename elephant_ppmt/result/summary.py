"""A short text on a result: the data that it used, and its clearest couplings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..storage.blocks import stored
from .evolutionary import EvolutionarySpectrum
from .study import FEWEST_SPIKES
from .tables import LIMITS

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 10
_MOST_GROUPS = 40
_MEASURES = ("coupled power", "coherence", "95% interval", "phase")
_CYCLE = ("near the peak", "on the falling flank", "near the trough", "on the rising flank")


def account_text(notes: dict[str, Any]) -> str:
    """Return how much of the data was used, and what took the rest."""
    text = "pooled from {:.10g} to {:.10g} s".format(
        *(float(notes[key]) for key in ("t_start", "t_stop"))
    )
    text += f" of {notes['n_trials']} trials" * (notes.get("n_trials", 1) > 1)
    if "seconds_used" not in notes:
        return text
    text += f"\nused {notes['seconds_used']:.6g} of {notes['seconds_total']:.6g} s"
    if "n_spikes" in notes:
        text += f" and {sum(notes['n_spikes']):,} of {sum(notes['spikes_total']):,} spikes"
    lost = zip(notes.get("lost_seconds", ()), notes.get("lost_to", ()), strict=True)
    return "; lost ".join(
        filter(None, [text, ", ".join(f"{own:.4g} s to {cause}" for own, cause in lost)])
    )


def channels_text(pooled: EvolutionarySpectrum) -> str:
    """Return a table of the first channels of an averaged result."""
    names, notes, powers = pooled.channel_names, pooled.annotations, stored(pooled, "psd")
    rows = [["channel", "units", "spikes", "most power at"]]
    for c, _ in list(powers)[:_MOST_ROWS]:
        power, spiking = powers[c, c].magnitude[0], c < notes["n_ensembles"]
        counts = [f"{notes[key][c]:,}" if spiking else "-" for key in ("n_units", "n_spikes")]
        top = f"{pooled.frequencies.magnitude[power.argmax()]:.4g} Hz"
        if np.isnan(power).all():
            top = "no data"
        elif (
            spiking
            and "dispersion" in notes
            and pooled.power_p_values(c).magnitude[0, power.argmax()] * len(power) >= 0.05
        ):
            top = "none detected"
        rows.append([names[c], *counts, top])
    return _aligned(rows, len(powers))


def peaks_text(pooled: EvolutionarySpectrum) -> str:
    """Return a table of an averaged result's clearest coupled bands."""
    if not pooled.has_statistics:
        return _largest_text(pooled)
    table, notes = pooled.peaks(), pooled.annotations
    n_coupled = len(table[["channel_i", "channel_j"]].drop_duplicates())
    count = f"coupling in {n_coupled} of {len(pooled.pairs)} pairs, corrected for the search"
    if not n_coupled:
        return f"no coupling found in {len(pooled.pairs)} pairs"
    rows = [["pair", "peak frequency", "band (Hz)", *_MEASURES, "p (corrected)", ""]]
    for row in _clearest(table, pooled.channel_names[: notes["n_ensembles"]], "p", "coupled_power"):
        band = [f"{row.frequency:.4g} Hz", f"{row.band_low:.3g} to {row.band_high:.3g}"]
        rows.append([_name(row), *band, *_measures(row), _p(row.p), _timing(row)])
    return f"{count}\n{_aligned(rows, len(table))}"


def _largest_text(pooled: EvolutionarySpectrum) -> str:
    """Return where the cross-spectra are largest, for a method without tests."""
    rows = [["pair", "peak frequency", "coherence", "phase", "p"]]
    for pair in pooled.pairs[:_MOST_ROWS]:
        at = np.nan_to_num(np.abs(pooled.csd(*pair).magnitude[0])).argmax()
        coherence, phase = (own(*pair).magnitude[0, at] for own in (pooled.coherence, pooled.phase))
        name = " ~ ".join(pooled.channel_names[channel] for channel in pair)
        peak = f"{pooled.frequencies.magnitude[at]:.4g} Hz"
        rows.append([name, peak, f"{coherence:.2f}", f"{phase:+.2f} rad", "n/a"])
    return _aligned(rows, len(pooled.pairs))


def band_text(table: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the clearest rows of a band's table, spike-signal pairs first."""
    rows = [["pair", *_MEASURES, "q", ""]]
    for row in _clearest(table, ensembles, "p", "coupled_power"):
        remark = "no data" if np.isnan(row.q) else "no coupling found"
        rows.append(
            [_name(row), *_measures(row), _p(row.q), _timing(row) if row.q < 0.05 else remark]
        )
    return _aligned(rows, len(table))


def groups_text(table: pd.DataFrame, tests: pd.DataFrame | None, ensembles: list[str]) -> str:
    """Return the groups of the clearest pair, and then the tests between groups."""
    best = _clearest(table, ensembles, "p", "coupled_power")[0]
    own = table[(table["channel_i"] == best.channel_i) & (table["channel_j"] == best.channel_j)]
    rows = [[table.attrs["by"], "seconds", *_MEASURES, "q"]]
    for row in own[:_MOST_GROUPS].itertuples():
        rows.append([str(row.group), f"{row.seconds:.5g}", *_measures(row), _p(row.q)])
    lines = [_name(best), _aligned(rows, len(own))]
    if lost := table.attrs["seconds_in_no_group"]:
        lines.append(f"{lost:.6g} s are in no group")
    if tests is not None:
        rows = [["q of any difference", "coupled power", "coherence", "phase"]]
        for row in _clearest(tests, ensembles, "coupled_power_p", "coupled_power_q"):
            rows.append([_name(row), *map(_p, (row.coupled_power_q, row.coherence_q, row.phase_q))])
        lines += ["", _aligned(rows, len(tests))]
    return "\n".join(lines)


def study_text(summary: pd.DataFrame) -> str:
    """Return the table of `summarize`, and its tests."""
    keys, over = summary.attrs["by"], summary.attrs["over"]
    rows = [[*keys, "pairs", "repeats", "coupled", "coupled power (95%)", "phase in rad (95%)"]]
    for row in summary.to_dict("records"):
        power, phase = ([row[name + end] for end in LIMITS] for name in ("coupled_power", "phase"))
        has_phase = phase[2] - phase[1] < np.pi
        counts = [str(row["n_rows"]), str(row["n_repeats"]), f"{row['share_coupled']:.0%}"]
        power_text = "{:.3g} ({:.3g} to {:.3g})".format(*power)
        phase_text = "{:+.2f} ({:+.2f} to {:+.2f})".format(*phase) if has_phase else "no one phase"
        rows.append([*(str(row[key]) for key in keys), *counts, power_text, phase_text])
    lines = [
        _aligned(rows, len(summary)),
        f"errors are between {f'values of {over}' if over else 'units'}",
    ]
    if n_sparse := summary["n_too_sparse"].sum():
        lines.append(
            f"{n_sparse} pairs of fewer than {FEWEST_SPIKES} spikes are left out of the means"
        )
    if "phase_p" in summary:
        power_p, phase_p = (_p(summary[name].iloc[0]) for name in ("coupled_power_p", "phase_p"))
        lines.append(f"p of any difference: {power_p} for coupled power, {phase_p} for phase")
    return "\n".join(lines)


def comparison_text(table: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the clearest rows of a comparison, spike-signal pairs first."""
    rows = [["pair", "coupled power", "q", "coherence", "q", "phase (rad)", "q"]]
    for row in _clearest(table, ensembles, "coupled_power_p", "coupled_power_first"):
        entries = [f"{row.channel_i} ~ {row.channel_j}"]
        for name, style in (("coupled_power", ".3g"), ("coherence", ".2f"), ("phase", "+.2f")):
            values = (getattr(row, f"{name}_{end}") for end in ("first", "second"))
            entries += [
                " to ".join("undetermined" if np.isnan(v) else f"{v:{style}}" for v in values),
                _p(getattr(row, f"{name}_q")),
            ]
        rows.append(entries)
    return _aligned(rows, len(table))


def _clearest(table: pd.DataFrame, ensembles: list[str], p: str, size: str) -> list[Any]:
    alike = table["channel_i"].isin(ensembles) == table["channel_j"].isin(ensembles)
    return list(table.iloc[np.lexsort((-table[size], table[p], alike))[:_MOST_ROWS]].itertuples())


def _name(row: Any) -> str:
    return f"{row.channel_i} ~ {row.channel_j}"


def _measures(row: Any) -> list[str]:
    """Return the entries under `_MEASURES`."""
    coherence = "undetermined" if np.isnan(row.coherence) else f"{row.coherence:.2f}"
    limits = f"{row.coherence_low:.2f} to {row.coherence_high:.2f}"
    phase = f"{row.phase:+.2f} rad" if row.phase_high - row.phase_low < np.pi else "none"
    return [f"{row.coupled_power:.3g}", coherence, limits, phase]


def _timing(row: Any) -> str:
    """Return the place in the second channel's cycle. Only a delay says which channel follows."""
    parts = []
    if row.phase_high - row.phase_low < np.pi:
        parts.append(f"{_CYCLE[round(row.phase / (np.pi / 2)) % 4]} of {row.channel_j}")
    if np.isfinite(row.delay):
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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines + [f"and {total - len(rows) + 1:,} more"] * (total >= len(rows)))
