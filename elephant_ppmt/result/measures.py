"""The three kinds of table: coupling, rhythm and phase locking."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing

from ..checks.estimates import phase_drift_warnings, signal_warnings
from ..core.block_sums import DENSITIES, Key
from ..core.jackknife import FEWEST_BLOCKS, blocks_of
from ..core.numerics import cache_slices
from ..core.spectra import Spectra, by_key, positions_in
from ..core.windows import Pair, WindowGrid
from ..io.annotations import POOLED_VERSION, estimator_version
from ..io.neo_block import channel_names, channel_units, grid_frequencies, stored
from ..io.packing import analysis_of, has_statistics, kept_data
from ..prepare.settings import channel_index
from ..stats.band import Band, EnsembleBand, band_of, surrounding
from ..stats.contrasts import compared, q_values
from ..stats.locking import Locking, SpikePhases
from ..stats.rhythm import Rhythm
from ..stats.timing import Timing
from .coupled_power import band_evoked_shares, evoked_warnings, has_evoked_part
from .groups import Grouping, WindowGroups
from .tables import (
    LIMITS,
    Columns,
    Contrasts,
    Masks,
    Measurement,
    TableSpec,
    asked_pairs,
    counts_of,
    durations_of,
    half_bandwidth,
    joined,
    resolution_warnings,
    with_limits,
)

if TYPE_CHECKING:
    import pandas as pd


_RINGING = 2.0  # over the band's width in hertz: the seconds that the filter needs to settle


class CouplingTable(TableSpec):
    """The table of `EvolutionarySpectrum.band`."""

    name, method = "coupling", "band"
    key_columns = "channel_i", "channel_j"
    strength = "coupled_power"
    compared = "coupled_power", "coherence", "phase"
    averaged = "coupled_power", "coherence", "phase"

    def select(self, asked: Any) -> list[Pair]:
        return asked_pairs(self.result, asked)

    def measure(self, masks: Masks) -> Iterator[Measurement]:
        for mask in masks:
            spectra = self._all_spectra if mask is None else self.spectra_in(mask, self._unit_bins)
            columns = coupling_columns(
                self.result, spectra, self.rows, self.n_units, self.edges, self.level
            )
            for end in LIMITS:
                columns[f"coupled_power{end}"] *= self.scales
            yield Measurement(columns, {})

    def table(self, by: Grouping | None) -> pd.DataFrame:
        """Return the table, and warn of what lowers or mimics its coupling."""
        table = super().table(by)
        if by is None:
            analysis, names = analysis_of(self.result), channel_names(self.result)
            self.diagnostics += phase_drift_warnings(analysis, self.asked, self.edges, names)
        columns = {"is_leakage": table.pop("is_leakage").to_numpy(), "p": table["p"].to_numpy()}
        self._check_resolution(table["channel_i"].tolist(), columns)
        self._check_evoked(table)
        return table

    def contrasts_with(self, other: CouplingTable) -> Contrasts:
        """Yield the measures of both results. They are fitted together, to have the same terms."""
        self._check_resolution(self.names["channel_i"], self.whole.columns, other.whole.columns)
        sides = [self._all_spectra, other._all_spectra]
        scales = np.array([self.scales, other.scales])
        for rows, bands in bands_of(sides, [self.rows, other.rows], self.edges):
            yield rows, compared(bands, np.arange(2), scales[:, rows])

    def contrasts_between(self, groups: WindowGroups) -> Contrasts:
        """Yield the measures of all groups, which may share the recording's jackknife blocks."""
        self._check_resolution(self.names["channel_i"], self.whole.columns)
        for channels in self.analysis.groups(self.rows):
            held = set(channels.pairs)
            rows = np.flatnonzero([(min(pair), max(pair)) in held for pair in self.rows])
            parts, sets = groups.divide(channels)
            sides = [by_key([self.analysis.pool(part, self._unit_bins)]) for part in parts]
            pairs = [self.rows[row] for row in rows]
            for some, bands in bands_of(sides, [pairs] * len(sides), self.edges):
                yield rows[some], compared(bands, sets, np.ones((len(sides), len(some))))

    @property
    def _unit_bins(self) -> range:
        return needed_bins(self.analysis.grid, self.edges)

    @cached_property
    def _all_spectra(self) -> dict[Key, Spectra]:
        return self.spectra_in(None, self._unit_bins)

    def _check_evoked(self, table: pd.DataFrame) -> None:
        """Warn if the clearest couplings in a table are mostly an evoked response."""
        if not has_evoked_part(self.analysis):
            return
        clearest = table["p"][table["q"] < 0.05].sort_values().index
        rows = [divmod(number, len(self.masks)) for number in clearest]
        found = ((self.rows[row], self.masks[group]) for row, group in rows)
        shares = band_evoked_shares(self.analysis, found, self.edges)
        channels = dict(zip(self.rows, self.of_channels, strict=True))
        by_channels = {
            channels[pair]: shares[pair] for pair in sorted(shares, key=shares.__getitem__)
        }
        self.diagnostics += evoked_warnings(by_channels, channel_names(self.result))

    def _check_resolution(self, names: list[str], *sides: Columns) -> None:
        """Warn of what the tapers cannot resolve. `names` has the first channel of each row."""
        is_leaking = np.zeros(len(names), dtype=bool)
        for columns in sides:
            is_leaking |= (columns["is_leakage"] == 1) & (q_values(columns["p"]) < 0.05)
        leaking = dict.fromkeys(names[row] for row in np.flatnonzero(is_leaking))
        self.diagnostics += resolution_warnings(self.result, self.edges, list(leaking))


