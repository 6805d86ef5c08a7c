"""Channel models: what turns a channel into Fourier coefficients and their products.

A model is fitted to some segments, all of which are usable, and then transforms a few at a time.
This file has the models of a signal and of a single unit. `population.py` has that of several.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .block_sums import PowerSums, Profile
from .data import BinnedSpikes
from .jackknife import Chunk
from .multitaper import boxcar, delayed, eigencoefficients, power_of, tapered_transform
from .noise_floor import Floor, smooth_floor, white_floor
from .numerics import cache_slices
from .spike_transform import UnitCoefficients, UnitTransform, evoked_power
from .windows import WindowGrid

Reference = int | None
"""The signal that an entry's weights follow; None for the entry of a channel's own power."""


class Coefficients(NamedTuple):
    """A channel in some segments. Its entries are in the order of its model's `profiles`."""

    values: np.ndarray  # (frequency, entry, taper, segment)
    powers: PowerSums  # (segment, entry, ...); an array that all entries share has only one
    summed: np.ndarray | None = None  # (frequency, taper, segment): the summed spikes, if weighted
    units: UnitCoefficients | None = None  # if the model has `units`


@dataclass(frozen=True, kw_only=True)
class ChannelModel(ABC):
    """A channel that is fitted to some segments: its weights, its noise floor and its rates."""

    profiles: dict[Reference, Profile]  # one for each of its entries
    units: UnitTransform | None = None  # of an ensemble whose coupled power is its units' mean
    report: dict[str, Any] = field(default_factory=dict)  # how the fit went, for the annotations

    is_weighted: ClassVar[bool] = False  # whether its entries differ from its summed spikes

    @abstractmethod
    def transform(self, chunk: Chunk) -> Coefficients:
        """Return the channel's tapered Fourier coefficients and power in some segments."""


@dataclass(frozen=True, kw_only=True)
class SignalModel(ChannelModel):
    """A channel without spiking noise: a signal, or the series that stands for an ensemble."""

    read: Callable[[np.ndarray], np.ndarray]  # gives some segments, as (segment, bin)
    grid: WindowGrid
    n_spikes: np.ndarray  # (segment,); zero for a signal
    has_data: bool = True
    lateness: float = 0.0  # as in `BinnedSpikes`
    evoked: np.ndarray | None = None  # (window, bin): the mean over trials, if it is subtracted

    def samples(self, segments: np.ndarray) -> np.ndarray:
        """Return some segments (segment, bin) in single precision, less any evoked response."""
        values = self.read(segments)
        if self.evoked is not None:
            windows = self.grid.segment_window[segments]
            n_trials = np.bincount(self.grid.segment_window)[windows, None]
            values = (values - self.evoked[windows]) * np.sqrt(n_trials / (n_trials - 1))
        if values.dtype != np.float32:  # without an offset, single precision is enough
            values = (values - values[:, :1]).astype(np.float32)
        return values

    def untapered(self, segments: np.ndarray) -> np.ndarray:
        """Return the plain transform (segment, Fourier frequency), to fit units' weights to."""
        grid = self.grid
        step = 1 / grid.window_bins
        return tapered_transform(self.samples(segments), boxcar(grid), step, grid.n_fourier)[0]

    def transform(self, chunk: Chunk, others: Sequence[SignalModel] = ()) -> Coefficients:
        """Return the channel in some segments, with any `others` as further entries."""
        grid, segments, models = self.grid, chunk.segments, [self, *others]
        samples = np.concatenate([model.samples(segments) for model in models])
        shape = grid.n_tapers, len(models), len(segments), grid.n_frequencies
        values = eigencoefficients(samples, grid).reshape(shape)
        for index, model in enumerate(models):
            if model.lateness:
                values[:, index] *= delayed(model.lateness, grid.cycles_per_bin, shape[3])
        power = power_of(values).swapaxes(0, 1)
        ones = np.ones((len(segments), 1, 1))
        powers = PowerSums(
            power=power,
            summed_power=power,
            shared=power,
            n_segments=ones,
            rate=ones * np.array([[model.has_data] for model in models]),
            rate_product=ones,
            n_spikes=np.array([model.n_spikes[segments] for model in models]).T[..., None],
        )
        return Coefficients(values.transpose(3, 1, 0, 2), powers)


def fit_signal(read: Callable[[np.ndarray], np.ndarray], grid: WindowGrid) -> SignalModel:
    """Return the model of a signal, given what reads its segments as (segment, bin)."""
    evoked = None
    if grid.evoked_removed:
        total = np.zeros((grid.n_windows, grid.window_bins))
        for part in cache_slices(grid.n_segments, grid.window_bins):
            segments = grid.time_order[part]
            np.add.at(total, grid.segment_window[segments], read(segments))
        evoked = total / np.bincount(grid.segment_window)[:, None]
    return SignalModel(
        profiles={None: Profile.plain(grid.n_frequencies)},
        read=read,
        grid=grid,
        n_spikes=np.zeros(grid.n_segments),
        evoked=evoked,
    )


