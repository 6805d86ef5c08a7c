"""From results to the maps that `cluster_test` compares, with its refusals and warnings."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing, span_text

from ..core.jackknife import FEWEST_BLOCKS
from ..core.maps import FEWEST_TRIALS, Cells, PowerTotals, TrialMap, Units
from ..core.numerics import ratio
from ..core.windows import WindowGrid
from ..io.neo_block import channel_names, channel_units
from ..io.packing import analysis_of, kept_data
from ..prepare.settings import channel_index
from ..stats.clusters import compared_maps
from .comparable import check_independent
from .coupled_power import evoked_share, evoked_warnings, has_evoked_part
from .tables import unit_scales

_FEW_TRIALS = 20  # for an ensemble's power, beside a side that has over twice as many
_MOST_BYTES = 2 << 30  # of one side's sums; the test needs several copies


@dataclass(frozen=True)
class MapAxes:
    """The windows and frequencies that all results of a test have."""

    starts: np.ndarray  # of the windows, in seconds
    length: float
    step: float
    frequencies: np.ndarray
    is_pooled: bool  # whether blocks of time stand in for trials, in a map of one window

    @classmethod
    def shared_by(cls, results: Sequence[neo.Block]) -> MapAxes:
        """Return the axes of some results; raise ValueError unless they are alike."""
        grids = [kept_data(result, "cluster_test").grid for result in results]
        if any(result.annotations["pool_trials"] for result in results):
            raise ValueError("cluster_test needs the trials apart, so it cannot follow pool_trials")
        settings = [_settings(grid) for grid in grids]
        for name in settings[0]:
            values = [of_grid[name] for of_grid in settings]
            if not np.allclose(values, values[0], rtol=1e-6):
                raise ValueError(
                    f"the results differ in their {name}: {listing(dict.fromkeys(values))}"
                )
        are_pooled = {
            r.annotations["averaged"] or g.n_trials == 1
            for r, g in zip(results, grids, strict=True)
        }
        if len(are_pooled) > 1:
            raise ValueError(
                "some results have trials, and others are pooled or continuous; average all"
            )

        grid = grids[0]
        spans = np.array(
            [[float(r.annotations[end]) for end in ("t_start", "t_stop")] for r in results]
        )
        if are_pooled.pop():
            length = float(np.ptp(spans))
            return cls(spans.min().reshape(1), length, length, grid.frequencies, is_pooled=True)
        steps = (spans[:, 0] - spans[0, 0]) / grid.step_size
        first, last = spans[:, 0].max(), spans[:, 1].min() - grid.window_size
        is_off = np.abs(steps - steps.round()).max() * grid.step_bins > 1
        if is_off or last < first - grid.bin_size or len({g.step_size for g in grids}) > 1:
            raise ValueError(
                "the results' windows lie at different times of the trial; use the same t_start "
                f"and overlap. They start at {listing(dict.fromkeys(spans[:, 0].tolist()))} s"
            )
        starts = first + np.arange(round((last - first) / grid.step_size) + 1) * grid.step_size
        return cls(starts, grid.window_size, grid.step_size, grid.frequencies, is_pooled=False)

    def baseline_masks(self, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the masks of the windows wholly within a span, and of those wholly outside it."""
        if self.is_pooled:
            raise ValueError(
                "a baseline needs trials with their windows. In a continuous recording, test "
                "result.average(start, stop) against the average of another span"
            )
        slack, stops = 1e-3 * self.length, self.starts + self.length
        inside = (self.starts >= span[0] - slack) & (stops <= span[1] + slack)
        outside = (stops <= span[0] + slack) | (self.starts >= span[1] - slack)
        if not inside.any() or not outside.any():
            raise ValueError(
                f"no whole window lies {'outside' if inside.any() else 'within'} the baseline, "
                f"{span_text(*span)}; the windows of {self.length:g} s run from "
                f"{span_text(self.starts[0], stops[-1])}"
            )
        return inside, outside

    def signal(
        self, values: np.ndarray, unit: Any, name: str, about: dict[str, Any]
    ) -> neo.AnalogSignal:
        """Return a map (window, frequency) as a signal."""
        return neo.AnalogSignal(
            values,
            units=unit,
            t_start=(self.starts[0] + self.length / 2) * pq.s,
            sampling_period=self.step * pq.s,
            name=name,
            array_annotations={"frequency": self.frequencies * pq.Hz},
            **copy.deepcopy(about),
        )


