"""Refuse a job that is too large, before it allocates."""

from __future__ import annotations

from ..multitaper.layout import Layout

GIB = 2**30
SINGLE_PRECISION_FROM = 1 * GIB  # of the spectra and sums, as if each row's were kept
MOST_KEPT_BYTES = 2 * GIB  # of decimated signals, in a result that has no windows
_MAX_BYTES = 8 * GIB
_MAX_PAIRS, _MAX_POOLED_PAIRS = 20_000, 200_000
_AVERAGE = "average=True, which keeps no windows, or "


def check_pairs(n_channels: int, n_pairs: int, streams: bool) -> None:
    """Refuse too many pairs."""
    if n_pairs > (limit := _MAX_POOLED_PAIRS if streams else _MAX_PAIRS):
        raise ValueError(
            f"{n_channels} channels make {n_pairs:,} pairs, past the limit of {limit:,}. "
            f"{'Name' if streams else f'Use {_AVERAGE}name'} the ones you need in `pairs`, or "
            "pass fewer channels"
        )


def check_size(
    layout: Layout, n_signals: int, n_channels: int, n_pairs: int, streams: bool, could_stream: bool
) -> bool:
    """Refuse too large a result or signals; return whether to work in single precision."""
    per_window = layout.n_frequencies * (8 * n_channels + 16 * n_pairs)
    size = (layout.n_windows + layout.n_rows) * per_window  # spectra and evidence
    sizes = {"the result": 7 * per_window if streams else size / 2}
    if not streams:
        per_row = 8 * layout.window_bins + 16 * layout.n_tapers * layout.n_frequencies
        sizes["the resampled signals"] = n_signals * layout.n_rows * per_row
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
