"""A line of sight with its scattering, apart from any array."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model, check_model
from jaxfade.core.pytree import Domain, Pytree, leaf
from jaxfade.fields.fading import fading
from jaxfade.fields.rician import Rician


class RicianModel(Pytree):
    """A wave of steady amplitude over Rayleigh scattering, of unit total power.

    It is what a fit with a line of sight returns, and `save_model` stores it. It is not a `Model`,
    as a field that read only its correlation would make the line of sight fade.

    Args:
        scatter: The model of the scattered part, with lengths in wavelengths.
        direction: That of the line of sight, of shape (3,).
        k_factor: K, the direct power over the scattered power. Linear, not in dB.

    Examples:
        >>> model = jf.RicianModel(jf.Isotropic(), jf.direction(0.3), k_factor=3.0)
        >>> print(f"{abs(model.field(jf.Grid(4, 0.5)).mean()[0]) ** 2:.2f}")
        0.75
    """

    scatter: Model
    direction: Float[Array, "3"] = leaf(Domain.SPHERE)
    k_factor: Float[Array, ""] = leaf(Domain.POSITIVE)

    def __init__(
        self, scatter: Model, direction: Float[ArrayLike, "3"], k_factor: ArrayLike
    ) -> None:
        check_model("scatter", scatter)
        super().__init__(
            scatter=scatter,
            direction=checks.unit_vector("direction", direction),
            k_factor=checks.parameter("k_factor", k_factor, minimum=0),
        )

    def field(self, positions: Float[ArrayLike, "*shape d"] | Grid, **options: Any) -> Rician:
        """The field to draw from, at positions in wavelengths. The options are those of `fading`.

        Examples:
            >>> model = jf.RicianModel(jf.Isotropic(), jf.direction(0.3), k_factor=3.0)
            >>> model.field(jf.Grid(4, 0.5)).sample(jax.random.key(0), (2,)).shape
            (2, 4)
        """
        return Rician(fading(positions, self.scatter, **options), self.direction, self.k_factor)


def scattering(model: Any) -> Any:
    """The part of a model that has a correlation."""
    return model.scatter if isinstance(model, RicianModel) else model
