"""What a saved file says about its tables, for a reader without this package."""

from __future__ import annotations

TABLES = (
    *("result", "frequencies", "windows", "channels", "signals", "psd", "csd"),
    *("spike_trains", "spikes", "intervals"),
)
MODULE_ABOUT = (
    "Evolutionary spectra from elephant-ppmt. The tables 'psd' and 'csd' have one row per channel "
    "and per pair of 'channels', over the axes in 'windows' and 'frequencies'. Densities are "
    "one-sided and per hertz, csd is E[conj(X_i) X_j], and coherence is |csd|^2 / (psd_i psd_j). "
    "NaN marks a window without data. The tables 'spikes' and 'samples', if they are there, hold "
    "the data that was analysed. The others that 'signals' lists serve the statistics."
)

_SUMS = "For statistics, summed over each block of time:"
MEASURES = {
    "psd": "Power spectral density; an ensemble's is that of its latent process.",
    "csd": "Cross-spectral density.",
    "spikes": "The spikes that were analysed, unit after unit. Trials follow each other.",
    "samples": "The decimated signals, each less a constant. NaN marks unusable time.",
    "fingerprints": "Hashes by which two results of the same data are known.",
    "entry_profiles": "For statistics: noise floors, and what else holds for all windows.",
    "block_power": f"{_SUMS} power, with its spiking noise.",
    "block_shared": f"{_SUMS} power, without that noise.",
    "block_summed_power": f"{_SUMS} the power of the summed spikes.",
    "block_summed_cross": f"{_SUMS} each pair's cross-products, of the summed spikes.",
    "block_counts": f"{_SUMS} windows, relative rate, product of rates, and spikes.",
    "block_cross": f"{_SUMS} each pair's cross-products.",
    "block_joint_rates": f"{_SUMS} the product of each pair's relative rates.",
    "unit_cross": f"{_SUMS} each unit's cross-products with another channel.",
    "unit_power": "For statistics: each unit's power in all windows.",
    "unit_counts": f"{_SUMS} each unit's spikes and relative rates.",
    **dict.fromkeys(
        (
            *("profiles", "raw_psd", "shared_psd", "row_weights", "raw_csd", "pair_tapers"),
            *("channel_spectra", "channel_counts", "pooled_csd", "pair_spectra", "pair_counts"),
            *("channel_profiles", "power_sums", "shared_sums", "summed_power_sums", "count_sums"),
            *("cross_sums", "summed_cross_sums", "joint_rates", "row_trials", "taper_counts"),
            "pair_entries",
        ),
        "For statistics, as an earlier format kept them.",
    ),
}
