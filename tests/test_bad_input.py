"""Every public call takes plain values, and names the argument that it cannot take."""

import tracemalloc

import jax
import numpy as np
import pytest

import jaxfade as jf
from tests.catalogue import CALLS, UNCHECKED
from tests.catalogue.basics import PLANE
from tests.catalogue.calls import ISO, H, series, white
from tests.catalogue.spoilers import SPOILERS
from tests.helpers import key

# Their good calls take long to compile, or need files, and have tests of their own.
ONLY_SPOILED = ("fit_", "load_")


def resolve(path):
    owner, _, method = path.partition(".")
    found = series() if owner == "series" else getattr(jf, owner)
    return getattr(found, method) if method else found


def test_every_public_call_is_listed():
    assert set(jf.__all__) - set(CALLS) == UNCHECKED


@pytest.mark.parametrize("path", CALLS)
def test_a_spoiled_argument_is_named(path):
    call, arguments = resolve(path), CALLS[path]()
    good = {name: value for name, (value, _) in arguments.items()}
    if not path.startswith(ONLY_SPOILED):
        call(**good)
    unclear = []
    for name, (value, ways) in arguments.items():
        for way in ways:
            try:
                call(**good | {name: SPOILERS[way](value)})
                unclear.append((name, way, "was accepted"))
            except (TypeError, ValueError) as error:
                if name not in str(error):
                    unclear.append((name, way, str(error)))
    assert not unclear


HUGE = jf.Grid((2**14, 2**14), 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jf.Grid((2**15, 2**15), 1),
        lambda: jf.lattice_variances((1e5, 1e5)),
        lambda: jf.PlaneWaveSeries(HUGE),
        lambda: jf.PlaneWaveSeries(jf.Grid((2**14, 2**14), 0.01), padding=2),
        lambda: jf.ExactPlaneWaves(HUGE),
        lambda: jf.DenseField(HUGE, ISO),
        lambda: jf.correlation_matrix(ISO, np.zeros((10_000, 1))),
        lambda: jf.GaussianField(HUGE, jf.Exponential(1)),
        lambda: jf.MimoChannel(*[jf.PlaneWaveSeries(jf.Grid((256, 256), 0.1), periodic=True)] * 2),
        lambda: jf.WoldField((100, 100), white().components).stacked_covariance(),
        lambda: jf.cramer_rao(jf.WoldField((100, 100), white().components)),
        lambda: jf.cramer_rao(ISO, HUGE),
        lambda: jf.fit_samples(ISO, HUGE, H),
        lambda: jf.empirical_correlation(H, HUGE),
        lambda: series().sample(key(), (10**6, 10**6)),
        lambda: jf.monte_carlo(key(), series(), abs, 10, chunk=10**9),
    ],
)
def test_a_request_past_a_limit_is_refused_before_memory_is_taken(call):
    held = sum(array.nbytes for array in jax.live_arrays())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="past the limit of"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert sum(array.nbytes for array in jax.live_arrays()) - held < 50e6


@pytest.mark.parametrize("kind", [jf.PlaneWaveSeries, jf.ExactPlaneWaves])
def test_a_spacing_that_looks_like_metres_is_queried(kind):
    with pytest.warns(jf.JaxfadeWarning) as seen:
        kind(jf.Grid(8, 0.005))
    assert "from_metres" in str(seen[0].message)


def test_a_kernel_is_not_a_spectral_factor():
    with pytest.raises(TypeError, match="Kernels go with GaussianField"):
        jf.PlaneWaveSeries(PLANE, jf.Exponential(1))
