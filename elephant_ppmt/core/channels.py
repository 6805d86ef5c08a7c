"""Channel models: what turns a signal or a unit into Fourier coefficients and their products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .block_sums import Profile, Sums
from .data import Units
from .jackknife import Chunk
from .multitaper import boxcar, delayed, eigencoefficients, power_of, tapered_transform
from .noise_floor import Floor, smooth_floor, white_floor
from .numerics import row_blocks
from .spike_transform import EachUnit, UnitRows, UnitTransform, evoked_power
from .windows import Layout

Leader = int | None
"""The signal that an entry's weights follow; None for the entry of a channel's own power."""


class Transformed(NamedTuple):
    """A channel in some rows. Its entries are in the order of its `profiles`."""

    coefficients: np.ndarray  # (frequency, entry, taper, row)
    sums: Sums  # (row, entry, ...); an array that all entries share has only one
    summed: np.ndarray | None = None  # the summed spikes, if no entry is those
    units: UnitRows | None = None  # if there are several


class Members(Protocol):
    """The units of an ensemble that has several."""

    n_spikes: np.ndarray  # of each unit
    means: np.ndarray  # its mean count per bin


class Spiking(Protocol):
    """An ensemble whose spiking noise is allowed for."""

    @property
    def profiles(self) -> dict[Leader, Profile]:
        """What holds for each of its entries in all rows."""

    @property
    def members(self) -> Members | None:
        """Its units, if coupled power is their mean."""

    @property
    def is_weighted(self) -> bool:
        """Whether its entries differ from its summed spikes."""

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the channel in some rows."""


class Series:
    """A channel without spiking noise: a signal, or the series that stands for an ensemble."""

    members = None
    is_weighted = False

    def __init__(
        self,
        read: Callable[[np.ndarray], np.ndarray],
        layout: Layout,
        n_spikes: np.ndarray | None = None,
        lateness: float = 0.0,
    ) -> None:
        """`read` gives (row, bin). An ensemble has `n_spikes` in each row."""
        self._read, self._layout = read, layout
        self._evoked = self._mean_over_trials() if layout.evoked_removed else None
        self.lateness = lateness
        self.n_spikes = np.zeros(layout.n_rows) if n_spikes is None else n_spikes
        self.has_data = n_spikes is None or bool(n_spikes.any())
        self.profiles: dict[Leader, Profile] = {None: Profile.plain(layout.n_frequencies)}

    @classmethod
    def silent(cls, layout: Layout) -> Series:
        """Return an ensemble without spikes."""
        zeros = np.broadcast_to(np.float32(0), (layout.n_rows, layout.window_bins))
        return cls(zeros.__getitem__, layout, np.zeros(layout.n_rows))

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return the plain transform (row, Fourier frequency), to lead a population's weights."""
        layout = self._layout
        step = 1 / layout.window_bins
        return tapered_transform(self.samples(rows), boxcar(layout), step, layout.n_fourier)[0]

    def samples(self, rows: np.ndarray) -> np.ndarray:
        """Return (row, bin) in single precision, less any evoked response."""
        values = self._read(rows)
        if self._evoked is not None:
            mean, scale = (part[self._layout.row_window[rows]] for part in self._evoked)
            values = (values - mean) * scale
        if values.dtype != np.float32:  # without an offset, single precision is enough
            values = (values - values[:, :1]).astype(np.float32)
        return values

    def _mean_over_trials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each window's mean over trials, and what restores the variance without it."""
        layout = self._layout
        total = np.zeros((layout.n_windows, layout.window_bins))
        for part in row_blocks(layout.n_rows, layout.window_bins):
            rows = layout.time_order[part]
            np.add.at(total, layout.row_window[rows], self._read(rows))
        n_trials = np.bincount(layout.row_window)[:, None]
        return total / n_trials, np.sqrt(n_trials / (n_trials - 1))


Source = Series | Spiking


class Fit(NamedTuple):
    """A channel that is ready to be transformed, and how its fit went."""

    source: Source
    diagnostics: dict[str, Any]


def transform_series(channels: list[Series], rows: np.ndarray, layout: Layout) -> Transformed:
    """Return several channels in some rows, as the entries of one."""
    samples = np.concatenate([channel.samples(rows) for channel in channels])
    shape = layout.n_tapers, len(channels), len(rows), layout.n_frequencies
    coefficients = eigencoefficients(samples, layout).reshape(shape)
    for place, channel in enumerate(channels):
        if channel.lateness:
            coefficients[:, place] *= delayed(channel.lateness, layout.cycles_per_bin, shape[3])
    power = power_of(coefficients).swapaxes(0, 1)
    ones = np.ones((len(rows), 1, 1))
    sums = Sums(
        power=power,
        summed_power=power,
        shared=power,
        n_rows=ones,
        rate=ones * np.array([[channel.has_data] for channel in channels]),
        rate_product=ones,
        n_spikes=np.array([channel.n_spikes[rows] for channel in channels]).T[..., None],
    )
    return Transformed(coefficients.transpose(3, 1, 0, 2), sums)


