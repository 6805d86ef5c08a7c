"""The question of `EvolutionarySpectrum.band`: the coupling of pairs in a band."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import neo
import numpy as np

from ..analysis.parallel import single_threaded_blas
from ..estimators.moments import Windows
from ..estimators.pooled import Pooled, Pools
from ..inference.band import Band, surrounding
from ..inference.comparison import compared
from ..inference.differences import q_values
from ..inference.timing import Timing
from ..inference.units import EnsembleBand, band_of
from ..multitaper.layout import Layout, Pair
from ..multitaper.tapers import row_blocks
from .comparable import matched_pairs, unit_scales
from .contents import moments_of, windows_of
from .doubts import signal_notes, turning_notes
from .grouping import Grouping, WindowGroups
from .questions import Answer, Part, Question, ToTest
from .subjects import Subjects, subjects_of
from .tables import LIMITS, Columns, asked_pairs, counts_of, resolution_notes

if TYPE_CHECKING:
    import pandas as pd

    from .evolutionary import EvolutionarySpectrum


class CouplingQuestion(Question):
    """A question whose subjects are pairs. Power is in the units of a result it is to be `like`."""

    def __init__(
        self,
        result: EvolutionarySpectrum,
        low: Any,
        high: Any,
        pairs: Any,
        level: float,
        per_unit: bool = False,
        like: EvolutionarySpectrum | None = None,
    ) -> None:
        self.pairs = asked_pairs(result, pairs)
        super().__init__(result, low, high, level)
        self._pools = moments_of(result).pools
        self._subjects = subjects_of(result, self.pairs, per_unit)
        self._scales = np.ones(len(self._subjects.pairs))
        if like is not None:
            self._scales = unit_scales(result, like, [i for i, _ in self.pairs])
        self.names = self._subjects.names
        self.notes += signal_notes(self._pools, self.pairs, self.edges, result.channel_names)

    def put_to(self, second: EvolutionarySpectrum) -> CouplingQuestion:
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
        used = np.any([batch.rows for batch in self.windows.batches(pairs)], axis=0)
        yield Part(list(range(len(pairs))), used, self._answer_from)

    def table(self, by: Grouping | None) -> pd.DataFrame:
        """Return the table, and note what lowers or mimics its coupling."""
        table = super().table(by)
        if by is None:
            names = self.result.channel_names
            self.notes += turning_notes(self._pools, self.pairs, self.edges, names)
        columns = {"is_leakage": table.pop("is_leakage").to_numpy(), "p": table["p"].to_numpy()}
        self._note_resolution(table["channel_i"].tolist(), columns)
        return table

    def compared_with(self, other: CouplingQuestion) -> ToTest:
        """Yield the measures of both results. They are fitted together, to have the same terms."""
        self._note_resolution(self.names["channel_i"], self.whole.columns, other.whole.columns)
        sides = [self._whole_pools, other._whole_pools]
        scales = np.array([self._scales, other._scales])
        for positions, bands in bands_of(sides, [self.pairs, other.pairs], self.edges):
            yield positions, compared(bands, np.arange(2), scales[:, positions])

    def compared_between(self, groups: WindowGroups) -> ToTest:
        """Yield the measures of all groups, which may share the recording's blocks."""
        self._note_resolution(self.names["channel_i"], self.whole.columns)
        columns = _needed_columns(self.windows.layout, self.edges)
        for batch in self.windows.batches(self.pairs):
            in_batch = set(batch.pairs)
            positions = np.flatnonzero([(min(pair), max(pair)) in in_batch for pair in self.pairs])
            sides, sets = groups.sides(batch.rows)
            pools = [
                Pools([self.windows.pool(replace(batch, rows=rows), columns, blocks)])
                for rows, blocks in sides
            ]
            pairs = [self.pairs[position] for position in positions]
            for places, bands in bands_of(pools, [pairs] * len(sides), self.edges):
                scales = np.ones((len(sides), len(places)))
                yield positions[places], compared(bands, sets, scales)

    @cached_property
    def _whole_pools(self) -> Pools:
        if self._subjects.windows:
            return _pools_in(self._subjects.windows, self._subjects.pairs, self.edges)
        return whole_pools(self.result, self.pairs, self.edges)

    def _answer_from(self, rows: np.ndarray) -> Answer:
        return self._answer(_pools_in(self.windows, self._subjects.pairs, self.edges, rows))

    def _answer(self, pools: Pools) -> Answer:
        columns = measured(self.result, pools, self._subjects, self.edges, self.level)
        for end in LIMITS:
            columns[f"coupled_power{end}"] *= self._scales
        return Answer(columns, {})

    def _note_resolution(self, names: list[str], *sides: Columns) -> None:
        """Note what the tapers cannot resolve. `names` has the first channel of each row."""
        is_leaking = np.zeros(len(names), dtype=bool)
        for columns in sides:
            is_leaking |= (columns["is_leakage"] == 1) & (q_values(columns["p"]) < 0.05)
        leaking = dict.fromkeys(names[row] for row in np.flatnonzero(is_leaking))
        self.notes += resolution_notes(self.result, self.edges, list(leaking))


