import chex
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import assert_covariance, close, key, pair_differences, unit


@pytest.mark.parametrize("kind", [jf.PlaneWaveSeries, jf.ExactPlaneWaves, jf.DenseField])
def test_a_link_has_the_kronecker_covariance(kind):
    grids = jf.Grid((2, 2), 0.3), jf.Grid(3, 0.4)
    options = {"periodic": True} if kind is jf.PlaneWaveSeries else {}
    sides = [
        kind(g, jf.VonMisesFisher(unit(1.0, a), 6.0), **options)
        for g, a in zip(grids, (0.5, 2.5), strict=True)
    ]
    receive, transmit = (
        np.asarray(side.covariance(pair_differences(grid.positions())))
        for side, grid in zip(sides, grids, strict=True)
    )
    h = jf.MimoChannel(*sides).sample(key(), (20_000,))
    chex.assert_shape(h, (20_000, 4, 3))
    assert_covariance(h, np.kron(receive, transmit.conj()))


@pytest.mark.parametrize(
    ("grid", "padding", "rows"),
    [
        (jf.Grid((16, 16), 0.25), 1, 60),
        (jf.Grid((8, 8), 0.125), 2, 16),
        (jf.Grid((5, 4), 0.7), 1, 20),
        (jf.Grid((6, 6, 3), 0.25), 1, 32),
    ],
)
def test_the_angular_matrix_has_the_same_singular_values(grid, padding, rows):
    factor = jf.VonMisesFisher(unit(1.0, 2.0), 2.0)
    receive = jf.PlaneWaveSeries(grid, factor, padding=padding, periodic=True)
    transmit = jf.PlaneWaveSeries(jf.Grid(40, 0.125), periodic=True)
    small = jf.AngularChannel(receive, transmit).sample(key(), (2,))
    full = jf.MimoChannel(receive, transmit).sample(key(), (2,))
    chex.assert_shape(small, (2, rows, 10))
    expected = np.linalg.svd(full, compute_uv=False)
    close(np.linalg.svd(small, compute_uv=False), expected[:, :10], atol=1e-3)
    assert expected[:, 10:].max() < 1e-4
