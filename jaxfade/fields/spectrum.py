"""Draws a stationary field from the power in each bin of a torus."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core.numerics import compiled, nan_unless, safe_sqrt, scaled
from jaxfade.core.plan import LinearPlan
from jaxfade.core.stream import Stream
from jaxfade.fields.fourier_sum import Synthesis, mirror_counts


class SpectrumPlan(LinearPlan):
    """Draws the spectrum directly and sums it."""

    amplitudes: Float[Array, "*bins"]
    synthesis: Synthesis

    @property
    def shape(self) -> tuple[int, ...]:
        return self.synthesis.shape

    @property
    def work(self) -> int:
        return self.synthesis.work()

    @property
    def inputs(self) -> int:
        return self.amplitudes.size

    def colour(self, white: Complex[Array, "batch inputs"]) -> Inexact[Array, "batch *shape"]:
        return self.synthesis(scaled(white.reshape(-1, *self.amplitudes.shape), self.amplitudes))

    def draw(self, stream: Stream) -> Inexact[Array, "batch *shape"]:
        coefficients = stream.normal(self.amplitudes.size, self.amplitudes.ravel())
        return self.synthesis(coefficients.reshape(-1, *self.amplitudes.shape))


def _held_powers(powers: Float[Array, "*torus"], real: bool) -> Float[Array, "*bins"]:
    """The power that each bin of the series stands for."""
    if real:
        counts = jnp.asarray(mirror_counts(powers.shape[-1]))
        powers = powers[..., : len(counts)] * counts
    return powers.T


@compiled()
def spectrum_plan(powers: Array, variance: Array, synthesis: Synthesis) -> SpectrumPlan:
    """The plan for these powers, which sum to 1, scaled to this variance."""
    # The real part of a circular number has half its power.
    amplitudes = safe_sqrt(_held_powers(powers, synthesis.real) * (1 + synthesis.real))
    deviation = jnp.sqrt(nan_unless(variance > 0, variance))
    return SpectrumPlan(amplitudes=amplitudes * deviation * synthesis.gain(), synthesis=synthesis)


@compiled()
def spectrum_covariance(powers: Array, variance: Array, synthesis: Synthesis) -> Array:
    """The covariance of that plan, at the lags where `synthesis` evaluates."""
    coefficients = _held_powers(powers, synthesis.real) * synthesis.gain() + 0j
    return nan_unless(variance > 0, variance) * synthesis(coefficients[None])[0]
