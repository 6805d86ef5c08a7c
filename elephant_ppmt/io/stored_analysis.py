"""A result's data and block sums as Neo objects of its Segment (docs/formats.md).

All lie on one clock, on which the trials follow each other from the result's `t_start` on.

Each signal holds one kind of array, with all its axes but the last joined, for one group of
channels after another.
"""

from __future__ import annotations

import json
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.physical_units import in_seconds, seconds

from ..core.block_sums import COUNTS, BlockSums, Duration, Profile, UnitSums
from ..core.data import Data, Signal, Spikes
from ..core.windows import WindowGrid
from .neo_block import DATA_MEASURES, find_signal

_SPIKES, _SAMPLES, _TRIALS, _OBSERVED = DATA_MEASURES
_COUNTED_AS, _COPY_OF = "counted_as", "copy_of_"  # array annotations of a train's spikes
_INDEX = "entry_profiles"  # the signal whose annotation `batches` says what lies where


def has_data(block: neo.Block) -> bool:
    """Tell whether a Block keeps its data."""
    return bool(_of_measure(block.segments[0].epochs, _TRIALS))


def add_data(segment: neo.Segment, data: Data, names: list[str], units: list[Any]) -> None:
    """Put the data into a Segment, given each channel's name and unit. Spikes are not copied."""
    grid, bin_size = data.trial_grid, data.grid.bin_size
    span = data.t_start, data.t_start + grid.n_bins * bin_size
    masks: dict[bytes, int] = {}
    trains = []
    for channel, ensemble in data.ensembles.items():
        kinds = [masks.setdefault(segments.tobytes(), len(masks)) for segments in ensemble.observed]
        trains += _trains(channel, ensemble, kinds, span)
    segment.spiketrains = trains

    ends = np.column_stack([grid.trial_offsets[:-1], grid.trial_offsets[1:]])
    segment.epochs.append(_epoch(_TRIALS, ends, data, first_window=grid.trial_first_windows))
    runs = [_runs(np.frombuffer(segments, dtype=bool), grid) for segments in masks]
    if any(map(len, runs)):
        of_runs = np.repeat(np.arange(len(runs)), [len(ends) for ends in runs])
        segment.epochs.append(_epoch(_OBSERVED, np.vstack(runs), data, observed=of_runs))

    by_unit: dict[str, list[int]] = {}
    for channel in data.signals:
        by_unit.setdefault(units[channel].dimensionality.string, []).append(channel)
    for channels in by_unit.values():
        signal = neo.IrregularlySampledSignal(
            (data.t_start + (np.arange(grid.n_bins) + 0.5) * bin_size) * pq.s,
            _side_by_side([data.signals[channel].samples for channel in channels]),
            units=units[channels[0]].dimensionality,
            name=", ".join(names[channel] for channel in channels[:3]),
            measure=_SAMPLES,
            channels=" ".join(map(str, channels)),
        )
        segment.irregularlysampledsignals.append(signal)


def data_of(block: neo.Block, grid: WindowGrid) -> Data:
    """Return the data that `add_data` put into a Block, given the grid of its spectra."""
    segment, annotations = block.segments[0], block.annotations
    t_start, pool_trials = seconds(annotations["t_start"], "t_start"), annotations["pool_trials"]
    (epoch,) = _of_measure(segment.epochs, _TRIALS)
    n_bins = np.diff(_bins(epoch, t_start, grid))[:, 0]
    n_windows = (n_bins - grid.window_bins) // grid.step_bins + 1
    first_windows = np.asarray(epoch.array_annotations["first_window"], dtype=int)
    grid = replace(grid, pooled=False).with_trials(first_windows, n_windows)

    masks: dict[int, np.ndarray] = {}
    for epoch in _of_measure(segment.epochs, _OBSERVED):
        ends, kinds = _bins(epoch, t_start, grid), np.asarray(epoch.array_annotations["observed"])
        masks = {kind: _segments_within(ends[kinds == kind], grid) for kind in set(kinds.tolist())}
    by_channel: dict[int, list[neo.SpikeTrain]] = {}
    for train in sorted(_of_measure(segment.spiketrains, _SPIKES), key=_channel_and_unit):
        by_channel.setdefault(_channel_and_unit(train)[0], []).append(train)

    signals = {}
    for signal in _of_measure(segment.irregularlysampledsignals, _SAMPLES):
        columns = np.ascontiguousarray(signal.magnitude.T, dtype=np.float32)
        for channel, samples in zip(
            str(signal.annotations["channels"]).split(), columns, strict=True
        ):
            signals[int(channel)] = Signal.held(samples, grid, pool_trials)
    return Data(
        trial_grid=grid,
        t_start=t_start,
        ensembles={c: _ensemble(trains, masks, grid) for c, trains in by_channel.items()},
        signals=dict(sorted(signals.items())),
        pool_trials=pool_trials,
        single_precision=find_signal(block, "psd").dtype == np.float32,
    )


