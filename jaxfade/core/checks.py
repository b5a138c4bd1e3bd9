"""Argument checks. Each names the argument, what came and what is allowed."""

import math
import operator
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfade.core.numerics import complex_dtype, epsilon, real_dtype
from jaxfade.core.pytree import is_concrete

# Geometry stays in NumPy float64 for as long as it is concrete.
Numbers = Array | np.ndarray


def peek(value: Any) -> np.ndarray | None:
    """The concrete value, which plain `grad` still has; None under `jit` or `vmap`."""
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    return np.asarray(value) if is_concrete(value) else None


def snapshot(tree: Any) -> Any:
    """A pytree's concrete values as `peek` finds them, or None if any is hidden."""
    leaves, structure = jax.tree.flatten(tree)
    known = [peek(value) for value in leaves]
    return None if any(value is None for value in known) else jax.tree.unflatten(structure, known)


def eagerly(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` on concrete arguments for a concrete result, even inside `jit`."""
    result = function(*args)
    if is_concrete(result):
        return result
    with jax.ensure_compile_time_eval():
        return function(*args)


def describe(value: Any) -> str:
    """A short account of a value for an error message."""
    if getattr(value, "ndim", 0):
        return f"an array of shape {tuple(value.shape)}"
    return reprlib.repr(value)


def instance(name: str, value: Any, kind: Any, wanted: str) -> None:
    """Refuse a value that is not of type `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}; got {type(value).__name__}")


def flag(name: str, value: Any) -> bool:
    """A static true or false."""
    instance(name, value, bool | np.bool_, "True or False")
    return bool(value)


def whole_number(name: str, value: Any, minimum: float = 1, maximum: float = math.inf) -> int:
    """A static integer within closed bounds."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None:
        raise TypeError(f"{name} must be a concrete integer; got {describe(value)}")
    if not minimum <= number <= maximum:
        allowed = f"at least {minimum}" if maximum == math.inf else f"{minimum} to {maximum}"
        raise ValueError(f"{name} must be {allowed}; got {number}")
    return number


def as_sequence(value: Any) -> Sequence[Any]:
    """The items of a list, tuple or vector; anything else as its only item."""
    is_vector = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return list(value) if is_vector else [value]


def sizes(name: str, value: Any, minimum: int = 1) -> tuple[int, ...]:
    """A shape, from one integer or several."""
    return tuple(whole_number(f"each entry of {name}", n, minimum) for n in as_sequence(value))


def per_axis(name: str, value: Any, axes: int) -> list[Any]:
    """One item an axis, from one item or from as many as there are axes."""
    items = list(as_sequence(value))
    if len(items) not in (1, axes):
        raise ValueError(f"{name} must be one value, or one for each of {axes} axes; got {value}")
    return items * (axes // len(items))


def numbers(name: str, value: Any, *, complex_ok: bool = False) -> Numbers:
    """A numeric array: NumPy in double precision where it is concrete, else traced."""
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        kind = array.dtype.kind if array.dtype != jnp.bfloat16 else "f"
    except (TypeError, ValueError, AttributeError):
        kind = "O"
    if kind not in ("iufc" if complex_ok else "iuf"):
        wanted = "numbers" if complex_ok else "real numbers"
        came = "complex ones" if kind == "c" else describe(value)
        raise TypeError(f"{name} must hold {wanted}; got {came}")
    if isinstance(array, np.ndarray):
        return array.astype(np.complex128 if kind == "c" else np.float64, copy=False)
    return array.astype(complex_dtype() if kind == "c" else real_dtype())


def finite(name: str, array: Numbers) -> None:
    """Refuse concrete NaN and infinity, saying where the first one is."""
    known = peek(array)
    if known is None or np.isfinite(known).all():
        return
    bad = np.argwhere(~np.isfinite(np.atleast_1d(known)))
    first = tuple(bad[0].tolist())[: known.ndim]
    where = f" at index {list(first)} ({len(bad)} such values in all)" if first else ""
    raise ValueError(f"{name} must be finite; got {known[first]}{where}")


def within(
    name: str,
    array: Numbers,
    *,
    above: float | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
) -> None:
    """Refuse concrete values that are not finite or lie outside the bounds."""
    finite(name, array)
    known = peek(array)
    bounds = (
        (above, operator.gt, "greater than"),
        (minimum, operator.ge, "at least"),
        (maximum, operator.le, "at most"),
    )
    for bound, holds, words in bounds:
        if known is not None and bound is not None and not np.all(holds(known, bound)):
            offender = known[~holds(known, bound)].flat[0]
            raise ValueError(f"{name} must be {words} {bound:g}; got {offender:g}")


def on_device(array: Numbers) -> Array:
    """A JAX array in the working precision, which stays concrete inside `jit` if it was."""
    if not isinstance(array, np.ndarray | np.generic):
        return array
    # The cast must happen here: JAX remembers the precision in which it first met a NumPy array.
    with jax.ensure_compile_time_eval():
        return jax.device_put(
            np.array(array, complex_dtype() if np.iscomplexobj(array) else real_dtype())
        )


def parameter(
    name: str,
    value: Any,
    shape: tuple[int, ...] | None = (),
    *,
    complex_ok: bool = False,
    **bounds: float,
) -> Array:
    """A model's leaf, of the given shape and within the bounds that `within` takes."""
    array = numbers(name, value, complex_ok=complex_ok)
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be one number (use jax.vmap for many)"
        raise ValueError(f"{name} must {wanted}; got shape {array.shape}")
    within(name, array, **bounds)
    return on_device(array)


