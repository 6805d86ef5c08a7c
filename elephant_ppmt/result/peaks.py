"""Find the bands in which each pair is coupled."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import neo
import numpy as np

from elephant_ppmt_adapters.time_grid import runs_of

from ..checks.estimates import leaked_power, signal_power
from ..core.analysis import Analysis
from ..core.moments import Coupling
from ..core.numerics import cache_slices, squared
from ..core.options import check_number
from ..core.spectra import positions_in
from ..core.windows import Pair
from ..io.packing import analysis_of
from ..stats.coherence import neg_log_p
from .measures import CouplingTable, coupling_columns, needed_bins
from .tables import asked_pairs, whole_spectra

if TYPE_CHECKING:
    import pandas as pd


_FLANK_P = 0.01  # a band reaches from its peak as far as each frequency's p-value is under this
_MOST_LEAKED = 0.25  # of a signal's power; near a line, about half of the leakage is accounted for
_VALLEY = 0.3  # coupled power under this share of the peaks on both sides parts two bands


class _Peak(NamedTuple):
    pair_index: int
    frequency: float
    p: float  # corrected for the search


def neg_log_p_values(result: neo.Block, pairs: list[Pair]) -> np.ndarray:
    """Return -log p of no coupling in all windows together, as (pair, frequency)."""
    analysis = analysis_of(result)
    found = np.empty((len(pairs), analysis.grid.n_frequencies))
    ordered = [(min(pair), max(pair)) for pair in pairs]
    for pooled, positions in positions_in(analysis.spectra, ordered).items():
        for part in cache_slices(len(positions), len(pooled.sums.cross) * found.shape[1]):
            found[positions[part]] = neg_log_p(
                pooled.coupling([ordered[n] for n in positions[part]])
            )
    return found


def peak_table(result: neo.Block, alpha: float) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.peaks`."""
    import pandas as pd

    check_number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, such as 0.05")
    pairs, analysis = asked_pairs(result, None), analysis_of(result)
    grid = analysis.grid
    # Within a half-bandwidth of zero, slow changes of rate and of the signal pass for a rhythm.
    is_searched = grid.frequencies > grid.half_bandwidth * (1 + 1e-9)
    has_power = {c: _has_power(analysis, c) for c in {c for pair in pairs for c in pair}}
    can_couple = np.array([is_searched & has_power[i] & has_power[j] for i, j in pairs])
    p = np.where(can_couple, np.exp(-neg_log_p_values(result, pairs)), 1)
    corrected = np.minimum(p * max(is_searched.sum(), 1), 1)  # Bonferroni's
    by_band: dict[tuple[int, int], list[_Peak]] = {}
    for index in np.flatnonzero(corrected.min(axis=1) < alpha).tolist():
        coupling = analysis.spectra[pairs[index]].coupling([pairs[index]])
        for band, peak in _peaks_of(
            coupling, grid.frequencies, index, p[index], corrected[index], alpha
        ):
            by_band.setdefault(band, []).append(peak)
    parts = [_band_rows(result, pairs, band, peaks) for band, peaks in by_band.items()]
    table = pd.concat(parts or [_no_rows(result, pairs)])
    table = table.sort_values("frequency").sort_index(kind="stable")
    return table.drop(columns=["seconds", "is_leakage"]).reset_index(drop=True)


def _has_power(analysis: Analysis, channel: int) -> np.ndarray | bool:
    """Return the mask of the frequencies at which a signal has more than leakage."""
    power = signal_power(analysis, channel)
    return True if power is None else leaked_power(power, analysis.grid) < _MOST_LEAKED * power


def centre_of_peak(density: np.ndarray, frequencies: np.ndarray) -> float:
    """Return the centre of what stands above half a peak's height, as a line has a flat top."""
    finer = np.linspace(frequencies[0], frequencies[-1], 16 * len(frequencies) - 15)
    density, frequencies = np.interp(finer, frequencies, density), finer
    top = int(density.argmax())
    runs = runs_of(density >= density[top] / 2)
    peak = slice(*runs[np.searchsorted(runs[:, 1], top, side="right")])
    return float(np.average(frequencies[peak], weights=density[peak] - density[top] / 2 + 1e-300))


def _peaks_of(
    coupling: Coupling,
    frequencies: np.ndarray,
    index: int,
    p: np.ndarray,
    corrected: np.ndarray,
    alpha: float,
) -> Iterator[tuple[tuple[int, int], _Peak]]:
    """Yield the first and stop bins of each band in which a pair is coupled, and its peak."""
    density = (squared(coupling.cross) / coupling.second.total.clip(1e-300))[0]
    for run in runs_of((p < _FLANK_P) | (corrected < alpha)):
        for first, stop in _split(density, *run):
            if (least := corrected[first:stop].min()) < alpha:
                centre = centre_of_peak(density[first:stop], frequencies[first:stop])
                yield (first, stop), _Peak(index, centre, least)


def _band_rows(
    result: neo.Block, pairs: list[Pair], band: tuple[int, int], peaks: list[_Peak]
) -> pd.DataFrame:
    """Return the rows of the pairs that have the same band, indexed by the pairs' numbers."""
    import pandas as pd

    grid = analysis_of(result).grid
    frequencies, half = grid.frequencies, grid.frequency_resolution / 2
    low, high = frequencies[band[0]] - half, frequencies[band[1] - 1] + half
    chosen = [pairs[peak.pair_index] for peak in peaks]
    spec = CouplingTable(result, 0, frequencies[-1], chosen, 0.95)
    columns: dict[str, Any] = dict(spec.names)
    columns["frequency"] = [peak.frequency for peak in peaks]
    columns |= {"band_low": low, "band_high": high}
    spectra = whole_spectra(result, chosen, needed_bins(grid, (low, high)))
    columns |= coupling_columns(result, spectra, chosen, spec.n_units, (low, high), 0.95)
    columns["p"] = [peak.p for peak in peaks]
    return pd.DataFrame(columns, index=[peak.pair_index for peak in peaks])


def _no_rows(result: neo.Block, pairs: list[Pair]) -> pd.DataFrame:
    """Return an empty table that still has its columns."""
    return _band_rows(result, pairs, (0, 1), [_Peak(0, 0, 1.0)])[:0]


def _split(density: np.ndarray, first: int, stop: int) -> list[tuple[int, int]]:
    """Split a run of coupled frequencies at each valley that is well under both its sides."""
    in_band = density[first:stop]
    sides = np.minimum(np.maximum.accumulate(in_band), np.maximum.accumulate(in_band[::-1])[::-1])
    depth = in_band / sides.clip(1e-300)
    if depth.min() > _VALLEY:
        return [(first, stop)]
    valley = first + int(depth.argmin())
    return [*_split(density, first, valley), *_split(density, valley, stop)]