def needed_bins(grid: WindowGrid, edges: tuple[float, float]) -> range:
    """Return the frequency bins at which a band needs the sums of single units."""
    return range(grid.n_frequencies)[surrounding(grid, *edges)]


class _PairKind(NamedTuple):
    """What pairs must have in common to be measured as one `Band`."""

    spectra: Spectra
    is_reversed: bool
    is_mutual: bool  # whether both channels are ensembles
    populations: tuple[int, ...]  # each channel whose units are measured apart, or -1
    n_units: int

    @classmethod
    def of(cls, spectra: Spectra, pair: Pair) -> _PairKind:
        """Return the kind of a pair."""
        is_mutual = spectra.is_between_spikes(pair)
        units = [spectra.sums.units.get(way) for way in (pair, pair[::-1])[: 1 + is_mutual]]
        populations = tuple(c if sums else -1 for c, sums in zip(pair, units, strict=False))
        n_units = max(len(sums.n_spikes) if sums else 1 for sums in units)
        return cls(spectra, pair[0] > pair[1], is_mutual, populations, n_units)


def bands_of(
    sides: Sequence[dict[Key, Spectra]], pairs: Sequence[list[Pair]], edges: tuple[float, float]
) -> Iterator[tuple[np.ndarray, list[Band]]]:
    """Yield the positions of a few pairs at a time, and their band on each side of a comparison.

    Each side has its own numbers for the pairs. Pairs that come together are of one `_PairKind`.
    """
    alike: dict[tuple[_PairKind, ...], list[int]] = {}
    for position, of_sides in enumerate(zip(*pairs, strict=True)):
        kinds = (
            _PairKind.of(spectra[pair], pair) for spectra, pair in zip(sides, of_sides, strict=True)
        )
        alike.setdefault(tuple(kinds), []).append(position)
    for key, positions in alike.items():
        groups, is_mutual = [kind.spectra for kind in key], all(kind.is_mutual for kind in key)
        n_bins = 1 + int((edges[1] - edges[0]) / groups[0].grid.frequency_resolution)
        n_blocks = [len(pooled.sums.cross) for pooled in groups]
        n_terms = max(count if count > 1 else 4 * n_bins for count in n_blocks)
        n_units = max(kind.n_units for kind in key)
        n_values = n_units * n_terms * n_bins + len(sides) ** 2 // 8
        for part in cache_slices(len(positions), n_values):
            chosen = ([listed[n] for n in positions[part]] for listed in pairs)
            bands = [band_of(*side, edges, is_mutual) for side in zip(groups, chosen, strict=True)]
            yield np.array(positions[part]), bands


