"""A short text on a result: the data that it used, and its clearest couplings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.statistics import surprise
from ..multitaper.tapers import row_blocks
from ..storage.blocks import stored
from .evolutionary import EvolutionarySpectrum
from .unpacking import pooled_moments_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 10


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
    """Return a table of an averaged result's clearest pairs, each at its clearest frequency."""
    pairs, frequencies = pooled.pairs, pooled.frequencies.magnitude
    if pooled.has_statistics:
        moments, places = pooled_moments_of(pooled), np.arange(len(pairs))
        scores = np.vstack(
            [
                surprise(moments.coupling(places[own]))
                for own in row_blocks(len(pairs), len(frequencies))
            ]
        )
    else:
        scores = np.nan_to_num(
            [np.abs(signal.magnitude[0]) for signal in stored(pooled, "csd").values()]
        )
    rows = [["pair", "peak frequency", "coherence", "95% interval", "phase", "p (corrected)", ""]]
    first_signal = pooled.annotations["n_ensembles"]
    for place in np.lexsort((-scores.max(axis=1), [not i < first_signal <= j for i, j in pairs]))[
        :_MOST_ROWS
    ]:
        pair, at = pairs[place], scores[place].argmax()
        names = [pooled.channel_names[channel] for channel in pair]
        coherence, phase = (own(*pair).magnitude[0, at] for own in (pooled.coherence, pooled.phase))
        cells = [
            " ~ ".join(names),
            f"{frequencies[at]:.4g} Hz",
            f"{coherence:.2f}",
            "n/a",
            f"{phase:+.2f} rad",
            "n/a",
            "",
        ]
        if np.isnan(coherence):
            cells[1:] = ["no data", *[""] * 5]
        elif pooled.has_statistics:
            low, high = (limit.magnitude[0, at] for limit in pooled.coherence_interval(*pair))
            p = min(np.exp(-scores[place, at]) * len(frequencies), 1)  # Bonferroni
            remarks = [
                _lead(names, phase, f"{abs(phase) / (2 * np.pi * frequencies[at]) * 1000:.3g} ms")
                if p < 0.05
                else "no coupling found"
            ]
            remarks += ["coherence undetermined"] * (not pooled.determined(*pair)[0, at])
            cells[3], cells[5], cells[6] = f"{low:.2f} to {high:.2f}", _p(p), "; ".join(remarks)
        rows.append(cells)
    return _aligned(rows, len(pairs))


def band_text(table: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the clearest rows of a band's table, spike-signal pairs first."""
    rows = [["pair", "coupled power", "coherence", "95% interval", "phase", "q", ""]]
    for row in _clearest(table, ensembles, "p", "coupled_power"):
        names = [row.channel_i, row.channel_j]
        remark = "no data" if np.isnan(row.q) else "no coupling found"
        if row.q < 0.05:
            remark = (
                _lead(names, row.phase, f"{abs(row.phase):.2f} rad")
                if row.phase_low * row.phase_high > 0
                else "in phase"
            )
            remark += (
                f"; delay {1000 * row.delay:.3g} ms ({1000 * row.delay_low:.3g} to "
                f"{1000 * row.delay_high:.3g})" * bool(np.isfinite(row.delay))
            )
        coherence = "undetermined" if np.isnan(row.coherence) else f"{row.coherence:.2f}"
        limits = f"{row.coherence_low:.2f} to {row.coherence_high:.2f}"
        rows.append(
            [
                " ~ ".join(names),
                f"{row.coupled_power:.3g}",
                coherence,
                limits,
                f"{row.phase:+.2f} rad",
                _p(row.q),
                remark,
            ]
        )
    return _aligned(rows, len(table))


def comparison_text(table: pd.DataFrame, ensembles: list[str]) -> str:
    """Return the clearest rows of a comparison, spike-signal pairs first."""
    rows = [["pair", "coupled power", "q", "coherence", "q", "phase (rad)", "q"]]
    for row in _clearest(table, ensembles, "coupled_power_p", "coupled_power_first"):
        cells = [f"{row.channel_i} ~ {row.channel_j}"]
        for name, style in (("coupled_power", ".3g"), ("coherence", ".2f"), ("phase", "+.2f")):
            values = (getattr(row, f"{name}_{end}") for end in ("first", "second"))
            cells += [
                " to ".join("undetermined" if np.isnan(v) else f"{v:{style}}" for v in values),
                _p(getattr(row, f"{name}_q")),
            ]
        rows.append(cells)
    return _aligned(rows, len(table))


def _clearest(table: pd.DataFrame, ensembles: list[str], p: str, size: str) -> list[Any]:
    alike = table["channel_i"].isin(ensembles) == table["channel_j"].isin(ensembles)
    return list(table.iloc[np.lexsort((-table[size], table[p], alike))[:_MOST_ROWS]].itertuples())


def _lead(names: list[str], phase: float, amount: str) -> str:
    leader, follower = names if phase < 0 else names[::-1]
    return f"{leader} leads {follower} by {amount}"


def _p(p: float) -> str:
    return "n/a" if np.isnan(p) else "< 1e-10" if p < 1e-10 else f"{p:.2g}"


def _aligned(rows: list[list[str]], total: int) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines + [f"and {total - _MOST_ROWS:,} more"] * (total > _MOST_ROWS))
