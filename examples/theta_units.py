"""
Which units couple to theta?
============================

Sixty simulated bursty units follow one rhythm, each with its own strength and phase. The table has
a row for each, and the figure shows them by strength and by phase. Grey units are not significant.
"""

import quantities as pq

from elephant_ppmt import plots, ppmt_evolutionary_spectrum, simulate

recording = simulate.coupling(seed=0, n_units=60, bursts=0.4, gain_range=(0, 1.2), phase_spread=1)
units = {f"unit {n}": train for n, train in enumerate(recording.spiketrains["units"])}

result = ppmt_evolutionary_spectrum(
    units,
    recording.signals,
    window_size=4 * pq.s,
    max_frequency=25 * pq.Hz,
    pairs="spike-lfp",
    average=True,
)
table = result.band(6, 10)
print(table.query("q < 0.05").nlargest(5, "coupled_power")[["channel_i", "coupled_power", "phase"]])
plots.band(table).savefig("theta_units.png", dpi=110)
