"""Find the bands in which each pair is coupled."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from elephant_ppmt_adapters.basics.intervals import runs_of

from ..estimators.checks import check_number
from ..inference.statistics import surprise
from ..multitaper.arrays import squared
from ..multitaper.layout import Pair
from ..multitaper.tapers import row_blocks
from .tables import asked_pairs, measured, pair_names
from .unpacking import pooled_moments_of

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum

_FLANK_P = 0.01  # a band reaches from its peak as far as each frequency's p-value is under this
_VALLEY = 0.3  # coupled power under this share of the peaks on both sides parts two bands


def surprises(result: EvolutionarySpectrum, pairs: list[Pair]) -> np.ndarray:
    """Return -log p of no coupling in all windows together, as (pair, frequency)."""
    pooled = pooled_moments_of(result)
    places = np.array([pooled.evidence.place[min(pair), max(pair)] for pair in pairs])
    parts = row_blocks(len(places), len(pooled.evidence.cross) * pooled.layout.n_frequencies)
    return np.vstack([surprise(pooled.coupling(places[part])) for part in parts])


def peak_table(result: EvolutionarySpectrum, alpha: float) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.peaks`."""
    import pandas as pd

    check_number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, such as 0.05")
    pairs, pooled = asked_pairs(result, None), pooled_moments_of(result)
    frequencies, half = pooled.layout.frequencies, pooled.layout.frequency_resolution / 2
    # Within the tapers' blur of zero, slow changes of rate and of the signal pass for a rhythm.
    is_searched = frequencies > pooled.layout.nw / pooled.layout.window_size * (1 + 1e-9)
    p = np.where(is_searched, np.exp(-surprises(result, pairs)), 1)
    corrected = np.minimum(p * max(is_searched.sum(), 1), 1)  # Bonferroni's
    found: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for place in np.flatnonzero(corrected.min(axis=1) < alpha).tolist():
        coupling = pooled.coupling(np.array([place]))
        density = (squared(coupling.cross) / coupling.second.total.clip(1e-300))[0]
        for first, stop in runs_of((p[place] < _FLANK_P) | (corrected[place] < alpha)):
            for start, end in _split(density, first, stop):
                if corrected[place, start:end].min() < alpha:
                    peak = start + int(density[start:end].argmax())
                    found.setdefault((start, end), []).append((place, peak))
    parts = []
    for (start, end), members in found.items():
        places, peaks = np.transpose(members)
        own = [pairs[place] for place in places]
        edges = frequencies[start] - half, frequencies[end - 1] + half
        columns = measured(result, pooled, own, edges, 0.95)
        band = {"frequency": frequencies[peaks], "band_low": edges[0], "band_high": edges[1]}
        columns["p"] = corrected[places, start:end].min(axis=1)
        parts.append(pd.DataFrame(pair_names(result, own) | band | columns, index=places))
    if not parts:  # an empty table still has its columns
        columns = measured(
            result, pooled, pairs[:1], (frequencies[-1] - half, frequencies[-1]), 0.95
        )
        band = dict.fromkeys(("frequency", "band_low", "band_high"), np.nan)
        parts.append(pd.DataFrame(pair_names(result, pairs[:1]) | band | columns)[:0])
    table = pd.concat(parts).sort_values("frequency").sort_index(kind="stable")
    return table.drop(columns=["seconds", "is_leakage"]).reset_index(drop=True)


def _split(density: np.ndarray, first: int, stop: int) -> list[tuple[int, int]]:
    """Split a run of coupled frequencies at each valley that is well under both its sides."""
    own = density[first:stop]
    sides = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1])
    depth = own / sides.clip(1e-300)
    if depth.min() > _VALLEY:
        return [(first, stop)]
    valley = first + int(depth.argmin())
    return [*_split(density, first, valley), *_split(density, valley, stop)]
