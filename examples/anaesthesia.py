"""
The paper's anaesthesia analysis
================================

Do the slow rhythms of the LFP show in 25 very sparse units? The paper's recording is not public, so
this one is simulated with its settings. Rhythms at 0.5 and 1.1 Hz start at the dashed line.

Each row is one method. The spectrum of the spikes themselves, in the top row, is mostly noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

from elephant_ppmt import Published, simulate

recording = simulate.anaesthesia(seed=0)
published = recording.estimate(method=Published(alpha=0.85, rho=0.02))
calibrated = recording.estimate()
rows = {
    "psth": recording.estimate(method="psth").psd(0),
    "state-space": recording.estimate(method="state-space").psd(0),
    "published": published.psd(0),
    "calibrated": calibrated.psd(0),
    "LFP": calibrated.psd("lfp"),
    "cross, published": published.csd(0, "lfp"),
    "cross, calibrated": calibrated.csd(0, "lfp"),
}

figure, axes = plt.subplots(
    7, 2, figsize=(9, 11), sharex="col", width_ratios=(2, 1), layout="constrained"
)
times, frequencies = (axis.magnitude for axis in (calibrated.times, calibrated.frequencies))
for (left, right), (name, signal) in zip(axes, rows.items(), strict=True):
    size = np.abs(signal.magnitude)
    image = left.pcolormesh(
        times, frequencies, 10 * np.log10(size.T / size.max()), vmin=-35, vmax=0
    )
    left.axvline(200, color="white", linestyle="--")
    left.set_ylabel(f"{name}\nFrequency (Hz)")
    window = size[signal.time_index(500 * pq.s)]
    right.plot(frequencies, window / window.max())
axes[0, 0].set_title("Induction at the dashed line")
axes[0, 1].set_title("480 to 520 s, normalised")
axes[-1, 0].set_xlabel("Time (s)")
axes[-1, 1].set_xlabel("Frequency (Hz)")
figure.colorbar(image, ax=axes[:, 0], label="dB from the panel's peak", shrink=0.4)
figure.suptitle("Simulated anaesthesia: 25 units at 0.17 spikes/s")
plt.savefig("anaesthesia.png", dpi=80)
