"""How a metric takes a batch of matrices: whole under `vmap`, and each shard on its own device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jaxfade.core.numerics import compiled, standard_numerics
from jaxfade.core.pytree import is_concrete

Axes = tuple[Any, ...]


def whole_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, call `function` once with the new axis in front, of length 1 where unmapped.

    It can then lay the batch out as it likes, and branch on all of it. Its arguments must have
    equally many batch axes. It has no reverse derivative: see `with_derivative`.
    """
    wrapped = jax.custom_batching.custom_vmap(standard_numerics(function))

    @wrapped.def_vmap
    def batch(size: int, mapped: Any, *arguments: Array) -> tuple[Any, Any]:
        if not any(mapped):
            # Only tangents are mapped. Calling `wrapped` here would come back without end.
            results = standard_numerics(function)(*arguments)
            return results, jax.tree.map(lambda _: False, results)
        arguments = tuple(x if own else x[None] for x, own in zip(arguments, mapped, strict=True))
        mesh, axes = max(map(_layout, arguments), key=lambda layout: layout[1][0] is not None)
        results = _on_shards(wrapped, arguments, mesh, axes[:1])
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def with_derivative(rule: Callable[..., Any]) -> Callable[[Any], Callable[..., Any]]:
    """Give a function `whole_batch` and a JVP `rule`, which gets arguments as the function does.

    The rule is attached on both sides of `whole_batch`. Differentiating a `scan` strips the outer
    one from what it keeps, and a Hessian then finds the inner one.
    """

    def attach(function: Callable[..., Any]) -> Callable[..., Any]:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvp(standard_numerics(rule))
        return wrapped

    return lambda function: attach(whole_batch(attach(function)))


def flattened(function: Callable[..., Any], channel: Array, *scalars: Array) -> PyTree:
    """Broadcast matrices against one number each, for a `function` that takes one batch axis."""
    batch = jnp.broadcast_shapes(channel.shape[:-2], *(x.shape for x in scalars))
    sides = channel.shape[-2:]
    matrices = jnp.broadcast_to(channel, batch + sides).reshape(-1, *sides)
    results = function(matrices, *(jnp.broadcast_to(x, batch).ravel() for x in scalars))
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), results)


def each(function: Callable[..., Any], *batches: PyTree) -> PyTree:
    """`vmap`, but a plain call for a batch of one, as `whole_batch` first traces every batch."""
    if len(jax.tree.leaves(batches)[0]) != 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batches)))


def repaired(
    quick: PyTree, trusted: Bool[Array, " batch"], careful: Callable[..., Any], *arguments: Array
) -> PyTree:
    """`quick`, with `careful` of the arguments in place of each entry that is not trusted."""

    def one(entry: tuple[Any, ...]) -> PyTree:
        own, sound, *rest = entry
        return jax.lax.cond(sound, lambda: own, lambda: careful(*rest))

    def all_at_once(entries: tuple[Any, ...]) -> PyTree:
        own, sound, *rest = entries
        choose = jax.vmap(jnp.where)
        return jax.tree.map(functools.partial(choose, sound), own, jax.vmap(careful)(*rest))

    if len(trusted) == 1:
        return each(one, (quick, trusted, *arguments))
    # A CPU redoes only the entries that need it. An accelerator redoes them all at once.
    return jax.lax.cond(
        trusted.all(),
        lambda: quick,
        lambda: jax.lax.platform_dependent(
            (quick, trusted, *arguments),
            cpu=functools.partial(jax.lax.map, one),
            default=all_at_once,
        ),
    )


def _layout(array: Array) -> tuple[Any, Axes]:
    """An array's mesh, and the axes of it that split each of its own, as far as JAX knows now."""
    sharding = array.sharding if is_concrete(array) else jax.typeof(array).sharding
    if not isinstance(sharding, NamedSharding):
        return None, (None,) * array.ndim
    return sharding.mesh, (*sharding.spec, *[None] * array.ndim)[: array.ndim]


def _on_shards(function: Callable[..., Any], arguments: Any, mesh: Any, axes: Axes) -> PyTree:
    """`function` on each device's share of the leading axes, which broadcast."""
    if not any(axes):
        return function(*arguments)
    specs = tuple(
        PartitionSpec(*(name if n > 1 else None for name, n in zip(axes, x.shape, strict=False)))
        for x in arguments
    )
    if mesh.explicit_axes:
        arguments = jax.reshard(tuple(arguments), tuple(NamedSharding(mesh, s) for s in specs))
    return jax.shard_map(
        function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(*axes), check_vma=False
    )(*arguments)


def shard_by_shard(
    function: Callable[..., Array],
    matrices: list[Inexact[Array, "*batch m n"]],
    snr: Float[Array, "*batch_and_users"],
    users: int = 0,
) -> Array:
    """`function(*matrices, snr)`, compiled, with a batch that is sharded left so in the result.

    The batch axes broadcast. `snr` and the result have `users` more axes after them.
    """
    rank = max(snr.ndim - users, *(x.ndim - 2 for x in matrices))
    mesh, own = _layout(matrices[0])
    axes = (None,) * (rank + 2 - len(own)) + own[:-2]
    return _aligned(matrices, snr, function, users, mesh if any(axes) else None, axes)


@compiled("function", "users", "mesh", "axes")
def _aligned(
    matrices: list[Array], snr: Array, function: Any, users: int, mesh: Any, axes: Axes
) -> Array:
    arguments = [jax.lax.broadcast_to_rank(x, len(axes) + 2) for x in matrices]
    arguments.append(jax.lax.broadcast_to_rank(snr, len(axes) + users))
    return _on_shards(function, arguments, mesh, axes)


def summed_over_shards(function: Callable[[Array], Array], values: Array) -> Array:
    """A `function` that adds over its values, for one that JAX cannot shard explicitly."""
    mesh, axes = _layout(values)
    if not any(axes):
        return function(values)

    def total(own: Array) -> Array:
        return jax.lax.psum(function(own), tuple(jax.tree.leaves(axes)))

    return jax.shard_map(
        total, mesh=mesh, in_specs=PartitionSpec(*axes), out_specs=PartitionSpec(), check_vma=False
    )(values)
