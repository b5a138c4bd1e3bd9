import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import close
from tests.metrics import references
from tests.metrics.references import white

STEPS = white(2, 6, 5, seed=3)
# A general point, repeated singular values, and rank 1, where the guarded inverse falls back.
POINTS = [(white(6, 5), 0.4), (np.eye(6, 5) + 0j, 3.0), (white(6, 1) @ white(1, 5), 300.0)]
PAIRS = {
    "capacity": (
        jf.capacity,
        lambda h, snr: references.equal_power(references.gains(h), snr / 5),
    ),
    "water filling": (
        jf.water_filling_capacity,
        lambda h, snr: references.water_filling(references.gains(h), snr),
    ),
    "mmse": (
        lambda h, snr: jnp.log(jf.sinr(h, snr, "mmse")).sum(),
        lambda h, snr: np.log(references.sinr(h, snr, "mmse")).sum(),
    ),
}


def moved(metric, x, channel, snr):
    return metric(channel + x[0] * STEPS[0] + x[1] * STEPS[1], snr * (1 + x[2]))


def differences(function, step):
    def slopes(x):
        return np.array([function(x + h) - function(x - h) for h in step * np.eye(3)]) / (2 * step)

    return slopes


@pytest.mark.parametrize("name", PAIRS)
def test_gradient_and_hessian_match_differences_of_numpy(name, x64):
    ours, reference = PAIRS[name]
    gradient = jax.grad(lambda *given: moved(ours, *given))
    both = jax.jit(jax.jacfwd(lambda *given: (gradient(*given),) * 2, has_aux=True))
    for point in POINTS:
        hessian, slopes = both(np.zeros(3), *point)
        right = differences(lambda x, point=point: moved(reference, x, *point), 3e-5)
        close(slopes, right(np.zeros(3)), atol=1e-5, rtol=1e-4)
        close(hessian, differences(right, 3e-5)(np.zeros(3)), atol=1e-4, rtol=1e-3)


def test_gradients_in_float32_at_rank_one_and_at_no_power():
    ones = np.ones((4, 4), np.float32)
    equal, filled = (
        jax.jit(jax.grad(metric, (0, 1))) for metric in (jf.capacity, jf.water_filling_capacity)
    )
    for snr in (0.0, 1e-10, 10.0, 1e4, 1e6, 1e10):
        for slopes, share in ((equal, 1 / 4), (filled, 1)):
            scale = share / (1 + 16 * share * snr) / np.log(2)
            in_channel, in_snr = slopes(ones, snr)
            close(in_channel, 2 * snr * scale * ones, rtol=1e-4)
            close(in_snr, 16 * scale, rtol=1e-4)
    for slopes in (equal, filled):
        assert not any(np.any(part) for part in slopes(0 * ones, 1.0))


def test_the_gradient_of_the_degrees_of_freedom():
    def reference(x):
        gains = references.gains(white(6, 5) + x * STEPS[0])
        return gains.sum() ** 2 / (gains**2).sum()

    slope = jax.grad(lambda x: jf.effective_degrees_of_freedom(white(6, 5) + x * STEPS[0]))
    close(jax.jit(slope)(0.0), (reference(1e-6) - reference(-1e-6)) / 2e-6, rtol=1e-4)


def test_a_hessian_through_a_scan():
    def total(gain):
        def add(so_far, channel):
            return so_far + jf.capacity(gain * channel, 10.0), None

        return jax.lax.scan(add, 0.0, jnp.eye(2)[None])[0]

    # Of 2 log2(1 + 5 gain^2).
    close(jax.jit(jax.hessian(total))(1.0), -80 / 36 / np.log(2), rtol=1e-5)
