import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxfade as jf
from jaxfade.fields import series_transform
from tests import helpers
from tests.helpers import assert_covariance, assert_gradient, close, key, pair_differences, unit

DOWN = unit(2.5, -0.8)


def test_figure_7_line():
    field = jf.PlaneWaveSeries(jf.Grid(256, 1 / 16), jf.Isotropic2D())
    lags = np.arange(-64, 65)[:, None] / 16
    close(field.covariance(lags), helpers.bessel(lags), atol=0.065)


@pytest.mark.parametrize("z", [0.0, 0.5])
def test_figures_8_and_9_planes(z):
    lags = helpers.in_3d(jf.Grid((17, 17), 0.25).lags()) + np.array([0, 0, z])
    close(jf.PlaneWaveSeries(jf.Grid((64, 64), 0.25)).covariance(lags), helpers.sinc(lags), 0.012)


def test_the_documented_wrap_around_and_what_padding_buys():
    grid = jf.Grid((64, 64), 0.25)
    errors = [
        abs(jf.PlaneWaveSeries(grid, padding=p).covariance(grid.lags()) - helpers.sinc(grid.lags()))
        for p in (1, 2)
    ]
    close(errors[0].max(), 0.63, atol=0.005)
    assert errors[1].max() < 0.013


def test_a_tilted_downgoing_cluster_has_its_closed_form():
    grid = jf.Grid((3, 4, 3), (0.3, 0.2, 0.25))
    field = jf.PlaneWaveSeries(grid, jf.VonMisesFisher(DOWN, 20.0), padding=16)
    expected = helpers.cluster(DOWN, 20.0, pair_differences(grid.positions()))
    close(field.covariance(pair_differences(grid.positions())), expected, atol=0.01)
    assert_covariance(field.sample(key(), (4000,)), expected, bias=0.01)


@pytest.mark.parametrize(
    ("shape", "spacing", "padding"),
    [
        (9, 0.7, 1),
        ((5, 7), (0.31, 0.5), 1),
        ((6, 4), (0.6, 1.7), (1, 1.5)),
        ((3, 1), 0.1, 1),
        ((5, 7), (0.7, 0.15), (1, 2)),
        ((4, 3, 3), (0.7, 0.25, 0.4), 2),
    ],
)
def test_samples_agree_with_the_direct_sum_and_the_covariance(shape, spacing, padding):
    grid = jf.Grid(shape, spacing)
    factor = jf.Mixture([jf.VonMisesFisher(DOWN, 6.0), jf.VonMises(1.0, 3.0)], [3, 1])
    field = jf.PlaneWaveSeries(grid, factor, padding=padding, max_concentration=10)
    h = field.sample(key(1), (8000,)).reshape(8000, -1)
    assert_covariance(h, field.covariance(pair_differences(grid.positions())))
    at = jax.jit(lambda positions: field.sample_at(key(1), positions, (3,), start=2))
    close(at(grid.positions()), h[2:5], atol=3e-5)
    close(field.sample_at(key(1), grid.positions()[::-1], (3,)), h[:3, ::-1], atol=3e-5)


@pytest.mark.parametrize("method", [series_transform._by_ffts, series_transform._by_products])
@pytest.mark.parametrize(("cells", "periods"), [((4, 6), (9, 14)), ((8, 6), (5, 7))])
def test_both_transforms_give_the_direct_sum(method, cells, periods):
    coefficients = np.asarray(jax.random.normal(key(), (2, *cells), jnp.complex64))
    x, y = (
        np.exp(2j * np.pi * np.outer((n - 1) / 2 - np.arange(n), np.arange(points)) / period)
        for n, period, points in zip(cells, periods, (4, 7), strict=True)
    )
    close(
        jax.jit(method, static_argnums=(1, 2))(coefficients, periods, (4, 7)),
        x.T @ coefficients @ y,
        2e-5,
    )


def test_samples_are_circular_gaussian_and_independent():
    h = np.asarray(jf.PlaneWaveSeries(jf.Grid((4, 4), 0.3)).sample(key(2), (40_000,)))
    h = h.reshape(len(h), -1)
    limit = helpers.sigmas(3 * 256) * np.sqrt(2 / len(h))
    for moment in [h.T @ h, h[1:].T @ h[:-1].conj(), h[1:].T @ h[:-1]]:
        assert abs(moment).max() / len(h) < limit
    assert scipy.stats.kstest(h[:, 5].real * np.sqrt(2), "norm").pvalue > 1e-3
    assert scipy.stats.kstest(abs(h[:, 9]) ** 2, "expon").pvalue > 1e-3


def test_a_volume_starts_with_the_plane_of_the_same_key():
    factor = jf.VonMisesFisher(DOWN, 3.0)
    plane, volume = (jf.PlaneWaveSeries(jf.Grid(s, 0.4), factor) for s in [(6, 5), (6, 5, 4)])
    close(volume.sample(key(), (3,))[..., 0], plane.sample(key(), (3,)), atol=1e-5)


def test_horizontal_waves_do_not_vary_with_height():
    h = jf.PlaneWaveSeries(jf.Grid((6, 5, 2), 0.4), jf.Isotropic2D()).sample(key())
    close(h[..., 1], h[..., 0], atol=1e-6)


def test_vmap_over_keys_and_parameters():
    def draw(key, a):
        factor = jf.VonMisesFisher(DOWN, a)
        field = jf.PlaneWaveSeries(jf.Grid((4, 4), 0.4), factor, periodic=True)
        return field.sample(key), field.sample_at(key, [[0.1, 0.2, 0.3]]), field.covariance([0.3])

    keys, values = jax.random.split(key(), 2), jnp.array([2.0, 90.0])
    batched = jax.jit(jax.vmap(draw))(keys, values)
    chex.assert_tree_all_finite(batched)
    for index in range(2):
        one = tuple(np.asarray(many)[index] for many in batched)
        chex.assert_trees_all_close(one, draw(keys[index], values[index]), rtol=0, atol=1e-5)


def everything(p, max_concentration):
    parts = [jf.VonMisesFisher(jf.direction(p[0], p[1]), p[2]), jf.VonMises(p[3], p[2])]
    factor = jf.Mixture(parts, [p[4], 1.0])
    grid = jf.Grid((5, 4, 2), 0.6)
    field = jf.PlaneWaveSeries(grid, factor, max_concentration=max_concentration, periodic=True)
    h, at = field.sample(key(), (2,)), field.sample_at(key(), p[None, 5:])
    return jnp.sum(h.real**3) + at[0].imag + field.covariance(p[5:]).real


@pytest.mark.parametrize("azimuth", [0.0, 2.9])
def test_gradients_match_finite_differences(azimuth, x64):
    assert_gradient(lambda p: everything(p, 100), [1.2, 0.4, 4.0, azimuth, 0.7, 0.2, 0.1, 0.3])


def test_gradients_are_finite_at_every_edge():
    slope = jax.jit(jax.grad(lambda p: everything(p, None)))
    for zenith in (0.0, np.pi / 2, np.pi):
        for a in (0.0, 1e4):
            for weight in (0.0, 1.0):
                assert np.isfinite(slope(jnp.array([zenith, 0, a, 0, weight, 0, 0, 0]))).all()


def test_the_series_of_a_line_stays_on_its_axis():
    field = jf.PlaneWaveSeries(jf.Grid(8, 0.5))
    with pytest.raises(ValueError, match="x axis"):
        field.covariance([0.0, 0.5])
    assert np.isnan(jax.jit(field.covariance)(np.array([0.0, 0.5])))
