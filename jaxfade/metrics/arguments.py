"""The checks of a channel and of an SNR. They leave a batch on its devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.core import checks, units
from jaxfade.core.link_record import REDUCED
from jaxfade.core.numerics import squared_magnitude
from jaxfade.core.pytree import is_concrete
from jaxfade.core.warn import UnitWarning, warn

# Past this, a power overflows float32 as soon as it meets a gain.
_MAX_DB = 300
# A list of SNRs that someone typed is no longer than this.
_LONGEST_SWEEP = 256


def matrices(name: str, value: Any, axes: str = "Nr, Nt") -> Inexact[Array, "*batch m n"]:
    """A batch of finite matrices."""
    matrix = checks.batch_of(name, value, complex_ok=True)
    if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
        raise ValueError(f"{name} must have shape (..., {axes}); got shape {matrix.shape}")
    return matrix


def linear_snr(
    snr: Any, snr_db: Any, against: tuple[int, ...] = (), per_user: bool = False
) -> Float[Array, "..."]:
    """The linear SNR from whichever form was given, which must broadcast against a shape."""
    name, value = ("snr", snr) if snr_db is None else ("snr_db", snr_db)
    if _is_batch(value) and (snr is None or snr_db is None):
        given: checks.Numbers = checks.batch_of(name, value)
        _check_range(name, checks.eagerly(_extremes, given))
        ratio = given if snr_db is None else 10 ** (given / 10)
    else:
        with np.errstate(over="ignore"):
            ratio = units.ratio("snr", snr, snr_db)
        given = checks.numbers(name, value)
        checks.finite(name, given)
        _check_range(name, given)
        _query_unit(name, checks.peek(given), per_user)
    try:
        np.broadcast_shapes(against, ratio.shape)
    except ValueError:
        raise ValueError(
            f"{name} must broadcast against the shape {against}; got shape {ratio.shape}"
        ) from None
    return checks.on_device(ratio)


def _is_batch(value: Any) -> bool:
    on_device = isinstance(value, jax.Array) and is_concrete(value)
    return on_device and (value.size > _LONGEST_SWEEP or len(value.sharding.device_set) > 1)


@jax.jit
def _extremes(values: Array) -> Array:
    return jnp.stack([values.min(initial=0), values.max(initial=0)])


def _check_range(name: str, values: checks.Numbers) -> None:
    try:
        checks.within(name, values, **({"minimum": 0} if name == "snr" else {"maximum": _MAX_DB}))
    except ValueError as error:
        other = "For decibels, pass snr_db" if name == "snr" else "For a linear ratio, pass snr"
        raise ValueError(f"{error}. {other}") from None


def _query_unit(name: str, known: np.ndarray | None, per_user: bool) -> None:
    """Warn of a sweep that has the usual form of the other unit."""
    if known is None or not 3 <= known.size <= _LONGEST_SWEEP:
        return
    sweep = np.sort(known.ravel())
    first, last, steps = sweep[0], sweep[-1], np.diff(sweep)
    shown = f"{name} = [{first:g}, {sweep[1]:g}, {'..., ' * (sweep.size > 3)}{last:g}]"
    if name == "snr_db":
        if first > 0 and last >= 100 and np.allclose(sweep[1:], 10 * sweep[:-1]):
            warn(
                f"{shown} looks linear, but is taken as decibels; pass linear ratios as snr=",
                UnitWarning,
            )
        return
    is_even = 10 <= last <= 60 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3)
    # Users may well have linear powers of 5, 10 and 15.
    if is_even and (first == 0 or (not per_user and first % 5 == steps[0] % 5 == 0)):
        message = f"{shown} looks like decibels, but is taken as linear; pass decibels as snr_db="
        warn(message, UnitWarning)


def transmit_count(shape: tuple[int, ...], given: Any, channel: Array | None = None) -> int:
    """Nt: as given, or the number of columns unless that is in doubt, which draws a warning."""
    if given is not None:
        return checks.whole_number("transmit_antennas", given)
    rows, columns = shape[-2:]
    reduced = REDUCED.get((rows, columns))
    if reduced is None:
        return columns
    suspect = reduced.latest
    if channel is not None and is_concrete(channel):
        # A full link's entries have unit power, and these have more.
        suspect = (
            reduced.power**0.5 < float(checks.eagerly(_mean_power, channel)) < reduced.power**2
        )
    if suspect:
        warn(
            f"this {rows} x {columns} matrix looks like a draw of an AngularChannel, whose power "
            f"is shared by {reduced.transmit_antennas} antennas and not by its {columns} columns; "
            f"pass transmit_antennas={reduced.transmit_antennas}, or give the link to "
            f"ergodic_capacity. If it is another link, pass transmit_antennas={columns}"
        )
    return columns


@jax.jit
def _mean_power(channel: Array) -> Array:
    return jnp.mean(squared_magnitude(channel))
