"""Arrays of vector elements, against closed forms and brute-force sums in NumPy."""

import chex
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import spherical_jn

import jaxfade as jf
from tests.channels.noise import drawn_covariance
from tests.helpers import close, key, unit

ISO, TRIPLE = jf.Isotropic(), np.eye(3)[:, None]
LAG = np.array([0.3, -0.2, 0.45])
ANGLES = (0.4, 0.3, -0.8)
TURN = Rotation.from_euler("ZYX", ANGLES).as_matrix()


def tensor(w):
    """The field's correlation T at w = 2 pi r, which may be complex."""
    x = np.sqrt(w @ w)
    j0, j2 = spherical_jn(0, x), spherical_jn(2, x)
    return (j0 - j2 / 2) * np.eye(3) + 1.5 * j2 * np.outer(w, w) / x**2


def sphere(order=200):
    heights, weights = np.polynomial.legendre.leggauss(order)
    zenith, azimuth = np.meshgrid(np.arccos(heights), np.arange(2 * order) * np.pi / order)
    return unit(zenith, azimuth).reshape(-1, 3), np.tile(weights, 2 * order) / (4 * order)


def half_wave(axis, directions):
    cosine = (directions @ axis)[:, None]
    return (
        1.640922377**0.5
        * np.cos(np.pi / 2 * cosine)
        / (1 - cosine**2)
        * (cosine * directions - axis)
    )


def drawn_columns(field, rows):
    """Columns `rows` of the covariance that a linear plan really draws, by its transpose."""
    plan = field._plan()

    @jax.jit
    def columns(plan):
        white = np.zeros((len(rows), plan.inputs), np.complex64)
        picks = np.eye(plan.shape[0], dtype=np.complex64)[rows]
        return plan.colour(jax.vjp(plan.colour, white)[1](picks)[0].conj())

    return np.asarray(columns(plan)).T


def test_a_panel_has_the_order_and_the_facing_of_38901():
    panel = jf.Antennas.panel(2, 3, spacing=(0.8, 0.5), pattern=jf.Tr38901Pattern(), slants=[0, 1])
    assert panel.size == 12
    close(
        np.asarray(jax.jit(jf.Antennas._places)(panel))[[0, 1, 2, 6]],
        [[0, -0.5, 0.4], [0, -0.5, -0.4], [0, 0, 0.4], [0, -0.5, 0.4]],
        1e-7,
    )
    close(panel._kinds, [0] * 6 + [1] * 6)
    close(
        jax.jit(jf.Antennas._fields)(panel, np.array([1.0, 0, 0])),
        10**0.4 * np.array([[1, 0], [np.cos(1), np.sin(1)]]),
        1e-5,
    )
    sideways = jf.CosinePattern(1.0, boresight=(0, 1, 0))
    close(jf.Antennas.panel(1, 1, pattern=sideways).pattern.boresight, [0, 1, 0])
    traced = jax.jit(lambda p: jf.Antennas.panel(1, 1, pattern=p).pattern.boresight)
    close([traced(sideways), traced(jf.CosinePattern())], [[0, 1, 0], [1, 0, 0]])
    close(jf.Antennas([[0.0]], pattern=jf.CosinePattern()).pattern.boresight, [0, 0, 1])


def test_a_rotation_turns_polarisation_as_38901_says():
    """Equations 7.1-7, 7.1-8 and 7.1-15 of the report."""
    (a, b, g), zenith, azimuth = ANGLES, 1.1, 0.9
    sin, cos, d = np.sin, np.cos, azimuth - a
    psi = np.angle(
        sin(g) * cos(zenith) * sin(d)
        + cos(g) * (cos(b) * sin(zenith) - sin(b) * cos(zenith) * cos(d))
        + 1j * (sin(g) * cos(d) + sin(b) * cos(g) * sin(d))
    )
    x, y, z = unit(zenith, azimuth) @ TURN
    gain = 10 ** (0.8 - 1.2 * np.sum((np.degrees([np.arcsin(z), np.arctan2(y, x)]) / 65) ** 2))
    look = jax.jit(lambda array: (array._fields(unit(zenith, azimuth))[0], array._places()))
    for turn in ({"rotation": TURN}, {"rotation_deg": np.degrees(ANGLES)}):
        panel = jf.Antennas.panel(1, 2, pattern=jf.Tr38901Pattern(), slants=[0.5], **turn)
        field, places = look(panel)
        close(field, np.sqrt(gain) * np.array([cos(0.5 + psi), sin(0.5 + psi)]), 1e-5)
        close(places[1], TURN @ [0, 0.25, 0], 1e-6)


