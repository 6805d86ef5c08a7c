"""The pooled estimator of docs/theory.md, one equation at a time and with no thought of speed.

It takes each unit's counts (unit, bin) and a signal at the bins' centres, for one trial without
gaps or overlap. A lone unit's floor is not here, and the link is in `through_link`.
"""

import numpy as np
from scipy import stats
from scipy.signal.windows import dpss

N_BLOCKS = 20


def coefficients(series, tapers, bin_size, frequencies):
    """Eq. 1, as (row, taper, frequency)."""
    length = tapers.shape[1]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(length) * bin_size, frequencies))
    rows = series.reshape(-1, length)
    scale = np.sqrt(2 * bin_size / len(tapers))
    return np.array([[scale * (h * (row - row.mean())) @ waves for h in tapers] for row in rows])


def chance_of_square(vectors):
    """Eq. 16: the mean and the standard deviation of |sum of vectors|^2."""
    mean = sum(np.vdot(a, a).real for a in vectors)
    others = [(a, b) for m, a in enumerate(vectors) for n, b in enumerate(vectors) if m != n]
    return mean, np.sqrt(sum(abs(np.vdot(a, b)) ** 2 for a, b in others))


def shrunk(cross, exposure, precision, spread):
    """Eq. 5."""
    gains = cross / exposure
    trust = spread * precision / (1 + spread * precision)
    common = np.average(gains, weights=precision * (1 - trust))
    return common + trust * (gains - common)


def band_weights(cross, leader_power, rates, means, own_power):
    """Eq. 2 to 6 for one band: each block's weights and the units' shares, as (block, unit)."""
    exposure = leader_power[:, None] * rates
    total, whole = cross.sum(axis=0), exposure.sum(axis=0)
    scatter = np.sum(np.abs(cross - total / whole * exposure) ** 2, axis=0)
    precision = whole**2 / np.maximum(scatter, own_power * leader_power.sum())

    common = np.average(total / whole, weights=precision)
    departures = np.sqrt(precision) * (cross - common * exposure) / whole
    mean, deviation = chance_of_square(departures)
    excess = np.sum(np.abs(departures.sum(axis=0)) ** 2) - mean - 2.5 * deviation
    spread = max(excess, 0) / (precision.sum() - precision @ precision / precision.sum())

    parts = means * shrunk(total, whole, precision, spread)
    reference = means
    if abs(parts.sum()) < 0.2 * np.abs(parts).sum():
        reference = np.eye(len(means))[np.abs(parts).argmax()]
    weights, shares = [], []
    for own_cross, own_exposure in zip(cross, exposure, strict=True):
        rest = whole - own_exposure
        gains = shrunk(total - own_cross, rest, precision * rest / whole, spread)
        gains = gains * np.exp(-1j * np.angle(gains @ reference))
        drive = np.abs(gains) ** 2 * means**2 / own_power
        mean_gain = np.average(np.abs(gains), weights=means)
        weights.append(gains * means / own_power * mean_gain / drive.sum())
        shares.append(drive / drive.sum())
    return np.array(weights), np.array(shares)


