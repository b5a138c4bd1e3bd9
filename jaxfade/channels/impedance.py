"""The impedances of parallel half-wave dipoles, by the induced-EMF method."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.spatial
import scipy.special
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.channels.antennas_checks import warn_of_metres
from jaxfade.channels.elements import Dipole
from jaxfade.channels.near_field import TOUCHING
from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.model import Geometry, check_dense_size, distinct_lags, layout
from jaxfade.core.numerics import compiled, nan_unless
from jaxfade.core.warn import warn

if TYPE_CHECKING:
    from jaxfade.channels.antennas import Antennas

# 30 (Cin(2 pi) + i Si(2 pi)) ohms.
SELF_IMPEDANCE = 73.12960179171672 + 42.54454728397885j
_BLOCK_VALUES = 2**18


def dipole_impedance(
    positions: "Float[ArrayLike, '*shape d'] | Grid | Antennas",
    *,
    axis: Float[ArrayLike, "3"] | tuple | None = None,
) -> Complex[Array, "n n"]:
    """The impedance matrix, in ohms, of thin parallel half-wave dipoles in free space.

    Side by side at a distance d, with G = Ci - i Si and s = sqrt(d^2 + 1/4),
    Z12 = 30 [2 G(2 pi d) - G(2 pi (s + 1/2)) - G(2 pi (s - 1/2))], and Z11 = 73.13 + 42.54i.
    Staggered and collinear dipoles have a closed form too. Re Z / Re Z11 is the dipoles'
    correlation matrix in an isotropic field. The 30 takes free space as 120 pi ohms.

    Args:
        positions: Up to 8,192 centres in wavelengths: a `Grid`, shape (N, d), or `Antennas` of
            parallel half-wave dipoles. Dipoles that overlap are refused, or give NaN if traced.
        axis: Their direction, by default z, so that those of a planar `Grid` stand side by side.

    Examples:
        >>> print(f"{jf.dipole_impedance(jf.Grid(2, 0.5))[0, 1]:.1f}")
        -12.5-29.9j
    """
    check_dense_size(math.prod(layout(positions)))
    if isinstance(positions, Geometry):
        if axis is not None:
            raise TypeError("axis does not apply to Antennas, which hold their own")
        points, axis = positions._precise_positions(), _common_axis(positions)
        if axis is None:
            raise ValueError(
                "positions must be Antennas of parallel half-wave dipoles, with pattern=Dipole(); "
                "for other elements use measured impedances, or matching_matrix"
            )
    else:
        points = checks.padded(position_list(positions, 3), 3)
        warn_of_metres(points)
        axis = checks.numbers("axis", (0, 0, 1) if axis is None else axis)
        checks.unit_vector("axis", axis)
    known = checks.peek(points), checks.peek(axis)
    if known[0] is not None and known[1] is not None:
        _refuse_overlap(known[0].astype(float), known[1].astype(float))
    if not (isinstance(points, np.ndarray) and isinstance(axis, np.ndarray)):
        return _traced_impedance(checks.on_device(points), checks.on_device(axis))
    lags, index = distinct_lags(points)
    flat = lags.reshape(-1, 3)
    blocks = np.array_split(flat, -(-len(flat) // _BLOCK_VALUES))
    values = np.concatenate([_mutual(*_offsets(block, axis)) for block in blocks])
    return checks.on_device(values.reshape(lags.shape[:-1]) if index is None else values[index])


@compiled()
def _traced_impedance(points: Float[Array, "n 3"], axis: Float[Array, "3"]) -> Array:
    offsets = _offsets(points[:, None] - points, axis)
    clash = _overlap(*offsets) & ~jnp.eye(len(points), dtype=bool)
    return nan_unless(~jnp.any(clash), _mutual(*offsets))


def _offsets(lags: Any, axis: Any) -> tuple[Any, Any]:
    """The squared distance between two dipoles' lines, and their stagger along them."""
    unit = axis / (axis @ axis) ** 0.5
    along = lags @ unit
    return ((lags - along[..., None] * unit) ** 2).sum(-1), abs(along)


def _overlap(across_squared: Any, along: Any) -> Any:
    return (across_squared < (0.99 * TOUCHING) ** 2) & (along < 0.5 - 1e-5)


def _refuse_overlap(points: np.ndarray, axis: np.ndarray) -> None:
    near = scipy.spatial.KDTree(points).query_pairs(0.51, output_type="ndarray")
    clashes = near[_overlap(*_offsets(points[near[:, 0]] - points[near[:, 1]], axis))]
    if len(clashes):
        raise ValueError(
            f"the dipoles at positions {clashes[0, 0]} and {clashes[0, 1]} overlap: on one line "
            "along their axis, half-wave dipoles must be at least 0.5 wavelengths apart"
        )


