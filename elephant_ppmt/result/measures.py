"""The three kinds of table: coupling, rhythm and phase locking."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

import neo
import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing

from ..checks.estimates import phase_drift_warnings, signal_warnings
from ..core.analysis import Windows
from ..core.block_sums import DENSITIES
from ..core.fitting import group_by_valid_segments
from ..core.jackknife import FEWEST_BLOCKS, blocks_of
from ..core.numerics import cache_slices
from ..core.parallel import single_threaded_blas
from ..core.spectra import Pools, Spectra
from ..core.windows import Pair, WindowGrid
from ..io.annotations import ESTIMATOR_VERSION, estimator_version
from ..io.neo_block import channel_names, channel_units, grid_frequencies, stored
from ..io.packing import has_statistics, moments_of, source_of, windows_of
from ..prepare.settings import channel_index
from ..stats.band import Band, EnsembleBand, band_of, surrounding
from ..stats.contrasts import compared, q_values
from ..stats.locking import Locking, SpikePhases
from ..stats.rhythm import Rhythm
from ..stats.timing import Timing
from .comparable import check_channels, matched_pairs, unit_scales
from .groups import Grouping, WindowGroups
from .tables import (
    LIMITS,
    Answer,
    Columns,
    Compared,
    Part,
    Question,
    Subjects,
    ToTest,
    asked_pairs,
    counts_of,
    half_bandwidth,
    joined,
    resolution_warnings,
    subjects_of,
    with_limits,
)

if TYPE_CHECKING:
    import pandas as pd


_RINGING = 2.0  # over the band's width in hertz: the seconds that the filter needs to settle


class CouplingQuestion(Question):
    """A question whose subjects are pairs. Power is in the units of a result it is to be `like`."""

    def __init__(
        self,
        result: neo.Block,
        low: Any,
        high: Any,
        pairs: Any,
        level: float,
        per_unit: bool = False,
        like: neo.Block | None = None,
    ) -> None:
        self.pairs = asked_pairs(result, pairs)
        super().__init__(result, low, high, level)
        self._pools = moments_of(result).pools
        self._subjects = subjects_of(result, self.pairs, per_unit)
        self._scales = np.ones(len(self._subjects.pairs))
        if like is not None:
            self._scales = unit_scales(result, like, [i for i, _ in self.pairs])
        self.names = self._subjects.names
        self.diagnostics += signal_warnings(
            self._pools, self.pairs, self.edges, channel_names(result)
        )

    def put_to(self, second: neo.Block) -> CouplingQuestion:
        """Return the same question for another result."""
        pairs = matched_pairs(self.result, second, self.pairs)
        return CouplingQuestion(second, *self.band, pairs, self.level, like=self.result)

    @property
    def windows(self) -> Windows:
        """What gives the subjects in any rows."""
        return self._subjects.windows or windows_of(self.result, "by")

    @cached_property
    def whole(self) -> Answer:
        """The answer of all rows."""
        return self._answer(self._whole_pools)

    def parts(self) -> Iterator[Part]:
        """Yield all pairs as one part, since more of them have the same rows within a group."""
        pairs = self._subjects.pairs
        used = np.any([batch.segments for batch in self.windows.batches(pairs)], axis=0)
        yield Part(list(range(len(pairs))), used, self._answer_from)

    def table(self, by: Grouping | None) -> pd.DataFrame:
        """Return the table, and note what lowers or mimics its coupling."""
        table = super().table(by)
        if by is None:
            names = channel_names(self.result)
            self.diagnostics += phase_drift_warnings(self._pools, self.pairs, self.edges, names)
        columns = {"is_leakage": table.pop("is_leakage").to_numpy(), "p": table["p"].to_numpy()}
        self._check_resolution(table["channel_i"].tolist(), columns)
        return table

    def compared_with(self, other: CouplingQuestion) -> ToTest:
        """Yield the measures of both results. They are fitted together, to have the same terms."""
        self._check_resolution(self.names["channel_i"], self.whole.columns, other.whole.columns)
        sides = [self._whole_pools, other._whole_pools]
        scales = np.array([self._scales, other._scales])
        for positions, bands in bands_of(sides, [self.pairs, other.pairs], self.edges):
            yield positions, compared(bands, np.arange(2), scales[:, positions])

    def compared_between(self, groups: WindowGroups) -> ToTest:
        """Yield the measures of all groups, which may share the recording's blocks."""
        self._check_resolution(self.names["channel_i"], self.whole.columns)
        columns = _needed_bins(self.windows.grid, self.edges)
        for batch in self.windows.batches(self.pairs):
            in_batch = set(batch.pairs)
            positions = np.flatnonzero([(min(pair), max(pair)) in in_batch for pair in self.pairs])
            sides, sets = groups.sides(batch.segments)
            pools = [
                Pools([self.windows.pool(replace(batch, segments=segments), columns, blocks)])
                for segments, blocks in sides
            ]
            pairs = [self.pairs[position] for position in positions]
            for indices, bands in bands_of(pools, [pairs] * len(sides), self.edges):
                scales = np.ones((len(sides), len(indices)))
                yield positions[indices], compared(bands, sets, scales)

    @cached_property
    def _whole_pools(self) -> Pools:
        if self._subjects.windows:
            return _pools_in(self._subjects.windows, self._subjects.pairs, self.edges)
        return whole_pools(self.result, self.pairs, self.edges)

    def _answer_from(self, segments: np.ndarray) -> Answer:
        return self._answer(_pools_in(self.windows, self._subjects.pairs, self.edges, segments))

    def _answer(self, pools: Pools) -> Answer:
        columns = measured(self.result, pools, self._subjects, self.edges, self.level)
        for end in LIMITS:
            columns[f"coupled_power{end}"] *= self._scales
        return Answer(columns, {})

    def _check_resolution(self, names: list[str], *sides: Columns) -> None:
        """Note what the tapers cannot resolve. `names` has the first channel of each row."""
        is_leaking = np.zeros(len(names), dtype=bool)
        for columns in sides:
            is_leaking |= (columns["is_leakage"] == 1) & (q_values(columns["p"]) < 0.05)
        leaking = dict.fromkeys(names[segment] for segment in np.flatnonzero(is_leaking))
        self.diagnostics += resolution_warnings(self.result, self.edges, list(leaking))


