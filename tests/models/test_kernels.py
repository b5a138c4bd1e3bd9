import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from scipy.spatial.transform import Rotation

import jaxfade as jf
from tests.helpers import assert_gradient, close

DISTANCES = np.geomspace(1e-5, 30, 200)


@pytest.mark.parametrize("v", [0.1, 0.5, 1.0, 2.5, 7.9, 30.0])
def test_matern_matches_the_bessel_form(v):
    z = np.sqrt(2 * v) * DISTANCES
    expected = 2 ** (1 - v) / scipy.special.gamma(v) * z**v * scipy.special.kv(v, z)
    for wide, atol in [(False, 5e-6), (True, 1e-11)]:
        with jax.enable_x64(wide):
            close(jf.Matern(2.0, v).correlation(2 * DISTANCES[:, None]), expected, atol)


def test_matern_tends_to_the_gaussian():
    close(jf.Matern(1.0, 1000).correlation(DISTANCES[:, None]), np.exp(-(DISTANCES**2) / 2), 3e-4)


def test_gradients_match_finite_differences_and_include_zero_lag(x64):
    lags = np.array([[0.0, 0.0], [1.0, 2.0], [-3.0, 0.5]])

    def total(p):
        kernels = [jf.Matern(p[:2], p[2], p[3]), jf.Exponential(p[0]), jf.Gaussian(p[:2], p[3])]
        return jf.Mixture(kernels).correlation(lags).sum()

    assert_gradient(total, [3.0, 1.5, 1.2, 0.4])
    assert np.isfinite(jax.grad(lambda r: jf.Exponential(1.0).correlation(r))(jnp.zeros(2))).all()


def test_a_rotation_matrix_holds_the_axes_in_its_columns():
    axes = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix()
    lengths = np.array([9.0, 3.0, 1.0])
    close(jf.Exponential(lengths, axes).correlation((axes * lengths).T), np.exp(-1), atol=1e-6)


def test_a_custom_kernel_is_scaled_to_unit_power():
    kernel = jf.CustomKernel(lambda p, r: p / (1 + jnp.sum(r**2, -1)), 5.0)
    close(kernel.correlation([[0.0], [2.0]]), [1.0, 0.2], atol=1e-7)


def test_a_matrix_on_map_coordinates_is_right_or_says_so():
    kernel, places = jf.Exponential(10.0), np.array([[0, 0], [0, 0.3]]) + np.array([5e5, 5.4e6])
    close(jf.correlation_matrix(kernel, places)[0, 1], np.exp(-0.03), rtol=1e-6)
    assert np.isnan(jax.jit(jf.correlation_matrix)(kernel, places)).all()
    with pytest.warns(jf.JaxfadeWarning, match="rounded by up to"):
        jf.correlation_matrix(kernel, places.astype(np.float32))
