"""Conditioned fields against the Gaussian formulas, on the covariance that each prior draws."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxfade as jf
from tests.helpers import assert_covariance, close, key, sigmas

PLACES = np.array([[0, 0], [10, 0], [0, 10], [15, 12.0]])
VALUES, KERNEL = np.array([1, -2, 0.5, 3]), jf.Exponential(10.0)
MAP, ARRAY = jf.Grid((5, 4), 5.0), jf.Grid((3, 3), 0.3)
FACTOR = jf.VonMisesFisher(jf.direction(0.5, 0.3), 3.0)
COUNT = 4000
UTM = np.array([431_000.123, 4_513_000.456])


def shadow(**options):
    return jf.ShadowMap(MAP, KERNEL, sigma_db=2.0, embedding=20, clip=True, **options)


def given(covariance, points, places, residuals, noise):
    """The mean and covariance at `points`, in float64."""
    both, n = np.concatenate([places, points]), len(places)
    # Repeating them to one length lets the tests share a program.
    many = np.resize(both, (24, both.shape[1]))
    matrix = np.asarray(covariance(many[:, None] - many), complex)[: len(both), : len(both)]
    gain = np.linalg.solve(matrix[:n, :n] + noise * np.eye(n), matrix[:n, n:]).conj().T
    return gain @ residuals, matrix[n:, n:] - gain @ matrix[:n, n:]


def assert_exact_law(field, mean, covariance):
    """A draw is its mean plus a linear map of its noise, so unit vectors give the covariance."""
    size = jax.eval_shape(field.noise, key()).size
    draws = np.asarray(field.from_noise(np.eye(size + 1, size, -1))).reshape(size + 1, -1)
    close(draws[0], mean, atol=3e-5)
    close((draws - draws[0]).T @ (draws - draws[0]).conj(), covariance, atol=3e-5)


def assert_moments(field, mean, covariance):
    close(np.asarray(field.mean()).ravel(), mean, atol=3e-5)
    close(np.asarray(field.variance()).ravel(), np.diag(covariance).real, atol=3e-5)


@pytest.mark.parametrize(
    ("noise", "expected"), [(0, (0.149973, 0.546111)), (0.25, (0.180708, 0.602115))]
)
def test_simple_kriging(noise, expected):
    field = jf.condition(jf.DenseField([[5, 5], [10, 0]], KERNEL), PLACES, VALUES, noise=noise)
    close(np.array([field.mean(), field.variance()])[:, 0], expected, atol=3e-6)
    if not noise:
        close(np.asarray(field.sample(key()))[1], -2, atol=1e-5)


def test_a_shadow_map():
    prior = shadow()
    field = jf.condition(prior, PLACES, VALUES, noise=0.5)
    mean, covariance = given(prior.covariance, MAP.positions(), PLACES, VALUES, 0.5)
    assert_moments(field, mean, covariance)
    assert_covariance(np.asarray(field.sample(key(), COUNT)).reshape(COUNT, -1) - mean, covariance)


def test_a_line_of_sight_and_readings_off_the_plane():
    prior = jf.Rician(jf.PlaneWaveSeries(ARRAY, FACTOR), jf.direction(0.4), 1.0)
    places, values = np.array([[0.1, 0.2, 0.2], [0.5, 0.4, -0.1]]), np.array([1j, 0.5])
    points = np.pad(ARRAY.positions(), [(0, 0), (0, 1)])

    def direct(p):
        return np.exp(2j * np.pi * p @ [np.sin(0.4), 0, np.cos(0.4)]) / np.sqrt(2)

    mean, covariance = given(prior.covariance, points, places, values - direct(places), 0.1)
    field = jf.condition(prior, places, values, noise=0.1)
    assert_moments(field, mean + direct(points), covariance)
    assert_exact_law(field, mean + direct(points), covariance)


def test_a_draw_is_the_priors_own_draw_corrected():
    prior = jf.ExactPlaneWaves(ARRAY, margin=0.3, max_concentration=0)
    places, values = np.array([[0.1, 0.2], [0.5, 0.4]]), np.array([1j, 0.5])
    above = np.array([[0.1, 0.2, 0.0], [0.3, 0.3, 0.2]])
    below = np.pad(places, [(0, 0), (0, 1)])
    own = np.asarray(prior.sample_at(key(), np.concatenate([below, above])))
    correction, _ = given(prior.covariance, above, below, values - own[:2], 0)
    field = jf.condition(prior, places, values).at(above)
    close(field.sample(key()), own[2:] + correction, atol=1e-5)


def test_one_sites_readings_inform_another():
    prior, noise = shadow(sites=2, site_correlation=0.6), [[0.5] * 4, [np.inf] * 4]
    field = jf.condition(prior, PLACES, [VALUES, np.zeros(4)], noise=noise)
    mean, left = given(prior.covariance, MAP.positions(), PLACES, VALUES, 0.5)
    whole = given(prior.covariance, MAP.positions(), PLACES, VALUES, 1e12)[1]
    covariance = np.kron([[1, 0.6], [0.6, 0.36]], left) + np.kron(np.diag([0, 0.64]), whole)
    assert_exact_law(field, np.concatenate([mean, 0.6 * mean]), covariance)


def test_readings_may_come_in_turn_and_the_field_may_be_read_anywhere_first():
    prior, users = shadow(), np.array([[3.3, 7.1], [18.0, 2.0]])
    first = jf.condition(prior.at(users), PLACES[:2], VALUES[:2], noise=0.5)
    both = jf.condition(first, PLACES[2:], VALUES[2:], noise=0.5)
    mean, covariance = (x.real for x in given(prior.covariance, users, PLACES, VALUES, 0.5))
    chance = special.ndtr(mean / np.sqrt(np.diag(covariance)))
    result = jf.monte_carlo(key(), both, lambda db: db > 0, COUNT)
    close(result.mean, chance, atol=sigmas(2) * np.sqrt(np.max(chance * (1 - chance)) / COUNT))


def test_map_coordinates_survive_jit():
    places, users = PLACES + 0.1, np.array([[3.3, 7.1], [18.0, 2.0]])
    prior = shadow(origin=UTM)
    field = jf.condition(prior, places + UTM, VALUES, noise=0.5).at(users + UTM)
    mean = given(prior.covariance, users, places, VALUES, 0.5)[0]
    close(jax.jit(lambda f: f.mean())(field), mean, atol=1e-5)


def test_repeats_and_contradictions():
    prior, places = shadow(), PLACES[[0, 1, 2, 0]]
    draw = np.asarray(jf.condition(prior, places, VALUES[[0, 1, 2, 0]]).sample(key(), COUNT))
    close(draw[0, [0, 2, 0], [0, 0, 2]], VALUES[:3], atol=1e-5)
    with pytest.raises(ValueError, match="readings 0 and 3 are at one place"):
        jf.condition(prior, places, VALUES)
    traced = jax.jit(lambda y: jf.condition(prior, places, y).sample(key()))
    assert np.isnan(traced(VALUES)).all()


def test_noise_that_had_to_be_added_is_kept():
    prior, places = shadow(), PLACES * 1e-3
    with pytest.warns(jf.JaxfadeWarning, match="was added"):
        field = jf.condition(prior, places, np.ones(4))
    # Rebuilt from its leaves, as under jit, it needs no more.
    close(
        np.asarray(jax.tree.map(lambda leaf: leaf, field).sample(key(), COUNT))[0, 0, 0],
        1,
        atol=0.05,
    )
    with pytest.raises(ValueError, match="contradict"):
        jf.condition(prior, places, VALUES)


def test_readings_that_break_the_model_are_queried():
    prior = shadow()
    with pytest.warns(jf.JaxfadeWarning, match="subtract the path loss"):
        jf.condition(prior, PLACES, VALUES - 80, noise=0.5)
    with pytest.warns(jf.JaxfadeWarning, match="times as much"):
        jf.condition(prior, PLACES, [30, -30, 0, 0], noise=0.5)
    with pytest.raises(TypeError, match="values must be real"):
        jf.condition(prior, PLACES, 1j * VALUES)
    with pytest.raises(TypeError, match="got LineOfSightMap"):
        jf.condition(jf.LineOfSightMap(MAP, KERNEL, 0.5, embedding=20, clip=True), PLACES, VALUES)
