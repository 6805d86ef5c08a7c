"""The cluster test of a map, by a wild bootstrap of each side's own trials (docs/maps.md).

Trials are never exchanged between conditions, since those of different rates or phases are not
exchangeable. Each form of the test gives a `NullMap`, and `find_clusters` treats them all alike.
Maps are (window, frequency), and a last axis runs over blocks of trials or over draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from ..core.maps import FEWEST_TRIALS, CrossSums, PowerTotals, TrialMap
from ..core.numerics import ratio
from ..core.windows import WindowGrid

THRESHOLD = 1.5  # of z, beyond which adjacent points form a cluster
_SCORE_DRAWS = 200  # of each recording in a list, to rank its z among
_DRAWN_VALUES = 1 << 19  # points times draws, at a time


class NullMap(NamedTuple):
    """An observed map, and how to draw others under the null hypothesis."""

    difference: np.ndarray
    z: np.ndarray
    draw: Callable[[np.ndarray], np.ndarray]  # from multipliers (term, draw) to maps of z
    n_terms: int
    flips_signs: bool = True  # whether the multipliers are signs, or else normal numbers
    is_one_sided: bool = False


class Errors(NamedTuple):
    """What each block, and each two blocks, add to the error of a squared magnitude."""

    linear: np.ndarray  # (..., block), per square root of the true value
    quadratic: np.ndarray  # (..., pair of blocks)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Errors:
        """Return the errors with a function applied to both arrays."""
        return Errors(function(self.linear), function(self.quadratic))

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances (..., 1) of the linear and of the quadratic terms."""
        linear, quadratic = (np.einsum("...t,...t->...", part, part)[..., None] for part in self)
        return linear, quadratic

    def drawn(self, true: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return estimates (..., draw) of a `true` value, with each block's residual multiplied."""
        first, second = np.triu_indices(len(multipliers), 1)
        quadratic = _product(self.quadratic, multipliers[first] * multipliers[second])
        return np.asarray(true + np.sqrt(true) * _product(self.linear, multipliers) + quadratic)


class CoupledMap:
    """The coupled power of one condition, from the products of different blocks."""

    def __init__(self, sums: CrossSums, grid: WindowGrid) -> None:
        self.kernel = _time_kernel(len(sums.cross), grid)
        self._sums, self._total = sums, sums.cross.sum(axis=2, keepdims=True)
        rate = sums.rate.astype(float)
        own_rates = np.sum(rate**2, axis=(2, 3))
        exposure = np.sum(rate.sum(axis=2) ** 2, axis=2) - own_rates
        has_trials = np.count_nonzero(sums.exposure, axis=2) >= FEWEST_TRIALS
        is_known = has_trials & (exposure > 1e-4 * own_rates)
        divisor = exposure * ratio(sums.reference.sum(axis=2), sums.exposure.sum(axis=2))
        self._divisor = np.where(is_known & (divisor > 0), divisor, np.nan)[..., None]

        self._square = _squares(self._total) / self._divisor
        own = _squares(sums.cross).sum(axis=2, keepdims=True) / self._divisor
        self.bias = (own * (1 + sums.evoked_share)).astype(np.float32)
        self.value = (self._square - self.bias).astype(np.float32)  # (window, frequency, 1)

    def errors(self, true: np.ndarray) -> Errors:
        """Return the terms of the value's error, if it were `true` (window, frequency, 1)."""
        cross, rate, reference, exposure, _ = self._sums
        shrunk = np.sqrt(np.minimum(ratio(true, self._square), 1), dtype=np.float32)[..., None]
        leverage = ratio(rate, rate.sum(axis=2, keepdims=True)) * shrunk
        # A block has pulled its unit's fitted mean towards itself, so its residual is too small.
        enlarged = cross - leverage * self._total
        enlarged *= 1 / (1 - leverage.clip(0, 0.5))
        residuals = enlarged.view(np.float32)

        # A block's linear term is its residual along the sum of the other blocks. Nearby windows
        # join that sum, or its noise would make the drawn maps rougher than the observed one.
        others = np.tensordot(self.kernel, (self._total - cross).view(np.float32), 1)
        along = np.einsum("wfbu,wfbu->wfb", residuals, others)
        linear = 2 * ratio(along, np.sqrt(self._divisor * _squares(others)))
        share = ratio(reference, reference.sum(axis=2, keepdims=True))
        excess = share - ratio(exposure, exposure.sum(axis=2, keepdims=True))
        linear -= np.sqrt(true) * excess / (1 - share).clip(1e-3)  # the error of the divisor

        first, second = np.triu_indices(cross.shape[2], 1)
        quadratic = np.array([(of @ of.swapaxes(1, 2))[:, first, second] for of in residuals])
        quadratic *= (2 / self._divisor).astype(np.float32)
        return Errors(linear.astype(np.float32), quadratic)


def coupling_against_none(side: CoupledMap) -> NullMap:
    """Return the test of any coupling. Without coupling, each block's sign is exactly random."""
    zero = np.zeros_like(side.value)
    errors = side.errors(zero)
    error = np.sqrt(errors.variances()[1])
    return NullMap(
        difference=side.value[..., 0],
        z=(side.value / error)[..., 0],
        draw=lambda signs: errors.drawn(zero, signs) / error,
        n_terms=errors.linear.shape[-1],
        is_one_sided=True,
    )


def coupling_between(first: CoupledMap, second: CoupledMap) -> NullMap:
    """Return the test that two conditions, with their own trials, have the same coupled power."""
    common = _CommonValue.of(first.value, first.bias, second.value, second.bias)
    errors = first.errors(common.pointwise), second.errors(common.pointwise)
    variances = np.add(errors[0].variances(), errors[1].variances())
    n_first, n_second = (side.linear.shape[-1] for side in errors)
    true = common.smoothed(first.kernel)

    def draw(signs: np.ndarray) -> np.ndarray:
        of_first = errors[0].drawn(true, signs[:n_first])
        of_second = errors[1].drawn(true, signs[n_first:])
        return _z_of_difference(of_first, of_second, *variances)

    return NullMap(
        difference=(second.value - first.value)[..., 0],
        z=_z_of_difference(first.value, second.value, *variances)[..., 0],
        draw=draw,
        n_terms=n_first + n_second,
    )


def coupling_against_baseline(
    side: CoupledMap, baseline: np.ndarray, tested: np.ndarray
) -> NullMap:
    """Return the test that the `tested` windows, a mask, have the coupled power of a baseline.

    `baseline` has each window's weight in the baseline's mean. A trial has one multiplier for both.
    """
    weights = baseline * np.isfinite(side.value).all(axis=(1, 2))
    if not weights.any():
        raise ValueError(
            f"no window of the baseline has spikes in {FEWEST_TRIALS} trials or more; choose a "
            "longer baseline or window_size"
        )

    def mean(values: np.ndarray) -> np.ndarray:
        shares = (weights[weights > 0] / weights.sum()).astype(np.float32)
        return np.tensordot(shares, values[weights > 0], 1)

    is_tested = tested[:, None, None]
    before, after = mean(side.value), np.where(is_tested, side.value, np.nan)
    common = _CommonValue.of(before, mean(side.bias), after, side.bias)
    errors = side.errors(np.where(is_tested, common.pointwise, before.clip(0)))
    of_baseline = errors.map(mean)
    paired = Errors(errors.linear - of_baseline.linear, errors.quadratic - of_baseline.quadratic)
    variances, true = paired.variances(), common.smoothed(side.kernel)

    def draw(signs: np.ndarray) -> np.ndarray:
        drawn_before, drawn_after = of_baseline.drawn(true, signs), errors.drawn(true, signs)
        return _z_of_difference(drawn_before, drawn_after, *variances)

    return NullMap(
        difference=(side.value - before)[..., 0],
        z=_z_of_difference(before, after, *variances)[..., 0],
        draw=draw,
        n_terms=errors.linear.shape[-1],
    )


class _CommonValue(NamedTuple):
    """The coupled power (window, frequency, 1) that two sides would share without a difference."""

    mean: np.ndarray  # may be negative; NaN where a side is unknown
    precision: np.ndarray

    @classmethod
    def of(
        cls, first: np.ndarray, first_bias: np.ndarray, second: np.ndarray, second_bias: np.ndarray
    ) -> _CommonValue:
        """Return the mean of two sides. The one with less bias is the more precise."""
        precision = 1 / first_bias + 1 / second_bias
        return cls((first / first_bias + second / second_bias) / precision, precision)

    @property
    def pointwise(self) -> np.ndarray:
        """The value that each point's own data gives."""
        return self.mean.clip(0)

    def smoothed(self, kernel: np.ndarray) -> np.ndarray:
        """Return the value that the windows around each point give, which is less noisy."""
        is_known = np.isfinite(self.mean)
        weights = np.where(is_known, self.precision, 0)
        total = np.tensordot(kernel, np.where(is_known, self.mean, 0) * weights, 1)
        mean = ratio(total, np.tensordot(kernel, weights, 1))
        return np.where(is_known, mean.clip(0), np.nan)


def _z_of_difference(
    first: np.ndarray, second: np.ndarray, linear: np.ndarray, quadratic: np.ndarray
) -> np.ndarray:
    """Return a difference over the standard error that it has at the weaker side's value.

    `linear` and `quadratic` are the variances of the error's terms. At the two sides' mean, the
    error would grow with the very event that is looked for, and hide it.
    """
    weaker = np.minimum(first, second).clip(0)
    return np.asarray((second - first) / np.sqrt(weaker * linear + quadratic))


def power_between(first: PowerTotals, second: PowerTotals, is_paired: bool = False) -> NullMap:
    """Return the test that two sides have the same power. Paired sides have the same blocks."""
    (first_power, first_total), (second_power, second_total) = (
        (side.power.sum(axis=2, keepdims=True), _known_exposure(side)) for side in (first, second)
    )
    common = (first_power + second_power) / (first_total + second_total)
    before = (first.power - common * first.exposure) / first_total
    after = (second.power - common * second.exposure) / second_total
    return _sum_of_terms(after - before if is_paired else np.concatenate([-before, after], axis=2))


def power_against_baseline(side: PowerTotals, baseline: np.ndarray, tested: np.ndarray) -> NullMap:
    """Return the test that the `tested` windows have the `baseline`'s power; both are masks."""
    before = PowerTotals(*(values[baseline].sum(axis=0, keepdims=True) for values in side))
    if np.isnan(_known_exposure(before)).all():
        raise ValueError(
            f"the baseline has spikes of two units in fewer than {FEWEST_TRIALS} trials; choose a "
            "longer baseline"
        )
    found = power_between(before, side, is_paired=True)
    mask = np.where(tested, 1, np.nan)[:, None].astype(np.float32)
    return found._replace(
        z=found.z * mask, draw=lambda normal: found.draw(normal) * mask[..., None]
    )


def normal_scores(null: NullMap, rng: np.random.Generator) -> np.ndarray:
    """Return each point's z as the normal deviate of its rank among that point's own draws.

    Where one side is much the noisier, z is skewed. These scores are symmetric about zero. The
    draws flip signs, which keeps that skew better than normal multipliers do.
    """
    multipliers = _multipliers(null._replace(flips_signs=True), _SCORE_DRAWS, rng)
    n_below = np.zeros(null.z.shape)
    for first in range(0, multipliers.shape[1], 50):
        drawn = null.draw(multipliers[:, first : first + 50])
        n_below += np.sum(1 + np.sign(null.z[..., None] - drawn), axis=2) / 2
    return np.asarray(ndtri((n_below + 0.5) / (multipliers.shape[1] + 1)))


def across_recordings(recordings: list[NullMap], seed: int) -> NullMap:
    """Return the test that the recordings' maps have no common sign. Each counts once.

    The new map is Student's t of their `normal_scores`, and the draws flip each recording's sign.
    """
    rng = np.random.default_rng([seed, 1])
    scores = np.stack([normal_scores(one, rng) for one in recordings], axis=2)
    found = _sum_of_terms(np.nan_to_num(scores))
    differences = np.stack([one.difference for one in recordings], axis=2)
    n_known, n = np.isfinite(differences).sum(axis=2), len(recordings)

    def students_t(scaled_sum: np.ndarray) -> np.ndarray:
        return np.asarray(scaled_sum * np.sqrt((n - 1) / (n - scaled_sum**2).clip(1e-3)))

    return NullMap(
        difference=np.nansum(differences, axis=2) / np.where(n_known, n_known, np.nan),
        z=students_t(found.z),
        draw=lambda signs: students_t(found.draw(signs)),
        n_terms=n,
        is_one_sided=recordings[0].is_one_sided,
    )


def _sum_of_terms(terms: np.ndarray) -> NullMap:
    """Return the test that independent terms (window, frequency, term) have a mean of zero."""
    size = np.linalg.norm(terms, axis=2, keepdims=True)
    scaled = (terms / np.where(size > 0, size, np.nan)).astype(np.float32)
    return NullMap(
        difference=terms.sum(axis=2),
        z=scaled.sum(axis=2),
        draw=partial(_product, scaled),
        n_terms=terms.shape[2],
        flips_signs=False,
    )


def _known_exposure(side: PowerTotals) -> np.ndarray:
    is_known = np.count_nonzero(side.exposure > 1e-9 * side.exposure.max(), axis=2) >= FEWEST_TRIALS
    return np.where(is_known, side.exposure.sum(axis=2), np.nan)[..., None]


class FoundClusters(NamedTuple):
    """A map's clusters. They are numbered from 1, by falling mass."""

    labels: np.ndarray  # (window, frequency); 0 outside any cluster
    masses: np.ndarray  # (cluster,): the sums of z, with their signs
    p: np.ndarray  # (cluster,)


def find_clusters(
    null: NullMap, n_draws: int, seed: int, advance: Callable[[int], object] = lambda _: None
) -> FoundClusters:
    """Return the clusters, with p-values from the largest mass in each draw.

    `advance` is told of each few draws that are done.
    """
    multipliers = _multipliers(null, n_draws, np.random.default_rng(seed))
    largest = np.zeros(multipliers.shape[1])
    size = max(_DRAWN_VALUES // null.z.size, 50)
    for first in range(0, len(largest), size):
        z = null.draw(multipliers[:, first : first + size])
        labels, masses = label_clusters(np.moveaxis(z, 2, 0), null.is_one_sided)
        largest[first : first + size] = np.abs(masses)[labels].max(axis=(1, 2))
        advance(len(labels))

    (labels,), masses = label_clusters(null.z[None], null.is_one_sided)
    order = 1 + np.argsort(-np.abs(masses[1:]), kind="stable")
    n_as_large = np.sum(largest >= np.abs(masses[order, None]) * (1 - 1e-4), axis=1)
    numbers = np.argsort(np.append(0, order))
    return FoundClusters(numbers[labels], masses[order], (1 + n_as_large) / (1 + len(largest)))


def _multipliers(null: NullMap, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return (term, draw). Where there are few patterns of signs, these are all but the data's."""
    n = null.n_terms
    if not null.flips_signs:
        return rng.standard_normal((n_draws, n), np.float32).T
    if 2**n > n_draws + 1:
        return rng.choice(np.array([-1, 1], np.float32), (n_draws, n)).T
    return (1 - 2 * (np.arange(1, 2**n) >> np.arange(n)[:, None] & 1)).astype(np.float32)


def label_clusters(z: np.ndarray, is_one_sided: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of maps (map, window, frequency), and the mass of each label from 0 on."""
    adjacent = np.zeros((3, 3, 3), dtype=bool)
    adjacent[1] = ndimage.generate_binary_structure(2, 1)
    z = np.ascontiguousarray(z)
    labels, n_labels = ndimage.label(z > THRESHOLD, adjacent)
    if not is_one_sided:
        is_negative = z < -THRESHOLD
        labels[is_negative] = ndimage.label(is_negative, adjacent)[0][is_negative] + n_labels
    inside = labels > 0
    return labels, np.bincount(labels[inside], z[inside], minlength=1)


def _time_kernel(n_windows: int, grid: WindowGrid) -> np.ndarray:
    """Return Gaussian weights (window, window), with a standard deviation of half a window."""
    deviation = grid.window_bins / grid.step_bins / 2
    distances = np.abs(np.arange(n_windows)[:, None] - np.arange(n_windows))
    weights = np.exp(-((distances / deviation) ** 2) / 2)
    return np.where(distances <= round(3 * deviation), weights, 0).astype(np.float32)


def _squares(values: np.ndarray) -> np.ndarray:
    """Return the squared length along the last axis."""
    parts = values.view(np.float32)
    return np.asarray(np.einsum("...u,...u->...", parts, parts))


def _product(terms: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Return terms (..., term) times multipliers (term, draw), as one matrix product."""
    products = terms.reshape(-1, len(multipliers)) @ multipliers
    return np.asarray(products).reshape(*terms.shape[:-1], -1)


def shared_weights(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the weights that units have on both sides, given their spikes on each.

    These are half the harmonic means. A change in the mix of units then changes nothing.
    """
    return ratio(first * second, first + second)


def _steady_weights(spikes: np.ndarray, baseline: np.ndarray, tested: Any) -> np.ndarray:
    """Return weights (window, unit) that are the same in a baseline and in the tested windows."""
    weights = shared_weights(spikes[baseline].mean(axis=0), spikes[tested].mean(axis=0))
    return np.broadcast_to(weights, spikes.shape)


def compared_maps(
    sides: Sequence[TrialMap],
    of: Callable[[TrialMap, list[np.ndarray]], CrossSums | PowerTotals],
    baseline: np.ndarray | None = None,
    tested: np.ndarray | None = None,
    has_same_units: bool = True,
) -> tuple[NullMap, list[CrossSums | PowerTotals]]:
    """Return the test of one or two sides, and the sums behind it.

    `of` is the method of `TrialMap` that gives the measure. One side is tested against no coupling,
    or else its `tested` windows against those of a `baseline`; both are masks.
    """
    weights = [side.spikes for side in sides]
    if baseline is not None:
        weights = [[_steady_weights(spikes, baseline, tested) for spikes in weights[0]]]
    elif len(sides) == 2 and has_same_units:
        weights = [list(map(shared_weights, *weights))] * 2
    sums: list[Any] = [of(side, of_units) for side, of_units in zip(sides, weights, strict=True)]

    if isinstance(sums[0], PowerTotals):
        if baseline is None or tested is None:
            return power_between(*sums), sums
        return power_against_baseline(sums[0], baseline, tested), sums
    maps = [CoupledMap(side, sides[0].grid) for side in sums]
    if baseline is None or tested is None:
        return coupling_between(*maps) if len(maps) == 2 else coupling_against_none(*maps), sums
    spikes_in_baseline = baseline * sides[0].spikes[0].sum(axis=1)
    return coupling_against_baseline(maps[0], spikes_in_baseline, tested), sums
