"""What fits to array data add."""

import numpy as np

import jaxfade as jf
from tests.catalogue.basics import PLANE
from tests.catalogue.spoilers import INDEX, NOT_NEGATIVE, OBJECT, VECTOR

CALLS = {
    "RicianModel": lambda: {
        "scatter": (jf.Isotropic(), OBJECT),
        "direction": ([0, 0, 1], VECTOR),
        "k_factor": (3, NOT_NEGATIVE),
    },
    "fit_each": lambda: {
        "fit": (jf.fit_clusters, OBJECT),
        "positions": (PLANE, ("text",)),
        "samples": (np.ones((2, 3, 12), complex), ("text",)),
        "axis": (1, INDEX),
        "progress": (False, OBJECT),
    },
}
UNCHECKED = {"Finding"}