def silent_model(grid: WindowGrid) -> SignalModel:
    """Return the model of an ensemble without spikes."""
    zeros = np.broadcast_to(np.float32(0), (grid.n_segments, grid.window_bins))
    return replace(fit_signal(zeros.__getitem__, grid), has_data=False)


@dataclass(frozen=True, kw_only=True)
class SingleUnitModel(ChannelModel):
    """One unit's relative firing rate, or that of several summed, above a floor (Eq. 11)."""

    tapered: UnitTransform  # of the summed spikes
    mean_count: float  # in a segment
    poisson: float  # the power of Poisson counts at the mean rate
    shot: np.ndarray  # (segment,): the same, for the spikes of each segment
    floor: Floor
    to_relative: np.ndarray  # (frequency,): the factor from counts to the relative rate

    def transform(self, chunk: Chunk) -> Coefficients:
        """Return the unit's coefficients, and its power with and without the floor."""
        segments = chunk.segments
        values = self.tapered(segments)[0]
        of_counts = power_of(values, (1,))
        floor = self.floor.of(of_counts, self.shot[segments])
        power = of_counts * self.to_relative**2
        n_spikes = self.tapered.spikes.counts[0, segments, None].astype(float)
        rate = n_spikes / self.mean_count
        # The floor at the lowest frequency is the variance that spiking adds to a segment's count.
        rate_product = rate**2 - floor[:, :1] / (self.poisson * self.mean_count)
        powers = PowerSums(
            power=power,
            summed_power=power,
            shared=(of_counts - self.floor.dip * floor) * self.to_relative**2,
            n_segments=np.ones(rate.shape),
            rate=rate,
            rate_product=rate_product,
            n_spikes=n_spikes,
        )
        values *= self.to_relative
        units = self.units.each_unit(segments) if self.units else None
        return Coefficients(values.T[:, None], powers.map(lambda part: part[:, None]), units=units)


def fit_single_unit(units: BinnedSpikes, grid: WindowGrid, white: bool) -> SingleUnitModel:
    """Return the model of some units' summed spikes, with a smooth floor or else a `white` one.

    Unless the floor is white, coupled power is still the mean of the units'.
    """
    unit = units.merged() if units.n_units > 1 else units
    mean_count = unit.counts.sum() / grid.n_segments
    per_bin = mean_count / grid.window_bins
    poisson = 2 * grid.bin_size * per_bin
    n_fourier = grid.window_bins // 2 if white else grid.n_fourier
    periodogram = _periodogram(unit, grid, n_fourier, poisson)
    fit_floor = white_floor if white else smooth_floor
    floor = fit_floor(periodogram, _independent_segments(unit, grid), grid)

    tapered = UnitTransform.tapered(unit, grid)
    to_relative = (1 / (per_bin * np.sqrt(grid.binning_gain))).astype(np.float32)
    relative_poisson = poisson * to_relative.astype(float) ** 2
    level = relative_poisson * floor.level
    profile = Profile.plain(grid.n_frequencies)._replace(
        floor=level,
        floor_error=relative_poisson * floor.error,
        evoked=evoked_power(tapered, np.ones(1), level, grid),
        is_rate=np.ones(grid.n_frequencies),
    )
    return SingleUnitModel(
        profiles={None: profile},
        units=UnitTransform.tapered(units, grid) if units.n_units > 1 and not white else None,
        report={"dispersion": float(np.median(floor.level)), "phase_agreement": 1.0},
        tapered=tapered,
        mean_count=mean_count,
        poisson=poisson,
        shot=tapered.shot(np.arange(grid.n_segments))[0],
        floor=floor,
        to_relative=to_relative,
    )


def _periodogram(
    unit: BinnedSpikes, grid: WindowGrid, n_fourier: int, poisson: float
) -> np.ndarray:
    """Return a unit's mean periodogram (Fourier frequency,), relative to the `poisson` power."""
    transform = UnitTransform.untapered(unit, grid, n_fourier)
    segments = np.arange(grid.n_segments)
    total = sum(power_of(transform(part), (0, 1, 2)) for part in transform.blocks(segments))
    return np.asarray(total / (len(segments) * poisson), float)


def _independent_segments(unit: BinnedSpikes, grid: WindowGrid) -> float:
    """Return how many segments of equal counts, without overlap, a unit's segments are worth."""
    counts = unit.counts[0].astype(float)
    even = counts.sum() ** 2 / np.sum(counts**2)
    return float(even * grid.step_bins / grid.window_bins)
