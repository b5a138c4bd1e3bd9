"""A control variate for the capacity of H = diag(r)^(1/2) W diag(t)^(1/2), with W white.

Let b and c solve the large-system equations b = s sum t / (1 + c t), c = s sum r / (1 + b r), and
let Z be H with r and t replaced by A = s r / (1 + b r) and B = t / (1 + c t). For large links,
ln det(I + s H^H H) varies as T1 - T2 / 2 + T3 / 3 - ..., where Tk is the part of tr (Z^H Z)^k that
is orthogonal to all polynomials in W of lower degree. The first two terms are subtracted.

Their mean is exactly zero for any A and B, so a poor approximation costs variance and never bias.
No coefficient is fitted, so the draws stay independent and their scatter gives the error.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.core import checks
from jaxfade.core.numerics import scaled, squared_magnitude
from jaxfade.metrics.gram import gram_power

# Of a bracket that spans a factor of e^200.
_BISECTIONS = 40


class Control(NamedTuple):
    """The numbers of the control variate. Each has one leading axis over the SNRs."""

    row_scales: Array
    column_scales: Array
    row_weights: Array
    column_weights: Array
    curvature: Array
    mean: Array

    def deviation(self, channel: Complex[Array, "m n"]) -> Float[Array, ""]:
        """T1 - T2 / 2 in nats, for the numbers of one SNR."""
        shrunk = scaled(channel, self.row_scales[:, None] * self.column_scales)
        weights = self.row_weights[:, None] + self.column_weights
        linear = jnp.sum(weights * squared_magnitude(shrunk))
        return linear - self.curvature * gram_power(shrunk) - self.mean


def _fixed_point(r: np.ndarray, t: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """b and c, by bisection on ln(b / s), since iterating crawls at high SNR."""
    middle, reach = np.full(s.shape, np.log(t.sum()) - 100), 100.0
    for _ in range(_BISECTIONS):
        b = s * np.exp(middle)
        c = s * np.sum(r / (1 + b * r), axis=1, keepdims=True)
        reach /= 2
        middle += np.where(
            np.sum(t / (1 + c * t), 1, keepdims=True) > np.exp(middle), reach, -reach
        )
    return b, c


def control_for(
    r: Float[np.ndarray, " m"], t: Float[np.ndarray, " n"], snr: Float[np.ndarray, " snrs"]
) -> Control:
    """The control variate at each SNR of one antenna."""
    s = snr[:, None]
    b, c = _fixed_point(r, t, s)
    row_squares, column_squares = s / (1 + b * r), 1 / (1 + c * t)
    rows, columns = r * row_squares, t * column_squares
    a1, a2, b1, b2 = (np.sum(x**k, 1, keepdims=True) for x in (rows, columns) for k in (1, 2))

    def concentration(values: np.ndarray) -> np.ndarray:
        shares = (values / values.max(1, keepdims=True)) ** 2
        return np.sum(shares**2, 1, keepdims=True) / np.sum(shares, 1, keepdims=True) ** 2

    # With few modes, T2 varies more than its large-system law says, and counts for that much less.
    share = 1 / (1 + concentration(r / (1 + b * r)) * concentration(columns))
    mean = a1 * b1 + share / 2 * (a1**2 * b2 + b1**2 * a2)
    parts = (
        np.sqrt(row_squares),
        np.sqrt(column_squares),
        1 + share * b1 * rows,
        share * a1 * columns,
        share[:, 0] / 2,
        mean[:, 0],
    )
    return Control(*map(checks.on_device, parts))
