import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import assert_covariance, close, key, pair_differences, sigmas

GRID = jf.Grid((3, 2), 10.0)
SPATIAL = np.exp(-np.linalg.norm(pair_differences(GRID.positions()), axis=-1) / 8)
MATRIX = np.array([[1, 0.7, -0.2], [0.7, 1, 0], [-0.2, 0, 1]])


@pytest.mark.parametrize(
    ("options", "sites"),
    [
        ({}, np.ones((1, 1))),
        ({"sites": 3, "site_correlation": 0.5}, (1 + np.eye(3)) / 2),
        ({"sites": 3, "site_correlation": 1.0}, np.ones((3, 3))),
        ({"site_correlation": MATRIX}, MATRIX),
    ],
)
def test_sites_and_places_are_correlated_as_asked(options, sites):
    field = jf.ShadowMap(GRID, jf.Exponential(8.0), sigma_db=6.0, **options)
    maps = field.sample(key(), (10_000,))
    assert_covariance(maps, 36 * np.kron(sites, SPATIAL))
    close(field.sample_at(key(), GRID.positions(), (2,)).ravel(), maps[:2].ravel(), atol=1e-4)


def test_an_impossible_site_correlation_is_refused():
    with pytest.raises(ValueError, match=r"at least -0\.5"):
        jf.ShadowMap(GRID, jf.Exponential(8.0), sigma_db=6.0, sites=3, site_correlation=-0.6)


@pytest.mark.parametrize(
    ("scenario", "line_of_sight", "far", "sigma", "length"),
    [
        ("UMi", True, False, 4, 10),
        ("UMi", False, False, 7.82, 13),
        ("UMa", True, True, 4, 37),
        ("UMa", False, False, 6, 50),
        ("RMa", True, False, 4, 37),
        ("RMa", True, True, 6, 37),
        ("RMa", False, False, 8, 120),
    ],
)
def test_3gpp_presets(scenario, line_of_sight, far, sigma, length):
    options = {"line_of_sight": line_of_sight, "beyond_breakpoint": far}
    field = jf.ShadowMap.from_3gpp(jf.Grid(8, 10.0), scenario, **options)
    close(field.covariance([[0.0], [10.0]]), sigma**2 * np.exp([0, -10 / length]), rtol=1e-4)


def test_line_of_sight_has_its_probability_and_the_arcsine_correlation():
    count, chance = 20_000, np.array([[0.5, 0.5], [0.1, 0.9], [0.0, 1.0]])
    field = jf.LineOfSightMap(GRID, jf.Exponential(8.0), chance)
    states = np.asarray(field.sample(key(), (count,)))
    error = np.sqrt(chance * (1 - chance) / count)
    assert np.all(abs(states.mean(0) - chance) <= sigmas(6) * error)
    both = 1 / 4 + np.arcsin(SPATIAL[0, 1]) / (2 * np.pi)
    assert abs(states[:, 0].prod(-1).mean() - both) < sigmas(1) * np.sqrt(both * (1 - both) / count)
    at = field.sample_at(key(), GRID.positions(), (9,), probability=chance.ravel())
    close(at, states[:9].reshape(9, 6))
