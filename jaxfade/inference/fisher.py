"""The Cramer-Rao bound: the constrained inverse of a Fisher information."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfade.core import checks
from jaxfade.core.gaussian import refuse_singular
from jaxfade.core.numerics import epsilon, real_dtype, standard_numerics
from jaxfade.core.pytree import Domain, Pytree, static
from jaxfade.core.warn import warn
from jaxfade.inference import host
from jaxfade.inference.chart import Chart
from jaxfade.inference.parameters import Scene, from_real, rebuild

# A bound whose estimated relative rounding error is above this is not trusted.
_TRUSTED = 0.02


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

    @host.host_or_compiled()
    def standard_errors(self) -> dict[str, Array]:
        """The root of each free parameter's bound, by name. Complex ones hold both parts."""
        identity = host.namespace(self._root).eye(len(self._root))
        return Chart(self._subject, self._known).split(self._error_along(identity))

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
        return self._variances(*Chart(self._subject, self._known).gradients(function))

    @host.host_or_compiled()
    def _variances(self, values: PyTree, gradients: PyTree) -> PyTree:
        return jax.tree.map(lambda v, g: from_real(self._variance_along(g), v), values, gradients)

    def _variance_along(self, gradient: Float[Array, "*shape p"]) -> Float[Array, "*shape"]:
        xp = host.namespace(gradient, self._moves)
        variance = xp.sum(gradient @ self._finite_part * gradient, axis=-1)
        return xp.where(_sees(gradient @ self._moves, self._blind), xp.inf, variance)

    def _error_along(self, gradient: Float[Array, "*shape p"]) -> Float[Array, "*shape"]:
        """The root of that. Its square, for the power of raw channel gains, is below float32."""
        xp, parts = host.namespace(gradient, self._root), gradient @ self._root
        largest = host.constant(xp.max(abs(parts), axis=-1, initial=0))
        size = largest * xp.linalg.norm(
            parts / xp.where(largest == 0, 1, largest)[..., None], axis=-1
        )
        size = xp.where(_sees(gradient @ self._moves, self._blind), xp.inf, size)
        return xp.where(xp.isnan(self._finite_part).any(), xp.nan, size)


def _sees(gradients: Float[Array, "*shape moves"], blind: Array) -> Bool[Array, "*shape"]:
    """Whether each gradient has a part along the moves that the data cannot see."""
    xp = host.namespace(gradients, blind)
    largest = xp.max(abs(gradients), axis=-1, keepdims=True, initial=0)
    unit = gradients / xp.where(largest == 0, 1, largest)
    return xp.sum((unit @ blind) ** 2, axis=-1) > 100 * epsilon()


@host.host_or_compiled("known")
def invert(
    subject: Any,
    snapshots: Float[Array, ""],
    information: Float[Array, "p p"],
    condition: Float[Array, ""],
    units: Float[Array, " p"],
    *,
    known: tuple[str, ...],
) -> CramerRaoBound:
    """The bound, from a snapshot's information about the parameters each divided by its unit."""
    chart, fisher, xp = Chart(subject, known), snapshots * information, host.namespace(information)
    moves = host.constant(chart.tangents())
    sized = chart.where(lambda item: item.domain is Domain.POSITIVE) & (chart.vector > 0)
    moves = xp.where(sized[:, None], moves / units[:, None], moves)
    reduced = moves.T @ fisher @ moves
    diagonal = host.constant(reduced.diagonal())
    # A derivative that is pure rounding must not be scaled up into information.
    floor = xp.maximum((30 * epsilon()) ** 2 * diagonal.max(), np.finfo(real_dtype()).tiny)
    scale = xp.where(diagonal <= floor, xp.maximum(diagonal.max(), floor), diagonal) ** -0.5
    moves, reduced = moves * scale, reduced * scale * scale[:, None]
    values, vectors = host.eigh(host.constant(reduced))
    null = values <= max(100 * epsilon(), 1e-12)
    blind = (vectors * null) @ vectors.T
    # Adding and removing the projector gives the pseudo-inverse, with an ordinary derivative.
    whitening = host.whitener(reduced + blind)
    inverse = whitening.T @ whitening - blind
    moves = moves * units[:, None]
    finite_part = moves @ inverse @ moves.T * xp.where(xp.isfinite(fisher).all(), 1, xp.nan)
    smallest = xp.min(xp.where(null, 1.0, values))
    rounding = epsilon() * (condition / xp.sqrt(smallest) + 10 / smallest)

    lost = _sees(moves, blind)
    variances = xp.where(lost, xp.inf, xp.maximum(finite_part.diagonal(), 0))
    covariance = xp.where(lost[:, None] | lost, xp.nan, finite_part)
    covariance = xp.where(xp.eye(len(lost), dtype=bool), variances[:, None], covariance)
    zeros = {item.name: xp.zeros(item.value.shape, item.value.dtype) for item in chart.listed}
    tree = rebuild(subject, chart.listed, zeros | chart.split(variances))
    is_scene = isinstance(tree, Scene)
    return CramerRaoBound(
        fisher=fisher / units / units[:, None],
        covariance=covariance,
        variance=tree.model if is_scene else tree,
        power_variance=tree.power if is_scene else None,
        noise_variance=tree.noise if is_scene else None,
        rounding_error=rounding,
        _subject=subject,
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
