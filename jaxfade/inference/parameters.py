"""Naming a model's parameters, and mapping them to unconstrained numbers."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfade.core import checks
from jaxfade.core.numerics import normalised, standard_numerics
from jaxfade.core.pytree import Domain, Pytree, leaf
from jaxfade.inference.host import namespace

Names = str | Sequence[str]
# Where the search starts for a positive parameter given as exactly 0, which has no logarithm.
_INSTEAD_OF_ZERO = 1e-2
# Data is far more sensitive to a radian than to a neper. A long vector turns slowly, evening that.
_DIRECTION_LENGTH = 6.0


class Scene(Pytree):
    """A model with its power and noise: covariance G (power x R + noise x I) G.

    `gains` is in proportion to G at the working antennas. `phase` is that of the line of sight of
    a `RicianModel`, in radians at the array's centre.
    """

    model: Any
    power: Float[Array, ""] = leaf(Domain.POSITIVE)
    noise: Float[Array, ""] = leaf(Domain.POSITIVE)
    gains: Any = dataclasses.field(default=None, metadata={"domain": Domain.SPHERE})
    phase: Any = None

    def _in_units_of(self, power: Float[Array, ""]) -> Self:
        return self._replace(power=self.power / power, noise=self.noise / power)


class Parameter(NamedTuple):
    name: str
    domain: Domain
    value: Array
    free: bool


def as_names(argument: str, names: Any) -> tuple[str, ...]:
    """Parameter names as a tuple, which can be a static argument."""
    listed = tuple(names) if isinstance(names, list | tuple | set | frozenset) else (names,)
    for name in listed:
        checks.instance(argument, name, str, "a parameter's name or a list of names")
    return tuple(sorted(listed))


def _domain(tree: Any, path: Sequence[Any]) -> Domain:
    """The domain declared on the attribute that holds a leaf."""
    for step in path:
        if not isinstance(tree, Pytree):
            if not isinstance(step, jax.tree_util.SequenceKey) or not isinstance(tree, tuple):
                break
            tree = tree[step.idx]
            continue
        declared = {item.name: item for item in dataclasses.fields(tree)}  # type: ignore[arg-type]
        if "domain" in declared[step.name].metadata:
            return declared[step.name].metadata["domain"]
        tree = getattr(tree, step.name)
    return Domain.FREE


def _matches(pattern: str, name: str) -> bool:
    return re.search(rf"(^|\.){re.escape(pattern)}($|[.\[])", name) is not None


def parameters(tree: Any, held: Sequence[str] = (), strict: bool = True) -> list[Parameter]:
    """Every leaf in order, named by its path, and free unless a name in `held` covers it.

    With `strict`, each name in `held` must cover some leaf.
    """
    found = []
    for path, value in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path).removeprefix(".")
        name = name.removeprefix("model.") if isinstance(tree, Scene) else name
        domain = _domain(tree, path)
        adjustable = domain is not Domain.KNOWN and jnp.issubdtype(value.dtype, jnp.inexact)
        free = adjustable and value.size > 0 and not any(_matches(text, name) for text in held)
        found.append(Parameter(name, domain, value, free))
    for text in held if strict else ():
        if not any(_matches(text, item.name) for item in found):
            names = ", ".join(item.name for item in found) or "none"
            raise ValueError(f"{text!r} cannot be fixed or known, as the parameters are: {names}")
    return found


def as_real(value: Array) -> Float[Array, "..."]:
    """A complex array with a last axis for (Re, Im); a real one as it is."""
    if not jnp.iscomplexobj(value):
        return value
    return namespace(value).stack([value.real, value.imag], axis=-1)


def from_real(real: Float[Array, "..."], like: Array) -> Array:
    """The inverse of `as_real`."""
    if not jnp.iscomplexobj(like):
        return real
    if namespace(real) is np:
        return np.ascontiguousarray(real, float).view(complex)[..., 0]  # type: ignore[return-value]
    return jax.lax.complex(real[..., 0], real[..., 1])


def rebuild(tree: Any, listed: Sequence[Parameter], values: dict[str, Array]) -> Any:
    """`tree` with the named leaves replaced."""
    leaves = [values.get(item.name, item.value) for item in listed]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def _to_raw(item: Parameter) -> Array:
    if item.domain in (Domain.POSITIVE, Domain.SIMPLEX):
        return jnp.log(jnp.where(item.value == 0, _INSTEAD_OF_ZERO, item.value))
    return item.value * _DIRECTION_LENGTH if item.domain is Domain.SPHERE else as_real(item.value)


def _from_raw(item: Parameter, raw: Array) -> Array:
    maps = {Domain.POSITIVE: jnp.exp, Domain.SIMPLEX: jax.nn.softmax, Domain.SPHERE: normalised}
    return maps[item.domain](raw) if item.domain in maps else from_real(raw, item.value)  # type: ignore[operator]


@standard_numerics
def unconstrain(
    model: Any, *, fixed: Names = ()
) -> tuple[dict[str, Array], Callable[[dict[str, Array]], Any]]:
    """Map a model to real numbers that an optimiser may move freely, and back.

    Positive parameters become logarithms (an exact 0 starts from 0.01) and weights logits. A
    direction stays a vector that is normalised on the way back, so no pole is special. Complex
    parameters gain a last axis for their two parts.

    Args:
        model: Any model, a `RicianModel` or a `WoldField`.
        fixed: Parameters to leave out: a path such as "components[0].direction", or any dotted
            part of one, such as "direction" or "components[0]".

    Returns:
        A dict of arrays by parameter name, and the function that makes a model of such a dict.

    Examples:
        >>> params, constrain = jf.unconstrain(jf.VonMises(0.3, 5.0), fixed="azimuth")
        >>> list(params), round(float(constrain(params).concentration), 3)
        (['concentration'], 5.0)
    """
    checks.instance("model", model, Pytree, "a model or a WoldField")
    listed = parameters(model, as_names("fixed", fixed))
    free = [item for item in listed if item.free]

    @standard_numerics
    def constrain(params: dict[str, Array]) -> Any:
        return rebuild(model, listed, {p.name: _from_raw(p, params[p.name]) for p in free})

    return {item.name: _to_raw(item) for item in free}, constrain
