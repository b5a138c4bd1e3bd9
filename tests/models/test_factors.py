import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import jaxfade as jf
from tests.helpers import bessel, close, over_sphere, pair_differences, sinc, unit

LAGS = np.random.default_rng(0).normal(size=(40, 3)) * np.geomspace(1e-4, 4, 40)[:, None]
MEAN = unit(2.2, -0.7)


def test_isotropic_closed_forms_in_both_precisions():
    lags = np.linspace(0, 64, 2001)[:, None] * [0.6, 0.8, 0.3]
    for wide, atol in [(False, 5e-6), (True, 1e-13)]:
        with jax.enable_x64(wide):
            close(jf.Isotropic().correlation(lags), sinc(lags), atol)
            close(jf.Isotropic2D().correlation(lags), bessel(lags), atol)


def test_gradient_of_j0_is_minus_j1():
    x = np.linspace(0, 20, 401)
    slope = jax.jit(jax.vmap(jax.grad(lambda x: jf.Isotropic2D().correlation(x[None]).real)))(x)
    close(slope, -2 * np.pi * scipy.special.j1(2 * np.pi * x), atol=3e-5)


@pytest.mark.parametrize("a", [0.0, 1e-3, 0.9, 40.0, 1000.0])
def test_cluster_matches_a_brute_force_integral(a):
    expected = over_sphere(lambda u: np.exp(a * (u @ MEAN - 1)), LAGS)
    close(jf.VonMisesFisher(3 * MEAN, a).correlation(LAGS), expected, atol=1e-5)


@pytest.mark.parametrize("a", [0.0, 0.5, 8.0, 29.0, 31.0, 1e4])
def test_horizontal_cluster_matches_a_brute_force_integral(a, x64):
    azimuth = np.arange(4096) * 2 * np.pi / 4096
    density = np.exp(a * (np.cos(azimuth - 2.5) - 1))
    waves = np.exp(2j * np.pi * LAGS[:, :2] @ [np.cos(azimuth), np.sin(azimuth)])
    close(jf.VonMises(2.5, a).correlation(LAGS), waves @ density / density.sum(), atol=1e-11)


def test_gaussian_local_scattering_gives_the_published_values():
    factor = jf.LocalScattering(np.radians(60), np.radians(10))
    expected = [0.016754 + 0.895734j, -0.644204 + 0.004232j, 0.026096 - 0.371197j]
    close(factor.correlation([[0.5], [1.0], [1.5]]), expected, atol=2e-6)


@pytest.mark.parametrize("spread", [1e-3, 0.2, 3.0])
@pytest.mark.parametrize("distribution", ["gaussian", "laplacian"])
def test_local_scattering_matches_its_bessel_series(distribution, spread, x64):
    n = np.arange(-200, 201)[:, None]
    half = (n * spread) ** 2 / 2
    moments = np.exp(-half) if distribution == "gaussian" else 1 / (1 + half)
    radius, bearing = np.hypot(*LAGS.T[:2]), np.arctan2(LAGS[:, 1], LAGS[:, 0])
    terms = 1j**n * scipy.special.jv(n, 2 * np.pi * radius) * np.exp(1j * n * (bearing - 1.0))
    actual = jf.LocalScattering(1.0, spread, distribution).correlation(LAGS)
    close(actual, (moments * terms).sum(0), atol=1e-10)


def bump(params, directions):
    return jnp.exp(params * (directions @ MEAN - 1))


@pytest.mark.parametrize("a", [3.0, 5000.0])
def test_custom_factor_finds_the_resolution_it_needs(a):
    expected = jf.VonMisesFisher(MEAN, a).correlation(LAGS)
    close(jf.CustomFactor(bump, a).correlation(LAGS), expected, atol=1e-4)


def test_custom_factor_refuses_negative_values_and_long_traced_lags():
    with pytest.raises(ValueError, match="non-negative"):
        jf.CustomFactor(lambda _, u: u[:, 0])
    values = jax.jit(jf.CustomFactor(bump, 3.0, max_lag=2).correlation)(np.array([[1.9], [2.1]]))
    assert np.isnan(values).tolist() == [False, True]


def sector(u):
    """TR 38.901 Table 7.3-1 as it is printed, for an element that faces +x."""
    zenith, azimuth = np.degrees(np.arccos(u[:, 2])), np.degrees(np.arctan2(u[:, 1], u[:, 0]))
    vertical = -np.minimum(12 * ((zenith - 90) / 65) ** 2, 30)
    horizontal = -np.minimum(12 * (azimuth / 65) ** 2, 30)
    return 10 ** ((8 - np.minimum(-(vertical + horizontal), 30)) / 10)


def test_patterns_weight_the_factor():
    pattern = jf.Tr38901Pattern(boresight=(1, 0, 0), up=(0, 0, 1))
    directions = LAGS / np.linalg.norm(LAGS, axis=-1, keepdims=True)
    close(pattern.gain(directions), sector(directions), rtol=1e-4)
    factor = jf.Patterned(jf.VonMisesFisher(MEAN, 4.0), pattern)
    expected = over_sphere(lambda u: np.exp(4 * u @ MEAN) * sector(u), LAGS)
    close(factor.correlation(LAGS), expected, atol=1e-4)
    expected = over_sphere(lambda u: np.maximum(u[:, 2], 0) ** 1.5, LAGS)
    close(jf.Patterned(jf.Isotropic(), jf.CosinePattern(1.5)).correlation(LAGS), expected, 1e-4)


def test_a_pattern_that_faces_away_is_refused():
    with pytest.raises(ValueError, match="no gain"):
        jf.Patterned(jf.PlaneWave([0, 0, -1]), jf.CosinePattern())


def test_mixture_scales_its_weights():
    mixture = jf.Mixture([jf.Isotropic(), jf.PlaneWave(MEAN)], [1, 3])
    expected = sinc(LAGS) / 4 + 0.75 * np.exp(2j * np.pi * LAGS @ MEAN)
    close(mixture.correlation(LAGS), expected, atol=1e-5)


@pytest.mark.parametrize("positions", [LAGS, jf.Grid((5, 4, 2), (0.3, 0.7, 0.1)).positions()])
def test_correlation_matrix_holds_c_of_p_i_minus_p_j(positions):
    expected = np.exp(2j * np.pi * pair_differences(positions) @ MEAN)
    close(jf.correlation_matrix(jf.PlaneWave(MEAN), positions + 1e6), expected, atol=2e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda bad: jf.VonMisesFisher(MEAN, bad),
        lambda bad: jf.VonMisesFisher.from_spread(MEAN, bad),
        lambda bad: jf.PlaneWave(jnp.zeros(3) * bad),
        lambda bad: jf.VonMises(0.0, bad),
        lambda bad: jf.LocalScattering(0.0, bad),
        lambda bad: jf.Mixture([jf.Isotropic(), jf.Isotropic2D()], [bad, bad]),
        lambda bad: jf.CustomFactor(lambda p, u: p + 0 * u[:, 0], bad, max_lag=1),
    ],
)
def test_a_wrong_traced_value_gives_nan(build):
    def outputs(bad):
        table = jf.lattice_variances((2, 2), build(bad), max_concentration=256)
        return build(bad).correlation(jnp.array([0.3])), table.sum()

    assert np.isnan(jax.jit(outputs)(-1.0)).all()
