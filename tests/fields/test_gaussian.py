import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import assert_covariance, assert_gradient, close, key, pair_differences, sigmas


def exponential(lags, length):
    return np.exp(-np.linalg.norm(lags, axis=-1) / length)


@pytest.mark.parametrize(("size", "boundary"), [(40, 1.85), (80, 1.09), (120, 0.79)])
def test_feasibility_boundaries_of_the_paper(size, boundary, x64):
    def lowest(resolution):
        # Scaling the kernel in place of the grid needs only one compilation.
        kernel = jf.Exponential(20 / resolution)
        field = jf.GaussianField(jf.Grid((size, size), 1), kernel, embedding=2 * size, clip=True)
        return field.spectrum().min()

    assert lowest(boundary - 0.01) < 0 < min(lowest(boundary), lowest(boundary + 0.5))


@pytest.mark.parametrize(("size", "resolution"), [(40, 1.0), (40, 0.01), (80, 0.23), (120, 0.45)])
def test_the_default_is_right_below_the_boundary(size, resolution):
    grid = jf.Grid((size, size), resolution)
    field = jf.GaussianField(grid, jf.Exponential(20.0))
    close(field.covariance(grid.lags()), exponential(grid.lags(), 20), atol=1.1e-4)


def test_clipping_reports_its_true_error():
    grid = jf.Grid((40, 40), 0.45)
    field = jf.GaussianField(grid, jf.Exponential(20.0), clip=True)
    error = abs(field.covariance(grid.lags()) - exponential(grid.lags(), 20)).max()
    assert field.embedding == (80, 80)
    assert error > 1e-3
    close(field.covariance_error(), error, atol=1e-5)
    for options in [{"embedding": 60}, {"periodic": True}]:
        with pytest.raises(ValueError, match="clip=True"):
            jf.GaussianField(grid, jf.Exponential(20.0), **options)


def test_a_function_that_is_no_covariance_runs_into_the_limit():
    box = jf.CustomKernel(lambda _, r: 1.0 * (abs(r[..., 0]) < 3.5))
    with pytest.raises(ValueError, match="clip=True"):
        jf.GaussianField(jf.Grid(8, 1.0), box)


def test_a_short_correlation_needs_little_padding():
    field = jf.GaussianField(jf.Grid((512, 300), 2.5), jf.Exponential(20.0))
    assert field.embedding == (600, 375)


def test_interpolation_is_as_good_as_the_papers():
    field = jf.GaussianField(jf.Grid((40, 40), 2.5), jf.Exponential(20.0))
    points = jf.Grid((97, 97), 100 / 97).positions()
    lags = points - points[len(points) // 2]
    assert np.mean((field.covariance(lags) - exponential(lags, 20)) ** 2) < 1.7e-4
    near = points[[4704, 4705, 4706, 4802, 5000, 0]]
    assert_covariance(
        field.sample_at(key(), near, (6000,)), field.covariance(pair_differences(near))
    )


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(32, 32), (33, 32), (32, 33)])
def test_parseval_and_the_variance_of_every_bin(shape, real):
    grid, count = jf.Grid(shape, 1.0), 2000
    field = jf.GaussianField(grid, jf.Exponential(2.0), variance=3.0, periodic=True, real=real)
    steps = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    expected = np.fft.fft2(3 * exponential(steps, 2)).real / grid.size
    close(field.spectrum(), expected, atol=1e-7)
    h = np.asarray(field.sample(key(), (count,)))
    assert np.isrealobj(h) == real
    power = np.mean(abs(h) ** 2, axis=(1, 2))
    assert abs(power.mean() - expected.sum()) < sigmas(6) * power.std() / np.sqrt(count)
    # Zero and Nyquist bins of a real field are real, which doubles their estimate's variance.
    own_mirror = real & np.all(2 * steps % shape == 0, axis=-1)
    ratio = np.mean(abs(np.fft.fft2(h) / grid.size) ** 2, axis=0) / expected
    assert np.max(abs(ratio - 1) / np.sqrt((1 + own_mirror) / count)) < sigmas(6 * grid.size)


def test_the_long_axis_lies_at_plus_30_degrees():
    grid = jf.Grid((48, 30), (2.0, 2.5))
    field = jf.GaussianField(grid, jf.Exponential((20.0, 5.0), rotation=np.radians(30)))
    lags = grid.lags() @ np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]]) / 2 / [20, 5]
    close(field.covariance(grid.lags()), exponential(lags, 1), atol=1.1e-4)
    h = field.sample(key(), (3000,))[:, :16:4, :8:2]
    pairs = pair_differences(grid.positions().reshape(48, 30, 2)[:16:4, :8:2].reshape(-1, 2))
    assert_covariance(h, field.covariance(pairs))


