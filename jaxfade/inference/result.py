"""What a fit returns."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.core.warn import warn
from jaxfade.inference.bounds import bound_for
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.minimise import ADVICE, Status
from jaxfade.inference.observations import Sensors
from jaxfade.inference.parameters import Scene


class Outcome(Pytree):
    """How a search ended."""

    losses: Float[Array, " steps+1"]
    steps: Int[Array, ""]
    _status: Int[Array, "..."]

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether the search ended at a local optimum."""
        return self._status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened, and what to try. For a batch, each distinct message."""
        return "; ".join(ADVICE[Status(code)] for code in np.unique(self._status))

    def _reported(self) -> Self:
        """Warn of a failure and trim the losses, where the result is concrete."""
        if not is_concrete((self._status, self.steps)):
            return self
        if int(self._status) != Status.CONVERGED:
            warn(self.message)
        # Slicing on the host avoids compiling one program for each length.
        return self._replace(losses=jax.device_put(np.asarray(self.losses)[: int(self.steps) + 1]))


class FitResult(Outcome):
    """A fitted model. Under `vmap`, each array gains a leading axis.

    Attributes:
        model: The model at unit power, ready to sample from; for `fit_wold`, the field.
        power: The signal's power an antenna, in the unit of the data squared. None for `fit_wold`.
        noise: The noise's power, likewise.
        log_likelihood: At the optimum, summed over snapshots. None for `fit_correlation`.
        losses: The normalised loss at the start and after each step. Under `jit` or `vmap` it has
            max_steps + 1 entries, and repeats the best loss at the end.
        steps: How many steps were taken.

    Examples:
        >>> result = jf.fit_correlation(jf.Exponential(1.0), [[0.0], [2.0], [4.0]], [1, 0.5, 0.25])
        >>> result.message, round(float(result.model.length) * np.log(2).item(), 1)
        ('the fit converged', 2.0)
    """

    model: Any
    power: Float[Array, ""] | None
    noise: Float[Array, ""] | None
    log_likelihood: Float[Array, ""] | None
    _sensors: Sensors | None
    _snapshots: Float[Array, ""] | None
    _fixed: tuple[str, ...] = static()

    def bound(self) -> CramerRaoBound:
        """The Cramer-Rao bound at the fitted values, for the data's own geometry and size."""
        if self._snapshots is None:
            raise TypeError("only a maximum-likelihood fit has a bound; use fit_samples")
        if jnp.ndim(self._snapshots):
            raise ValueError("this result is a batch; use jax.vmap(FitResult.bound)(result)")
        subject = self.model
        if self._sensors is not None:
            subject = Scene(model=self.model, power=self.power, noise=self.noise)
        return bound_for(subject, self._sensors, self._snapshots, self._fixed)

    def standard_errors(self) -> dict[str, Array]:
        """The standard error of each fitted parameter, by name, for independent snapshots."""
        return self.bound().standard_errors()
