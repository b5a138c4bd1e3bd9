"""Calls that once gave a plausible wrong number, each with its right value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.fields import region
from tests import helpers
from tests.helpers import assert_covariance, close, key, pair_differences, sigmas, unit

ARRAY, MAP = jf.Grid((4, 4), 0.5), jf.Grid((16, 16), 5.0)
UTM = np.array([5e5, 5.4e6])
NARROW = jf.VonMisesFisher([0, 0, 1], 400.0)


@pytest.fixture(autouse=True)
def _forget_earlier_calls():
    region._visited_outside.cache_clear()
    yield
    region._visited_outside.cache_clear()


def warns(text):
    return pytest.warns(jf.JaxfadeWarning, match=text)


def shadow(**options):
    return jf.ShadowMap(MAP, jf.Exponential(10.0), sigma_db=6.0, **options)


BOXED = {
    "exact": lambda **options: jf.ExactPlaneWaves(ARRAY, **options),
    "series": lambda **options: jf.PlaneWaveSeries(ARRAY, **options),
    "rician": lambda **options: jf.Rician(jf.ExactPlaneWaves(ARRAY, **options), [1, 0, 0], 2.0),
    "shadow": shadow,
    "sight": lambda **options: jf.LineOfSightMap(MAP, jf.Exponential(10.0), 0.5, **options),
}
PAIR = np.array([[0.25, 0.5], [1.0, 0.75]])


@pytest.mark.parametrize("name", BOXED)
def test_one_slot_outside_the_box_warns_or_gives_nan(name):
    field, track = BOXED[name](), np.array([PAIR[0], [650.0, 0.5]])
    with warns("origin="):
        field.at(track[1])
    with jax.numpy_rank_promotion("raise"):
        values = jax.jit(jax.vmap(lambda place: field.at(place[None]).sample(key())))(track)
    assert np.isnan(values).tolist() == [[False], [True]]


@pytest.mark.parametrize("name", ["exact", "series", "shadow"])
def test_a_moved_box_is_quiet_until_another_call_disagrees(name):
    field = BOXED[name]()
    field.at(PAIR + 200)
    field.at(PAIR + 200.1)
    with warns("earlier calls"):
        field.at(PAIR)
    with warns("earlier calls"):
        BOXED[name]().at(PAIR + 400)
    with warns("origin"):
        BOXED[name](origin=(0, 0)).at(PAIR + 400)


def test_a_gradient_outside_the_box_is_nan_and_inside_a_longer_one_is_right():
    def slope(field):
        def product(x):
            h = field.sample_at(key(), jnp.array([[0.0, 0.0], [x, 0.0]]), (4000,))
            return (h[:, 1] * h[:, 0].conj()).real.mean()

        return jax.jit(jax.grad(product))(10.0)

    assert np.isnan(slope(jf.ExactPlaneWaves(ARRAY)))
    # The slope of the field has power 4 pi^2 / 3.
    error = np.sqrt(2 * np.pi**2 / 3 / 4000)
    close(slope(jf.ExactPlaneWaves(ARRAY, margin=(10, 0, 0))), 0.1, atol=sigmas(1) * error)


@pytest.mark.parametrize(
    "factor", [jf.PlaneWave([1, 0, 1]), jf.Isotropic2D()], ids=["one wave", "horizontal"]
)
def test_a_height_that_is_drawn_rightly_is_not_refused(factor):
    field = jf.ExactPlaneWaves(ARRAY, factor)
    assert np.isfinite(field._locate(np.array([0.5, 0.5, 40.0]))).all()


def test_a_long_track_in_any_direction_is_cheap_and_right():
    track = [3e4, -2e4, 7.0] + np.array([0, 0.3, 5, 10, 70.5, 500])[:, None] * unit(1.2, 2.0)
    lags, mean = pair_differences(track), unit(0.7, -1.0)
    field = jf.ExactPlaneWaves.covering(track[[0, -1]])
    assert field._plan().inputs < 4000
    close(field.covariance(lags), helpers.sinc(lags), atol=1e-4)
    assert_covariance(field.sample_at(key(), track, (2000,)), helpers.sinc(lags))
    with warns("covering"):
        field.at(track[2] + [0, 0, 3])
    factor = jf.Mixture([jf.VonMisesFisher(mean, 9.0), jf.PlaneWave(mean)])
    expected = (helpers.cluster(mean, 9.0, lags) + np.exp(2j * np.pi * lags @ mean)) / 2
    # Rounding adds 1e-6 a wavelength.
    close(jf.ExactPlaneWaves.covering(track, factor).covariance(lags), expected, atol=6e-4)


@pytest.mark.parametrize("name", BOXED)
def test_map_coordinates_keep_their_precision_through_jit(name):
    expected = BOXED[name]().sample_at(key(), PAIR)
    placed = BOXED[name](origin=UTM)
    close(placed.sample_at(key(), PAIR + UTM), expected, atol=1e-5)
    close(jax.jit(lambda field: field.sample(key()))(placed.at(PAIR + UTM)), expected, atol=1e-4)
    assert np.isnan(jax.jit(lambda route: placed.sample_at(key(), route))(PAIR + UTM)).all()
    with warns("rounded"):
        placed.at(jnp.asarray(PAIR + UTM))


def test_map_coordinates_without_an_origin():
    field = shadow()
    at = jax.jit(lambda field: field.sample(key()))(field.at(PAIR + UTM + 0.01))
    close(at, field.sample_at(key(), PAIR + UTM + 0.01), atol=1e-4)
    assert abs(at - field.sample_at(key(), PAIR + UTM)).min() > 1e-3
    with warns("blurs"):
        jf.ExactPlaneWaves(ARRAY).at(PAIR + UTM)


@pytest.mark.parametrize(
    "build",
    [
        lambda places: jf.DenseField(places, jf.Exponential(10.0)),
        lambda places: jf.fading(places),
        lambda places: jf.RsriField(places, 1.0, 1, 1.0, transmitter=UTM),
    ],
)
def test_fields_on_rounded_positions_speak_up(build):
    places = 8 * PAIR + UTM
    with warns("rounded"):
        build(jnp.asarray(places))
    assert np.isnan(jax.jit(lambda given: build(given).sample(key()))(places)).all()


def test_the_series_speaks_up_at_the_lags_that_matter():
    with warns("quarter.*fading"):
        narrow = jf.PlaneWaveSeries(ARRAY, NARROW)
    broad = jf.PlaneWaveSeries(ARRAY)
    for link in (jf.MimoChannel, jf.AngularChannel):
        for end, error in ((narrow, "1.6"), (broad, "0.2")):
            with warns(f"off by {error} .* in a link"):
                link(end, jf.PlaneWaveSeries(ARRAY, periodic=True))
    with warns("off by 0.2 "):
        jf.PlaneWaveSeries(ARRAY, tolerance=0.1)
    with warns("max_lag"):
        jf.PlaneWaveSeries(ARRAY, max_lag=1.5)
    jf.PlaneWaveSeries(ARRAY, max_lag=0.75, tolerance=0.1)
    jf.MimoChannel(*[jf.PlaneWaveSeries(ARRAY, padding=4)] * 2)


@pytest.mark.parametrize(
    "factor", [jf.VonMisesFisher(unit(2.5, 1.0), 9.0), jf.LocalScattering(1.0, 0.2)]
)
def test_the_error_that_the_series_measures_is_its_true_one(factor):
    grid = jf.Grid((4, 3, 2), 0.3)
    field = jf.PlaneWaveSeries(grid, factor, padding=2, periodic=True)
    errors = abs(field.covariance(grid.lags()) - factor.correlation(grid.lags()))
    close(field._error(), errors.max(), atol=1e-5)


def test_a_traced_series_gives_nan_unless_it_has_warned():
    def draw(concentration):
        end = jf.PlaneWaveSeries(ARRAY, jf.VonMisesFisher([0, 0, 1], concentration), padding=4)
        return jf.MimoChannel(end, end).sample(key())[0, 0]

    assert np.isnan(jax.jit(jax.vmap(draw))(np.array([3.0, 400.0]))).tolist() == [False, True]
    with warns("fading"):
        field = jf.PlaneWaveSeries(ARRAY, NARROW)
    close(jax.jit(lambda field: field.sample(key()))(field), field.sample(key()), atol=1e-5)
    with warns("fading"):
        jax.eval_shape(lambda: jf.PlaneWaveSeries(ARRAY, NARROW))


@pytest.mark.parametrize(
    ("text", "call"),
    [
        ("from_metres", lambda: jf.DenseField(jf.Grid(8, 0.00535), jf.Isotropic())),
        ("from_metres", lambda: jf.fading(jf.Grid(8, 0.00535).positions())),
        ("variance", lambda: jf.ShadowMap(MAP, jf.Exponential(10.0), sigma_db=36.0)),
        ("bearing_deg", lambda: jf.RsriField(PAIR, 1, 0.5, 1, half_plane=True, bearing=45)),
        ("finer grid", lambda: jf.GaussianField(MAP, jf.Exponential(0.05)).at(PAIR)),
        (
            "in metres",
            lambda: jf.ShadowMap.from_3gpp(jf.Grid(8, 0.1), "UMi", line_of_sight=True),
        ),
    ],
)
def test_a_slip_of_unit_is_queried(text, call):
    with warns(text):
        call()


def test_decibels_and_degrees():
    scatter = jf.fading(PAIR)
    close(jf.Rician(scatter, [0, 0, 1], k_factor_db=-3).k_factor, 0.501187, atol=1e-6)
    with pytest.raises(ValueError, match="k_factor_db"):
        jf.Rician(scatter, [0, 0, 1], -3)
    with pytest.raises(TypeError, match="not both"):
        jf.Rician(scatter, [0, 0, 1], 1, k_factor_db=0)
    field = jf.RsriField(PAIR, 1, 0.5, 1, half_plane=True, bearing_deg=45)
    close(field.bearing, np.pi / 4, atol=1e-6)


def test_a_function_in_a_loop_is_never_stale():
    def spectrum(_, frequencies):
        return jnp.full(frequencies.shape[:-1], length)

    def kernel(_, lags):
        return jnp.exp(-abs(lags[..., 0]) / length)

    line = jf.Grid(4, 1.0)
    for length in (1.0, 2.0):
        white = jf.GaussianField.from_spectrum(line, spectrum, periodic=True)
        close(white.covariance([0.0]), length, atol=1e-5)
        field = jf.GaussianField(line, jf.CustomKernel(kernel), embedding=8)
        close(field.covariance([1.0]), np.exp(-1 / length), atol=1e-4)
        root = np.asarray(jf.fading(line, jf.CustomKernel(kernel))._plan().matrix)
        close((root @ root)[0, 1], np.exp(-1 / length), atol=1e-5)


def test_a_dense_field_that_loses_its_float64_positions_gives_nan():
    field = jf.DenseField(UTM + np.array([[0, 0], [0, 0.2], [0, 5e4]]), jf.Exponential(10.0))
    root = np.asarray(field._plan().matrix)
    close((root @ root)[0, 1], np.exp(-0.02), atol=1e-5)
    assert np.isnan(jax.jit(lambda field: field.sample(key()))(field)).all()


def test_latitude_and_longitude_are_not_a_moved_box():
    with warns("origin"):
        shadow().at([[40.76, -111.84], [40.77, -111.85]])


def test_a_density_with_a_step_is_queried():
    def build(top):
        return jf.RsriField.from_density(
            PAIR, lambda u, m: 1.0 * (u < 1), max_radial_frequency=top, max_angular_frequency=0
        )

    close(build(1).covariance_function(0, 1), 1, atol=1e-5)
    with warns("steps"):
        build(20)
