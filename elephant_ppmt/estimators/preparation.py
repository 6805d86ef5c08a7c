"""Make a problem's channels ready to be read: deal rows into blocks, and weigh the populations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..multitaper.blocks import blocks_of, rows_in_use
from ..multitaper.evidence import ends_of
from ..multitaper.layout import Layout, Pair
from .calibrated.population import Population
from .calibrated.weights import Survey
from .problem import Problem, Runner
from .sources import Series, Source

Prepare = Callable[[int], Callable[[], Source]]
"""Loads an ensemble, and returns the work of making it a Source, which may be done elsewhere."""

_CHUNK_BINS = 200_000  # of a channel at a time: more rows are quicker, and take more memory
_HELD_BINS = 1 << 24  # of all the channels that others are multiplied with


@dataclass(frozen=True)
class Channels:
    """The sources by channel, ensembles first, and the blocks of their rows."""

    layout: Layout
    sources: dict[int, Source]
    usable: np.ndarray  # (row, channel)
    used: np.ndarray  # mask of the rows that some pair has
    blocks: np.ndarray  # (row,)

    @property
    def has_population(self) -> bool:
        """Whether some channel's weighted sum differs from its summed spikes."""
        return any(isinstance(source, Population) for source in self.sources.values())

    def chunks(self, n_held: int) -> list[tuple[int, np.ndarray]]:
        """Return runs of rows that lie in one block and fit in memory, each with that block."""
        size = max(min(_CHUNK_BINS, _HELD_BINS // max(n_held, 1)) // self.layout.window_bins, 1)
        order, found = self.layout.time_order, []
        for block in range(self.blocks.max() + 1):
            rows = order[self.blocks[order] == block]
            found += [(block, own) for own in np.array_split(rows, -(-len(rows) // size))]
        return found


def prepare_channels(problem: Problem, prepare: Prepare, run: Runner) -> Channels:
    """Return the channels of a problem. Its signals are held whole if windows are to be kept."""
    layout = problem.layout

    def signal(channel: int) -> Source:
        read = partial(problem.samples, channel)
        if problem.average:
            return Series(read, problem.usable(channel), layout)
        return Series.held(read(np.arange(layout.n_rows)), layout)

    made = list(run(map(prepare, problem.ensembles), len(problem.ensembles), "ensembles"))
    made += run.here(signal, problem.signals)
    numbers = [*problem.ensembles, *problem.signals]
    usable = np.column_stack([source.usable for source in made])
    used = rows_in_use(usable, ends_of(numbers, problem.pairs))
    sources = dict(zip(numbers, made, strict=True))
    channels = Channels(layout, sources, usable, used, blocks_of(layout, used))
    populations = [c for c in problem.ensembles if isinstance(sources[c], Population)]
    if populations:
        leaders = {c: _leaders_of(c, problem.pairs, problem.signals) for c in populations}
        _weigh(channels, leaders, run)
    return channels


def _leaders_of(channel: int, pairs: list[Pair], signals: list[int]) -> list[int]:
    """Return the signals that an ensemble is paired with, or else the ensembles."""
    partners = [i + j - channel for i, j in pairs if channel in (i, j)]
    return [partner for partner in partners if partner in signals] or partners


def _weigh(channels: Channels, leaders: dict[int, list[int]], run: Runner) -> None:
    """Survey each population against its leaders, a chunk of rows at a time, and weigh it."""
    held = sorted({leader for own in leaders.values() for leader in own})
    parts: dict[int, list[Survey | None]] = {
        c: [None] * (channels.blocks.max() + 1) for c in leaders
    }
    for block, rows in channels.chunks(len(held)):
        surveys = _survey(channels, leaders, held, rows, run)
        for own, survey in zip(parts.values(), surveys, strict=True):
            own[block] = survey.added(own[block])
    for channel, own in parts.items():
        population = channels.sources[channel]
        assert isinstance(population, Population)
        population.weigh(Survey.joined([part for part in own if part]), channels.blocks)


def _survey(
    channels: Channels,
    leaders: dict[int, list[int]],
    held: list[int],
    rows: np.ndarray,
    run: Runner,
) -> list[Survey]:
    """Return each population's survey of some rows."""
    transforms = run.here(lambda leader: channels.sources[leader].untapered(rows).T, held)
    stack = np.empty((channels.layout.n_fourier, len(held), len(rows)), np.complex64)
    for place, values in enumerate(transforms):
        stack[:, place] = values

    def survey(channel: int) -> Survey:
        population = channels.sources[channel]
        assert isinstance(population, Population)
        return population.survey(rows, stack[:, np.searchsorted(held, leaders[channel])])

    return run.here(survey, list(leaders))
