"""The evidence of each block, straight from the channels.

It takes a chunk of rows at a time, so its memory does not grow with the recording. The channels
that come second in a pair are *held* for that chunk, and the others pass by in groups.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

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


class _Products(NamedTuple):
    """A group's own sums, and its pairs' cross-products (pair, frequency), in some rows."""

    sums: list[Sums]
    cross: np.ndarray | int
    summed_cross: np.ndarray | int


def block_evidence(problem: Problem, channels: Channels, run: Runner) -> BlockEvidence:
    """Add up the products of all rows, block by block."""
    evidence, entries = _empty_evidence(problem, channels)
    held = sorted({*problem.signals, *(j for _, j in problem.pairs)})
    groups = _groups(problem, held)
    for (block, rows), inner in run.steps(channels.chunks(len(held)), "windows"):
        transforms = run.here(partial(_transform, channels.sources, rows), held)
        ready = dict(zip(held, transforms, strict=True))
        tasks = _tasks(groups, channels.sources, ready, rows, evidence.cross.dtype.type)
        sums = {channel: own.sums for channel, own in ready.items()}
        sums |= _add_cross(evidence, block, groups, inner(tasks, len(groups), ""))
        in_order = [sums[channel] for channel in evidence.channels]
        _add_sums(evidence, block, in_order, replace(entries, masks=entries.masks[rows]))
    return evidence


def _tasks(
    groups: list[_Group],
    sources: Mapping[int, Source],
    ready: dict[int, Transformed],
    rows: np.ndarray,
    dtype: type,
) -> Iterator[Callable[[], _Products]]:
    """Yield the work of multiplying each group with the channels that are `ready`."""
    has_pairs = any(len(group.firsts) for group in groups)
    stack = _Stack.of(list(ready.values()), dtype) if has_pairs else None
    for group in groups:
        members = [ready.get(channel) or sources[channel] for channel in group.channels]
        yield partial(_multiply, stack, rows, group, members)


def _add_cross(
    evidence: BlockEvidence, block: int, groups: list[_Group], results: Iterable[_Products]
) -> dict[int, Sums]:
    """Add the groups' cross-products to those of a block; return their channels' own sums."""
    sums: dict[int, Sums] = {}
    for products, group in zip(results, groups, strict=True):
        sums.update(zip(group.channels, products.sums, strict=True))
        evidence.cross[block, group.pairs] += products.cross
        if evidence.summed_cross is not evidence.cross:
            evidence.summed_cross[block, group.pairs] += products.summed_cross
    return sums


def _empty_evidence(problem: Problem, channels: Channels) -> tuple[BlockEvidence, Entries]:
    layout, numbers = problem.layout, list(channels.sources)
    entries = Entries.of(channels.usable, ends_of(numbers, problem.pairs))
    n_blocks = channels.blocks.max() + 1
    shape = n_blocks, len(numbers) + len(entries.places)
    real = np.float32 if problem.single_precision else np.float64
    cross_shape = n_blocks, len(problem.pairs), layout.n_frequencies
    cross = np.zeros(cross_shape, np.result_type(real, np.complex64))
    evidence = BlockEvidence(
        layout=replace(layout, pooled=True),
        channels=numbers,
        pairs=problem.pairs,
        profiles=Profile.stack([source.profile() for source in channels.sources.values()]),
        sums=Sums.zeros(shape, layout.n_frequencies, real),
        cross=cross,
        summed_cross=np.zeros_like(cross) if channels.has_population else cross,
        entries=entries.of_pairs,
        joint_rate=np.zeros((n_blocks, len(problem.pairs), 1)),
        inflation=inflation_of(layout, channels.used, channels.blocks),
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
) -> _Products:
    ready = [own if isinstance(own, Transformed) else own.transform(rows) for own in items]
    sums = [own.sums for own in ready]
    if held is None:
        return _Products(sums, 0, 0)
    stack = _Stack.of(ready, held.weighted.dtype.type)

    def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first.conj() @ second.swapaxes(1, 2))[:, group.firsts, group.seconds].T

    cross = products(stack.weighted, held.weighted)
    if stack.summed is stack.weighted and held.summed is held.weighted:
        return _Products(sums, cross, cross)
    return _Products(sums, cross, products(stack.summed, held.summed))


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
