"""Links of ordinary factors: their moments, motion, polarisation and outputs."""

import functools
import io
import warnings

import chex
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.special

import jaxfade as jf
from jaxfade.channels.lattice import random_waves
from tests.catalogue.basics import dipole
from tests.catalogue.links import link as ray_link
from tests.channels.noise import drawn_covariance, draws, noise_size
from tests.helpers import (
    assert_covariance,
    bessel,
    close,
    cluster,
    compilations,
    key,
    over_sphere,
    pair_differences,
    sigmas,
    sinc,
    unit,
)

# At this carrier a wavelength is a metre.
CARRIER = 299_792_458.0
ONE, PAIR = [[0.0]], np.array([[0.0, 0.0, 0.0], [0.1, 0.4, 0.2]])
ISO, RING = jf.Isotropic(), jf.Isotropic2D()
AHEAD, ASIDE = jf.VonMisesFisher([1, 0.3, 0.2], 12.0), jf.VonMisesFisher([0, 1, 0.5], 0.7)


def correlation(factor, places):
    mean, concentration = np.asarray(factor.direction, float), float(factor.concentration)
    return cluster(mean, concentration, pair_differences(places))


def test_one_cluster_is_a_mimo_channel_with_its_transmit_array_mirrored():
    channel = jf.Channel(PAIR, -PAIR, jf.Cluster(AHEAD, ASIDE))
    mimo = jf.MimoChannel(jf.DenseField(PAIR, AHEAD), jf.DenseField(PAIR, ASIDE))
    expected = drawn_covariance(mimo)
    close(drawn_covariance(channel), expected, atol=1e-5)
    close(channel.covariance(), expected, atol=1e-5)


def test_polarisation_patterns_and_coupling():
    slanted = jf.Antennas(ONE, slants_deg=[0, 90, -45, 45])
    coupling = np.array([[1, 0.3j], [0.2, 0.9]])
    panel = jf.Antennas.panel(1, 2, pattern=jf.Tr38901Pattern(), coupling=coupling)
    channel = jf.Channel(slanted, panel, jf.Cluster(ISO, ISO, xpr_db=10))
    halves = np.array([[1, 0], [0, 1], [0.5**0.5, -(0.5**0.5)], [0.5**0.5, 0.5**0.5]])
    receive = halves @ np.diag([1, 0.1]) @ halves.T
    close(receive[2:, 3], [0.55 * 0.818182, 0.55], atol=1e-6)
    transmit = 0.656798 * coupling @ np.array([[1, 0.42691], [0.42691, 1]]) @ coupling.conj().T
    close(drawn_covariance(channel), np.kron(receive, transmit), atol=1e-4)
    close(channel.covariance("transmit"), 0.55 * transmit, atol=1e-4)


def test_a_cluster_on_the_edge_of_a_pattern_keeps_its_power():
    def in_front(directions):
        return 2 * (directions[:, 2] > 0)

    mean, places = unit(1.52, 1.0), np.array([[0.0, 0, 0], [0.5, 0, 0]])
    array = jf.Antennas(places[:, ::-1], pattern=jf.CosinePattern(0.0, boresight=(1, 0, 0)))
    channel = jf.Channel(array, ONE, jf.Cluster(jf.VonMisesFisher(mean[::-1], 20.0), ISO))
    heights, weights = np.polynomial.legendre.leggauss(100)
    z = (heights + 1) / 2
    ring = scipy.special.i0(20 * np.hypot(*mean[:2]) * np.sqrt(1 - z**2))
    power = 10 / np.sinh(20) * weights @ (np.exp(20 * mean[2] * z) * ring)
    shape = over_sphere(lambda u: in_front(u) * np.exp(20 * u @ mean), places, 100)
    close(drawn_covariance(channel)[:, 0], power * shape, atol=1e-4)


def test_a_narrow_beam_in_motion_gets_enough_waves():
    """Given its directions a draw is Gaussian, so their power in the beam must not vary."""
    array = jf.Antennas.panel(1, 1, pattern=jf.CosinePattern(1000.0))
    channel = jf.Channel(array, ONE, jf.Cluster(ISO, ISO), receive_velocity=[1.0, 0, 0])
    count = channel._plan().sources[0].receive.count
    directions, powers = shifted_waves(ISO, count, 50)
    close(np.sum(powers * 2002 * np.maximum(directions[..., 0], 0) ** 1000, axis=1), 1, atol=0.01)


@pytest.fixture(scope="module")
def moving():
    clusters = [
        jf.Cluster(AHEAD, ASIDE, power=3.0),
        jf.Cluster(ASIDE, AHEAD, delay=137e-9),
    ]
    return jf.Channel(
        PAIR,
        PAIR,
        clusters,
        frequencies=[-2e6, 3e6],
        times=[0.0, 0.25, 1000.0],
        carrier=CARRIER,
        receive_velocity=[1.0, 0.0, 0.0],
        waves=256,
    )


