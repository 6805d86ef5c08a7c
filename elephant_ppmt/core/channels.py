"""Channel models: what turns a signal or a unit into Fourier coefficients and their products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .block_sums import PowerSums, Profile
from .data import BinnedSpikes
from .jackknife import Chunk
from .multitaper import boxcar, delayed, eigencoefficients, power_of, tapered_transform
from .noise_floor import Floor, smooth_floor, white_floor
from .numerics import cache_slices
from .spike_transform import EachUnit, UnitCoefficients, UnitTransform, evoked_power
from .windows import WindowGrid

Reference = int | None
"""The signal that an entry's weights follow; None for the entry of a channel's own power."""


class Transformed(NamedTuple):
    """A channel in some segments. Its entries are in the order of its `profiles`."""

    coefficients: np.ndarray  # (frequency, entry, taper, segment)
    sums: PowerSums  # (segment, entry, ...); an array that all entries share has only one
    summed: np.ndarray | None = None  # the summed spikes, if no entry is those
    units: UnitCoefficients | None = None  # if there are several


class Members(Protocol):
    """The units of an ensemble that has several."""

    n_spikes: np.ndarray  # of each unit
    means: np.ndarray  # its mean count per bin


class Spiking(Protocol):
    """An ensemble whose spiking noise is allowed for."""

    @property
    def profiles(self) -> dict[Reference, Profile]:
        """What holds for each of its entries in all segments."""

    @property
    def members(self) -> Members | None:
        """Its units, if coupled power is their mean."""

    @property
    def is_weighted(self) -> bool:
        """Whether its entries differ from its summed spikes."""

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the channel in some segments."""


class Series:
    """A channel without spiking noise: a signal, or the series that stands for an ensemble."""

    members = None
    is_weighted = False

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        grid: WindowGrid,
        n_spikes: np.ndarray | None = None,
        lateness: float = 0.0,
    ) -> None:
        """`read` gives (segment, bin). An ensemble has `n_spikes` in each segment."""
        self._read, self._grid = read, grid
        self._evoked = self._mean_over_trials() if grid.evoked_removed else None
        self.lateness = lateness
        self.n_spikes = np.zeros(grid.n_segments) if n_spikes is None else n_spikes
        self.has_data = n_spikes is None or bool(n_spikes.any())
        self.profiles: dict[Reference, Profile] = {None: Profile.plain(grid.n_frequencies)}

    @classmethod
    def silent(cls, grid: WindowGrid) -> Series:
        """Return an ensemble without spikes."""
        zeros = np.broadcast_to(np.float32(0), (grid.n_segments, grid.window_bins))
        return cls(zeros.__getitem__, grid, np.zeros(grid.n_segments))

    def untapered(self, segments: np.ndarray) -> np.ndarray:
        """Return the plain transform (segment, Fourier frequency), to lead a population's weights."""
        grid = self._grid
        step = 1 / grid.window_bins
        return tapered_transform(self.samples(segments), boxcar(grid), step, grid.n_fourier)[0]

    def samples(self, segments: np.ndarray) -> np.ndarray:
        """Return (segment, bin) in single precision, less any evoked response."""
        values = self._read(segments)
        if self._evoked is not None:
            mean, scale = (part[self._grid.segment_window[segments]] for part in self._evoked)
            values = (values - mean) * scale
        if values.dtype != np.float32:  # without an offset, single precision is enough
            values = (values - values[:, :1]).astype(np.float32)
        return values

    def _mean_over_trials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's mean over trials, and what restores the variance without it."""
        grid = self._grid
        total = np.zeros((grid.n_windows, grid.window_bins))
        for part in cache_slices(grid.n_segments, grid.window_bins):
            segments = grid.time_order[part]
            np.add.at(total, grid.segment_window[segments], self._read(segments))
        n_trials = np.bincount(grid.segment_window)[:, None]
        return total / n_trials, np.sqrt(n_trials / (n_trials - 1))


Source = Series | Spiking


class Fit(NamedTuple):
    """A channel that is ready to be transformed, and how its fit went."""

    source: Source
    diagnostics: dict[str, Any]


