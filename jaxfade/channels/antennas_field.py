"""Fading at the ports of `Antennas`."""

import math
from typing import TYPE_CHECKING, Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.channels.antennas_covariance import check_waves, kink_error, point_columns
from jaxfade.channels.near_field import Scatterers
from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.model import (
    MAX_DENSE_POINTS,
    Model,
    check_dense_size,
    check_model,
    correlation_matrix,
)
from jaxfade.core.numerics import compiled, nan_unless, phasor, safe_sqrt, scaled
from jaxfade.core.plan import LinearPlan
from jaxfade.core.pytree import static
from jaxfade.core.warn import warn
from jaxfade.core.wave_sum import Evaluator, Wavenumbers, evaluator_at
from jaxfade.fields.roots import MatrixPlan, root_plan
from jaxfade.models.factor import Factor, resolution
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, refine
from jaxfade.models.quadrature import Rule, SphereRule, Waves
from jaxfade.models.reading import opening

if TYPE_CHECKING:
    from jaxfade.channels.antennas import Antennas

# Up to this many elements, a root of the covariance is quick to find and the fastest to draw with.
_ALWAYS_DENSE = 1024


class _Seen(Factor):
    """A factor in an array's own frame, times the first element's gain if `weighted`.

    The frame's axes are rolled so that a planar array lies in its x-y plane, where sums of waves
    are fastest, and where the edge of a pattern that faces out of the plane falls between nodes.
    """

    factor: Any
    antennas: "Antennas"
    roll: int = static()
    weighted: bool = static()

    @property
    def _covers_sphere(self) -> bool:
        return self.factor._covers_sphere

    @property
    def _may_be_rough(self) -> bool:
        return self.factor._may_be_rough or self.antennas.pattern is not None

    def fields(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape kinds 2"]:
        return self.antennas._replace(rotation=None)._fields(jnp.roll(directions, -self.roll, -1))

    def _waves(self, rule: Rule) -> Waves:
        nodes = self.antennas._turned(jnp.roll(rule.directions, -self.roll, -1))
        waves = self.factor._waves(rule._replace(directions=nodes))
        directions = jnp.roll(self.antennas._unturned(waves.directions), self.roll, -1)

        def weighted(powers: Any, directions: Array) -> Any:
            if powers is None or not self.weighted:
                return powers
            return powers * jnp.sum(self.fields(directions)[..., 0, :] ** 2, axis=-1)

        sphere, powers = weighted(waves.sphere, rule.directions), weighted(waves.powers, directions)
        return Waves(sphere, directions, powers, directions)


class _VectorWavePlan(LinearPlan):
    """Sums plane waves, each with two independent polarisations, once for each kind of element."""

    amplitudes: list[Float[Array, "kinds 2 polarisations rows columns"]]
    evaluators: list[Evaluator]
    coupling: Complex[Array, "n n"] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.amplitudes[0]) * self.evaluators[0].shape[0],)

    @property
    def inputs(self) -> int:
        return sum(math.prod(table.shape[1:]) for table in self.amplitudes)

    @property
    def work(self) -> int:
        return self.inputs + len(self.amplitudes[0]) * sum(part.work() for part in self.evaluators)

    @property
    def least_chunk(self) -> int:
        return self.evaluators[0].least_batch

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch n"]:
        values: Any = 0
        ends = np.cumsum([math.prod(table.shape[1:]) for table in self.amplitudes])
        parts = jnp.split(white, ends[:-1], axis=1)
        for table, evaluate, part in zip(self.amplitudes, self.evaluators, parts, strict=True):
            terms = scaled(part.reshape(-1, 1, *table.shape[1:]), table)
            terms = terms.reshape(-1, *table.shape[1:])
            up, down = (sum(terms[:, k, p] for p in range(table.shape[2])) for k in range(2))
            values += evaluate(up + down, None if evaluate.flat else up - down)  # type: ignore[arg-type]
        values = values.reshape(len(white), -1)
        return values if self.coupling is None else values @ self.coupling.T


@opening
@compiled("nodes", "box")
def _amplitudes(
    seen: _Seen, nodes: SphereRule, box: tuple[float, ...]
) -> list[tuple[Wavenumbers, Float[Array, "kinds 2 polarisations rows columns"]]]:
    spans = jnp.ptp(jnp.roll(seen.antennas.positions, seen.roll, -1), axis=0)
    covered = jnp.all(spans <= jnp.array(box) * (1 + 1e-4) + 0.05)
    blocks = []
    for waves, powers in nodes.blocks(seen._waves(nodes.rule())):
        heights = jnp.stack([waves.z, -waves.z])
        directions = jnp.stack(jnp.broadcast_arrays(waves.x[:, None], waves.y, heights), axis=-1)
        fields = seen.fields(directions).transpose(3, 0, 4, 1, 2)
        if len(fields) == 1:
            fields = safe_sqrt(jnp.sum(fields**2, axis=2, keepdims=True))
        blocks.append((waves, nan_unless(covered, fields * safe_sqrt(powers)[:, None])))
    return blocks


