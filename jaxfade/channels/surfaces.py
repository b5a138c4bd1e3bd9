"""Links through a reconfigurable surface."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.core import checks
from jaxfade.core.numerics import compiled
from jaxfade.core.warn import warn

MAX_CASCADE_VALUES = 2**31


def cascade(
    outgoing: Complex[ArrayLike, "*batch nr m"],
    phases: Float[ArrayLike, "*batch m"],
    incoming: Complex[ArrayLike, "*batch m nt"],
    direct: Complex[ArrayLike, "*batch nr nt"] | None = None,
) -> Complex[Array, "*batch nr nt"]:
    """direct + outgoing diag(exp(i phases)) incoming, for a surface of M elements.

    Leading axes, such as realisations and subcarriers, broadcast from the right, so phases of
    shape (M,) serve them all, and (batch, 1, M) serve every subcarrier of their realisation. As in
    a matrix product, a hop of shape (M,) is a single antenna, whose axis the result leaves out.

    Args:
        outgoing: From the surface to the receiver, of shape (..., Nr, M).
        phases: In radians, of shape (..., M).
        incoming: From the transmitter to the surface, of shape (..., M, Nt).
        direct: The link that passes the surface by, of shape (..., Nr, Nt).

    Examples:
        >>> a, b = np.array([1j, -2]), np.array([1, 1j])
        >>> print(f"{jf.cascade(a, -np.angle(a * b), b).real:.1f}")  # the best phases
        3.0
    """
    first = checks.batch_of("outgoing", outgoing, complex_ok=True)
    second = checks.batch_of("incoming", incoming, complex_ok=True)
    angles = checks.batch_of("phases", phases)
    if not isinstance(phases, jax.Array):
        _warn_of_degrees(checks.peek(angles))
    batch, ends = _result_shape(first.shape, angles.shape, second.shape)
    bypass = None
    if direct is not None:
        bypass = checks.batch_of("direct", direct, complex_ok=True)
        lead = bypass.ndim - len(ends)
        if lead < 0 or bypass.shape[lead:] != ends:
            raise ValueError(
                f"direct must have a shape that ends in {ends}, as the link through the surface "
                f"has; got shape {bypass.shape}"
            )
        batch = _broadcast(direct=bypass.shape[:lead], others=batch)
    advice = "take the batch in pieces, or use monte_carlo"
    checks.within_limit("the links' values", math.prod(batch + ends), MAX_CASCADE_VALUES, advice)
    return _cascade(first, angles, second, bypass)


def _result_shape(
    outgoing: tuple[int, ...], phases: tuple[int, ...], incoming: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The batch axes and the antenna axes."""
    got = f"got outgoing {outgoing}, phases {phases} and incoming {incoming}"
    if not phases or not outgoing[-1:] == phases[-1:] == incoming[-2:][:1]:
        raise ValueError(
            f"outgoing, phases and incoming must have shapes (..., Nr, M), (..., M) and "
            f"(..., M, Nt); {got}. For a batch of single antennas, pass outgoing[..., None, :] "
            "and incoming[..., None]"
        )
    if outgoing == phases == incoming and len(phases) > 1 and phases[-1] > 1:
        raise ValueError(
            f"{got}, which look like values on a square surface; flatten each to (M,). For "
            "several sets of phases on the same hops, pass outgoing[..., None, :, :]"
        )
    batch = _broadcast(outgoing=outgoing[:-2], phases=phases[:-1], incoming=incoming[:-2])
    return batch, outgoing[-2:-1] + (incoming[-1:] if len(incoming) > 1 else ())


def _broadcast(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the leading axes must broadcast from the right; got {listed}") from None


def _warn_of_degrees(phases: np.ndarray | None) -> None:
    # Large phases are no sign by themselves: those that focus a surface are 2 pi times a distance.
    if phases is None or not 20 < np.abs(phases).max(initial=0) <= 360:
        return
    if np.all(phases * 4 % 1 == 0):
        warn("phases are in radians, but these look like degrees; convert them with np.radians")


@compiled()
def _cascade(outgoing: Array, phases: Array, incoming: Array, direct: Any) -> Array:
    rows = outgoing[None] if outgoing.ndim == 1 else outgoing
    columns = incoming[:, None] if incoming.ndim == 1 else incoming
    turns = jax.lax.complex(jnp.cos(phases), jnp.sin(phases))
    # The phases go on whichever hop that leaves smaller, and einsum repeats no shared hop.
    sizes = [
        math.prod(jnp.broadcast_shapes(hop.shape[:-2], phases.shape[:-1]) + hop.shape[-2:])
        for hop in (rows, columns)
    ]
    if sizes[0] <= sizes[1]:
        rows = rows * turns[..., None, :]
    else:
        columns = columns * turns[..., None]
    link = jnp.einsum("...rm,...mt->...rt", rows, columns)
    link = link[..., 0, :] if outgoing.ndim == 1 else link
    link = link[..., 0] if incoming.ndim == 1 else link
    return link if direct is None else link + direct
