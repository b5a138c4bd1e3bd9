"""The Fisher information of a Gaussian model, and its constrained inverse."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jaxfade.core import checks
from jaxfade.core.gaussian import refuse_singular
from jaxfade.core.linalg import cholesky, eigh, whitened_matrix, whitener
from jaxfade.core.numerics import epsilon, nan_unless, normalised, standard_numerics
from jaxfade.core.pytree import Domain, Pytree, static
from jaxfade.core.warn import warn
from jaxfade.inference.parameters import Parameter, Scene, as_real, from_real, parameters, rebuild

MAX_DERIVATIVE_VALUES = 2**30
# A bound whose estimated relative rounding error is above this is not trusted.
_TRUSTED = 0.02
_GRAM_VALUES = 2**24


class Chart:
    """The free parameters of a subject as one real vector, in their own units."""

    def __init__(self, subject: Any, known: Sequence[str]) -> None:
        self.subject, self.listed = subject, parameters(subject, known)
        self.free = [item for item in self.listed if item.free]
        if not self.free:
            raise ValueError("known must leave at least one parameter to bound; got all of them")
        self.vector = jnp.concatenate([as_real(item.value).ravel() for item in self.free])

    def split(self, vector: Float[Array, " p"]) -> dict[str, Array]:
        shapes = [item.value.shape + (2,) * jnp.iscomplexobj(item.value) for item in self.free]
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        triples = zip(self.free, parts, shapes, strict=True)
        return {p.name: from_real(part.reshape(shape), p.value) for p, part, shape in triples}

    def subject_at(self, vector: Float[Array, " p"]) -> Any:
        return rebuild(self.subject, self.listed, self.split(vector))

    def names(self) -> tuple[str, ...]:
        return tuple(
            item.name + "".join(f"[{i}]" for i in index) + part
            for item in self.free
            for index in np.ndindex(item.value.shape)
            for part in ((".real", ".imag") if jnp.iscomplexobj(item.value) else ("",))
        )


def _tangents(item: Parameter) -> Float[Array, "p moves"]:
    """The moves that keep a parameter in its domain, each about as large as the parameter."""
    value = as_real(item.value).ravel()
    if item.domain in (Domain.SPHERE, Domain.SIMPLEX):
        normal = normalised(value if item.domain is Domain.SPHERE else jnp.ones_like(value))
        mirror = normal.at[0].add(jnp.where(normal[0] < 0, -1.0, 1.0))
        return (jnp.eye(len(value)) - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
    if item.domain is Domain.POSITIVE:
        return jnp.diag(jnp.where(value > 0, value, 1.0))
    return jnp.eye(len(value))


def whitened_derivatives(
    moments: Callable[[Array], tuple[Array, Array]], vector: Float[Array, " p"]
) -> tuple[Inexact[Array, "p n"], Inexact[Array, "p n n"], Float[Array, ""]]:
    """W d(mean) and W d(covariance) W^H for each parameter, and the condition number."""
    covariance = moments(vector)[1]
    checks.within_limit(
        "the entries of the covariance's derivatives",
        len(vector) * covariance.size,
        MAX_DERIVATIVE_VALUES,
        "use fewer points, or mark some parameters as known",
    )
    whitening, lower = whitener(covariance), cholesky(jax.lax.stop_gradient(covariance))

    def whiten(move: Array) -> tuple[Array, Array]:
        mean, slope = jax.jvp(moments, (vector,), (move,))[1]
        return whitening @ mean, whitened_matrix(slope, whitening, lower)

    means, covariances = jax.lax.map(whiten, jnp.eye(len(vector), dtype=vector.dtype))
    return means, covariances, _condition(*jax.lax.stop_gradient((covariance, whitening)))


def _condition(covariance: Inexact[Array, "n n"], whitening: Inexact[Array, "n n"]) -> Array:
    """The condition number, roughly, by power iteration."""

    def largest_gain(apply: Callable[[Array], Array]) -> Array:
        probe = jnp.cos(jnp.arange(len(covariance)) ** 2.0).astype(covariance.dtype)
        probe = jax.lax.fori_loop(0, 12, lambda _, v: apply(v / jnp.linalg.norm(v)), probe)
        return jnp.linalg.norm(probe)

    inverse = largest_gain(lambda v: jnp.conj(jnp.conj(whitening @ v) @ whitening))
    return largest_gain(lambda v: covariance @ v) * inverse


def gram(rows: Inexact[Array, "p ..."]) -> Float[Array, "p p"]:
    """The real inner products of all pairs of rows."""
    flat = rows.reshape(len(rows), -1)

    def products(part: Inexact[Array, "p k"]) -> Float[Array, "p p"]:
        return jnp.einsum("pk,qk->pq", part, jnp.conj(part)).real

    # A matrix product copies its operand, which would double the peak memory.
    width = _GRAM_VALUES // len(flat)
    whole = flat.shape[1] // width

    def add(block: Array, total: Array) -> Array:
        return total + products(jax.lax.dynamic_slice_in_dim(flat, block * width, width, axis=1))

    rest = products(flat[:, whole * width :])
    return jax.lax.fori_loop(0, whole, add, rest) if whole else rest


def fisher_information(
    moments: Callable[[Array], tuple[Array, Array]], vector: Float[Array, " p"]
) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """Equation 51 of Francos for one snapshot, and the covariance's condition number.

    J_kl = dmu_k' C^-1 dmu_l + tr(C^-1 dC_k C^-1 dC_l) / 2, and twice that for circular data.
    """
    means, covariances, condition = whitened_derivatives(moments, vector)
    return (gram(means) + gram(covariances) / 2) * (2 if jnp.iscomplexobj(means) else 1), condition


class CramerRaoBound(Pytree):
    """The least covariance that an unbiased estimator can have.

    Attributes:
        fisher: The Fisher information of the free parameters, in the order of `names`.
        covariance: Its inverse on the moves that keep directions unit and weights summing to 1.
            An unidentified parameter has infinity on the diagonal and NaN beside it.
        variance: That diagonal as a pytree shaped like the subject, with 0 for known parameters.
            A complex leaf holds var(Re) + i var(Im).
        power_variance: The bound on the power; None for a `WoldField`.
        noise_variance: The bound on the noise; None for a `WoldField`.
        rounding_error: An estimate of the relative error that rounding causes in the bound.

    Examples:
        >>> bound = jf.cramer_rao(jf.VonMises(1.0, 20.0), jf.Grid(8, 0.5), snapshots=100, noise=0.1)
        >>> bound.names
        ('azimuth', 'concentration', 'power', 'noise')
    """

    fisher: Float[Array, "p p"]
    covariance: Float[Array, "p p"]
    variance: PyTree
    power_variance: Float[Array, ""] | None
    noise_variance: Float[Array, ""] | None
    rounding_error: Float[Array, ""]
    _subject: Any
    _finite_part: Float[Array, "p p"]
    # Moves of one standard error each, whose outer products add up to `_finite_part`.
    _root: Float[Array, "p moves"]
    _moves: Float[Array, "p moves"]
    _blind: Float[Array, "moves moves"]
    _known: tuple[str, ...] = static()

    @property
    def names(self) -> tuple[str, ...]:
        """What each row of `fisher` and `covariance` stands for."""
        return Chart(self._subject, self._known).names()

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the parameters that the data cannot identify. Not for use under `jit`."""
        infinite = np.isinf(np.diagonal(np.asarray(self.covariance)))
        return tuple(name for name, lost in zip(self.names, infinite, strict=True) if lost)

    @standard_numerics
    def standard_errors(self) -> dict[str, Array]:
        """The root of each free parameter's bound, by name. Complex ones hold both parts."""
        return Chart(self._subject, self._known).split(jnp.sqrt(jnp.diagonal(self.covariance)))

    @standard_numerics
    def variance_of(self, function: Callable[[Any], PyTree]) -> PyTree:
        """The bound g' C g on each entry of `function(subject)`, with g its gradient.

        It is infinite where the function depends on something that the data cannot identify.

        Examples:
            >>> white = jf.WoldField((5, 4), [jf.MovingAverage({}, 1.0, 1.0)])
            >>> bound = jf.cramer_rao(white).variance_of(lambda f: f.spectral_density([0.0, 0.0]))
            >>> print(f"{bound:.3f}")
            0.200
        """
        return self._propagated(function, self._variance_along)

    def _variance_along(self, gradient: Float[Array, "*shape p"]) -> Float[Array, "*shape"]:
        variance = jnp.einsum("...p,pq,...q->...", gradient, self._finite_part, gradient)
        return jnp.where(_sees(gradient @ self._moves, self._blind), jnp.inf, variance)

    def _propagated(
        self, function: Callable[[Any], PyTree], measure: Callable[[Array], Array]
    ) -> PyTree:
        """`measure` of the gradient of each entry of `function(model)`."""
        chart = Chart(self._subject, self._known)

        def outputs(vector: Array) -> PyTree:
            subject = chart.subject_at(vector)
            return function(subject.model if isinstance(subject, Scene) else subject)

        gradients = jax.jacfwd(lambda v: jax.tree.map(as_real, outputs(v)))(chart.vector)
        return jax.tree.map(
            lambda value, gradient: from_real(measure(gradient), value),
            outputs(chart.vector),
            gradients,
        )


