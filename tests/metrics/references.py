"""Channels to test on, and their metrics in NumPy float64."""

import numpy as np
import scipy.linalg

from tests.helpers import cluster, unit


def white(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def root(antennas, spacing):
    places = spacing * np.arange(antennas)
    matrix = cluster(unit(0.5, 0.3), 10, (places[:, None] - places)[..., None])
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.conj().T


def hard_channels(m, n, count):
    """Independent, of rank 1, of half rank, constant, graded, and between dense arrays."""
    w, half = white(count, m, n), (min(m, n) + 1) // 2
    return np.stack(
        [
            w,
            white(count, m, 1) @ white(count, 1, n),
            white(count, m, half) @ white(count, half, n, seed=1) / np.sqrt(half),
            np.ones((m, n)) * white(count, 1, 1),
            w * np.geomspace(1e-6, 1, n),
            root(m, 0.125) @ w @ root(n, 0.125),
        ]
    )


def gains(channel):
    """In the channel's own precision, which NumPy's SVD would raise."""
    return np.vectorize(scipy.linalg.svdvals, signature="(m,n)->(k)")(channel).astype(float) ** 2


def equal_power(gains, snr):
    return np.log1p(snr * gains).sum(-1) / np.log(2)


def water_filling(gains, snr):
    """By bisection on the water's height above the best mode's floor."""
    floors = 1 / np.maximum(gains, 1e-200)
    depths = floors - floors[..., :1]
    low, high = np.zeros_like(gains[..., :1]), np.full_like(gains[..., :1], snr)
    for _ in range(70):
        height = (low + high) / 2
        spills = (height - depths).clip(0).sum(-1, keepdims=True) > snr
        low, high = np.where(spills, low, height), np.where(spills, height, high)
    return np.log1p((height - depths).clip(0) * gains).sum(-1) / np.log(2)


def sinr(channel, snr, scheme, estimate=None, downlink=False):
    """The definition, for one channel."""
    known = channel if estimate is None else estimate
    beams = known
    if scheme == "zf":
        beams = np.linalg.pinv(known).conj().T
    elif scheme == "mmse":
        beams = np.linalg.solve(np.eye(len(known)) + known * snr @ known.conj().T, known)
    gain = abs((beams / np.linalg.norm(beams, axis=0)).conj().T @ channel) ** 2
    received = snr * (gain.T if downlink else gain)
    return np.diag(received) / (1 + (received * (1 - np.eye(len(gain)))).sum(1))