class AntennaField(Field):
    """What `fading` gives for `Antennas`: N values with the covariance of `correlation_matrix`."""

    antennas: "Antennas"
    model: Model
    # For a sum of waves: its nodes, the roll of its axes, and the extent that it covers.
    waves: tuple[SphereRule, int, tuple[float, ...]] | None = static()

    def __init__(self, antennas: "Antennas", model: Model, tolerance: float) -> None:
        check_model("factor", model, stationary=False)
        factors = check_waves(antennas, model)
        waves = _waves_for(antennas, model, tolerance) if model._is_stationary else None
        if waves is None:
            check_dense_size(antennas.size, model._rank)
            _warn_if_short(kink_error(antennas.pattern) if factors else 0.0, tolerance)
        super().__init__(antennas=antennas, model=model, waves=waves)
        self._prepare()

    def covariance(self, lags: Any) -> NoReturn:
        raise TypeError(
            "the covariance of Antennas is not a function of lags; use "
            "correlation_matrix(model, antennas)"
        )

    def _response_to(self, direction: Float[Array, "3"]) -> Complex[Array, " n"]:
        """The ports' response to a vertically polarised plane wave."""
        return _response(self.antennas, direction)

    def _make_plan(self) -> LinearPlan:
        antennas, shape = self.antennas, (self.antennas.size,)
        if isinstance(self.model, Scatterers):
            columns = point_columns(antennas, self.model)
            return MatrixPlan(matrix=columns, output_shape=shape, real=False)
        if self.waves is None:
            return root_plan(correlation_matrix(self.model, antennas), shape, False)
        nodes, roll, box = self.waves
        seen = _Seen(factor=self.model, antennas=antennas, roll=roll, weighted=False)
        blocks = _amplitudes(seen, nodes, box)
        points = antennas._precise_positions()
        points = (points - points[0])[:, np.roll(np.arange(3), roll)]
        return _VectorWavePlan(
            amplitudes=[table for _, table in blocks],
            evaluators=[evaluator_at(waves, points) for waves, _ in blocks],
            coupling=antennas.coupling,
        )


@compiled()
def _response(antennas: "Antennas", direction: Float[Array, "3"]) -> Complex[Array, " n"]:
    unit = direction / jnp.linalg.norm(direction)
    response = phasor(antennas._places() @ unit) * antennas._fields(unit)[antennas._kinds, 0]
    return response if antennas.coupling is None else antennas.coupling @ response


def _warn_if_short(error: float, tolerance: float) -> None:
    if error > tolerance:
        warn(
            f"the steps or kinks of the pattern or the factor hold the covariance to about "
            f"{error:.0e}, not tolerance={tolerance:g}; smooth them or raise the tolerance"
        )


def _waves_for(
    antennas: "Antennas", factor: Any, tolerance: float
) -> tuple[SphereRule, int, tuple[float, ...]] | None:
    """The sum of waves that meets the tolerance, or None where a matrix serves better."""
    if antennas.size <= _ALWAYS_DENSE or antennas._layout[1] > 1:
        return None
    known = checks.peek(antennas.positions)
    if antennas.size <= MAX_DENSE_POINTS and (
        known is None or math.prod(len(np.unique(axis)) for axis in known.T) > 4 * len(known)
    ):
        return None
    spans = np.full(3, antennas.max_lag) if known is None else np.ptp(known, axis=0)
    # The thinnest axis goes last, and of two such the one that leaves the longest first.
    roll = min(range(3), key=lambda k: (np.roll(spans, k)[2], np.roll(spans, k)[1]))
    box = tuple(np.roll(spans, roll).tolist())
    reach = math.hypot(*box), math.hypot(*box[1:])
    sharpness = resolution(factor, antennas.max_concentration, DEFAULT_MAX_CONCENTRATION)
    if antennas.pattern is not None:
        sharpness = max(sharpness + antennas.pattern._sharpness(), DEFAULT_MAX_CONCENTRATION)
    seen = _Seen(factor=factor, antennas=antennas._replace(coupling=None), roll=roll, weighted=True)
    sharpness, error = refine(seen, sharpness, *reach, tolerance)
    _warn_if_short(error, tolerance)
    return SphereRule.sized_for(*reach, sharpness, tolerance, factor._covers_sphere), roll, box
