"""The map of a pair's coupled power, and the warning that much of a coupling is evoked."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing
from elephant_ppmt_adapters.physical_units import seconds

from ..core.alignment import with_equal_phases
from ..core.analysis import Analysis
from ..core.data import Data
from ..core.fitting import ChannelGroup, units_in
from ..core.maps import FEWEST_TRIALS, evoked_cross_spectra, squared_gains
from ..core.moments import DETECTED
from ..core.numerics import ratio, squared
from ..core.spectra import Spectra
from ..core.time_course import MANY_TRIALS
from ..core.windows import Pair, WindowGrid
from ..io.packing import analysis_of, kept_data
from ..stats.band import band_widths, coupled_density
from .tables import whole_spectra

_SPAN_SPIKES = 500  # in the default span of a continuous recording
_SPAN_WINDOWS = 15  # lengths of a window in it, at least
_MUCH = 0.5  # of the coupled power
_MOST_CHECKED = 8  # rows of a table, as each takes a pass over its data


def coupled_power_map(
    result: neo.Block, pair: Pair, span: float | None
) -> tuple[np.ndarray, float]:
    """Return the coupled power (window, frequency), and the seconds that each point pools."""
    annotations = result.annotations
    if annotations["averaged"]:
        if span is not None:
            raise ValueError("this result is pooled over all its time, so it takes no span")
        spectra = whole_spectra(result, [pair], range(analysis_of(result).grid.n_frequencies))[pair]
        values = np.where(spectra.has_data([pair]), coupled_density(spectra, pair).value, np.nan)
        return values, seconds(annotations["t_stop"] - annotations["t_start"], "span")

    data, analysis = kept_data(result, "a map of coupled power"), analysis_of(result)
    grid, (group,) = data.grid, analysis.groups([pair])
    reach = _default_reach(data, group, pair[0]) if span is None else _reach(grid, span)
    span = min(2 * reach, grid.n_windows - 1) * grid.step_size + grid.window_size
    if not analysis.spectra[pair].has_data([pair]).all():
        return np.full((grid.n_windows, grid.n_frequencies), np.nan), span
    squares, power = squared_gains(data, group, pair, reach)
    if pair[1] in data.signals:
        return squares / np.where(power > 0, power, np.nan), span
    return squares * _per_latent_power(analysis.spectra[pair], pair), span


def _reach(grid: WindowGrid, span: float) -> int:
    """Return the steps that a span reaches to each side, or refuse one that is too short."""
    least = -(-FEWEST_TRIALS // grid.n_trials) * grid.window_size
    if span < least * (1 - 1e-9):
        raise ValueError(
            f"span is {span:g} s, but a point needs {FEWEST_TRIALS} windows that do not overlap, "
            f"from all trials together; give {least:g} s or more"
        )
    return int(np.ceil((span - grid.window_size) / (2 * grid.step_size) - 1e-6))


def _default_reach(data: Data, group: ChannelGroup, channel: int) -> int:
    """Return no steps for many trials, and else enough for some hundred spikes."""
    grid = data.grid
    if grid.n_trials >= MANY_TRIALS:
        return 0
    span = _SPAN_WINDOWS * grid.window_size / grid.n_trials
    if channel in data.ensembles and (n_spikes := units_in(data, group, channel).n_spikes.sum()):
        rate = n_spikes / (group.grid.n_windows * grid.window_size)  # of all units and trials
        span = max(span, _SPAN_SPIKES / rate)
    return _reach(grid, span)


def _per_latent_power(spectra: Spectra, pair: Pair) -> np.ndarray:
    """Return the factor from a squared cross-spectrum with an ensemble's summed spikes.

    It divides by that ensemble's latent power in all windows, and is NaN where none is detected.
    """
    coupling, sums = spectra.coupling([pair]), spectra.sums
    entry = sums.entries[sums.index[pair], int(pair[1] > pair[0])]
    power = coupling.second
    power = replace(power, sums=with_equal_phases(power.sums, sums.profiles.scatter[entry]))
    if not power.is_noisy.any():
        raise ValueError(
            "a map of coupled power against spikes needs their latent power; use method "
            "'calibrated'"
        )
    return np.asarray(
        coupling.latent_share**2 / np.where(power.score > DETECTED, power.value, np.nan)
    )


def has_evoked_part(analysis: Analysis) -> bool:
    """Tell whether an analysis keeps trials that could share an evoked response."""
    grid = analysis.grid
    return analysis.data is not None and grid.n_trials >= FEWEST_TRIALS and not grid.evoked_removed


def evoked_share(
    analysis: Analysis, pair: Pair, points: np.ndarray, windows: range | None = None
) -> float:
    """Return the share of a pair's coupled power that is evoked, at the points of a mask.

    The mask is (window, frequency) of some `windows`, or else (frequency,) of all together.
    """
    assert analysis.data is not None
    (group,) = analysis.groups([pair])
    cross = evoked_cross_spectra(analysis.data, group, pair)
    cross = cross.sum(axis=1) if windows is None else cross[:, windows]
    whole, induced = squared(cross[:, points]).sum(axis=1)
    return float(1 - ratio(induced, whole))


def band_evoked_shares(
    analysis: Analysis, rows: Iterable[tuple[Pair, np.ndarray | None]], edges: tuple[float, float]
) -> dict[Pair, float]:
    """Return the same in a band, for the first few of some pairs, each in a mask of segments."""
    assert analysis.data is not None
    frequency_bins, widths = band_widths(analysis.grid, *edges)
    shares: dict[Pair, float] = {}
    for pair, mask in islice(rows, _MOST_CHECKED):
        (group,) = analysis.groups([pair], mask)
        cross = evoked_cross_spectra(analysis.data, group, pair)[..., frequency_bins].sum(axis=1)
        whole, induced = squared(cross) @ widths
        shares[pair] = max(shares.get(pair, 0), float(1 - ratio(induced, whole)))
    return shares


def evoked_warnings(shares: dict[Pair, float], names: list[str]) -> list[Diagnostic]:
    """Return a warning of the pairs that have a large `evoked_share`."""
    if not (
        much := {
            f"{names[i]} ~ {names[j]}": share for (i, j), share in shares.items() if share > _MUCH
        }
    ):
        return []
    message = (
        f"up to {max(much.values()):.0%} of the coupling that was found in {listing(much, 3)} is a "
        "response that both channels repeat in every trial; subtract_evoked=True leaves the rest"
    )
    return [Diagnostic("coupling-evoked", message)]
