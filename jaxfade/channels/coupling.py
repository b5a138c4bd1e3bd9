"""From impedances or S-parameters to the matrix that couples an array's ports."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.linalg import eigh, unbatched_on_cpu
from jaxfade.core.model import check_dense_size
from jaxfade.core.numerics import adjoint, compiled, epsilon, nan_unless, standard_numerics
from jaxfade.core.warn import warn

# A result that rounding may have changed by more than this is refused.
_TRUSTED = 0.01
_WIDER = "or turn on 64 bits with jax.config.update('jax_enable_x64', True)"


def coupling_matrix(
    impedance: Complex[ArrayLike, "n n"], load: Complex[ArrayLike, "..."]
) -> Complex[Array, "n n"]:
    """C = (Z11 + ZL) (Z + ZL I)^-1, for `Antennas(coupling=)`.

    It takes open-circuit voltages to those across the loads, scaled so that it is I where nothing
    couples. A link becomes Cr H Ct^T. With unequal ports, row i has the factor Zii + ZLi.

    Args:
        impedance: Z in ohms, of shape (N, N) with N up to 8,192. Use `jax.vmap` for many.
        load: ZL in ohms: one value, or one a port. conj(Z11) matches each element by itself.

    Examples:
        >>> z = jf.dipole_impedance(jf.Grid(2, 0.5))
        >>> print(f"{jf.coupling_matrix(z, load=jnp.conj(z[0, 0]))[0, 1]:.3f}")
        0.076+0.200j
    """
    matrix = _impedance(impedance)
    loads = _per_port("load", load, len(matrix), complex_ok=True)
    known = checks.snapshot((matrix, loads))
    if known is not None:
        checks.within("the real part of load", known[1].real, minimum=0)
        if np.abs(known[0]).max() <= 1 and np.abs(known[1]).min() >= 10:
            warn(
                "impedance has no entry above 1 ohm, and looks like S-parameters; convert those "
                "with impedance_from_s"
            )
    return _vetted(
        _loaded(matrix, loads), f"impedance plus load is singular to rounding; raise load, {_WIDER}"
    )


def matching_matrix(
    impedance: Inexact[ArrayLike, "n n"], loss: Float[ArrayLike, ""]
) -> Inexact[Array, "n n"]:
    """C = (R + loss I)^(-1/2): the best matching network, for `Antennas(coupling=)`.

    R is the Hermitian part of Z, which is Re Z for a reciprocal array, scaled to a unit diagonal.
    For lossless elements that is their correlation matrix in an isotropic field, which may be
    given instead. A dense array's R is singular, and only the loss keeps its gain finite.

    Args:
        impedance: Z in ohms, or R itself, of shape (N, N) with N up to 8,192.
        loss: Each element's loss resistance over its radiation resistance, such as 0.01. One so
            small that rounding may change C by 1% is refused, or gives NaN if traced.

    Examples:
        >>> line = jf.Grid(4, spacing=0.1)
        >>> matched = jf.matching_matrix(jf.correlation_matrix(jf.Isotropic(), line), loss=0.01)
        >>> array = jf.Antennas(line, coupling=matched)
        >>> endfire = jf.correlation_matrix(jf.PlaneWave([1, 0, 0]), array)
        >>> print(f"{jnp.trace(endfire).real:.2f}")
        6.32
    """
    return _vetted(
        _matched(_impedance(impedance), checks.parameter("loss", loss, minimum=0)),
        "the real part of impedance plus loss is singular to rounding, or the array is not "
        f"passive; raise loss, {_WIDER}",
    )


def impedance_from_s(
    s_parameters: Complex[ArrayLike, "n n"], reference: Float[ArrayLike, "..."] = 50.0
) -> Complex[Array, "n n"]:
    """Z = sqrt(Z0) (I + S) (I - S)^-1 sqrt(Z0), in ohms.

    Args:
        s_parameters: S, linear and complex, of shape (N, N).
        reference: Z0 in ohms, which is real: one value, or one a port.

    Examples:
        >>> print(f"{jf.impedance_from_s([[0.2]])[0, 0].real:.1f}")
        75.0
    """
    matrix = _square("s_parameters", s_parameters)
    references = _per_port("reference", reference, len(matrix), above=0)
    known = checks.peek(matrix)
    if known is not None and np.abs(known).max() > 1.01:
        raise ValueError(
            f"s_parameters of a passive array are at most 1 in magnitude; got "
            f"{np.abs(known).max():.3g}. They must be linear, not in decibels"
        )
    return _vetted(
        _from_s(matrix, references), "s_parameters describe an open circuit, which has no impedance"
    )


def _square(name: str, value: Any) -> Array:
    if getattr(value, "ndim", 0) == 2:
        check_dense_size(len(value))
    matrix = checks.parameter(name, value, None, complex_ok=True)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        raise ValueError(
            f"{name} must have shape (N, N) (use jax.vmap for many); got shape {matrix.shape}"
        )
    return matrix


def _impedance(value: Any) -> Array:
    matrix = _square("impedance", value)
    known = checks.peek(matrix)
    if known is not None:
        what = (
            "the resistance on the diagonal of impedance (for S-parameters, see impedance_from_s)"
        )
        checks.within(what, np.diagonal(known).real, above=0)
    return matrix


def _per_port(name: str, value: Any, ports: int, **options: Any) -> Array:
    values = checks.parameter(name, value, None, **options)
    if values.shape not in ((), (ports,)):
        raise ValueError(
            f"{name} must be one value, or one for each of {ports} ports; got shape {values.shape}"
        )
    return values


def _vetted(result: Array, complaint: str) -> Array:
    known = checks.peek(result)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(complaint)
    return result


@compiled()
def _loaded(impedance: Array, load: Array) -> Complex[Array, "n n"]:
    total = impedance + load * jnp.eye(len(impedance)) + 0j
    valid = jnp.all(load.real >= 0) & jnp.all(jnp.diagonal(impedance).real > 0)
    # Scaling first lets a port be all but open without spoiling the condition number.
    return nan_unless(valid, _inverse(total / jnp.diagonal(total)))


@compiled()
def _from_s(s_parameters: Array, reference: Array) -> Complex[Array, "n n"]:
    identity = jnp.eye(len(s_parameters))
    roots = jnp.sqrt(jnp.where(reference > 0, reference, jnp.nan)) * jnp.ones(len(identity))
    impedance = roots[:, None] * (2 * _inverse(identity - s_parameters + 0j) - identity) * roots
    return nan_unless(jnp.max(jnp.abs(s_parameters)) <= 1.01, impedance)


@compiled()
def _matched(impedance: Array, loss: Array) -> Array:
    scale = jax.lax.rsqrt(jnp.diagonal(impedance).real)
    resistance = (impedance + adjoint(impedance)) / 2 * scale * scale[:, None]
    return _inverse_root(resistance + nan_unless(loss >= 0, loss) * jnp.eye(len(scale)))


def _is_trusted(condition: Float[Array, ""]) -> Bool[Array, ""]:
    return (condition > 0) & (condition * epsilon() < _TRUSTED)


_plain_inverse = unbatched_on_cpu(jnp.linalg.inv)


@jax.custom_jvp
def _inverse(matrix: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    inverse = _plain_inverse(matrix)
    condition = jnp.linalg.norm(matrix, 1) * jnp.linalg.norm(inverse, 1)
    return nan_unless(_is_trusted(condition), inverse)


@_inverse.defjvp
@standard_numerics
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _roots(matrix: Inexact[Array, "n n"]) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    values, vectors = eigh(matrix)
    return nan_unless(_is_trusted(values[-1] / values[0]), jnp.sqrt(values)), vectors


@jax.custom_jvp
@standard_numerics
def _inverse_root(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    roots, vectors = _roots(matrix)
    return (vectors / roots) @ adjoint(vectors)


@_inverse_root.defjvp
@standard_numerics
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Symmetric arrays have repeated eigenvalues, where eigh's own rule divides by zero.
    roots, vectors = _roots(*primals)
    slopes = -1 / (roots[:, None] * roots * (roots[:, None] + roots))
    change = vectors @ (slopes * (adjoint(vectors) @ tangents[0] @ vectors)) @ adjoint(vectors)
    return (vectors / roots) @ adjoint(vectors), change
