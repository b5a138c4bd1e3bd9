"""The line of sight between two arrays, with every element's own spherical wave."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.channels.antennas import Antennas, as_antennas
from jaxfade.channels.elements import Dipole, rotation_matrix
from jaxfade.channels.near_field import MAX_RANGE, TOUCHING, refuse_touching, spreading
from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.numerics import (
    compiled,
    map_in_blocks,
    normalised,
    phasor,
    scaled,
    standard_numerics,
)

MAX_LINK_VALUES = 2**28
_BLOCK_VALUES = 2**18

End = Antennas | Grid | Float[ArrayLike, "n d"]


@standard_numerics
def line_of_sight(
    receive: End, transmit: End, *, offset: Float[ArrayLike, "3"] | tuple | None = None
) -> Complex[Array, "nr nt"]:
    """H[i, k] = (D / r) exp(-2 pi i r), with r the distance between elements i and k.

    D is the distance between the arrays' centres, so the gain there is 1; free space adds the
    factor 1 / (4 pi D). With `Antennas`, each entry is multiplied by the dot product of the two
    elements' fields towards one another, and coupling gives Cr H Ct^T. Swapping the ends
    transposes H.

    Args:
        receive: `Antennas`, a `Grid` or positions, in wavelengths.
        transmit: Likewise, in the same frame. There may be up to 2^28 pairs of elements.
        offset: Moves the transmitter by (x, y, z), after its rotation. Under `jit`, put a long
            distance here, since float32 positions near 1e5 are themselves rounded by 0.004.

    Examples:
        >>> array = jf.Grid(4, spacing=250**0.5)
        >>> link = jf.line_of_sight(array, array, offset=(0, 0, 1000))
        >>> print(f"{jf.capacity(link, snr=10.0):.3f}")
        13.834
    """
    ends = as_antennas(receive, "receive"), as_antennas(transmit, "transmit")
    checks.within_limit(
        "the pairs of elements", ends[0].size * ends[1].size, MAX_LINK_VALUES, "use smaller arrays"
    )
    shift = checks.numbers("offset", np.zeros(3) if offset is None else offset)
    if shift.shape != (3,):
        raise ValueError(f"offset must be a vector (x, y, z); got shape {shift.shape}")
    checks.finite("offset", shift)
    (here, near), (there, far) = map(_centred, ends)
    if not all(isinstance(part, np.ndarray) for part in (here, there, shift)):
        here, there, shift = map(checks.on_device, (here, there, shift))
    path = there - here + shift
    distance = (path @ path) ** 0.5
    known = checks.snapshot((near, far, path, distance))
    if known is not None:
        refuse_touching("transmit element", known[1] + known[2], "receive element", known[0])
        what = "the distance between the centres of receive and transmit (see offset)"
        checks.within(what, known[3], minimum=TOUCHING, maximum=MAX_RANGE)
    return _link(*ends, *map(checks.on_device, (near, far, path, distance % 1)))


def _centred(antennas: Antennas) -> tuple[checks.Numbers, checks.Numbers]:
    """The centre, and the positions about it, both rotated. They keep float64 if they can."""
    points: Any = antennas._precise_positions()
    turn: Any = np.eye(3)
    if antennas.rotation is not None:
        turn = rotation_matrix(checks.numbers("rotation", antennas.rotation))
    centre = points.mean(axis=0)
    parts: Any = centre, points - centre, turn
    if not all(isinstance(part, np.ndarray) for part in parts):
        parts = tuple(map(checks.on_device, parts))
    return parts[0] @ parts[2].T, parts[1] @ parts[2].T


@compiled()
def _link(
    receive: Antennas,
    transmit: Antennas,
    near: Float[Array, "p 3"],
    far: Float[Array, "q 3"],
    path: Float[Array, "3"],
    cycles: Float[Array, ""],
) -> Complex[Array, "nr nt"]:
    near, far = jnp.tile(near, (receive._layout[0], 1)), jnp.tile(far, (transmit._layout[0], 1))

    def columns(chosen: Array) -> Complex[Array, "block nr"]:
        detour = far[chosen, None] - near
        ratio, excess = spreading(path, detour)
        if not (receive._is_plain and transmit._is_plain):
            towards = _off_the_poles(normalised(path + detour), receive, transmit)
            kinds = jnp.asarray(transmit._kinds)[chosen, None]
            ratio *= jnp.sum(
                receive._own_vectors(towards) * transmit._own_vectors(-towards, kinds), -1
            )
        return scaled(phasor(-excess - cycles), ratio)

    link = map_in_blocks(columns, jnp.arange(len(far)), _BLOCK_VALUES // len(near)).T
    link = link if receive.coupling is None else receive.coupling @ link
    return link if transmit.coupling is None else link @ transmit.coupling.T


def _off_the_poles(directions: Float[Array, "*shape 3"], *ends: Antennas) -> Array:
    """Along an array's own z axis "vertical" has no meaning, so both ends look just beside it."""
    for end in ends:
        if not isinstance(end.pattern, Dipole):
            aside = jnp.sum(end._unturned(directions)[..., :2] ** 2, axis=-1, keepdims=True)
            moved = normalised(directions + end._turned(jnp.array([2e-4, 0.0, 0.0])))
            directions = jnp.where(aside < 1e-9, moved, directions)
    return directions
