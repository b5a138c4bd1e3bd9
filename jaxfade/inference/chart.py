"""The free parameters of a model as one real vector."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfade.core.pytree import Domain
from jaxfade.inference.host import namespace
from jaxfade.inference.parameters import Parameter, Scene, as_real, from_real, parameters, rebuild


class Chart:
    """The free parameters of a subject, in their own units."""

    def __init__(self, subject: Any, known: Sequence[str]) -> None:
        self.subject, self.listed = subject, parameters(subject, known)
        self.free = [item for item in self.listed if item.free]
        if not self.free:
            raise ValueError("known must leave at least one parameter to bound; got all of them")
        self.shapes = [p.value.shape + (2,) * jnp.iscomplexobj(p.value) for p in self.free]
        self.sizes = [math.prod(shape) for shape in self.shapes]

    @functools.cached_property
    def vector(self) -> Float[Array, " p"]:
        parts = [as_real(item.value).ravel() for item in self.free]
        return namespace(parts).concatenate(parts)

    def where(self, test: Callable[[Parameter], bool]) -> Bool[np.ndarray, " p"]:
        """The entries of the parameters that pass a test."""
        return np.repeat([test(item) for item in self.free], self.sizes)

    def split(self, vector: Float[Array, " p"]) -> dict[str, Array]:
        parts = namespace(vector).split(vector, np.cumsum(self.sizes)[:-1])
        triples = zip(self.free, parts, self.shapes, strict=True)
        return {p.name: from_real(part.reshape(shape), p.value) for p, part, shape in triples}

    def subject_at(self, vector: Float[Array, " p"]) -> Any:
        return rebuild(self.subject, self.listed, self.split(vector))

    def names(self) -> tuple[str, ...]:
        return tuple(
            item.name + "".join(f"[{i}]" for i in index) + part
            for item in self.free
            for index in np.ndindex(item.value.shape)
            for part in ((".real", ".imag") if jnp.iscomplexobj(item.value) else ("",))
        )

    def tangents(self) -> Float[Array, "p moves"]:
        """The moves that keep each parameter in its domain, each about as large as it is."""
        xp, starts = namespace(self.vector), np.cumsum([0, *self.sizes])
        blocks = (
            xp.pad(_tangents(item), [(start, starts[-1] - end), (0, 0)])
            for item, start, end in zip(self.free, starts[:-1], starts[1:], strict=True)
        )
        return xp.concatenate(list(blocks), axis=1)

    def gradients(self, function: Callable[[Any], PyTree]) -> tuple[PyTree, PyTree]:
        """`function(model)`, and the gradient of each of its real entries along a last axis."""

        def outputs(vector: Array) -> tuple[PyTree, PyTree]:
            subject = self.subject_at(vector)
            values = function(subject.model if isinstance(subject, Scene) else subject)
            return jax.tree.map(as_real, values), values

        return jax.jacfwd(outputs, has_aux=True)(self.vector)[::-1]


def _tangents(item: Parameter) -> Float[Array, "p moves"]:
    value = as_real(item.value).ravel()
    xp = namespace(value)
    identity = xp.eye(len(value))
    if item.domain in (Domain.SPHERE, Domain.SIMPLEX):
        normal = value if item.domain is Domain.SPHERE else xp.ones_like(value)
        mirror = normal / xp.sqrt(normal @ normal) + xp.where(normal[0] < 0, -1, 1) * identity[0]
        return (identity - 2 * xp.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
    return identity * xp.where(value > 0, value, 1) if item.domain is Domain.POSITIVE else identity