def _mutual(across_squared: Any, along: Any) -> Any:
    """15 (2 F(h) - F(h - 1/2) - F(h + 1/2)) at the stagger h, in NumPy or in JAX.

    F(t) = exp(-ikh) G(k (R - t)) + exp(ikh) G(k (R + t)), with R^2 = d^2 + t^2. Writing G as a
    logarithm less an entire function, all the logarithms of d cancel, so d may tend to 0.
    """
    xp: Any = np if isinstance(along, np.ndarray) else jnp
    square = xp.maximum(across_squared, 1e-30 if xp is np else 1e-16)[..., None]
    t = along[..., None] + xp.array([-0.5, 0.0, 0.5])
    longer = xp.sqrt(square + t**2) + xp.where(t < 0, -t, t)
    shorter = square / longer
    plus, minus = xp.where(t < 0, shorter, longer), xp.where(t < 0, longer, shorter)
    turn = xp.exp(2j * np.pi * (along - xp.round(along)))[..., None]
    ahead, behind = _entire(xp.stack([plus, minus]))
    terms = 2j * turn.imag * xp.log(plus) - turn * ahead - xp.conj(turn) * behind
    return 15 * (2 * terms[..., 1] - terms[..., 0] - terms[..., 2])


def _entire(length: Any) -> Any:
    """Cin(x) + i Si(x) at x = 2 pi length."""
    xp, special = (
        (np, scipy.special) if isinstance(length, np.ndarray) else (jnp, jax.scipy.special)
    )
    x = 2 * np.pi * length
    small = x < 0.02
    large, x = xp.where(small, 1.0, x), xp.where(small, x, 0.0)
    sine, cosine = special.sici(large)
    series = x**2 * (1 / 4 - x**2 / 96) + 1j * x * (1 - x**2 / 18 + x**4 / 600)
    return xp.where(small, series, np.euler_gamma + xp.log(large) - cosine + 1j * sine)


@compiled()
def _slanted_axes(antennas: Any) -> Float[Array, "kinds 3"]:
    return antennas.pattern._axes(antennas._kind_slants(), antennas._layout)


def _common_axis(antennas: Any) -> checks.Numbers | None:
    """The axis in the array's own frame, if all its elements are one half-wave dipole."""
    pattern = antennas.pattern
    if not isinstance(pattern, Dipole) or pattern.short or antennas._layout[0] > 1:
        return None
    axes = checks.numbers("axis", pattern.axis).reshape(-1, 3)
    if antennas.slants is not None:
        axes = checks.numbers("axis", checks.eagerly(_slanted_axes, antennas))
    known = checks.peek(axes)
    parallel = len(axes) == 1 or (known is not None and np.abs(known - known[0]).max() < 1e-5)
    return axes[0] if parallel else None


def warn_of_mismatch(antennas: "Antennas") -> None:
    """Query coupling that is an impedance, or that was made for other elements than these."""
    coupling, points = checks.peek(antennas.coupling), checks.peek(antennas._precise_positions())
    if coupling is None or points is None:
        return
    diagonal = np.diagonal(coupling)
    if np.all(diagonal.real > 20) and np.all(np.abs(diagonal.imag) > 1):
        warn("coupling looks like an impedance in ohms; pass coupling_matrix(impedance, load)")
    if len(points) != antennas.size or len(points) == 1:
        return
    own = _common_axis(antennas)
    if own is not None:
        own = checks.peek(own)
        if own is None or _made_from(coupling, points, own):
            return
    if any(_made_from(coupling, points, axis) for axis in np.eye(3)):
        warn(
            "coupling comes from the impedances of half-wave dipoles, but these elements are not "
            "those dipoles, so the two describe no real array and power is not conserved; give "
            "pattern=Dipole() with the same axis, or use matching_matrix on the elements' own "
            "isotropic correlation_matrix"
        )


def _made_from(coupling: np.ndarray, points: np.ndarray, axis: np.ndarray) -> bool:
    """Whether `coupling_matrix` or `matching_matrix` gives this for dipoles along `axis`.

    With z the first row of Z less its diagonal, they satisfy z C = b (e - C[0]) and
    Re z C^2 / Re Z11 = e - b C^2[0], where e is the identity's first row and b one number.
    """
    row = _mutual(*_offsets((points - points[0]).astype(float), axis))
    row[0] = 0
    first = np.arange(len(row)) == 0

    def times(vector: np.ndarray) -> np.ndarray:
        return vector.astype(np.result_type(coupling, np.complex64)) @ coupling

    total = _ratio(times(row), first - coupling[0])
    if total is not None and np.ptp(np.abs(row[1:])) < 1e-3:
        # Any pair's coupling is that of dipoles under some load, so ask for one that people use.
        reactance = min(abs(total.imag), abs(total.imag - SELF_IMPEDANCE.imag))
        total = total if reactance < 0.1 else None
    if total is not None and total.real > 0.999 * SELF_IMPEDANCE.real:
        return True
    resistances = times(times(row.real / SELF_IMPEDANCE.real))
    return _ratio(first - resistances, times(coupling[0])) is not None and bool(
        coupling[0, 1:].any()
    )


def _ratio(vector: np.ndarray, other: np.ndarray) -> complex | None:
    """The number that makes `other` into `vector`, if there is one."""
    if not other.any():
        return None
    ratio = np.vdot(other, vector) / np.vdot(other, other)
    return ratio if np.linalg.norm(vector - ratio * other) < 3e-4 * np.linalg.norm(vector) else None
