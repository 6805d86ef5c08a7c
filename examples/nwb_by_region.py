"""
A coherogram for each brain region
==================================

When does each region couple to the LFP? Run ``python nwb_by_region.py FILE`` on your own NWB file.
Without a file, the script simulates one in which CA1 couples throughout, and CA3 from halfway.
"""

import datetime
import sys

import matplotlib.pyplot as plt
import pynwb
import quantities as pq

from elephant_ppmt import plots, ppmt_evolutionary_spectrum, read_nwb, simulate


def simulated_file() -> pynwb.NWBFile:
    """Return an NWB file with units in two regions and one LFP channel."""
    nwbfile = pynwb.NWBFile("Simulated", "example", datetime.datetime.now(datetime.UTC))
    probe = nwbfile.create_electrode_group("probe", "", "", nwbfile.create_device(name="none"))
    for row, (region, onset) in enumerate({"CA1": None, "CA3": 150 * pq.s}.items()):
        recording = simulate.coupling(seed=2, firing_rate=1 + row, onset=onset)  # one seed, one LFP
        nwbfile.add_electrode(group=probe, location=region)
        for train in recording.spiketrains["units"]:
            nwbfile.add_unit(spike_times=train.magnitude, electrodes=[row])
    electrodes = nwbfile.create_electrode_table_region([0], "The electrode in CA1")
    nwbfile.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="LFP",
            data=recording.signals[0].magnitude,
            electrodes=electrodes,
            rate=1250.0,
            conversion=1e-6,
        )
    )
    return nwbfile


block = read_nwb(
    sys.argv[1] if sys.argv[1:] else simulated_file(), group_by="location", channels=[0]
)
regions = [group.name for group in block.groups]
result = ppmt_evolutionary_spectrum(
    block,
    window_size=4 * pq.s,
    max_frequency=25 * pq.Hz,
    pairs="spike-lfp",
)

_, axes = plt.subplots(
    len(regions), figsize=(7, 3 * len(regions)), layout="constrained", squeeze=False
)
for region, ax in zip(regions, axes[:, 0], strict=True):
    plots.coherogram(result, region, -1, ax=ax)
plt.savefig("nwb_by_region.png", dpi=120)