def _trains(
    channel: int, ensemble: Spikes, kinds: list[int], span: tuple[float, float]
) -> list[neo.SpikeTrain]:
    """Return an ensemble's units. `kinds` says which observed time each one has."""
    trains, edges = [], np.append(0, np.cumsum(ensemble.sizes))
    for unit, label in enumerate(ensemble.labels):
        spikes = slice(edges[unit], edges[unit + 1])
        repairs = {
            f"{_COPY_OF}{c}": mask[spikes].astype(int) for c, mask in ensemble.shared.items()
        }
        repairs = {key: mask for key, mask in repairs.items() if mask.any()}
        if ensemble.counted_as is not None and (ensemble.counted_as[spikes] != unit).any():
            repairs[_COUNTED_AS] = ensemble.counted_as[spikes]
        train = neo.SpikeTrain(
            pq.Quantity(ensemble.times[spikes], pq.s.dimensionality),
            t_start=span[0],
            t_stop=span[1],
            name=str(label),
            array_annotations=repairs,
            measure=_SPIKES,
            channel=channel,
            unit=unit,
            is_named=isinstance(label, str),
            observed=kinds[unit],
        )
        trains.append(train)
    partners = " ".join(map(str, ensemble.shared)) or "none"
    trains[0].annotate(lateness=ensemble.lateness, hidden=ensemble.hidden, shares_with=partners)
    return trains


def _ensemble(
    trains: list[neo.SpikeTrain], masks: dict[int, np.ndarray], grid: WindowGrid
) -> Spikes:
    def joined(key: str, defaults: np.ndarray) -> np.ndarray:
        parts = [
            np.asarray(train.array_annotations.get(key, np.full(len(train), default)), dtype=int)
            for train, default in zip(trains, defaults, strict=True)
        ]
        return np.concatenate(parts)

    units, annotations = np.arange(len(trains)), trains[0].annotations
    never = np.zeros(len(grid.starts), dtype=bool)
    is_repaired = any(_COUNTED_AS in train.array_annotations for train in trains)
    partners = [int(word) for word in str(annotations["shares_with"]).split() if word != "none"]
    return Spikes(
        times=np.concatenate([in_seconds(train, "spikes") for train in trains]),
        sizes=np.array([len(train) for train in trains]),
        labels=[t.name if t.annotations["is_named"] else unit for unit, t in enumerate(trains)],
        observed=np.array([masks.get(int(t.annotations["observed"]), never) for t in trains]),
        lateness=float(annotations["lateness"]),
        hidden=float(annotations["hidden"]),
        counted_as=joined(_COUNTED_AS, units) if is_repaired else None,
        shared={c: joined(f"{_COPY_OF}{c}", 0 * units) > 0 for c in partners},
    )


