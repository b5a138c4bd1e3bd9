"""The 38.901 profiles. Reference values are ray sums in float64, which Sionna's draws confirm."""

import chex
import numpy as np
import pytest
import scipy.special

import jaxfade as jf
from jaxfade.channels import tables
from tests.channels.noise import draws
from tests.helpers import assert_covariance, close, key, shared, sigmas

PAIR = [[0.0, 0.0, 0.0], [0.0, 0.5, 0.0]]
# A wavelength of one metre, so the second time is a quarter of a wavelength on.
GRID = {"times": [0.0, 0.25], "carrier": 299_792_458.0, "frequencies": [0.0, 1e6]}


def link(profile, velocity=(1.0, 0.0, 0.0)):
    return jf.Channel(PAIR, PAIR, profile, receive_velocity=velocity, waves=16, **GRID)


@pytest.mark.parametrize("letter", "ABCDE")
def test_the_tables_are_the_reference_ones(letter):
    for family, rows in (("cdl", tables.CDL), ("tdl", tables.TDL)):
        path = shared(f"reference/tr38901/{family}_{letter.lower()}.csv")
        close(rows[letter], np.loadtxt(path, delimiter=",", skiprows=1)[:, 2:])


def test_delays_are_scaled_and_k_is_chosen():
    table = jf.cdl("D", delay_spread=1e-7)
    close(table.delay_spread, 0.99372e-7, rtol=1e-5)
    powers = np.asarray(table.powers)
    close(10 * np.log10(powers[0] / [powers[1], 1 - powers[0]]), [13.3, 8.985], atol=1e-3)
    chosen = jf.cdl("cdl-d", delay_spread=1e-7, k_factor_db=3.0)
    close(chosen.powers[0], 1 / (1 + 10**-0.3), rtol=1e-6)
    close(chosen.delay_spread, 1e-7, rtol=1e-5)
    with pytest.raises(ValueError, match="needs a line of sight"):
        jf.tdl("A", delay_spread=1e-7, k_factor=2.0)
    with pytest.raises(ValueError, match=r"delay_spread \(in seconds\)"):
        jf.cdl("A", delay_spread=100)


@pytest.mark.parametrize(
    ("letter", "expected"),
    [
        ("A", [-0.0422 - 0.4580j, 0.4064 - 0.1397j, 0.1112 - 0.5301j, 0.4125 - 0.3322j]),
        ("C", [-0.2004 + 0.2378j, 0.1258 - 0.4115j, 0.3958 + 0.4774j, 0.5108 - 0.4403j]),
        ("D", [0.9085 + 0.0197j, 0.9185 + 0.0210j, 0.9605 + 0.0253j, 0.0537 - 0.9664j]),
    ],
)
def test_cdl_correlations_have_the_right_signs(letter, expected):
    moments = np.asarray(link(jf.cdl(letter, delay_spread=1e-7)).covariance(about_mean=False))
    close(moments[[0, 2, 1, 3, 8], 0], [1, *expected], atol=1e-4)
    if letter == "A":
        close(moments[4, 0], 0.76401 - 0.38486j, atol=1e-5)


def test_dual_polarised_cdl_draws_have_their_covariance():
    options = {"pattern": jf.Tr38901Pattern(), "slants_deg": [-45, 45]}
    channel = jf.Channel(
        jf.Antennas.panel(1, 1, rotation_deg=[170, 10, 20], **options),
        jf.Antennas.panel(2, 3, **options),
        jf.cdl("D", delay_spread=1e-7),
        transmit_velocity=[0.0, 1.0, 0.5],
        **GRID,
    )
    h = draws(channel, 1000)
    assert_covariance(h - np.asarray(channel.mean()), channel.covariance())