def test_short_dipoles_sample_the_electric_field(x64):
    places = np.array([[0, 0, 0], [0.1, 0, 0], [0.25, 0, 0], [0.5, 0, 0], LAG])
    array = jf.Antennas(places, pattern=jf.Dipole(TRIPLE, short=True))
    blocks = np.asarray(jf.correlation_matrix(ISO, array)).reshape(3, 5, 3, 5)[..., 0]
    close(blocks[:, 0], np.eye(3), 1e-12)
    close(blocks[0, 1:4, 0], [0.961074, 0.774037, 0.303964], 1e-6)
    close(blocks[1, 1:4, 1], [0.922697, 0.567911, -0.151982], 1e-6)
    close(blocks[:, 4], tensor(2 * np.pi * LAG), 1e-12)

    mean = unit(0.5, 0.3)
    matrix = np.asarray(jf.correlation_matrix(jf.VonMisesFisher(mean, 10.0), array))
    close(matrix[4::5, ::5], 10 / np.sinh(10) * tensor(2 * np.pi * LAG - 10j * mean), 1e-11)
    close(matrix[4, 0], -0.908113848 + 0.2495653502j, 1e-9)


@pytest.mark.parametrize(
    ("short", "expected"), [(True, [0.707107, 0.401574]), (False, [0.704951, 0.402382])]
)
def test_dipoles_45_degrees_apart(short, expected, x64):
    dipoles = jf.Dipole([[0, 0, 1], [1, 0, 1], [1, 0, 1]], short=short)
    matrix = jf.correlation_matrix(ISO, jf.Antennas([[0.0], [0.0], [0.25]], pattern=dipoles))
    close(np.asarray(matrix)[:, 0], [1, *expected], 1e-6)


def test_the_38901_element_keeps_its_mean_gain():
    panel = jf.Antennas.panel(2, 2, pattern=jf.Tr38901Pattern(), slants_deg=[-45, 45])
    matrix = np.asarray(jf.correlation_matrix(ISO, panel))
    close(matrix[0, 0], 0.656798, 1e-5)
    close(matrix[[2, 1], 0] / matrix[0, 0], [0.42691, 0.43993], 2e-5)
    close(matrix[:4, 4:], 0, 1e-6)
    patterned = jf.Patterned(ISO, jf.Tr38901Pattern()).correlation([[0.5, 0], [0, 0.5]])
    close(matrix[[2, 1], 0] / matrix[0, 0], patterned, 5e-5)


@pytest.mark.parametrize(
    "places", [np.array([[0, 0], [1.3, 0.4]]), jf.Grid((13, 10), 0.2).positions()]
)
def test_turned_half_wave_dipoles_in_a_cluster_match_a_direct_sum(places):
    """The larger array takes the route through distinct lags."""
    axes, mean = np.array([[0, 0.6, 0.8], [1, 0, 0]]), unit(1.0, 2.0)
    array = jf.Antennas(places, pattern=jf.Dipole(axes[:, None]), rotation=ANGLES)
    directions, weights = sphere(40)
    weights = weights * np.exp(5 * directions @ mean)
    phases = np.exp(2j * np.pi * places @ TURN[:, :2].T @ directions.T)
    columns = np.concatenate([phases[..., None] * half_wave(TURN @ a, directions) for a in axes])
    columns = (columns * np.sqrt(weights / weights.sum())[:, None]).reshape(len(columns), -1)
    close(
        jf.correlation_matrix(jf.VonMisesFisher(mean, 5.0), array), columns @ columns.conj().T, 1e-5
    )


def test_the_edge_of_a_turned_pattern_costs_no_accuracy():
    hemisphere = jf.Antennas.panel(
        1, 2, pattern=jf.CosinePattern(0.0), spacing=0.3, rotation=ANGLES
    )
    close(np.asarray(jf.correlation_matrix(ISO, hemisphere))[0], [1, np.sinc(0.6)], 3e-6)
    # Half the horizon lies in front, at gain 2.
    close(np.asarray(jf.correlation_matrix(jf.Isotropic2D(), hemisphere))[0, 0], 1, 1e-5)


def test_a_tolerance_past_a_patterns_kinks_is_queried():
    panel = jf.Antennas.panel(1, 2, pattern=jf.CosinePattern(0.5), spacing=0.3, rotation=ANGLES)
    with pytest.warns(jf.JaxfadeWarning, match="kinks"):
        jf.fading(panel, tolerance=1e-5)


def test_an_array_survives_a_file():
    dipoles, coupling = jf.Dipole(TRIPLE + 0.1, short=True), np.eye(3) + 0.1j
    array = jf.Antennas([LAG], pattern=dipoles, slants=[0.2], rotation=ANGLES, coupling=coupling)
    jf.save_model(array, "array.json")
    chex.assert_trees_all_equal(jf.load_model("array.json"), array, strict=True)


def test_plain_elements_are_bare_positions():
    places, wave = np.array([[0, 0, 0], LAG]), jf.PlaneWave(unit(1.0, 2.0))
    array = jf.Antennas(places, rotation=ANGLES, slants=[0, np.pi / 3])
    bare = jf.correlation_matrix(wave, places @ TURN.T)
    close(jf.correlation_matrix(wave, array), np.kron([[1, 0.5], [0.5, 1]], bare), 3e-6)


