"""The branches that a GPU takes, run on the CPU."""

import jax
import numpy as np
import pytest

from jaxfade.fields import fourier_sum, series_transform
from tests.helpers import close


@pytest.fixture
def taken(monkeypatch):
    calls = []

    def as_accelerator(*operands, default, **_):
        calls.append(default)
        return default(*operands)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_accelerator)
    return calls


def noise(*shape):
    return (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def test_the_series_transform(taken):
    coefficients, periods, shape = noise(2, 4, 6), (9, 14), (4, 7)
    x, y = (
        np.exp(2j * np.pi * np.outer((n - 1) / 2 - np.arange(n), np.arange(points)) / period)
        for n, period, points in zip((4, 6), periods, shape, strict=True)
    )
    values = jax.jit(lambda c: series_transform.synthesise(c, periods, shape))(coefficients)
    close(values, x.T @ coefficients @ y, atol=2e-5)
    assert [call.func for call in taken] == [series_transform._by_ffts]


@pytest.mark.parametrize("last", [6, 7])
def test_the_real_map_transform(last, taken):
    synthesis = fourier_sum.GridSynthesis(torus=(5, last), real=True, shape=(4, 5))
    coefficients = noise(2, 4, 5)
    x, y = (
        np.exp(2j * np.pi * np.outer(np.arange(bins), np.arange(points)) / period)
        for bins, points, period in [(5, 4, 5), (4, 5, last)]
    )
    values = synthesis(coefficients * synthesis.gain())
    close(values, (x.T @ coefficients.mT @ y).real, atol=2e-5)
    # A CPU ignores the imaginary parts at zero and Nyquist, so see that none is left for a GPU.
    (clean,) = taken
    assert np.asarray(clean(np.full(4, 1j))).imag.tolist() == [0, 1, 1, last % 2]
