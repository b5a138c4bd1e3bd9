"""Slips of unit are queried, and the other unit has a name of its own."""

import chex
import numpy as np
import pytest

import jaxfade as jf

A, B = np.radians([30.0, 45.0])


@pytest.mark.parametrize(
    ("other", "plain"),
    [
        (lambda: jf.direction(zenith_deg=30, azimuth_deg=45), lambda: jf.direction(A, B)),
        (lambda: jf.angles_deg(jf.direction(A, B)), lambda: (30.0, 45.0)),
        (lambda: jf.VonMises(azimuth_deg=30, concentration=2), lambda: jf.VonMises(A, 2)),
        (
            lambda: jf.VonMises.from_spread(azimuth_deg=30, spread_deg=45),
            lambda: jf.VonMises(A, B**-2),
        ),
        (
            lambda: jf.VonMisesFisher.from_spread([0, 0, 1], spread_deg=30),
            lambda: jf.VonMisesFisher([0, 0, 1], A**-2),
        ),
        (
            lambda: jf.LocalScattering(azimuth_deg=30, spread_deg=45),
            lambda: jf.LocalScattering(A, B),
        ),
        (lambda: jf.Matern([2, 1], 1, rotation_deg=30), lambda: jf.Matern([2, 1], 1, A)),
        (
            lambda: jf.Mixture([jf.Isotropic()] * 2, weights_db=[0, -10]),
            lambda: jf.Mixture([jf.Isotropic()] * 2, [10, 1]),
        ),
    ],
)
def test_degrees_and_decibels(other, plain):
    chex.assert_trees_all_close(other(), plain(), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: jf.direction(30, 0), "zenith_deg"),
        (lambda: jf.direction(0, [0, 45]), "azimuth_deg"),
        (lambda: jf.VonMises(-60, 2), "azimuth_deg"),
        (lambda: jf.LocalScattering(60, 2), "azimuth_deg"),
        (lambda: jf.Exponential([2, 1], 45), "rotation_deg"),
        (lambda: jf.Grid.from_metres(8, 0.0428, frequency=3500), "3500e6"),
    ],
)
def test_a_slip_is_queried_at_the_users_line(call, cure):
    with pytest.warns(jf.JaxfadeWarning, match=cure) as seen:
        call()
    assert seen[0].filename == __file__


def test_one_unit_at_a_time():
    with pytest.raises(TypeError, match="zenith or zenith_deg, not both"):
        jf.direction(0.5, zenith_deg=30)
    with pytest.raises(TypeError, match="spread or spread_deg must be given"):
        jf.LocalScattering(0.5)


def test_a_fitted_angle_past_a_turn_is_saved_and_loaded_quietly():
    jf.save_model(jf.VonMises(azimuth_deg=400, concentration=2), "model.json")
    assert jf.load_model("model.json").azimuth == pytest.approx(np.radians(400))
