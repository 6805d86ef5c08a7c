"""Take out of a signal what other signals predict, as volume conduction demands.

The prediction is a Wiener filter, fitted by Welch's method. All work goes a stretch at a time.
"""

from __future__ import annotations

from collections.abc import Iterator

import neo
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy import signal as dsp

from .diagnostics import Diagnostic, warn_once
from .neo_types import Signals
from .recording import signal_list
from .resampling import Samples, Stretch, resample
from .time_grid import TimeGrid
from .trials import signal_like
from .unusable_time import marks_of

_LONGEST_PIECE = 4.0  # seconds; the filter reaches half of that each way
_PIECES_PER_OTHER = 50  # at least, or the fit would take in a fiftieth of what is not predictable
_SHORTEST_PIECE = 16  # samples
_PASSES = 3  # the window weakens a lagged copy, so what is left of one is fitted again
_STRETCH_VALUES = 1 << 20
_RIDGE = 1e-5  # of a predictor's mean power; what it holds under that predicts nothing
_NOTHING_LEFT = 1e-8  # of a column's variance


def regress_out(signal: neo.AnalogSignal, others: Signals) -> neo.AnalogSignal:
    """Return a copy of a signal, less what other signals predict of it at any lag.

    Coupling that survives this is the signal's own. The others' own noise limits the prediction,
    so a rhythm that they hold only noisily stays in part. Time that `read_nwb` has marked as
    unusable has no say in the fit.

    Parameters
    ----------
    signal : neo.AnalogSignal
        Each column is treated on its own.
    others : neo.AnalogSignal or list of them
        At any rates and in any units. They may be collinear. Lags reach to about a second.

    Returns
    -------
    neo.AnalogSignal
        On the clock of `signal`, and NaN wherever one of the others is NaN or has ended.

    See Also
    --------
    remove_spike_leakage : Removes the waveforms of spikes instead.

    References
    ----------
    Stoica, P. & Moses, R. (2005). Spectral Analysis of Signals. Prentice Hall.

    Examples
    --------
    Two channels pick up one simulated LFP, each with a little noise of its own:

    >>> import numpy as np
    >>> lfp = recording.signals[0][:50_000]
    >>> noise = np.random.default_rng(0).normal(size=(2, *lfp.shape)) * lfp.std() / 10
    >>> remainder = regress_out(lfp + noise[0], lfp + noise[1])
    >>> print(np.nanstd(remainder.magnitude) < 0.2 * np.std(lfp.magnitude))
    True
    """
    (signal,), predictors = signal_list([signal]), signal_list(others)
    if not predictors:
        raise ValueError("others must hold at least one signal")
    samples = Samples(signal, list(range(signal.shape[1])))
    diagnostics: list[Diagnostic] = []
    marked = [
        rows
        for one in (signal, *predictors)
        for rows in marks_of([], [one], None, diagnostics).values()
    ]
    known = _Others(predictors, samples, np.vstack([np.empty((0, 2)), *marked]))
    stored = samples.read(0, signal.shape[0])
    values = stored.astype(np.result_type(stored.dtype, np.float32))
    before = _variance(values, known.is_unusable)
    longest = known.n_samples // (_PIECES_PER_OTHER * known.n_columns) * 2
    length = min(round(_LONGEST_PIECE * samples.rate), longest) // 2 * 2
    if length < _SHORTEST_PIECE:
        raise ValueError(
            f"signal and others share {known.n_samples} samples, too few to fit "
            f"{known.n_columns} channels; are they on one clock?"
        )
    for _ in range(_PASSES):
        _subtract(values, known, _wiener_taps(values, known, length))
    is_gone = _variance(values, known.is_unusable) < _NOTHING_LEFT * before
    values[:, is_gone] = np.nan
    if gone := np.flatnonzero(is_gone).tolist():
        diagnostics.append(
            Diagnostic(
                "nothing-left",
                f"the others predict all of column {gone}, which is NaN; is the signal among them, "
                "or do all share an average reference?",
            )
        )
    warn_once(diagnostics)
    return signal_like(signal, values, samples.start)


