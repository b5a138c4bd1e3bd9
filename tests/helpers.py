"""Independent references and statistical assertions."""

import contextlib
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.special

ROOT = Path(__file__).resolve().parents[1]


def key(seed=0):
    return jax.random.key(seed)


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the reference file {name} is not distributed with the project")
    return path


def close(actual, expected, atol=0.0, rtol=0.0):
    """For an array against a reference. Unlike chex's assertion, it fails on NaN in both."""
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def in_3d(lags):
    lags = np.asarray(lags, float)
    return np.pad(lags, [(0, 0)] * (lags.ndim - 1) + [(0, 3 - lags.shape[-1])])


def unit(zenith, azimuth):
    sine = np.sin(zenith)
    return np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(zenith)], -1)


def sinc(lags):
    return np.sinc(2 * np.linalg.norm(lags, axis=-1))


def bessel(lags):
    return scipy.special.j0(2 * np.pi * np.linalg.norm(np.asarray(lags)[..., :2], axis=-1))


def cluster(mean, a, lags):
    """The von Mises-Fisher correlation in NumPy float64."""
    lags = in_3d(lags)
    s = np.sqrt(a**2 - 4 * np.pi**2 * (lags**2).sum(-1) + 4j * np.pi * a * lags @ mean)
    return a * (np.exp(s - a) - np.exp(-s - a)) / (s * (1 - np.exp(-2 * a)))


def over_sphere(density, lags, order=300):
    """Integrate by brute force in zenith and azimuth, with the equator on a panel's edge."""
    nodes, weights = np.polynomial.legendre.leggauss(order // 2)
    zenith = np.concatenate([nodes + 1, nodes + 3]) * np.pi / 4
    zenith, azimuth = np.meshgrid(zenith, np.arange(2 * order) * np.pi / order, indexing="ij")
    directions = unit(zenith, azimuth).reshape(-1, 3)
    power = (np.tile(weights, 2)[:, None] * np.sin(zenith)).ravel() * density(directions)
    return np.exp(2j * np.pi * in_3d(lags) @ directions.T) @ power / power.sum()


def pair_differences(positions):
    return positions[:, None] - positions[None, :]


def sigmas(comparisons):
    """The z-score that any of this many comparisons exceeds with probability 1e-4."""
    return -scipy.special.ndtri(0.5e-4 / comparisons)


def assert_covariance(samples, expected, bias=0.0):
    """Zero-mean Gaussian rows have this covariance, within its standard error."""
    samples = np.asarray(samples).reshape(len(samples), -1).astype(complex)
    expected = np.asarray(expected)
    estimate = samples.T @ samples.conj() / len(samples)
    power = np.diag(expected).real
    error = np.sqrt((np.outer(power, power) + abs(expected) ** 2) / len(samples))
    assert np.max((abs(estimate - expected) - bias) / error) < sigmas(expected.size)


def assert_gradient(function, at, step=1e-5, rtol=1e-5, atol=1e-8):
    """Reverse mode agrees with central differences. Needs float64."""
    at = np.asarray(at, float)
    both = jax.jit(jax.value_and_grad(function))
    gradient = both(at)[1]
    steps = step * np.eye(at.size).reshape(-1, *at.shape)
    rises = [float(both(at + h)[0]) - float(both(at - h)[0]) for h in steps]
    expected = np.reshape(rises, at.shape) / (2 * step)
    assert np.abs(expected).max() > 100 * atol
    close(gradient, expected, atol=atol + rtol * np.abs(expected).max())


@contextlib.contextmanager
def compilations():
    """One entry for each program compiled, the library's own too, which chex cannot wrap."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
