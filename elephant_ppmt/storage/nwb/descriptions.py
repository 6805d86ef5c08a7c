"""What a saved file says about its tables, for a reader without this package."""

from __future__ import annotations

TABLES = ("result", "frequencies", "windows", "channels", "signals", "psd", "csd")
MODULE_ABOUT = (
    "Evolutionary spectra from elephant-ppmt. The tables 'psd' and 'csd' have one row per channel "
    "and per pair of 'channels', over the axes in 'windows' and 'frequencies'. Densities are "
    "one-sided and per hertz, csd is E[conj(X_i) X_j], and coherence is |csd|^2 / (psd_i psd_j). "
    "NaN marks a window without data. The tables listed in 'signals' serve the statistics. Each "
    "stacks layers of one row per channel or pair, in the order that the entry "
    "'channel_profiles' gives, and its values are in the channels' own units."
)

_SUMS = "For statistics, one layer per window of each trial, or per block of those if pooled:"
MEASURES = {
    "psd": "Power spectral density; an ensemble's is that of its latent process.",
    "csd": "Cross-spectral density.",
    "channel_profiles": (
        "For statistics, by channel and frequency. Layers: noise floor, scatter of shared power, "
        "error of the floor, evoked power, and 1 if the power is that of a firing rate."
    ),
    "power_sums": f"{_SUMS} each channel's power with its spiking noise.",
    "shared_sums": f"{_SUMS} each channel's power without that noise.",
    "summed_power_sums": f"{_SUMS} the power of each channel's summed spikes.",
    "count_sums": f"{_SUMS} each channel's usable rows, relative rate, rate product and spikes.",
    "cross_sums": f"{_SUMS} each pair's cross-products.",
    "summed_cross_sums": f"{_SUMS} each pair's cross-products, of the summed spikes.",
    "joint_rates": f"{_SUMS} the product of each pair's relative rates.",
    "row_trials": "For statistics: the trial of each layer of the sums.",
    "taper_counts": "For statistics, by channel and then pair: a window's independent tapers.",
    "pair_entries": "For statistics, by pair: the row of each channel within a layer of the sums.",
    **dict.fromkeys(
        (
            *("profiles", "raw_psd", "shared_psd", "row_weights", "raw_csd", "pair_tapers"),
            *("channel_spectra", "channel_counts", "pooled_csd", "pair_spectra", "pair_counts"),
        ),
        "For statistics, as an earlier format kept them.",
    ),
}
