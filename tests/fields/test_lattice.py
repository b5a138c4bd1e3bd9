import itertools

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxfade as jf
from tests.helpers import close, shared, sigmas, unit


def reference(name, lx, ly):
    rows = np.loadtxt(shared(f"reference/{name}_{lx}x{ly}.csv"), delimiter=",", skiprows=1)
    table = np.zeros((2 * lx, 2 * ly))
    table[rows[:, 0].astype(int) + lx, rows[:, 1].astype(int) + ly] = rows[:, 2]
    return table


@pytest.mark.parametrize("aperture", [(16, 16), (10, 4)])
def test_isotropic_variances_match_the_authors(aperture):
    close(jf.lattice_variances(aperture).sum(0), reference("isotropic", *aperture), atol=1e-7)


def test_cluster_variances_match_the_authors():
    clusters = [
        jf.VonMisesFisher(jf.direction(*np.radians(angles)), concentration)
        for angles, concentration in [((30, 15), 199.498744), ((10, 180), 399.499373)]
    ]
    actual = jf.lattice_variances((10, 10), jf.Mixture(clusters))
    close(actual.sum(0), reference("clusters", 10, 10), atol=1e-5)


@pytest.mark.parametrize(("length", "cells"), [(4, 60), (10, 344), (16, 856), (30, 2928)])
def test_every_cell_that_meets_the_disk_is_kept(length, cells):
    assert np.count_nonzero(jf.lattice_variances((length, length))[0]) == cells


def test_a_flat_cluster_is_isotropic():
    flat = jf.lattice_variances((3.3, 0.7), jf.VonMisesFisher([1, 0, 0], 0.0))
    close(flat, jf.lattice_variances((3.3, 0.7)), rtol=1e-5)


@pytest.mark.parametrize(
    ("zenith", "a"), [(0.4, 30.0), (1.5, 1000.0), (np.pi / 2, 1e4), (2.0, 1e4)]
)
def test_rows_match_the_marginal_density_of_a_cluster(zenith, a):
    mean = unit(zenith, 0.9)
    table = jf.lattice_variances((3.3, 5.0), jf.VonMisesFisher(mean, a))

    def marginal(t, along):
        across = a * np.sqrt((1 - t * t) * (1 - along**2))
        return a * np.exp(a * (t * along - 1) + across) * scipy.special.i0e(across)

    for axis, length in enumerate((3.3, 5.0)):
        edges = np.clip(np.arange(-np.ceil(length), np.ceil(length) + 1) / length, -1, 1)
        pairs = itertools.pairwise(edges)
        expected = [scipy.integrate.quad(marginal, *pair, (mean[axis],))[0] for pair in pairs]
        close(table.sum((0, 2 - axis)), expected, atol=1e-5)


def test_a_cluster_on_the_rim_matches_a_histogram_of_its_directions():
    mean, count = unit(1.55, -2.2), 400_000
    u = scipy.stats.vonmises_fisher(mean, 300.0).rvs(count, random_state=0)
    edges = [[-1, 0, 1], np.arange(-6, 7) / 6, np.arange(-5, 6) / 4.5]
    counts = np.histogramdd(np.stack([-u[:, 2], u[:, 0], u[:, 1]], -1), edges)[0]
    expected = count * np.asarray(jf.lattice_variances((6, 4.5), jf.VonMisesFisher(mean, 300.0)))
    assert np.max(abs(counts - expected) / np.sqrt(expected + 5)) < sigmas(counts.size)


@pytest.mark.parametrize("aperture", [(0.2, 0.6), (4.9, 2.0), (7.0,)])
@pytest.mark.parametrize(
    "build",
    [
        jf.Isotropic,
        jf.Isotropic2D,
        lambda: jf.VonMisesFisher(unit(np.pi / 2, 1.0), 5e4),
        lambda: jf.Mixture([jf.VonMises(0.0, 1e6), jf.PlaneWave([0, -1, 0])]),
    ],
)
def test_variances_sum_to_one(aperture, build):
    table = np.asarray(jf.lattice_variances(aperture, build()))
    assert table.shape == (2, *(2 * np.ceil(aperture)))
    assert table.min() >= 0
    close(table.sum(), 1, atol=1e-6)


def test_a_line_under_horizontal_scattering_follows_the_arcsine():
    expected = np.diff(np.arcsin(np.arange(-16, 17) / 16)) / np.pi
    close(jf.lattice_variances(16, jf.Isotropic2D()), [expected / 2] * 2, atol=1e-6)


def test_single_waves_land_in_their_cells():
    for direction, index in [([0.3, -0.6, -0.74], (1, 5, 1)), ([0, 0, 1], (0, 4, 4))]:
        assert jf.lattice_variances((4, 4), jf.PlaneWave(direction))[index] == 1
    # This wave touches a corner of cell (3, 4), which has no part inside the disk.
    table = jf.lattice_variances((5, 5), jf.PlaneWave([0.6, 0.8, 0]))
    assert table[jf.lattice_variances((5, 5)) == 0].sum() == 0


def test_a_traced_cluster_too_narrow_for_the_rule_gives_nan():
    table = jax.jit(lambda a: jf.lattice_variances((2, 2), jf.VonMisesFisher([0, 0, 1], a)))
    assert np.isfinite(table(1e4)).all()
    assert np.isnan(table(2e4)).all()
