import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from benchmarks import efficiency, francos
from benchmarks.francos import SHAPE, column
from benchmarks.scenes import complex_normal
from jaxfade.inference import information
from tests import helpers
from tests.helpers import assert_gradient, close, pair_differences, unit

# Table II of Francos: the two evanescent components, then the white noise.
CASE_1 = """9.1314565e-07 1.0352698 9.6123217e-02 2.0063218e-02 9.5612309e-03 1.6381512e-02
    1.1910025e-02 4.4280236e-06 2.6050751e-01 7.1620562e-02 1.2907384e-02 1.0290456e-02
    8.0427776e-03 9.4522371e-02"""
CASE_2 = """9.1313922e-07 1.0346625 9.6031324e-02 2.0038275e-02 9.5578983e-03 1.6375244e-02
    1.1895710e-02 7.9775468e-03 9.4419934e-02"""
CASE_3 = """4.4276767e-06 2.6041051e-01 7.1538973e-02 1.2890388e-02 1.0290081e-02 8.0199510e-03
    9.4491849e-02"""
# Table I, in units of 1e-5.
EXAMPLE_1 = [885, 12204, 143, 124, 156, 112, 210, 154, 129, 129]
EXAMPLE_2 = [891, 12216, 143, 124, 156, 113, 211, 155, 129, 129]


def bounds(*parts, **options):
    return jf.cramer_rao(jf.WoldField(SHAPE, parts), **options).variance.components


def test_table_2(x64):
    first, second, white = francos.first_evanescent(), francos.second_evanescent(), francos.white()
    close(column(*bounds(first, second, white)), np.array(CASE_1.split(), float), rtol=1e-6)
    printed = bounds(first, second, white, known="components[1]")
    close(column(printed[0], printed[2]), np.array(CASE_2.split(), float), rtol=1e-6)
    printed = bounds(first, second, white, known="components[0]")
    close(column(*printed[1:]), np.array(CASE_3.split(), float), rtol=1e-6)
    close(column(*bounds(first, white))[:3], [7.7987178e-07, 0.94941648, 0.084601314], rtol=1e-6)
    close(column(*bounds(second, white))[:3], [3.8186081e-06, 0.23988795, 0.063622445], rtol=1e-6)


def test_table_1(x64):
    parts = francos.coloured(), francos.first_evanescent()
    close(1e5 * column(bounds(*parts)[0]), EXAMPLE_2, atol=2)
    close(1e5 * column(bounds(*parts, known="components[1]")[0]), EXAMPLE_1, atol=2)
    close(column(*bounds(parts[0]))[:4], [0.0074808, 0.1145585, 0.0013244, 0.0011261], atol=1e-7)


def test_a_harmonic_in_white_noise_is_decoupled_and_has_its_closed_form(x64):
    (s, t), amplitude = (9, 5), 1.5 - 2j
    parts = [jf.MovingAverage({}, 0.35, 0.35), jf.Harmonic(amplitude, (0.13, -0.2))]
    bound = jf.cramer_rao(jf.WoldField((s, t), parts))
    expected = 6 * 0.7 / (2 * np.pi * abs(amplitude)) ** 2 / (s * t * (np.array([s, t]) ** 2 - 1))
    close(bound.variance.components[1].frequency, expected, rtol=1e-9)
    assert bound.names[2] == "components[1].amplitude.real"
    close(bound.fisher[:2, 2:], 0)


def test_the_harmonics_bound_follows_the_spectrum_as_in_figure_3(x64):
    def bound(frequency, *others):
        parts = [jf.Harmonic(1.0, frequency), francos.coloured(), *others]
        known = [f"components[{k}]" for k in range(1, len(parts))]
        return (
            jf.cramer_rao(jf.WoldField((14, 14), parts), known=known)
            .variance.components[0]
            .frequency[0]
        )

    frequencies = np.random.default_rng(0).uniform(-0.5, 0.5, (16, 2))
    density = francos.coloured().spectral_density(frequencies)
    assert np.corrcoef(density, [bound(f) for f in frequencies])[0, 1] > 0.95
    # The evanescent spectrum lies on omega + nu = 0.1.
    on, off = ((bound(f, francos.first_evanescent()) / bound(f)) for f in [(0.3, -0.2), (0.3, 0.2)])
    assert on > 1.3 > 1.1 > off


def test_a_function_of_the_parameters_matches_the_asymptotic_bound(x64):
    tap, count = 0.5, 300
    field = jf.WoldField((1, count), [jf.MovingAverage({(0, 1): tap}, 1.0, 1.0)])
    nu = np.array([0.0, 0.2, 0.5])
    frequencies = np.stack([0 * nu, nu], -1)
    actual = jf.cramer_rao(field).variance_of(lambda f: jnp.log(f.spectral_density(frequencies)))
    # Whittle: the log variance has bound 1 / N, and each part of the tap (1 - |b|^2) / (2 N).
    response = abs(1 + tap * np.exp(-2j * np.pi * nu)) ** 2
    close(actual, (1 + 2 * (1 - tap**2) / response) / count, rtol=0.03)