def test_nearby_lengths_give_nearly_the_same_map():
    grid = jf.Grid((128, 96), 2.0)
    one, other = (jf.GaussianField(grid, jf.Exponential(n)).sample(key()) for n in (10, 10.01))
    assert 0 < abs(one - other).max() < 5e-3


def test_a_spectrum_that_underflows_stays_finite():
    def roughness(length):
        h = jf.GaussianField(jf.Grid((64, 64), 1.0), jf.Gaussian(length)).sample(key(), (64,))
        return jnp.mean(jnp.diff(h) ** 2)

    value, slope = jax.jit(jax.value_and_grad(roughness))(8.0)
    close([value, slope], [1 / 8**2, -2 / 8**3], rtol=0.15)


def test_gradients_match_finite_differences(x64):
    def loss(p):
        field = jf.GaussianField(jf.Grid((6, 5), 1.0), jf.Exponential(p[:2], p[2]), variance=p[3])
        return jnp.sum(field.sample(key()) ** 3) + field.sample_at(key(), p[4:])

    assert_gradient(loss, [1.0, 0.6, 0.3, 2.0, 1.3, 2.2])


def test_a_traced_kernel_that_misses_the_tolerance_gives_nan():
    draw = jax.jit(
        lambda n: jf.GaussianField(jf.Grid((8, 8), 1.0), jf.Exponential(n)).sample(key())
    )
    assert np.isfinite(draw(1.0)).all()
    assert np.isnan(draw(8.0)).all()


def drifting(params, lags):
    return jnp.exp(-jnp.sum(lags**2, -1) + 1j * params * lags[..., -1])


@pytest.mark.parametrize("shape", [(7,), (3, 2, 2, 3)])
@pytest.mark.parametrize("real", [True, False])
def test_any_dimension_real_or_complex(shape, real):
    grid = jf.Grid(shape, 1.0)
    field = jf.GaussianField(
        grid, jf.Gaussian(0.5**0.5) if real else jf.CustomKernel(drifting, 0.8)
    )
    lags = pair_differences(grid.positions())
    h = field.sample(key(), (8000,)).reshape(8000, -1)
    assert_covariance(h, np.exp(-(lags**2).sum(-1) + (0 if real else 0.8j) * lags[..., -1]))
    close(field.sample_at(key(), grid.positions(), (2,)), h[:2], atol=1e-5)
    assert abs(h[1:].T @ h[:-1].conj()).max() / 8000 < sigmas(grid.size**2) / np.sqrt(8000)


def test_a_power_spectrum_gives_its_fourier_transform():
    def spectrum(shift, f):
        return 2 * np.pi * 9 * jnp.exp(-2 * np.pi**2 * 9 * jnp.sum((f - shift) ** 2, -1))

    grid = jf.Grid((20, 14), 1.0)
    envelope = np.exp(-(grid.lags() ** 2).sum(-1) / 18)
    close(
        jf.GaussianField.from_spectrum(grid, spectrum, 0.0).covariance(grid.lags()), envelope, 2e-4
    )
    field = jf.GaussianField.from_spectrum(grid, spectrum, 0.1, real=False, variance=2.0)
    close(
        field.covariance(grid.lags()),
        2 * envelope * np.exp(0.2j * np.pi * grid.lags().sum(-1)),
        4e-4,
    )
    with pytest.raises(ValueError, match="even"):
        jf.GaussianField.from_spectrum(grid, spectrum, 0.1)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("shape", "count"), [((300, 200), 5000), ((60_000,), 2000)])
def test_a_place_has_one_value_among_few_points_or_many(shape, count, real):
    grid = jf.Grid(shape, 2.0)
    field = jf.GaussianField(grid, jf.Exponential(10.0), real=real)
    points = np.random.default_rng(0).uniform(0, 1, (count, len(shape))) * grid.aperture
    points[:2] = grid.positions()[[7, -1]]
    many, few = (
        field.sample_at(key(), points, start=3),
        field.sample_at(key(), points[2::-1], start=3),
    )
    assert type(field._plan_at(points).synthesis) is not type(field._plan_at(points[:3]).synthesis)
    close(few[::-1], many[:3], atol=2e-5)
    close(many[:2], field.sample(key(), start=3).ravel()[np.array([7, -1])], atol=2e-5)


def test_positions_beyond_the_map_get_a_warning():
    with pytest.warns(UserWarning, match="repeats"):
        jf.GaussianField(jf.Grid(8, 1.0), jf.Exponential(1.0)).sample_at(key(), [[0.0], [30.0]])