def coupling_columns(
    result: neo.Block,
    spectra: dict[Key, Spectra],
    pairs: list[Pair],
    n_units: np.ndarray,
    edges: tuple[float, float],
    level: float,
) -> Columns:
    """Return the numbers in the table of a band, for pairs whose first channels have `n_units`."""
    n_pairs = len(pairs)
    columns: Columns = defaultdict(lambda: np.full(n_pairs, np.nan))
    durations, n_spikes = np.zeros((n_pairs, 2)), np.zeros(n_pairs)
    for positions, (band,) in bands_of([spectra], [pairs], edges):
        n_segments = band.coupling.first.sums.n_segments.sum(axis=0)[:, 0]
        durations[positions] = durations_of(result, spectra[pairs[positions[0]]].sums, n_segments)
        n_spikes[positions] = band.coupling.first.sums.n_spikes.sum(axis=0)[:, 0]
        has_spikes = band.coupling.joint_rate.any(axis=0)
        for name, values in _columns(band, level).items():
            columns[name][positions] = np.where(has_spikes, values, np.nan)[:, 0]
    return counts_of(n_units, durations, n_spikes) | columns


def _columns(band: Band, level: float) -> Columns:
    timing, coherence = Timing(band), band.coherence(level)
    phase = timing.phase_interval(level)
    if isinstance(band, EnsembleBand):  # units that are coupled, but whose sum is not, cancel
        cancel = (band.p < 0.05) & ~timing.has_phase(level)
        phase = phase._replace(value=np.where(cancel, np.nan, phase.value))
    found: dict[str, Sequence[np.ndarray]] = {
        "coupled_power": band.coupled_power(level),
        "coherence": coherence,
        "coherence_linear": [np.where(np.isnan(coherence.value), np.nan, band.linear_coherence)],
        "classical_coherence": [band.classical_coherence],
        "phase": phase,
        "delay": timing.delay_interval(level),
        "p": [band.p],
        "is_leakage": [band.is_leakage],
    }
    return {
        name + end: column
        for name, values in found.items()
        for end, column in zip(LIMITS, values, strict=False)
    }


class RhythmTable(TableSpec):
    """The table of `EvolutionarySpectrum.rhythm`."""

    name, method = "rhythm", "rhythm"
    key_columns = ("channel",)
    strength = "power"
    compared = averaged = "power", "frequency", "own_frequency"
    share = "share_rhythmic"

    def select(self, asked: Any) -> list[Pair]:
        return [(channel, channel) for channel in _asked_channels(self.result, asked)]

    def check(self) -> list[Diagnostic]:
        if estimator_version(self.result.annotations) < POOLED_VERSION:
            raise ValueError(
                "rhythm needs a result of release 0.4 or later, as in earlier ones an ensemble's "
                "power depended on its partners; analyse the recording again"
            )
        names = channel_names(self.result)
        return [
            *resolution_warnings(self.result, self.edges, []),
            *signal_warnings(self.analysis, self.channels, self.edges, names, "adds to its power"),
        ]

    def measure(self, masks: Masks) -> Iterator[Measurement]:
        for mask in masks:
            groups = positions_in(self.spectra_in(mask), self.keys)
            yield joined((rows, self._measure(pooled, rows)) for pooled, rows in groups.items())

    def _measure(self, pooled: Spectra, rows: list[int]) -> Measurement:
        """Return the statistics of some rows whose channels have the same segments."""
        channels, n_units = [self.rows[row][0] for row in rows], self.n_units[rows]
        power = pooled.power(channels)
        densities = {n: getattr(power.sums, n) * self.scales[rows, None] for n in DENSITIES}
        power = replace(power, sums=power.sums._replace(**densities))
        between = pooled.sums.profiles.scatter[pooled.sums.indices_of(channels), :1] ** -2.0
        rhythm = Rhythm(power, between, pooled.grid, self.edges)
        of_units = rhythm.own_frequency.where(n_units[:, None] > 1, rhythm.frequency)
        measures = {"power": rhythm.power, "frequency": rhythm.frequency, "own_frequency": of_units}

        n_segments, n_spikes = power.sums.n_segments.sum(axis=0), power.sums.n_spikes.sum(axis=0)
        has_data = power.sums.rate.sum(axis=0) > 0
        durations = durations_of(self.result, pooled.sums, n_segments[:, 0])
        columns = counts_of(n_units, durations, n_spikes[:, 0])
        columns |= with_limits({"power": rhythm.power_interval(self.level)}, has_data)
        columns["power_unfound"] = np.where(has_data, rhythm.unfound, np.nan)[:, 0]
        columns["power_unit"] = np.array(
            [self._power_units[self.names["channel"][r]] for r in rows]
        )
        for name in ("frequency", "own_frequency"):
            columns |= with_limits({name: measures[name].interval(self.level)}, has_data)
        columns["p"] = np.where(has_data, rhythm.p, np.nan)[:, 0]
        weight = np.where(n_spikes > 0, n_spikes, n_segments) * has_data
        return Measurement(
            columns, {n: replace(found, weight=weight) for n, found in measures.items()}
        )

    @cached_property
    def _power_units(self) -> dict[str, str]:
        squares = ((unit**2).dimensionality.string for unit in channel_units(self.like))
        return dict(zip(channel_names(self.like), squares, strict=True))


