"""A signal that is stored elsewhere, and is put on a regular grid and decimated as it is read."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import neo
import numpy as np
import quantities as pq
from threadpoolctl import threadpool_limits

from .artifacts import PASSBAND_ANNOTATION, Flaws, keep_flaws
from .diagnostics import Diagnostic, intervals_text
from .resampling import PASSBAND, factor_for
from .stream import Clock, Piece, StoredVolts, fill_volts, regular_clock
from .time_grid import overlapping

Span = tuple[float, float]
MAX_BYTES = 4 * 2**30
WIDE_BAND_RATE = 10_000.0
_DECIMATED_RATE = 2500.0
_DOUBLE_UP_TO = 1 << 24  # values; more are held in single precision, and wide band is decimated
_CLEANED_AT_ONCE = 1 << 26  # values at the full rate
_LONGEST_OVERLAP = 1.0  # seconds of timestamps that may come twice; more is a clock reset


class StoredSignal:
    """Samples (time, channel) that can be sliced. In `unit`, they are data * gains + offsets."""

    def __init__(
        self,
        data: Any,
        clock: Clock,
        gains: np.ndarray,
        offsets: np.ndarray | float,
        name: str,
        unit: Any = pq.V,
    ) -> None:
        self._data, self.clock, self._gains, self._unit = data, clock, gains, unit
        self._offsets = np.broadcast_to(offsets, gains.shape)
        self.name = self.path = name  # the path is for messages
        self.columns = list(range(len(gains)))

    def read(
        self,
        spans: Sequence[Span],
        max_frequency: float | None,
        hidden: np.ndarray,
        diagnostics: list[Diagnostic],
        clean: Callable[[neo.AnalogSignal], neo.AnalogSignal] | None = None,
    ) -> list[neo.AnalogSignal]:
        """Return the regular samples that cover each span, with NaN where the series has none.

        `hidden` time is kept out of the filter. A function to `clean` the channels gets a few at a
        time, at the full rate.
        """
        clock = self.clock
        pieces = [
            Piece(
                math.floor((start - clock.start) * clock.rate + 1e-6),
                math.ceil((stop - clock.start) * clock.rate - 1e-6),
            )
            for start, stop in spans
        ]
        twice = self._passed_twice(min(spans)[0], max(stop for _, stop in spans), diagnostics)
        factor = self._factor(sum(piece.length(1) for piece in pieces), max_frequency, diagnostics)
        volts = self._allocated([piece.length(factor) for piece in pieces], len(self.columns))
        with threadpool_limits(1, "blas"):  # more threads only wait for the file
            if clean is None:
                flaws = fill_volts(volts, self._stored(self.columns), pieces, factor, hidden)
            else:
                flaws = [self._fill_cleaned(volts[0], pieces[0], factor, hidden, clean)]

        labels, signals = self._array_annotations(), []
        for values, piece, found in zip(volts, pieces, flaws, strict=True):
            start, rate = clock.start + piece.first / clock.rate, clock.rate / factor
            for low, high in ((twice - start) * rate).clip(0):
                values[int(low) : math.ceil(high)] = np.nan
            signals.append(self._signal(values, start, rate, labels))
            if factor > 1:
                signals[-1].annotations[PASSBAND_ANNOTATION] = PASSBAND * rate
                keep_flaws(signals[-1], found)
        return signals

    def _passed_twice(self, start: float, stop: float, diagnostics: list[Diagnostic]) -> np.ndarray:
        """Return the time that the timestamps claim twice, or refuse a clock that was reset."""
        twice = overlapping(self.clock.overlaps, start, stop)
        if (np.diff(twice) > _LONGEST_OVERLAP).any():
            raise ValueError(
                f"the timestamps of series {self.path} step backwards and pass "
                f"{intervals_text(twice)} twice, which suggests a clock reset"
            )
        if len(twice):
            diagnostics.append(
                Diagnostic(
                    "timestamps-repeated",
                    f"the timestamps of {self.path} pass {intervals_text(twice)} twice, which was "
                    "left out",
                )
            )
        return twice

    def _factor(
        self, n_samples: int, max_frequency: float | None, diagnostics: list[Diagnostic]
    ) -> int:
        """Return the factor to decimate by. Much wide-band data is decimated unasked."""
        rate = self.clock.rate
        if max_frequency is not None:
            return factor_for(rate, max_frequency)
        if rate < WIDE_BAND_RATE or n_samples * len(self.columns) <= _DOUBLE_UP_TO:
            return 1
        factor = int(rate / _DECIMATED_RATE + 1e-3)
        diagnostics.append(
            Diagnostic(
                "wide-band-decimated",
                f"the wide-band series {self.path} was decimated to {rate / factor:g} Hz, and "
                f"holds frequencies up to {PASSBAND * rate / factor:g} Hz",
            )
        )
        return factor

    def _allocated(self, lengths: list[int], n_columns: int) -> list[np.ndarray]:
        n_values = sum(lengths) * n_columns
        if 4 * n_values > MAX_BYTES:
            raise ValueError(
                f"{n_columns} channels of {self.path} would take "
                f"{4 * n_values / 2**30:.1f} GiB, past the limit of {MAX_BYTES // 2**30} GiB. "
                "Choose channels, t_start and t_stop, or a lower max_frequency"
            )
        dtype = np.float64 if n_values <= _DOUBLE_UP_TO else np.float32
        return [np.full((length, n_columns), np.nan, dtype) for length in lengths]

    def _stored(self, columns: list[int]) -> StoredVolts:
        return StoredVolts(self._data, columns, self._gains, self._offsets, self.clock, self.path)

    def _fill_cleaned(
        self,
        volts: np.ndarray,
        piece: Piece,
        factor: int,
        hidden: np.ndarray,
        clean: Callable[[neo.AnalogSignal], neo.AnalogSignal],
    ) -> list[Flaws]:
        """Fill one piece by way of the full rate, or of 2.5 kHz of a long wide band."""
        start, n_samples = self.clock.start + piece.first / self.clock.rate, piece.length(1)
        first_factor = 1
        if self.clock.rate >= WIDE_BAND_RATE and n_samples > _DOUBLE_UP_TO // 4:
            most = int(self.clock.rate / _DECIMATED_RATE + 1e-3)
            first_factor = max(n for n in range(1, most + 1) if factor % n == 0)
        rate, length = self.clock.rate / first_factor, piece.length(first_factor)
        count, flaws = max(_CLEANED_AT_ONCE // length, 1), []
        for first in range(0, len(self.columns), count):
            columns = self.columns[first : first + count]
            (values,) = self._allocated([length], len(columns))
            fill_volts([values], self._stored(columns), [piece], first_factor, hidden)
            cleaned = StoredVolts(
                data=clean(self._signal(values, start, rate, {})).magnitude,
                columns=list(range(len(columns))),
                gains=np.ones(len(columns)),
                offsets=np.zeros(len(columns)),
                clock=regular_clock(start, rate, length),
                path=self.path,
            )
            target, rest = volts[:, first : first + count], factor // first_factor
            flaws += fill_volts([target], cleaned, [Piece(0, length)], rest, hidden)[0]
        return flaws

    def _array_annotations(self) -> dict[str, np.ndarray]:
        """Return the labels of the chosen columns."""
        return {}

    def _signal(
        self, values: np.ndarray, start: float, rate: float, labels: dict[str, np.ndarray]
    ) -> neo.AnalogSignal:
        return neo.AnalogSignal(
            values,
            units=self._unit,
            t_start=start * pq.s,
            sampling_rate=rate * pq.Hz,
            name=self.name,
            array_annotations={key: labelled.copy() for key, labelled in labels.items()},
        )


class JoinedData:
    """Several arrays (time, channel) as one, without reading them."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts, self._firsts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape = (int(self._firsts[-1]), *parts[0].shape[1:])
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.chunks = getattr(parts[0], "chunks", None)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        pieces = [
            part[(slice(max(rows.start - first, 0), min(rows.stop, stop) - first), *columns)]
            for part, (first, stop) in zip(
                self._parts, pairwise(self._firsts.tolist()), strict=True
            )
            if first < rows.stop and rows.start < stop
        ]
        return np.concatenate(pieces)
