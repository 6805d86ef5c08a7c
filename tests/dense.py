"""Algorithms 1 and 2 as printed: all channels in one state, every matrix formed and inverted.

The state is ordered by channel, which permutes the paper's w_m and changes nothing else.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.signal.windows import dpss
from scipy.special import expit, logit


def basis(window, n_bins, n, n_max):
    k = window * n_bins + np.arange(1, n_bins + 1)
    columns = [np.ones(n_bins)]
    for index in range(1, n_max):
        columns += [np.cos(index * np.pi * k / n), -np.sin(index * np.pi * k / n)]
    return 2 * np.pi / n * np.column_stack(columns)


def newton(a, data, n_units, noise, mean, covariance, steps):
    """`data` is (bin, channel). A channel is continuous where `noise` is not None."""
    precision, w = np.linalg.inv(covariance), mean.copy()
    for _ in range(steps):
        gradients, hessians = [], []
        for y, v, variance in zip(data.T, w.reshape(len(noise), -1), noise, strict=True):
            x = a @ v
            if variance is None:
                slope, curvature = n_units * (y - expit(x)), n_units * expit(x) * (1 - expit(x))
            else:
                slope, curvature = (y - x) / variance, np.full(len(x), 1 / variance)
            gradients.append(a.T @ slope)
            hessians.append(a.T @ (curvature[:, None] * a))
        hessian = block_diag(*hessians) + precision
        w = w + np.linalg.solve(hessian, np.concatenate(gradients) - precision @ (w - mean))
    return w, np.linalg.inv(hessian)


def m_step(p, rho, n_channels):
    size = len(p) // n_channels
    links = [
        (c * size + i, c * size + i + 2) for c in range(n_channels) for i in range(1, size - 2)
    ]
    difference = np.zeros((len(links), len(p)))
    for row, (i, j) in enumerate(links):
        difference[row, [i, j]] = 1, -1
    penalty, u = 2 * rho * difference.T @ difference, np.log(p)
    for _ in range(100):
        gradient = 0.5 - 0.5 * p * np.exp(-u) + penalty @ u
        step = np.linalg.solve(np.diag(0.5 * p * np.exp(-u)) + penalty, gradient)
        u -= step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-10:
            break
    return np.exp(u)


def algorithm_1(data, n_units, noise, n, n_max, alpha, rho, iterations, steps):
    """Return the bracket of the ESD formula, (window, frequency, channel, channel)."""
    n_windows, n_bins, n_channels = data.shape
    size = n_channels * (2 * n_max - 1)
    q = np.full((n_windows, size), 0.02)
    bases = [basis(m, n_bins, n, n_max) for m in range(n_windows)]
    for _ in range(iterations):
        w, sigma, predicted = [], [], []
        for m in range(n_windows):
            mean = alpha * w[-1] if m else np.zeros(size)
            predicted.append((alpha**2 * sigma[-1] if m else 0) + np.diag(q[m]))
            mode, spread = newton(bases[m], data[m], n_units, noise, mean, predicted[m], steps)
            w.append(mode)
            sigma.append(spread)
        lagged = [None] * n_windows
        for m in reversed(range(n_windows - 1)):
            b = alpha * sigma[m] @ np.linalg.inv(predicted[m + 1])
            w[m] = w[m] + b @ (w[m + 1] - alpha * w[m])
            sigma[m] = sigma[m] + b @ (sigma[m + 1] - predicted[m + 1]) @ b.T
            lagged[m + 1] = sigma[m + 1].T @ b.T
        r = [sigma[m] + np.outer(w[m], w[m]) for m in range(n_windows)]
        for m in range(n_windows):
            p = r[m]
            if m:
                between = lagged[m] + np.outer(w[m], w[m - 1])
                p = p + alpha**2 * r[m - 1] - alpha * (between + between.T)
            q[m] = m_step(np.diag(p), rho, n_channels)
    esd = np.empty((n_windows, n_max - 1, n_channels, n_channels), complex)
    for m, index in np.ndindex(esd.shape[:2]):
        c = np.arange(n_channels) * (2 * n_max - 1) + 2 * index + 1
        cc, ss, sc, cs = (r[m][np.ix_(c + i, c + j)] for i, j in ((0, 0), (1, 1), (1, 0), (0, 1)))
        esd[m, index] = cc + ss + 1j * (sc - cs)
    return esd


def algorithm_2(data, n_units, noise, fs, n, n_max, gain=1, iterations=16, steps=30, tapers=3):
    """Return the two-sided density. `data` is (window, bin, channel), with signals standardised."""
    n_bins, total = data.shape[1], 0
    for taper in dpss(n_bins, 2, tapers):
        tapered = data.copy()
        for column, variance in zip(np.moveaxis(tapered, 2, 0), noise, strict=True):
            if variance is None:
                inside = (column != 0) & (column != 1)
                weights = np.broadcast_to(gain * taper, column.shape)
                column[inside] = expit(logit(column[inside]) * weights[inside])
            else:
                column *= taper * np.sqrt(n_bins)
        total = total + algorithm_1(tapered, n_units, noise, n, n_max, 0.4, 0.2, iterations, steps)
    return (2 * np.pi / fs) * (np.pi / n) * (n_bins / n) * total / tapers
