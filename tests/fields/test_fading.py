import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.fields import roots
from tests import helpers
from tests.helpers import assert_covariance, close, key, pair_differences, sigmas, unit

MEAN = unit(0.5, 0.3)
CLUSTER = jf.VonMisesFisher(MEAN, 40.0)


def cluster(lags):
    return helpers.cluster(MEAN, 40.0, lags)


def exponential(lags):
    return np.exp(-np.linalg.norm(lags, axis=-1) / 2)


@pytest.mark.parametrize(
    ("grid", "factor", "expected", "kind"),
    [
        (jf.Grid((4, 4), 0.5), CLUSTER, cluster, jf.DenseField),
        (jf.Grid((48, 48), 0.25), jf.Isotropic(), helpers.sinc, jf.ExactPlaneWaves),
        (jf.Grid((32, 32), 0.5), CLUSTER, cluster, jf.GaussianField),
        (jf.Grid(8192, 0.5), jf.Isotropic(), helpers.sinc, jf.PlaneWaveSeries),
        (jf.Grid(2000, 0.5), jf.Exponential(2.0), exponential, jf.GaussianField),
    ],
)
def test_the_choice_is_right_at_every_lag_and_serves_links(grid, factor, expected, kind):
    field = jf.fading(grid, factor)
    assert type(field) is kind
    close(field.covariance(grid.lags()), expected(grid.lags()), atol=1e-3)
    link = jax.eval_shape(jf.MimoChannel(field, jf.fading(jf.Grid(2, 0.5))).sample, key())
    rician = jax.eval_shape(jf.Rician(field, MEAN, 1.0).sample, key())
    chex.assert_shape([link, rician], [(grid.size, 2), grid.shape])
    assert rician.dtype == np.complex64


def test_a_torus_that_misses_the_tolerance_is_not_chosen():
    grid, wide = jf.Grid((32, 32), 0.5), jf.VonMisesFisher(MEAN, 2.0)
    field = jf.fading(grid, wide)
    assert type(field) is not jf.GaussianField
    close(field.covariance(grid.lags()), helpers.cluster(MEAN, 2.0, grid.lags()), atol=1e-3)


def test_a_chosen_torus_warns_where_its_waves_alias():
    field = jf.fading(jf.Grid((32, 32), 0.7), CLUSTER)
    with pytest.warns(jf.JaxfadeWarning, match="between grid points"):
        field.at([[0.3, 0.0]])


def test_many_scattered_positions_need_no_matrix():
    places = np.random.default_rng(0).uniform(0, 2, (9000, 2))
    h = jf.fading(places).sample(key(), (1000,))
    assert_covariance(h[:, :5], helpers.sinc(pair_differences(places[:5])))


def test_an_exponentially_correlated_array_fades_as_rayleigh():
    grid, count = jf.Grid(4, 0.5), 20_000
    h = np.asarray(jf.fading(grid, jf.Exponential(2.0)).sample(key(), (count,)))
    assert_covariance(h, exponential(pair_differences(grid.positions())))
    close(np.mean(abs(h[:, 0]) ** 2 < 0.01), 1 - np.exp(-0.01), sigmas(1) * np.sqrt(0.01 / count))


def test_a_link_takes_a_map_like_end_only_if_it_is_complex():
    grid, single = jf.Grid(4, 0.5), jf.fading(jf.Grid(1, 0.5))
    link = jf.MimoChannel(jf.GaussianField(grid, jf.Exponential(2.0), real=False), single)
    assert_covariance(link.sample(key(), (8000,)), exponential(pair_differences(grid.positions())))
    for end in (jf.GaussianField(grid, jf.Exponential(2.0)), jf.Rician(single, MEAN, 1.0)):
        with pytest.raises(TypeError, match="zero-mean complex"):
            jf.MimoChannel(end, single)


def test_a_narrow_cluster_on_a_small_array_has_the_right_capacity():
    end = jf.fading(jf.Grid((4, 4), 0.5), jf.VonMisesFisher([0, 0, 1], 400.0))
    h = np.asarray(jf.MimoChannel(end, end).sample(key(), (2000,)))
    rates = np.log2(1 + 10 / 16 * np.linalg.svd(h, compute_uv=False) ** 2).sum(-1)
    # From the closed-form matrix and NumPy's generator, on 400,000 links.
    close(rates.mean(), 7.987, atol=sigmas(1) * rates.std() / np.sqrt(2000))


def test_like_users_share_a_plan_traced_or_not():
    def user(concentration):
        return jf.fading(jf.Grid(20, 0.5), jf.VonMisesFisher(MEAN, concentration))

    values = np.array([2.0, 3000.0])
    assert len({jax.tree.structure(user(a)._plan()) for a in values}) == 1
    batched = jax.jit(jax.vmap(lambda a: user(a).sample(key())))(values)
    close(batched[0], user(2.0).sample(key()), atol=1e-4)
    assert np.isfinite(batched).all()


@pytest.mark.parametrize(
    ("grid", "model", "kind"),
    [
        (jf.Grid((7, 3), 0.6), jf.VonMisesFisher(MEAN, 2.0), roots.CentredPlan),
        (jf.Grid((7, 3), 0.6), jf.Isotropic(), roots.MatrixPlan),
        (jf.Grid((13, 1, 10), 0.7), jf.Isotropic(), roots.FoldedPlan),
        (jf.Grid((13, 11), 1.0), jf.Exponential((3.0, 1.0), rotation=0.4), roots.FoldedPlan),
    ],
)
def test_symmetry_leaves_the_realisation_of_the_hermitian_root(grid, model, kind):
    field = jf.DenseField(grid, model)
    assert type(field._plan()) is kind
    values, vectors = np.linalg.eigh(np.asarray(jf.correlation_matrix(model, grid), complex))
    first, second = np.split(np.asarray(field.noise(key())), 2)
    white = first if field.real else (first + 1j * second) / np.sqrt(2)
    expected = (vectors * np.sqrt(values)) @ vectors.conj().T @ white
    close(np.ravel(field.sample(key())), expected, atol=2e-4)
    products = [line for line in _program(field).splitlines() if "dot_general" in line]
    assert products
    assert not any("complex" in line for line in products)


def _program(field):
    return jax.jit(lambda key: field.sample(key)).lower(key()).as_text()


def test_a_dense_array_keeps_only_its_modes():
    grid = jf.Grid((32, 16), 0.2)
    plan = jf.DenseField(grid, CLUSTER)._plan()
    assert plan.factors[0].shape[1] < grid.size / 2
    root = np.asarray(plan.matrix)
    close(root @ root.conj().T, cluster(pair_differences(grid.positions())), atol=2e-5)


def test_gradients_in_the_positions_do_not_assume_their_symmetry():
    def loss(field):
        return jnp.sum(field.sample(key()).real ** 3)

    grid, model = jf.Grid(20, 0.6), jf.VonMisesFisher(MEAN, 2.0)
    slope = jax.jit(jax.grad(loss))(jf.DenseField(grid, model)).positions[3, 0]
    step = 2e-3 * (np.arange(20) == 3)[:, None]
    ahead, behind = (loss(jf.DenseField(grid.positions() + s, model)) for s in (step, -step))
    close(slope, (ahead - behind) / 4e-3, rtol=0.02)
