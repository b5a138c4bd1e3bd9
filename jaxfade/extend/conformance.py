"""What every model and every field promises."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.model import Model, correlation_matrix
from jaxfade.core.numerics import real_dtype

Build = Callable[[Any], Any]
_LAGS = np.array([[0.1, 0.2], [0.9, 0.3], [0.4, 0.8]])


def as_vectors(values: PyTree, batch: tuple[int, ...] = ()) -> Inexact[Array, "*batch size"]:
    """Each realisation's numbers in one vector, whatever its structure."""
    rows = []
    for leaf in jax.tree.leaves(values):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf) / 2.0**32
        xp: Any = jnp if isinstance(leaf, jax.core.Tracer) else np
        row = xp.asarray(leaf).reshape(*batch, -1)
        rows.append(row if jnp.issubdtype(row.dtype, jnp.inexact) else row.astype(real_dtype()))
    return xp.concatenate(rows, axis=-1)


def _require(holds: Any, promise: str) -> None:
    if not np.all(holds):
        raise AssertionError(f"it is not true that {promise}")


def _require_close(actual: Any, expected: Any, within: float, promise: str) -> None:
    miss = np.abs(np.asarray(actual) - np.asarray(expected)).max()
    _require(miss <= within, f"{promise}: off by {miss:.2g}")


def _rebuilt(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf, tree)


def _check_transformations(function: Build, at: float, smooth: bool) -> None:
    def score(values: Any) -> Any:
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        return xp.sum(xp.sin(values.real + 2 * values.imag))

    def scored(parameter: Array) -> tuple[Array, Array]:
        values = function(parameter)
        return score(values), values

    tried = np.array([at, at * 5 / 3, np.nan], np.float32)
    slopes, values = map(np.asarray, jax.jit(jax.vmap(jax.grad(scored, has_aux=True)))(tried))
    plain = [function(float(parameter)) for parameter in tried[:2]]
    _require_close(values[:2], plain, 1e-4, "jit, vmap and grad leave the values as they are")
    if not smooth:
        _require(slopes[0] == 0, "the gradient is 0, as smooth=False says")
        return
    step = at / 150
    slope = (score(function(at + step)) - score(function(at - step))) / (2 * step)
    _require(abs(slope * at) > 7.5e-3, "the values vary with the parameter; else pass smooth=False")
    _require_close(slopes[0], slope, 3e-3 / at + 0.02 * abs(slope), "the gradient is the slope")
    _require(np.isnan(values[2]).any(), "a wrong traced parameter gives NaN")


def _check_precisions(function: Build, at: float, within: float) -> None:
    single = function(at)
    _require(single.real.dtype == np.float32, "values are 32-bit by default")
    with jax.enable_x64(True):
        double = function(at)
    _require(double.real.dtype == np.float64, "values are 64-bit under jax_enable_x64")
    _require_close(double, single, within, "both precisions give the same values")


def lowered_for_cuda(function: Callable[..., Any], *arguments: Any) -> str:
    """The program for a GPU, checked for what would be slow or imprecise there."""
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    _require(not re.search("callback|lapack", program), "the GPU program stays on the GPU")
    _require(not re.search(r"[<x]f64>", program), "the GPU program holds no float64")
    for product in re.findall(r"stablehlo\.dot_general.*", program):
        _require("precision = [HIGHEST, HIGHEST]" in product, "products ask for full precision")
    return program


def _check_model(build: Build, at: float, smooth: bool) -> None:
    def values(parameter: Any) -> Any:
        return as_vectors(build(parameter).correlation(_LAGS))

    model = build(at)
    _require_close(_rebuilt(model).correlation(_LAGS), values(at), 0, "its leaves say all")
    _require(model.correlation(np.zeros((0, 2))).shape == (0,), "no lags give no values")
    for seed in range(8):
        rng = np.random.default_rng(seed)
        places = np.concatenate([[[0, 0], [2, 2]], rng.uniform(0, 2, (22, 2))])
        matrix = np.asarray(correlation_matrix(build(at * rng.uniform(1 / 3, 6)), places), complex)
        _require_close(np.diag(matrix), 1, 1e-5, "the power is 1")
        _require_close(matrix, matrix.conj().T, 1e-5, "c(-r) is the conjugate of c(r)")
        lowest = np.linalg.eigvalsh(matrix).min()
        _require(lowest > -len(places) * 1e-5, "the correlation is positive semi-definite")
    _check_transformations(values, at, smooth)
    _check_precisions(values, at, 1e-4)


