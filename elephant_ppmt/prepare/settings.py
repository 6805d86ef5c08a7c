"""Check the arguments of an analysis, choose those left open, and refuse too large a job."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from elephant_ppmt_adapters.diagnostics import listing
from elephant_ppmt_adapters.physical_units import hertz, optional_hertz, optional_seconds, seconds
from elephant_ppmt_adapters.time_grid import check_bins, whole

from ..core.options import check_number, check_switch
from ..core.windows import Pair, WindowGrid

SPIKE_LFP = "spike-lfp"
_FEWEST_BINS = 64  # per window by default: leaves room for the tapers and for a noise floor
GIB = 2**30
SINGLE_PRECISION_FROM = 1 * GIB  # of the spectra and sums, as if each segment's were kept
MOST_KEPT_BYTES = 2 * GIB  # of decimated signals, in a result that has no windows
_MAX_BYTES = 8 * GIB
_MAX_PAIRS, _MAX_POOLED_PAIRS = 20_000, 200_000
_AVERAGE = "average=True, which keeps no windows, or "


@dataclass(frozen=True)
class Settings:
    """The arguments of a call, checked, in seconds and hertz."""

    window_size: float
    max_frequency: float
    frequency_resolution: float
    n_frequencies: int  # grid points up to and including `max_frequency`
    bin_size: float | None
    overlap: float
    nw: float
    n_tapers: int
    t_start: float | None
    t_stop: float | None
    pairs: Any  # as given, since only the recording has the channels' names
    pool_trials: bool
    average: bool
    subtract_evoked: bool
    n_jobs: int | None
    progress: bool | None


def check_settings(
    *,
    window_size: Any,
    max_frequency: Any,
    frequency_resolution: Any = None,
    bin_size: Any = None,
    overlap: Any = 0.0,
    nw: Any = 2.0,
    num_tapers: Any = None,
    t_start: Any = None,
    t_stop: Any = None,
    pairs: Any = None,
    pool_trials: Any = False,
    average: Any = False,
    subtract_evoked: Any = False,
    n_jobs: Any = None,
    progress: Any = None,
) -> Settings:
    """Return the settings of `ppmt_evolutionary_spectrum`, or refuse one."""
    window_size = seconds(window_size, "window_size", positive=True)
    max_frequency = hertz(max_frequency, "max_frequency")
    resolution = optional_hertz(frequency_resolution, "frequency_resolution") or 1 / window_size
    n_frequencies = int(max_frequency / resolution * (1 + 1e-9))
    if n_frequencies < 1:
        raise ValueError(
            f"max_frequency is {max_frequency:g} Hz, below the lowest frequency of the grid, "
            f"{resolution:g} Hz. Raise it, or use a longer window_size or a finer "
            "frequency_resolution"
        )

    check_number("overlap", overlap, lambda x: 0 <= x < 1, "a fraction from 0 to below 1")
    check_number("nw", nw, lambda x: x >= 1, "1 or more")
    most = math.floor(2 * nw)
    if num_tapers is None:
        num_tapers = most - 1
    wanted = f"an integer from 1 to 2 nw = {most}, since further tapers leak"
    check_number("num_tapers", num_tapers, lambda k: 1 <= k <= most, wanted, integer=True)

    if not isinstance(progress, bool | np.bool_ | None):
        raise TypeError(f"progress must be True, False or None; got {progress!r}")
    if n_jobs is not None:
        check_number("n_jobs", n_jobs, lambda n: n != 0, "an integer other than 0", integer=True)
    return Settings(
        window_size=window_size,
        max_frequency=max_frequency,
        frequency_resolution=resolution,
        n_frequencies=n_frequencies,
        bin_size=optional_seconds(bin_size, "bin_size", positive=True),
        overlap=float(overlap),
        nw=float(nw),
        n_tapers=int(num_tapers),
        t_start=optional_seconds(t_start, "t_start"),
        t_stop=optional_seconds(t_stop, "t_stop"),
        pairs=pairs,
        pool_trials=check_switch("pool_trials", pool_trials),
        average=check_switch("average", average),
        subtract_evoked=check_switch("subtract_evoked", subtract_evoked),
        n_jobs=n_jobs,
        progress=None if progress is None else bool(progress),
    )


def default_bin_size(settings: Settings, fine: bool) -> float:
    """Return a bin size that divides the window, at 4 to 8 bins per cycle, or 16 if `fine`.

    Whole milliseconds come first, because spike times often lie on a millisecond clock, which
    beats against other bins. Then come sizes that divide the step between windows and suit the
    FFT, and the largest of those wins.
    """
    window = settings.window_size
    per_cycle = 16 if fine else 4
    least = max(
        math.ceil(per_cycle * settings.max_frequency * window - 1e-6),
        math.ceil(16 * settings.nw),
        _FEWEST_BINS,
    )
    check_bins(least, window / least)
    candidates = [next_fast_len(least, real=True)]
    while (larger := next_fast_len(candidates[-1] + 1, real=True)) <= 2 * least:
        candidates.append(larger)

    def flaws(n_bins: int) -> tuple[bool, bool, bool, int]:
        return (
            not fine and whole(1000 * window / n_bins) in (None, 0),
            whole(n_bins * settings.overlap) is None,
            whole(n_bins / window / settings.frequency_resolution) is None,
            n_bins,
        )

    widest = int(1000 * window / least)
    for milliseconds in range(widest, max(widest // 2, widest - 1000), -1):
        if (n_bins := whole(1000 * window / milliseconds)) and not fine:
            candidates.append(n_bins)
    return window / min(candidates, key=flaws)


def window_bins(settings: Settings, bin_size: float) -> int:
    """Return the bins in a window, refusing a bin size that does not suit the settings."""
    n_bins = whole(settings.window_size / bin_size, 1e-6 * settings.window_size / bin_size)
    if not n_bins:
        raise ValueError(
            f"window_size must be a whole number of bins, but {settings.window_size:g} s is "
            f"{settings.window_size / bin_size:.6g} times the bin_size of {bin_size:g} s"
        )
    if settings.max_frequency > 0.5 / bin_size * (1 + 1e-9):
        raise ValueError(
            f"max_frequency is {settings.max_frequency:g} Hz, but a bin_size of {bin_size:g} s "
            f"holds only up to {0.5 / bin_size:g} Hz. Lower one of them"
        )
    if n_bins <= 2 * settings.nw:
        raise ValueError(
            f"nw={settings.nw:g} needs more than {2 * settings.nw:g} bins in a window; there are "
            f"{n_bins}. Use a longer window_size, a smaller bin_size or a lower nw"
        )
    return n_bins


def channel_index(channel: Any, names: Sequence[str]) -> int:
    """Return the number of a channel that is given by number or by name."""
    if isinstance(channel, str):
        if channel not in names:
            raise ValueError(f"no channel is named {channel!r}; there are {listing(names)}")
        return names.index(channel)
    if isinstance(channel, bool) or not isinstance(channel, Integral):
        raise TypeError(f"a channel is given by index or name; got {channel!r}")
    if not -len(names) <= int(channel) < len(names):
        raise ValueError(
            f"channel {channel} is out of range; there are {len(names)}: {listing(names)}"
        )
    return int(channel) % len(names)


def resolve_pairs(pairs: Any, names: Sequence[str], n_ensembles: int) -> list[Pair]:
    """Return the distinct pairs that `pairs` names, in the order and direction given."""
    example = "'spike-lfp' or a list of channel pairs, such as [(0, 2), ('CA1', 'lfp')]"
    if isinstance(pairs, str) and pairs == SPIKE_LFP:
        pairs = [pairs]
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise TypeError(f"pairs must be {example}; got {pairs!r}")
    found: list[Pair] = []
    for pair in pairs:
        if isinstance(pair, str) and pair == SPIKE_LFP:
            if not 0 < n_ensembles < len(names):
                raise ValueError("pairs='spike-lfp' needs both units and an LFP")
            found += product(range(n_ensembles), range(n_ensembles, len(names)))
        elif not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise ValueError(f"pairs must be {example}; it holds {pair!r}")
        else:
            try:
                found.append((channel_index(pair[0], names), channel_index(pair[1], names)))
            except (TypeError, ValueError) as error:
                raise type(error)(f"pairs: {error}") from None
    if not found:
        raise ValueError(f"pairs is empty; it must be {example}")
    return list(dict.fromkeys(found))


def check_pairs(n_channels: int, n_pairs: int, streams: bool) -> None:
    """Refuse too many pairs."""
    if n_pairs > (limit := _MAX_POOLED_PAIRS if streams else _MAX_PAIRS):
        raise ValueError(
            f"{n_channels} channels make {n_pairs:,} pairs, past the limit of {limit:,}. "
            f"{'Name' if streams else f'Use {_AVERAGE}name'} the ones you need in `pairs`, or "
            "pass fewer channels"
        )


def check_size(
    grid: WindowGrid,
    n_signals: int,
    n_channels: int,
    n_pairs: int,
    streams: bool,
    could_stream: bool,
) -> bool:
    """Refuse too large a result or signals; return whether to work in single precision."""
    per_window = grid.n_frequencies * (8 * n_channels + 16 * n_pairs)
    size = (grid.n_windows + grid.n_segments) * per_window  # spectra and sums
    sizes = {"the result": 7 * per_window if streams else size / 2}
    if not streams:
        per_segment = 8 * grid.window_bins + 16 * grid.n_tapers * grid.n_frequencies
        sizes["the resampled signals"] = n_signals * grid.n_segments * per_segment
    first_way = _AVERAGE if could_stream and not streams else ""
    last_way = "" if streams else ", or a shorter span"
    for name, needed in sizes.items():
        if needed > _MAX_BYTES:
            raise ValueError(
                f"{name} would take {needed / GIB:.1f} GiB, past the limit of {_MAX_BYTES // GIB} "
                f"GiB. Use {first_way}fewer channels or `pairs`, a coarser frequency_resolution "
                f"or a lower max_frequency{last_way}"
            )
    return size > SINGLE_PRECISION_FROM
