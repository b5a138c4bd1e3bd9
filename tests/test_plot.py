import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import close

GRID = jf.Grid((3, 2), (0.5, 0.25))
VALUES = np.array([[1.0, 10], [0.1, 1], [100, 1]])


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.savefig(io.BytesIO())
    plt.close("all")
    assert ax.get_xlabel()
    assert ax.get_ylabel()


def test_a_realisation_is_in_decibels_with_x_across(ax):
    assert jf.plot.realisation(1j * VALUES, GRID, ax=ax) is ax
    close(ax.images[0].get_array(), [[0, -20, 40], [20, 0, 0]], atol=1e-9)
    close(ax.images[0].get_extent(), [-0.25, 1.25, -0.125, 0.375])


def test_a_shadow_map_keeps_its_unit_as_text(ax):
    assert jf.plot.shadow_map(VALUES, GRID, unit=r"$\nonsense$", ax=ax) is ax
    close(ax.images[0].get_array(), VALUES.T)
    assert ax.images[0].get_clim() == (-100, 100)


def test_lattice_variances_add_the_hemispheres(ax):
    assert jf.plot.lattice_variances(jf.lattice_variances((4, 2)), ax=ax) is ax
    close(np.sum(10 ** (ax.images[0].get_array() / 10)), 1, atol=1e-5)
    close(ax.images[0].get_extent(), [-4, 4, -2, 2])


def test_a_factor_peaks_at_its_direction_and_a_wave_is_a_dot(ax):
    cluster = jf.VonMisesFisher(jf.direction(*np.radians([30.25, -99.75])), 50.0)
    model = jf.Mixture([cluster, jf.PlaneWave([0, 1, 0])])
    assert jf.plot.factor(model, ax=ax) is ax
    density = ax.images[0].get_array()
    assert np.unravel_index(density.argmax(), density.shape) == (60, 160)
    close(density.max(), 10 * np.log10(50), atol=0.01)
    close(ax.collections[0].get_offsets(), [[90, 90]], atol=1e-4)


def test_correlation_shows_measured_beside_fitted(ax):
    assert jf.plot.correlation([[0, 0], [3, 4]], [1, 0.3], jf.Exponential(5.0), ax=ax) is ax
    close(ax.lines[0].get_xydata(), [[0, 1], [5, 0.3]])
    close(ax.lines[1].get_xydata(), [[0, 1], [5, np.exp(-1)]], atol=1e-6)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jf.plot.realisation(VALUES, GRID)