def _settings(grid: WindowGrid) -> dict[str, float]:
    """Return what must be the same in the results of a test."""
    return {
        "window_size": grid.window_size,
        "frequency_resolution": grid.frequency_resolution,
        "number of frequencies": grid.n_frequencies,
        "nw": grid.nw,
        "num_tapers": grid.n_tapers,
        "subtract_evoked": grid.evoked_removed,
    }


class MapTest:
    """One recording's part in a test: one or two results, in a channel or a pair."""

    def __init__(
        self,
        results: Sequence[neo.Block],
        names: list[str],
        axes: MapAxes,
        like: neo.Block,
        baseline: np.ndarray | None,
        tested: np.ndarray | None,
    ) -> None:
        """Make the `null` map, in the `unit` that the channels have in the result `like`."""
        self._results, self._axes = results, axes
        self._channels = [_channels(result, names) for result in results]
        is_spiking = [c < results[0].annotations["n_ensembles"] for c in self._channels[0]]
        self._diagnostics = list[Diagnostic]()
        if len(results) == 2:
            pair = self._channels[0][0], self._channels[0][-1]
            self._diagnostics += check_independent(results[0], results[1], [pair])

        sides = [self._trial_map(*side) for side in zip(results, self._channels, strict=True)]
        self.unit = (channel_units(like)[channel_names(like).index(names[0])] ** 2 / pq.Hz).units
        of: Callable[[TrialMap, list[np.ndarray]], Any]
        if len(names) == 1:
            self.measure, of = "power", TrialMap.power
            self._check_power(sides, names[0], is_spiking[0])
        elif is_spiking[1]:
            self.measure, of, self.unit = "squared_csd", TrialMap.between_ensembles, 1 / pq.Hz**2
        else:
            self.measure, of = "coupled_power", TrialMap.against_signal
        scales = [
            unit_scales(r, like, c[:1])[0] for r, c in zip(results, self._channels, strict=True)
        ]
        sides = [side.scaled(scale) for side, scale in zip(sides, scales, strict=True)]

        self.null, sums = compared_maps(sides, of, baseline, tested, self._has_same_units(names))
        if not np.isfinite(self.null.z).any():
            raise ValueError(
                f"no point of the map has spikes of {names[0]!r} in {FEWEST_TRIALS} trials or "
                "blocks of time, on each side; use a longer window_size, or more data"
            )
        if not is_spiking[-1]:
            self._check_artefacts(
                [s.power if isinstance(s, PowerTotals) else s.reference for s in sums], names[-1]
            )

    def warnings(self, is_found: np.ndarray) -> list[Diagnostic]:
        """Return the warnings, given the mask of the points in significant clusters."""
        diagnostics = list(self._diagnostics)
        analyses = [analysis_of(result) for result in self._results]
        if self.measure == "power" or not is_found.any() or not all(map(has_evoked_part, analyses)):
            return diagnostics
        # Of two conditions, the one with more coupling at those points is the one in question.
        side = int(len(analyses) == 2 and np.nansum(self.null.difference[is_found]) > 0)
        analysis, (i, j) = analyses[side], self._channels[side]
        if self._axes.is_pooled:
            share = evoked_share(analysis, (i, j), is_found[0])
        else:
            share = evoked_share(analysis, (i, j), is_found, self._windows(self._results[side]))
        return diagnostics + evoked_warnings({(i, j): share}, channel_names(self._results[side]))

    def _windows(self, result: neo.Block) -> range:
        """Return the windows of a result that are on the axes."""
        first = round(
            (self._axes.starts[0] - float(result.annotations["t_start"])) / self._axes.step
        )
        return range(first, first + len(self._axes.starts))

    def _trial_map(self, result: neo.Block, channels: list[int]) -> TrialMap:
        analysis, data = analysis_of(result), kept_data(result, "cluster_test")
        (group,) = analysis.groups(
            [channels[0] if len(channels) == 1 else (channels[0], channels[1])]
        )
        cells = None
        if group.segments.any():
            cells = (
                Cells.pooled(group)
                if self._axes.is_pooled
                else Cells.of_trials(group, self._windows(result))
            )
        if cells is None or cells.n_blocks < FEWEST_TRIALS:
            raise ValueError(
                f"cluster_test needs {FEWEST_TRIALS} trials with data, or {FEWEST_BLOCKS} windows "
                "that do not overlap in a continuous or pooled result; pool a few long trials "
                "with average()"
            )
        units = [Units.of(data, group, channel) for channel in channels]
        size = 8 * cells.n_windows * cells.n_blocks * group.grid.n_frequencies
        size *= max(units[0].rates.shape[1], cells.n_blocks // 4)
        if size > _MOST_BYTES:
            raise ValueError(
                f"the map's sums would take {size / 2**30:.1f} GiB; use less overlap, a lower "
                "max_frequency, or fewer units"
            )
        n_values = group.grid.n_segments * group.grid.n_frequencies * units[0].rates.shape[1]
        workers = replace(analysis.workers, seconds=1e-7 * n_values)
        return TrialMap(units, cells, group.grid, workers)

    def _has_same_units(self, names: list[str]) -> bool:
        """Tell whether two sides have the same units in the same order, and warn if not."""
        labels = [
            [
                kept_data(result, "cluster_test").ensembles[c].labels
                for c in channels
                if c < result.annotations["n_ensembles"]
            ]
            for result, channels in zip(self._results, self._channels, strict=True)
        ]
        if labels[0] != labels[-1]:
            message = (
                f"the two results do not have the same units of {names[0]!r} in the same order, so "
                "each side weights its own by their spikes, and a different mix of units is a "
                "difference"
            )
            self._diagnostics.append(Diagnostic("unit-mix-differs", message))
        return labels[0] == labels[-1]

    def _check_power(self, sides: list[TrialMap], name: str, is_spiking: bool) -> None:
        if not is_spiking:
            return
        if any(np.count_nonzero(side.spikes[0].sum(axis=0)) < 2 for side in sides):
            raise ValueError(
                f"{name!r} is a lone unit, whose power changes with its firing rate alone; test "
                "its coupled power with pair=, or an ensemble of several units"
            )
        few, many = np.sort([len(np.unique(side.grid.trial_numbers)) for side in sides])[[0, -1]]
        if not self._axes.is_pooled and few < _FEW_TRIALS and many > 2 * few:
            message = (
                f"an ensemble's power in {few} trials against {many} gives too many false "
                "clusters, up to 14% for a level of 5%; use about equal numbers of trials"
            )
            self._diagnostics.append(Diagnostic("trials-unequal", message))

    def _check_artefacts(self, powers: list[np.ndarray], name: str) -> None:
        """Warn if one block has most of a signal's power (window, frequency, block) at a time."""
        for power in powers:
            is_usual = power > 0
            mean_of_others = ratio(
                power.sum(axis=2) - power.max(axis=2), is_usual.sum(axis=2) - 1.0
            )
            is_most = power.max(axis=2) > mean_of_others * (is_usual.sum(axis=2) - 1).clip(12)
            if (is_most.mean(axis=1) > 0.5).any():
                message = (
                    f"one trial or block of time holds most of the power of {name!r} in some "
                    "window, which blinds the test there; leave artefacts out with "
                    "exclude=find_artifacts(signal)"
                )
                self._diagnostics.append(Diagnostic("one-trial-dominates", message))


def _channels(result: neo.Block, names: list[str]) -> list[int]:
    """Return the numbers of some channels in a result; refuse any that it did not estimate."""
    known = channel_names(result)
    channels = [channel_index(name, known) for name in names]
    key = channels[0] if len(channels) == 1 else (channels[0], channels[1])
    if key not in analysis_of(result).spectra:
        raise ValueError(f"{' ~ '.join(map(repr, names))} was not estimated; add it to pairs")
    return channels
