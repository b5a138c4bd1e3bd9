"""Studies of several fields."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import (
    assert_covariance,
    close,
    cluster,
    compilations,
    key,
    pair_differences,
    sigmas,
    unit,
)

ARRAY = jf.Grid(3, 0.3)


def user(azimuth):
    return jf.DenseField(ARRAY, jf.VonMisesFisher(jf.direction(1.0, azimuth), 10.0))


def test_the_parts_are_independent_and_each_has_its_own_law():
    scene = jf.Joint({"users": jf.Stacked([user(0.0), user(2.0)]), "again": [user(0.0)]})
    drawn = scene.sample(key(), (20_000,))
    lags = pair_differences(ARRAY.positions())
    expected = np.zeros((9, 9), complex)
    for k, azimuth in enumerate([0.0, 2.0, 0.0]):
        expected[3 * k : 3 * k + 3, 3 * k : 3 * k + 3] = cluster(unit(1.0, azimuth), 10.0, lags)
    assert_covariance(np.hstack([drawn["users"].reshape(-1, 6), drawn["again"][0]]), expected)


def test_a_new_entry_leaves_the_others_as_they_were():
    alone = jf.Joint({"h": user(0.0)}).sample(key())
    close(jf.Joint({"a": jf.Noise(), "h": user(0.0)}).sample(key())["h"], alone["h"], atol=1e-6)


def test_a_list_a_vmapped_field_and_a_joint_draw_alike():
    azimuths = [0.0, 1.0, 2.0]
    expected = np.stack(jf.Joint(list(map(user, azimuths))).sample(key()))
    for fields in (list(map(user, azimuths)), jax.vmap(user)(jnp.array(azimuths))):
        close(jf.Stacked(fields).sample(key()), expected, atol=1e-4)


def test_the_program_does_not_grow_with_the_users():
    def operations(count):
        users = jf.Stacked([user(azimuth) for azimuth in np.linspace(0, 3, count)])
        lines = jax.jit(users.sample).lower(key()).as_text().splitlines()
        # Equal constants are merged, and the number of users may equal another.
        return sum("stablehlo.constant" not in line for line in lines)

    few = operations(4)
    with compilations() as seen:
        assert operations(40) == few
    assert not seen


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"fields\[1\] draws complex64\[4\]"):
        jf.Stacked([user(0.0), jf.Noise(4)])
    with pytest.raises(ValueError, match="a single DenseField"):
        jf.Stacked(jf.DenseField(jf.Grid((2, 2), 0.5), jf.Isotropic()))
    with pytest.raises(TypeError, match=r"field\['loss'\] must be a field"):
        jf.monte_carlo(key(), {"h": user(0.0), "loss": 0.1}, abs, 10)
    with pytest.raises(ValueError, match="share their random numbers"):
        jf.Joint({"plumless": jf.Noise(), "buckeroo": jf.Noise()})
    with pytest.raises(ValueError, match=r"noise must have shape \(..., 6\)"):
        user(0.0).from_noise(np.zeros(3))


def test_noise_is_white_and_of_unit_power():
    assert_covariance(jf.Noise(5, real=True).sample(key(), (20_000,)), np.eye(5))
    assert_covariance(jf.Stacked([user(0.0)] * 2).noise(key(), (20_000,)), np.eye(12))


def test_bpsk_over_rayleigh_fading():
    def errors(drawn):
        bits = jax.random.rademacher(drawn["bits"], (10,))
        received = drawn["h"] * bits + drawn["noise"] / 10**0.5
        return jnp.mean((received * drawn["h"].conj()).real * bits < 0)

    scene = {"h": jf.fading(jf.Grid(1, 0.5)), "noise": jf.Noise(10), "bits": jf.RandomKey()}
    result = jf.monte_carlo(key(), scene, errors, 200_000)
    assert result.standard_error < 2e-4
    close(result.mean, (1 - (10 / 11) ** 0.5) / 2, atol=sigmas(1) * result.standard_error)


def test_a_key_that_a_metric_closes_over_is_queried():
    with pytest.warns(jf.JaxfadeWarning, match="RandomKey"):
        jf.monte_carlo(key(), jf.Noise(), lambda h: h + jax.random.normal(key(1)), 10)


def test_forty_users_with_shadowing_resume_on_other_devices():
    places = np.random.default_rng(0).uniform(10, 150, (40, 2))
    loss = 1 / np.linalg.norm(places, axis=1) ** 3
    shadows = jf.ShadowMap(jf.Grid((17, 17), 10.0), jf.Exponential(30.0), sigma_db=2.0)
    users = jf.Stacked([user(azimuth) for azimuth in np.arctan2(*places.T)])
    scene = {"fading": users, "shadow_db": shadows.at(places)}

    def gains(drawn):
        return loss * 10 ** (drawn["shadow_db"] / 10) * jnp.mean(abs(drawn["fading"]) ** 2, -1)

    jf.monte_carlo(key(), scene, gains, 500, checkpoint="run.npz")
    result = jf.monte_carlo(key(), scene, gains, 2000, checkpoint="run.npz", mesh=jf.device_mesh())
    chex.assert_trees_all_close(
        vars(result), vars(jf.monte_carlo(key(), scene, gains, 2000)), rtol=1e-4
    )
    expected = loss * np.exp((0.2 * np.log(10)) ** 2 / 2)
    assert np.max(abs(result.mean - expected) / result.standard_error) < sigmas(40)
