"""Classical phase locking, with jackknife errors (docs/theory.md, section 11)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ..core.data import Data
from ..core.jackknife import Blocks
from ..core.numerics import direction, ratio, squared
from ..core.windows import WindowGrid
from .estimate import Estimate, Interval, interval_of_square, limit_matching_test

_ORDER = 4  # of the Butterworth filter, which is run forwards and backwards
_PADDING = 27  # samples, as SciPy takes for that filter
_N_PHASE_BINS = 128  # in the histogram of a signal's phases
_FEWEST_TIMES = 20_000  # behind it; a short span is sampled several times in each bin
_GOLDEN = (np.sqrt(5) - 1) / 2


class SpikePhases:
    """The phase of one signal in one band, at spikes. Each unbroken stretch is filtered alone.

    Time is cut into *pieces* at every start and end of a segment, so that a spike counts once in
    any segments that overlap. The mean of any `evoked_trials` is first subtracted from each of
    them.

    A wave that is no sine spends longer at some phases, and so do spikes at random times. With
    `uniform`, each phase is replaced by its rank among those of the time in question.
    """

    def __init__(
        self,
        data: Data,
        signal: int,
        edges: tuple[float, float],
        uniform: bool,
        evoked_trials: Sequence[int] = (),
    ) -> None:
        samples = data.signals[signal].samples
        assert samples is not None
        if len(evoked_trials):
            samples = _less_their_mean(samples, data.trial_grid, evoked_trials)
        self._data, self._samples, self._edges, self._uniform = data, samples, edges, uniform
        starts = data.trial_grid.starts
        self._cuts = np.union1d(starts, starts + data.grid.window_bins)
        self._spikes = lru_cache(1)(self._spikes_by_piece)

    @cached_property
    def stretches(self) -> np.ndarray:
        """The first and the last-plus-one bin of each run of usable samples within a trial."""
        is_usable = np.isfinite(self._samples)
        cuts = np.union1d(
            self._data.trial_grid.trial_offsets, 1 + np.flatnonzero(np.diff(is_usable))
        )
        runs = np.column_stack([cuts[:-1], cuts[1:]])
        return runs[is_usable[cuts[:-1]] & (np.diff(cuts) >= self._data.grid.window_bins)]

    def phases(self, ensemble: int, segments: np.ndarray) -> np.ndarray:
        """Return the phase at each of an ensemble's spikes in the `segments` of a mask."""
        pieces = np.flatnonzero(self._segments_of_pieces(segments) >= 0)
        phases, _, firsts = self._spikes((ensemble,))
        return self._ranked(phases[_ranges(firsts, pieces)], pieces)

    def sums(
        self, ensembles: tuple[int, ...], segments: np.ndarray, blocks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the phases as unit vectors, and the spikes, each summed to (block, ensemble)."""
        segment_of = self._segments_of_pieces(segments)
        pieces, shape = np.flatnonzero(segment_of >= 0), (int(blocks.max()) + 1, len(ensembles))
        phases, owners, firsts = self._spikes(ensembles)
        chosen = _ranges(firsts, pieces)
        phases = self._ranked(phases[chosen], pieces)
        cells = (
            np.repeat(blocks[segment_of[pieces]], np.diff(firsts)[pieces]) * shape[1]
            + owners[chosen]
        )
        x, y, counts = (
            np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
            for weights in (np.cos(phases), np.sin(phases), None)
        )
        return x + 1j * y, counts

    def attenuation(self, ensembles: tuple[int, ...]) -> np.ndarray:
        """Return the share of each ensemble's resultant length that binned counts have kept."""
        advances = self._phase_and_advance[1][np.isfinite(self._samples)]
        cycles = np.median(np.abs(advances)) / (2 * np.pi)
        are_counts = [
            np.allclose(self._positions(ensemble)[:1000] % 1, 0.5) for ensemble in ensembles
        ]
        return np.where(are_counts, np.sinc(cycles), 1)[:, None]

    def _positions(self, ensemble: int) -> np.ndarray:
        data = self._data
        return np.asarray((data.ensembles[ensemble].times - data.t_start) / data.grid.bin_size)

    def _at(self, positions: np.ndarray) -> np.ndarray:
        """Return the phase at some positions in bins, carried on from their bins' centres."""
        bins = positions.astype(np.int64)
        phases, advances = self._phase_and_advance
        return np.asarray(
            (phases[bins] + advances[bins] * (positions - bins - 0.5) + np.pi) % (2 * np.pi) - np.pi
        )

    def _spikes_by_piece(
        self, ensembles: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the spikes' phases and ensembles in time order, and each piece's first spike."""
        of_each = [self._positions(ensemble) for ensemble in ensembles]
        positions = np.concatenate(of_each)
        order = np.argsort(positions, kind="stable")
        owners = np.repeat(np.arange(len(ensembles), dtype=np.int32), list(map(len, of_each)))
        positions = positions[order]
        return (
            self._at(positions).astype(np.float32),
            owners[order],
            np.searchsorted(positions, self._cuts),
        )

    def _ranked(self, phases: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """Return phases on a scale on which those of some pieces' time are uniform.

        The scale is rotated so that, over that time, it moves the phases by zero on average.
        """
        if not (self._uniform and len(phases)):
            return phases
        bins = _ranges(self._cuts, pieces)
        bins = np.repeat(bins, -(-_FEWEST_TIMES // len(bins)))
        of_time = self._at(bins + np.arange(len(bins)) * _GOLDEN % 1)  # spread evenly over each bin
        counts, edges = np.histogram(of_time, _N_PHASE_BINS, (-np.pi, np.pi))
        ranks = 2 * np.pi * np.append(0, np.cumsum(counts)) / len(of_time) - np.pi + of_time.mean()
        return np.asarray((np.interp(phases, edges, ranks) + np.pi) % (2 * np.pi) - np.pi)

    @cached_property
    def _phase_and_advance(self) -> np.ndarray:
        """The phase at each bin's centre, 0 at the signal's peak, and how far it advances there."""
        from scipy.signal import butter, hilbert, sosfiltfilt

        rate = 1 / self._data.grid.bin_size
        sections = butter(_ORDER, self._edges, "bandpass", fs=rate, output="sos")
        time_course = np.zeros((2, len(self._samples)))
        for first, stop in self.stretches:
            values = self._samples[first:stop].astype(float)
            filtered = sosfiltfilt(sections, values, padlen=min(_PADDING, len(values) - 1))
            analytic = hilbert(filtered, fft.next_fast_len(len(values)))[: len(values)]
            phases = np.unwrap(np.angle(analytic))
            time_course[:, first:stop] = phases, np.gradient(phases)
        return time_course

    def _segments_of_pieces(self, segments: np.ndarray) -> np.ndarray:
        """Return the latest of the `segments` of a mask that holds each piece, or -1."""
        grid = self._data.trial_grid
        if not len(chosen := np.flatnonzero(segments)):
            return np.full(len(self._cuts) - 1, -1)
        chosen = chosen[np.argsort(grid.starts[chosen])]
        latest = chosen[np.searchsorted(grid.starts[chosen], self._cuts[:-1], side="right") - 1]
        since = self._cuts[:-1] - grid.starts[latest]
        return np.where((since >= 0) & (since < grid.window_bins), latest, -1)


def _ranges(firsts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return all indices from firsts[n] to before firsts[n + 1], for each chosen n."""
    sizes = np.diff(firsts)[chosen]
    return np.asarray(
        np.repeat(firsts[chosen] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
    )


def _less_their_mean(samples: np.ndarray, grid: WindowGrid, trials: Sequence[int]) -> np.ndarray:
    """Return a signal (bin,) with some trials less their mean. All other time is NaN."""
    bins = [np.arange(grid.trial_offsets[trial], grid.trial_offsets[trial + 1]) for trial in trials]
    firsts = grid.trial_first_windows[list(trials)] * grid.step_bins
    in_trial = np.concatenate(
        [first + np.arange(len(of)) for first, of in zip(firsts, bins, strict=True)]
    )
    values = samples[np.concatenate(bins)]
    counts = np.bincount(in_trial, np.isfinite(values))
    means = np.bincount(in_trial, np.nan_to_num(values)) / np.where(counts > 1, counts, np.nan)
    rest = np.full(len(samples), np.nan)
    rest[np.concatenate(bins)] = values - means[in_trial]
    return rest


class Locking:
    """The sums (block, item) of spikes, and of their phases as unit vectors. Results: (item, 1)."""

    def __init__(
        self, vectors: np.ndarray, counts: np.ndarray, attenuation: np.ndarray | float = 1.0
    ) -> None:
        """Take the sums, and undo an `attenuation` (item, 1) of the vectors by binning."""
        self._attenuation = attenuation
        vectors, counts = vectors[..., None] / attenuation, counts[..., None].astype(float)
        self.n_spikes = counts.sum(axis=0)
        self._mean = ratio(vectors.sum(axis=0), self.n_spikes)
        self._terms = ratio(vectors - self._mean * counts, self.n_spikes)
        self._blocks = Blocks.with_spikes(counts)

    @cached_property
    def p(self) -> np.ndarray:
        """The test of no locking by blocks (Eq. 18); NaN where one block has all spikes."""
        p = np.exp(-self._blocks.neg_log_p(self._mean, self._terms))
        return np.where(self._blocks.count > 1, p, np.nan)

    @property
    def rayleigh_p(self) -> np.ndarray:
        """The p-value of Rayleigh's test, by Zar's approximation for any number of spikes."""
        n, square = self.n_spikes, squared(self._mean * self._attenuation)
        return np.exp(np.sqrt(1 + 4 * n + 4 * n**2 * (1 - square)) - (1 + 2 * n))

    @property
    def ppc(self) -> np.ndarray:
        """The pairwise phase consistency: the mean cosine of spikes in different blocks (Eq. 49).

        Spikes of one burst would raise it. Only where there are no blocks does it take all pairs.
        """
        n = self.n_spikes
        if len(self._terms) == 1:
            return np.where(
                n > 1, ratio(n * squared(self._mean) - self._attenuation**-2.0, n - 1), np.nan
            )
        between = self._blocks.unbiased_square(self._mean, self._terms)
        return np.where(self._blocks.count > 1, between.clip(-1, 1), np.nan)

    @cached_property
    def bias(self) -> np.ndarray:
        """Finite-sample bias of the squared resultant length, estimated from the blocks."""
        unbiased = self._blocks.unbiased_square(self._mean, self._terms)
        return np.asarray(squared(self._mean) - unbiased).clip(0)

    @cached_property
    def between_blocks(self) -> Estimate:
        """The consistency between spikes of different blocks, which bursts do not raise.

        A few spikes may line up so as to show no error along their mean. So unless they are locked,
        that error is at least half of that in all directions.
        """
        errors = self._blocks.errors(2 * (self._mean.conj() * self._terms).real)
        lacking = 2 * squared(self._mean) * self.bias - np.sum(errors**2, axis=0)
        errors = np.concatenate([errors, [np.sqrt(lacking.clip(0)) * (self.p >= 0.05)]])
        value = squared(self._mean) - self.bias
        return Estimate(value, errors, self._blocks.dof, self.bias, weight=self.n_spikes)

    def ppc_interval(self, level: float) -> Interval:
        """Return the consistency, with limits from spikes of different blocks."""
        low, high = interval_of_square(self.between_blocks, level)
        low = limit_matching_test(low, self.between_blocks, np.nan_to_num(self.p, nan=1), level)
        low, high = np.minimum(low, self.ppc), np.maximum(high, self.ppc)
        return Interval(self.ppc, low.clip(-1, 1), high.clip(-1, 1))

    def plv_interval(self, level: float) -> Interval:
        """Return the resultant length, with the limits of its value for endless spikes."""
        value = np.abs(self._mean).clip(0, 1)
        low, high = np.sqrt(np.nan_to_num(self.ppc_interval(level)[1:], nan=0).clip(0))
        return Interval(value, low, np.maximum(high, value))

    @cached_property
    def phase(self) -> Estimate:
        """The mean phase."""
        across = (self._terms * direction(self._mean).conj()).imag
        errors = self._blocks.errors(ratio(across, np.abs(self._mean)))
        return Estimate(np.angle(self._mean), errors, self._blocks.dof)

    def has_phase(self, level: float) -> np.ndarray:
        """Return the mask of the items that are locked clearly enough to have a phase."""
        is_narrow = self.phase.quantile(level) * self.phase.error < 1
        return np.asarray((self.p < 1 - level) & is_narrow & self.phase.is_known)

    def phase_interval(self, level: float) -> Interval:
        """Return the mean phase. Without clear locking, its limits take in the whole circle."""
        return self.phase.arc(level, self.has_phase(level))