def _sees(gradients: Float[Array, "*shape moves"], blind: Array) -> Bool[Array, "*shape"]:
    """Whether each gradient has a part along the moves that the data cannot see."""
    largest = jnp.max(jnp.abs(gradients), axis=-1, keepdims=True, initial=0)
    unit = gradients / jnp.where(largest == 0, 1, largest)
    return jnp.sum((unit @ blind) ** 2, axis=-1) > 100 * epsilon()


def invert(
    chart: Chart,
    known: tuple[str, ...],
    fisher: Float[Array, "p p"],
    condition: Float[Array, ""],
    units: Float[Array, " p"] | None = None,
) -> CramerRaoBound:
    """The bound, from information about the parameters each divided by its entry of `units`."""
    units = jnp.ones_like(chart.vector) if units is None else units
    moves = jax.lax.stop_gradient(block_diag(*map(_tangents, chart.free)))
    sized = jnp.concatenate(
        [jnp.full(as_real(p.value).size, p.domain is Domain.POSITIVE) for p in chart.free]
    )
    moves = jnp.where((sized & (chart.vector > 0))[:, None], moves / units[:, None], moves)
    reduced = moves.T @ fisher @ moves
    diagonal = jax.lax.stop_gradient(jnp.diagonal(reduced))
    # A derivative that is pure rounding must not be scaled up into information.
    floor = jnp.maximum((30 * epsilon()) ** 2 * jnp.max(diagonal), jnp.finfo(fisher.dtype).tiny)
    silent = diagonal <= floor
    scale = jax.lax.rsqrt(jnp.where(silent, jnp.maximum(jnp.max(diagonal), floor), diagonal))
    moves, reduced = moves * scale, reduced * scale * scale[:, None]
    values, vectors = eigh(jax.lax.stop_gradient(reduced))
    null = values <= max(100 * epsilon(), 1e-12)
    blind = (vectors * null) @ vectors.T
    # Adding and removing the projector gives the pseudo-inverse, with an ordinary derivative.
    whitening = whitener(reduced + blind)
    inverse = whitening.T @ whitening - blind
    moves *= units[:, None]
    finite_part = nan_unless(jnp.isfinite(fisher).all(), moves @ inverse @ moves.T)
    smallest = jnp.min(jnp.where(null, 1.0, values))
    rounding = epsilon() * (condition / jnp.sqrt(smallest) + 10 / smallest)

    lost = _sees(moves, blind)
    variances = jnp.where(lost, jnp.inf, jnp.maximum(jnp.diagonal(finite_part), 0))
    covariance = jnp.where(lost[:, None] | lost, jnp.nan, finite_part)
    covariance = jnp.where(jnp.eye(len(lost), dtype=bool), variances[:, None], covariance)
    zeros = {item.name: jnp.zeros_like(item.value) for item in chart.listed}
    tree = rebuild(chart.subject, chart.listed, zeros | chart.split(variances))
    is_scene = isinstance(tree, Scene)
    return CramerRaoBound(
        fisher=fisher / units / units[:, None],
        covariance=covariance,
        variance=tree.model if is_scene else tree,
        power_variance=tree.power if is_scene else None,
        noise_variance=tree.noise if is_scene else None,
        rounding_error=rounding,
        _subject=chart.subject,
        _finite_part=finite_part,
        _root=(moves - moves @ blind) @ whitening.T,
        _moves=moves,
        _blind=blind,
        _known=known,
    )


def vetted(bound: CramerRaoBound, singular_remedy: str) -> CramerRaoBound:
    """Report what is wrong with a bound: in words if it is concrete, and as NaN if it is not."""
    error, covariance = checks.peek(bound.rounding_error), checks.peek(bound.covariance)
    if error is None or covariance is None:
        names = ("covariance", "variance", "power_variance", "noise_variance", "_finite_part")
        trusted = bound.rounding_error <= _TRUSTED
        blank = standard_numerics(lambda v: jnp.where(trusted, v, jnp.nan))
        return bound._replace(**{name: jax.tree.map(blank, getattr(bound, name)) for name in names})
    refuse_singular(bound.rounding_error, singular_remedy)
    single = epsilon() > 1e-10
    wider = "; turn on 64 bits with jax.config.update('jax_enable_x64', True)" if single else ""
    if error > _TRUSTED:
        warn(f"rounding may have changed this bound by {error:.0%}{wider}")
    elif single and np.isinf(covariance).any():
        lost = np.array(bound.names)[np.isinf(np.diagonal(covariance))]
        warn(f"the data cannot identify {', '.join(lost)}, as far as float32 can tell{wider}")
    return bound
