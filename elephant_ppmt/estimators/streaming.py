"""The evidence of each block, straight from the channels.

It holds a chunk of rows at a time, so its memory does not grow with the recording.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from ..multitaper.blocks import Entries, inflation_of
from ..multitaper.evidence import BlockEvidence, Profile, Sums, ends_of
from .preparation import Channels
from .problem import Problem, Runner
from .sources import Source, Transformed

_GROUP = 16  # first channels per matrix product


@dataclass(frozen=True)
class _Stack:
    """The coefficients of some channels in the same rows, as (frequency, channel, taper * row)."""

    weighted: np.ndarray
    summed: np.ndarray

    @classmethod
    def of(cls, channels: list[Transformed], dtype: type) -> _Stack:
        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            n_tapers, n_rows, n_frequencies = arrays[0].shape
            stack: np.ndarray = np.empty((n_frequencies, len(arrays), n_tapers, n_rows), dtype)
            for place, values in enumerate(arrays):
                stack[:, place] = values.transpose(2, 0, 1)
            return stack.reshape(n_frequencies, len(arrays), -1)

        weighted = stacked([own.weighted for own in channels])
        if all(own.summed is own.weighted for own in channels):
            return cls(weighted, weighted)
        return cls(weighted, stacked([own.summed for own in channels]))


@dataclass(frozen=True)
class _Group:
    """Some channels, and the pairs in which they come first."""

    channels: list[int]
    pairs: slice
    firsts: np.ndarray  # each pair's place among `channels`
    seconds: np.ndarray  # and among the held channels


def block_evidence(problem: Problem, channels: Channels, run: Runner) -> BlockEvidence:
    """Add up the products of all rows, block by block."""
    evidence, entries = _empty_evidence(problem, channels)
    held = sorted({*problem.signals, *(j for _, j in problem.pairs)})
    groups = _groups(problem, held)
    for (block, rows), inner in run.steps(channels.chunks(len(held)), "windows"):
        transforms = run.here(partial(_transform, channels.sources, rows), held)
        ready = dict(zip(held, transforms, strict=True))
        found = {channel: own.sums for channel, own in ready.items()}
        stack = _Stack.of(transforms, evidence.cross.dtype.type) if problem.pairs else None
        items = ([ready.get(c) or channels.sources[c] for c in own.channels] for own in groups)
        tasks = map(partial(partial, _multiply, stack, rows), groups, items)
        for (sums, cross, summed), group in zip(inner(tasks, len(groups), ""), groups, strict=True):
            found.update(zip(group.channels, sums, strict=True))
            evidence.cross[block, group.pairs] += cross
            if channels.has_population:
                evidence.summed_cross[block, group.pairs] += summed
        own_rows = [found[channel] for channel in evidence.channels]
        _add_sums(evidence, block, own_rows, replace(entries, masks=entries.masks[rows]))
    return evidence


def _empty_evidence(problem: Problem, channels: Channels) -> tuple[BlockEvidence, Entries]:
    layout, numbers = problem.layout, list(channels.sources)
    entries = Entries.of(channels.usable, ends_of(numbers, problem.pairs))
    n_blocks = channels.blocks.max() + 1
    shape = n_blocks, len(numbers) + len(entries.places)
    real = np.float32 if problem.single_precision else np.float64
    densities = np.zeros((3, *shape, layout.n_frequencies), real)
    counts = np.zeros((4, *shape, 1))
    cross_shape = n_blocks, len(problem.pairs), layout.n_frequencies
    cross = np.zeros(cross_shape, np.result_type(real, np.complex64))
    evidence = BlockEvidence(
        replace(layout, pooled=True),
        numbers,
        problem.pairs,
        Profile.stack([source.profile() for source in channels.sources.values()]),
        Sums(*densities, *counts),
        cross,
        np.zeros_like(cross) if channels.has_population else cross,
        entries.of_pairs,
        np.zeros((n_blocks, len(problem.pairs), 1)),
        inflation_of(layout, channels.used, channels.blocks),
    )
    return evidence, entries


def _groups(problem: Problem, held: list[int]) -> list[_Group]:
    """Split the channels that are not held, and those that come first in a pair."""
    firsts, seconds = np.reshape(problem.pairs, (-1, 2)).T
    members = sorted({*problem.ensembles} - {*held} | {*firsts.tolist()})
    groups = []
    for start in range(0, len(members), _GROUP):
        own = members[start : start + _GROUP]
        pairs = slice(*np.searchsorted(firsts, [own[0], own[-1] + 1]))
        places = np.searchsorted(own, firsts[pairs]), np.searchsorted(held, seconds[pairs])
        groups.append(_Group(own, pairs, *places))
    return groups


def _transform(sources: Mapping[int, Source], rows: np.ndarray, channel: int) -> Transformed:
    return sources[channel].transform(rows)


def _multiply(
    held: _Stack | None, rows: np.ndarray, group: _Group, items: list[Transformed | Source]
) -> tuple[list[Sums], np.ndarray | int, np.ndarray | int]:
    """Return a group's own sums, and its pairs' cross-products: weighted, and of summed spikes."""
    ready = [own if isinstance(own, Transformed) else own.transform(rows) for own in items]
    sums = [own.sums for own in ready]
    if held is None:
        return sums, 0, 0
    stack = _Stack.of(ready, held.weighted.dtype.type)

    def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first.conj() @ second.swapaxes(1, 2))[:, group.firsts, group.seconds].T

    cross = products(stack.weighted, held.weighted)
    if stack.summed is stack.weighted and held.summed is held.weighted:
        return sums, cross, cross
    return sums, cross, products(stack.summed, held.summed)


def _add_sums(evidence: BlockEvidence, block: int, channels: list[Sums], entries: Entries) -> None:
    """Add the channels' own sums in a chunk of rows to those of its block."""
    further = zip(entries.places, entries.masks.T, strict=True)
    parts = [*channels, *(channels[place].map(itemgetter(mask)) for place, mask in further)]
    for entry, rows in enumerate(parts):
        for total, values in zip(evidence.sums, rows, strict=True):
            total[block, entry] += values.sum(axis=0)
    rates = np.hstack([own.rate for own in channels])
    firsts, seconds = evidence.ends.T
    evidence.joint_rate[block, :, 0] += np.sum(rates[:, firsts] * rates[:, seconds], axis=0)
