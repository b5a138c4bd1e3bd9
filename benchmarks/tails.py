"""Rare events whose probability is known, from closed forms and from Laplace transforms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

import jaxfade as jf

SNR = 10.0


class Case(NamedTuple):
    field: Any
    statistic: Callable
    threshold: float
    probability: float
    upper: bool = False

    def run(self, key, **options):
        return jf.tail_probability(key, *self[:3], upper=self.upper, **options)

    def fails(self, realisation):
        value = self.statistic(realisation)
        return value > self.threshold if self.upper else value < self.threshold


def below(log_transform, threshold):
    """P(X < threshold) from log E[exp(-s X)], along the vertical line through the saddle."""

    def exponent(s):
        return s * threshold + log_transform(s) - np.log(s)

    bounds = np.log(np.array([0.1, 300]) / threshold)
    search = optimize.minimize_scalar(lambda u: exponent(np.exp(u)).real, bounds=bounds)
    saddle, peak = np.exp(search.x), search.fun

    def along(height):
        return np.exp(exponent(saddle * (1 + 1j * height)) - peak).real

    return integrate.quad(along, 0, 30, limit=300, epsrel=1e-5)[0] * saddle * np.exp(peak) / np.pi


def solved(field, statistic, log_transform, probability, bracket):
    threshold = optimize.brentq(
        lambda x: np.log(below(log_transform, x) / probability), *bracket, rtol=1e-6
    )
    return Case(field, statistic, threshold, probability)


def power_transform(eigenvalues, direct=0.0):
    """Of |h|^2, where `direct` is the power of the mean along each eigenvector."""
    return lambda s: -np.sum(np.log(1 + s * eigenvalues) + s * direct / (1 + s * eigenvalues))


def capacity_transform(rows, columns):
    """Of the capacity of independent entries: a determinant of integrals over one eigenvalue."""
    nodes, weights = special.roots_legendre(600)
    top = (np.sqrt(rows) + np.sqrt(columns) + 4) ** 2
    x = top * ((nodes + 1) / 2) ** 2
    root = np.sqrt(weights * (nodes + 1) * np.exp(special.xlogy(rows - columns, x / rows) - x))
    basis = np.linalg.qr(root[:, None] * np.vander(x / rows - 1, columns))[0]
    bits = np.log2(1 + SNR / columns * x)
    centre = np.sum(basis.T**2 * bits) / columns

    def log_transform(s):
        sign, size = np.linalg.slogdet(basis.T * np.exp(-s * (bits - centre)) @ basis)
        return np.log(sign + 0j) + size - s * centre * columns

    return log_transform


def power(h):
    return jnp.sum(h.real**2 + h.imag**2)


def capacity(h):
    return jf.capacity(h, SNR)


def line(antennas, spacing):
    return jf.DenseField(jf.Grid(antennas, spacing), jf.Isotropic())


def modes(antennas, spacing):
    places = spacing * np.arange(antennas)
    return np.linalg.eigh(np.sinc(2 * (places[:, None] - places)))


def rician(k_factor=4.0, zenith=0.5):
    eigenvalues, vectors = modes(4, 0.25)
    wave = np.exp(2j * np.pi * 0.25 * np.arange(4) * np.sin(zenith))
    direct = k_factor / (k_factor + 1) * abs(wave @ vectors) ** 2
    field = jf.Rician(line(4, 0.25), jf.direction(zenith), k_factor)
    return solved(
        field, power, power_transform(eigenvalues / (k_factor + 1), direct), 1e-9, (0.01, 1)
    )


def two_causes():
    """Each hop fails with probability 1e-9. The lone antenna is the weaker once in 1e7 draws."""
    threshold = special.gammaincinv(4, 1e-9)

    def weaker(h):
        return jnp.minimum(1e9 * threshold * power(h["lone"]), power(h["four"]))

    return Case({"lone": jf.Noise(), "four": jf.Noise(4)}, weaker, threshold, 2e-9)


def cascade(threshold=4e-11):
    probability = threshold * (1 - 2 * np.euler_gamma - np.log(threshold))
    return Case(jf.Noise(2), lambda h: power(h[0] * h[1]), threshold, probability)


def link_capacity(rows, columns, probability, bracket):
    link = jf.MimoChannel(line(rows, 0.5), line(columns, 0.5))
    return solved(link, capacity, capacity_transform(rows, columns), probability, bracket)


def link_power():
    eigenvalues = np.outer(modes(64, 0.25)[0], modes(8, 0.25)[0]).clip(0)
    link = jf.MimoChannel(line(64, 0.25), line(8, 0.25))
    return solved(link, power, power_transform(eigenvalues), 1e-9, (200, 400))


# The first three thresholds come from the partial fractions of the eigenvalues, at 80 digits.
CASES = {
    "2 branches at spacing 0.25": lambda: Case(line(2, 0.25), power, 3.448879e-5, 1e-9),
    "4 branches at spacing 0.25": lambda: Case(line(4, 0.25), power, 5.293119e-3, 1e-9),
    "8 branches at spacing 0.125": lambda: Case(line(8, 0.125), power, 1.465473e-2, 1e-9),
    "4 Rician branches, K = 4": rician,
    "upper tail of 1 antenna": lambda: Case(line(1, 0.5), power, -np.log(1e-11), 1e-11, True),
    "the weaker of two hops": two_causes,
    "product of two fades": cascade,
    "capacity, 4 x 4": lambda: link_capacity(4, 4, 1e-5, (4, 9)),
    "capacity, 11 x 3": lambda: link_capacity(11, 3, 1e-9, (8, 14)),
    "capacity, 16 x 4": lambda: link_capacity(16, 4, 1e-9, (14, 19)),
    "capacity, 64 x 8": lambda: link_capacity(64, 8, 1e-9, (45, 49)),
    "power, 64 x 8 at spacing 0.25": link_power,
}
