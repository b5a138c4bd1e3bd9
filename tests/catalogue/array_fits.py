"""What fits to array data add."""

import jaxfade as jf
from tests.catalogue.spoilers import NOT_NEGATIVE, OBJECT, VECTOR

CALLS = {
    "RicianModel": lambda: {
        "scatter": (jf.Isotropic(), OBJECT),
        "direction": ([0, 0, 1], VECTOR),
        "k_factor": (3, NOT_NEGATIVE),
    },
}
UNCHECKED = {"Finding"}
