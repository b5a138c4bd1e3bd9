"""Links between two arrays."""

import copy
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.linalg import hermitian_root
from jaxfade.core.link_record import note_link
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    complex_dtype,
    guarded,
    scaled,
    standard_numerics,
)
from jaxfade.core.plan import LinearPlan, Plan
from jaxfade.core.stream import Stream
from jaxfade.fields import lattice_cells
from jaxfade.fields.continuous import FieldAt
from jaxfade.fields.exact import ExactPlaneWaves
from jaxfade.fields.rician import antenna_positions
from jaxfade.fields.roots import MatrixPlan, symmetric_root_plan
from jaxfade.fields.series import PlaneWaveSeries, SeriesPlan
from jaxfade.models.sphere import Isotropic

MAX_LINK_VALUES = 2**28
# Up to this size, an exact field's few antennas are cheaper to couple than its many waves.
_SMALL_ARRAY = 1024


class LinkPlan(Plan):
    """H = A W B^H, applying each side's own fast map to white noise W."""

    receive: LinearPlan
    transmit: LinearPlan

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.receive.shape), math.prod(self.transmit.shape)

    @property
    def work(self) -> int:
        return self.receive.work * self.transmit.work

    def draw(self, stream: Stream) -> Complex[Array, "batch nr nt"]:
        (nr, nt), rows, columns = self.shape, self.receive.inputs, self.transmit.inputs
        white = stream.normal(rows * columns).reshape(-1, columns)
        half = jnp.conj(self.transmit.colour(white)).reshape(-1, rows, nt)
        return self.receive.colour(half.mT.reshape(-1, rows)).reshape(-1, nt, nr).mT


def _link_plan(receive: LinearPlan, transmit: LinearPlan) -> LinkPlan:
    plan = LinkPlan(receive=receive, transmit=transmit)
    checks.within_limit(
        "the values in one link",
        plan.work,
        MAX_LINK_VALUES,
        "use smaller arrays, or AngularChannel between two series fields",
    )
    return plan


def _check_end(name: str, field: Field) -> None:
    """Refuse a field that is not a complex linear map of white noise."""
    wanted = "the zero-mean complex field of an array, such as fading(grid)"
    checks.instance(name, field, Field, wanted)
    plan = standard_numerics(field._plan)()
    if not isinstance(plan, LinearPlan) or _colour_one.eval_shape(plan).dtype.kind != "c":  # type: ignore[attr-defined]
        raise TypeError(f"{name} must be {wanted}; got {type(field).__name__}")


@compiled()
def _colour_one(plan: LinearPlan) -> Array:
    return plan.colour(jnp.zeros((1, plan.inputs), complex_dtype()))


def _side(field: Field) -> LinearPlan:
    if isinstance(field, ExactPlaneWaves) and field.grid.size <= _SMALL_ARRAY:
        grid = field.grid
        offsets = np.indices(grid.shape).reshape(grid.ndim, -1)
        index = offsets[:, :, None] - offsets[:, None, :] + np.array(grid.shape)[:, None, None] - 1
        matrix, even = field.covariance(grid.lags())[tuple(index)], type(field.factor) is Isotropic
        return symmetric_root_plan(
            matrix, np.asarray(antenna_positions(field)), (grid.size,), False, even
        )
    return guarded(_trusted(field), field._plan())


def _own(end: Any) -> Any:
    """A series that warned by itself is asked again, since a link depends on every lag."""
    if isinstance(end, FieldAt) and isinstance(end.field, PlaneWaveSeries):
        end = copy.copy(end)
        vars(end)["field"] = _own(end.field)
    elif isinstance(end, PlaneWaveSeries):
        end = copy.copy(end)
        vars(end)["warned"] = False
    return end


def _trusted(end: Field) -> Any:
    source = end.field if isinstance(end, FieldAt) else end
    return source._trusted(in_link=True) if isinstance(source, PlaneWaveSeries) else True


