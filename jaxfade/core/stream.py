"""The random stream. The numbers that a key gives are fixed for every release.

With T(key, counter) the Threefry-2x32 cipher of 20 rounds:

- realisation i has the key T(user's key, (TAG xor i div 2^32, i mod 2^32));
- its complex normal number j comes from the two words T(that key, (0, j)) by Box-Muller;
- its sub-stream s, where a field needs several, has the key T(that key, (1, s)).

The cipher is written out in `jax.numpy` because XLA then fuses and vectorises it with the
Box-Muller step, while JAX's own runs on a CPU as a loop that is about ten times slower.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree, UInt32

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, polynomial, real_dtype, scaled, unfused
from jaxfade.core.pytree import Pytree, is_concrete

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

MAX_INDEX = 2**62
# Keeps realisation keys apart from those that jax.random.split and fold_in derive.
TAG = np.uint32(0x6A666164)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROW = 1024


@compiled()
def threefry(key: Any, counter: Any) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), broadcasting over its words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = jnp.broadcast_arrays(counter[0] + schedule[0], counter[1] + schedule[1])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            # Every draw traces these steps, which `lax` does faster than `jnp`'s operators.
            left = lax.add(left, right)
            high = lax.shift_left(right, np.uint32(bits))
            low = lax.shift_right_logical(right, np.uint32(32 - bits))
            right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def _signed_float(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    # CPUs convert signed integers in one vector instruction, and unsigned ones in several.
    return lax.bitcast_convert_type(word, jnp.int32).astype(real_dtype())


def box_muller(words: Words) -> Complex[Array, "..."]:
    """A circular normal number of unit power from 31 bits of radius and 32 of angle."""
    uniform = (_signed_float(words[0] >> 1) + 0.5) * 2.0**-31
    angle = _signed_float(words[1] << 1) * (math.pi * 2.0**-32)
    if real_dtype() == np.float64:
        power, cosine, sine = -jnp.log(uniform), jnp.cos(angle), jnp.sin(angle)
    else:
        # Near 1, float32 would round the deepest fades to steps of 6e-8; 1 - u is exact.
        rest = (_signed_float(~words[0] >> 1) + 0.5) * 2.0**-31
        series = rest * polynomial([1, 1 / 2, 1 / 3, 1 / 4], rest)
        power = jnp.where(rest < 2.0**-6, series, -jnp.log(uniform))
        taylor = [(-1) ** (n // 2) / math.factorial(n) for n in range(13)]
        cosine = polynomial(taylor[0::2], angle * angle)
        sine = angle * polynomial(taylor[1::2], angle * angle)
    radius = jnp.where(words[1] >> 31 == 1, -1.0, 1.0) * jnp.sqrt(power)
    return lax.complex(radius * cosine, radius * sine)


@compiled("count")
def _normal(keys: Words, deviations: Array | None, count: int) -> Complex[Array, "batch padded"]:
    # XLA stops vectorising a row that it must split unevenly among threads, so a few long rows
    # are cut into ones of even length.
    width = count
    if len(keys[0]) < 16 and count > 8 * _ROW and (count % 2 or count > 32 * _ROW):
        width = next((n for n in range(_ROW, _ROW // 4, -2) if count % n == 0), _ROW)
    counters = jnp.arange(count + -count % width, dtype=jnp.uint32).reshape(-1, width)
    words = (keys[0][:, None, None], keys[1][:, None, None])
    white = box_muller(threefry(words, (np.uint32(0), counters)))
    if deviations is not None:
        white = scaled(white, jnp.pad(deviations, (0, -count % width)).reshape(-1, width))
    return white.reshape(len(white), counters.size)


class Stream(Pytree):
    """The random numbers of a batch of realisations, given by one key each.

    A plan asks each stream for numbers once, and in `draw` itself: not inside a `jit`, loop or
    `vmap` of its own. `core.noise` can then record and replay the requests.
    """

    keys: Words

    @property
    def batch(self) -> int:
        """The number of realisations."""
        return self.keys[0].shape[0]

    def normal(
        self, count: int, deviations: Float[Array, " count"] | None = None
    ) -> Complex[Array, "batch count"]:
        """The first `count` circular normal numbers of each realisation, scaled if asked."""
        return unfused(functools.partial(_normal, count=count), self.keys, deviations)[:, :count]

    def branch(self, number: Any) -> "Stream":
        """An independent stream for each realisation. An array of numbers lengthens the batch."""
        keys = (self.keys[0][:, None], self.keys[1][:, None])
        left, right = threefry(keys, (np.uint32(1), jnp.asarray(number, jnp.uint32)))
        return Stream(keys=(left.ravel(), right.ravel()))

    def each(self, draw: Callable[[Any, Any], PyTree], members: PyTree, numbers: Any) -> PyTree:
        """`draw(members[k], self.branch(numbers[k]))` for every k at once, stacked on axis 1."""
        return jax.vmap(lambda member, k: draw(member, self.branch(k)), out_axes=1)(
            members, numbers
        )


class Cursor(Pytree):
    """A user's key and the 64-bit number of a realisation, as pairs of words."""

    key: UInt32[Array, " words"]
    index: Any

    def advanced(self, steps: UInt32[Array, "..."], high_steps: Any = 0) -> "Cursor":
        """The cursor `steps` + 2^32 `high_steps` realisations further on."""
        low = self.index[1] + steps
        high = self.index[0] + high_steps + (low < steps).astype(jnp.uint32)
        return Cursor(key=self.key, index=(high, low))

    def stream(self, count: int) -> Stream:
        """The stream of the next `count` realisations."""
        key: Any = (self.key[0], self.key[1])
        for extra in range(2, self.key.shape[0], 2):
            key = threefry(key, (self.key[extra], self.key[extra + 1]))
        high, low = self.advanced(jnp.arange(count, dtype=jnp.uint32)).index
        return Stream(keys=threefry(key, (high ^ TAG, low)))


def key_words(key: Any) -> UInt32[Array, " words"]:
    """The data of one typed or legacy key, as an even number of words."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
    elif dtype == np.uint32 and key.shape[-1:] in ((2,), (4,)):
        words = key
    else:
        raise TypeError(
            f"key must be a JAX random key, such as jax.random.key(0); got {checks.describe(key)}"
        )
    if words.ndim != 1:
        raise ValueError(
            f"key must be one key (use jax.vmap for many); got {words.shape[:-1]} keys"
        )
    return jnp.pad(words, (0, 1)) if words.shape[0] % 2 else words


def index_words(number: int) -> tuple[np.uint32, np.uint32]:
    """The high and the low word of a realisation's number."""
    return np.uint32(number >> 32), np.uint32(number & 0xFFFFFFFF)


def cursor_at(key: Any, start: Any) -> Cursor:
    """The cursor at realisation `start`, which may be traced."""
    if is_concrete(start):
        index: Any = index_words(checks.whole_number("start", start, 0, MAX_INDEX))
    elif getattr(start, "shape", None) != () or not jnp.issubdtype(start.dtype, jnp.integer):
        raise TypeError(f"start must be one integer; got {checks.describe(start)}")
    else:
        high = start >> 32 if start.dtype.itemsize == 8 else jnp.zeros_like(start)
        index = (high.astype(jnp.uint32), start.astype(jnp.uint32))
    return Cursor(key=key_words(key), index=index)
