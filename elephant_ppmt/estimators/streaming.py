"""The pooled estimate, straight from the channels.

It holds a block of rows at a time, so its memory does not grow with the recording.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..multitaper.evidence import Evidence, PooledEvidence
from ..multitaper.layout import Layout
from ..multitaper.products import pair_tapers, taper_covariances
from ..multitaper.sums import (
    Stack,
    Sums,
    add_sums,
    grouped,
    own_sums,
    pair_sums,
    places_in,
    pooled_evidence,
)
from .driver import Prepare
from .options import Calibrated
from .pooled import from_evidence
from .problem import Estimate, Problem, Runner
from .sources import Block, Series, Source

_BLOCK_BINS = 200_000  # of a channel at a time: more rows are quicker, and take more memory
_HELD_BINS = 1 << 24  # of all the channels that others are multiplied with


def estimate(
    problem: Problem, prepare: Prepare, options: Calibrated | None, run: Runner
) -> Estimate:
    """Return the pooled spectra, without ever holding all rows."""
    made = list(run(map(prepare, problem.ensembles), len(problem.ensembles), "ensembles"))
    made += run.here(lambda c: Series(partial(problem.samples, c), problem.layout), problem.signals)
    sources = dict(zip([*problem.ensembles, *problem.signals], made, strict=True))
    result = from_evidence(_Totals(problem, sources).gather(run), options)
    outcomes = {
        c: sources[c].diagnostics | result.diagnostics.get(c, {}) for c in problem.ensembles
    }
    return replace(result, diagnostics=outcomes)


@dataclass(frozen=True)
class _Own:
    """What a block of rows adds to the knowledge of a channel."""

    sums: Sums
    covariances: np.ndarray
    tally: np.ndarray


class _Totals:
    """The sums of all channels and pairs, over the rows so far."""

    def __init__(self, problem: Problem, sources: dict[int, Source]) -> None:
        self._layout, self._pairs = layout, pairs = problem.layout, problem.pairs
        self._sources, self._channels = sources, list(sources)
        self._dtype = np.float32 if problem.single_precision else np.float64
        self._held = sorted({*problem.signals, *(j for _, j in pairs)})
        self._groups = grouped(sorted({*sources} - {*self._held} | {i for i, _ in pairs}), pairs)
        self._places = [places_in(group, self._held, pairs[own]) for group, own in self._groups]
        self._own: Sums = {}
        self._paired: Sums = {}
        shape = len(sources), 5, layout.n_tapers**2, layout.n_frequencies
        self._covariances = np.zeros(shape, np.complex64)
        self._tallies: dict[int, Any] = dict.fromkeys(sources, 0)

    def gather(self, run: Runner) -> PooledEvidence:
        """Add up all rows, and return their evidence."""
        layout, covariances = self._layout, self._covariances
        bins = min(_BLOCK_BINS, _HELD_BINS // (len(self._held) or 1))
        size = max(bins // layout.window_bins, 4 * layout.gap)
        blocks = np.array_split(layout.time_order, -(-layout.n_rows // size))
        for rows, inner in run.steps(blocks, "windows"):
            self._add_rows(rows, run, inner)
        tapers = pair_tapers(covariances, covariances, layout).summed
        profiles = [
            source.profile(self._tallies[c], own)
            for (c, source), own in zip(self._sources.items(), tapers, strict=True)
        ]
        like = Evidence(layout, self._channels, self._pairs, np.array(profiles).swapaxes(0, 1))
        return pooled_evidence(like, self._own, self._paired, self._pair_tapers, self._dtype)

    def _add_rows(self, rows: np.ndarray, run: Runner, inner: Runner) -> None:
        layout, dtype, ready = self._layout, self._dtype, {}
        read = run.here(partial(_transform, self._sources, rows, layout), self._held)
        for channel, (block, part) in zip(self._held, read, strict=True):
            ready[channel] = block
            self._add_own(channel, part)
        stack = _stack(list(ready.values()), dtype, 1) if self._pairs else None
        items = [{c: ready.get(c) or self._sources[c] for c in own} for own, _ in self._groups]
        tasks = (
            partial(_pass, group, stack, places, rows, layout, dtype)
            for group, places in zip(items, self._places, strict=True)
        )
        for (parts, sums), (_, at) in zip(inner(tasks, len(items), ""), self._groups, strict=True):
            add_sums(self._paired, sums, at, len(self._pairs))
            for channel, part in parts.items():
                self._add_own(channel, part)

    def _add_own(self, channel: int, part: _Own) -> None:
        place = self._channels.index(channel)
        add_sums(self._own, part.sums, slice(place, place + 1), len(self._channels))
        self._covariances[place] += part.covariances
        self._tallies[channel] += part.tally

    def _pair_tapers(self, block: slice) -> np.ndarray:
        firsts, seconds = places_in(self._channels, self._channels, self._pairs[block]).T
        own = self._covariances
        found = [
            pair_tapers(own[i], own[seconds[firsts == i]], self._layout) for i in np.unique(firsts)
        ]
        return np.concatenate(found, axis=1)


def _transform(
    sources: Mapping[int, Any], rows: np.ndarray, layout: Layout, channel: int
) -> tuple[Block, _Own]:
    block = sources[channel].transform(rows)
    covariances = taper_covariances(block.coefficients, rows, layout)
    return block, _Own(own_sums(block.rows, layout), covariances, block.tally)


def _stack(blocks: list[Block], dtype: type, side: int) -> Stack:
    stack = Stack([block.rows for block in blocks], dtype, side)
    stack.add_coefficients([block.coefficients for block in blocks], dtype)
    return stack


def _pass(
    group: dict[int, Block | Source],
    held: Stack | None,
    places: np.ndarray,
    rows: np.ndarray,
    layout: Layout,
    dtype: type,
) -> tuple[dict[int, _Own], Sums]:
    """Transform those of some channels that are not yet, and multiply them with the held ones."""
    blocks, parts = [], {}
    for channel, item in group.items():
        if not isinstance(item, Block):
            item, parts[channel] = _transform(group, rows, layout, channel)
        blocks.append(item)
    return parts, pair_sums(_stack(blocks, dtype, 0), held, places) if held and len(places) else {}