class Plain:
    """The block sums of Eq. 7, from which the methods give the estimates."""

    def __init__(self, counts, signal, bin_size, length, n_frequencies, nw=2):
        self.frequencies = np.arange(1, n_frequencies + 1) / (length * bin_size)
        self.n_rows = len(signal) // length
        self.block = np.arange(self.n_rows) * N_BLOCKS // self.n_rows
        self.n = self.by_block(np.ones(self.n_rows))
        means = counts.mean(axis=1)
        rates = counts.reshape(len(counts), self.n_rows, length).mean(axis=2).T
        weights, shares = self.weigh(counts, signal, bin_size, length, rates, nw)

        tapers = dpss(length, nw, 2 * nw - 1, norm=2)
        attenuation = np.sinc(self.frequencies * bin_size)
        y = coefficients(signal, tapers, bin_size, self.frequencies)
        x = np.array([coefficients(own, tapers, bin_size, self.frequencies) for own in counts])
        terms = np.einsum("urkf,rfu->urkf", x / attenuation, weights[self.block])
        weighted, summed = terms.sum(axis=0), x.sum(axis=0) / attenuation / means.sum()
        between = np.abs(weighted) ** 2 - np.sum(np.abs(terms) ** 2, axis=0)
        self.shared = self.by_block(between.sum(axis=1)) / (1 - np.sum(shares**2, axis=2))
        self.cross = self.by_block(np.sum(weighted.conj() * y, axis=1))
        self.summed_cross = self.by_block(np.sum(summed.conj() * y, axis=1))
        self.summed_power = self.by_block(np.sum(np.abs(summed) ** 2, axis=1))
        self.signal_power = self.by_block(np.sum(np.abs(y) ** 2, axis=1))

        share = means / means.sum()
        relative, others = rates / means, np.outer(share, share) * (1 - np.eye(len(share)))
        self.rate = self.by_block(relative @ share)
        self.rate_product = self.by_block([own @ others @ own / others.sum() for own in relative])

    def by_block(self, rows):
        return np.array([np.sum(np.array(rows)[self.block == b], axis=0) for b in range(N_BLOCKS)])

    def weigh(self, counts, signal, bin_size, length, rates, nw):
        """Return weights and shares (block, frequency, unit)."""
        n_fourier = len(self.frequencies) + nw
        fourier, flat = np.arange(1, n_fourier + 1) / (length * bin_size), np.ones((1, length))
        y, *x = (
            coefficients(own, flat / np.sqrt(length), bin_size, fourier)[:, 0]
            for own in (signal, *counts)
        )
        x, means, edges = np.stack(x, axis=1), counts.mean(axis=1), [0]
        while edges[-1] < n_fourier:
            edges.append(edges[-1] + round(max(0.15 * edges[-1], nw)))
        found = []
        for band in range(len(edges) - 1):
            near = slice(edges[max(band - 1, 0)], edges[min(band + 2, len(edges) - 1)])
            cross = self.by_block(np.sum(x[..., near].conj() * y[:, None, near], axis=2))
            leader_power = self.by_block(np.sum(np.abs(y[:, near]) ** 2, axis=1))
            own_power = np.mean(np.abs(x[..., near]) ** 2, axis=(0, 2))
            own_power = np.maximum(own_power, 0.3 * 2 * bin_size * means)
            block_rates = self.by_block(rates) / self.n[:, None]
            found.append(band_weights(cross, leader_power, block_rates, means, own_power))
        weights, shares = map(np.array, zip(*found, strict=True))
        bands = np.digitize(np.arange(len(self.frequencies)), edges) - 1
        return weights[bands].swapaxes(0, 1), shares[bands].swapaxes(0, 1)

    def spectra(self, kept=slice(None)):
        """Eq. 9 and 10, from some blocks: the cross-spectrum, the rate's power and the signal's."""
        rate, n = self.rate[kept], self.n[kept]
        cross = self.cross[kept].sum(axis=0) / rate.sum()
        of_rate = (n / rate) @ self.shared[kept] / ((n / rate) @ self.rate_product[kept])
        return cross, of_rate, (rate / n) @ self.signal_power[kept] / rate.sum()

    def p(self, sums):
        """Eq. 15."""
        statistic = np.abs(sums.sum(axis=0)) ** 2 / np.sum(np.abs(sums) ** 2, axis=0)
        return (1 - statistic / N_BLOCKS) ** (N_BLOCKS - 1)

    def classical_coherence(self):
        powers = self.summed_power.sum(axis=0) * self.signal_power.sum(axis=0)
        return np.abs(self.summed_cross.sum(axis=0)) ** 2 / powers

    def coupled_power(self, widths):
        """Eq. 13, 14, 17, 22 and 31 for a constant gain: the value, and its limits at 95%."""
        cross, _, power = (widths @ own for own in self.spectra())
        share = self.rate / self.rate.sum()
        of_cross = self.cross @ widths / self.rate.sum() - share * cross
        of_power = share * (self.signal_power @ widths / self.n - power)
        parts = of_cross - cross / power * of_power + share * cross
        between = abs(parts.sum()) ** 2 - np.sum(np.abs(parts) ** 2)
        value = between / (1 - share @ share) / power
        gain = cross / power
        deviations = 2 * (gain.conj() * of_cross).real - abs(gain) ** 2 * of_power

        merged, shares = np.convolve(deviations, [1, 1, 1]), np.convolve(share, [1, 1, 1])
        error = np.sqrt(merged @ merged / (3 - shares @ shares))
        magnitude = abs(cross) / np.sqrt(power)
        margin = stats.t.ppf(0.975, 81 / 19 / (shares @ shares) - 1) * error / (2 * magnitude)
        chance = magnitude**2 - value
        return value, (magnitude - margin) ** 2 - chance, (magnitude + margin) ** 2 - chance


def through_link(latent, spacing):
    """Eq. 11: the relative rate's spectrum, on a grid from `spacing` hertz on."""
    frequencies = np.arange(1, len(latent) + 1) * spacing
    waves = np.cos(2 * np.pi * np.outer(np.arange(2000) / 2000 / spacing, frequencies))
    moment = np.exp(waves @ latent * spacing)
    return 2 * (moment / moment.mean()) @ waves / len(waves) / spacing
