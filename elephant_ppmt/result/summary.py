"""The strongest coupling of each pair, pooled over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inference import statistics
from ..multitaper.layout import Pair
from ..storage.blocks import stored
from .evolutionary import EvolutionarySpectrum
from .unpacking import has_evidence


@dataclass(frozen=True)
class Peak:
    """A pair at its most significant frequency. Statistics that a method lacks are NaN."""

    pair: Pair
    frequency: float
    coherence: float
    low: float
    high: float
    phase: float
    p_value: float  # corrected for the search over frequencies
    strength: float  # ranks peaks whose p-values underflow


def peaks(pooled: EvolutionarySpectrum) -> list[Peak]:
    """Return the peak of each pair of an averaged result that has data."""
    found = []
    for pair in pooled.pairs:
        coherence = pooled.coherence(*pair).magnitude[0]
        if np.isnan(coherence).all():
            continue
        if has_evidence(pooled):
            strength = pooled._of_pair(statistics.surprise, pair)[0]
            signals = (*pooled.coherence_interval(*pair), pooled.p_values(*pair))
            low, high, p = (signal.magnitude[0] for signal in signals)
            at = np.lexsort((-strength, p.clip(1e-30)))[0]
        else:
            strength = np.abs(pooled.csd(*pair).magnitude[0])
            low = high = p = np.full(len(coherence), np.nan)
            at = strength.argmax()
        found.append(
            Peak(
                pair,
                frequency=pooled.frequencies.magnitude[at],
                coherence=coherence[at],
                low=low[at],
                high=high[at],
                phase=pooled.phase(*pair).magnitude[0, at],
                p_value=statistics.search_corrected(p[at], len(p)),
                strength=strength[at],
            )
        )
    return found


def summary_text(pooled: EvolutionarySpectrum) -> str:
    """Return tables of the channels and of the pairs of an averaged result."""
    names, notes = pooled.channel_names, pooled.annotations
    rows = [["channel", "units", "spikes", "most power at"]]
    for (c, _), signal in stored(pooled, "psd").items():
        spiking = c < notes["n_ensembles"]
        counts = [f"{notes[key][c]:,}" if spiking else "-" for key in ("n_units", "n_spikes")]
        top = pooled.frequencies.magnitude[signal.magnitude[0].argmax()]
        rows.append([names[c], *counts, f"{top:.4g} Hz"])
    span = (float(notes[key]) for key in ("t_start", "t_stop"))
    text = "pooled from {:.10g} to {:.10g} s\n\n".format(*span) + _aligned(rows)
    if found := peaks(pooled):
        header = ["pair", "peak frequency", "coherence", "95% interval", "phase", "p (corrected)"]
        text += "\n\n" + _aligned([header, *(_cells(peak, names) for peak in found)])
    return text


def _cells(peak: Peak, names: list[str]) -> list[str]:
    known = not np.isnan(peak.p_value)
    return [
        " ~ ".join(names[channel] for channel in peak.pair),
        f"{peak.frequency:.4g} Hz",
        f"{peak.coherence:.2f}",
        f"{peak.low:.2f} to {peak.high:.2f}" if known else "n/a",
        f"{peak.phase:+.2f} rad",
        ("< 1e-10" if peak.p_value < 1e-10 else f"{peak.p_value:.2g}") if known else "n/a",
    ]


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
