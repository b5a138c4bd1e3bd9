import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests import helpers
from tests.helpers import assert_covariance, assert_gradient, close, key, pair_differences, unit

MEAN = unit(2.0, 0.6)


def cases():
    yield jf.Isotropic(), helpers.sinc
    yield jf.Isotropic2D(), helpers.bessel
    for mean, a in [(MEAN, 250.0), (unit(1.5, 0.05), 1000.0)]:
        yield jf.VonMisesFisher(mean, a), lambda r, mean=mean, a=a: helpers.cluster(mean, a, r)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((2, 2), 0.25), (129, 0.5), ((128, 128), 0.5), ((9, 4, 5), (0.5, 0.7, 0.3))],
)
def test_covariance_is_right_at_all_lags(shape, spacing):
    grid = jf.Grid(shape, spacing)
    for factor, expected in cases():
        close(jf.ExactPlaneWaves(grid, factor).covariance(grid.lags()), expected(grid.lags()), 1e-4)


@pytest.mark.parametrize(("shape", "spacing"), [((2, 2), 0.25), ((128, 24, 2), 0.5)])
def test_float64_meets_a_tolerance_of_1e_10(shape, spacing, x64):
    grid = jf.Grid(shape, spacing)
    for factor, expected in cases():
        field = jf.ExactPlaneWaves(grid, factor, tolerance=1e-10)
        close(field.covariance(grid.lags()), expected(grid.lags()), atol=1e-10)


def test_every_other_factor_meets_the_tolerance():
    grid = jf.Grid((12, 6, 2), 0.5)
    for factor in [
        jf.Mixture([jf.VonMises(1.0, 1e5), jf.PlaneWave(MEAN), jf.Isotropic()]),
        jf.LocalScattering(0.4, 0.1, "laplacian"),
    ]:
        field = jf.ExactPlaneWaves(grid, factor)
        close(field.covariance(grid.lags()), factor.correlation(grid.lags()), atol=1e-4)
    field = jf.ExactPlaneWaves(grid, jf.Patterned(jf.Isotropic(), jf.CosinePattern(1.0)))
    lags = grid.lags()[::3, ::2]
    close(field.covariance(lags), helpers.over_sphere(lambda u: u[:, 2].clip(0), lags), atol=1e-4)


@pytest.mark.parametrize("shape", [7, (4, 3), (3, 2, 3)])
def test_samples_have_the_closed_form_covariance(shape):
    grid = jf.Grid(shape, 0.3)
    parts = [jf.VonMisesFisher(MEAN, 8.0), jf.PlaneWave(-MEAN), jf.Isotropic2D()]
    field = jf.ExactPlaneWaves(grid, jf.Mixture(parts), max_concentration=8)
    lags = helpers.in_3d(pair_differences(grid.positions()))
    expected = helpers.cluster(MEAN, 8.0, lags) + np.exp(-2j * np.pi * lags @ MEAN)
    h = field.sample(key(), (8000,))
    assert_covariance(h, (expected + helpers.bessel(lags)) / 3)
    at = jax.jit(lambda positions: field.sample_at(key(), positions, (2,)))
    close(at(helpers.in_3d(grid.positions())), h[:2].reshape(2, -1), atol=2e-5)


def test_margin_extends_the_region():
    points = np.random.default_rng(0).uniform(-3, 3, (30, 3))
    field = jf.ExactPlaneWaves(jf.Grid(1, 0.5), margin=3)
    close(field.covariance(pair_differences(points)), helpers.sinc(pair_differences(points)), 1e-4)
    assert_covariance(
        field.sample_at(key(), points, (3000,)), helpers.sinc(pair_differences(points))
    )
    with pytest.warns(UserWarning, match="margin"):
        field.sample_at(key(), 2 * points, (3000,))


def test_realisations_satisfy_the_helmholtz_equation(x64):
    factor = jf.Mixture([jf.VonMisesFisher(MEAN, 5.0), jf.Isotropic2D(), jf.PlaneWave(MEAN)])
    field = jf.ExactPlaneWaves(jf.Grid((4, 4), 0.5), factor)

    def wave(point):
        return field.sample_at(key(), point)

    point = jnp.array([0.3, 0.9, 0.4])
    laplacian = jnp.trace(jax.jit(jax.jacfwd(jax.jacfwd(wave)))(point))
    close(laplacian, -4 * np.pi**2 * wave(point), rtol=1e-10)


def test_gradients_match_finite_differences(x64):
    def loss(p):
        parts = [jf.VonMisesFisher(jf.direction(p[0], 0.2), p[1]), jf.LocalScattering(p[2], p[3])]
        field = jf.ExactPlaneWaves(jf.Grid((3, 3), 0.4), jf.Mixture(parts), max_concentration=9)
        return jnp.sum(field.sample(key()).real ** 3) + field.sample_at(key(), p[4:]).imag

    assert_gradient(loss, [0.8, 6.0, 1.0, 0.2, 0.1, 0.5, 0.2])


def test_a_key_gives_the_same_field_with_traced_parameters():
    def draw(a):
        return jf.ExactPlaneWaves(jf.Grid((3, 3), 0.4), jf.VonMisesFisher(MEAN, a)).sample(key())

    close(jax.jit(draw)(40.0), draw(40.0), atol=1e-5)
    assert np.isnan(jax.jit(draw)(300.0)).all()


@pytest.mark.parametrize("spacing", [1 / 2, 1 / 4, 1 / 8, 1 / 100])
@pytest.mark.parametrize("kind", [jf.PlaneWaveSeries, jf.ExactPlaneWaves, jf.DenseField])
def test_mean_power_is_one(kind, spacing):
    options = {"periodic": True} if kind is jf.PlaneWaveSeries else {}
    field = kind(jf.Grid((16, 16), spacing), jf.Isotropic(), **options)
    link = jf.MimoChannel(field, jf.DenseField(jf.Grid(2, spacing), jf.Isotropic()))
    others = [link, jf.Rician(field, MEAN, 2.0)] if kind is jf.DenseField else []
    for each in [field, *others]:
        power = np.mean(abs(np.asarray(each.sample(key(), (4000,)))) ** 2, axis=(1, 2))
        assert abs(power.mean() - 1) < helpers.sigmas(20) * power.std() / np.sqrt(len(power))


def modes(shape, spacing):
    """Eigenvalues above half the least that the spectrum's plateau gives."""
    grid = jf.Grid(shape, spacing)
    matrix = np.asarray(jf.ExactPlaneWaves(grid).covariance(pair_differences(grid.positions())))
    plateau = 1 / (2 * spacing) if grid.ndim == 1 else 1 / (2 * np.pi * spacing**2)
    return np.sum(np.linalg.eigvalsh(matrix.real) > plateau / 2)


def test_mode_counts_tend_to_their_limits():
    assert abs(modes(256, 0.25) - 2 * 64) <= 1
    # The excess comes from the rim, so it falls as 1 / L.
    small, large = (modes((n, n), 0.4) / (np.pi * (0.4 * n) ** 2) for n in (15, 40))
    assert 1 <= large < small < 1 + 2 / 6
    assert large < 1 + 2 / 16


def test_a_volume_holds_twice_the_modes_of_a_plane():
    def rank(shape):
        h = np.asarray(jf.PlaneWaveSeries(jf.Grid(shape, 0.5)).sample(key(), (900,)))
        values = np.linalg.svd(h.reshape(900, -1), compute_uv=False)
        return np.sum(values > 1e-4 * values[0])

    plane, volume = rank((20, 20)), rank((20, 20, 5))
    assert 1 < plane / (np.pi * 10**2) < 1.1
    assert volume == 2 * plane
