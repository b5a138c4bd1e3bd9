"""LMMSE against tabulated values, dense NumPy and its own measured error."""

import pickle
import re
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.core import checks
from jaxfade.extend.conformance import lowered_for_cuda
from tests.helpers import (
    assert_gradient,
    close,
    cluster,
    compilations,
    key,
    pair_differences,
    sigmas,
    sinc,
    unit,
)

PLACES = np.array([[0, 0], [10, 0], [0, 10], [15, 12.0]])
VALUES, KERNEL = np.array([1, -2, 0.5, 3]), jf.Exponential(10.0)
UTM = np.array([431_000.123, 4_513_000.456])
GRID, FACTOR = jf.Grid((4, 5), (0.3, 0.25)), jf.VonMisesFisher(jf.direction(0.5, 0.3), 6.0)


def white(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def between(first, second):
    return cluster(unit(0.5, 0.3), 6.0, first[:, None] - second)


def assert_error(estimate, truth):
    """Each stated variance is the measured one, whose spread is its mean for circular errors."""
    errors = np.mean(abs(np.asarray(estimate.mean) - truth) ** 2, axis=0)
    close(errors / np.asarray(estimate.variance), 1, atol=sigmas(errors.size) / np.sqrt(len(truth)))


@pytest.mark.parametrize(
    ("noise", "expected"), [(0, (0.149973, 0.546111)), (0.25, (0.180708, 0.602115))]
)
@pytest.mark.parametrize("origin", [0, UTM])
def test_simple_kriging(noise, expected, origin):
    estimate = jf.lmmse(KERNEL, PLACES + origin, VALUES, noise=noise, at=np.add([[5, 5]], origin))
    close(np.ravel([estimate.mean, estimate.variance]), expected, atol=2e-6)


def test_prediction_along_a_track():
    ahead = 0.7 + np.array([[0.1], [0.25], [0.5]])
    estimate = jf.lmmse(jf.Isotropic2D(), jf.Grid(8, 0.1), np.zeros(8), noise=0.01, at=ahead)
    close(estimate.variance, [0.034035, 0.168736, 0.590043], atol=2e-5)


@pytest.mark.parametrize(
    ("spacing", "rank", "best", "reduced"),
    [(0.25, 114, -15.085, -13.512), (0.125, 48, -19.086, -17.268)],
)
def test_the_error_on_a_holographic_array(spacing, rank, best, reduced):
    grid = jf.Grid((16, 16), spacing)
    powers, vectors = np.linalg.eigh(sinc(pair_differences(grid.positions())))
    h = white(0, 2000, 256) @ (vectors * np.sqrt(powers.clip(0))).T
    y = h + np.sqrt(0.1) * white(1, 2000, 256)
    for options, expected in (({}, best), ({"subspace": 0.99999}, reduced)):
        estimate = jf.lmmse(jf.Isotropic(), grid, y, noise=0.1, **options)
        close(10 * np.log10(np.asarray(estimate.variance).mean()), expected, atol=1e-3)
        assert_error(estimate, h)
    assert estimate.rank == rank


@pytest.mark.parametrize("method", ["dense", "fft"])
@pytest.mark.parametrize(
    ("noise", "at", "mixed"),
    [
        (0.1, None, False),
        (1e5, None, False),
        (np.linspace(0.01, 1, 20), jf.Grid((9, 6), (0.15, 0.125)), False),
        (0.1, np.array([[0.2, 0.4, 0.1], [2.0, 0.1, 0.0]]), True),
    ],
    ids=["plain", "weak", "unequal and finer", "mixed"],
)
def test_every_route_is_the_dense_formula(method, noise, at, mixed):
    pilots, combiner = (white(2, 9, 20), white(3, 6, 9)) if mixed else (np.eye(20), np.eye(20))
    options = {"pilots": pilots, "combiner": combiner} if mixed else {}
    points = np.pad(GRID.positions(), [(0, 0), (0, 1)])
    wanted = points if at is None else at if mixed else np.pad(at.positions(), [(0, 0), (0, 1)])
    mixing = combiner @ pilots
    cross = 2 * mixing @ between(points, wanted)
    covariance = 2 * mixing @ between(points, points) @ mixing.conj().T
    gain = np.linalg.solve(covariance + (combiner * noise) @ combiner.conj().T, cross).conj()
    y = white(4, 3, len(mixing))
    estimate = jf.lmmse(FACTOR, GRID, y, noise=noise, power=2, at=at, method=method, **options)
    close(np.asarray(estimate.mean).reshape(3, -1), y @ gain, atol=3e-4 * abs(y @ gain).max())
    close(np.ravel(estimate.variance), 2 - np.sum(gain * cross, axis=0).real, rtol=3e-4)


def test_a_real_volume_stays_real_and_a_tiny_power_is_no_trouble():
    grid, y = jf.Grid((2, 4, 3), 4.0), 1e-8 * white(0, 2, 4, 3).real
    matrix = np.exp(-np.linalg.norm(pair_differences(grid.positions()), axis=-1) / 10)
    gain = np.linalg.solve(matrix + 0.1 * np.eye(24), matrix)
    estimate = jf.lmmse(KERNEL, grid, y, noise=1e-17, power=1e-16, method="fft")
    chex.assert_type(estimate.mean, np.float32)
    close(np.ravel(estimate.mean), gain @ y.ravel(), atol=1e-12)
    close(np.ravel(estimate.variance), 1e-17 * np.diag(gain), rtol=1e-4)


def test_a_subspace_through_pilots_states_its_error():
    powers, vectors = np.linalg.eigh(between(GRID.positions(), GRID.positions()))
    h = white(2, 4000, 20) @ (vectors * np.sqrt(powers.clip(0))).T
    pilots = white(0, 12, 20)
    y = h @ pilots.T + 0.3 * white(1, 4000, 12)
    estimate = jf.lmmse(FACTOR, GRID.positions(), y, noise=0.09, pilots=pilots, rank=7)
    assert_error(estimate, h)
    with pytest.raises(ValueError, match="do not determine the 7 dimensions"):
        jf.lmmse(FACTOR, GRID.positions(), y, noise=0.09, pilots=0 * pilots + 1, rank=7)


def test_spherical_waves():
    sources, line = np.array([[1.0, 4.0], [-3.0, 2.0]]), np.arange(6)[:, None] * [0.5, 0]
    ranges = np.linalg.norm(sources, axis=-1)
    paths = np.linalg.norm(line[:, None] - sources, axis=-1)
    h = white(0, 4000, 2) @ (ranges / paths * np.exp(-2j * np.pi * (paths - ranges))).T / 2**0.5
    y = h[:, :4] + 0.3 * white(1, 4000, 4)
    assert_error(jf.lmmse(jf.Scatterers(sources), line[:4], y, noise=0.09, at=line), h)
    hidden = jf.Scatterers(sources, visible=np.ones((2, 4)))
    with pytest.raises(ValueError, match="visible"):
        jf.lmmse(hidden, line[:4], y, noise=0.09, at=line[2:])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("options", [{"method": "dense"}, {"method": "fft"}, {"rank": 3}], ids=str)
def test_gradients(options):
    grid, y = jf.Grid((3, 3), 0.4), white(0, 9)

    def loss(x):
        model = jf.CustomKernel(drifting, x[0])
        estimate = jf.lmmse(model, grid, x[1] * y, noise=x[2], power=x[3], **options)
        return jnp.sum(jnp.sin(estimate.mean.real + 2 * estimate.mean.imag) + estimate.variance)

    assert_gradient(loss, [0.7, 1.2, 0.3, 2.0], rtol=1e-4)


def drifting(rate, lags):
    return jnp.exp(-rate * jnp.sum(lags**2, axis=-1) + 1j * rate * lags[..., 0])


def test_a_batch_of_models_under_jit_and_a_loop_without_compiling():
    def estimate(length, noise):
        return jf.lmmse(jf.Exponential(length), PLACES + UTM, VALUES, noise=noise)

    batch = jax.jit(jax.vmap(estimate))(jnp.array([10.0, 7.0, 7.0]), jnp.array([0.25, 0.1, -1]))
    batch = jax.device_get(batch)
    close(batch.variance[0], estimate(10.0, 0.25).variance, atol=1e-6)
    with compilations() as seen:
        single = pickle.loads(pickle.dumps(estimate(7.0, 0.1)))
    assert not seen
    close(batch.mean[1], single.mean, atol=1e-6)
    assert np.isnan(batch.mean[2]).all()
    assert batch.converged.tolist() == [True, True, False]


def test_a_study_measures_the_stated_error():
    def error(draw):
        y = draw["h"] + 0.3 * draw["n"]
        return abs(jf.lmmse(FACTOR, GRID, y, noise=0.09).mean - draw["h"]) ** 2

    scene = {"h": jf.DenseField(GRID, FACTOR), "n": jf.Noise(GRID.shape)}
    stated = jf.lmmse(FACTOR, GRID, np.zeros(GRID.shape), noise=0.09).variance
    close(jf.monte_carlo(key(), scene, error, 4000).mean, stated, rtol=sigmas(20) / np.sqrt(4000))


@pytest.mark.parametrize(("kind", "method"), [("Auto", "fft"), ("Explicit", "dense")])
def test_a_sharded_batch_stays_on_its_devices(kind, method):
    mesh = jax.make_mesh((3,), ("batch",), (getattr(jax.sharding.AxisType, kind),))
    y = white(4, 3, 20)
    sharded = jax.device_put(y, jax.NamedSharding(mesh, jax.P("batch")))
    with mock.patch.object(checks, "peek", wraps=checks.peek) as peek:
        mean = jf.lmmse(FACTOR, GRID, sharded, noise=0.1, method=method).mean
    assert all(np.size(call.args[0]) != y.size for call in peek.call_args_list)
    assert mean.sharding.is_equivalent_to(sharded.sharding, 2)
    matrix = between(GRID.positions(), GRID.positions())
    close(mean, y @ np.linalg.solve(matrix + 0.1 * np.eye(20), matrix).T, atol=1e-4)


def test_on_cuda_a_large_grid_takes_its_sets_of_readings_at_once():
    def estimate(y):
        return jf.lmmse(KERNEL, jf.Grid(2**14, 1.0), y, noise=0.1).mean

    program = lowered_for_cuda(estimate, np.zeros((3, 2**14), np.float32))
    assert re.search(r"stablehlo\.fft.*tensor<3x32768x", program)


def test_a_solver_that_has_not_converged_says_so():
    def estimate(y):
        return jf.lmmse(FACTOR, GRID, y, noise=0.1, method="fft", max_steps=2)

    with pytest.warns(jf.JaxfadeWarning, match="has not converged"):
        result = estimate(white(0, 20))
    assert not result.converged
    assert np.isnan(result.mean).all()
    # The solve for zero is exact at once, but not that for the derivative.
    assert np.isnan(jax.jit(jax.grad(lambda y: estimate(y).mean[0].real))(np.zeros(20))).all()


def test_exact_repeats_count_once_or_contradict():
    places = PLACES[[0, 1, 2, 0]]
    estimate = jf.lmmse(KERNEL, places, VALUES[[0, 1, 2, 0]], noise=0)
    close(estimate.mean, VALUES[[0, 1, 2, 0]], atol=2e-6)
    close(estimate.variance, 0, atol=1e-6)
    with pytest.raises(ValueError, match="readings 0 and 3 are at one place"):
        jf.lmmse(KERNEL, places, VALUES, noise=0)
    assert np.isnan(jax.jit(lambda p: jf.lmmse(KERNEL, p, VALUES, noise=0).mean)(places)).all()


def test_what_float32_cannot_resolve_is_never_silent():
    smooth, flat = jf.Gaussian(3000.0), np.ones(4)
    with pytest.warns(jf.JaxfadeWarning, match="was added"):
        close(jf.lmmse(smooth, PLACES, flat, noise=0).mean, 1, atol=1e-4)
    assert np.isnan(jax.jit(lambda y: jf.lmmse(smooth, PLACES, y, noise=0).mean)(flat)).all()
    with pytest.raises(ValueError, match="contradict"):
        jf.lmmse(smooth, PLACES, VALUES, noise=0)
    with pytest.warns(jf.JaxfadeWarning, match="4 of 4 variances are NaN"):
        assert np.isnan(jf.lmmse(KERNEL, PLACES, VALUES, noise=1e-7).variance).all()

    rounded = (PLACES + UTM).astype(np.float32)
    with pytest.warns(jf.JaxfadeWarning, match="rounded by up to"):
        jf.lmmse(KERNEL, rounded, VALUES, noise=0.1)
    assert np.isnan(jax.jit(lambda p: jf.lmmse(KERNEL, p, VALUES, noise=0.1).mean)(rounded)).all()


@pytest.mark.parametrize("joint", [False, True])
def test_a_channel_from_pilots(joint):
    sight = jf.PlaneWave(jf.direction(1.2, 0.4))
    clusters = [
        jf.Cluster(FACTOR, FACTOR, xpr=4.0),
        jf.Cluster(FACTOR, FACTOR, delay=3e-7, xpr=9.0),
        jf.Cluster(sight, sight, specular=True),
    ]
    link = jf.Channel(
        jf.Antennas([[0, 0, 0], [0, 0.3, 0]], slants_deg=[0, 90]),
        [[0.0], [0.4]],
        clusters,
        frequencies=2e5 * np.arange(5),
        times=1e-3 * np.arange(3),
        carrier=2e9,
        receive_velocity=[20.0, 0, 0],
    )
    mask = np.zeros(link.shape[: 2 + 2 * joint], bool)
    mask[::2, ::2] = True
    if joint:
        mask[0, :, :, 0] = mask[2, :, :, 1] = False
    h = 2 * np.asarray(link.sample(key(), 3000))
    y = h[:, mask] + 0.3 * white(0, *h[:, mask].shape)
    estimate = jf.lmmse(link, mask, y, noise=0.09, power=4)
    chex.assert_shape(estimate.variance, link.shape)
    assert_error(estimate, h)
    # Only the best estimator leaves an error that is orthogonal to the readings.
    error, first = (h - np.asarray(estimate.mean))[:, 1, 1, 3, 1], y.reshape(3000, -1)[:, 7]
    assert abs(np.corrcoef(error, first)[0, 1]) < sigmas(1) / np.sqrt(3000)
