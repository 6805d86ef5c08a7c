"""The result: a Neo Block with accessors."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast, overload

import neo
import numpy as np
import quantities as pq

from elephant_ppmt_adapters.diagnostics import listing
from elephant_ppmt_adapters.neo_types import Channel, ChannelPairs, Frequency
from elephant_ppmt_adapters.physical_units import optional_seconds

from ..core.block_sums import Key
from ..core.numerics import coherence_of
from ..core.options import check_level, check_switch
from ..core.parallel import single_threaded_blas
from ..core.time_course import WindowSpectra
from ..core.windows import Pair
from ..io import files
from ..io.annotations import check_format, diagnostics_table, duplicates_table, restore_annotations
from ..io.neo_block import find_signal, signal_labels, stored
from ..io.nix import undo_nix
from ..io.packing import analysis_of, has_statistics, with_segments
from ..prepare.methods import calibrated_options
from ..prepare.settings import channel_index
from ..stats import pointwise
from .averaging import average_groups, average_into, split_trials
from .convert import spectral_matrix, to_dataset
from .coupled_power import coupled_power_map
from .groups import Grouping
from .measures import CouplingTable, LockingTable, RhythmTable
from .peaks import peak_table
from .tables import table_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class EvolutionarySpectrum(neo.Block):
    """The cross-spectral matrix of some channels, for each window and frequency.

    Its Segment holds one AnalogSignal of shape (window, frequency) per pair i <= j, and its
    annotations record how it was made. Channels are given by index or name. The accessors
    return new AnalogSignals of that shape, with `frequency` as an array annotation.

    Densities are one-sided and per hertz, as in `scipy.signal.csd`. An ensemble's latent
    process is in logits, so dimensionless. A window without usable data is a row of NaN.

    See Also
    --------
    ppmt_evolutionary_spectrum : Makes one.
    load : Reads a saved one.

    Examples
    --------
    >>> from elephant_ppmt import simulate
    >>> recording = simulate.coupling(seed=0)
    >>> result = recording.estimate()
    >>> result.channel_names, result.times.shape, result.frequencies.shape
    (['units', 'lfp'], (75,), (100,))
    """

    @classmethod
    def from_block(cls, block: neo.Block) -> EvolutionarySpectrum:
        """Return a copy, with the accessors, of a result that Neo has read as a plain Block.

        Parameters
        ----------
        block : neo.Block
            A saved result, as `neo.NixIO` reads it.

        Returns
        -------
        EvolutionarySpectrum
            A copy; the Block is left as it is.

        See Also
        --------
        load : The same, from a path.

        Examples
        --------
        >>> import neo
        >>> recording.estimate(max_frequency=2, average=True).save("by_neo.nix", data=False)
        >>> with neo.NixIO("by_neo.nix", "ro") as file:
        ...     EvolutionarySpectrum.from_block(file.read_block()).channel_names
        ['units', 'lfp']
        """
        if not isinstance(block, neo.Block):
            raise TypeError(f"block must be a neo.Block; got {type(block).__name__}")
        return adopt(copy.deepcopy(block), "the Block")

    @property
    def channel_names(self) -> list[str]:
        """The ensembles in order, then the columns of the signals."""
        return list(self.annotations["channel_names"])

    @property
    def pairs(self) -> list[Pair]:
        """The pairs i < j that have a cross-spectrum."""
        return sorted(stored(self, "csd"))

    @property
    def frequencies(self) -> pq.Quantity:
        """The frequency grid, shape (frequency,)."""
        return find_signal(self, "psd").array_annotations["frequency"].copy()

    @property
    def has_statistics(self) -> bool:
        """Whether the method gives tests and intervals."""
        return has_statistics(self)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """What the analysis warned of, with the columns `code`, `channel` and `message`.

        A cause has a row for each channel that it concerns, or one row without a channel. The
        table is saved with the result. It is empty for results of releases before 0.4.
        """
        return diagnostics_table(self.annotations)

    @property
    def duplicates(self) -> pd.DataFrame:
        """The pairs of an ensemble's units that share spikes or bursts, as if sorted twice.

        The columns are `channel`, `unit_a`, `unit_b`, `n_spikes` (that the repair gives from one of
        the two to the other) and `repaired`. It lists all such pairs, also where they are too few
        for a warning. It is empty for results of releases before 0.5.
        """
        return duplicates_table(self.annotations)

    @property
    def times(self) -> pq.Quantity:
        """The window centres, shape (window,)."""
        return find_signal(self, "psd").times.rescale(pq.s)

    def psd(self, i: Channel) -> neo.AnalogSignal:
        """Return the power spectral density of a channel.

        Parameters
        ----------
        i : int or str
            The channel, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), in the channel's unit squared per hertz. An ensemble's is
            that of its latent process, in 1/Hz.

        See Also
        --------
        psd_interval : Its limits.
        rhythm : The power and frequency in a band.

        Examples
        --------
        >>> print(result.psd("lfp").dimensionality)
        uV**2/Hz
        """
        pair = self._pair(i, i)
        signal = self._spectrum(pair)
        return self._signal("psd", pair, signal.magnitude.copy(), signal.units)

    def csd(self, i: Channel, j: Channel) -> neo.AnalogSignal:
        """Return the cross-spectral density E[conj(X_i) X_j].

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), complex, in the product of the channels' units per hertz.

        See Also
        --------
        matrix : All pairs in one array.
        scipy.signal.csd : The same conventions.

        Examples
        --------
        >>> print(result.csd("units", "lfp").dimensionality)
        uV/Hz
        """
        pair = self._pair(i, j)
        return self._signal("csd", pair, self._cross(pair), self._spectrum(pair).units)

    def coherence(self, i: Channel, j: Channel) -> neo.AnalogSignal:
        """Return the magnitude-squared coherence, from 0 to 1.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), corrected for the spiking noise of any ensemble.

        See Also
        --------
        determined : Where it is a measurement.
        band : One coherence for a band.

        Examples
        --------
        >>> coherence = result.average().coherence("units", "lfp")
        >>> print(f"{coherence.magnitude[0, result.frequencies == 8].item():.1f}")
        0.7
        """
        pair = self._pair(i, j)
        return self._signal("coherence", pair, self._coherence(pair))

    def phase(self, i: Channel, j: Channel) -> neo.AnalogSignal:
        """Return the phase of the cross-spectrum in radians. It is negative when j lags i.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), from -pi to pi.

        See Also
        --------
        band : One phase for a band, with its interval.

        Examples
        --------
        >>> phase = result.average().phase("units", "lfp")
        >>> print(f"{phase.magnitude[0, result.frequencies == 8].item():.1f}")
        -0.8
        """
        pair = self._pair(i, j)
        return self._signal("phase", pair, np.angle(self._cross(pair)), pq.rad)

    def coupled_power(
        self, i: Channel, j: Channel, *, span: pq.Quantity | None = None
    ) -> neo.AnalogSignal:
        """Return the map of the power of i that j explains, per hertz.

        Its sum over a band is about the `coupled_power` of `band`. It needs no latent power of i,
        so a single unit has it too, and the firing rate does not bias it. It comes from products of
        different trials, or of windows that do not overlap, and may be negative. Where a point has
        few spikes it is noisy, and the brightest points are noise: `cluster_test` tells which are
        not.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name: usually an ensemble, and then a signal.
        span : Quantity, optional
            The time that each point pools, rounded up to whole steps. Default: one window in 8
            trials or more. Otherwise it is enough for 500 spikes, and for 15 windows that do not
            overlap.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), in 1/Hz if i is an ensemble, with the annotation `span`. A
            point is NaN unless 5 trials or windows with a spike lie behind it. If j is an ensemble,
            the map is NaN at the frequencies where j shows no latent power.

        See Also
        --------
        elephant_ppmt.cluster_test : Tests the map.
        band : One value for a band, with its confidence interval.

        Examples
        --------
        >>> density = result.coupled_power("units", "lfp")
        >>> in_band = (result.frequencies >= 6) & (result.frequencies <= 10)
        >>> print(f"{density.magnitude[:, in_band].sum(axis=1).mean() * 0.25:.1f}")  # 0.25 Hz a bin
        0.3
        """
        pair = self._pair(i, j)
        self._spectrum(pair)  # refuses a pair that was not estimated
        if pair[0] == pair[1]:
            raise ValueError(f"coupled power needs two different channels; got {i!r} twice")
        with single_threaded_blas():
            values, pooled = coupled_power_map(self, pair, optional_seconds(span, "span"))
        signal = self._signal(
            "coupled_power", pair, values, self._spectrum((pair[0], pair[0])).units
        )
        signal.annotate(span=pooled * pq.s)
        return signal

    def p_values(self, i: Channel, j: Channel, *, pooled: bool = False) -> neo.AnalogSignal:
        """Return the p-values of no coupling, not corrected for the search over points.

        It uses each window's own data, or if `pooled` all the windows behind a point. Where the
        smoother follows a change, it is the posterior probability of none, if that is less.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.
        pooled : bool
            Whether to test all the windows that are pooled at a point, and not its own window
            alone.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), one p-value for each point.

        See Also
        --------
        peaks : Coupled bands, corrected for the search.

        Examples
        --------
        >>> p = result.average().p_values("units", "lfp")
        >>> print(p.magnitude[0, result.frequencies == 8] < 0.001)
        [ True]
        """
        pair = self._pair(i, j)
        values = pointwise.window_p_values(*self._pair_spectra(pair), pooled)
        return self._signal("p_value", pair, values)

    def coherence_interval(
        self, i: Channel, j: Channel, level: float = 0.95
    ) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
        """Return the confidence interval of the coherence. Where that is unknown, it reaches 1.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        low, high : neo.AnalogSignal
            The confidence limits, each of shape (window, frequency).

        See Also
        --------
        determined : Where the interval is narrow enough to report.

        References
        ----------
        Efron, B. & Tibshirani, R. J. (1993). An Introduction to the Bootstrap. Chapman & Hall/CRC.

        Examples
        --------
        >>> low, high = result.average().coherence_interval("units", "lfp")
        >>> print(low.magnitude[0, 31].round(1), high.magnitude[0, 31].round(1))  # at 8 Hz
        0.6 0.7
        """
        check_level(level)
        pair = self._pair(i, j)
        limits = pointwise.window_coherence_interval(*self._pair_spectra(pair), float(level))
        return self._limits("coherence", pair, limits, self._coherence(pair), level)

    def determined(self, i: Channel, j: Channel) -> np.ndarray:
        """Return the mask (window, frequency) of the points whose coherence the data pins down.

        There each ensemble shows latent power, as much as the coupling needs, and the 95% interval
        is no wider than 0.5. Elsewhere `coherence` is no measurement.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.

        Returns
        -------
        numpy.ndarray of bool
            Shape (window, frequency).

        See Also
        --------
        coherence_interval : The limits themselves.

        Examples
        --------
        The simulated rhythm is at 8 Hz, and there is none at 20 Hz:

        >>> known = result.average().determined("units", "lfp")[0]
        >>> print(known[result.frequencies == 8], known[result.frequencies == 20])
        [ True] [False]
        """
        return pointwise.window_determined(*self._pair_spectra(self._pair(i, j)))

    def power_p_values(self, i: Channel) -> neo.AnalogSignal:
        """Return an ensemble's p-values of no latent power, from the windows behind each point.

        Parameters
        ----------
        i : int or str
            The ensemble, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), one p-value for each point, not corrected for the search.

        See Also
        --------
        rhythm : One test for a band.

        Examples
        --------
        >>> p = result.average().power_p_values("units")
        >>> print(p.magnitude[0, result.frequencies == 8] < 0.001)
        [ True]
        """
        pair = self._pair(i, i)
        self._check_latent(pair[0])
        values = pointwise.window_power_p_values(self._spectra(pair), pair[0])
        return self._signal("power_p_value", pair, values)

    def noise_floor(self, i: Channel) -> neo.AnalogSignal:
        """Return the spiking noise on top of an ensemble's `psd`, at its mean firing rate.

        Parameters
        ----------
        i : int or str
            The ensemble, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), in 1/Hz.

        See Also
        --------
        psd : The latent power, without this noise.

        Examples
        --------
        Poisson units that fire 40 spikes/s in all have a floor of 2 / 40 per hertz:

        >>> print(f"{result.average().noise_floor('units').magnitude[0, 15]:.2f}")  # at 4 Hz
        0.05
        """
        pair = self._pair(i, i)
        self._check_latent(pair[0])
        signal, sums = self._spectrum(pair), analysis_of(self).spectra[pair[0]].sums
        floor = sums.profiles.floor[sums.index[pair[0]]]
        return self._signal("noise_floor", pair, floor + 0 * signal.magnitude, signal.units)

    def classical_coherence(self, i: Channel, j: Channel) -> neo.AnalogSignal:
        """Return the ordinary multitaper coherence of the summed spikes, with their noise left in.

        Each window has its own value, from all its trials, unless `time_smoothing` is a number.

        Parameters
        ----------
        i, j : int or str
            The two channels, by index or name.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), magnitude-squared.

        See Also
        --------
        coherence : Corrected for the spiking noise.

        References
        ----------
        Thomson, D. J. (1982). Spectrum estimation and harmonic analysis. Proceedings of the IEEE,
        70(9), 1055-1096.

        Examples
        --------
        >>> classical = result.average().classical_coherence("units", "lfp")
        >>> print(f"{classical.magnitude[0, result.frequencies == 8].item():.1f}")
        0.5
        """
        pair = self._pair(i, j)
        values = pointwise.classical_coherence(*self._pair_spectra(pair, classical=True))
        return self._signal("classical_coherence", pair, values)

    def psd_interval(
        self, i: Channel, level: float = 0.95
    ) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
        """Return the confidence interval of the power spectral density.

        Parameters
        ----------
        i : int or str
            The channel, by index or name.
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        low, high : neo.AnalogSignal
            The confidence limits, each of shape (window, frequency), in the unit of `psd`.

        See Also
        --------
        power_p_values : The test of no latent power.

        References
        ----------
        Percival, D. B. & Walden, A. T. (1993). Spectral Analysis for Physical Applications.
        Cambridge University Press.

        Examples
        --------
        >>> low, high = result.average().psd_interval("units")
        >>> print(low.magnitude[0, 31].round(1), high.magnitude[0, 31].round(1))  # at 8 Hz
        0.2 0.3
        """
        check_level(level)
        pair = self._pair(i, i)
        limits = pointwise.window_power_interval(self._spectra(pair), pair[0], float(level))
        signal = self._spectrum(pair)
        return self._limits("psd", pair, limits, signal.magnitude, level, signal.units)

    def pooled_time(self, i: Channel, j: Channel | None = None) -> neo.AnalogSignal:
        """Return the span of time behind each point of a channel's power, or of a pair's coherence.

        A point's value and tests hold for that span as a whole. Where it is long, the data was
        too little to place a change within it.

        Parameters
        ----------
        i : int or str
            The channel, by index or name.
        j : int or str, optional
            A second channel, for the coherence of the two. Default: the power of `i`.

        Returns
        -------
        neo.AnalogSignal
            Shape (window, frequency), in seconds.

        See Also
        --------
        Calibrated : Its `time_smoothing` sets the span.

        Examples
        --------
        Nothing changes in the simulated recording, so all of it lies behind each point:

        >>> print(result.pooled_time("units", "lfp").min())
        300.0 s
        """
        pair = self._pair(i, i if j is None else j)
        spectra = self._spectra(pair)
        annotations = self.annotations
        span = annotations["t_stop"] - annotations["t_start"]
        if isinstance(spectra, WindowSpectra):
            count = pointwise.pooled_windows(spectra, _key_of(pair))
            span = annotations["window_size"] * (1 + (count - 1) * (1 - annotations["overlap"]))
        values = np.where(np.isnan(self._spectrum(pair).magnitude), np.nan, span.magnitude)
        return self._signal("pooled_time", pair, values, pq.s)

    @overload
    def average(
        self,
        t_start: pq.Quantity | None = None,
        t_stop: pq.Quantity | None = None,
        *,
        by: None = None,
    ) -> EvolutionarySpectrum: ...

    @overload
    def average(
        self, t_start: pq.Quantity | None = None, t_stop: pq.Quantity | None = None, *, by: Grouping
    ) -> dict[Any, EvolutionarySpectrum]: ...

    def average(
        self,
        t_start: pq.Quantity | None = None,
        t_stop: pq.Quantity | None = None,
        *,
        by: Grouping | None = None,
    ) -> Any:
        """Return a result of one window that pools the windows lying wholly in a time span.

        It is estimated anew from the pooled data, and so are its statistics.

        Parameters
        ----------
        t_start, t_stop : Quantity, optional
            The span to pool. Default: all windows.
        by : duration, neo.Epoch, series, (series, bins), str, or a list of those, optional
            Pools each group of windows apart, as in `band`. Groups may be interleaved in time.

        Returns
        -------
        EvolutionarySpectrum or dict
            A result of one window. With `by`, a dict from each group's label to such a result; for
            several factors the label is a tuple.

        See Also
        --------
        band : Pools over frequencies too.
        elephant_ppmt.compare : Tests two spans against each other.

        Examples
        --------
        >>> result.average(t_start=100 * pq.s).psd("units").shape
        (1, 100)
        """
        span = optional_seconds(t_start, "t_start"), optional_seconds(t_stop, "t_stop")
        pooled = type(self)(rec_datetime=self.rec_datetime)
        average_into(pooled, self, *span)
        if by is None:
            return pooled
        return average_groups(pooled, by, partial(type(self), rec_datetime=self.rec_datetime))

    def split(self, by: str) -> dict[Any, EvolutionarySpectrum]:
        """Return a result for each condition of the trials, with its windows kept.

        Each is estimated anew from its own trials. With `subtract_evoked`, each loses its own mean.

        Parameters
        ----------
        by : str
            The name of an annotation of the trials.

        Returns
        -------
        dict
            From each value of the annotation, in sorted order, to its `EvolutionarySpectrum`.

        See Also
        --------
        elephant_ppmt.cluster_test : Tests where two conditions differ.
        average : Pools the windows.

        Examples
        --------
        >>> conditions = task.split("condition")
        >>> list(conditions), conditions["attend"].annotations["n_trials"]
        (['attend', 'ignore'], 40)
        """
        return split_trials(self, by, partial(type(self), rec_datetime=self.rec_datetime))

    def band(
        self,
        low: Frequency,
        high: Frequency,
        *,
        by: Grouping | None = None,
        pairs: ChannelPairs | None = None,
        per_unit: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return a table of the coupling in a band, pooled over all windows, with a row per pair.

        Parameters
        ----------
        low, high : Quantity or float
            The edges of the band. A bare number is in hertz.
        by : duration, neo.Epoch, series, (series, bins), str, or a list of those, optional
            Gives each group of windows its own row, from its own data. The notes list the
            groupings.
        pairs : list of (channel, channel), or "spike-lfp", optional
            Default: all that were estimated.
        per_unit : bool
            Gives each unit of a pair's first ensemble its own row, as if it had been passed alone.
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, or for each of its units and groups. The notes list the columns.

        See Also
        --------
        phase_locking : PLV and PPC in the same time.
        elephant_ppmt.compare_groups : Tests whether the groups differ.
        elephant_ppmt.summarize : Means over units and animals.

        Notes
        -----
        Columns are plain numbers in seconds, hertz and radians. Those marked * also have the
        confidence limits NAME_low and NAME_high, at `level`.

        channel_i, channel_j, kind_i, kind_j, n_units, n_spikes, firing_rate
            The pair; whether each is "spikes" or a "signal"; and the units, spikes and rate per
            unit of i in the time pooled.
        coupled_power*
            The power of i that j explains; for a unit, of its relative rate, and for an ensemble
            the mean of its units' by their spike counts. It needs no noise floor and is unbiased,
            so it may be negative. Compare units by it.
        coherence*, coherence_linear, classical_coherence
            That as a share of the latent power of i, NaN where undetermined; the same if the rate
            follows its drive linearly; and as a share of all its power. Between two ensembles
            they are the mean of both directions.
        phase*, delay*
            Of the summed spikes: the place in j's cycle, 0 at its peak; and the slope of the phase
            over frequency, positive when j lags i, which need not be a conduction time. It is NaN
            where the band is too narrow, the coupling too weak, or the phase no line.
        p, q
            One test of no coupling in the band, and Benjamini and Hochberg's q over the rows.

        With `by`, each group of windows has its own row, from its own data, with the columns group,
        group_value (its mean time or covariate) and seconds. `by` is a duration, for consecutive
        spans; a `neo.Epoch`, for its labels; a series of states, as `read_series` gives it;
        `(series, bins)`, for a covariate, with edges or a number of bins of equal time; or the name
        of an annotation of the trials. Bins also give the columns group_low and group_high. A list
        of these crosses them, and adds a column for each; that of a duration is named time.

        With `per_unit`, each unit of a pair's first ensemble has its own row, as if it had been
        passed alone. The column `unit` has its name, or else its place in the ensemble.

        References
        ----------
        Benjamini, Y. & Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
        powerful approach to multiple testing. Journal of the Royal Statistical Society B, 57(1),
        289-300.

        Examples
        --------
        >>> result.band(6, 10)[["coupled_power", "coherence", "phase"]].round(1)
           coupled_power  coherence  phase
        0            0.3        0.6   -0.8
        >>> result.band(6, 10, by=100 * pq.s)[["group", "seconds"]]
                  group  seconds
        0    0 to 100 s    100.0
        1  100 to 200 s    100.0
        2  200 to 300 s    100.0
        """
        return table_of(CouplingTable(self, low, high, pairs, level, per_unit), by)

    def rhythm(
        self,
        low: Frequency,
        high: Frequency,
        *,
        by: Grouping | None = None,
        channels: Sequence[Channel] | None = None,
        per_unit: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return a table of each channel's power and frequency in a band. It needs no pair.

        Parameters
        ----------
        low, high : Quantity or float
            The edges of the band. A bare number is in hertz.
        by : duration, neo.Epoch, series, (series, bins), str, or a list of those, optional
            Gives each group of windows its own row, as in `band`.
        channels : list of int or str, optional
            Default: all that were estimated.
        per_unit : bool
            Gives each unit of an ensemble its own row, as if it had been passed alone.
        level : float
            The confidence level, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each channel, or for each of its groups. The notes list the columns.

        See Also
        --------
        band : Coupling between channels.
        elephant_ppmt.compare_groups : Tests whether the groups differ.

        Notes
        -----
        Columns marked * also have the confidence limits NAME_low and NAME_high. `by` is as in
        `band`.

        channel, kind, n_units, n_spikes, firing_rate
            The channel; whether it is "spikes" or a "signal"; and its units, spikes and rate per
            unit in the time pooled.
        power*, power_unit
            The latent power in the band, which is unbiased and so may be negative; for a signal,
            its power. It includes whatever background lies under the rhythm.
        power_unfound
            The most that power may be too low, as sparse units' phases were not found.
        frequency*
            The centre of the band's most prominent peak, in hertz. It is NaN unless the spectrum
            clearly falls to both sides of a peak within the band.
        own_frequency*
            The same in the units' own spectra, in which busy units count most. Cells that precess
            run faster than their population. For a lone unit or a signal it is `frequency`.
        p, q
            The test of no latent power, and its q over the rows; NaN for a signal.

        References
        ----------
        Percival, D. B. & Walden, A. T. (1993). Spectral Analysis for Physical Applications.
        Cambridge University Press.

        Examples
        --------
        >>> result.rhythm(6, 10)[["channel", "frequency"]].round()
          channel  frequency
        0   units        8.0
        1     lfp        8.0
        """
        return table_of(RhythmTable(self, low, high, channels, level, per_unit), by)

    def phase_locking(
        self,
        low: Frequency,
        high: Frequency,
        *,
        by: Grouping | None = None,
        pairs: ChannelPairs | None = None,
        per_unit: bool = False,
        level: float = 0.95,
        uniform: bool = True,
    ) -> pd.DataFrame:
        """Return the classical measures of locking, for each pair of spikes and a signal.

        Parameters
        ----------
        low, high : Quantity or float
            The edges of the band. A bare number is in hertz.
        by : duration, neo.Epoch, series, (series, bins), str, or a list of those, optional
            Gives each group of windows its own row, as in `band`.
        pairs : list of (channel, channel), or "spike-lfp", optional
            Default: all pairs of an ensemble and a signal.
        per_unit : bool
            Gives each unit its own row.
        level : float
            The confidence level, between 0 and 1.
        uniform : bool
            Replaces each phase by its rank among the phases of the row's time. A wave that is no
            sine spends longer at some phases, so without this, spikes at random times seem locked.
            False takes the phases as they are, as Elephant does.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, or for each of its units and groups. The notes list the columns.

        See Also
        --------
        band : Coupled power and coherence in the same time.
        elephant_ppmt.plots.phase_histogram : The phases behind these numbers.

        Notes
        -----
        They come from the signal's phase at each spike, after a zero-phase Butterworth filter of
        order 4 and a Hilbert transform, in the time that `band` uses. An ensemble's spikes are
        taken together. `by` and `per_unit` are as in `band`, and so are the columns that name and
        count. Those marked * also have the confidence limits NAME_low and NAME_high, from blocks of
        time.

        plv*
            The phase-locking value, or mean resultant length. Few spikes raise it.
        ppc*
            The pairwise phase consistency, between spikes of different blocks of time. Neither
            the number of spikes nor bursts raise it.
        phase*
            The mean phase, 0 at the signal's peak.
        rayleigh_p
            Rayleigh's test. It takes spikes to be independent, so bursts make it too small.
        p, q
            The test of no locking by blocks of time, which does not, and its q over the rows.

        References
        ----------
        Lachaux, J.-P., Rodriguez, E., Martinerie, J. & Varela, F. J. (1999). Measuring phase
        synchrony in brain signals. Human Brain Mapping, 8(4), 194-208.

        Vinck, M., van Wingerden, M., Womelsdorf, T., Fries, P. & Pennartz, C. M. A. (2010). The
        pairwise phase consistency: A bias-free measure of rhythmic neuronal synchronization.
        NeuroImage, 51, 112-122.

        Siapas, A. G., Lubenov, E. V. & Wilson, M. A. (2005). Prefrontal phase locking to
        hippocampal theta oscillations. Neuron, 46(1), 141-151.

        Zar, J. H. (1999). Biostatistical Analysis, 4th edition. Prentice Hall.

        Examples
        --------
        >>> result.phase_locking(6, 10)[["plv", "ppc", "phase"]].round(1)
           plv  ppc  phase
        0  0.3  0.1   -0.8
        """
        return table_of(LockingTable(self, low, high, pairs, level, per_unit, uniform=uniform), by)

    def peaks(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of the bands in which pairs are coupled, with a row per pair and band.

        An uncoupled pair gets a row with a probability of `alpha` at most. `frequency` is the
        centre of the coupled power's peak, between `band_low` and `band_high`, and `p` is corrected
        for the search over frequencies, though not over pairs. The other columns are those of
        `band`; as the band was chosen for its coupling, a weak one's size is overstated.
        Frequencies at which a signal holds only what the tapers leak are not searched.

        Parameters
        ----------
        alpha : float
            The false positive rate for each pair, over all frequencies.

        Returns
        -------
        pandas.DataFrame
            A row for each pair and band.

        See Also
        --------
        band : For a band that was chosen beforehand.

        Examples
        --------
        >>> result.peaks()[["channel_i", "channel_j", "frequency"]].round()
          channel_i channel_j  frequency
        0     units       lfp        8.0
        """
        return peak_table(self, alpha)

    def to_xarray(self) -> xr.Dataset:
        """Return psd, csd, coherence and phase, over channel or pair, time and frequency.

        `csd` is complex, so write it with ``to_netcdf(path, auto_complex=True)``, and give that
        argument to ``xarray.open_dataset`` too.

        Returns
        -------
        xarray.Dataset
            With the variables `psd`, `csd`, `coherence` and `phase`, and the annotations as
            attributes.

        See Also
        --------
        matrix : A plain array.

        Examples
        --------
        >>> result.to_xarray()["coherence"].dims
        ('pair', 'time', 'frequency')
        """
        return to_dataset(self)

    def matrix(self) -> np.ndarray:
        """Return all of `csd` as a complex array of shape (window, frequency, channel, channel).

        Entry (i, j) is in unit_i * unit_j / Hz, where an ensemble's unit is 1 and a signal's is
        its own. Pairs that were not estimated are NaN. Each pair is estimated alone, so together
        they may not be positive semi-definite. If all pairs are there, they are changed just
        enough to be so, those between ensembles first; they then differ from `csd`.

        Returns
        -------
        numpy.ndarray
            Complex, of shape (window, frequency, channel, channel).

        See Also
        --------
        csd : One pair, with its unit.

        Examples
        --------
        >>> result.matrix().shape
        (75, 100, 2, 2)
        """
        return spectral_matrix(self)

    def plot(
        self,
        pairs: ChannelPairs | None = None,
        *,
        max_pairs: int = 4,
        level: float = 0.95,
        alpha: float | None = 0.05,
    ) -> Figure:
        """Return an overview figure: see `elephant_ppmt.plots.overview`.

        Parameters
        ----------
        pairs : list of (channel, channel), or "spike-lfp", optional
            The pairs to choose from. Default: all.
        max_pairs : int
            An upper limit, which the one pair that is drawn always meets.
        level : float
            The confidence level, between 0 and 1.
        alpha : float or None
            The false discovery rate of what is marked as significant. None marks nothing.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.

        See Also
        --------
        elephant_ppmt.plots.overview : The same figure, with its options explained.

        Examples
        --------
        >>> result.plot().savefig("overview.png")
        """
        from ..plots import overview

        return cast("Figure", overview(self, pairs, max_pairs=max_pairs, level=level, alpha=alpha))

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, data: bool = True
    ) -> None:
        """Write a `.nwb` or `.nix` file, whole or not at all, that `load` reads back.

        The file holds the spike times and the decimated signals, unless `data` is False. Without
        them it still gives the spectra and all pooled statistics, but no groups, spans, single
        units or tests of single windows.

        Parameters
        ----------
        path : str or path
            The file, whose suffix decides the format.
        overwrite : bool
            Whether to replace a file that exists.
        data : bool
            Whether to keep the spike times and the decimated signals.

        See Also
        --------
        elephant_ppmt.load : Reads the file.

        Examples
        --------
        >>> result.save("to_share.nwb", data=False)
        """
        files.save(self, path, overwrite=overwrite, data=check_switch("data", data))

    def __repr__(self) -> str:
        if "ppmt_format_version" not in self.annotations or not len(self.segments):
            return "<EvolutionarySpectrum, empty>"
        frequencies, n_windows = self.frequencies.magnitude, len(self.times)
        windows_text = "1 window" if n_windows == 1 else f"{n_windows} windows"
        return (
            f"<EvolutionarySpectrum ({self.annotations['method']}): "
            f"{len(self.channel_names)} channels, {windows_text}, "
            f"{len(frequencies)} frequencies from {frequencies[0]:g} to {frequencies[-1]:g} Hz; "
            f"channels {listing(self.channel_names, most=6)}>"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _pair(self, i: Channel, j: Channel) -> Pair:
        names = self.channel_names
        return channel_index(i, names), channel_index(j, names)

    def _spectrum(self, pair: Pair) -> neo.AnalogSignal:
        signal = find_signal(self, "psd" if pair[0] == pair[1] else "csd", (min(pair), max(pair)))
        if signal is None:
            names = tuple(self.channel_names[channel] for channel in pair)
            raise ValueError(f"the pair {names} was not estimated; add it to pairs")
        return signal

    def _cross(self, pair: Pair) -> np.ndarray:
        values = self._spectrum(pair).magnitude.astype(complex)
        return values.conj() if pair[0] > pair[1] else values

    def _coherence(self, pair: Pair) -> np.ndarray:
        first, second = (self._spectrum((c, c)).magnitude for c in pair)
        return coherence_of(self._spectrum(pair).magnitude, first, second)

    def _spectra(self, pair: Pair, classical: bool = False) -> pointwise.AnySpectra:
        """Return the spectra behind the statistics of a pair, or of a channel given twice."""
        self._spectrum(pair)  # refuses a pair that was not estimated
        if self.annotations["averaged"]:
            return analysis_of(self).spectra[_key_of(pair)]
        analysis = with_segments(self, "a statistic of single windows")
        with single_threaded_blas():
            return analysis.window_spectra(_key_of(pair), classical)

    def _pair_spectra(
        self, pair: Pair, classical: bool = False
    ) -> tuple[pointwise.AnySpectra, Pair]:
        """Return the spectra of two different channels, and those channels in rising order."""
        spectra = self._spectra(pair, classical)
        if pair[0] == pair[1]:
            raise ValueError(f"statistics need two different channels; got {pair[0]} twice")
        return spectra, (min(pair), max(pair))

    def _check_latent(self, channel: int) -> None:
        if channel >= self.annotations["n_ensembles"] or not calibrated_options(self.annotations):
            raise ValueError(
                f"{self.channel_names[channel]!r} has no noise floor to tell latent power from; "
                "only an ensemble has one, under method 'calibrated'"
            )

    def _limits(
        self,
        measure: str,
        pair: Pair,
        limits: np.ndarray,
        estimate: np.ndarray,
        level: float,
        units: Any = pq.dimensionless,
    ) -> tuple[neo.AnalogSignal, neo.AnalogSignal]:
        low = self._signal(f"{measure}_low", pair, np.minimum(limits[0], estimate), units)
        high = self._signal(f"{measure}_high", pair, np.maximum(limits[1], estimate), units)
        for limit in (low, high):
            limit.annotate(level=float(level))
        return low, high

    def _signal(
        self, measure: str, pair: Pair, values: np.ndarray, units: Any = pq.dimensionless
    ) -> neo.AnalogSignal:
        like = self._spectrum(pair)
        return neo.AnalogSignal(
            values,
            units=units,
            t_start=like.t_start.copy(),
            sampling_rate=like.sampling_rate.copy(),
            array_annotations={"frequency": self.frequencies},
            method=self.annotations["method"],
            **signal_labels(measure, *pair, self.channel_names),
        )


# Neo finds a child's link to its parent, and NixIO an object's type, by the name of the class.
# Pickling and repr use the qualified name, which stays.
EvolutionarySpectrum.__name__ = "Block"
EvolutionarySpectrum.__module__ = "elephant_ppmt.result"  # the path that pickles hold


def _key_of(pair: Pair) -> Key:
    """Return a pair in rising order, or the channel that it holds twice."""
    return pair[0] if pair[0] == pair[1] else (min(pair), max(pair))


def pooled_of(result: EvolutionarySpectrum) -> EvolutionarySpectrum:
    """Return a result's average, without copying one that is it."""
    return result if result.annotations["averaged"] else result.average()


def load(path: str | os.PathLike[str]) -> EvolutionarySpectrum:
    """Read a result that `EvolutionarySpectrum.save` wrote to a `.nwb` or `.nix` file.

    Parameters
    ----------
    path : str or path
        The file, which may be of any earlier release.

    Returns
    -------
    EvolutionarySpectrum
        The result, with its data if that was saved.

    See Also
    --------
    EvolutionarySpectrum.save : Writes the file.

    Examples
    --------
    >>> load("ppmt-demo/result.nwb").channel_names
    ['CA1', 'LFP']
    """
    return adopt(files.read(path), os.fspath(path))


def adopt(block: neo.Block, source: str) -> EvolutionarySpectrum:
    """Return a result that takes over the contents of a Block."""
    check_format(block.annotations.get("ppmt_format_version"), source)
    if not len(block.segments) or not stored(block, "psd"):
        raise ValueError(f"{source} has the annotations of a result, but no spectra")
    undo_nix(block)
    result = EvolutionarySpectrum(
        block.name, block.description, block.file_origin, None, block.rec_datetime, block.index
    )
    result.annotations = restore_annotations(block.annotations)
    result.segments, result.groups = list(block.segments), list(block.groups)
    return result
