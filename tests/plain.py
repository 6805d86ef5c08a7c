"""The pooled estimator of docs/theory.md, one equation at a time and with no thought of speed.

It takes each unit's counts (unit, bin) and a signal at the bins' centres, for one trial without
gaps or overlap. `Plain` is a population with that signal, `turned_power` its own power,
`PlainUnit` a lone unit, and `through_link` the link.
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


def null_moments_of_square(vectors):
    """Eq. 19: the mean and the standard deviation of |sum of vectors|^2."""
    mean = sum(np.vdot(a, a).real for a in vectors)
    others = [(a, b) for m, a in enumerate(vectors) for n, b in enumerate(vectors) if m != n]
    return mean, np.sqrt(sum(abs(np.vdot(a, b)) ** 2 for a, b in others))


def shrunk(cross, exposure, precision, spread):
    """Eq. 5."""
    gains = cross / exposure
    trust = spread * precision / (1 + spread * precision)
    common = np.average(gains, weights=precision * (1 - trust))
    return common + trust * (gains - common)


def band_weights(cross, reference_power, rates, means, own_power):
    """Eq. 2 to 6 for one band: each block's weights and the units' shares, as (block, unit)."""
    exposure = reference_power[:, None] * rates
    total, whole = cross.sum(axis=0), exposure.sum(axis=0)
    scatter = np.sum(np.abs(cross - total / whole * exposure) ** 2, axis=0)
    precision = whole**2 / np.maximum(scatter, own_power * reference_power.sum())

    common = np.average(total / whole, weights=precision)
    departures = np.sqrt(precision) * (cross - common * exposure) / whole
    mean, deviation = null_moments_of_square(departures)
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
        self.counts, self.signal = counts, signal
        self.bin_size, self.length, self.nw = bin_size, length, nw
        self.means = counts.mean(axis=1)
        self.rates = counts.reshape(len(counts), self.n_rows, length).mean(axis=2).T
        self.share = self.means / self.means.sum()

        self.tapers = dpss(length, nw, 2 * nw - 1, norm=2)
        self.attenuation = np.sinc(self.frequencies * bin_size)
        y = coefficients(signal, self.tapers, bin_size, self.frequencies)
        x = [coefficients(unit, self.tapers, bin_size, self.frequencies) for unit in counts]
        self.x = np.array(x) / self.attenuation
        summed = self.x.sum(axis=0) / self.means.sum()
        self.summed_cross = self.by_block(np.sum(summed.conj() * y, axis=1))
        self.summed_power = self.by_block(np.sum(np.abs(summed) ** 2, axis=1))
        self.signal_power = self.by_block(np.sum(np.abs(y) ** 2, axis=1))
        self.rate = self.by_block(self.rates / self.means @ self.share)
        self.split(y)

    def split(self, y):
        """Eq. 7: the cross-products, and the power that different units share."""
        weights, shares = self.weigh(
            self.counts, self.signal, self.bin_size, self.length, self.rates, self.nw
        )
        weighted, between = self.sum_with(weights)
        self.shared = between / (1 - np.sum(shares**2, axis=2))
        self.cross = self.by_block(np.sum(weighted.conj() * y, axis=1))
        others = np.outer(self.share, self.share) * (1 - np.eye(len(self.share)))
        relative = self.rates / self.means
        self.rate_product = self.by_block([row @ others @ row / others.sum() for row in relative])

    def sum_with(self, weights):
        """Return the sum with weights (block, frequency, unit), and different units' products."""
        terms = np.einsum("urkf,rfu->urkf", self.x, weights[self.block])
        weighted = terms.sum(axis=0)
        between = np.abs(weighted) ** 2 - np.sum(np.abs(terms) ** 2, axis=0)
        return weighted, self.by_block(between.sum(axis=1))

    def untapered(self, series):
        """Eq. 1 with one flat taper, as (row, Fourier frequency)."""
        fourier = np.arange(1, len(self.frequencies) + self.nw + 1) / (self.length * self.bin_size)
        flat = np.ones((1, self.length)) / np.sqrt(self.length)
        return coefficients(series, flat, self.bin_size, fourier)[:, 0]

    def by_block(self, rows):
        return np.array([np.sum(np.array(rows)[self.block == b], axis=0) for b in range(N_BLOCKS)])

    def weigh(self, counts, signal, bin_size, length, rates, nw):
        """Return weights and shares (block, frequency, unit)."""
        n_fourier = len(self.frequencies) + nw
        y, *x = (self.untapered(series) for series in (signal, *counts))
        x, means, edges = np.stack(x, axis=1), counts.mean(axis=1), [0]
        while edges[-1] < n_fourier:
            edges.append(edges[-1] + round(max(0.15 * edges[-1], nw)))
        found = []
        for band in range(len(edges) - 1):
            near = slice(edges[max(band - 1, 0)], edges[min(band + 2, len(edges) - 1)])
            cross = self.by_block(np.sum(x[..., near].conj() * y[:, None, near], axis=2))
            reference_power = self.by_block(np.sum(np.abs(y[:, near]) ** 2, axis=1))
            own_power = np.mean(np.abs(x[..., near]) ** 2, axis=(0, 2))
            own_power = np.maximum(own_power, 0.3 * 2 * bin_size * means)
            block_rates = self.by_block(rates) / self.n[:, None]
            found.append(band_weights(cross, reference_power, block_rates, means, own_power))
        weights, shares = map(np.array, zip(*found, strict=True))
        bands = np.digitize(np.arange(len(self.frequencies)), edges) - 1
        return weights[bands].swapaxes(0, 1), shares[bands].swapaxes(0, 1)

    def spectra(self, kept=slice(None)):
        """Eq. 12 and 13, from some blocks: the cross-spectrum, the rate's power, the signal's."""
        rate, n = self.rate[kept], self.n[kept]
        cross = self.cross[kept].sum(axis=0) / rate.sum()
        of_rate = (n / rate) @ self.shared[kept] / ((n / rate) @ self.rate_product[kept])
        return cross, of_rate, (rate / n) @ self.signal_power[kept] / rate.sum()

    def p(self, sums):
        """Eq. 18."""
        statistic = np.abs(sums.sum(axis=0)) ** 2 / np.sum(np.abs(sums) ** 2, axis=0)
        return (1 - statistic / N_BLOCKS) ** (N_BLOCKS - 1)

    def classical_coherence(self):
        powers = self.summed_power.sum(axis=0) * self.signal_power.sum(axis=0)
        return np.abs(self.summed_cross.sum(axis=0)) ** 2 / powers

    def coupled_power(self, widths):
        """Eq. 16, 17, 20, 25 and 35 for a constant gain: the value, and its limits at 95%."""
        cross, _, power = (widths @ spectrum for spectrum in self.spectra())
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


