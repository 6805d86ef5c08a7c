"""One unit as a channel: its power above a noise floor (docs/theory.md, Eq. 11)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...multitaper.blocks import Chunk
from ...multitaper.evidence import Profile, Sums
from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units
from ..sources import Fit, Leader, Transformed
from .evoked import evoked_power
from .floor import Floor, smooth_floor, white_floor
from .members import EachUnit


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
