import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

import jaxfade as jf
from jaxfade.core.stream import TAG, box_muller, cursor_at, threefry
from tests.helpers import close, key, sigmas


def normals(seed, realisations, count, start=0):
    draw = jax.jit(lambda cursor: cursor.stream(realisations).normal(count))
    return np.asarray(draw(cursor_at(key(seed), start)))


def test_cipher_gives_the_bits_of_jax():
    left, right = threefry(jax.random.key_data(key(7)), (np.uint32(0), jnp.arange(99, dtype="u4")))
    np.testing.assert_array_equal(left ^ right, jax.random.bits(key(7), (99,)))


@pytest.mark.parametrize("start", [0, 2**32 - 2, 2**40 + 5])
def test_stream_follows_its_specification(start):
    expected = []
    for index in range(start, start + 4):
        counter = np.array([int(TAG) ^ (index >> 32), index % 2**32], np.uint32)
        own = threefry_2x32(jax.random.key_data(key(3)), counter)
        words = threefry_2x32(own, np.append(np.zeros(50), np.arange(50)).astype(np.uint32))
        a, b = np.asarray(words).astype(np.int64).reshape(2, 50)
        radius = np.sqrt(-np.log((a // 2 + 0.5) / 2**31)) * np.where(b >> 31, -1, 1)
        turn = (b + 2**30) % 2**31 - 2**30
        expected.append(radius * np.exp(1j * np.pi * turn / 2**31))
    close(normals(3, 4, 50, start), expected, atol=2e-6)
    with jax.enable_x64(True):
        close(normals(3, 4, 50, start), expected, atol=1e-14)


@pytest.mark.parametrize("count", [9001, 40_000])
def test_a_long_row_is_the_same_stream_in_any_batch(count):
    cursor, deviations = cursor_at(key(), 0), np.linspace(1, 2, count, dtype=np.float32)
    alone = cursor.stream(1).normal(len(deviations), deviations)
    close(alone[0], cursor.stream(16).normal(len(deviations))[0] * deviations, atol=1e-5)


def test_both_tails_keep_their_relative_precision():
    words = np.array([0, 2, 1000, 2**32 - 2**27, 2**32 - 4001, 2**32 - 1], np.uint32)
    power = abs(np.asarray(box_muller((jnp.asarray(words), jnp.zeros(6, "u4"))))) ** 2
    close(power, -np.log((words // 2 + 0.5) / 2**31), rtol=1e-5)


def test_distribution_tails_and_independence():
    z = normals(0, 2048, 2048).astype(complex)
    power, n = abs(z.ravel()) ** 2, z.size
    assert scipy.stats.kstest(power[::8], "expon").pvalue > 1e-3
    assert (
        scipy.stats.kstest(np.angle(z.ravel()[::8]), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    )
    for count, chance in [((power < 1e-4).sum(), 1e-4), ((power > 10).sum(), np.exp(-10))]:
        assert abs(count - n * chance) < sigmas(2) * np.sqrt(n * chance)
    for other in [np.roll(z, 1, 0), np.roll(z, 1, 1), normals(1, 2048, 2048)]:
        for product in [z * other, z * other.conj(), (abs(z) ** 2 - 1) * (abs(other) ** 2 - 1)]:
            assert abs(product.mean()) < sigmas(9) / np.sqrt(n)


def test_every_kind_of_key_works():
    field = jf.PlaneWaveSeries(jf.Grid(8, 0.5))
    close(field.sample(jax.random.PRNGKey(4)), field.sample(key(4)))
    for impl in ["rbg", "philox4x32"]:
        first, second = (field.sample(jax.random.key(seed, impl=impl)) for seed in (1, 2))
        assert abs(first - second).min() > 1e-3


def test_start_may_be_traced_and_a_negative_one_gives_nan():
    field = jf.PlaneWaveSeries(jf.Grid(8, 0.5))
    draw = jax.jit(lambda start: field.sample(key(), start=start))
    close(draw(6), field.sample(key(), start=6), atol=1e-6)
    assert np.isnan(draw(-1)).all()
