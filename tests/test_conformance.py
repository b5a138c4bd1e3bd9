"""Every model and every field keeps the promises, and the checks notice one that does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade import extend
from jaxfade.core.stream import cursor_at
from jaxfade.extend.conformance import as_vectors, lowered_for_cuda
from jaxfade.montecarlo.step import step
from tests.catalogue import FIELDS, FINGERPRINTS, FLAT, MODELS, name
from tests.helpers import close, key

# Scatterers has no correlation by lag, and meets the same checks in its own tests.
NOT_BY_LAG = (jf.Model, jf.Scatterers)


def test_the_catalogue_is_complete():
    public = [item for item in map(jf.__getattr__, jf.__all__) if isinstance(item, type)]
    assert {kind for kind in public if issubclass(kind, jf.Model)} == {*MODELS, *NOT_BY_LAG}
    assert {kind for kind in public if issubclass(kind, jf.Field)} == {*FIELDS, jf.Field}


@pytest.mark.parametrize("kind", [*MODELS, *FIELDS], ids=name)
def test_conformance(kind):
    build = (MODELS | FIELDS)[kind]
    assert type(build(1.5)) is kind
    extend.check_conformance(build, smooth=kind not in FLAT)
    if kind in FIELDS:
        # This number pins what a key gives, in every later release.
        values = as_vectors(build(1.5).sample(key(42), start=7))
        close(values @ np.cos(np.arange(values.size)), FINGERPRINTS[kind], atol=3e-4)


def box(width, lags):
    return jnp.exp(-((jnp.sum(lags**2, axis=-1) / width) ** 4))


class Sharing(extend.Plan):
    shape = (2,)

    def draw(self, stream):
        white = stream.normal(2)
        return white - white.mean(axis=0, keepdims=True) / 2


class SharingField(jf.Field):
    def _make_plan(self):
        return Sharing()


@pytest.mark.parametrize(
    ("build", "promise"),
    [
        (lambda a: jf.CustomKernel(box, a), "positive semi-definite"),
        (lambda a: jf.Gaussian(jax.lax.stop_gradient(a)), "the gradient is the slope"),
        (lambda a: jf.Gaussian(jnp.fmax(a, 0.1)), "gives NaN"),
        (lambda a: SharingField(), "on i alone"),
    ],
)
def test_a_broken_promise_is_named(build, promise):
    with pytest.raises(AssertionError, match=promise):
        extend.check_conformance(build)


def test_the_drivers_step_lowers_for_cuda():
    def drive(plan, cursor):
        metric = jax.tree_util.Partial(lambda h: jf.capacity(h, 10.0))
        return step(plan, metric, cursor, np.uint32(100), 8, None)

    link = FIELDS[jf.MimoChannel](1.5)
    assert "stablehlo.while" in lowered_for_cuda(drive, link._plan(), cursor_at(key(), 0))