def test_fading_draws_the_matrix_and_serves_as_the_end_of_a_link():
    coupling = np.eye(6) + 0.3j * np.eye(6, k=1)
    array = jf.Antennas([[0, 0, 0], LAG], pattern=jf.Dipole(TRIPLE), coupling=coupling)
    field = jf.fading(array)
    bare = np.asarray(
        jf.correlation_matrix(ISO, jf.Antennas(array.positions, pattern=array.pattern))
    )
    close(drawn_covariance(field), coupling @ bare @ coupling.conj().T, 1e-5)
    chex.assert_shape(jax.eval_shape(jf.MimoChannel(field, field).sample, key()), (6, 6))
    upright = np.array([0, 0, 0, 0, 1, np.exp(0.6j * np.pi)]) * 1.640922377**0.5
    close(jf.Rician(field, [1, 0, 0], 1.0).mean(), coupling @ upright / 2**0.5, 1e-5)


def test_a_large_array_is_drawn_as_waves_within_the_tolerance():
    panel = jf.Antennas.panel(19, 19, spacing=0.1, pattern=jf.Dipole(TRIPLE), rotation=ANGLES)
    scene = jf.Mixture([jf.VonMisesFisher(unit(1.0, 2.0), 5.0), jf.VonMises(1.0, 3.0)])
    field, rows = jf.fading(panel, scene, tolerance=1e-4), [0, 500, 1082]
    assert field.waves is not None
    close(
        drawn_columns(field, rows),
        np.asarray(jf.correlation_matrix(scene, panel))[:, rows],
        1e-4,
    )


def test_gradients_reach_positions_rotation_and_axes():
    def score(x):
        array = jf.Antennas(
            x[0] * np.array([[0, 0, 0], LAG]),
            pattern=jf.Dipole(np.array([[0, 0, 1.0], [1, 0, 0]]) + x[1]),
            rotation=[x[2], 0.0, 0.2],
            max_lag=1.0,
            max_concentration=4.0,
        )
        h = jf.fading(array, jf.VonMisesFisher(unit(1.0, 2.0), 3.0)).from_noise([1, -0.7, 0.4, 1.3])
        return (h.real + 2 * h.imag).sum()

    both = jax.jit(jax.value_and_grad(score))
    at = np.array([1.0, 0.0, 0.5], np.float32)
    steps = [
        (float(both(at + h)[0]) - float(both(at - h)[0])) / 0.02
        for h in 0.01 * np.eye(3, dtype="f")
    ]
    close(both(at)[1], steps, 3e-3)
    assert np.abs(steps).min() > 0.03
    assert np.isnan(both(at * 3)[0]), "the lag is past max_lag"


@pytest.mark.parametrize(
    ("build", "hint"),
    [
        (lambda: jf.Antennas.panel(2, 2, slants=[-45, 45]), "slants_deg"),
        (lambda: jf.Antennas.panel(2, 2, rotation=[0, 6, 0]), "rotation_deg"),
        (lambda: jf.Antennas.panel(4, 8, spacing=0.0428), "metres"),
        (lambda: jf.Antennas(jf.Grid(8, 0.00535)), "metres"),
        (lambda: jf.Antennas(jf.Grid((1, 2, 2), 0.5), pattern=jf.Tr38901Pattern()), "boresight"),
        (lambda: jf.Antennas(np.zeros((2, 3)), slants=[0, 1]), "one slant each"),
    ],
)
def test_a_likely_slip_is_queried(build, hint):
    with pytest.warns(jf.JaxfadeWarning, match=hint):
        build()


@pytest.mark.parametrize(
    ("build", "hint"),
    [
        (lambda: jf.Antennas(jf.Grid(8, 0.5), pattern=jf.Dipole(np.eye(3))), r"\(K, 1, 3\)"),
        (lambda: jf.Antennas(jf.Grid(2, 0.5), slants=[0, 1], coupling=np.eye(2)), r"\(4, 4\)"),
        (lambda: jf.Antennas([[0.0]], rotation=-np.eye(3)), "determinant"),
        (lambda: jf.Antennas([[0.0]], slants=[0], slants_deg=[0]), "not both"),
        (lambda: jf.Antennas.panel(10**5, 10**5), "past the limit"),
        (lambda: jf.correlation_matrix(ISO, jf.Antennas.panel(100, 100)), "past the limit"),
        (lambda: jf.fading(jf.Antennas([[0.0]]), jf.Exponential(1.0)), "spectral factor"),
        (lambda: jf.fit_clusters(jf.Antennas([[0], [1]]), np.eye(2) + 1j, clusters=1), "Antennas"),
        (lambda: jf.DenseField(jf.Antennas([[0.0]]), ISO), "fading"),
    ],
)
def test_what_makes_no_array_is_refused(build, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        build()
