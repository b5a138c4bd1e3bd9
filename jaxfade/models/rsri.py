"""A check of whether a function can be the covariance of an RSRI field."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxfade.core import checks

_LOG_RADIUS_STEPS = (0.02, 0.1, 0.4, 1.0)


class RsriCheck(NamedTuple):
    """The verdict, and the most negative eigenvalue found as a fraction of the largest."""

    valid: bool
    smallest_eigenvalue: float

    def __bool__(self) -> bool:
        return self.valid


def check_rsri_covariance(
    function: Callable[[np.ndarray, np.ndarray], ArrayLike], *, half_plane: bool = False
) -> RsriCheck:
    """Test B(angle, ratio) for positive semi-definiteness on log-polar grids.

    A refusal is a proof. A pass shows validity on the grids tried: 64 angles (33 in a half-plane)
    by 24 radii, in four steps of log radius from 0.02 to 1.

    Args:
        function: B, on arrays of the angle between two points, from 0 to pi, and of the ratio of
            the smaller distance from the transmitter to the larger.
        half_plane: Test only for positions within a half-plane.

    Returns:
        `.valid`, which is also its truth value, and `.smallest_eigenvalue` over the largest.

    Examples:
        >>> def paper(angle, ratio):
        ...     return np.sinc(angle / np.pi) * np.sinc(np.log(ratio) / np.pi)
        >>> [jf.check_rsri_covariance(paper, half_plane=half).valid for half in (False, True)]
        [False, True]
    """
    checks.instance("function", function, Callable, "callable as function(angle, ratio)")
    half_plane = checks.flag("half_plane", half_plane)
    turns, radii = np.arange(33), np.arange(24)
    worst, rounding = np.inf, 0.0
    for step in _LOG_RADIUS_STEPS:
        angle, ratio = np.meshgrid(turns * np.pi / 32, np.exp(-step * radii), indexing="ij")
        values = np.asarray(function(angle, ratio))
        rounding = np.finfo(np.result_type(values.dtype, np.float32)).eps
        table = np.broadcast_to(checks.numbers("function's values", values), angle.shape)
        checks.finite("function's values", table)
        blocks = table[:, abs(radii[:, None] - radii)]
        if half_plane:
            matrices = blocks[abs(turns[:, None] - turns)].swapaxes(1, 2).reshape(33 * 24, -1)
        else:
            # Round a whole circle the matrix is block circulant, so each harmonic stands alone.
            matrices = np.fft.hfft(blocks, axis=0)
        eigenvalues = np.linalg.eigvalsh(matrices)
        worst = min(worst, eigenvalues.min() / max(np.abs(eigenvalues).max(), 1e-300))
    return RsriCheck(bool(worst >= -max(20 * rounding, 1e-10)), float(worst))