def transform_series(channels: list[Series], segments: np.ndarray, grid: WindowGrid) -> Transformed:
    """Return several channels in some segments, as the entries of one."""
    samples = np.concatenate([channel.samples(segments) for channel in channels])
    shape = grid.n_tapers, len(channels), len(segments), grid.n_frequencies
    coefficients = eigencoefficients(samples, grid).reshape(shape)
    for index, channel in enumerate(channels):
        if channel.lateness:
            coefficients[:, index] *= delayed(channel.lateness, grid.cycles_per_bin, shape[3])
    power = power_of(coefficients).swapaxes(0, 1)
    ones = np.ones((len(segments), 1, 1))
    sums = PowerSums(
        power=power,
        summed_power=power,
        shared=power,
        n_segments=ones,
        rate=ones * np.array([[channel.has_data] for channel in channels]),
        rate_product=ones,
        n_spikes=np.array([channel.n_spikes[segments] for channel in channels]).T[..., None],
    )
    return Transformed(coefficients.transpose(3, 1, 0, 2), sums)


@dataclass(frozen=True)
class LoneUnit:
    """A `Source` of one unit's relative firing rate, or of several that are added up."""

    members: EachUnit | None
    profiles: dict[Reference, Profile]
    tapered: UnitTransform
    counts: np.ndarray  # (segment,): its spikes
    mean_count: float
    poisson: float  # the power of Poisson counts at its mean rate
    shot: np.ndarray  # (segment,): the same, for the spikes of each segment
    floor: Floor
    to_relative: np.ndarray  # (frequency,): the factor from counts to the relative rate

    is_weighted = False

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the unit in some segments."""
        segments = chunk.segments
        values = self.tapered(segments)[0]
        of_counts = power_of(values, (1,))
        floor = self.floor.of(of_counts, self.shot[segments])
        shared = (of_counts - self.floor.dip * floor) * self.to_relative**2
        power = of_counts * self.to_relative**2
        n_spikes = self.counts[segments, None].astype(float)
        rate = n_spikes / self.mean_count
        # The floor at the lowest frequency is the variance that spiking adds to a segment's count.
        rate_product = rate**2 - floor[:, :1] / (self.poisson * self.mean_count)
        sums = PowerSums(
            power=power,
            summed_power=power,
            shared=shared,
            n_segments=np.ones(rate.shape),
            rate=rate,
            rate_product=rate_product,
            n_spikes=n_spikes,
        )
        values *= self.to_relative
        units = self.members.transform(segments) if self.members else None
        return Transformed(
            values.T[:, None], sums.map(lambda by_segment: by_segment[:, None]), units=units
        )


def fit_lone_unit(units: BinnedSpikes, grid: WindowGrid, white: bool) -> Fit:
    """Return some units added up, with a floor that is smooth or else `white`.

    Unless it is white, coupled power is still the mean of the units'.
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
    source = LoneUnit(
        members=EachUnit(units, grid) if units.n_units > 1 and not white else None,
        profiles={None: profile},
        tapered=tapered,
        counts=unit.counts[0],
        mean_count=mean_count,
        poisson=poisson,
        shot=tapered.shot(np.arange(grid.n_segments))[0],
        floor=floor,
        to_relative=to_relative,
    )
    return Fit(source, {"dispersion": float(np.median(floor.level)), "phase_agreement": 1.0})


def _periodogram(
    unit: BinnedSpikes, grid: WindowGrid, n_fourier: int, poisson: float
) -> np.ndarray:
    """Return the mean periodogram, relative to that of Poisson spikes."""
    transform = UnitTransform.untapered(unit, grid, n_fourier)
    segments = np.arange(grid.n_segments)
    total = sum(power_of(transform(part), (0, 1, 2)) for part in transform.blocks(segments))
    return np.asarray(total / (len(segments) * poisson), float)


def _independent_segments(unit: BinnedSpikes, grid: WindowGrid) -> float:
    """Return how many segments of equal counts, without overlap, a unit's segments are worth."""
    counts = unit.counts[0].astype(float)
    even = counts.sum() ** 2 / np.sum(counts**2)
    return float(even * grid.step_bins / grid.window_bins)