def test_the_constrained_bound_matches_a_reparametrised_one(x64):
    positions = np.random.default_rng(0).uniform(0, 2, (12, 3))
    lags, theta = pair_differences(positions), np.array([0.7, 1.9, 12.0, 0.3, 2.0, 0.1])

    def covariance(zenith, azimuth, a, weight, power, noise):
        mixed = weight * helpers.cluster(unit(zenith, azimuth), a, lags) + (
            1 - weight
        ) * helpers.sinc(lags)
        return power * mixed + noise * np.eye(12)

    inverse = np.linalg.inv(covariance(*theta))
    slopes = [
        inverse @ (covariance(*theta + h) - covariance(*theta - h)) / 2e-5 for h in 1e-5 * np.eye(6)
    ]
    expected = np.diag(np.linalg.inv([[50 * np.trace(a @ b).real for a in slopes] for b in slopes]))
    model = jf.Mixture([jf.VonMisesFisher(unit(0.7, 1.9), 12.0), jf.Isotropic()], [0.3, 0.7])
    bound = jf.cramer_rao(model, positions, 50, power=2.0, noise=0.1)
    angles = bound.variance_of(lambda m: jf.angles(m.components[0].direction))
    rest = bound.variance.components[0].concentration, bound.variance.weights[1]
    close([*angles, *rest, bound.power_variance, bound.noise_variance], expected, rtol=1e-6)


def test_the_bound_is_differentiable_in_the_positions(x64):
    def variance(positions):
        bound = jf.cramer_rao(jf.VonMisesFisher(unit(0.4, 1.0), 9.0), positions, 10, noise=0.1)
        return bound.variance.direction.sum()

    assert_gradient(variance, np.random.default_rng(0).uniform(0, 1.5, (5, 2)))


@pytest.mark.parametrize("azimuth", [0.0, 0.8])
def test_the_cone_round_a_line_is_named(azimuth):
    def bound():
        return jf.cramer_rao(
            jf.VonMisesFisher(unit(0.6, azimuth), 30.0), jf.Grid(8, 0.5), 50, noise=0.1
        )

    with jax.enable_x64(True):
        exact = bound()
    with pytest.warns(UserWarning, match=r"cannot identify direction\[1\].*64 bits"):
        rough = bound()
    assert exact.unidentified == ("direction[1]", "direction[2]")[: 1 + (azimuth > 0)]
    assert rough.unidentified == exact.unidentified
    close(rough.variance.direction[0], np.asarray(exact.variance.direction)[0], rtol=1e-3)
    assert np.isinf(rough.variance_of(lambda model: jf.angles(model.direction)[1]))


@pytest.mark.parametrize("length", [4, 30, 37])
def test_inner_products_taken_in_blocks_miss_no_entry(length, monkeypatch):
    monkeypatch.setattr(information, "_GRAM_VALUES", 30)
    rows = complex_normal(np.random.default_rng(0), (3, length))
    close(jax.jit(information.gram)(rows), (rows @ rows.conj().T).real, atol=1e-4)


def test_a_singular_covariance_gets_a_message():
    with pytest.raises(ValueError, match="singular"):
        jf.cramer_rao(jf.WoldField((4, 4), [francos.first_evanescent()]))


def test_in_float32_a_bound_is_right_or_warns():
    def variances(noise, gap):
        model = jf.Mixture([jf.VonMisesFisher(unit(0.4 + shift, 1.0), 50.0) for shift in (0, gap)])
        return np.diag(jf.cramer_rao(model, jf.Grid((5, 5), 0.3), 10, noise=noise).covariance)

    outcomes = set()
    for noise in (0.3, 1e-2, 1e-3, 1e-4, 1e-5):
        for gap in (1.0, 0.3, 0.1, 0.03, 0.003):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                with jax.enable_x64(True):
                    exact = variances(noise, gap)
                caught.clear()
                rough = variances(noise, gap)
            outcomes.add(bool(caught))
            if caught:
                assert "64 bits" in str(caught[0].message)
            else:
                close(rough, exact, rtol=0.02)
    assert outcomes == {True, False}


@pytest.mark.parametrize("study", efficiency.STUDIES)
def test_fits_are_efficient(study):
    # With this much data a fit is the efficient estimate, but for terms of order 1 / snapshots.
    for found in study(trials=30, times=64).values():
        assert found.distance < 0.05
        assert abs(found.ratio - 1) < helpers.sigmas(4) * found.error < 0.07