def peak_frequencies(result: neo.Block, channels: list[int]) -> list[list[float]]:
    """Return each channel's peaks, from octaves that overlap by half. They need statistics."""
    found: list[list[float]] = [[] for _ in channels]
    low = half_width = half_bandwidth(result)
    top = grid_frequencies(result)[-1]
    while has_statistics(result) and low < top:
        high = min(max(2 * low, low + 4 * half_width), top)
        columns = RhythmTable(result, low, high, channels, 0.95).whole.columns
        widths = columns["frequency_high"] - columns["frequency_low"]
        for peaks, peak, width in zip(found, columns["frequency"], widths, strict=True):
            if np.isfinite(peak) and all(abs(peak - seen) > half_width + width for seen in peaks):
                peaks.append(float(peak))
        low = top if high == top else (low + high) / 2
    return [sorted(peaks) for peaks in found]


def _asked_channels(result: neo.Block, channels: Any) -> list[int]:
    """Return the channels that `channels` names, or all that were estimated."""
    names, held = channel_names(result), [channel for channel, _ in stored(result, "psd")]
    if channels is None:
        return held
    is_list = isinstance(channels, Sequence | np.ndarray) and not isinstance(channels, str)
    asked = [channel_index(channel, names) for channel in (channels if is_list else [channels])]
    if not asked:
        raise ValueError("channels is empty")
    if absent := [names[channel] for channel in asked if channel not in held]:
        raise ValueError(f"the channel {listing(absent)} was not estimated; add it to pairs")
    return list(dict.fromkeys(asked))


class LockingTable(TableSpec):
    """The table of `EvolutionarySpectrum.phase_locking`."""

    name, method = "locking", "phase_locking"
    key_columns = "channel_i", "channel_j"
    strength = "ppc"
    compared = "ppc", "phase"
    averaged = "ppc", "plv", "phase"

    def select(self, asked: Any) -> list[Pair]:
        return _asked_mixed_pairs(self.result, asked)

    def check(self) -> list[Diagnostic]:
        _check_filterable(
            self.result, self.edges, kept_data(self.result, self.method).grid.bin_size
        )
        return super().check()

    def measure(self, masks: Masks) -> Iterator[Measurement]:
        """Filter one signal at a time, and measure its pairs in all sets of segments."""
        row_of = {(min(pair), max(pair)): row for row, pair in enumerate(self.rows)}
        parts: list[list[tuple[list[int], Measurement]]] = [[] for _ in masks]
        for signal in dict.fromkeys(signal for _, signal in row_of):
            filtered = lru_cache(1)(partial(self._filtered, signal))
            for group in self.analysis.groups([pair for pair in row_of if pair[1] == signal]):
                rows = [row_of[pair] for pair in group.pairs]
                for found, mask in zip(parts, masks, strict=True):
                    segments = group.segments if mask is None else group.segments & mask
                    phases = filtered(self._evoked_trials(segments))
                    found.append((rows, self._measure(phases, rows, segments)))
        return map(joined, parts)

    def phases(self) -> np.ndarray:
        """Return the signal's phase at each spike, for a table of one pair."""
        (group,) = self.analysis.groups(self.rows)
        ((ensemble, signal),) = group.pairs
        filtered = self._filtered(signal, self._evoked_trials(group.segments))
        return filtered.phases(ensemble, group.segments)

    def _evoked_trials(self, segments: np.ndarray) -> tuple[int, ...]:
        """Return the trials whose mean is subtracted from the signal for some segments, if any."""
        grid = self.analysis.grid
        return (
            tuple(np.unique(grid.trial_numbers[segments]).tolist()) if grid.evoked_removed else ()
        )

    def _filtered(self, signal: int, evoked_trials: tuple[int, ...]) -> SpikePhases:
        """Return a signal's phases in the band, and warn if its stretches are short for that."""
        assert self.analysis.data is not None
        phases = SpikePhases(self.analysis.data, signal, self.edges, self.uniform, evoked_trials)
        lengths = np.diff(phases.stretches)[:, 0] * self.analysis.grid.bin_size
        needed = _RINGING / (self.edges[1] - self.edges[0])
        if lengths[lengths < 2 * needed].sum() > lengths.sum() / 2:
            message = (
                f"the filter takes about {needed:.3g} s to settle, and most of the signal is in "
                "stretches under twice as long, so its phase is rough; widen the band"
            )
            self.diagnostics.append(Diagnostic("filter-unsettled", message))
        return phases

    def _measure(self, phases: SpikePhases, rows: list[int], segments: np.ndarray) -> Measurement:
        """Return the statistics of some rows that have one signal, in the `segments` of a mask."""
        assert self.analysis.data is not None
        pairs = [self.rows[row] for row in rows]
        blocks = blocks_of(self.analysis.grid, segments)
        if segments.any() and not blocks.any():
            message = (
                f"with fewer than {FEWEST_BLOCKS} windows there are no blocks, and so no p, "
                "and bursts raise the PPC"
            )
            self.diagnostics.append(Diagnostic("too-few-windows", message))
        ensembles = tuple(min(pair) for pair in pairs)
        vectors, counts = phases.sums(ensembles, segments, blocks)
        is_swapped = np.array([i > j for i, j in pairs])
        locking = Locking(
            np.where(is_swapped, vectors.conj(), vectors), counts, phases.attenuation(ensembles)
        )

        n_spikes, level = locking.n_spikes, self.level
        n_units = np.array([len(self.analysis.data.ensembles[min(pair)].sizes) for pair in pairs])
        seconds = np.full(len(pairs), self.analysis.grid.seconds_covered(segments))
        columns = {"seconds": seconds, "n_units": n_units, "n_spikes": n_spikes[:, 0].astype(int)}
        intervals = {
            "plv": locking.plv_interval(level),
            "ppc": locking.ppc_interval(level),
            "phase": locking.phase_interval(level),
        }
        columns |= with_limits(intervals, n_spikes > 1)
        columns["rayleigh_p"] = np.where(n_spikes > 1, locking.rayleigh_p, np.nan)[:, 0]
        columns["p"] = locking.p[:, 0]
        phase = replace(locking.phase, weight=n_spikes * locking.has_phase(0.95))
        return Measurement(columns, {"ppc": locking.between_blocks, "phase": phase})


