"""The pooled estimate, from the evidence of all blocks together."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..multitaper.arrays import ratio, squared
from ..multitaper.evidence import BlockEvidence, Sums
from ..multitaper.moments import Calibration, Coupling, Power, power_from
from ..multitaper.tapers import row_blocks
from .calibrated.coherency import as_spectra, latent_coherency
from .calibrated.link import Link, invert_link
from .calibrated.whittle import positive_power
from .options import Calibrated
from .problem import Estimate

ALL = slice(None)


class Pooled:
    """The moments of pooled evidence. Without options there is no spiking noise to allow for."""

    def __init__(self, evidence: BlockEvidence, options: Calibrated | None) -> None:
        self.evidence, self.options, self.layout = evidence, options, evidence.layout
        self._max_iterations = (options or Calibrated()).max_iterations

    def power(self, places: np.ndarray) -> Power:
        """Return the power of the channels at some places."""
        return power_from(self._sums(places, ALL), self.calibration.take(places))

    def coupling(self, places: np.ndarray, columns: slice = ALL) -> Coupling:
        """Return the moments of the pairs at some places, at some frequencies."""
        coupling = self._of_rates(places, columns)
        both = np.flatnonzero(self._is_rate[self.evidence.ends[places]].all(axis=1))
        if not len(both):
            return coupling
        latent_share = np.ones(coupling.cross_sums.shape[1:])
        latent_share[both] = self._cross_link(places[both]).latent_share[:, columns]
        return replace(coupling, latent_share=latent_share)

    def has_data(self, places: np.ndarray) -> np.ndarray:
        """Return the mask of the pairs at some places that have usable rows."""
        entries = self.evidence.entries[places, 0]
        return np.asarray(self.evidence.sums.n_rows[:, entries, 0].any(axis=0))

    @cached_property
    def calibration(self) -> Calibration:
        """What each channel's whole spectrum says about each frequency."""
        return self._unlinked._replace(latent_share=self._link.latent_share)

    @cached_property
    def spectra(self) -> np.ndarray:
        """The positive spectrum of each channel, as (channel, frequency); NaN without data."""
        evidence = self.evidence
        power = self.power(np.arange(len(evidence.channels)))
        spectra = power.value.copy()
        if self.options and evidence.noisy:
            noisy = self.power(np.flatnonzero(evidence.is_noisy))
            smoothing = self.options.frequency_smoothing
            spectra[evidence.is_noisy] = positive_power(noisy, self.layout, smoothing)
        return np.where(power.sums.n_rows.any(axis=0), spectra, np.nan)

    @cached_property
    def coherencies(self) -> np.ndarray:
        """The latent coherency of each pair, as (pair, frequency); NaN without data."""
        n_blocks, n_pairs, n_frequencies = self.evidence.cross.shape
        values = np.empty((n_pairs, n_frequencies), self.evidence.cross.dtype)
        places = np.arange(n_pairs)
        for part in row_blocks(n_pairs, n_blocks * n_frequencies // 2 + 1):
            values[part] = latent_coherency(self.coupling(places[part]))
        values[~self.has_data(places)] = np.nan
        return values

    @property
    def diagnostics(self) -> dict[int, dict[str, Any]]:
        """How each ensemble's link was fitted."""
        link, place = self._link, self.evidence.place
        return {
            c: {
                "iterations": int(link.iterations[place[c]]),
                "converged": bool(link.converged[place[c]]),
            }
            for c in self.evidence.noisy
        }

    def estimate(self) -> Estimate:
        """Return the spectra, of one window."""
        evidence = self.evidence
        spectra = self.spectra.astype(evidence.cross.real.dtype)
        powers = dict(zip(evidence.channels, spectra[:, None], strict=True))
        coherencies = dict(zip(evidence.pairs, self.coherencies[:, None].copy(), strict=True))
        matrix = as_spectra(powers, coherencies)
        return Estimate(matrix, evidence, self.diagnostics)

    @cached_property
    def _is_rate(self) -> np.ndarray:
        return np.asarray(self.evidence.profiles.is_rate.any(axis=1))

    @cached_property
    def _unlinked(self) -> Calibration:
        """The calibration without the link. Most frequencies show the noise's scatter (Eq. 19)."""
        evidence, profiles = self.evidence, self.evidence.profiles
        n_channels, ones = len(evidence.channels), np.ones(profiles.floor.shape)
        nominal = ones * self.layout.n_tapers / evidence.inflation
        calibration = Calibration(
            is_noisy=evidence.is_noisy[:, None],
            tapers=nominal,
            floor_error=profiles.floor_error,
            latent_share=ones,
        )
        if len(evidence.cross) == 1:
            return calibration._replace(tapers=nominal / profiles.scatter**2)
        power = power_from(self._sums(np.arange(n_channels), ALL), calibration)
        shares = ratio(power.sums.rate, power.sums.rate.sum(axis=0))
        variance = ratio(squared(power.deviations).sum(axis=0), 1 - np.sum(shares**2, axis=0))
        relative = ratio(variance * evidence.inflation, (power.total * profiles.scatter) ** 2)
        ordinary = np.minimum(relative, 3 * np.median(relative, axis=1, keepdims=True))
        usual = ordinary.mean(axis=1, keepdims=True) * power.sums.n_rows.sum(axis=0)
        return calibration._replace(tapers=ratio(1.0, usual * profiles.scatter**2))

    @cached_property
    def _link(self) -> Link:
        places = np.arange(len(self.evidence.channels))
        rate = power_from(self._sums(places, ALL), self._unlinked)
        error = rate.error * self._is_rate[:, None]
        evoked = self.evidence.profiles.evoked
        return invert_link(*rate.by_block(), error, evoked, self.layout, self._max_iterations)

    def _cross_link(self, places: np.ndarray) -> Link:
        """Return the link of pairs of ensembles, whose evoked responses are taken to be alike."""
        rates = self._of_rates(places, ALL)
        first, second = rates.first, rates.second
        error = np.sqrt(first.total * second.total / np.minimum(first.dof, second.dof))
        evoked = np.sqrt(self.evidence.profiles.evoked[self.evidence.ends[places]].prod(axis=1))
        whole = np.ones((1, len(places), 1))
        return invert_link(
            rates.cross[None], whole, error, evoked, self.layout, self._max_iterations
        )

    def _of_rates(self, places: np.ndarray, columns: slice) -> Coupling:
        evidence = self.evidence
        first, second = (self._sums(entries, columns) for entries in evidence.entries[places].T)
        ours, theirs = (self.calibration.take(own, columns) for own in evidence.ends[places].T)
        cross = summed = evidence.cross[:, places, columns]
        if evidence.summed_cross is not evidence.cross:
            summed = evidence.summed_cross[:, places, columns]
        return Coupling(
            first=power_from(first, ours, second),
            second=power_from(second, theirs, first),
            cross_sums=cross,
            summed_sums=summed,
            joint_rate=evidence.joint_rate[:, places],
            latent_share=np.ones(1),
            inflation=evidence.inflation,
            tapers=first.n_rows.sum(axis=0) * self.layout.n_tapers / evidence.inflation,
        )

    def _sums(self, entries: np.ndarray, columns: slice) -> Sums:
        return self.evidence.sums.columns(columns).map(lambda values: values[:, entries])