class _Others:
    """The predictors at the times of a signal's samples, with a mean of zero."""

    def __init__(
        self, signals: list[neo.AnalogSignal], like: Samples, unusable: np.ndarray
    ) -> None:
        self._sources = [Samples(signal, list(range(signal.shape[1]))) for signal in signals]
        self._like, self._length = like, like.signal.shape[0]
        self.is_unusable = like.within(unusable)  # marked time, which is not fitted
        self.n_columns = sum(signal.shape[1] for signal in signals)
        self._means = np.zeros(self.n_columns)
        total, self.n_samples = np.zeros(self.n_columns), 0
        for start, stop in self.stretches(1):
            values = self.read(start, stop)
            values = values[np.isfinite(values).all(axis=1) & ~self.is_unusable[start:stop]]
            total += values.sum(axis=0)
            self.n_samples += len(values)
        self._means = total / max(self.n_samples, 1)

    def stretches(self, multiple: int) -> Iterator[tuple[int, int]]:
        """Yield the starts and stops of stretches whose length is a multiple of some samples."""
        n_columns = self.n_columns + self._like.signal.shape[1]
        size = max(_STRETCH_VALUES // n_columns // multiple, 8) * multiple
        for start in range(0, self._length, size):
            yield start, min(start + size, self._length)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return (sample, column), with NaN where a predictor has none."""
        return (
            np.hstack([self._aligned(source, start, stop) for source in self._sources])
            - self._means
        )

    def usable(self, start: int, stop: int) -> np.ndarray:
        """Return the same with NaN in marked time too."""
        values, first = self.read(start, stop), max(start, 0)
        is_unusable = self.is_unusable[first:stop]
        values[first - start : first - start + len(is_unusable)][is_unusable] = np.nan
        return values

    def _aligned(self, source: Samples, start: int, stop: int) -> np.ndarray:
        like, values = self._like, np.full((stop - start, source.signal.shape[1]), np.nan)
        end = source.start + source.signal.shape[0] / source.rate
        held = like.between(source.start, end)
        first, last = max(start, held.start), min(stop, held.stop)
        if first >= last:
            return values
        inside = slice(first - start, last - start)
        shift = (like.start - source.start) * like.rate
        if source.rate == like.rate and abs(shift - round(shift)) < 1e-6:
            values[inside] = source.read(first + round(shift), last + round(shift))
            return values
        grid = TimeGrid(like.start + (held.start - 0.5) / like.rate, 1 / like.rate, len(held))
        bins = range(first - held.start, last - held.start)
        passband = 0.45 * min(source.rate, like.rate)
        stretches = [Stretch(source, c, grid, np.empty((0, 2)), bins) for c in source.columns]
        values[inside] = np.column_stack(resample(stretches, passband))
        return values


def _variance(values: np.ndarray, is_unusable: np.ndarray) -> np.ndarray:
    """Return each column's variance, from some of its usable samples."""
    some = slice(None, None, len(values) // 10_000 + 1)
    return np.ma.masked_invalid(values[some][~is_unusable[some]]).var(axis=0).filled(0)


def _wiener_taps(values: np.ndarray, others: _Others, length: int) -> np.ndarray:
    """Return the filter (lag, other, column) that best predicts the columns, centred on lag 0."""
    among, with_signal = _cross_spectra(values, others, length)
    if not among.any(axis=(1, 2, 3)).all():
        raise ValueError(
            f"signal and others share no {length} samples in a row in which the others vary and "
            "none is NaN"
        )
    power = np.einsum("cfoo->co", among).real / among.shape[1]
    ridge = np.eye(others.n_columns) * np.where(power > 0, _RIDGE * power, 1)[:, None, None]
    gains = np.linalg.solve(among + ridge, with_signal[..., None])[..., 0].transpose(1, 2, 0)
    taps = np.roll(fft.irfft(gains, length, axis=0), length // 2, axis=0)
    # Cut off sharply, the noisy gains of weak frequencies would leak into strong ones.
    return taps * dsp.get_window(("tukey", 0.5), length)[:, None, None]


def _cross_spectra(
    values: np.ndarray, others: _Others, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return Welch's sums (column, frequency, other, ...) among the others, and with a column."""
    shape = values.shape[1], length // 2 + 1, others.n_columns
    among, with_signal = np.zeros((*shape, others.n_columns), complex), np.zeros(shape, complex)
    for start, stop in others.stretches(length // 2):
        if (stop := min(stop + length // 2, len(values))) - start < length:
            continue
        x, x_is_whole = _pieces(others.usable(start, stop), length)
        y, y_is_whole = _pieces(values[start:stop], length)
        for column, pieces in enumerate(x_is_whole.all(axis=0) & y_is_whole):
            in_pieces = x[..., pieces]
            among[column] += in_pieces.conj() @ in_pieces.swapaxes(1, 2)
            with_signal[column] += np.einsum("fop,fp->fo", in_pieces.conj(), y[:, column, pieces])
    return among, with_signal


def _pieces(values: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the transforms (frequency, column, piece), and the mask of the pieces without NaN."""
    pieces = sliding_window_view(values, length, axis=0)[:: length // 2]
    centred = np.nan_to_num(pieces - pieces.mean(axis=2, keepdims=True))
    return fft.rfft(centred * dsp.get_window("hann", length)).T, np.isfinite(pieces).all(axis=2).T


def _subtract(values: np.ndarray, others: _Others, taps: np.ndarray) -> None:
    """Subtract the prediction in place."""
    reach = len(taps) // 2
    for start, stop in others.stretches(reach):
        x = others.usable(start - reach + 1, stop + reach)
        is_missing = ~np.isfinite(x).all(axis=1)
        x[is_missing] = 0
        for column in range(values.shape[1]):
            parts = dsp.oaconvolve(x, taps[..., column], "valid", axes=0)
            values[start:stop, column] -= parts.sum(axis=1)
        is_lost = is_missing[reach - 1 : -reach] & ~others.is_unusable[start:stop]
        values[start:stop][is_lost] = np.nan