def batch_of(name: str, value: Any, *, complex_ok: bool = False, finite_only: bool = True) -> Array:
    """Data in the working precision. A JAX array is checked on its devices, and stays there."""
    kinds = jnp.number if complex_ok else jnp.floating
    if not (isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, kinds)):
        value = on_device(numbers(name, value, complex_ok=complex_ok))
    array = value.astype(complex_dtype() if jnp.iscomplexobj(value) else real_dtype())
    known = jax.lax.stop_gradient(array) if isinstance(array, jax.core.Tracer) else array
    if finite_only and is_concrete(known) and not eagerly(_all_finite, known):
        if known.is_fully_addressable:
            finite(name, known)
        raise ValueError(f"{name} must be finite; got NaN or infinity")
    return array


@jax.jit
def _all_finite(array: Array) -> Array:
    return jnp.isfinite(array).all()


def setting(name: str, value: Any, **bounds: float) -> float:
    """A static real number within the bounds that `within` takes."""
    array = numbers(name, value)
    if not is_concrete(array) or array.shape:
        raise TypeError(
            f"{name} must be one concrete number, as it sets sizes; got {describe(value)}"
        )
    within(name, array, **bounds)
    return float(array)


def tolerance(value: Any) -> float:
    """A covariance error that the working precision can reach."""
    allowed = setting("tolerance", value, minimum=1e-13, maximum=0.5)
    if allowed < 8 * epsilon():
        raise ValueError(
            f"tolerance must be at least 1e-6 in float32; got {allowed:g}. For less, call "
            "jax.config.update('jax_enable_x64', True) first"
        )
    return allowed


def unit_vector(name: str, value: Any) -> Array:
    """A direction (x, y, z), scaled to unit length."""
    array = numbers(name, value)
    if array.shape != (3,):
        raise ValueError(
            f"{name} must be a vector (x, y, z), such as jaxfade.direction(zenith, azimuth); "
            f"got shape {array.shape}"
        )
    finite(name, array)
    known = peek(array)
    if known is not None and not known.any():
        raise ValueError(f"{name} must not be the zero vector")
    return on_device(array / (array**2).sum() ** 0.5)


def shares(name: str, array: Numbers, count: int, of: str) -> Array:
    """One non-negative share for each of `count` things, scaled to sum to 1."""
    if array.shape != (count,):
        raise ValueError(
            f"{name} must have one entry for each of {count} {of}; got shape {array.shape}"
        )
    within(name, array, minimum=0)
    within(f"the sum of the {name}", array.sum(), above=0)
    # Dividing by the magnitude keeps the sign of traced negative shares, which must give NaN.
    return on_device(array / abs(array.sum()))


def points(name: str, value: Any, max_dimension: int | None = None) -> Numbers:
    """Positions or lags of shape (..., d)."""
    array = numbers(name, value)
    if array.ndim == 0 or not 1 <= array.shape[-1] <= (max_dimension or math.inf):
        allowed = f" with d from 1 to {max_dimension}" if max_dimension else ""
        raise ValueError(
            f"{name} must have shape (..., d){allowed}; got shape {array.shape}. "
            "For points on a line, pass x[:, None]"
        )
    finite(name, array)
    return array


def padded(array: Numbers, dimension: int) -> Any:
    """Points with missing trailing coordinates set to zero."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, dimension - array.shape[-1])]
    return np.pad(array, widths) if isinstance(array, np.ndarray) else jnp.pad(array, widths)


def within_limit(what: str, count: float, limit: int, advice: str) -> None:
    """Refuse a request past a stated size before any memory is taken."""
    if count > limit:
        raise ValueError(f"{what} would number {count:,.0f}, past the limit of {limit:,}; {advice}")


def mask(value: Any, shape: tuple[int, ...]) -> Any:
    """A flat boolean array that is true where there is data."""
    array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if array.dtype != bool or array.shape not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"mask must be booleans of shape {shape}, true where there is data; "
            f"got {array.dtype} of shape {array.shape}"
        )
    if isinstance(array, np.ndarray) and not array.any():
        raise ValueError("mask must be true somewhere; got all false")
    return array.ravel()