def test_facing_arrays_see_the_line_of_sight_on_opposite_slants():
    terminal, base = (
        jf.Antennas.panel(1, 1, slants_deg=[-45, 45], rotation_deg=[turn, 0, 0])
        for turn in (180, 0)
    )
    channel = jf.Channel(terminal, base, jf.cdl("D", delay_spread=1e-7))
    powers = np.diag(channel.covariance(about_mean=False)).real
    close(powers, [0.0605386, 0.9483712, 0.9483712, 0.0605386], atol=1e-5)


def test_a_cluster_is_twenty_equal_rays():
    rays = jf.Rays(1.2, 0.3, 0.05, 0.1)
    channel = jf.Channel([[0.0]], [[0.0]], jf.Cluster(rays, rays))
    power = abs(np.concatenate([draws(channel, 10_000, seed) for seed in range(10)]).ravel()) ** 2
    # The known mean power serves as a control, which puts a Gaussian's 2 out of reach.
    excess = power**2 - 3.8 * (power - 1)
    assert abs(excess.mean() - 1.95) < sigmas(1) * excess.std() / np.sqrt(len(power)) < 0.03


def test_tdl_fades_as_jakes_whatever_the_heading_and_the_factor():
    factor = jf.VonMises(0.4, 8.0)
    profile = jf.tdl("D", delay_spread=1e-7, receive=factor, transmit=None)
    channel = link(profile, velocity=(0.0, 0.6, 0.8))
    share, mean = np.asarray(profile.powers)[0], np.asarray(channel.mean())
    close(mean[1] / mean[0], np.exp(0.5j * np.pi * 0.7), atol=1e-5)
    close(abs(mean) ** 2, share, atol=1e-5)
    covariance = np.asarray(channel.covariance())
    beside = scipy.special.iv(0, np.sqrt(64 - np.pi**2 + 16j * np.pi * np.sin(0.4))) / np.i0(8)
    expected = [1, 0.472001, beside, 0]
    close(covariance[[0, 8, 2, 1], 0] / (1 - share), expected, atol=1e-4)
    assert_covariance(draws(channel, 1000) - mean, covariance)


def test_a_tap_between_two_moving_ends_fades_as_both():
    times = np.array([0.0, 0.1, 0.25, 0.6, 40.3])
    motion = {"receive_velocity": [1.0, 0, 0], "transmit_velocity": [0, 0, 0.5], "times": times}
    tap = jf.Cluster(None, None, jakes=True)
    channel = jf.Channel([[0.0]], [[0.0]], tap, carrier=GRID["carrier"], waves=17, **motion)
    angles = 2 * np.pi * (times[:, None] - times)
    expected = scipy.special.j0(angles) * scipy.special.j0(angles / 2)
    assert_covariance(draws(channel, 20_000), expected)


def test_elements_that_a_tdl_cannot_tell_apart_are_queried():
    profile, column = jf.tdl("A", delay_spread=1e-7), jf.Antennas.panel(2, 1)
    with pytest.warns(jf.JaxfadeWarning, match="transmit elements that lie above"):
        jf.Channel([[0.0]], column, profile)
    jf.Channel([[0.0]], column, jf.tdl("A", delay_spread=1e-7, transmit=None))


def test_tdl_keeps_its_power_on_a_dense_array():
    grid = jf.Grid((16, 16), 0.25)
    channel = jf.Channel(grid, [[0.0]], jf.tdl("A", delay_spread=1e-7, receive=jf.Isotropic()))
    power = np.mean(abs(np.asarray(channel.sample(key(), 64))) ** 2, axis=(1, 2))
    assert abs(power.mean() - 1) < sigmas(1) * power.std() / 8 < 0.08


def test_a_profile_is_saved_and_loaded():
    mixed = [jf.Cluster(jf.Isotropic(), end, delay=1e-8, xpr=5) for end in (None, jf.Isotropic())]
    for profile in (jf.cdl("E", delay_spread=3e-8).reversed(), jf.Profile(mixed * 2)):
        jf.save_model(profile, "profile.json")
        chex.assert_trees_all_equal(jf.load_model("profile.json"), profile, strict=True)
