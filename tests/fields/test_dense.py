import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests import helpers
from tests.helpers import assert_covariance, assert_gradient, close, key, pair_differences, unit

MEAN = unit(1.0, 0.6)


def test_a_circular_array_with_a_repeated_point():
    turn = 2 * np.pi * np.array([0, 1, 2, 3, 4, 5, 6, 0]) / 7
    ring = 0.6 * np.stack([np.cos(turn), np.sin(turn)], -1)
    h = jf.DenseField(ring, jf.VonMisesFisher(MEAN, 5.0)).sample(key(), (20_000,))
    assert_covariance(h, helpers.cluster(MEAN, 5.0, pair_differences(ring)))
    close(h[:, 0], h[:, -1], atol=1e-4)


def test_a_singular_matrix_is_reproduced():
    grid = jf.Grid((16, 16), 0.25)
    root = np.asarray(jf.DenseField(grid, jf.Isotropic())._plan().matrix)
    close(root @ root.conj().T, helpers.sinc(pair_differences(grid.positions())), atol=1e-5)


@pytest.mark.parametrize("grid", [jf.Grid(5, 0.5), jf.Grid((3, 3), 0.4)])
def test_gradients_are_right_at_the_identity_and_on_square_arrays(grid, x64):
    def loss(p):
        factor = jf.Mixture([jf.Isotropic(), jf.VonMisesFisher(MEAN, 3.0)], [1.0, p[0] ** 2 + p[1]])
        field = jf.DenseField(grid.positions() + p[2:].reshape(grid.size, -1), factor)
        return jnp.sum(field.sample(key(), (2,)).real ** 3)

    size = grid.size * grid.ndim
    assert_gradient(lambda moves: loss(jnp.append(jnp.zeros(2), moves)), np.zeros(size))


def test_gradient_in_the_model_is_right_on_a_singular_array(x64):
    def loss(a):
        field = jf.DenseField(jf.Grid((8, 8), 0.1), jf.VonMisesFisher([0, 0, 1], a))
        return jnp.sum(field.sample(key()).real ** 3)

    assert_gradient(loss, 3.0, step=1e-2, rtol=1e-3)


def test_rician_adds_a_fixed_wave():
    grid = jf.Grid((3, 2), 0.3)
    field = jf.Rician(jf.ExactPlaneWaves(grid), MEAN, k_factor=3.0)
    direct = np.sqrt(0.75) * np.exp(2j * np.pi * grid.positions() @ MEAN[:2])
    h = field.sample(key(), (20_000,)).reshape(-1, 6)
    lags = pair_differences(grid.positions())
    assert_covariance(h - direct, helpers.sinc(lags) / 4)
    close(field.mean().ravel(), direct, atol=1e-6)
    close(field.covariance(lags), helpers.sinc(lags) / 4, atol=1e-4)
    close(field.sample_at(key(), grid.positions(), (2,)), h[:2], atol=1e-5)
