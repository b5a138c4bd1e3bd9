"""Impedances, coupling and matching, against tables, integrals and circuit identities."""

import pickle

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.special

import jaxfade as jf
from tests.helpers import assert_gradient, close, pair_differences, sinc

ISO, Z11 = jf.Isotropic(), 73.12960179 + 42.54454728j
SCATTERED = np.array([[0, 0, 0], [0.1, 0, 0], [0.3, 0.2, 0.35], [0, 0, 0.5], [0.02, 0, -1.3]])


def induced_emf(across, along):
    def term(z):
        ends = np.hypot(across, z - np.array([0.25, -0.25]))
        return 30j * np.sum(np.exp(-2j * np.pi * ends) / ends) * np.cos(2 * np.pi * (z - along))

    return scipy.integrate.quad(term, along - 0.25, along + 0.25, complex_func=True)[0]


@pytest.mark.parametrize(
    ("distance", "mutual", "ratio", "power", "correlation"),
    [
        (0.1, 67.3336 + 7.5378j, 0.920744, 0.584607, 0.538643),
        (0.25, 40.7857 - 28.3491j, 0.557718, 0.862117, 0.079975),
        (0.5, -12.5321 - 29.9286j, -0.171368, 0.951809, -0.008270),
    ],
)
def test_a_loaded_pair(distance, mutual, ratio, power, correlation, x64):
    pair = jf.Grid(2, distance)
    z = np.asarray(jf.dipole_impedance(pair))
    close(z, [[Z11, mutual], [mutual, Z11]], 1e-4)
    close(z[0, 1].real / z[0, 0].real, ratio, 1e-6)
    array = jf.Antennas(pair, pattern=jf.Dipole(), coupling=jf.coupling_matrix(z, np.conj(Z11)))
    matrix = np.asarray(jf.correlation_matrix(ISO, array))
    close([matrix[0, 0], matrix[0, 1] / matrix[0, 0]], [power, correlation], 1e-6)


def test_staggered_and_collinear_dipoles_match_the_integral():
    expected = [induced_emf(np.hypot(x, y), z) for x, y, z in SCATTERED[1:]]
    close(expected[2], 26.41425353 + 20.1621289j, 1e-6)
    concrete = jf.dipole_impedance(SCATTERED)
    close(np.asarray(concrete)[0, 1:], expected, 2e-5)
    close(jf.dipole_impedance(np.roll(SCATTERED, 1, -1), axis=(2, 0, 0)), concrete, 2e-5)
    traced = jax.jit(jf.dipole_impedance)
    close(traced(SCATTERED), concrete, 3e-4)
    assert np.isnan(traced(SCATTERED * 0.9)).all()
    with pytest.raises(ValueError, match="0 and 3 overlap"):
        jf.dipole_impedance(SCATTERED * 0.9)


def test_resistance_is_isotropic_correlation(x64):
    array = jf.Antennas(
        SCATTERED, pattern=jf.Dipole((0.1, 0.3, 1)), slants=[0.2], rotation=(1, 1, 1)
    )
    z = np.asarray(jf.dipole_impedance(array))
    close(jf.correlation_matrix(ISO, array), z.real / z[0, 0].real, 1e-12)


def test_gradients_pass_through_impedance_loading_and_matching(x64):
    def score(x):
        # A square has repeated eigenvalues, and its diagonal sits at zero distance.
        z = jf.dipole_impedance(jf.Grid((2, 2), 1.0).positions() * x[:2])
        both = jf.coupling_matrix(z, 50 * x[2]) + jf.matching_matrix(z, x[3])
        return (both[0] * np.array([1, 2j, 3, 4])).real.sum()

    assert_gradient(jax.jit(score), [0.2, 0.2, 1.0, 0.05])


def test_unequal_ports_solve_the_circuit():
    z, loads = np.array([[50 + 9j, 20j], [20j, 80]]), np.array([30, 90 - 5j])
    open_circuit = np.array([1, 2j])
    alone = loads / (np.diag(z) + loads)
    together = loads * np.linalg.solve(z + np.diag(loads), open_circuit)
    close(jf.coupling_matrix(z, loads) @ open_circuit, together / alone, 1e-6)


def test_loss_bounds_the_endfire_gain(x64):
    line = jf.Grid(4, 0.1)
    for loss, gain in [(0.0, 15.4961011), (0.01, 6.315099322)]:
        array = jf.Antennas(
            line, coupling=jf.matching_matrix(sinc(pair_differences(line.positions())), loss)
        )
        close(np.trace(jf.correlation_matrix(jf.PlaneWave([1, 0, 0]), array)), gain, 1e-6)


def test_matching_refuses_what_rounding_decides():
    matrix = sinc(pair_differences(jf.Grid((4, 4), 0.05).positions()))
    with pytest.raises(ValueError, match="raise loss"):
        jf.matching_matrix(matrix, 0.0)
    assert np.isnan(jax.jit(jf.matching_matrix)(matrix, 0.0)).all()


@pytest.mark.parametrize(
    ("side", "power"), [(4, 15.7966), (8, 32.5684), (16, 39.2633), (32, 44.6072)]
)
def test_a_matched_aperture_gathers_bounded_power(side, power):
    grid = jf.Grid((side, side), 2 / side)
    matrix = np.asarray(jf.correlation_matrix(ISO, grid)).real
    matching = np.asarray(jf.matching_matrix(matrix, 0.01))
    close(np.trace(matrix), side**2, rtol=1e-6)
    close(np.trace(matching @ matrix @ matching), power, 0.01)


