"""Users' functions: what they read, and features that fall between the nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import close, cluster, compilations, sinc, unit

MEAN, OTHER = unit(0.5, 0.3), unit(2.0, -1.0)
LAGS = np.array([[0.5, 0, 0], [0.3, -0.7, 0.2], [1.0, 0.9, 0]])
SETTINGS = {}


def decay(params, lags):
    return jnp.exp(-jnp.sqrt((lags**2).sum(-1)) / SETTINGS["length"])


def tilt(params, directions):
    logits = SETTINGS["a"] * directions[:, 2]
    return jnp.exp(logits - logits.max())


def test_a_kernel_reads_what_is_there_when_it_is_built_and_keeps_it():
    kernels = {}
    for SETTINGS["length"] in (2.0, 20.0, 7.0):
        kernels[SETTINGS["length"]] = jf.CustomKernel(decay)
        with compilations() as seen:
            value = jf.CustomKernel(decay).correlation([2.0])
        close(value, np.exp(-2 / SETTINGS["length"]), rtol=1e-6)
    assert not seen
    assert not jax.tree.leaves(kernels)
    traced = jax.jit(lambda kernel: kernel.correlation(jnp.array([3.0, 4.0])))
    for length, kernel in kernels.items():
        close(traced(kernel), np.exp(-5 / length), rtol=1e-6)
        close(kernel.correlation(np.ones(4)), np.exp(-2 / length), rtol=1e-6)


def test_a_factor_reads_what_is_there_when_it_is_built():
    for SETTINGS["a"] in (2.0, 20.0):
        with compilations() as seen:
            values = jf.CustomFactor(tilt).correlation(LAGS)
        close(values, cluster([0, 0, 1], SETTINGS["a"], LAGS), atol=1e-5)
    assert not seen


def test_gradients_reach_what_a_function_closes_over():
    def value(length):
        return jf.CustomKernel(lambda _, r: jnp.exp(-abs(r[:, 0]) / length)).correlation([2.0])

    close(jax.jit(jax.grad(value))(4.0), np.exp(-0.5) / 8, rtol=1e-6)


def test_numbers_that_cannot_be_kept_are_never_stale():
    def counted(params, lags):
        return jnp.exp(-abs(lags[:, 0]) * (len(lags) / SETTINGS["length"]) / len(lags))

    for SETTINGS["length"] in (2.0, 20.0):
        kernel = jf.CustomKernel(counted)
        close(kernel.correlation([2.0]), np.exp(-2 / SETTINGS["length"]), rtol=1e-6)
    SETTINGS["length"] = 3.0
    with pytest.raises(ValueError, match="has changed since the model was built"):
        kernel.correlation([[1.0], [2.0]])


def bump(a, directions, mean=MEAN):
    return jnp.exp(-a / 2 * ((directions - mean) ** 2).sum(-1))


def test_a_traced_factor_that_has_grown_too_sharp_gives_nan():
    lag = np.array([1.0, 1.0])
    value = jax.jit(lambda a: jf.CustomFactor(bump, a).correlation(lag))
    for a in np.geomspace(10, 1e5, 25):
        result = complex(value(a))
        assert np.isnan(result) or abs(result - cluster(MEAN, a, lag)) < 3e-3
        assert np.isnan(result) == (a > 1500) or 256 < a <= 1500
    with pytest.warns(jf.JaxfadeWarning, match="too sharp for max_concentration=256"):
        jf.CustomFactor(bump, 1e4, max_concentration=256)


def spikes(a, directions):
    """Half of the power is isotropic, and a quarter is in each spike."""
    return 1 + a * bump(a, directions) + a * bump(a, directions, OTHER)


@pytest.mark.parametrize(("a", "peaks"), [(1e6, None), (1e9, [MEAN, OTHER])])
def test_spikes_on_a_floor_are_found_or_named(a, peaks):
    factor = jf.CustomFactor(spikes, a, peaks=peaks)
    expected = sinc(LAGS) / 2 + (cluster(MEAN, a, LAGS) + cluster(OTHER, a, LAGS)) / 4
    close(factor.correlation(LAGS), expected, atol=1e-3)
    jf.save_model(factor, "model.json")
    close(jf.load_model("model.json", functions={"spikes": spikes}).peaks, factor.peaks)
