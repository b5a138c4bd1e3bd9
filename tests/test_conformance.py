"""What every model and every field promises."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfade as jf
from jaxfade.core.numerics import real_dtype
from jaxfade.core.stream import cursor_at
from jaxfade.montecarlo.step import step
from tests.catalogue import FIELDS, FINGERPRINTS, FLAT, MODELS, name
from tests.catalogue.basics import PLACES, PLANE, cluster
from tests.helpers import close, key

VALUES = np.array([1.5, 2.5], np.float32)
# Scatterers has no correlation by lag, and meets the same checks in its own tests.
NOT_BY_LAG = (jf.Model, jf.Scatterers)


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_rank_promotion("raise"):
        yield


def rebuilt(tree):
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, leaves)


def as_numbers(leaf):
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) / 2.0**32 if is_key else leaf


def flat(values, batch=()):
    """Each realisation's numbers as one vector, whatever its structure."""
    leaves = [as_numbers(leaf) for leaf in jax.tree.leaves(values)]
    xp = jnp if isinstance(leaves[0], jax.core.Tracer) else np
    rows = [xp.asarray(leaf).reshape(*batch, -1) for leaf in leaves]
    return xp.concatenate(
        [row.astype(real_dtype()) if row.dtype == bool else row for row in rows], -1
    )


def score(values):
    return jnp.sum(jnp.sin(values.real + 2 * values.imag))


def check_transformations(function, smooth=True):
    """jit of vmap of grad agrees with plain calls and with their central difference."""

    def scored(a):
        values = function(a)
        return score(values), values

    slopes, values = jax.jit(jax.vmap(jax.grad(scored, has_aux=True)))(VALUES)
    close(values, [function(float(a)) for a in VALUES], atol=1e-4)
    difference = (score(function(1.51)) - score(function(1.49))) / 0.02
    close(slopes[0], difference if smooth else 0, atol=2e-3, rtol=2e-2)
    assert (abs(slopes[0]) > 5e-3) == smooth


def test_the_catalogue_is_complete():
    public = [item for item in map(jf.__getattr__, jf.__all__) if isinstance(item, type)]
    assert {kind for kind in public if issubclass(kind, jf.Model)} == {*MODELS, *NOT_BY_LAG}
    assert {kind for kind in public if issubclass(kind, jf.Field)} == {*FIELDS, jf.Field}


@pytest.mark.parametrize("kind", MODELS, ids=name)
def test_model(kind):
    model = MODELS[kind](1.5)
    single = model.correlation(PLACES)
    assert type(model) is kind
    assert single.real.dtype == np.float32
    close(rebuilt(model).correlation(PLACES), single)
    assert model.correlation(np.zeros((0, 2))).shape == (0,)
    check_transformations(lambda a: MODELS[kind](a).correlation(PLACES), kind not in FLAT)
    with jax.enable_x64(True):
        double = MODELS[kind](1.5).correlation(PLACES)
        assert double.real.dtype == np.float64
        close(double, single, atol=1e-4)


@pytest.mark.parametrize("kind", MODELS, ids=name)
def test_a_model_has_unit_power_and_is_hermitian_and_positive(kind):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        places = np.concatenate([[[0, 0], [2, 2]], rng.uniform(0, 2, (22, 2))])
        matrix = np.asarray(jf.correlation_matrix(MODELS[kind](rng.uniform(0.5, 9)), places))
        close(np.diag(matrix), 1, atol=1e-5)
        close(matrix, matrix.conj().T, atol=1e-5)
        assert np.linalg.eigvalsh(matrix.astype(complex)).min() > -len(places) * 1e-5