def _needed_bins(grid: WindowGrid, edges: tuple[float, float]) -> range:
    """Return the columns at which a band needs the sums of single units."""
    return range(grid.n_frequencies)[surrounding(grid, *edges)]


def _pools_in(
    windows: Windows,
    pairs: list[Pair],
    edges: tuple[float, float],
    chosen: np.ndarray | None = None,
) -> Pools:
    """Return some pairs, estimated for a band from the `chosen` rows alone."""
    columns = _needed_bins(windows.grid, edges)
    return Pools([windows.pool(batch, columns) for batch in windows.batches(pairs, chosen)])


def whole_pools(result: neo.Block, pairs: list[Pair], edges: tuple[float, float]) -> Pools:
    """Return all windows together. The sums of very many units are made afresh for the band."""
    pools = moments_of(result).pools
    units = (pools.of(pair).evidence.units.get(pair) for pair in pairs)
    if all(sums is None or sums.frequency_bins for sums in units):
        return pools
    with single_threaded_blas():
        return _pools_in(windows_of(result, "the coupled power of so many units"), pairs, edges)


def bands_of(
    sides: Sequence[Pools], pairs: Sequence[list[Pair]], edges: tuple[float, float]
) -> Iterator[tuple[np.ndarray, list[Band]]]:
    """Yield the positions of a few pairs at a time, and their band on each side.

    Each side has its own numbers for the pairs. Those that come together are in one batch, and all
    are turned or all are not. An ensemble of several units comes with its own pairs alone.
    """
    alike: dict[tuple[tuple[Spectra, bool, tuple[int, int] | None], ...], list[int]] = {}
    for position, of_sides in enumerate(zip(*pairs, strict=True)):
        kinds = []
        for pools, pair in zip(sides, of_sides, strict=True):
            pooled = pools.of(pair)
            units = pooled.evidence.units.get(pair)
            ensemble = None if units is None else (pair[0], len(units.n_spikes))
            kinds.append((pooled, pair[0] > pair[1], ensemble))
        alike.setdefault(tuple(kinds), []).append(position)
    n_columns = 1 + int((edges[1] - edges[0]) / sides[0].grid.frequency_resolution)
    for key, positions in alike.items():
        n_blocks = [len(pooled.evidence.cross) for pooled, *_ in key]
        n_terms = max(count if count > 1 else 4 * n_columns for count in n_blocks)
        n_units = max(ensemble[1] if ensemble else 1 for *_, ensemble in key)
        for part in cache_slices(
            len(positions), n_units * n_terms * n_columns + len(sides) ** 2 // 8
        ):
            chosen = ([listed[n] for n in positions[part]] for listed in pairs)
            bands = [
                band_of(pooled, some, edges) for (pooled, *_), some in zip(key, chosen, strict=True)
            ]
            yield np.array(positions[part]), bands


