"""A separable link in the eigen-domain.

The singular values of A W B^H have the law of those of diag(r)^(1/2) W diag(t)^(1/2), with r and t
the eigenvalues at each end. That matrix needs no colouring, and no room for empty modes.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.numerics import compiled, complex_dtype, epsilon
from jaxfade.core.plan import LinearPlan, Plan
from jaxfade.core.stream import Stream
from jaxfade.fields import mimo
from jaxfade.fields.series import PlaneWaveSeries

# An end's map is written out to find its eigenvalues, which past this takes longer than it saves.
_MAX_MAP_VALUES = 2**22
# A mode with this share of the power adds less than a rounding to the capacity at 100 dB.
_EMPTY = 1e-24


@compiled()
def _written_out(side: LinearPlan) -> Complex[Array, "inputs antennas"]:
    return side.colour(jnp.eye(side.inputs, dtype=complex_dtype())).reshape(side.inputs, -1)


def _eigenvalues(end: Any, side: LinearPlan) -> Float[np.ndarray, " modes"] | None:
    """Those of the covariance that an end really draws, descending; None if too costly."""
    if isinstance(end, PlaneWaveSeries) and end.grid.ndim < 3:
        # Without padding its harmonics are orthogonal, so their variances are the eigenvalues.
        side = mimo.angular_side(end) if end._plan().periods == end.grid.shape else side
    if isinstance(side, mimo.CellPlan):
        amplitudes = np.asarray(side.amplitudes, float)[np.asarray(side.cells)]
        values, noise = np.sort(amplitudes**2)[::-1], _EMPTY
    elif side.inputs * side.work <= _MAX_MAP_VALUES:
        matrix = np.asarray(_written_out(side), complex)
        if not np.isfinite(matrix).all():
            return None
        values, noise = np.linalg.svd(matrix, compute_uv=False) ** 2, (8 * epsilon()) ** 2
    else:
        return None
    if not values[0] > 0:
        return None
    # Rounding the rank up lets most links of one size share a compiled program.
    rank = np.count_nonzero(values > noise * values[0])
    step = max(2 ** (int(math.log2(rank)) - 3), 4)
    return np.where(np.arange(len(values)) < rank, values, 0)[: rank + -rank % step]


def end_gains(link: Field) -> tuple[np.ndarray, np.ndarray] | None:
    """The eigenvalues at the end with more modes and at the other, if the link has such a form."""
    if type(link) not in (mimo.MimoChannel, mimo.AngularChannel):
        return None

    def compute() -> tuple[np.ndarray, ...] | None:
        plan, found = link._plan(), []
        for name in ("receive", "transmit"):
            values = _eigenvalues(getattr(link, name), getattr(plan, name))
            if values is None:
                return None
            found.append(values)
        return tuple(sorted(found, key=len, reverse=True))

    return link._cached("end_gains", compute)


class _ModesPlan(Plan):
    deviations: Float[Array, "m n"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.deviations.shape

    def draw(self, stream: Stream) -> Complex[Array, "batch m n"]:
        deviations = self.deviations.ravel()
        return stream.normal(deviations.size, deviations).reshape(-1, *self.shape)


class Eigenmodes(Field):
    """Tall matrices whose singular values have the law of the link's.

    Its leaves are the link's, so a checkpoint knows it by numbers that no machine rounds its way.
    """

    link: Field

    def _make_plan(self) -> _ModesPlan:
        gains = end_gains(self.link)
        assert gains is not None
        return _ModesPlan(deviations=checks.on_device(np.sqrt(np.outer(*gains))))
