"""Fit the waveforms that spikes leave in an LFP, and take them out.

Leakage is a short kernel on each spike train. Real coupling looks the same at low frequencies, so
the kernel is first fitted to the high ones alone, and then also to those that it leaves uncoupled.
Each counts by one over the cleaned signal's spectrum. The rest follows from a prior that a waveform
fades with the lag, whose size and speed are fitted too.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage
from scipy import signal as dsp
from scipy.interpolate import BSpline

from .diagnostics import Diagnostic, warn_once
from .neo_types import SEQUENCES, SpikeInput, is_binned, is_elephant, loaded
from .physical_units import spike_seconds, time_span
from .recording import Trial, as_recording, signal_list
from .resampling import Samples
from .time_grid import overlapping, runs_of
from .trials import signal_like
from .unusable_time import marks_of

_LOWEST_RATE = 500.0  # hertz; under it there are too few high frequencies
_GAP = 0.1  # seconds between trials, over which a line joins them without a step
_SPECTRUM_SECONDS = 0.5  # per piece of the weighting spectrum, which resolves 2 Hz
_BLOCK = 1 << 16  # samples to work on at a time, at least
_GATHERED = 1 << 17  # values around spikes, at a time
_MOST_PIECES = 1000  # of which the median spectrum is taken; more would not change it
_FIRST_PASSES = 3  # which take the high frequencies alone
_PASSES = 10  # of weighting and fitting
_HIGH = (110.0, 150.0)  # hertz; the fit's weight rises from nothing to full between them
_RISING = (0.0002, 0.0005, 0.0015)  # seconds; the prior's time constants before the peak
_FADING = (0.0005, 0.001, 0.002, 0.004)  # and after it
_LOOSENESS = 30.0  # widens the prior, or what it shrinks would add up over the units
_MOST_SHAPES = 64  # that a waveform is made of, as the work grows with their cube
_SHARP = 0.0005  # seconds around its peak, within which they are finest
_GAMMA = (25.0, 110.0)  # hertz
_BROAD = 30.0  # hertz of coupling, across which a waveform cannot be interpolated
_CONVINCING = 6.0  # the log-likelihood by which a waveform must beat none


def remove_spike_leakage(
    signal: neo.AnalogSignal | Sequence[neo.AnalogSignal] | neo.Block,
    spiketrains: SpikeInput | None = None,
    *,
    lags: tuple[pq.Quantity, pq.Quantity] = (-5 * pq.ms, 15 * pq.ms),
) -> Any:
    """Return a copy of a signal, or of trials, without the waveforms that spikes leave in it.

    Parameters
    ----------
    signal : neo.AnalogSignal, list of them, or neo.Block
        One signal, one for each trial, or a Block of trials with their spikes. Each column is
        cleaned on its own, with the same waveforms in all trials. Clean it at its full rate. Time
        that `read_nwb` has marked as unusable has no say in the fit.
    spiketrains : optional
        The units that may leak, each of which gets its own waveform. For a list of signals, these
        are as many trials. Default: those of the Block.
    lags : (Quantity, Quantity)
        When a waveform begins and ends, from the time of its spike. Only what shows above
        110 Hz is removed. Real coupling up there, as to ripples, cannot be told from it.

    Returns
    -------
    neo.AnalogSignal, list of them, or neo.Block
        A cleaned copy of `signal`, with the same times and units.

    See Also
    --------
    find_artifacts : Finds time to leave out instead.

    Examples
    --------
    The simulated LFP holds no waveforms, so nothing is removed:

    >>> lfp = recording.signals[0]
    >>> cleaned = remove_spike_leakage(lfp, recording.spiketrains["units"][:3])
    >>> print((cleaned == lfp).all())
    True
    """
    span, diagnostics = time_span(lags, "lags"), list[Diagnostic]()
    block = signal.block if is_elephant(signal, "trials", "TrialsFromBlock") else signal  # type: ignore[union-attr]
    cleaned: Any
    if isinstance(block, neo.Block):
        trials = _spiking_trials(block if spiketrains is None else spiketrains)
        cleaned = copy.deepcopy(block)
        for of_trials in list(
            zip(*(segment.analogsignals for segment in cleaned.segments), strict=True)
        ):
            _clean_in_place(of_trials, trials, span, diagnostics)
    else:
        if spiketrains is None:
            raise ValueError("spiketrains is missing; only a Block brings its own")
        signals = signal_list(signal)
        copies = _cleaned(signals, _spiking_trials(spiketrains), span, diagnostics)
        cleaned = copies if isinstance(signal, SEQUENCES) else copies[0]
    warn_once(diagnostics)
    return cleaned


def _clean_in_place(
    signals: Sequence[Any],
    trials: list[Trial],
    lags: tuple[float, float],
    diagnostics: list[Diagnostic],
) -> None:
    """Replace one signal of each trial by a cleaned one, in its Segment and in any Group."""
    cleaned = dict(zip(map(id, signals), _cleaned(signals, trials, lags, diagnostics), strict=True))
    block = signals[0].segment.block
    for holder in (*block.segments, *(sub for group in block.groups for sub in group.walk())):
        holder.analogsignals = [cleaned.get(id(signal), signal) for signal in holder.analogsignals]


def _cleaned(
    signals: Sequence[Any],
    trials: list[Trial],
    lags: tuple[float, float],
    diagnostics: list[Diagnostic],
) -> list[neo.AnalogSignal]:
    """Return a cleaned signal for each trial. The trials are laid end to end, with gaps."""
    if len(signals) != len(trials):
        raise ValueError(
            f"there are {len(signals)} signals but {len(trials)} trials of spikes; give one signal "
            "for each trial, or a Block that holds both"
        )
    parts = [Samples(signal, list(range(signal.shape[1]))) for signal in signals]
    samples = parts[0]
    if (
        len({(round(part.rate, 6), len(part.columns), str(part.signal.units)) for part in parts})
        > 1
    ):
        raise ValueError("the trials' signals must have the same sampling rate, columns and unit")
    reach = max(np.abs(lags))  # a spike outside its trial may still leak into it
    gap = int(np.ceil(max(2 * reach, _GAP) * samples.rate)) + 4
    offsets = np.cumsum([0, *(part.signal.shape[0] + gap for part in parts)])

    dtype = np.result_type(signals[0].dtype, np.float32)
    values = np.full((offsets[-1] - gap, len(samples.columns)), np.nan, dtype)
    is_usable, units = np.zeros(len(values), dtype=bool), defaultdict(list)
    for part, trial, first in zip(parts, trials, offsets, strict=False):
        n_samples = part.signal.shape[0]
        values[first : first + n_samples] = part.read(0, n_samples)
        excluded = np.vstack([trial.excluded, *marks_of([], [part.signal], None, []).values()])
        is_usable[first : first + n_samples] = ~part.within(excluded)
        for unit, train in enumerate({id(train): train for train in trial.trains}.values()):
            times = spike_seconds(loaded(train)) - part.start
            times = times[(times >= -reach) & (times < n_samples / part.rate + reach)]
            units[unit].append(times + first / part.rate)
    spikes = LaggedSpikes(
        list(map(np.concatenate, units.values())), samples.rate, len(values), lags
    )
    if samples.rate < _LOWEST_RATE:
        diagnostics.append(
            Diagnostic(
                "leakage-rate-too-low",
                f"at a sampling rate of {samples.rate:g} Hz, waveforms cannot be told from real "
                f"coupling, so some or all of them stay; clean a signal of {_LOWEST_RATE:g} Hz or "
                "more",
            )
        )

    for number, column in enumerate(values.T):
        known = np.isfinite(column) & is_usable
        if remove_waveforms(column, known, spikes):
            diagnostics.append(
                Diagnostic(
                    "leakage-confounded",
                    f"in column {number}, broad gamma coupling cannot be told from the slow part "
                    "of the waveforms, so its coherence may be off by 0.1 or more; use another "
                    "electrode",
                )
            )
    return [
        signal_like(part.signal, values[first : first + part.signal.shape[0]], part.start)
        for part, first in zip(parts, offsets, strict=False)
    ]


def _spiking_trials(spiketrains: SpikeInput) -> list[Trial]:
    trials = as_recording(spiketrains).trials
    if not trials[0].ensembles or any(map(is_binned, trials[0].ensembles)):
        raise ValueError("spiketrains must hold spike times, and no binned counts")
    return trials


class LaggedSpikes:
    """Each unit's spikes on the signal's samples, shared between the two nearest."""

    def __init__(
        self, times: list[np.ndarray], rate: float, n_samples: int, lags: tuple[float, float]
    ) -> None:
        """Take each unit's spike times, in seconds from the first sample."""
        self.rate, self.n_samples = rate, n_samples
        first, last = int(np.floor(lags[0] * self.rate)), int(np.ceil(lags[1] * self.rate))
        self.offsets = np.arange(first, last + 1)  # the lags in samples
        self.piece = max(round(_SPECTRUM_SECONDS * self.rate), 4 * len(self.offsets))
        if self.n_samples < 4 * self.piece:
            raise ValueError(
                f"the signal must last {4 * self.piece / self.rate:g} s or more, to show its "
                "spectrum"
            )
        units = [unit for unit in map(self._impulses, times) if len(unit[0])]
        if not units:
            raise ValueError("no spike lies within the signal's time; put them on one clock")
        reach = self.piece + len(self.offsets)
        self.correlations = np.array([_correlation(*unit, reach) for unit in units])
        indices, heights = (np.concatenate(part) for part in zip(*units, strict=True))
        owners = np.repeat(np.arange(len(units)), [len(unit[0]) for unit in units])
        order = np.argsort(indices, kind="stable")
        self._indices, self._heights, self._owners = indices[order], heights[order], owners[order]

    def blocks(self) -> Iterator[tuple[int, int]]:
        """Yield the first and stop samples of the blocks in which a long signal is worked on."""
        size = max(_BLOCK // self.piece, 16) * self.piece
        for first in range(0, self.n_samples, size):
            yield first, min(first + size, self.n_samples)

    def counts(self, first: int, stop: int) -> np.ndarray:
        """Return the spikes of all units in some samples."""
        part = slice(*np.searchsorted(self._indices, [first, stop]))
        return np.bincount(self._indices[part] - first, self._heights[part], stop - first)

    def around(self, values: np.ndarray, first: int) -> np.ndarray:
        """Return the sum, at each lag from each unit's spikes, of some samples; (unit, lag)."""
        sums, padded = np.zeros((len(self.correlations), len(self.offsets))), np.pad(values, 1)
        for part, indices in self._reaching(first, first + len(values)):
            np.add.at(sums, self._owners[part], self._heights[part, None] * padded[indices])
        return sums

    def waves(self, kernels: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Return some samples of the signal that kernels (unit, lag) on the spikes make."""
        padded = np.zeros(stop - first + 2)
        for part, indices in self._reaching(first, stop):
            heights = self._heights[part, None] * kernels[self._owners[part]]
            padded += np.bincount(indices.ravel(), heights.ravel(), len(padded))
        return padded[1:-1]

    def _reaching(self, first: int, stop: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some impulses, and their lags' indices in the samples with one more at each end."""
        ends = np.searchsorted(self._indices, [first - self.offsets[-1], stop - self.offsets[0]])
        step = _GATHERED // len(self.offsets) + 1
        for start in range(ends[0], ends[1], step):
            part = slice(start, min(start + step, ends[1]))
            indices = self._indices[part, None] + (self.offsets + 1 - first)
            yield part, indices.clip(0, stop - first + 1)

    def _impulses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted samples that a unit's spikes fall on, and how much falls on each."""
        margin, indices = np.abs(self.offsets).max() + 2, times * self.rate
        indices = indices[(indices >= -margin) & (indices < self.n_samples + margin - 1)]
        below = np.floor(indices).astype(int)
        samples, numbers = np.unique(np.append(below, below + 1), return_inverse=True)
        return samples, np.bincount(numbers, np.append(1 - indices + below, indices - below))


def _correlation(indices: np.ndarray, heights: np.ndarray, reach: int) -> np.ndarray:
    """Return a train's sums of products at lags 0 .. reach - 1."""
    sums = np.zeros(reach)
    for step in range(len(indices)):
        lags = indices[step:] - indices[: len(indices) - step]
        if not (near := lags < reach).any():
            break
        sums += np.bincount(lags[near], (heights[step:] * heights[: len(lags)])[near], reach)
    return sums


class Spectra(NamedTuple):
    """Welch's estimates over the usable pieces, each (frequency,)."""

    power: np.ndarray  # the column's, as the median of the pieces
    cross: np.ndarray  # with the spikes of all units
    significance: np.ndarray  # of that: the coherence, in multiples of its bias


class Residual:
    """A column that is changed in place. Samples that are not `known` have no say."""

    def __init__(self, values: np.ndarray, known: np.ndarray, spikes: LaggedSpikes) -> None:
        self._values, self.known, self._spikes = values, known, spikes
        self._gaps = runs_of(~known)

    def subtract(self, kernels: np.ndarray) -> None:
        """Take the waveforms (unit, lag) out of all samples."""
        for first, stop in self._spikes.blocks():
            self._values[first:stop] -= self._spikes.waves(kernels, first, stop)

    def spectra(self, kernels: np.ndarray | None = None) -> Spectra:
        """Return the spectra of the column, or of the waveforms that some kernels make."""
        piece, n_known = self._spikes.piece, np.count_nonzero(self.known)
        stride = 2 * n_known // (piece * _MOST_PIECES) + 1
        of_spikes, of_values, cross, powers = 0.0, 0.0, np.zeros(piece // 2 + 1, complex), []
        for counts, values in self._pieces(kernels):
            of_spikes += np.sum(np.abs(counts) ** 2, axis=0)
            of_values += np.sum(power := np.abs(values) ** 2, axis=0)
            cross += np.sum(counts.conj() * values, axis=0)
            powers.append(power[::stride].copy())
        coherence = np.abs(cross) ** 2 / np.maximum(of_spikes * of_values, 1e-300)
        significance = ndimage.uniform_filter1d(coherence * 1.9 * n_known / piece, 5)
        # The median of a periodogram is log 2 of its mean, and a Hann window's mean square is 3/8.
        median = np.median(np.concatenate(powers), axis=0, overwrite_input=True)
        return Spectra(median * 2 / (np.log(2) * 3 / 8 * piece), cross, significance)

    def weighted(
        self, weights: np.ndarray, kernels: np.ndarray | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each block's first sample, its values or waveforms, and those filtered.

        The filtered values are zero where the column is not known.
        """
        reach, n_samples = len(weights) // 2, len(self._values)
        for first, stop in self._spikes.blocks():
            low, high = max(first - reach, 0), min(stop + reach, n_samples)
            values = self._read(low, high, kernels)
            padding = low - (first - reach), stop + reach - high
            padded = np.pad(values, padding, mode="reflect", reflect_type="odd")
            filtered = dsp.oaconvolve(padded, weights, "valid") * self.known[first:stop]
            yield first, values[first - low : stop - low], filtered

    def _read(self, low: int, high: int, kernels: np.ndarray | None) -> np.ndarray:
        """Return the waveforms of some kernels, or else the column with lines through its gaps."""
        if kernels is not None:
            return self._spikes.waves(kernels, low, high)
        values = self._values[low:high].astype(np.float64)
        for first, stop in overlapping(self._gaps, low, high):
            sides = [side for side in (first - 1, stop) if 0 <= side < len(self._values)]
            indices = np.arange(max(first, low), min(stop, high))
            values[indices - low] = np.interp(indices, sides, self._values[sides])
        return values

    def _pieces(self, kernels: np.ndarray | None) -> Iterator[np.ndarray]:
        """Yield the transforms (2, piece, frequency) of spikes and values, without the gaps."""
        piece = self._spikes.piece
        step, window, left = piece - piece // 2, dsp.get_window("hann", piece), np.empty((2, 0))
        for first, stop in self._spikes.blocks():
            block = np.array([self._spikes.counts(first, stop), self._read(first, stop, kernels)])
            left = np.hstack([left, block[:, self.known[first:stop]]])
            if left.shape[1] >= piece:
                pieces = sliding_window_view(left, piece, axis=1)[:, ::step]
                yield fft.rfft((pieces - pieces.mean(axis=2, keepdims=True)) * window)
                left = left[:, pieces.shape[1] * step :]


def remove_waveforms(values: np.ndarray, known: np.ndarray, spikes: LaggedSpikes) -> bool:
    """Take the waveforms out of a column, fitting them to its `known` samples.

    Returns whether what was removed rivals a broad gamma coupling that is left.
    """
    extremes = values.min(where=known, initial=np.inf), values.max(where=known, initial=-np.inf)
    if np.count_nonzero(known) < 4 * spikes.piece or extremes[0] == extremes[1]:
        return False
    rest = Residual(values, known, spikes)
    kernels = np.zeros((len(spikes.correlations), len(spikes.offsets)))
    frequencies = fft.rfftfreq(spikes.piece, 1 / spikes.rate)
    highs = np.sin(np.interp(frequencies, _HIGH, [0, np.pi / 2])) ** 2
    for number in range(_PASSES):
        spectra, trust = rest.spectra(), highs  # each frequency's say in the fit
        if number >= _FIRST_PASSES:
            trust = np.maximum(highs, _uncoupled(spectra.significance, frequencies < _HIGH[0]))
        step = _improvement(kernels, rest, _weighting(spectra.power, spikes.piece, trust), spikes)
        if not step.any():
            break
        kernels += step
        rest.subtract(step)
    return bool(kernels.any()) and _is_confounded(
        rest.spectra(), rest.spectra(kernels), frequencies
    )


def _improvement(
    kernels: np.ndarray, rest: Residual, weights: np.ndarray, spikes: LaggedSpikes
) -> np.ndarray:
    """Return a step of the kernels (unit, lag) that explains more of `rest`."""
    slope = np.zeros(kernels.shape)
    for first, _, filtered in rest.weighted(weights):
        slope += spikes.around(filtered, first)
    lags = spikes.offsets / spikes.rate
    units = zip(_weighted_correlations(spikes, weights), slope, kernels, strict=True)
    fits = [_kernel(linalg.toeplitz(row), pull, kernel, lags) for row, pull, kernel in units]
    fitted, penalties = np.array(fits).swapaxes(0, 1)
    if not (step := fitted - kernels).any():
        return step
    # Units were solved as if they never fired together, so the step's length is fitted too.
    gain = np.sum(step * (slope - penalties * kernels))
    curvature = sum(wave @ filtered for _, wave, filtered in rest.weighted(weights, step))
    curvature += np.sum(penalties * step**2)
    return np.asarray(np.clip(gain / max(curvature, 1e-300), 0.2, 1) * step)


def _weighted_correlations(spikes: LaggedSpikes, weights: np.ndarray) -> np.ndarray:
    """Return each train's filtered autocorrelation, over as many lags as a kernel has."""
    both_ways = np.hstack([spikes.correlations[:, :0:-1], spikes.correlations])
    filtered = dsp.oaconvolve(both_ways, weights[None], "same", axes=1)
    zero = spikes.correlations.shape[1] - 1
    return np.asarray(filtered[:, zero : zero + len(spikes.offsets)])


class _Fit(NamedTuple):
    support: float  # the log-likelihood beyond that of no waveform
    kernel: np.ndarray
    penalties: np.ndarray  # the precision of the prior at each lag


def _kernel(
    information: np.ndarray, slope: np.ndarray, kernel: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a unit's most probable waveform, and the precision of its prior at each lag."""
    log_likelihood = slope + information @ kernel
    from_peak = lags - lags[np.abs(log_likelihood).argmax()]
    basis = _smooth_shapes(from_peak)
    fits = [_Fit(_CONVINCING, np.zeros(len(lags)), np.zeros(len(lags)))]
    for rising, fading in product(_RISING, _FADING):
        envelope = np.exp(np.minimum(from_peak / rising, -from_peak / fading)).clip(1e-6)
        if fit := _fit_within(envelope, basis, information, log_likelihood):
            fits.append(fit)
    best = max(fits, key=lambda fit: fit.support)
    return best.kernel, best.penalties


def _smooth_shapes(from_peak: np.ndarray) -> np.ndarray:
    """Return orthonormal shapes (lag, shape) that are fine at the peak, and coarser away from it.

    At the rates of an LFP, every lag is its own shape.
    """
    if len(from_peak) <= _MOST_SHAPES:
        return np.eye(len(from_peak))
    warped = np.arcsinh(from_peak / _SHARP)
    indices = (warped - warped[0]) / np.ptp(warped) * (_MOST_SHAPES - 3)
    splines = BSpline.design_matrix(indices, np.arange(-3.0, _MOST_SHAPES + 1), 3).toarray()
    return np.asarray(linalg.orth(splines, 1e-6))


def _fit_within(
    envelope: np.ndarray, basis: np.ndarray, information: np.ndarray, log_likelihood: np.ndarray
) -> _Fit | None:
    """Return the fit under a prior of this shape, at the size of highest marginal likelihood."""
    faded = envelope[:, None] * basis
    strengths, shapes = np.linalg.eigh(faded.T @ information @ faded)
    if not strengths[-1] > 0:
        return None
    projections = shapes.T @ (log_likelihood @ faded)
    variances = np.logspace(-1, 7, 33)[:, None] / strengths[-1]
    widening = 1 + variances * strengths.clip(0)
    scores = np.sum(variances * projections**2 / widening - np.log(widening), axis=1) / 2
    variance = _LOOSENESS * variances[scores.argmax()]
    kernel = faded @ (shapes @ (projections / (1 / variance + strengths.clip(0))))
    return _Fit(scores.max(), kernel, 1 / (variance * envelope**2))


def _is_confounded(left: Spectra, removed: Spectra, frequencies: np.ndarray) -> bool:
    coupled = (left.significance > 5) & (frequencies >= _GAMMA[0]) & (frequencies <= _GAMMA[1])
    is_broad = coupled.sum() * frequencies[1] > _BROAD
    sizes = [np.abs(spectra.cross[coupled]).sum() for spectra in (removed, left)]
    return bool(is_broad and sizes[0] > sizes[1] / 2)


def _uncoupled(significance: np.ndarray, is_low: np.ndarray) -> np.ndarray:
    """Return a gain that is 1 in the least coupled third of the low frequencies, and then falls."""
    nearby = ndimage.maximum_filter1d(significance, 5)
    usual = max(np.quantile(nearby[is_low], 1 / 3), 2)
    return np.sqrt(usual / nearby.clip(usual))


def _weighting(power: np.ndarray, piece: int, trust: np.ndarray) -> np.ndarray:
    """Return the symmetric filter whose gain is the squared trust over the spectrum."""
    # Above an anti-alias filter there is next to nothing, which must not get all the weight.
    root = np.sqrt(2 / np.maximum(power, 1e-6 * power.max()))
    root *= trust
    taps = np.roll(fft.irfft(root, piece), piece // 2)
    window = dsp.get_window("hann", piece)
    taps = (taps - taps @ window / window.sum()) * window
    return dsp.correlate(taps, taps)
