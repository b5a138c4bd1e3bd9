"""The names that a model or a field of your own needs, and the checks that it should pass."""

from jaxfade.core.checks import parameter
from jaxfade.core.field import Field
from jaxfade.core.model import Model
from jaxfade.core.numerics import nan_unless
from jaxfade.core.plan import LinearPlan, Plan
from jaxfade.core.pytree import Domain, leaf, static
from jaxfade.core.stream import Stream
from jaxfade.extend.conformance import check_conformance

__all__ = [
    "Domain",
    "Field",
    "LinearPlan",
    "Model",
    "Plan",
    "Stream",
    "check_conformance",
    "leaf",
    "nan_unless",
    "parameter",
    "static",
]
