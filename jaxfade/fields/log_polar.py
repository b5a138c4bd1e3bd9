"""The sum of waves that an RSRI field draws."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfade.core.numerics import map_in_blocks
from jaxfade.core.plan import Plan
from jaxfade.core.stream import Stream

BLOCK_VALUES = 2**21


class LogPolarPlan(Plan):
    """Sums plane waves in (ln radius, angle), each with its mirror image."""

    frequencies: Float[Array, "2 waves"]
    amplitudes: Float[Array, " waves"]
    points: Float[Array, "*shape 2"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points.shape[:-1]

    @property
    def work(self) -> int:
        return max(len(self.amplitudes), math.prod(self.shape))

    @property
    def least_chunk(self) -> int:
        return 1024

    def draw(self, stream: Stream) -> Float[Array, "batch *shape"]:
        coefficients = (stream.normal(len(self.amplitudes)) * self.amplitudes).T

        def at(points: Float[Array, "block 2"]) -> Float[Array, "block batch"]:
            phases = points @ self.frequencies
            return jnp.cos(phases) @ coefficients.real - jnp.sin(phases) @ coefficients.imag

        values = map_in_blocks(at, self.points.reshape(-1, 2), BLOCK_VALUES // len(coefficients))
        return values.T.reshape(coefficients.shape[1], *self.shape)