class MimoChannel(Field):
    """A link with E[H_ik conj(H_jl)] = Rr[i, j] conj(Rt[k, l]), drawn as (..., Nr, Nt).

    Each array is flattened in C order. The Kronecker product is never formed. A link depends on
    every lag, so a `PlaneWaveSeries` that is off at any of them gets a warning.

    Args:
        receive: The zero-mean complex field of an array, such as `fading` gives.
        transmit: Another. One link may hold up to 2^28 values.

    Examples:
        >>> receive = jf.fading(jf.Grid((4, 4), 0.5))
        >>> transmit = jf.fading(jf.Grid(8, 0.5), jf.VonMises(1.0, 20.0))
        >>> jf.MimoChannel(receive, transmit).sample(jax.random.key(0), (3,)).shape
        (3, 16, 8)
    """

    receive: Field
    transmit: Field

    def __init__(self, receive: Field, transmit: Field) -> None:
        _check_end("receive", receive)
        _check_end("transmit", transmit)
        super().__init__(receive=_own(receive), transmit=_own(transmit))
        self._prepare()

    def _plan(self) -> LinkPlan:
        plan = super()._plan()
        note_link(plan.shape, plan.shape)
        return plan

    def _make_plan(self) -> LinkPlan:
        return _link_plan(_side(self.receive), _side(self.transmit))


class CellPlan(LinearPlan):
    """Keeps and scales the cells that meet the disk."""

    cells: Int[Array, " kept"]
    amplitudes: Float[Array, " inputs"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def inputs(self) -> int:
        return self.amplitudes.size

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch kept"]:
        return scaled(white, self.amplitudes)[:, self.cells]


@compiled()
def _gram_root(plan: SeriesPlan, kept: Int[np.ndarray, " kept"]) -> MatrixPlan:
    """A smaller map with the same Gram matrix, for harmonics that are not orthogonal."""
    select = (kept[:, None] == jnp.arange(plan.inputs)).astype(complex_dtype())
    columns = plan.colour(select).reshape(len(kept), -1).T
    matrix = hermitian_root(adjoint(columns) @ columns) @ select
    return MatrixPlan(matrix=matrix, output_shape=kept.shape, real=False)


def angular_side(field: PlaneWaveSeries) -> LinearPlan:
    plan, size = field._plan(), field.grid.size
    cells = plan.shaping.total.shape[: len(field.period)]
    kept = np.arange(cells[0])
    if len(cells) == 2:
        angles = lattice_cells.solid_angles((field.period[0], field.period[1]))
        kept = np.flatnonzero(lattice_cells.mirrored(angles))
    if field.grid.ndim == 3:
        kept = np.concatenate([kept, kept + plan.inputs // 2])
    elif plan.periods == field.grid.shape and np.all(np.less_equal(cells, plan.periods)):
        return CellPlan(cells=kept, amplitudes=math.sqrt(size) * plan.shaping.total.ravel())
    if len(kept) >= size:
        return plan
    advice = "use planes without padding, whose harmonics are orthogonal"
    checks.within_limit("the harmonics to orthogonalise", len(kept), MAX_DENSE_POINTS, advice)
    checks.within_limit(
        "the values of those harmonics", len(kept) * plan.work, MAX_LINK_VALUES, advice
    )
    return _gram_root(plan, kept)


class AngularChannel(Field):
    """The angular-domain matrix of a link between two series fields.

    With the same key it has the same non-zero singular values as `MimoChannel`, but only one row
    and column for each cell that meets the disk: about pi L^2 of them, however dense the arrays.
    Between unpadded planes, entry (i, k) has variance Nr Nt v_i v_k, with v the lattice variances.
    `capacity` needs the link's `transmit_antennas`, and warns without; `ergodic_capacity` reads it.
    Ends that are off at any lag get a warning, unless they were built with `periodic=True`.

    Args:
        receive: A `PlaneWaveSeries`.
        transmit: Another.

    Examples:
        >>> array = jf.PlaneWaveSeries(jf.Grid((32, 32), spacing=0.125), periodic=True)
        >>> jf.AngularChannel(array, array).sample(jax.random.key(0)).shape
        (60, 60)
    """

    receive: PlaneWaveSeries
    transmit: PlaneWaveSeries

    def __init__(self, receive: PlaneWaveSeries, transmit: PlaneWaveSeries) -> None:
        checks.instance("receive", receive, PlaneWaveSeries, "a PlaneWaveSeries")
        checks.instance("transmit", transmit, PlaneWaveSeries, "a PlaneWaveSeries")
        super().__init__(receive=_own(receive), transmit=_own(transmit))
        self._prepare()

    @property
    def transmit_antennas(self) -> int:
        """Nt, among which `capacity` must share the power, whatever the number of columns."""
        return self.transmit.grid.size

    def _plan(self) -> LinkPlan:
        plan = super()._plan()
        note_link(plan.shape, (self.receive.grid.size, self.transmit_antennas))
        return plan

    def _make_plan(self) -> LinkPlan:
        ends = (self.receive, self.transmit)
        return _link_plan(*(guarded(_trusted(end), angular_side(end)) for end in ends))