def _asked_mixed_pairs(result: neo.Block, pairs: Any) -> list[Pair]:
    """Return the pairs that `pairs` names, or all of spikes and a signal."""
    first_signal, names = result.annotations["n_ensembles"], channel_names(result)
    asked = asked_pairs(result, pairs)
    mixed = [pair for pair in asked if min(pair) < first_signal <= max(pair)]
    if not mixed or (pairs is not None and len(mixed) < len(asked)):
        others = [(names[i], names[j]) for i, j in asked if (i, j) not in mixed]
        raise ValueError(f"phase locking needs spikes and a signal, unlike {listing(others, 4)}")
    if len({frozenset(pair) for pair in mixed}) < len(mixed):
        raise ValueError("pairs holds a pair both ways round; give it once")
    return mixed


def _check_filterable(result: neo.Block, edges: tuple[float, float], bin_size: float) -> None:
    if result.annotations.get("pool_trials"):
        raise ValueError(
            "phase locking takes each spike as it is, so it cannot follow pool_trials; analyse the "
            "trials without it"
        )
    if not 0 < edges[0] < edges[1] < 0.5 / bin_size:
        raise ValueError(
            f"a band-pass filter needs a band above 0 and under {0.5 / bin_size:g} Hz; got "
            f"{edges[0]:g} to {edges[1]:g} Hz"
        )


KINDS: dict[str, type[TableSpec]] = {
    kind.name: kind for kind in (CouplingTable, RhythmTable, LockingTable)
}


def named_kind(name: Any) -> type[TableSpec]:
    """Return the kind of table that the argument `of` names."""
    if not isinstance(name, str) or name not in KINDS:
        raise ValueError(f"of must be one of {listing(KINDS)}; got {name!r}")
    return KINDS[name]


def kind_of(columns: Container[str]) -> type[TableSpec]:
    """Return the kind of a table of values or of tests, from its columns; by default coupling."""
    for kind in KINDS.values():
        if any(kind.strength + end in columns for end in ("", "_p")):
            return kind
    return CouplingTable