@dataclass(frozen=True)
class LoneUnit:
    """A `Source` of one unit's relative firing rate, or of several that are added up."""

    members: EachUnit | None
    profiles: dict[Leader, Profile]
    tapered: UnitTransform
    counts: np.ndarray  # (row,): its spikes
    mean_count: float
    poisson: float  # the power of Poisson counts at its mean rate
    shot: np.ndarray  # (row,): the same, for the spikes of each row
    floor: Floor
    to_relative: np.ndarray  # (frequency,): the factor from counts to the relative rate

    is_weighted = False

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the unit in some rows."""
        rows = chunk.rows
        values = self.tapered(rows)[0]
        of_counts = power_of(values, (1,))
        floor = self.floor.of(of_counts, self.shot[rows])
        shared = (of_counts - self.floor.dip * floor) * self.to_relative**2
        power = of_counts * self.to_relative**2
        n_spikes = self.counts[rows, None].astype(float)
        rate = n_spikes / self.mean_count
        # The floor at the lowest frequency is the variance that spiking adds to a row's count.
        rate_product = rate**2 - floor[:, :1] / (self.poisson * self.mean_count)
        sums = Sums(
            power=power,
            summed_power=power,
            shared=shared,
            n_rows=np.ones(rate.shape),
            rate=rate,
            rate_product=rate_product,
            n_spikes=n_spikes,
        )
        values *= self.to_relative
        units = self.members.transform(rows) if self.members else None
        return Transformed(values.T[:, None], sums.map(lambda by_row: by_row[:, None]), units=units)


def fit_lone_unit(units: Units, layout: Layout, white: bool) -> Fit:
    """Return some units added up, with a floor that is smooth or else `white`.

    Unless it is white, coupled power is still the mean of the units'.
    """
    unit = units.merged() if units.n_units > 1 else units
    mean_count = unit.counts.sum() / layout.n_rows
    per_bin = mean_count / layout.window_bins
    poisson = 2 * layout.bin_size * per_bin
    n_fourier = layout.window_bins // 2 if white else layout.n_fourier
    periodogram = _periodogram(unit, layout, n_fourier, poisson)
    fit_floor = white_floor if white else smooth_floor
    floor = fit_floor(periodogram, _independent_rows(unit, layout), layout)

    tapered = UnitTransform.tapered(unit, layout)
    to_relative = (1 / (per_bin * np.sqrt(layout.binning_gain))).astype(np.float32)
    relative_poisson = poisson * to_relative.astype(float) ** 2
    level = relative_poisson * floor.level
    profile = Profile.plain(layout.n_frequencies)._replace(
        floor=level,
        floor_error=relative_poisson * floor.error,
        evoked=evoked_power(tapered, np.ones(1), level, layout),
        is_rate=np.ones(layout.n_frequencies),
    )
    source = LoneUnit(
        members=EachUnit(units, layout) if units.n_units > 1 and not white else None,
        profiles={None: profile},
        tapered=tapered,
        counts=unit.counts[0],
        mean_count=mean_count,
        poisson=poisson,
        shot=tapered.shot(np.arange(layout.n_rows))[0],
        floor=floor,
        to_relative=to_relative,
    )
    return Fit(source, {"dispersion": float(np.median(floor.level)), "phase_agreement": 1.0})


def _periodogram(unit: Units, layout: Layout, n_fourier: int, poisson: float) -> np.ndarray:
    """Return the mean periodogram, relative to that of Poisson spikes."""
    transform = UnitTransform.untapered(unit, layout, n_fourier)
    rows = np.arange(layout.n_rows)
    total = sum(power_of(transform(part), (0, 1, 2)) for part in transform.blocks(rows))
    return np.asarray(total / (len(rows) * poisson), float)


def _independent_rows(unit: Units, layout: Layout) -> float:
    """Return how many rows of equal counts, without overlap, a unit's rows are worth."""
    counts = unit.counts[0].astype(float)
    even = counts.sum() ** 2 / np.sum(counts**2)
    return float(even * layout.step_bins / layout.window_bins)
