"""What a saved file says about its tables, for a reader without this package."""

from __future__ import annotations

TABLES = ("result", "frequencies", "windows", "channels", "signals", "psd", "csd")
MODULE_ABOUT = (
    "Evolutionary spectra from elephant-ppmt. The tables 'psd' and 'csd' have one row per channel "
    "and per pair of 'channels', over the axes in 'windows' and 'frequencies'. Densities are "
    "one-sided and per hertz, csd is E[conj(X_i) X_j], and coherence is |csd|^2 / (psd_i psd_j). "
    "NaN marks a window without data. The tables listed in 'signals' serve the statistics. Each "
    "stacks layers of one row per channel or pair, in the order that the entry 'profiles' gives, "
    "and its values are in the channels' own units."
)

_BY_ROW = "For statistics, one layer per window of each trial:"
_COUNTS = "independent rows, their relative noise, usable rows and spikes"
MEASURES = {
    "psd": "Power spectral density; an ensemble's is that of its latent process.",
    "csd": "Cross-spectral density.",
    "profiles": (
        "For statistics, by channel and frequency. Layers: independent tapers, noise floor, its "
        "scatter, the common share of that, its bias, evoked power, and how far rows were scaled "
        "by their own rate."
    ),
    "raw_psd": f"{_BY_ROW} each channel's power with its spiking noise.",
    "shared_psd": f"{_BY_ROW} each ensemble's power without that noise, times its weight.",
    "row_weights": (
        f"{_BY_ROW} each channel's 1 if usable, weight in cross-products, weight in shared power, "
        "variance of that, and spikes."
    ),
    "raw_csd": f"{_BY_ROW} each pair's cross-products.",
    "pair_tapers": (
        "For statistics, by pair and frequency. Layers: independent tapers in a row, the same in "
        "a sum of rows, and the effective distance to the next frequency."
    ),
    "channel_spectra": (
        "For statistics, by channel and frequency. Layers: pooled power without spiking noise, "
        "the part that the exponential link adds, and power with the noise."
    ),
    "channel_counts": f"For statistics, by channel: {_COUNTS}.",
    "pooled_csd": "For statistics, by pair and frequency: the unbiased pooled cross-spectrum.",
    "pair_spectra": (
        "For statistics, by pair and frequency. Layers: the cross-spectrum's variance without "
        "coupling, its degrees of freedom, classical coherence, the effective distance to the "
        "next frequency, and each channel's power in the rows that both have."
    ),
    "pair_counts": f"For statistics, by pair: each channel's {_COUNTS}.",
}
