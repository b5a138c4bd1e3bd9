"""The seeded scenes of the blind-recovery study, drawn with NumPy alone."""

import numpy as np

import jaxfade as jf

GRID = jf.Grid((8, 8), 0.5)
NOISE = 10 ** (-13 / 10)


def complex_normal(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def snapshots(rng, model, count, noise=NOISE, positions=GRID):
    matrix = np.asarray(jf.correlation_matrix(model, positions), complex)
    root = np.linalg.cholesky(matrix + noise * np.eye(len(matrix)))
    return complex_normal(rng, (count, len(matrix))) @ root.T


def three_clusters(seed):
    """Directions uniform on the hemisphere, concentrations 15 to 200, and 400 snapshots."""
    rng = np.random.default_rng(seed)
    clusters = [
        jf.VonMisesFisher(
            jf.direction(np.arccos(rng.uniform()), rng.uniform(-np.pi, np.pi)), rng.uniform(15, 200)
        )
        for _ in range(3)
    ]
    truth = jf.Mixture(clusters, rng.dirichlet([3, 3, 3]))
    return truth, snapshots(rng, truth, 400)
