"""What an estimator returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, real_dtype
from jaxfade.core.pytree import Pytree, is_concrete
from jaxfade.core.warn import warn


def or_double() -> str:
    """The end of some advice, where there is more precision to be had."""
    advice = ", or turn on 64 bits with jax.config.update('jax_enable_x64', True)"
    return advice if real_dtype() == np.float32 else ""


def has_failed(sound: Bool[Array, ""]) -> bool:
    """Whether a flag is concretely false. Only the flag leaves its device, not what it is of."""
    known = checks.peek(sound)
    return known is not None and not known


class Estimate(Pytree):
    """An estimate of a field, with its error.

    Attributes:
        mean: The estimate, with the batch axes of the readings in front.
        variance: E|mean - field|^2 at each point under the model, without the readings' noise.
            It does not depend on the readings, so it has no batch axes. It can cost far more than
            the mean, and is worked out when it is first read or the estimate is flattened.
        converged: False if the solver failed, in which case `mean` holds NaN.
        rank: The dimension of a reduced subspace, else None.

    Examples:
        >>> estimate = jf.lmmse(jf.Exponential(10.0), [[0.0]], [2.0], noise=1.0)
        >>> print(f"{estimate.mean[0]:.2f} {estimate.variance[0]:.2f} {estimate.converged}")
        1.00 0.50 True
    """

    mean: Inexact[Array, "..."]
    variance: Float[Array, "*points"]
    converged: Bool[Array, ""]
    rank: Int[Array, ""] | None

    def __getattr__(self, name: str) -> Any:
        if name != "variance" or "_find_variance" not in vars(self):
            raise AttributeError(f"an Estimate has no attribute {name!r}")
        find, shape, double = vars(self)["_find_variance"]
        with jax.enable_x64(double):
            variance = reported(find(), shape)
        if is_concrete(variance):
            vars(self)["variance"] = variance
            del vars(self)["_find_variance"]
        return variance

    def __reduce__(self) -> tuple[Any, ...]:
        state = {name: getattr(self, name) for name in ("mean", "variance", "converged", "rank")}
        return Estimate, (), state

    def __repr__(self) -> str:
        variance = repr(self.variance) if "variance" in vars(self) else "<not yet read>"
        return f"Estimate(mean={self.mean!r}, variance={variance}, converged={self.converged!r})"


def deferred(
    mean: Array,
    variance: Callable[[], Array],
    shape: tuple[int, ...],
    converged: Array,
    rank: Array | None = None,
) -> Estimate:
    """An estimate whose variance is found on demand, in the precision that holds now."""
    find = variance, shape, bool(jax.config.read("jax_enable_x64"))
    return Estimate(mean=mean, converged=converged, rank=rank, _find_variance=find)


@compiled("shape")
def _counted(variance: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return variance.reshape(shape), jnp.isnan(variance).sum()


def reported(variance: Float[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "*points"]:
    """A variance in this shape, with a warning if some of it is concretely NaN."""
    variance, nans = _counted(variance, shape)
    if count := checks.peek(nans):
        warn(
            f"{count:,} of {variance.size:,} variances are NaN, because {variance.dtype} rounding "
            f"hides them or their solver did not converge. Allow more noise{or_double()}"
        )
    return variance
