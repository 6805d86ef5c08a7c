"""The methods that can be asked for. Each declares here what it needs and what it offers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.binning import count_spikes
from elephant_ppmt_adapters.diagnostics import Diagnostic
from elephant_ppmt_adapters.recording import Trial
from elephant_ppmt_adapters.time_grid import TimeGrid

from ..core import analysis
from ..core.analysis import SpectralEstimate
from ..core.data import Data, Signal
from ..core.noise_floor import measures_white_floor
from ..core.options import Calibrated, Published
from ..core.parallel import Workers
from ..core.windows import Pair, WindowGrid
from ..paper import published
from ..paper.published import EnsembleCounts, candidates, cross_validate
from ..paper.state_space import state_space
from .settings import GIB

MethodName = Literal["calibrated", "published", "psth", "state-space"]
TrialGrids = list[tuple[Trial, TimeGrid]]
"""Each trial as it was given, with the time grid of its whole windows."""
_MAX_STATE_BYTES = 2 * GIB
_MAX_PUBLISHED_FREQUENCIES = 1000


@dataclass(frozen=True)
class Method:
    """The direct multitaper estimate, which signals alone get. Other methods refine it."""

    options: Any = None

    name: ClassVar[str] = "multitaper"
    options_type: ClassVar[type | None] = None
    fine_bins: ClassVar[bool] = False  # whether default bins are the paper's, 16 to a cycle
    has_statistics: ClassVar[bool] = True  # whether its estimates' errors are known
    streams: ClassVar[bool] = True  # whether it can pool segments without holding them
    holds_lock: ClassVar[bool] = False  # whether the work is too fine-grained for threads
    seconds_per_bin: ClassVar[float] = 3e-7

    @property
    def annotations(self) -> dict[str, Any]:
        """The method and its options, flat and without None."""
        options = asdict(self.options) if self.options else {}
        return {"method": self.name} | {k: "auto" if v is None else v for k, v in options.items()}

    @property
    def independent_units(self) -> bool:
        """Whether it takes all that different units share to be their drive."""
        return False

    def check(self, grid: WindowGrid, n_units: list[int]) -> list[Diagnostic]:
        """Refuse what the method cannot honour, given each ensemble's size; return warnings."""
        return []

    def forecast(self, grid: WindowGrid, n_ensembles: int, n_channels: int, n_pairs: int) -> float:
        """Return roughly how many seconds the work takes on one core."""
        per_segment = self.seconds_per_bin * grid.window_bins * n_ensembles
        return len(grid.segment_window) * (per_segment + 3e-7 * grid.n_frequencies * n_pairs)

    def estimate(
        self, data: Data, pairs: list[Pair], workers: Workers, average: bool, trials: TrialGrids
    ) -> SpectralEstimate:
        """Run the estimator."""
        if data.is_held:
            workers = replace(workers, threaded_inputs=True)
        return analysis.estimate(data, pairs, self.options, workers, average)


class _Calibrated(Method):
    name, options_type = "calibrated", Calibrated

    @property
    def independent_units(self) -> bool:
        return bool(self.options.noise == "measured")

    def check(self, grid: WindowGrid, n_units: list[int]) -> list[Diagnostic]:
        if not n_units or self.options.noise != "poisson" or measures_white_floor(grid):
            return []
        return [
            Diagnostic(
                "noise-not-measured",
                "the bins hold too few frequencies above max_frequency to measure the spiking "
                "noise, so it is taken to be Poisson; use a bin_size under 1 / (4 max_frequency)",
            )
        ]


class _Published(Method):
    name, options_type = "published", Published
    fine_bins = holds_lock = True
    streams = has_statistics = False

    def check(self, grid: WindowGrid, n_units: list[int]) -> list[Diagnostic]:
        if grid.step_bins != grid.window_bins:
            raise ValueError(
                "method 'published' models adjacent windows and cannot honour overlap. "
                "Use overlap=0, or method 'calibrated'"
            )
        if len(grid.segment_window) > grid.n_windows:
            raise ValueError(
                "method 'published' takes trials as realisations of one latent path. "
                "Pass pool_trials=True, or use method 'calibrated'"
            )
        size = 8 * grid.n_windows * (2 * grid.n_frequencies + 1) ** 2
        if size > _MAX_STATE_BYTES or grid.n_frequencies > _MAX_PUBLISHED_FREQUENCIES:
            raise ValueError(
                f"method 'published' would hold {size / GIB:.1f} GiB of state covariances for "
                f"{grid.n_frequencies:,} frequencies; its limits are {_MAX_STATE_BYTES // GIB} "
                f"GiB and {_MAX_PUBLISHED_FREQUENCIES:,}. Use a coarser frequency_resolution, a "
                "lower max_frequency or a shorter span, or method 'calibrated'"
            )
        if len(candidates(self.options)) > 1 and min(n_units, default=0) < 2:
            raise ValueError(
                '"cv" holds out half of the units, so each ensemble needs two or more; '
                f"they have {n_units}. Give alpha and rho as numbers"
            )
        return []

    def forecast(self, grid: WindowGrid, n_ensembles: int, n_channels: int, n_pairs: int) -> float:
        choices = len(candidates(self.options))
        fits = grid.n_tapers * n_channels + (2 * choices * n_ensembles if choices > 1 else 0)
        per_segment = 5e-4 + 2e-9 * grid.n_frequencies**3 + 2e-7 * grid.window_bins
        return self.options.n_iterations * fits * len(grid.segment_window) * per_segment

    def estimate(
        self, data: Data, pairs: list[Pair], workers: Workers, average: bool, trials: TrialGrids
    ) -> SpectralEstimate:
        halves = count_halves(data, trials)
        options = cross_validate(halves, len(data.ensembles), data.grid, self.options, workers)
        counts = count_ensembles(data, trials)
        found = published.estimate(counts, data.signals, pairs, data.grid, options, workers)
        return _with_clipping(found, counts, data)