@pytest.mark.parametrize("kind", FIELDS, ids=name)
def test_field(kind):
    field = FIELDS[kind](1.5)
    drawn = field.sample(key())
    one, batch = flat(drawn), flat(field.sample(key(), (2, 3)), (2, 3))
    assert type(field) is kind
    assert one.real.dtype == np.float32
    for shape in [(2, 3), (0,)]:
        shapes = jax.eval_shape(lambda k, shape=shape: field.sample(k, shape), key())
        wanted = jax.tree.map(lambda x, s=shape: jax.ShapeDtypeStruct(s + x.shape, x.dtype), drawn)
        chex.assert_trees_all_equal_shapes_and_dtypes(shapes, wanted)
    close(batch[0, 0], one, atol=1e-5)
    close(flat(field.sample(key(), start=4)), batch[1, 1], atol=1e-5)
    close(flat(rebuilt(field).sample(jax.random.PRNGKey(0))), one, atol=1e-5)
    assert not np.allclose(batch[0], batch[1])

    over_keys = jax.jit(jax.vmap(lambda f, k: flat(f.sample(k, start=4)), (None, 0)))
    close(over_keys(field, jnp.stack([key(1), key()]))[1], batch[1, 1], atol=1e-4)
    check_transformations(lambda a: flat(FIELDS[kind](a).sample(key())), kind not in FLAT)
    with jax.enable_x64(True):
        double = flat(FIELDS[kind](1.5).sample(key()))
        assert double.real.dtype == np.float64
        close(double, one, atol=2e-4)


@pytest.mark.parametrize("kind", FIELDS, ids=name)
def test_a_realisation_is_a_differentiable_map_of_its_noise(kind):
    field = FIELDS[kind](1.5)

    @jax.jit
    def from_noise(step):
        noise = field.noise(key(), start=4)
        towards = jnp.cos(jnp.arange(noise.size))
        return jax.jvp(lambda t: flat(field.from_noise(noise + t * towards)), (step,), (1.0,))

    values, slope = from_noise(0.0)
    close(values, flat(field.sample(key(), start=4)), atol=1e-4)
    if kind not in (jf.LineOfSightMap, jf.RandomKey):
        close(slope, (from_noise(1e-3)[0] - from_noise(-1e-3)[0]) / 2e-3, atol=1e-2)
        assert abs(slope).max() > 0.1


@pytest.mark.parametrize("kind", FIELDS, ids=name)
def test_the_numbers_that_a_key_gives_are_fixed(kind):
    values = flat(FIELDS[kind](1.5).sample(key(42), start=7))
    close(values @ np.cos(np.arange(values.size)), FINGERPRINTS[kind], atol=3e-4)


def check_lowers_for_cuda(function, *arguments):
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in program
    assert "lapack" not in program
    assert not re.search(r"[<x]f64>", program)
    for product in re.findall(r"stablehlo\.dot_general.*", program):
        assert "precision = [HIGHEST, HIGHEST]" in product
    return program


@pytest.mark.parametrize("kind", FIELDS, ids=name)
def test_every_sampler_lowers_for_cuda(kind):
    def draw(a, key):
        field = FIELDS[kind](a)
        at = field.sample_at(key, a * PLACES[:, :2] / 9) if hasattr(field, "sample_at") else None
        return flat(field.sample(key, (3,))), at

    assert "stablehlo.xor" in check_lowers_for_cuda(draw, VALUES[0], key())


def test_a_fit_and_the_drivers_step_lower_for_cuda():
    def fits(samples):
        lags, values = jf.empirical_correlation(samples, PLANE)
        return (
            jf.fit_samples(cluster(2.0), PLANE, samples).model,
            jf.fit_correlation(cluster(2.0), lags, values, optimizer=optax.adam(0.1)).model,
        )

    def drive(plan, cursor):
        metric = jax.tree_util.Partial(lambda h: jf.capacity(h, 10.0))
        return step(plan, metric, cursor, np.uint32(100), 8, None)

    assert "dot_general" in check_lowers_for_cuda(fits, jnp.ones((20, 12), jnp.complex64))
    link = FIELDS[jf.MimoChannel](1.5)
    assert "stablehlo.while" in check_lowers_for_cuda(drive, link._plan(), cursor_at(key(), 0))
