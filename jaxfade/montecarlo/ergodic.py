"""The ergodic capacity of a link, at many SNRs from one set of draws."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.numerics import compiled, epsilon, standard_numerics
from jaxfade.core.plan import realisation_shapes
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.fields.mimo import AngularChannel
from jaxfade.metrics import arguments
from jaxfade.metrics.capacity import equal_power
from jaxfade.montecarlo.driver import monte_carlo
from jaxfade.montecarlo.ergodic_control import Control, control_for
from jaxfade.montecarlo.ergodic_modes import Eigenmodes, end_gains
from jaxfade.montecarlo.result import MonteCarloResult

MAX_SNRS = 1024
# The error that rounding can leave in a mean however many draws it has, in units of epsilon.
_ROUNDINGS = 4


class _Curve(Pytree):
    """The capacity of one draw at each SNR of one antenna, less its control variate if any."""

    snr: Float[Array, "*snrs"]
    control: Control | None
    average: bool = static()

    @compiled()
    def __call__(self, channel: Inexact[Array, "*links m n"]) -> Float[Array, "..."]:
        links = channel.shape[:-2]
        rates = equal_power(channel[None], self.snr.reshape(-1, *[1] * len(links)))
        if self.control is not None:
            rates -= jax.lax.map(lambda one: one.deviation(channel), self.control) / math.log(2)
        if self.average:
            return rates.reshape(*self.snr.shape, -1).mean(-1)
        return rates.reshape(self.snr.shape + links)


def _transmit_count(link: Field, given: Any) -> int:
    if given is None and isinstance(link, AngularChannel):
        return link.transmit_antennas
    drawn = realisation_shapes(link._plan())
    shape = getattr(drawn, "shape", ())
    if len(shape) < 2 or 0 in shape:
        got = f"shape {shape}" if hasattr(drawn, "shape") else f"a {type(drawn).__name__}"
        raise ValueError(
            f"link must draw matrices of shape (..., Nr, Nt), as MimoChannel does; "
            f"this {type(link).__name__} draws {got}"
        )
    return arguments.transmit_count(shape, given)


@standard_numerics
def ergodic_capacity(
    key: PRNGKeyArray,
    link: Field,
    snr: Float[ArrayLike, "*snrs"] | None = None,
    count: int | float | None = None,
    *,
    snr_db: Float[ArrayLike, "*snrs"] | None = None,
    transmit_antennas: int | None = None,
    average: bool = False,
    **options: Any,
) -> MonteCarloResult:
    """E log2 det(I + snr / Nt H H^H) in bit/s/Hz, at every SNR from one set of draws.

    It estimates what `monte_carlo` of `capacity` does, without bias. A `MimoChannel` or an
    `AngularChannel` is drawn in the eigen-domain with a control variate, so its draws are not those
    of `link.sample`, and each is worth several. Any other link is drawn as it is. The standard
    error includes rounding, so in float32 it is at least 5e-7 of the mean.

    Args:
        key: A typed or legacy JAX key.
        link: A field that draws matrices of shape (..., Nr, Nt).
        snr: Up to 1,024 values of the total transmit power over the noise power, linear.
        count: How many draws, or with `rtol` or `atol`, the most.
        snr_db: The same as `snr` in decibels, in its place.
        transmit_antennas: Nt. By default the link's own, which for an `AngularChannel` is more
            than the number of columns.
        average: Whether to average each draw over its leading axes, such as time and frequency.
        **options: Those of `monte_carlo`, such as `rtol`, `mesh` and `checkpoint`.

    Returns:
        Estimates with the shape of the SNRs, followed by any leading axes of a draw.

    Examples:
        >>> end = jf.DenseField(jf.Grid(4, 0.5), jf.Isotropic())
        >>> link = jf.MimoChannel(end, end)
        >>> curve = jf.ergodic_capacity(jax.random.key(0), link, snr_db=[0, 10, 20], count=10_000)
        >>> print(curve.mean.round(1))
        [ 3.4 10.9 22.1]
    """
    checks.instance("link", link, Field, "a field that draws matrices, such as MimoChannel")
    ratio = arguments.linear_snr(snr, snr_db)
    name = "snr" if snr_db is None else "snr_db"
    if not is_concrete((link, ratio)):
        raise TypeError(
            f"ergodic_capacity loops on the host, so link and {name} must be concrete; under jit, "
            "vmap or grad use expectation of capacity"
        )
    if not ratio.size:
        raise ValueError(f"{name} must hold at least one value; got shape {ratio.shape}")
    checks.within_limit(f"the values of {name}", ratio.size, MAX_SNRS, "interpolate the curve")
    # The capacity at an SNR of 0 is exactly 0, which draws that never vary could not show.
    silent = np.asarray(ratio) == 0
    each = np.where(silent, np.max(ratio) or 1, ratio).astype(float)
    each /= _transmit_count(link, transmit_antennas)

    field, control = link, None
    if (gains := end_gains(link)) is not None:
        field, control = Eigenmodes(link=link), control_for(*gains, each.ravel())
    curve = _Curve(
        snr=checks.on_device(each), control=control, average=checks.flag("average", average)
    )
    result = monte_carlo(key, field, curve, count, **options)  # type: ignore[arg-type]
    error = np.hypot(result.standard_error, _ROUNDINGS * epsilon() * result.mean)
    silent = silent.reshape(silent.shape + (1,) * (np.ndim(error) - silent.ndim))
    mean, error = (np.where(silent, 0.0, part)[()] for part in (result.mean, error))
    return dataclasses.replace(result, mean=mean, standard_error=error)
