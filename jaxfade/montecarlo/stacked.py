"""Many like fields, drawn independently in one batch."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.plan import Plan, realisation_shapes
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.core.stacking import like_groups, stacked
from jaxfade.core.stream import Stream
from jaxfade.montecarlo.joint import as_field

MAX_MEMBERS = 2**20


class _Group(Pytree):
    """Plans of one structure, whose leaves have a leading axis, and the sizes of one of them."""

    plans: Any
    shape: tuple[int, ...] = static()
    work: int = static()
    least_chunk: int = static()


def _group(plan: Plan) -> _Group:
    return _Group(plans=plan, shape=plan.shape, work=plan.work, least_chunk=plan.least_chunk)


class _StackedPlan(Plan):
    groups: list[_Group]
    members: list[np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(map(len, self.members)), *self.groups[0].shape

    @property
    def work(self) -> int:
        return sum(g.work * len(own) for g, own in zip(self.groups, self.members, strict=True))

    @property
    def least_chunk(self) -> int:
        return max(group.least_chunk for group in self.groups)

    def draw(self, stream: Stream) -> PyTree:
        parts = [
            stream.each(lambda plan, own: plan.draw(own), group.plans, members)
            for group, members in zip(self.groups, self.members, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        order = jnp.argsort(jnp.concatenate(self.members))
        return jax.tree.map(lambda *each: jnp.concatenate(each, axis=1)[:, order], *parts)


def _set_up_together(fields: Sequence[Field]) -> _Group:
    """One traced set-up for all. What they share stays concrete, and so keeps its resolution."""
    structure = jax.tree.structure(fields[0])
    columns = list(zip(*map(jax.tree.leaves, fields), strict=True))
    varying = {
        k: stacked(column)
        for k, column in enumerate(columns)
        if not is_concrete(column) or any(not np.array_equal(x, column[0]) for x in column[1:])
    }

    def set_up(own: dict[int, Any]) -> _Group:
        leaves = [own.get(k, column[0]) for k, column in enumerate(columns)]
        return _group(jax.tree.unflatten(structure, leaves)._plan())

    return jax.vmap(set_up, axis_size=len(fields))(varying)


def _batch_size(field: Field) -> int:
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(field)}
    # A field that came out of `vmap` has no set-up of its own yet.
    if len(sizes) != 1 or () in sizes or any(name.startswith("_plan") for name in vars(field)):
        raise ValueError(
            "fields must be a list of fields, or one field built under jax.vmap from parameters "
            f"that vary; got a single {type(field).__name__}. For K copies, pass [field] * K"
        )
    return sizes.pop()[0]


class Stacked(Field):
    """K fields of one shape, drawn independently along a leading axis: (..., K, *shape).

    Like fields are drawn by one batched program, so compiling takes no longer for more of them.
    Member k has the realisations that it has in `Joint` of the same list.

    Args:
        fields: A list of up to 2^20 fields, or one field built under `jax.vmap`.

    Examples:
        >>> array = jf.Grid(8, 0.5)
        >>> users = jf.Stacked([jf.DenseField(array, jf.VonMises(a, 20.0)) for a in (0.5, 1, 2)])
        >>> users.sample(jax.random.key(0), (10,)).shape
        (10, 3, 8)
    """

    fields: tuple[Field, ...] | Field

    def __init__(self, fields: Sequence[PyTree] | Field) -> None:
        checks.instance("fields", fields, list | tuple | Field, "a list of fields")
        count = _batch_size(fields) if isinstance(fields, Field) else len(fields)
        checks.whole_number("the number of fields", count, 1, MAX_MEMBERS)
        if not isinstance(fields, Field):
            fields = tuple(as_field(item, f"fields[{k}]") for k, item in enumerate(fields))
        super().__init__(fields=fields)
        self._prepare()

    def _make_plan(self) -> _StackedPlan:
        fields = self.fields
        if isinstance(fields, Field):
            members = [list(range(len(jax.tree.leaves(fields)[0])))]
            groups = [jax.vmap(lambda field: _group(field._plan()))(fields)]
        elif is_concrete(fields):
            single = [_group(field._plan()) for field in fields]
            members = like_groups(single)
            groups = [stacked([single[k] for k in own]) for own in members]
        else:
            members = like_groups(fields)
            groups = [_set_up_together([fields[k] for k in own]) for own in members]
        if len(groups) > 1:
            _check_same_draws(groups, members)
        plan = _StackedPlan(groups=groups, members=[np.array(own, np.int32) for own in members])
        checks.within_limit("the values of one draw", math.prod(plan.shape), 2**28, "stack fewer")
        return plan


def _check_same_draws(groups: list[_Group], members: list[list[int]]) -> None:
    def described(group: _Group) -> Any:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), group.plans)
        return jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", realisation_shapes(one))

    first, *others = map(described, groups)
    for other, own in zip(others, members[1:], strict=True):
        if other != first:
            raise ValueError(
                f"fields must all draw the same shape and type; fields[0] draws {first} and "
                f"fields[{own[0]}] draws {other}. Use Joint for unlike fields"
            )