class PlainUnit(Plain):
    """One unit, whose noise is the floor of Eq. 11. The fit leaves out the mask of `peaks`."""

    def __init__(self, *arguments, peaks):
        self.peaks = peaks
        super().__init__(*arguments)

    def split(self, y):
        (mean,), (rates,), n_tapers = self.means, self.rates.T, len(self.tapers)
        poisson, rows = 2 * self.bin_size * mean, self.counts[0].reshape(self.n_rows, -1)
        shot = 2 * self.bin_size * rows @ np.mean(self.tapers**2, axis=0)[:, None]
        waves = np.exp(
            -2j * np.pi * np.outer(np.arange(self.length) * self.bin_size, self.frequencies)
        )
        dip = 1 - np.mean(np.abs(self.tapers @ waves) ** 2, axis=0) / self.length
        power = np.sum(np.abs(self.x[0] * self.attenuation) ** 2, axis=1)

        periodogram = np.mean(np.abs(self.untapered(self.counts[0])) ** 2, axis=0) / poisson
        padded = np.pad(periodogram, self.nw, mode="symmetric")
        seen = np.convolve(padded, np.ones(2 * self.nw + 1) / (2 * self.nw + 1), "valid")
        n_tapers *= rates.sum() ** 2 / (rates @ rates)
        smoother = self.smoother(seen[: len(self.frequencies)], n_tapers)
        floor = shot + (power / dip - shot) @ smoother.T
        self.shared = self.by_block(power - dip * floor) / (mean * self.attenuation) ** 2
        self.cross = self.summed_cross
        spiking = floor[:, 0] / (poisson * mean * self.length)
        self.rate_product = self.by_block((rates / mean) ** 2 - spiking)

    def smoother(self, seen, n_tapers):
        """Return A of Eq. 11, the posterior mean of a Gaussian process outside the peaks."""
        lags = np.arange(0, 0.03, 1 / (2 * self.frequencies[-1] + 100))
        variances = np.exp(-0.5 * (lags / 0.01) ** 2) * np.where(lags, 2, 1)
        cosines = np.cos(2 * np.pi * np.outer(self.frequencies, lags))
        covariance = cosines * variances / variances.sum() @ cosines.T
        overlaps = np.fft.fft(self.tapers[:, None] * self.tapers)
        n_alike = np.sum(np.abs(overlaps) ** 2) / len(self.tapers)  # points that are worth one
        valleys, level = ~self.peaks, seen
        smoother = np.zeros(covariance.shape)
        for _ in range(10):
            noise = np.diag(level[valleys] ** 2 * n_alike / n_tapers)
            among = covariance[np.ix_(valleys, valleys)]
            smoother[:, valleys] = covariance[:, valleys] @ np.linalg.inv(among + noise)
            level = 1 + smoother @ (seen - 1)
        return smoother


