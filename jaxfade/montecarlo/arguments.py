"""The arguments that every kind of study takes."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfade.core import checks
from jaxfade.core.closure import Captured, capture
from jaxfade.core.plan import Plan, realisation_shapes
from jaxfade.core.stream import MAX_INDEX
from jaxfade.core.warn import warn


def check_count(count: Any) -> int:
    """A number of realisations, which may come as a whole float such as 1e9."""
    whole = int(count) if isinstance(count, float | np.floating) and count.is_integer() else count
    return checks.whole_number("count", whole, 1, MAX_INDEX)


def read_metric(
    metric: Any, plan: Plan, name: str = "metric", derivatives: bool = False
) -> Captured:
    """A user's function of one realisation, as it is now."""
    checks.instance(name, metric, Callable, "a function of one realisation")
    captured = capture(metric, realisation_shapes(plan), derivatives=derivatives)
    if captured.has_fixed_randomness:
        warn(
            f"{name} draws from a key of its own, so every realisation gets the same numbers and "
            "the standard error leaves them out; put Noise or RandomKey among the fields, or, if "
            f"they are meant to be fixed, draw them outside the {name}"
        )
    if not sum(shape.size for shape in jax.tree.leaves(captured.shapes)):
        raise ValueError(f"{name} must return at least one number; got nothing")
    return captured
