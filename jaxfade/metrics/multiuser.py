"""The SINR of users who share an array, under linear beams."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.numerics import (
    adjoint,
    complex_dtype,
    epsilon,
    nan_unless,
    scaled,
    squared_magnitude,
    standard_numerics,
)
from jaxfade.metrics import arguments
from jaxfade.metrics.batches import shard_by_shard
from jaxfade.metrics.gram import Matrix, Square, diagonal, mmse_ratios, resolvent

PerUser = Float[Array, "*batch users"]
# Entry (k, j) is the power gain from user j through beam k.
Gains = Float[Array, "*batch users users"]

_SCHEMES = ("mr", "zf", "mmse")
_AXES = "antennas, users"


@standard_numerics
def sinr(
    channel: Inexact[ArrayLike, "*batch antennas users"],
    snr: Float[ArrayLike, "*#batch #users"] | None = None,
    scheme: Literal["mr", "zf", "mmse"] | None = None,
    *,
    estimate: Inexact[ArrayLike, "*#batch antennas users"] | None = None,
    downlink: bool = False,
    snr_db: Float[ArrayLike, "*#batch #users"] | None = None,
) -> Float[Array, "*batch users"]:
    """Each user's signal to interference and noise ratio, linear. Its rate is log2(1 + SINR).

    With h_k user k's column, p_k its SNR and v_k its beam, of unit length:

    - uplink: p_k |v_k^H h_k|^2 / (1 + the sum over j != k of p_j |v_k^H h_j|^2);
    - downlink: p_k |v_k^H h_k|^2 / (1 + the sum over j != k of p_j |v_j^H h_k|^2).

    Args:
        channel: H, of shape (..., antennas, users). `Stacked` draws its transpose: pass `h.mT`.
        snr: Each user's transmit power over the noise power, linear, or one for all. It broadcasts
            against (..., users). On a downlink, path loss belongs in `channel` and not here.
        scheme: The beams lie along the columns of H for "mr", of H (H^H H)^-1 for "zf", and of
            (I + H diag(p) H^H)^-1 H for "mmse". "zf" needs no more users than antennas.
        estimate: The H from which the beams are made, if not the true one. The result is then
            the SINR that these beams achieve on the true channel.
        downlink: Whether the array transmits, with power p_k on beam k.
        snr_db: The same as `snr` in decibels, in its place.

    Examples:
        >>> channel = np.array([[1.0, 1.0], [0.0, 1.0]])
        >>> for scheme in ("mr", "zf", "mmse"):
        ...     print(scheme, *(f"{x:.2f}" for x in jf.sinr(channel, 10.0, scheme)))
        mr 0.91 3.33
        zf 5.00 10.00
        mmse 5.24 10.91
    """
    matrices = [arguments.matrices("channel", channel, _AXES)]
    *batch, antennas, users = shape = matrices[0].shape
    if not isinstance(scheme, str) or scheme not in _SCHEMES:
        raise ValueError(f"scheme must be one of {_SCHEMES}; got {checks.describe(scheme)}")
    if scheme == "zf" and users > antennas:
        raise ValueError(
            f"scheme 'zf' needs no more users than antennas; got a channel of {antennas} antennas "
            f"and {users} users. If its last two axes are (users, antennas), pass channel.mT"
        )
    if estimate is not None:
        matrices.append(arguments.matrices("estimate", estimate, _AXES))
        batch = list(_common_batch(shape, matrices[1].shape))
    ratio = arguments.linear_snr(snr, snr_db, (*batch, users), per_user=True)
    if ratio.shape[-1:] not in ((), (1,), (users,)):
        raise ValueError(f"snr must end in one value a user, {users}; got shape {ratio.shape}")
    receiver = _Scheme(scheme, checks.flag("downlink", downlink))
    return shard_by_shard(receiver, matrices, ratio, users=1)


def _common_batch(channel: tuple[int, ...], estimate: tuple[int, ...]) -> tuple[int, ...]:
    pairs = zip(channel[::-1], estimate[::-1], strict=False)
    if channel[-2:] != estimate[-2:] or any(m != n and 1 not in (m, n) for m, n in pairs):
        raise ValueError(f"estimate must have the channel's shape {channel}; got {estimate}")
    return jnp.broadcast_shapes(channel[:-2], estimate[:-2])


def _column_powers(matrix: Matrix) -> PerUser:
    return jnp.sum(squared_magnitude(matrix), axis=-2)


def _nonzero(values: Array) -> Array:
    return jnp.where(values == 0, 1, values)


@dataclasses.dataclass(frozen=True)
class _Scheme:
    name: str
    downlink: bool

    def __call__(self, *given: Array) -> PerUser:
        channel, *estimate = (matrix.astype(complex_dtype()) for matrix in given[:-1])
        snr = nan_unless(given[-1] >= 0, given[-1])
        known = estimate[0] if estimate else channel
        if self.name == "mr":
            return self._achieved(_gains(known, channel), snr)

        # These only choose a scale that is undone below, so they need no derivative.
        powers = jax.lax.stop_gradient(_nonzero(_column_powers(known)))
        if self.name == "zf":
            # The limit of MMSE at high power, which exists even when users coincide.
            assumed = epsilon() ** -1.5 / powers
        else:
            # A silent user keeps a beam, and a derivative in its power.
            assumed = snr + epsilon() ** 2 / powers
        received = scaled(known, jnp.sqrt(assumed)[..., None, :])
        if not estimate and (self.name == "zf" or not self.downlink):
            return mmse_ratios(received) / assumed * snr

        inverse, beams = resolvent(received, jnp.ones((1,) * (received.ndim - 2)))
        if estimate:
            return self._achieved(_gains(beams, channel), snr)
        return self._achieved(_matched_gains(inverse, beams) / assumed[..., None, :], snr)

    def _achieved(self, gains: Gains, snr: PerUser) -> PerUser:
        received = snr[..., None, :] * (gains.mT if self.downlink else gains)
        own = jnp.eye(gains.shape[-1], dtype=bool)
        return diagonal(received) / (1 + jnp.where(own, 0, received).sum(-1))


def _gains(beams: Matrix, channel: Matrix) -> Gains:
    directions = scaled(beams, jax.lax.rsqrt(_nonzero(_column_powers(beams)))[..., None, :])
    return squared_magnitude(adjoint(directions) @ channel)


def _matched_gains(inverse: Square, beams: Matrix) -> Gains:
    """`_gains` of the MMSE beams V = H P on H itself, free of cancellation.

    V^H H is I - P. Since P = P^2 + V^H V, its diagonal too is found without subtracting.
    """
    own, lengths = jnp.eye(inverse.shape[-1], dtype=bool), _column_powers(beams)
    leaks = jnp.where(own, 0, squared_magnitude(inverse))
    kept = (leaks.sum(-1) + lengths) / diagonal(inverse)
    return jnp.where(own, kept[..., None] ** 2, leaks) / _nonzero(lengths)[..., None]
