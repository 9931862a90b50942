"""Slow, obvious routes to what the package computes quickly."""

import numpy as np
from scipy import integrate, linalg, stats


def generator(env):
    rates = env.rates.to_numpy()
    return rates - np.diag(rates.sum(axis=1))


def walk(env, duration, start, rng):
    """Simulate one path jump by jump; return its sojourns and its end."""
    q, state, left = generator(env), start, duration
    sojourns = np.zeros(len(q))
    while True:
        stay = rng.exponential(-1 / q[state, state]) if q[state, state] else np.inf
        sojourns[state] += min(stay, left)
        if stay >= left:
            return sojourns, state
        left -= stay
        state = int(np.argmin(rng.exponential(size=len(q)) / np.maximum(q[state], 1e-300)))


def ends(env, start, end):
    unit = np.eye(len(env.states))
    first = env.stationary.to_numpy() if start is None else unit[start]
    return first, unit.sum(axis=0) if end is None else unit[end]


def block_mean(env, duration, start, end):
    """E[T] by Van Loan's block matrix exponential."""
    q, (first, last) = generator(env), ends(env, start, end)
    m = len(q)
    blocks = (np.block([[q, np.diag(unit)], [0 * q, q]]) for unit in np.eye(m))
    integrals = np.array([first @ linalg.expm(b * duration)[:m, m:] @ last for b in blocks])
    return integrals / (first @ linalg.expm(q * duration) @ last)


def fourier_density(y, drift, sigma, env, duration, start, end):
    """Invert the characteristic function. `sigma` may differ by state."""
    q, (first, last) = generator(env), ends(env, start, end)
    drift, sigma = np.asarray(drift), sigma * np.ones(len(q))
    period = 2 * (np.abs(drift * duration - y).max() + 10 * sigma.max() * duration**0.5)
    step = 2 * np.pi / period
    w = np.arange(0, 8 / (sigma.min() * duration**0.5), step)[:, None]
    tilts = (1j * w * drift - 0.5 * (w * sigma) ** 2)[:, None] * np.eye(len(q))
    values = (linalg.expm((q + tilts) * duration) @ last @ first * np.exp(-1j * w[:, 0] * y)).real
    return (values.sum() - values[0] / 2) * step / np.pi / values[0]


def plain_density(y, drift, sigma, env, duration, start, end, terms=40):
    """The kernel's recursion, one row and one coefficient at a time, for distinct drifts."""
    order = np.argsort(drift)
    q = generator(env)[np.ix_(order, order)]
    first, last = (part[order] for part in ends(env, start, end))
    r, m, rate = np.asarray(drift)[order], len(q), -q.diagonal().min()
    jump, noise = np.eye(m) + q / rate, stats.norm(y, sigma * duration**0.5)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    s = (nodes + 1) / 2
    total = np.sum(first * last * np.exp(q.diagonal() * duration) * noise.pdf(r * duration))
    old = np.zeros((m - 1, 0, m))
    for n in range(1, terms):
        h, new = old @ jump * n / max(n - 1, 1), np.zeros((m - 1, n, m))
        for j in range(m):
            for intervals, up in ((range(j), True), (range(m - 2, j - 1, -1), False)):
                c = 0.0
                for i in intervals:
                    knot = i if up else i + 1
                    w = (r[i + 1] - r[i]) / abs(r[j] - r[knot])
                    entry = n * jump[knot, knot] ** (n - 1) * jump[knot, j] / abs(r[j] - r[knot])
                    c += first[knot] * entry
                    new[i, 0 if up else n - 1, j] = c
                    for k in range(n - 1) if up else range(n - 2, -1, -1):
                        c = new[i, k + up, j] = (1 - w) * c + w * h[i, k, j]
        basis = stats.binom.pmf(np.arange(n)[:, None], n - 1, s)
        for i, width in enumerate(np.diff(r)):
            values = new[i] @ last @ basis * noise.pdf((r[i] + s * width) * duration)
            total += stats.poisson.pmf(n, rate * duration) * width / 2 * weights @ values
        old = new
    return total / (first @ linalg.expm(q * duration) @ last)


def density_moments(logpdf, low, high, points=4001):
    """Integrate a density: its mass, mean and variance."""
    y = np.linspace(low, high, points)
    density = np.exp(logpdf(y))
    mass, mean = integrate.trapezoid(density, y), integrate.trapezoid(y * density, y)
    return mass, mean, integrate.trapezoid((y - mean) ** 2 * density, y)