class _Psth(Method):
    name, fine_bins, streams = "psth", True, False


class _StateSpace(Method):
    name, seconds_per_bin = "state-space", 1e-5
    fine_bins = True
    streams = has_statistics = False

    def estimate(
        self, data: Data, pairs: list[Pair], workers: Workers, average: bool, trials: TrialGrids
    ) -> SpectralEstimate:
        counts = count_ensembles(data, trials)
        tasks = (partial(state_space, spikes, data.grid) for spikes in counts.values())
        paths = workers(tasks, len(counts), "ensembles")
        signals = {
            channel: Signal(np.isfinite(path[:, 0]), path.__getitem__)
            for path, channel in zip(paths, counts, strict=True)
        }
        as_signals = replace(data, ensembles={}, signals=signals | data.signals)
        spectra = super().estimate(as_signals, pairs, workers, average, trials).spectra
        return _with_clipping(SpectralEstimate(spectra), counts, data)


def _with_clipping(
    estimate: SpectralEstimate, counts: dict[int, EnsembleCounts], data: Data
) -> SpectralEstimate:
    """Return an estimate whose diagnostics have the share of spikes that counting left out."""
    diagnostics = {}
    for channel, spikes in counts.items():
        share = spikes.n_clipped / max(len(data.ensembles[channel].times), 1)
        diagnostics[channel] = estimate.diagnostics.get(channel, {}) | {"clipped_share": share}
    return replace(estimate, diagnostics=diagnostics)


METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (_Calibrated, _Published, _Psth, _StateSpace)
}


def resolve(method: MethodName | Calibrated | Published) -> Method:
    """Return the Method that the `method` argument names."""
    for name, kind in METHODS.items():
        if kind.options_type and isinstance(method, kind.options_type):
            return kind(method)
        if isinstance(method, str) and method == name:
            return kind(kind.options_type() if kind.options_type else None)
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"method must be one of {', '.join(map(repr, METHODS))}, or Calibrated(...) or "
        f"Published(...); got {method!r}"
    )


def calibrated_options(annotations: dict[str, Any]) -> Calibrated | None:
    """Return the options that a result's annotations record, if its method is calibrated."""
    if annotations["method"] != _Calibrated.name:
        return None
    return Calibrated(
        *(annotations.get(option.name, option.default) for option in fields(Calibrated))
    )


def count_ensembles(data: Data, trials: TrialGrids) -> dict[int, EnsembleCounts]:
    """Return each ensemble's units added up. One without spikes has no usable segment."""
    counted = {}
    for channel, ensemble in data.ensembles.items():
        spikes = _counts(data, trials, channel)
        has_spikes = len(ensemble.times) > 0
        counted[channel] = (
            spikes if has_spikes else EnsembleCounts(0 * spikes.counts, 0 * spikes.n_units)
        )
    return counted


def count_halves(data: Data, trials: TrialGrids) -> Iterator[tuple[EnsembleCounts, EnsembleCounts]]:
    """Yield each ensemble as two sets of units."""
    for channel in data.ensembles:
        first, second = (_counts(data, trials, channel, h) for h in (0, 1))
        yield first, second


def _counts(
    data: Data, trials: TrialGrids, channel: int, half: int | None = None
) -> EnsembleCounts:
    """Count an ensemble's spikes, or those of one `half` of its units (0 or 1), in each segment.

    The paper's model has at most one spike per unit and bin, and lets the number of observed units
    change within a window. `Data` knows it only by segment, so this reads the trains again.
    """
    grid = data.trial_grid
    spikes, sizes, n_clipped = [], [], 0
    for number, (trial, bins) in enumerate(trials):
        taken = None if half is None else (half + number) % 2  # so single units alternate
        counted = count_spikes(trial.ensembles[channel], bins, trial.excluded, True, taken)
        spikes.append(sliding_window_view(counted.spikes, grid.window_bins)[:: grid.step_bins])
        sizes.append(sliding_window_view(counted.n_observed, grid.window_bins)[:: grid.step_bins])
        n_clipped += counted.n_clipped
    if all((size == size[:, :1]).all() for size in sizes):
        sizes = [size[:, :1] for size in sizes]

    counts, n_units = grid.from_trials(spikes), grid.from_trials(sizes)
    usable = n_units.min(axis=1, keepdims=True) > 0
    counts, n_units = counts * usable, n_units * usable
    if data.pool_trials:  # which are realisations of one path
        counts, n_units = grid.sum_trials(counts.astype(float)), grid.sum_trials(n_units)
    return EnsembleCounts(counts, n_units, n_clipped)
