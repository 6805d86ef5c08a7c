"""
Inside an Elephant script
=========================

One more call adds latent coherence to a script that uses ``spike_field_coherence``. The simulated
unit has a true coherence of 0.64, which the star marks. Elephant's value lies far below it, because
it counts the noise of spiking as part of the unit's power.
"""

import matplotlib.pyplot as plt
import quantities as pq
from elephant.conversion import BinnedSpikeTrain
from elephant.sta import spike_field_coherence

from elephant_ppmt import plots, ppmt_evolutionary_spectrum, simulate

recording = simulate.coupling(seed=1, n_units=1, firing_rate=10, coherence=0.64)
(spiketrain,), (lfp,) = recording.spiketrains["units"], recording.signals

# The script as it was.
binned = BinnedSpikeTrain(spiketrain, bin_size=lfp.sampling_period.rescale(pq.s))
classical, frequencies = spike_field_coherence(lfp, binned, nperseg=2500)

# The one call to add.
result = ppmt_evolutionary_spectrum(spiketrain, lfp, window_size=4 * pq.s, max_frequency=25 * pq.Hz)

ax = plots.coherence(result, 0, "lfp")
ax.plot(frequencies.magnitude, classical.magnitude[:, 0], label="spike_field_coherence")
ax.plot(8, 0.64, "k*", label="truth at the peak")
ax.legend(fontsize="x-small")
plt.savefig("elephant_script.png", dpi=120)
