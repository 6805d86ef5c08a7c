"""`read_nwb`: an NWB file as a Block that goes straight into the estimator."""

from __future__ import annotations

from collections.abc import Sequence

import neo
import quantities as pq

from ..basics.argument_types import Criteria, Frequency, NWBSource, Selection
from ..basics.notes import Note, warn_once
from ..basics.physical_units import optional_hertz
from ..preprocessing.trials import cut_block
from .session import Reading, read_uncut


def read_nwb(
    source: NWBSource,
    *,
    units: Selection | None = None,
    group_by: str | None = None,
    lfp: str | Sequence[str] | None = "auto",
    channels: Selection | None = None,
    lfp_source: NWBSource | Sequence[NWBSource] | None = None,
    trials: str | None = None,
    t_start: pq.Quantity | None = None,
    t_stop: pq.Quantity | None = None,
    units_table: str | None = None,
    trial_where: Criteria | None = None,
    align: str | None = None,
    around: tuple[pq.Quantity, pq.Quantity] | None = None,
    max_frequency: Frequency | None = None,
) -> neo.Block:
    """Read spikes and LFP from an NWB file, for `ppmt_evolutionary_spectrum`.

    Parameters
    ----------
    source : path, URL or pynwb.NWBFile
        An HDF5 file, a Zarr folder, an http(s) link such as DANDI's, or an open file.
    units : list of int, or dict, optional
        Unit ids, or criteria on columns of the units or their electrodes. A criterion is a
        value, a list of values or a predicate: ``{"quality": "good", "snr": lambda x: x > 2}``.
        Text matches in any letter case. Default: all units. ``[]`` reads signals alone.
    group_by : str, optional
        Such a column. Each of its values makes one ensemble; "id" gives each unit its own.
        Default: one ensemble.
    lfp : str, list of str or None
        The name or path of a series in volts, "auto" for the only LFP if there is one, or None.
        With several series, each channel is named by its probe, its region and its column.
    channels : list of int, or dict, optional
        Column numbers of each series, or criteria on the electrodes, such as ``{"id": [40]}``.
    lfp_source : path, URL, pynwb.NWBFile or list of them, optional
        Other files that hold the series. Their times are moved to the clock of `source`, with a
        warning if that shifts them.
    trials : str, optional
        An intervals table such as "trials", an events table, or a series with timestamps. Each
        row, or each event with `around`, makes one Segment. Only their samples are read.
    t_start, t_stop : Quantity, optional
        The span to read. Trials that are not wholly within it are left out.
    units_table : str, optional
        Name or path of the Units table, where a file has several.
    trial_where : dict, optional
        Criteria on the columns of `trials`, as for `units`. Any of a row's tags may match.
    align : str, optional
        What holds the event that becomes time 0 of each trial: a column of `trials`, which may be
        ragged, or an events table or series whose times lie within the trials.
    around : (Quantity, Quantity), optional
        The span to take around that event, or else around each row's start, in place of the row's.
    max_frequency : Quantity or float, optional
        The highest frequency that will be analysed. The LFP is then decimated while it is read,
        to about five times that, so that a whole probe fits into memory. Artefacts and clipping
        are still found at the full rate. Leave it out if you need `remove_spike_leakage`.

    Returns
    -------
    neo.Block
        With the LFP in volts, one Group per ensemble if `group_by` is given, and unusable time
        as an Epoch that the estimator honours.

    See Also
    --------
    read_series : Behaviour from the same file.
    elephant_ppmt.ppmt_evolutionary_spectrum : Takes the Block.

    Examples
    --------
    >>> block = read_nwb("ppmt-demo/recording.nwb", group_by="location", max_frequency=25)
    >>> [group.name for group in block.groups], len(block.segments[0].spiketrains)
    (['CA1'], 20)
    >>> trials = read_nwb("ppmt-demo/recording.nwb", trials="trials", align="cue_time")
    >>> print(len(trials.segments), trials.segments[0].t_start)
    40 -2.0 s
    """
    notes: list[Note] = []
    reading = Reading(
        units=units,
        group_by=group_by,
        lfp=lfp,
        channels=channels,
        lfp_source=lfp_source,
        units_table=units_table,
        t_start=t_start,
        t_stop=t_stop,
        trials=trials,
        trial_where=trial_where,
        align=align,
        around=around,
        max_frequency=optional_hertz(max_frequency, "max_frequency"),
    )
    block, cuts = read_uncut(source, reading, notes)
    block = block if cuts is None else cut_block(block, cuts, notes)
    warn_once(notes)
    return block