def test_a_moving_link_is_the_sum_of_its_clusters(moving):
    places = (np.outer(moving.times, [1, 0, 0])[:, None] + PAIR).reshape(-1, 3)
    expected = 0
    for share, delay, receive, transmit in ((0.75, 0, AHEAD, ASIDE), (0.25, 137e-9, ASIDE, AHEAD)):
        expected += share * np.einsum(
            "tiuj,fg,kl->tfikugjl",
            correlation(receive, places).reshape(3, 2, 3, 2),
            np.exp(-2j * np.pi * delay * pair_differences(np.array([-2e6, 3e6]))),
            correlation(transmit, PAIR),
        )
    close(moving.covariance(), expected.reshape(24, 24), atol=1e-4)
    assert_covariance(draws(moving, 4000), expected.reshape(24, 24))


def test_a_realisation_continues_from_slot_to_slot(moving):
    first = np.asarray(moving.later(0.0).sample(key()))
    with compilations() as seen:
        close(np.asarray(moving.later(1000.0).sample(key()))[0], first[2], atol=2e-3)
        close(np.asarray(moving.later(500.0).later(-499.75).sample(key()))[0], first[1], atol=1e-5)
    assert not seen
    # Each of these steps is less than float32 can add to the time.
    crept = functools.reduce(jf.Channel.later, [1000.0, *[2e-5] * 100], moving)
    close(np.sum(np.asarray(crept.elapsed), dtype=float), 1000.002, atol=1e-6)
    alone = jf.Channel(PAIR, PAIR, moving.profile, frequencies=[3e6], receive_velocity=[1, 0, 0])
    close(np.asarray(alone.sample(key()))[0], first[0, 1], atol=1e-5)
    with pytest.raises(ValueError, match=r"wavelengths travelled .* past the limit"):
        moving.later(1.7e9)


def test_swapping_the_ends_transposes_the_channel():
    down = ray_link(1.5)
    up = jf.Channel(
        down.transmit,
        down.receive,
        down.profile.reversed(),
        frequencies=down.frequencies,
        times=down.times,
        carrier=down.carrier,
        transmit_velocity=down.receive_velocity,
    )
    expected = np.asarray(down.sample(key())).mT
    close(up.sample(key()), expected, atol=1e-5)
    close(down.reversed().sample(key()), expected, atol=1e-5)
    close(up.covariance("transmit"), down.covariance("receive"), atol=1e-6)