def _runs(segments: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return the (start, stop) bins of each run of segments in a mask."""
    order = np.argsort(grid.starts)
    edges = np.flatnonzero(np.diff(segments[order], prepend=False, append=False)).reshape(-1, 2)
    starts = grid.starts[order]
    return np.column_stack([starts[edges[:, 0]], starts[edges[:, 1] - 1] + grid.window_bins])


def _segments_within(ends: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return the mask of the segments that `_runs` made some (start, stop) bins of."""
    run = np.searchsorted(ends[:, 0], grid.starts, side="right") - 1
    return np.asarray((run >= 0) & (grid.starts + grid.window_bins <= ends[run, 1]))


def _epoch(measure: str, ends: np.ndarray, data: Data, **columns: np.ndarray) -> neo.Epoch:
    return neo.Epoch(
        (data.t_start + ends[:, 0] * data.grid.bin_size) * pq.s,
        np.diff(ends)[:, 0] * data.grid.bin_size * pq.s,
        labels=np.full(len(ends), measure),
        name=measure,
        array_annotations=columns,
        measure=measure,
    )


def _bins(epoch: neo.Epoch, t_start: float, grid: WindowGrid) -> np.ndarray:
    """Return an epoch's (start, stop) rows in bins."""
    starts = in_seconds(epoch.times, "times") - t_start
    ends = np.column_stack([starts, starts + in_seconds(epoch.durations, "durations")])
    return np.rint(ends / grid.bin_size).astype(int)


def _side_by_side(channels: list[Any]) -> np.ndarray:
    """Return (bin, channel). Channels that are all the segments of one array are not copied."""
    whole = channels[0].base
    is_whole = isinstance(whole, np.ndarray) and whole.shape == (len(channels), len(channels[0]))
    if is_whole and all(np.may_share_memory(*two) for two in zip(whole, channels, strict=True)):
        return np.asarray(whole.T)
    return np.array(channels).T


def _of_measure(items: Any, measure: str) -> list[Any]:
    return [item for item in items if item.annotations.get("measure") == measure]


def _channel_and_unit(train: neo.SpikeTrain) -> tuple[int, int]:
    return int(train.annotations["channel"]), int(train.annotations["unit"])


def has_sums(block: neo.Block) -> bool:
    """Tell whether a Block keeps its pooled sums in this form."""
    return find_signal(block, _INDEX) is not None


def sums_as_signals(groups: list[BlockSums], time: float) -> list[neo.IrregularlySampledSignal]:
    """Return the sums of some groups of channels as signals, with all samples at one `time`."""
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    for sums in groups:
        for measure, values in _arrays(sums):
            parts[measure].append(values.reshape(-1, values.shape[-1]))
    signals = []
    for measure, arrays in parts.items():
        values = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
        times = np.full(len(values), time) * pq.s
        signals.append(
            neo.IrregularlySampledSignal(times, values, "", name=measure, measure=measure)
        )
    signals[0].annotate(batches=json.dumps([_described(sums) for sums in groups]))
    signals[0].annotate(durations=json.dumps([sums.duration for sums in groups]))
    labels = [{i: units.labels for (i, _), units in sums.units.items()} for sums in groups]
    signals[0].annotate(unit_labels=json.dumps(labels))
    return signals


def sums_of(block: neo.Block, grid: WindowGrid) -> list[BlockSums]:
    """Return the sums that `sums_as_signals` put into a Block."""
    reader = _Reader(block, replace(grid, pooled=True))
    annotations = find_signal(block, _INDEX).annotations
    groups = [reader.group(**described) for described in json.loads(annotations["batches"])]
    for sums, labels in zip(groups, json.loads(annotations.get("unit_labels", "[]")), strict=False):
        for pair, units in sums.units.items():
            sums.units[pair] = units._replace(labels=tuple(labels[str(pair[0])]))
    durations = json.loads(annotations.get("durations", "[]")) or [None] * len(groups)
    return [
        replace(sums, duration=duration and Duration(*duration))
        for sums, duration in zip(groups, durations, strict=True)
    ]


def _arrays(sums: BlockSums) -> list[tuple[str, np.ndarray]]:
    """Return a group's arrays in the order in which they are read. Equal ones are left out."""
    arrays = [
        (_INDEX, np.array(sums.profiles)),
        ("block_counts", np.concatenate([getattr(sums, name) for name in COUNTS], axis=2)),
        ("block_power", sums.power),
        ("block_shared", sums.shared),
        ("block_summed_power", sums.summed_power),
        ("block_cross", sums.cross),
        ("block_summed_cross", sums.summed_cross),
        ("block_joint_rates", sums.joint_rate),
    ]
    for units in sums.units.values():
        counts = np.vstack([units.n_spikes, units.rate, units.joint_rate])
        arrays += [("unit_counts", counts[..., None])]
        arrays += [("unit_cross", units.cross), ("unit_power", units.power)]
    return [(measure, values) for measure, values in arrays if values is not None and values.size]


def _described(sums: BlockSums) -> dict[str, Any]:
    return {
        "n_blocks": len(sums.power),
        "n_entries": sums.power.shape[1],
        "channels": sums.channels,
        "pairs": np.column_stack([np.reshape(sums.pairs, (-1, 2)), sums.entries])
        .astype(int)
        .tolist(),
        "inflation": sums.inflation,
        "has_shared": sums.shared is not None,
        "has_summed_power": sums.summed_power is not None,
        "has_summed_cross": sums.summed_cross is not None,
        "units": [[*pair, *units.power.shape] for pair, units in sums.units.items()],
    }


class _Reader:
    """Takes array after array from a Block's signals, without copying them."""

    def __init__(self, block: neo.Block, grid: WindowGrid) -> None:
        self._block, self._grid = block, grid
        self._rest: dict[str, np.ndarray] = {}

    def group(
        self,
        n_blocks: int,
        n_entries: int,
        channels: list[int],
        pairs: list[list[int]],
        inflation: float,
        has_shared: bool,
        has_summed_power: bool,
        has_summed_cross: bool,
        units: list[list[int]],
    ) -> BlockSums:
        """Return the next group, given what `_described` says of it."""
        n_frequencies = self._grid.n_frequencies
        by_entry = n_blocks, n_entries, n_frequencies
        by_pair = n_blocks, len(pairs), n_frequencies
        profiles = self._next(_INDEX, len(Profile._fields), n_entries, n_frequencies)
        counts = self._next("block_counts", n_blocks, n_entries, len(COUNTS))
        power = self._next("block_power", *by_entry)
        cross = self._next("block_cross", *by_pair, dtype=np.result_type(power, np.complex64))
        has_summed_cross = has_summed_cross and bool(pairs)
        by_count: dict[str, Any] = dict(
            zip(COUNTS, np.split(counts, len(COUNTS), axis=2), strict=True)
        )
        return BlockSums(
            grid=self._grid,
            channels=channels,
            pairs=[(i, j) for i, j, *_ in pairs],
            entries=np.array([pair[2:] for pair in pairs], dtype=int).reshape(-1, 2),
            profiles=Profile(*profiles),
            power=power,
            shared=self._next("block_shared", *by_entry) if has_shared else None,
            summed_power=self._next("block_summed_power", *by_entry) if has_summed_power else None,
            **by_count,
            cross=cross,
            summed_cross=self._next("block_summed_cross", *by_pair) if has_summed_cross else None,
            joint_rate=self._next("block_joint_rates", n_blocks, len(pairs), 1),
            inflation=inflation,
            units={(i, j): self._units(n_blocks, *shape) for i, j, *shape in units},
        )

    def _units(self, n_blocks: int, n_units: int, n_bins: int) -> UnitSums:
        counts = self._next("unit_counts", 1 + 2 * n_blocks, n_units)
        return UnitSums(
            cross=self._next("unit_cross", n_blocks, n_units, n_bins),
            power=self._next("unit_power", n_units, n_bins),
            rate=counts[1 : 1 + n_blocks],
            joint_rate=counts[1 + n_blocks :],
            n_spikes=counts[0],
            frequency_bins=range(n_bins),
        )

    def _next(self, measure: str, *shape: int, dtype: Any = float) -> np.ndarray:
        if not (size := math.prod(shape)):
            return np.zeros(shape, dtype)
        if measure not in self._rest:
            self._rest[measure] = np.ravel(find_signal(self._block, measure).magnitude)
        values, self._rest[measure] = np.split(self._rest[measure], [size])
        return values.reshape(shape)
