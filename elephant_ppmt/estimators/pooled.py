"""The pooled estimate: from the evidence of a result's rows, or straight from the channels.

The second way holds a block of rows at a time, so its memory does not grow with the recording.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..multitaper.evidence import Evidence, PooledEvidence, Profile
from ..multitaper.layout import Layout
from ..multitaper.products import pair_tapers, taper_covariances
from ..multitaper.sums import (
    Stack,
    Sums,
    add_sums,
    channel_power,
    grouped,
    own_sums,
    pair_coupling,
    pair_sums,
    places_in,
    pooled_evidence,
)
from ..multitaper.tapers import row_blocks
from .calibrated.coherency import latent_coherency
from .calibrated.definite import as_spectra
from .calibrated.link import cross_link, power_link
from .calibrated.whittle import positive_power
from .driver import Prepare
from .options import Calibrated
from .problem import Estimate, Problem, Runner
from .sources import Block, Series, Source

_BLOCK_BINS = 1 << 17  # of a channel at a time: enough rows for fast products
_HELD_BINS = 1 << 24  # of all the channels that others are multiplied with


def undo_link(evidence: PooledEvidence, options: Calibrated | None) -> dict[int, dict[str, Any]]:
    """Write into new evidence what the link adds; return how each ensemble's fit went."""
    if not (options and evidence.noisy):
        return {}
    layout, limit = evidence.layout, options.max_iterations
    noisy = np.array([evidence.place[channel] for channel in evidence.noisy])
    link = power_link(
        channel_power(evidence, noisy), Profile(*evidence.profiles[:, noisy]), layout, limit
    )
    evidence.channel_spectra[1, noisy] = link.added
    ends = places_in(evidence.channels, evidence.channels, evidence.pairs)
    between = np.flatnonzero(np.isin(ends, noisy).all(axis=1))
    for block in row_blocks(len(between), 4 * layout.n_frequencies):
        places = between[block]
        first, second = (Profile(*evidence.profiles[:, own]) for own in ends[places].T)
        seen = evidence.pooled_csd[0, places], evidence.pair_spectra[0, places]
        evidence.pooled_csd[0, places] -= cross_link(*seen, first, second, layout, limit)
    outcomes = zip(evidence.noisy, link.iterations.tolist(), link.converged.tolist(), strict=True)
    return {c: {"iterations": count, "converged": done} for c, count, done in outcomes}


def from_evidence(evidence: PooledEvidence, options: Calibrated | None) -> Estimate:
    """Return the spectra, of one window, that follow from new pooled evidence."""
    layout, n_pairs = evidence.layout, len(evidence.pairs)
    diagnostics, power = undo_link(evidence, options), evidence.channel_spectra[0].copy()
    if options and evidence.noisy:
        noisy = np.array([evidence.place[channel] for channel in evidence.noisy])
        noise, smoothing = Profile(*evidence.profiles[:, noisy]).noise, options.frequency_smoothing
        power[noisy] = positive_power(channel_power(evidence, noisy), noise, layout, smoothing)
    coherency = np.empty_like(evidence.pooled_csd[0])
    for block in row_blocks(n_pairs, 4 * layout.n_frequencies):
        coherency[block] = latent_coherency(pair_coupling(evidence, np.arange(n_pairs)[block]))
    power[evidence.channel_counts[0, :, 2] == 0] = np.nan
    coherency[evidence.pair_counts[0, :, 2] == 0] = np.nan
    powers = dict(zip(evidence.channels, power[:, None].astype(coherency.real.dtype), strict=True))
    coherencies = dict(zip(evidence.pairs, coherency[:, None], strict=True))
    return Estimate(as_spectra(powers, coherencies, evidence.noisy, True), evidence, diagnostics)


@dataclass(frozen=True)
class _Own:
    """What a block of rows adds to the knowledge of a channel."""

    sums: Sums
    covariances: np.ndarray
    tally: np.ndarray


def estimate(
    problem: Problem, prepare: Prepare, options: Calibrated | None, run: Runner
) -> Estimate:
    """Return the pooled spectra, without ever holding all rows."""
    layout, pairs = problem.layout, problem.pairs
    channels = [*problem.ensembles, *problem.signals]
    made = list(run(map(prepare, problem.ensembles), len(problem.ensembles), "ensembles"))
    made += run.here(lambda c: Series(partial(problem.samples, c), layout), problem.signals)
    sources = dict(zip(channels, made, strict=True))
    dtype = np.float32 if problem.single_precision else np.float64
    held = sorted({*problem.signals, *(j for _, j in pairs)})
    groups = grouped(sorted({*channels} - {*held} | {i for i, _ in pairs}), pairs)
    places = [places_in(group, held, pairs[own]) for group, own in groups]
    own: Sums = {}
    paired: Sums = {}
    covariances = np.zeros(
        (len(channels), 5, layout.n_tapers**2, layout.n_frequencies), np.complex64
    )
    tallies: dict[int, Any] = dict.fromkeys(channels, 0)

    def add(channel: int, part: _Own) -> None:
        place = channels.index(channel)
        add_sums(own, part.sums, slice(place, place + 1), len(channels))
        covariances[place] += part.covariances
        tallies[channel] += part.tally

    size = max(
        min(
            _BLOCK_BINS // layout.window_bins, _HELD_BINS // layout.window_bins // (len(held) or 1)
        ),
        4 * layout.gap,
    )
    blocks = np.array_split(layout.time_order, -(-layout.n_rows // size))
    for rows, inner in run.steps(blocks, "windows"):
        read = run.here(partial(_transform, sources, rows, layout), held)
        ready = dict(zip(held, (block for block, _ in read), strict=True))
        for channel, (_, part) in zip(held, read, strict=True):
            add(channel, part)
        stack = _stack(list(ready.values()), dtype, 1) if pairs else None
        tasks = (
            partial(
                _pass,
                {c: ready.get(c) or sources[c] for c in group},
                stack,
                where,
                rows,
                layout,
                dtype,
            )
            for (group, _), where in zip(groups, places, strict=True)
        )
        for (parts, sums), (_, at) in zip(inner(tasks, len(groups), ""), groups, strict=True):
            add_sums(paired, sums, at, len(pairs))
            for channel, part in parts.items():
                add(channel, part)
    tapers = pair_tapers(covariances, covariances, layout).summed
    profiles = [
        sources[c].profile(tallies[c], own) for c, own in zip(channels, tapers, strict=True)
    ]
    like = Evidence(layout, channels, pairs, np.array(profiles).swapaxes(0, 1))
    ends = places_in(channels, channels, pairs)

    def counts(block: slice) -> np.ndarray:
        firsts, seconds = ends[block].T
        found = [
            pair_tapers(covariances[i], covariances[seconds[firsts == i]], layout)
            for i in np.unique(firsts)
        ]
        return np.concatenate(found, axis=1)

    result = from_evidence(pooled_evidence(like, own, paired, counts, dtype), options)
    outcomes = {
        c: sources[c].diagnostics | result.diagnostics.get(c, {}) for c in problem.ensembles
    }
    return replace(result, diagnostics=outcomes)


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
