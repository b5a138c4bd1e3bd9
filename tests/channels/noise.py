"""Draws from NumPy's noise, which spare a test the compiling of the random stream."""

import numpy as np

from jaxfade.core.plan import noise_plan


def noise_size(field):
    return noise_plan(field._plan()).shape[0]


def draws(field, count, seed=0):
    white = np.random.default_rng(seed).standard_normal((count, noise_size(field)), np.float32)
    return np.asarray(field.from_noise(white))


def drawn_covariance(field):
    """Of a field that is linear in its noise, without sampling error."""
    size = noise_size(field)
    columns = np.asarray(field.from_noise(np.eye(size))).reshape(size, -1)
    return columns.T @ columns.conj()