def test_elements_that_share_an_aperture_are_passive():
    """A cosine pattern of gain 4 pi d^2 gives pi d^2 2 J1(x) / x. A scaled sinc gains energy."""
    grid = jf.Grid((4, 4), 0.5)
    array = jf.Antennas(grid, pattern=jf.CosinePattern(1.0))
    limited = np.pi / 4 * np.asarray(jf.correlation_matrix(ISO, array)).real
    x = 2 * np.pi * np.linalg.norm(pair_differences(grid.positions()), axis=-1) + 1e-9
    close(limited, np.pi / 4 * 2 * scipy.special.j1(x) / x, 3e-6)
    close([np.trace(limited), np.linalg.eigvalsh(limited)[-1]], [4 * np.pi, 0.9999984], 3e-5)
    close(np.pi / 4 * np.linalg.eigvalsh(jf.correlation_matrix(ISO, grid))[-1], 1.318856, 1e-5)


@pytest.mark.parametrize("count", [2, 4])
def test_dipole_impedances_need_dipoles(count):
    line = jf.Grid(count, 0.2)
    z = jf.dipole_impedance(line)
    made = [
        jf.coupling_matrix(z, 50),
        jf.coupling_matrix(z, np.conj(Z11)),
        jf.matching_matrix(z, 0.01),
    ]
    for coupling in made:
        jf.Antennas(line, pattern=jf.Dipole(), coupling=coupling)
        for pattern in (None, jf.Tr38901Pattern(), jf.Dipole(short=True), jf.Dipole((1, 0, 1))):
            with pytest.warns(jf.JaxfadeWarning, match="half-wave dipoles"):
                jf.Antennas(line, pattern=pattern, coupling=coupling)
    isotropic = sinc(pair_differences(line.positions()))
    own = jf.coupling_matrix(50 * isotropic + 20j, 50), jf.matching_matrix(isotropic, 0.01)
    for coupling in (*own, np.eye(count)):
        jf.Antennas(line, coupling=coupling)


def test_one_matrix_in_place_of_another_is_queried():
    z = jf.dipole_impedance(jf.Grid(2, 0.5))
    with pytest.warns(jf.JaxfadeWarning, match="coupling_matrix"):
        jf.Antennas(jf.Grid(2, 0.5), pattern=jf.Dipole(), coupling=z)
    with pytest.warns(jf.JaxfadeWarning, match="impedance_from_s"):
        jf.coupling_matrix([[0.1, 0.2j], [0.2j, 0.1]], 50)
    with pytest.raises(ValueError, match="decibels"):
        jf.impedance_from_s([[-20, -10], [-10, -20]])
    with pytest.raises(ValueError, match="open circuit"):
        jf.impedance_from_s(np.eye(2))


def test_s_parameters_from_arrays_and_files(tmp_path):
    skrf = pytest.importorskip("skrf")
    s = np.array([[[0.1 + 0.2j, 0.3], [0.2j, -0.1]], [[0.3, 0.1], [0.4j, 0.1j]]])
    close(jf.impedance_from_s(s[0], [50, 75]), skrf.network.s2z(s[:1], [50, 75])[0], 1e-4)
    # Two-port files list S21 before S12.
    rows = [" ".join(f"{v.real} {v.imag}" for v in matrix.T.ravel()) for matrix in s]
    path = tmp_path / "pair.s2p"
    path.write_text(f"! a pair\n# GHz S RI R 75\n3 {rows[0]}\n4 {rows[1]}\n")
    close(
        jf.load_touchstone(path, frequency=3.25e9),
        jf.impedance_from_s(0.75 * s[0] + 0.25 * s[1], 75),
        1e-4,
    )
    with pytest.raises(ValueError, match=r"3e\+09 to 4e\+09 Hz; got 3.5"):
        jf.load_touchstone(path, frequency=3.5)
    with pytest.raises(ValueError, match="frequency must be given"):
        jf.load_touchstone(path)
    with pytest.raises(FileNotFoundError):
        jf.load_touchstone(tmp_path / "absent.s2p")
    # Version 1 gives both in units of the reference: 75 ohms each time.
    single = tmp_path / "one.s1p"
    single.write_text("# GHz Z RI R 50\n3 1.5 0\n")
    close(jf.load_touchstone(single), 75, 1e-4)
    single.write_text("# GHz Y RI R 50\n3 0.6666667 0\n")
    with pytest.raises(ValueError, match="Y-parameters"):
        jf.load_touchstone(single)
    keywords = "[Number of Ports] 2\n[Mixed-Mode Order] D1,2 C1,2\n[Network Data]"
    path.write_text(f"[Version] 2.0\n# GHz S RI R 50\n{keywords}\n3 {rows[0]}\n[End]\n")
    with pytest.raises(ValueError, match="mixed-mode"):
        jf.load_touchstone(path)
    network = skrf.Network(f=[3], f_unit="GHz", s=s[:1])
    for content in (b"", b"# GHz S RI R 50\n3 0.1 0.2 0.3\n", b"a,b\n1,2\n", pickle.dumps(network)):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="as a Touchstone file"):
            jf.load_touchstone(path)