def measured(
    result: neo.Block,
    pools: Pools,
    subjects: Subjects,
    edges: tuple[float, float],
    level: float,
) -> Columns:
    """Return the numbers of a band's table."""
    n_pairs = len(subjects.pairs)
    columns: Columns = defaultdict(lambda: np.full(n_pairs, np.nan))
    n_segments, n_spikes = np.zeros((2, n_pairs))
    for positions, (band,) in bands_of([pools], [subjects.pairs], edges):
        n_segments[positions] = band.coupling.first.sums.n_segments.sum(axis=0)[:, 0]
        n_spikes[positions] = band.coupling.first.sums.n_spikes.sum(axis=0)[:, 0]
        has_spikes = band.coupling.joint_rate.any(axis=0)
        for name, values in _columns(band, level).items():
            columns[name][positions] = np.where(has_spikes, values, np.nan)[:, 0]
    return counts_of(result, subjects.n_units, n_segments, n_spikes) | columns


def _columns(band: Band, level: float) -> Columns:
    timing = Timing(band)
    phase = timing.phase_interval(level)
    if isinstance(band, EnsembleBand):  # units that are coupled, but whose sum is not, cancel
        cancel = (band.p < 0.05) & ~timing.has_phase(level)
        phase = phase._replace(value=np.where(cancel, np.nan, phase.value))
    found: dict[str, Sequence[np.ndarray]] = {
        "coupled_power": band.coupled_power(level),
        "coherence": band.coherence(level),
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


class RhythmQuestion(Question):
    """A question whose subjects are channels. Power is in the units of a result to be `like`."""

    def __init__(
        self,
        result: neo.Block,
        low: Any,
        high: Any,
        channels: Any,
        level: float,
        like: neo.Block | None = None,
    ) -> None:
        self._pools = moments_of(result).pools
        super().__init__(result, low, high, level)
        self.channels = _asked_channels(result, channels)
        if estimator_version(result.annotations) < ESTIMATOR_VERSION:
            raise ValueError(
                "rhythm needs a result of this release, as in earlier ones an ensemble's power "
                "depended on its partners; analyse the recording again"
            )
        names = channel_names(result)
        self.pairs = [(channel, channel) for channel in self.channels]
        self.names = {"channel": [names[channel] for channel in self.channels]}
        self.diagnostics += resolution_warnings(result, self.edges, [])
        self.diagnostics += signal_warnings(
            self._pools, self.pairs, self.edges, names, "adds to its power"
        )
        in_units = result if like is None else like
        self._units = dict(zip(channel_names(in_units), channel_units(in_units), strict=True))
        self._scales = np.ones((len(names), 1))
        if like is not None:
            self._scales[self.channels, 0] = unit_scales(result, like, self.channels)

    def put_to(self, second: neo.Block) -> RhythmQuestion:
        """Return the same question for another result."""
        names = self.names["channel"]
        check_channels(second, names)
        return RhythmQuestion(second, *self.band, names, self.level, like=self.result)

    @cached_property
    def whole(self) -> Answer:
        """The answer of all rows, which needs no data."""
        return self._of_pools(self._pools)

    def parts(self) -> Iterator[Part]:
        """Yield all channels as one part."""
        data = source_of(self.result, "by").data
        used = np.any(
            [batch.segments for batch in group_by_valid_segments(data, [], self.channels)], axis=0
        )
        yield Part(list(range(len(self.channels))), used, self._answer_from)

    def _answer_from(self, segments: np.ndarray) -> Answer:
        source = source_of(self.result, "by")
        batches = group_by_valid_segments(source.data, [], self.channels, segments)
        return self._of_pools(Pools([source.pool(batch, range(0)) for batch in batches]))

    def _of_pools(self, pools: Pools) -> Answer:
        positions: dict[Spectra, list[int]] = {}
        for position, channel in enumerate(self.channels):
            positions.setdefault(pools.of(channel), []).append(position)
        return joined(
            (listed, self._answer(pooled, [self.channels[n] for n in listed]))
            for pooled, listed in positions.items()
        )

    def _answer(self, pooled: Spectra, channels: list[int]) -> Answer:
        indices = np.array([pooled.evidence.index[channel] for channel in channels])
        power, scales = pooled.power(indices), self._scales[channels]
        densities = {name: getattr(power.sums, name) * scales for name in DENSITIES}
        power = replace(power, sums=power.sums._replace(**densities))
        between = pooled.evidence.profiles.scatter[indices, :1] ** -2.0
        rhythm = Rhythm(power, between, pooled.grid, self.edges)
        sizes = self.result.annotations.get("n_units", [])
        n_units = np.array([sizes[c] if c < len(sizes) else np.nan for c in channels])
        of_units = rhythm.own_frequency.where(n_units[:, None] > 1, rhythm.frequency)
        measures = {"power": rhythm.power, "frequency": rhythm.frequency, "own_frequency": of_units}

        n_segments, n_spikes = power.sums.n_segments.sum(axis=0), power.sums.n_spikes.sum(axis=0)
        has_data = power.sums.rate.sum(axis=0) > 0
        columns = counts_of(self.result, n_units, n_segments[:, 0], n_spikes[:, 0])
        columns |= with_limits({"power": rhythm.power_interval(self.level)}, has_data)
        names = channel_names(self.result)
        squares = (self._units[names[channel]] ** 2 for channel in channels)
        columns["power_unit"] = np.array([unit.dimensionality.string for unit in squares])
        for name in ("frequency", "own_frequency"):
            columns |= with_limits({name: measures[name].interval(self.level)}, has_data)
        columns["p"] = np.where(has_data, rhythm.p, np.nan)[:, 0]
        size = np.where(n_spikes > 0, n_spikes, n_segments) * has_data
        return Answer(columns, {name: Compared(found, size) for name, found in measures.items()})


def peak_frequencies(result: neo.Block, channels: list[int]) -> list[list[float]]:
    """Return each channel's peaks, from octaves that overlap by half. They need statistics."""
    found: list[list[float]] = [[] for _ in channels]
    low = half_width = half_bandwidth(result)
    top = grid_frequencies(result)[-1]
    while has_statistics(result) and low < top:
        high = min(max(2 * low, low + 4 * half_width), top)
        columns = RhythmQuestion(result, low, high, channels, 0.95).whole.columns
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


class LockingQuestion(Question):
    """A question whose subjects are pairs of spikes and a signal."""

    def __init__(
        self,
        result: neo.Block,
        low: Any,
        high: Any,
        pairs: Any,
        level: float,
        per_unit: bool = False,
    ) -> None:
        super().__init__(result, low, high, level)
        self.pairs, whole = _asked_mixed_pairs(result, pairs), source_of(result, "phase_locking")
        _check_filterable(result, self.edges, whole.grid.bin_size)
        self._subjects = subjects_of(result, self.pairs, per_unit)
        self._source = self._subjects.windows or whole
        # The last signal stays filtered, as a histogram asks for both its table and its phases.
        self._phases_of = lru_cache(1)(partial(SpikePhases, self._source.data, edges=self.edges))
        self.names = self._subjects.names
        names = channel_names(result)
        self.diagnostics += signal_warnings(moments_of(result).pools, self.pairs, self.edges, names)

    def put_to(self, second: neo.Block) -> LockingQuestion:
        """Return the same question for another result."""
        pairs = matched_pairs(self.result, second, self.pairs)
        return LockingQuestion(second, *self.band, pairs, self.level)

    @cached_property
    def whole(self) -> Answer:
        """The answer of all rows."""
        return joined((part.positions, part.answer(part.segments)) for part in self.parts())

    def parts(self) -> Iterator[Part]:
        """Yield the pairs by their signal and their rows. One signal is filtered at a time."""
        index = {(min(pair), max(pair)): n for n, pair in enumerate(self._subjects.pairs)}
        by_signal: dict[int, list[Pair]] = {}
        for pair in index:
            by_signal.setdefault(pair[1], []).append(pair)
        for signal, pairs in by_signal.items():
            phases = self._phases_of(signal)
            self._check_stretches(phases)
            for batch in self._source.batches(pairs):
                positions = [index[pair] for pair in batch.pairs]
                yield Part(positions, batch.segments, partial(self._answer, phases, positions))

    def phases(self) -> np.ndarray:
        """Return the signal's phase at each spike of the one pair."""
        (batch,) = self._source.batches(self.pairs)
        ((ensemble, signal),) = batch.pairs
        return self._phases_of(signal).phases(ensemble, batch.segments)

    def _answer(self, phases: SpikePhases, positions: list[int], segments: np.ndarray) -> Answer:
        pairs = [self._subjects.pairs[position] for position in positions]
        blocks = blocks_of(self._source.grid, segments)
        if segments.any() and not blocks.any():
            self.diagnostics.append(
                Diagnostic(
                    "too-few-windows",
                    f"with fewer than {FEWEST_BLOCKS} windows there are no blocks, and so no p",
                )
            )
        vectors, counts = phases.sums([min(pair) for pair in pairs], segments, blocks)
        is_swapped = np.array([i > j for i, j in pairs])
        locking = Locking(np.where(is_swapped, vectors.conj(), vectors), counts)

        n_spikes, level = locking.n_spikes, self.level
        ensembles = self._source.data.ensembles
        n_units = np.array([len(ensembles[min(pair)].sizes) for pair in pairs])
        n_segments = np.full(len(pairs), segments.sum())
        seconds = counts_of(self.result, n_units, n_segments, n_spikes[:, 0])["seconds"]
        columns = {"seconds": seconds, "n_units": n_units, "n_spikes": n_spikes[:, 0].astype(int)}
        intervals = {
            "plv": locking.plv_interval(level),
            "ppc": locking.ppc_interval(level),
            "phase": locking.phase_interval(level),
        }
        columns |= with_limits(intervals, n_spikes > 1)
        columns["rayleigh_p"] = np.where(n_spikes > 1, locking.rayleigh_p, np.nan)[:, 0]
        columns["p"] = locking.p[:, 0]
        compared = {
            "ppc": Compared(locking.between_blocks, n_spikes, locking.bias),
            "phase": Compared(locking.phase, n_spikes * locking.has_phase(0.95)),
        }
        return Answer(columns, compared)

    def _check_stretches(self, phases: SpikePhases) -> None:
        lengths = np.diff(phases.stretches)[:, 0] * self._source.grid.bin_size
        needed = _RINGING / (self.edges[1] - self.edges[0])
        if lengths[lengths < 2 * needed].sum() > lengths.sum() / 2:
            self.diagnostics.append(
                Diagnostic(
                    "filter-unsettled",
                    f"the filter takes about {needed:.3g} s to settle, and most of the signal is "
                    "in stretches under twice as long, so its phase is rough; widen the band",
                )
            )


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
    for option in ("pool_trials", "subtract_evoked"):
        if result.annotations.get(option):
            raise ValueError(
                f"phase locking takes each spike as it is, so it cannot follow {option}; analyse "
                "the trials without it"
            )
    if not 0 < edges[0] < edges[1] < 0.5 / bin_size:
        raise ValueError(
            f"a band-pass filter needs a band above 0 and under {0.5 / bin_size:g} Hz; got "
            f"{edges[0]:g} to {edges[1]:g} Hz"
        )
