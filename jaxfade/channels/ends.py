"""One end of a link: how its elements respond to waves.

Responses have axes (polarisation, time, wave, element). An axis that nothing varies along has
length 1: time for an array that stands still, and polarisation for plain vertical elements.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxfade.channels.antennas import Antennas
from jaxfade.channels.kernels import plane_phasors
from jaxfade.channels.near_field import Scatterers
from jaxfade.core.numerics import safe_sqrt, scaled
from jaxfade.core.pytree import Pytree
from jaxfade.models.patterns import CosinePattern

BLOCK_VALUES = 2**21
ENDS = ("receive", "transmit")

Responses = Complex[Array, "pol time waves n"]


class End(Pytree):
    """An array, and its velocity in wavelengths a second if it moves."""

    antennas: Antennas
    velocity: Float[Array, "3"] | None

    @property
    def polarisations(self) -> int:
        return 1 if self.antennas._is_plain else 2

    def resolves(self, max_exponent: float) -> Any:
        """Whether the elements are no narrower than a `CosinePattern` of this exponent."""
        pattern = self.antennas.pattern
        return pattern.exponent <= max_exponent if isinstance(pattern, CosinePattern) else True

    def fields(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape kinds pol"]:
        return self.antennas._fields(directions)[..., : self.polarisations]

    def steering(
        self,
        directions: Float[Array, "waves 3"],
        fields: Float[Array, "waves kinds pol"],
        scale: Any,
    ) -> Responses:
        """The responses at time 0 to plane waves, with positions stretched by `scale`."""
        antennas, count = self.antennas, len(directions)
        places = antennas._places()[: len(antennas.positions)]
        phases = plane_phasors(directions, scale * places)
        table = jnp.moveaxis(fields, -1, 0).reshape(-1, 1, count, *antennas._layout)
        return scaled(phases[:, None], table).reshape(-1, 1, count, antennas.size)

    def doppler(self, directions: Float[Array, "waves 3"], times: Array) -> Responses:
        """What motion multiplies those responses by."""
        assert self.velocity is not None
        return plane_phasors(times[:, None], directions @ self.velocity[:, None])[None, :, :, None]

    def spherical(self, points: Scatterers, times: Array, scale: Any) -> Responses:
        """The responses to `Scatterers`, each weighted by its amplitude."""
        places = self.antennas._places()[None]
        if self.velocity is not None:
            places = places + times[:, None, None] * self.velocity
        amplitudes = safe_sqrt(points._shares())[:, None, None]
        steering = scaled(points._steering(places, scale), amplitudes)
        if self.antennas._is_plain:
            return steering.swapaxes(0, 1)[None]
        fields = self.antennas._own_fields(points._bearings(places))
        return scaled(steering[..., None], fields).transpose(3, 1, 0, 2)


Pair = tuple[End, End]


def speeds(pair: Pair) -> list[Float[Array, ""]]:
    """The speed of each end that moves, in wavelengths a second."""
    return [safe_sqrt(end.velocity @ end.velocity) for end in pair if end.velocity is not None]


def still(pair: Pair) -> Pair:
    """Both ends at rest."""
    return pair[0]._replace(velocity=None), pair[1]._replace(velocity=None)


def coupled(antennas: Antennas, values: Complex[Array, "... n"]) -> Complex[Array, "... n"]:
    """What the ports see."""
    return values if antennas.coupling is None else values @ antennas.coupling.T