def _check_realisations(field: Field) -> None:
    key = jax.random.key(0)
    drawn = field.sample(key)
    one, batch = as_vectors(drawn), as_vectors(field.sample(key, (2, 3)), (2, 3))
    for shape in ((2, 3), (0,)):
        found = jax.tree.leaves(jax.eval_shape(lambda k, s=shape: field.sample(k, s), key))
        wanted = [shape + leaf.shape for leaf in jax.tree.leaves(drawn)]
        _require([leaf.shape for leaf in found] == wanted, "the batch shape comes first")
    fifth = as_vectors(field.sample(key, start=4))
    promise = "realisation i depends on the key and on i alone"
    _require_close([one, fifth], [batch[0, 0], batch[1, 1]], 1e-5, promise)
    again = as_vectors(_rebuilt(field).sample(jax.random.PRNGKey(0)))
    _require_close(again, one, 1e-5, "its leaves say all")
    _require(not np.allclose(batch[0], batch[1]), "realisations differ")

    @jax.jit
    def traced(field: Field, keys: Array, step: float) -> tuple[Array, ...]:
        noise = field.noise(keys[1], start=4)
        towards = jnp.cos(jnp.arange(noise.size))
        moved = jax.jvp(lambda t: as_vectors(field.from_noise(noise + t * towards)), [step], [1.0])
        return jax.vmap(lambda k: as_vectors(field.sample(k, start=4)))(keys)[1], *moved

    keys = jax.random.wrap_key_data(jnp.array([[0, 1], [0, 0]], np.uint32))
    here, ahead, behind = (np.array(traced(field, keys, step)) for step in (0.0, 1e-3, -1e-3))
    _require_close(here[0], fifth, 1e-4, "it passes through jit, and vmap over keys")
    _require_close(here[1], fifth, 1e-4, "from_noise(noise(key)) is sample(key)")
    # Booleans and keys have no slope, and may jump.
    if here[2].any():
        slope = (ahead[1] - behind[1]) / 2e-3
        _require_close(here[2], slope, 1e-2, "the derivative in the noise is the slope")


def _check_field(build: Build, at: float, smooth: bool) -> None:
    def values(parameter: Any) -> Any:
        return as_vectors(build(parameter).sample(jax.random.key(0)))

    def draw(parameter: Array, key: Array) -> Any:
        field = build(parameter)
        if hasattr(field, "sample_at"):
            return as_vectors(
                [field.sample(key, (3,)), field.sample_at(key, parameter * _LAGS / 9)]
            )
        return as_vectors(field.sample(key, (3,)))

    _check_realisations(build(at))
    _check_transformations(values, at, smooth)
    _check_precisions(values, at, 2e-4)
    lowered_for_cuda(draw, np.float32(at), jax.random.key(0))


def check_conformance(build: Build, at: float = 1.5, *, smooth: bool = True) -> None:
    """Run the checks that jaxfade's own models and fields pass, and raise at the first failure.

    Either kind must agree with itself under `jit`, `vmap` and `grad` and in both precisions, and
    give NaN for a traced parameter that is NaN. A model must be a correlation of unit power in two
    dimensions. A field's realisation i must depend on the key and on i alone and be a
    differentiable map of its noise, and the field must lower for CUDA.

    Args:
        build: Makes a small model or field, with values of order 1, from one positive parameter.
        at: A value of the parameter. Those from a third of it to six times it must be valid too.
        smooth: Whether the values vary smoothly with the parameter. If not, the gradient must be 0.

    Raises:
        AssertionError: Naming the promise that is broken.

    Examples:
        >>> from jaxfade.extend import check_conformance
        >>> check_conformance(jf.Gaussian)
    """
    checks.instance("build", build, Callable, "a function of one positive number")
    at, smooth = checks.setting("at", at, above=0), checks.flag("smooth", smooth)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        example = build(at)
        checks.instance("what build returns", example, Model | Field, "a model or a field")
        (_check_model if isinstance(example, Model) else _check_field)(build, at, smooth)