def _needed_columns(layout: Layout, edges: tuple[float, float]) -> range:
    """Return the columns at which a band needs the sums of single units."""
    return range(layout.n_frequencies)[surrounding(layout, *edges)]


def _pools_in(
    windows: Windows,
    pairs: list[Pair],
    edges: tuple[float, float],
    chosen: np.ndarray | None = None,
) -> Pools:
    """Return some pairs, estimated for a band from the `chosen` rows alone."""
    columns = _needed_columns(windows.layout, edges)
    return Pools([windows.pool(batch, columns) for batch in windows.batches(pairs, chosen)])


def whole_pools(result: neo.Block, pairs: list[Pair], edges: tuple[float, float]) -> Pools:
    """Return all windows together. The sums of very many units are made afresh for the band."""
    pools = moments_of(result).pools
    units = (pools.of(pair).evidence.units.get(pair) for pair in pairs)
    if all(sums is None or sums.columns for sums in units):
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
    alike: dict[tuple[tuple[Pooled, bool, tuple[int, int] | None], ...], list[int]] = {}
    for position, of_sides in enumerate(zip(*pairs, strict=True)):
        kinds = []
        for pools, pair in zip(sides, of_sides, strict=True):
            pooled = pools.of(pair)
            units = pooled.evidence.units.get(pair)
            ensemble = None if units is None else (pair[0], len(units.n_spikes))
            kinds.append((pooled, pair[0] > pair[1], ensemble))
        alike.setdefault(tuple(kinds), []).append(position)
    n_columns = 1 + int((edges[1] - edges[0]) / sides[0].layout.frequency_resolution)
    for key, positions in alike.items():
        n_blocks = [len(pooled.evidence.cross) for pooled, *_ in key]
        n_terms = max(count if count > 1 else 4 * n_columns for count in n_blocks)
        n_units = max(ensemble[1] if ensemble else 1 for *_, ensemble in key)
        for part in row_blocks(
            len(positions), n_units * n_terms * n_columns + len(sides) ** 2 // 8
        ):
            chosen = ([listed[n] for n in positions[part]] for listed in pairs)
            bands = [
                band_of(pooled, some, edges) for (pooled, *_), some in zip(key, chosen, strict=True)
            ]
            yield np.array(positions[part]), bands


def measured(
    result: EvolutionarySpectrum,
    pools: Pools,
    subjects: Subjects,
    edges: tuple[float, float],
    level: float,
) -> Columns:
    """Return the numbers of a band's table."""
    n_pairs = len(subjects.pairs)
    columns: Columns = defaultdict(lambda: np.full(n_pairs, np.nan))
    n_rows, n_spikes = np.zeros((2, n_pairs))
    for positions, (band,) in bands_of([pools], [subjects.pairs], edges):
        n_rows[positions] = band.coupling.first.sums.n_rows.sum(axis=0)[:, 0]
        n_spikes[positions] = band.coupling.first.sums.n_spikes.sum(axis=0)[:, 0]
        has_spikes = band.coupling.joint_rate.any(axis=0)
        for name, values in _columns(band, level).items():
            columns[name][positions] = np.where(has_spikes, values, np.nan)[:, 0]
    return counts_of(result, subjects.n_units, n_rows, n_spikes) | columns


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