def mean_coupled_power(units, widths):
    """Eq. 39, from a `Plain` of each unit."""
    weights = [
        unit.counts.sum() * (1 - np.sum((unit.rate / unit.rate.sum()) ** 2)) for unit in units
    ]
    return np.average([unit.coupled_power(widths)[0] for unit in units], weights=weights)


def aligned(products, phases=None, steps=14, kept=1):
    """Eq. 9: the phases from the products (block, unit, unit), of which some may be `kept`."""
    pull = np.sqrt(np.sum(np.abs(products - products.mean(axis=0)) ** 2, axis=(0, 2)))
    total = products.sum(axis=0) * kept
    if phases is None:
        phases = np.exp(1j * np.angle(np.linalg.matrix_power(total, 4)[:, -1]))
    for _ in range(steps):
        toward = total @ phases + pull * np.average(phases, weights=pull)
        phases = np.exp(1j * np.angle(phases / 2 + toward / np.abs(toward)))
    return phases


def along(phases, products):
    return (phases.conj() @ products @ phases).real


def p_of_no_power(products, shadow):
    """Eq. 10."""
    phases, terms, n_units = None, [], products.shape[1]
    for block in range(2, len(products)):
        earlier = products[:block]
        squares = np.sum(np.abs(earlier) ** 2, axis=0) + np.eye(n_units)
        partners = np.argmax(np.abs(earlier.sum(axis=0)) ** 2 / squares, axis=1)
        kept = np.ones((n_units, n_units))
        kept[np.arange(n_units), partners] = kept[partners, np.arange(n_units)] = 0
        phases = aligned(earlier, phases, steps=8, kept=kept)
        tested = products[block] * kept
        terms.append((along(phases, tested) - shadow[block]) / np.linalg.norm(tested))
    return stats.t.sf(np.sum(terms) / np.sqrt(len(terms)), len(terms) - 1)


def turned_power(plain):
    """Eq. 8 to 10, 7 and 13: a population's own power, and the mask of where it was turned."""
    busiest_last = np.argsort(plain.means)
    x = np.array([plain.untapered(unit) for unit in plain.counts[busiest_last]])
    products = plain.by_block(np.einsum("urf,vrf->rfuv", x, x.conj())) * (1 - np.eye(len(x)))
    alike, edges = plain.by_block(np.sum(plain.rates**2, axis=1)), [0]
    while edges[-1] < x.shape[2]:
        edges.append(edges[-1] + round(max(0.05 * edges[-1], plain.nw)))
    by_cell = []
    for cell in range(len(edges) - 1):
        narrow, wide = (
            products[:, edges[max(cell - reach, 0)] : edges[min(cell + reach + 1, len(edges) - 1)]]
            for reach in (1, 4)
        )
        choices = [np.ones((N_BLOCKS, len(x)))]
        for band in (narrow, wide):
            if p_of_no_power(band.sum(axis=1), 0.008 * band.shape[1] * alike) < 0.0125:
                others = (np.delete(band.sum(axis=1), block, axis=0) for block in range(N_BLOCKS))
                choices.append(np.array([aligned(rest) for rest in others]))
        by_cell.append(max(choices, key=lambda z: sum(map(along, z, narrow.sum(axis=1)))))
    cells = np.digitize(np.arange(len(plain.frequencies)), edges) - 1
    phases = np.array(by_cell)[cells].swapaxes(0, 1)[..., np.argsort(busiest_last)]
    evened, powers = plain.n / plain.rate, []
    for factors in (phases.conj(), np.ones(phases.shape)):
        shared = plain.sum_with(factors / plain.means.sum())[1] / (1 - plain.share @ plain.share)
        powers.append(evened @ shared / (evened @ plain.rate_product))
    return np.maximum(*powers), powers[0] > powers[1] + 1e-12


def through_link(latent, spacing):
    """Eq. 14: the relative rate's spectrum, on a grid from `spacing` hertz on."""
    frequencies = np.arange(1, len(latent) + 1) * spacing
    waves = np.cos(2 * np.pi * np.outer(np.arange(2000) / 2000 / spacing, frequencies))
    moment = np.exp(waves @ latent * spacing)
    return 2 * (moment / moment.mean()) @ waves / len(waves) / spacing
