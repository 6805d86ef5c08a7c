"""Tell whether two results rest on the same data, also if they no longer hold it.

A channel's *fingerprints* are hashes of short stretches of it, which depend on no clock. The
smallest few are kept, so two results that share some of their data share some of those.
"""

from __future__ import annotations

import hashlib

import neo
import numpy as np
import quantities as pq

from ..core.data import Data
from .neo_block import find_signal

_MEASURE = "fingerprints"
_N_KEPT = 128
_N_INTERVALS = 8  # between spikes, in one stretch
_TICK = 7.3e-6  # seconds, to which intervals are rounded; no clock's tick is near a multiple
_N_SAMPLES = 24  # of a signal, spread over one window
_FEWEST_SHARED = 3
_FACTORS = np.random.default_rng(0).integers(1, 2**63, _N_SAMPLES, np.uint64) * 2 + 1
_MORE_FACTORS = np.random.default_rng(1).integers(1, 2**63, 96, np.uint64) * 2 + 1
_ALIKE = 0.01  # the probability that two intervals are equal, from which they count as coarse


def add_identity(block: neo.Block, data: Data) -> None:
    """Give a Block the fingerprints of its channels, and a `data_key` unless it has one."""
    prints = np.full((len(block.annotations["channel_names"]), _N_KEPT), np.nan)
    for channel in data.channels:
        stretches = _of_spikes if channel in data.ensembles else _of_signal
        smallest = _smallest(stretches(data, channel))
        prints[channel, : len(smallest)] = smallest
    times = np.full(prints.size, data.t_start) * pq.s
    signal = neo.IrregularlySampledSignal(
        times, prints.ravel(), "", name=_MEASURE, measure=_MEASURE
    )
    block.segments[0].irregularlysampledsignals.append(signal)
    digest = hashlib.sha256(prints.tobytes())
    for ensemble in data.ensembles.values():  # as a few spikes make no fingerprint
        digest.update(ensemble.times[:_N_KEPT].tobytes())
    for channel, continuous in data.signals.items():
        if continuous.samples is None:  # nor does a signal that is not held
            digest.update(find_signal(block, "psd", (channel, channel)).magnitude.tobytes())
    block.annotations.setdefault("data_key", digest.hexdigest()[:16])


def keep_identity(average: neo.Block, result: neo.Block) -> None:
    """Give an average the fingerprints of its result, if there was no data to take them from."""
    if (
        find_signal(average, _MEASURE) is None
        and (prints := find_signal(result, _MEASURE)) is not None
    ):
        average.segments[0].irregularlysampledsignals.append(prints.duplicate_with_new_data(prints))


def shared_channels(first: neo.Block, second: neo.Block) -> set[str]:
    """Return the names under which two results have some of the same data."""
    ours, theirs = _fingerprints(first), _fingerprints(second)
    return {
        name
        for name in ours.keys() & theirs.keys()
        if np.isin(ours[name], theirs[name]).sum() >= _FEWEST_SHARED
    }


def _fingerprints(block: neo.Block) -> dict[str, np.ndarray]:
    if (signal := find_signal(block, _MEASURE)) is None:
        return {}
    prints = signal.magnitude.reshape(-1, _N_KEPT)
    return dict(zip(block.annotations["channel_names"], prints, strict=True))


def _of_spikes(data: Data, channel: int) -> np.ndarray:
    """Return the hash of each run of intervals between an ensemble's spikes."""
    intervals = np.rint(np.diff(data.ensembles[channel].times) / _TICK).astype(np.int64)
    # Binned counts have so few different intervals that short runs of them recur by chance.
    counts = np.unique(intervals[:2000], return_counts=True)[1]
    is_coarse = counts @ (counts - 1) > _ALIKE * counts.sum() ** 2
    factors = _MORE_FACTORS if is_coarse else _FACTORS[:_N_INTERVALS]
    n_runs = max(len(intervals) - len(factors) + 1, 0)
    hashes = np.zeros(n_runs, np.uint64)
    for shift, factor in enumerate(factors):
        hashes += intervals[shift : shift + n_runs].view(np.uint64) * factor
    return hashes


def _of_signal(data: Data, channel: int) -> np.ndarray:
    """Return the hash of a signal's rough shape in each window; none if it is not held."""
    if (samples := data.signals[channel].samples) is None:
        return np.zeros(0, np.uint64)
    indices = np.linspace(0, data.grid.window_bins, _N_SAMPLES + 2).astype(int)[1:-1]
    shapes = samples[data.trial_grid.starts[:, None] + indices].astype(float)
    shapes = shapes[np.ptp(shapes, axis=1) > 0]
    shapes -= shapes.mean(axis=1, keepdims=True)
    levels = np.rint(4 * shapes / shapes.std(axis=1, keepdims=True)).astype(np.int64)
    return np.asarray(np.sum(levels.view(np.uint64) * _FACTORS, axis=1))


def _smallest(hashes: np.ndarray) -> np.ndarray:
    """Return the smallest hashes, cut to the bits that a float holds."""
    if len(hashes) > _N_KEPT:
        hashes = np.partition(hashes, _N_KEPT)[:_N_KEPT]
    return np.unique(hashes % np.uint64(2**52)).astype(float)