def shifted_waves(factor, count, shifts):
    white = np.random.default_rng(0).normal(size=(shifts, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    return map(np.asarray, jax.jit(jax.vmap(lambda z: random_waves(factor, count, z)))(white))


LAGS = np.outer([0.25, 1.0, 7.7], [0.8, 0.6, 0.1])


def mixed_factor():
    azimuths = np.arange(720) * np.pi / 360
    density = np.exp(300 * (np.cos(azimuths - 1) - 1))
    narrow = np.exp(2j * np.pi * LAGS @ unit(np.full(720, np.pi / 2), azimuths).T) @ density
    parts = sinc(LAGS), bessel(LAGS), np.exp(2j * np.pi * LAGS[:, 0]), narrow / density.sum()
    factor = jf.Mixture([ISO, RING, jf.PlaneWave([1, 0, 0]), jf.VonMises(1.0, 300.0)])
    return factor, np.mean(parts, axis=0)


def patterned_factor():
    def density(u):
        gain = np.cos(np.pi / 2 * u[:, 2]) ** 2 / (1 - u[:, 2] ** 2)
        return gain * dipole({"depth": 2.0}, u)

    custom = jf.CustomFactor(dipole, {"depth": 2.0}, max_concentration=4)
    return jf.Patterned(custom, jf.Dipole(), max_concentration=4), over_sphere(density, LAGS, 100)


@pytest.mark.parametrize("case", [mixed_factor, patterned_factor])
def test_shifted_lattices_have_the_factors_correlation(case):
    factor, expected = case()
    directions, powers = shifted_waves(factor, 16, 4000)
    each = np.einsum("bk,bkl->bl", powers, np.exp(2j * np.pi * directions @ LAGS.T))
    errors = abs(each.mean(axis=0) - expected)
    assert np.all(errors < sigmas(3) * each.std(axis=0) / np.sqrt(len(each)) + 1e-4)


def test_no_false_correlation_over_a_thousand_wavelengths():
    times = np.linspace(0, 1000, 601)
    motion = {"times": times, "carrier": CARRIER, "receive_velocity": [0.0, 1.0, 0.0]}
    h = draws(jf.Channel(ONE, ONE, jf.Cluster(RING, ISO), waves=16, **motion), 1000)
    # Sixteen fixed waves would be out by 0.25 rms.
    products = (h * h[:, :1].conj())[..., 0, 0]
    errors = abs(products.mean(axis=0) - scipy.special.j0(2 * np.pi * times))
    assert np.max(errors / products.std(axis=0)) < sigmas(len(times)) / np.sqrt(len(h))


def test_a_track_that_outruns_its_waves_is_queried():
    def track(times, profile, **options):
        motion = {"carrier": CARRIER, "receive_velocity": [0.0, 1.0, 0.0]}
        return jf.Channel(ONE, ONE, profile, times=times, **motion, **options)

    tap, long = jf.Cluster(None, None, jakes=True), np.linspace(0, 1000, 601)
    for profile, shifts in ((tap, 128), (jf.Cluster(RING, ISO), 256)):
        with pytest.warns(jf.JaxfadeWarning, match=f"{shifts} Doppler shifts"):
            track(long, profile)
        slot = track(long / 1000, profile)
        slot.later(shifts - 2.0)
        with pytest.warns(jf.JaxfadeWarning, match=f"{shifts} Doppler shifts"):
            slot.later(shifts + 0.0)
    with warnings.catch_warnings(action="error"):
        track(long, tap, waves=128)
        track([0.0, 0.25, 1000.0], tap)
        track(long, jf.Cluster(jf.PlaneWave([1, 0, 0]), ISO))
    with pytest.warns(jf.JaxfadeWarning, match="symbol numbers"):
        track(np.arange(3), tap)


def test_squint_takes_a_beam_off_its_source():
    wave = jf.PlaneWave([np.sin(np.pi / 3), 0.5, 0])
    options = {"frequencies": [0.0, 1e7], "carrier": 1e9, "squint": True}
    channel = jf.Channel(ONE, jf.Grid(256, 0.5), jf.Cluster(wave, wave, specular=True), **options)
    beam, beside = np.asarray(channel.sample(key()))[:, 0]
    close(abs(np.vdot(beam, beside) / 256) ** 2, 0.00921756, atol=2e-5)
    with pytest.raises(ValueError, match="cannot show squint"):
        channel.paths()


def test_an_array_moves_through_a_spherical_wave():
    source, ahead = np.array([3.0, 4.0, 0.0]), jf.PlaneWave([1, 0, 0])
    motion = {"times": [0.0, 2.0], "carrier": CARRIER, "receive_velocity": [1.0, 0.0, 0.0]}
    channel = jf.Channel(PAIR, ONE, jf.Cluster(jf.Scatterers(source), ahead), **motion)
    ranges = np.linalg.norm(source - PAIR - [[[0, 0, 0]], [[2, 0, 0]]], axis=-1)
    wave = 5 / ranges * np.exp(-2j * np.pi * (ranges - 5))
    close(drawn_covariance(channel), np.outer(wave, wave.conj()), atol=1e-4)
    close(channel.covariance("receive"), wave.T @ wave.conj() / 2, atol=1e-4)


@pytest.fixture(scope="module")
def wideband():
    wave = jf.PlaneWave([1, 1, 0])
    delays = [137e-9, 50e-9, 0.0]
    clusters = [jf.Cluster(wave, wave, delay=d, specular=d == 50e-9) for d in delays]
    motion = {"times": [0.0, 8e-6], "carrier": 3e10, "receive_velocity": [300.0, 0.0, 0.0]}
    return jf.Channel(PAIR, PAIR, clusters, frequencies=[-4.5e6, 0.0, 1e6], **motion)


def transform(frequencies, delays, gains):
    turns = np.exp(-2j * np.pi * np.outer(frequencies, delays))
    return np.einsum("fl,tlij->tfij", turns, gains)


def test_paths_sum_to_the_response_and_take_sionnas_layout(wideband):
    h, paths = np.asarray(wideband.sample(key())), wideband.paths()
    gains = np.asarray(paths.sample(key()))
    close(paths.delays, [137e-9, 50e-9, 0], rtol=1e-6)
    close(transform(wideband.frequencies, paths.delays, gains), h, atol=1e-5)
    a, tau = paths.to_sionna(gains)
    chex.assert_shape(tau, (1, 1, 1, 3))
    close(np.asarray(a)[0, 0, :, 0], gains.transpose(2, 3, 1, 0))
    close(np.asarray(wideband.to_sionna(h))[0, 0, :, 0], h.transpose(2, 3, 0, 1))


def test_a_tone_through_the_taps_meets_the_response(wideband):
    h, taps = np.asarray(wideband.sample(key())), wideband.taps(1e7)
    drawn = np.asarray(taps.sample(key()))
    close(transform(wideband.frequencies, taps.lags / 1e7, drawn), h, atol=2e-4)
    tone = np.exp(2j * np.pi * 0.1 * np.arange(160))[:, None] * [1, 2j]
    received = np.asarray(taps.apply(drawn, tone))
    # Each block of 80 samples has its own taps, and the filter has filled by the middle.
    close(received[[79, 80]], [h[0, 2] @ tone[79], h[1, 2] @ tone[80]], atol=5e-4)
    with pytest.raises(ValueError, match=r"times must be 4e-06 s apart"):
        taps.apply(drawn, tone[:80])
    with pytest.warns(jf.JaxfadeWarning, match="guard bands"):
        wideband.taps(9e6)
    for lags in ((-6, 1), (1, 7)):
        with pytest.warns(jf.JaxfadeWarning, match="paths are lost"):
            wideband.taps(1e7, lags=lags)
    plain = np.asarray(wideband.taps(1e7, lags=(-6, 7))._plan().mixing)
    close(np.sum(plain[:, -1] ** 2), 0.971100, atol=1e-5)


def test_gradients_reach_every_parameter(x64):
    def score(p):
        tilted = jf.Antennas(p[0] * PAIR, rotation=p[1] * jnp.array([0.3, 0.2, 0.1]))
        factor = jf.VonMisesFisher(jf.direction(1.0, p[2]), 5 * p[3])
        clusters = [jf.Cluster(factor, RING, power=p[4], delay=1e-7 * p[5], xpr=4 * p[6])]
        channel = jf.Channel(
            tilted,
            ONE,
            [*clusters, jf.Cluster(factor, RING)],
            frequencies=[1e6],
            times=[0.3],
            carrier=CARRIER,
            receive_velocity=p[7] * jnp.array([1.0, 0.5, 0.0]),
            waves=16,
        )
        white = np.random.default_rng(0).normal(size=noise_size(channel))
        return jnp.sum(jnp.sin(channel.from_noise(white).real))

    at, both = np.ones(8), jax.jit(jax.value_and_grad(score))
    slopes = [(float(both(at + h)[0]) - float(both(at - h)[0])) / 2e-6 for h in 1e-6 * np.eye(8)]
    assert np.abs(slopes).min() > 1e-4
    close(both(at)[1], slopes, atol=1e-6)


def test_a_wrong_traced_unit_gives_nan():
    channel = ray_link(1.5)

    def delayed(factor):
        (group,) = channel.profile.groups
        return channel.profile._replace(groups=(group._replace(delay=factor * group.delay),))

    for changes in (
        {"profile": delayed(1e9)},
        {"carrier": channel.carrier / 1e9},
        {"times": np.asarray(channel.times) + 1e6},
        {"receive": channel.receive._replace(positions=np.float32(PAIR + 1e6))},
        {"profile": delayed(5e4), "frequencies": np.float32([0, 2e8])},
    ):
        assert np.isnan(channel._replace(**changes).sample(key())).all()


def test_phases_that_float32_would_blur_are_refused():
    with pytest.raises(ValueError, match="count delays from the first path"):
        jf.Channel(ONE, ONE, jf.Cluster(None, None, delay=5e-3), frequencies=[0.0, 2e8])
    with pytest.raises(ValueError, match="subtract its centre"):
        jf.Channel(ONE, PAIR + 1e6, jf.Cluster(ISO, ISO))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0.0]}, "times needs a carrier"),
        ({"frequencies": [3.5e9], "carrier": 3.5e9}, "offsets from the carrier"),
        ({"carrier": 3500}, "carrier .in hertz"),
        ({"squint": True}, "squint needs"),
        ({"receive_velocity": [1, 0, 0]}, "receive=None has no directions"),
        (
            {"frequencies": 1e3 * np.arange(1e5), "times": np.zeros(10**4), "carrier": 1e9},
            "past the limit",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jf.Channel(ONE, ONE, jf.Cluster(None, None), **options)


def test_plots(wideband):
    figure, (left, middle, right) = plt.subplots(1, 3)
    jf.plot.delay_profile(wideband, ax=left)
    close(left.lines[1].get_xydata(), [[50, -10 * np.log10(3)]], atol=1e-4)
    shifts, levels = jf.plot.doppler_spectrum(wideband, ax=middle).lines[0].get_data()
    close(shifts[levels.argmax()], 300 * 3e10 / CARRIER / 2**0.5, rtol=0.01)
    close(np.trapezoid(10 ** (levels / 10), shifts), 1, atol=0.01)
    h = np.asarray(wideband.sample(key()))
    mesh = jf.plot.response(h, wideband, transmit=1, ax=right).collections[0]
    close(mesh.get_array(), 20 * np.log10(abs(h[:, :, 0, 1])).T, atol=1e-4)
    slot = wideband._replace(times=np.zeros(1))
    close(jf.plot.response(h[:1], slot, ax=left).lines[-1].get_xdata(), [-4.5, 0, 1], atol=1e-6)
    figure.savefig(io.BytesIO())
    plt.close(figure)
