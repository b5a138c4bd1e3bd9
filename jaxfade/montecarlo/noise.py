"""Random numbers for a metric's own use, drawn afresh for each realisation."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Key

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import MAX_GRID_POINTS
from jaxfade.core.plan import Plan
from jaxfade.core.pytree import static
from jaxfade.core.stream import Stream

_WORD_BITS = 32


class _WhitePlan(Plan):
    sizes: tuple[int, ...] = static()
    real: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    def draw(self, stream: Stream) -> Inexact[Array, "batch *shape"]:
        count = math.prod(self.sizes)
        white = stream.normal(-(-count // 2) if self.real else count)
        if self.real:
            white = math.sqrt(2) * jnp.concatenate([white.real, white.imag], axis=1)[:, :count]
        return white.reshape(stream.batch, *self.sizes)


class Noise(Field):
    """Independent normal numbers with mean 0 and E|n|^2 = 1.

    Args:
        shape: That of one realisation, with up to 2^28 values.
        real: Whether they are real. By default they are circular complex.

    Examples:
        >>> jf.Noise((4, 2)).sample(jax.random.key(0), (10,)).shape
        (10, 4, 2)
    """

    shape: tuple[int, ...] = static()
    real: bool = static()

    def __init__(self, shape: int | Sequence[int] = (), *, real: bool = False) -> None:
        sizes = checks.sizes("shape", shape)
        checks.within_limit("the noise's values", math.prod(sizes), MAX_GRID_POINTS, "use fewer")
        super().__init__(shape=sizes, real=checks.flag("real", real))

    def _make_plan(self) -> _WhitePlan:
        return _WhitePlan(sizes=self.shape, real=self.real)


class _KeyPlan(Plan):
    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def work(self) -> int:
        return 2 * _WORD_BITS

    def draw(self, stream: Stream) -> Key[Array, " batch"]:
        # Signs survive rounding, so both precisions and `from_noise` give the same key.
        bits = stream.normal(self.work).imag.reshape(-1, 2, _WORD_BITS) > 0
        places = np.uint32(1) << np.arange(_WORD_BITS, dtype=np.uint32)
        words = jnp.sum(jnp.where(bits, places, 0), axis=-1, dtype=jnp.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


class RandomKey(Field):
    """A fresh JAX key for each realisation, for symbols, bits or anything else in `jax.random`.

    Examples:
        >>> result = jf.monte_carlo(jax.random.key(0), jf.RandomKey(), jax.random.uniform, 1000)
        >>> bool(abs(result.mean - 0.5) < 4 * result.standard_error)
        True
    """

    def __init__(self) -> None:
        super().__init__()

    def _make_plan(self) -> _KeyPlan:
        return _KeyPlan()
