"""Spherical waves, against direct sums in float64."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from benchmarks.holographic import locate
from jaxfade.extend.conformance import lowered_for_cuda
from tests.channels.noise import drawn_covariance, draws, noise_size
from tests.helpers import close, in_3d, key, pair_differences, sinc, unit

LINE = (np.arange(128)[:, None] - 63.5) * 0.5
FEW = np.array([[0.0, 0.1, 0], [0.7, -0.4, 0], [-0.5, 0.9, 0.3], [1.5, 0.2, -0.6]])
POINTS, SHARES = np.array([[3.0, 1, 2], [-1, 4, 0.5]]), np.array([0.75, 0.25])


def steering(points, places):
    ranges = np.linalg.norm(points, axis=-1)
    paths = np.linalg.norm(points - in_3d(places)[:, None], axis=-1)
    return ranges / paths * np.exp(-2j * np.pi * (paths - ranges))


def gram(columns):
    columns = columns.reshape(len(columns), -1)
    return columns @ columns.conj().T


def exact_link(receive, transmit):
    paths = np.linalg.norm(receive[:, None] - transmit, axis=-1)
    return np.linalg.norm(receive.mean(0) - transmit.mean(0)) / paths * np.exp(-2j * np.pi * paths)


@pytest.mark.parametrize(
    ("distance", "first", "last", "neighbour", "gap"),
    [
        (200, 0.844810, 1.154472, -0.264168 + 0.791917j, 1.048907),
        (2000, 0.984131, 1.015874, -0.031295 + 0.966179j, 0.236999),
        (200_000, 0.999841, 1.000159, 0.003465 + 0.981421j, 0.002449),
    ],
)
def test_a_ring_of_scatterers_tends_to_plane_waves(distance, first, last, neighbour, gap):
    ring = distance * (
        unit(np.pi / 2, np.pi / 3)
        + 0.1 * unit(np.full(2000, np.pi / 2), np.arange(2000) * np.pi / 1000)
    )
    matrix = np.asarray(jf.correlation_matrix(jf.Scatterers(ring), LINE))
    close([matrix[0, 0], matrix[-1, -1], matrix[1, 0]], [first, last, neighbour], 5e-6)
    plane = np.exp(2j * np.pi * LINE * ring[:, 0] / np.linalg.norm(ring, axis=-1))
    close(np.abs(matrix - gram(plane) / 2000).max(), gap, 1e-5)


def test_phases_stay_right_at_1e5_wavelengths():
    far = 1e5 * unit(1.0, 0.7)
    close(jf.correlation_matrix(jf.Scatterers(far), LINE), gram(steering(far[None], LINE)), 5e-5)
    array, expected = in_3d(LINE), exact_link(in_3d(LINE), FEW + far)
    close(jf.line_of_sight(array, FEW + far), expected, 5e-5)
    close(jf.line_of_sight(jf.Antennas(array), jf.Antennas(FEW + far)), expected, 5e-5)
    # A traced offset is itself rounded, which turns every entry alike.
    traced = np.asarray(jax.jit(lambda shift: jf.line_of_sight(array, FEW, offset=shift))(far))
    close(traced / traced[0, 0], expected / expected[0, 0], 1e-4)


def test_line_of_sight_multiplexes():
    array = jf.Grid(4, 250**0.5)
    link = np.asarray(jf.line_of_sight(array, array, offset=(0, 0, 1000)))
    values = np.linalg.svd(link, compute_uv=False)
    close(values, [2.000687688, 2.000408761, 2.00000176, 1.996402013], 2e-6)
    close(np.log2(1 + 10 / 4 * values**2).sum(), 13.83444, 1e-5)


@pytest.mark.parametrize(("distance", "gain"), [(32768, 0.9863735), (3276.8, 0.2277286)])
def test_a_plane_wave_beam_loses_gain_in_the_near_field(distance, gain):
    line = (np.arange(256)[:, None] - 127.5) * 0.5
    link = np.asarray(jf.line_of_sight(line, [[0, 0, distance]]))
    close(abs(np.mean(link / abs(link))) ** 2, gain, 2e-6)


def test_line_of_sight_with_dipoles_and_coupling():
    axes, shift = np.eye(3)[[0, 1, 2, 0]], np.array([1.0, 2, 3])
    coupling = np.eye(4) + 0.2j * np.eye(4, k=1)
    receive = jf.Antennas(FEW, pattern=jf.Dipole(axes, short=True), coupling=coupling)
    transmit = jf.Antennas(POINTS, pattern=jf.Dipole(short=True), rotation_deg=[0, 90, 0])
    moved = POINTS[:, ::-1] * [1, 1, -1] + shift
    towards = moved - FEW[:, None]
    towards /= np.linalg.norm(towards, axis=-1, keepdims=True)
    match = 1.5 * (axes[:, :1] - np.sum(towards * axes[:, None], -1) * towards[..., 0])
    expected = coupling @ (match * exact_link(FEW, moved))
    close(jf.line_of_sight(receive, transmit, offset=shift), expected, 1e-5)
    close(jf.line_of_sight(transmit, receive, offset=-shift), expected.T, 1e-5)


def test_facing_slants_cross_over_and_facing_grids_keep_their_sign():
    base = jf.Antennas.panel(1, 1, slants_deg=[-45, 45])
    phone = jf.Antennas.panel(1, 1, slants_deg=[-45, 45], rotation_deg=[180, 0, 0])
    close(jf.line_of_sight(base, phone, offset=(10, 0, 0)), [[0, 1], [1, 0]], 1e-6)
    # Pairs that face one another exactly lie on the pole of the zenith unit vector.
    plane = jf.Grid((2, 2), 0.5).positions() - 0.25
    up, down = (
        jf.Antennas(plane, pattern=jf.CosinePattern(0.0), rotation_deg=[0, 0, roll])
        for roll in (0, 180)
    )
    expected = -2 * exact_link(in_3d(plane), in_3d(plane) * [1, -1, 1] + [0, 0, 20])
    close(jf.line_of_sight(up, down, offset=(0, 0, 20)), expected, 1e-4)


def test_an_aperture_gathers_its_solid_angle():
    """A square as wide as twice its distance is one face of a cube round the source."""
    plane = jf.Antennas(jf.Grid((200, 200), 0.5).positions() - 49.75, pattern=jf.CosinePattern(1.0))
    link = np.asarray(jf.line_of_sight(plane, [[0, 0, 50.0]]))
    close(np.sum(abs(link) ** 2) * 0.25 / 4 / (4 * np.pi * 50**2), 1 / 6, 1e-5)


def test_draws_have_the_covariance_and_hidden_elements_get_nothing():
    visible = np.array([[1, 1, 0, 0], [0, 1, 1, 0]], bool)
    model = jf.Scatterers(POINTS, [3, 1], visible=visible)
    expected = gram(steering(POINTS, FEW) * visible.T * SHARES**0.5)
    close(jf.correlation_matrix(model, FEW), expected, 3e-6)
    drawn = drawn_covariance(jf.fading(FEW, model))
    assert not drawn[3].any()
    close(drawn, expected, 3e-6)
    crossed = jf.Antennas(FEW, slants_deg=[0, 60])
    close(jf.correlation_matrix(model, crossed), np.kron([[1, 0.5], [0.5, 1]], expected), 3e-6)


def test_each_dipole_sees_a_near_point_along_its_own_bearing():
    towards = POINTS - FEW[:, None]
    towards /= np.linalg.norm(towards, axis=-1, keepdims=True)
    fields = 1.5**0.5 * (towards[..., :1] * towards - [1, 0, 0])
    expected = gram((steering(POINTS, FEW) * SHARES**0.5)[..., None] * fields)
    array, model = (
        jf.Antennas(FEW, pattern=jf.Dipole((1, 0, 0), short=True)),
        jf.Scatterers(POINTS, SHARES),
    )
    close(jf.correlation_matrix(model, array), expected, 5e-6)
    close(gram(np.asarray(jf.fading(array, model)._plan().matrix)), expected, 5e-6)


def test_points_mix_with_diffuse_waves():
    scene = jf.Mixture([jf.Scatterers(POINTS, SHARES), jf.Isotropic()], [1, 3])
    expected = gram(steering(POINTS, FEW) * SHARES**0.5) / 4 + 0.75 * sinc(pair_differences(FEW))
    close(jf.correlation_matrix(scene, FEW), expected, 3e-6)
    close(jf.correlation_matrix(scene, jf.Antennas(FEW)), expected, 3e-6)
    close(gram(np.asarray(jf.fading(FEW, scene)._plan().matrix)), expected, 1e-5)


def test_points_survive_a_file():
    model = jf.Scatterers(POINTS, [3, 1], visible=[[1, 1, 0, 0], [0, 0.5, 1, 0]])
    jf.save_model(model, "points.json")
    chex.assert_trees_all_equal(jf.load_model("points.json"), model, strict=True)


def test_a_large_array_forms_no_square_matrix():
    grid = jf.Grid((256, 256), 0.5)
    field = jf.DenseField(grid, jf.Scatterers(100 * POINTS, SHARES))
    h, columns = draws(field, 1), steering(100 * POINTS, grid.positions())
    assert noise_size(field) == 4
    close(h.ravel(), columns @ np.linalg.lstsq(columns, h.ravel())[0], 1e-3)


def test_a_located_source_meets_its_bound():
    errors, bounds = locate(50, trials=100)
    close(errors / bounds, 1, 3 / np.sqrt(2 * 100))


def test_antennas_go_through_a_fit_and_its_bound():
    """Three dipoles at one point have no aperture, so only polarisation can give the direction."""
    probe = jf.Antennas([[0.0]], pattern=jf.Dipole(np.eye(3)[:, None], short=True))
    truth = unit(1.0, 0.5)
    covariance = 1.5 * (np.eye(3) - np.outer(truth, truth)) + 0.1 * np.eye(3)
    fit = jf.fit_samples(jf.PlaneWave(unit(0.8, 0.8)), probe, covariance=covariance, snapshots=100)
    close(fit.model.direction, truth, 2e-3)
    # Turning towards either transverse axis gives J = 2 snapshots 1.5^2 / (1.6 x 0.1).
    close(np.sum(fit.bound().variance.direction), 2 / (200 * 1.5**2 / 0.16), rtol=1e-2)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.correlation([0.5]),
        lambda model: jf.DenseField(FEW, model).covariance([0.5]),
        lambda model: jf.PlaneWaveSeries(jf.Grid(4, 0.5), model),
        lambda model: jf.ExactPlaneWaves(jf.Grid(4, 0.5), model),
        lambda model: jf.GaussianField(jf.Grid(4, 0.5), model),
        lambda model: jf.ShadowMap(jf.Grid((4, 4), 0.5), model, sigma_db=4),
        lambda model: jf.LineOfSightMap(jf.Grid((4, 4), 0.5), model, 0.5),
        lambda model: jf.lattice_variances((2, 2), model),
        lambda model: jf.Patterned(model, jf.CosinePattern()),
        lambda model: jf.fit_correlation(model, [[0.0], [0.5]], [1, 0.5]),
        lambda model: jf.plot.correlation([[0.0], [0.5]], [1, 0.5], model),
        lambda model: jf.ExactPlaneWaves(jf.Grid(4, 0.5), jf.Mixture([model, jf.Isotropic()])),
    ],
)
def test_calls_that_need_a_stationary_model_name_this_one(call):
    with pytest.raises(TypeError, match=r"stationary.*Scatterers"):
        call(jf.Scatterers(POINTS))


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: jf.correlation_matrix(jf.Scatterers(FEW[2]), FEW), "on top of element 2"),
        (lambda: jf.fading(jf.Antennas(FEW), jf.Scatterers(FEW[2])), "on top of element 2"),
        (lambda: jf.line_of_sight(FEW, FEW[1:]), "transmit element 0 lies on top of receive"),
        (lambda: jf.line_of_sight([[-1.0], [1.0]], [[0.0]]), "between the centres"),
        (lambda: jf.Scatterers([0, 0, 0]), "from the origin"),
        (lambda: jf.fading(FEW, jf.Scatterers(POINTS, visible=np.ones((2, 2)))), "4 elements"),
        (lambda: jf.line_of_sight(*[jf.Grid((256, 256), 0.5)] * 2), "past the limit"),
        (lambda: jf.fading(jf.Grid((2**14, 2**14), 0.5), jf.Scatterers(POINTS)), "past the limit"),
    ],
)
def test_impossible_geometry_is_refused(call, hint):
    with pytest.raises(ValueError, match=hint):
        call()


def test_an_array_far_from_the_origin_is_queried():
    with pytest.warns(jf.JaxfadeWarning, match="subtract its centre"):
        jf.correlation_matrix(jf.Scatterers(POINTS + 1e5), FEW + 1e5)


def test_transformations():
    def score(height):
        point = jnp.stack([0.7, -0.4, height])
        h = jf.fading(FEW, jf.Scatterers(point)).sample(key())
        link = jf.line_of_sight(FEW, np.zeros((1, 3)), offset=point)[:, 0]
        return jnp.sum(jf.cascade(h, height * jnp.arange(4.0), link).real)

    with jax.numpy_rank_promotion("raise"):
        both = jax.jit(jax.vmap(jax.value_and_grad(score)))
        values, slopes = jax.device_get(both(np.array([2, 2.002, 1.998, 0])))
    close(slopes[0], (values[1] - values[2]) / 0.004, rtol=5e-3)
    assert np.isnan(values[3]), "the point is on top of an element"


def test_everything_lowers_for_cuda():
    def study(x, key):
        places = x * jnp.asarray(FEW)
        z = jf.dipole_impedance(places)
        coupling = jf.coupling_matrix(jf.impedance_from_s(z / 500), 50.0) + jf.matching_matrix(z, x)
        array = jf.Antennas(places, pattern=jf.Dipole(), rotation=[x, 0, 0], coupling=coupling)
        near, far = (
            jf.fading(array, m).sample(key) for m in (jf.Scatterers(POINTS), jf.Isotropic())
        )
        link = jf.line_of_sight(array, POINTS, offset=(x, 0, 0))
        return jf.cascade(near + far, x * jnp.ones(4), link)

    with jax.numpy_rank_promotion("raise"):
        assert "dot_general" in lowered_for_cuda(study, np.float32(1.5), key())
