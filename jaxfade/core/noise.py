"""A realisation in two steps: its white noise, and the deterministic map from that noise.

Both come from a plan's own `draw`, run on a stream that records what is asked of it or that replays
a record. The noise of one realisation is a vector of standard normal numbers: for each request in
turn, sqrt(2) times the real parts and then the imaginary parts.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from jaxfade.core.numerics import real_dtype, scaled
from jaxfade.core.stream import Stream

Draw = Callable[[Any], PyTree]


class _Recorder:
    """Stands in for a `Stream`, and keeps the numbers that it hands out."""

    def __init__(self, stream: Stream, record: list[Array]) -> None:
        self._stream, self._record, self._spent = stream, record, False
        self.batch = stream.batch

    def normal(self, count: int, deviations: Array | None = None) -> Complex[Array, "batch count"]:
        if self._spent:
            raise ValueError("a stream gives its numbers once; take further ones from a branch")
        self._spent = True
        white = self._stream.normal(count)
        self._record.append(math.sqrt(2) * jnp.concatenate([white.real, white.imag], axis=1))
        return white if deviations is None else scaled(white, deviations)

    def branch(self, number: Any) -> "_Recorder":
        return _Recorder(self._stream.branch(number), self._record)

    def each(self, draw: Callable[[Any, Any], PyTree], members: PyTree, numbers: Any) -> PyTree:
        def recorded(member: PyTree, stream: Stream) -> tuple[PyTree, Array]:
            return _run_recorded(lambda own: draw(member, own), stream)

        values, noise = self._stream.each(recorded, members, numbers)
        self._record.append(noise)
        return values


def _run_recorded(draw: Draw, stream: Stream) -> tuple[PyTree, Float[Array, "batch size"]]:
    parts: list[Array] = [jnp.zeros((stream.batch, 0), real_dtype())]
    values = draw(_Recorder(stream, parts))
    return values, jnp.concatenate([part.reshape(stream.batch, -1) for part in parts], axis=1)


class _Replay:
    """Stands in for a `Stream`, and hands out given numbers in order."""

    def __init__(self, take: Callable[[int], Array], batch: int, copies: int = 1) -> None:
        self._take, self._copies = take, copies
        self.batch = batch

    def normal(self, count: int, deviations: Array | None = None) -> Complex[Array, "batch count"]:
        parts = self._take(self._copies * 2 * count).reshape(self.batch, 2, count) / math.sqrt(2)
        white = jax.lax.complex(parts[:, 0], parts[:, 1])
        return white if deviations is None else scaled(white, deviations)

    def branch(self, number: Any) -> "_Replay":
        return _Replay(self._take, self.batch * np.size(number), self._copies * np.size(number))

    def each(self, draw: Callable[[Any, Any], PyTree], members: PyTree, numbers: Any) -> PyTree:
        one = jax.tree.map(lambda leaf: leaf[0], members)
        shape = (self.batch, len(numbers), noise_size(lambda stream: draw(one, stream)))
        noise = self._take(self._copies * math.prod(shape[1:])).reshape(shape)

        def replayed(member: PyTree, own: Array) -> PyTree:
            return replay(lambda stream: draw(member, stream), own)

        return jax.vmap(replayed, (0, 1), 1)(members, noise)


def record(draw: Draw, stream: Stream) -> Float[Array, "batch size"]:
    """The noise that `draw(stream)` uses."""
    return _run_recorded(draw, stream)[1]


def noise_size(draw: Draw) -> int:
    """How many real numbers `draw` uses for one realisation."""
    word = jax.ShapeDtypeStruct((1,), np.uint32)
    return jax.eval_shape(lambda stream: record(draw, stream), Stream(keys=(word, word))).shape[1]


def replay(draw: Draw, noise: Float[Array, "batch size"]) -> PyTree:
    """What `draw` gives for this noise."""
    used = 0

    def take(count: int) -> Float[Array, "batch count"]:
        nonlocal used
        used += count
        return noise[:, used - count : used]

    return draw(_Replay(take, len(noise)))
