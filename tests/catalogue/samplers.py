"""The choice of a sampler, and fields at given positions."""

import jaxfade as jf
from tests.catalogue.basics import PLACES, PLANE
from tests.catalogue.spoilers import NOT_NEGATIVE, NUMBER, OBJECT, POSITIVE

CALLS = {
    "fading": lambda: {
        "geometry": (PLANE, OBJECT),
        "factor": (jf.Isotropic(), OBJECT),
        "tolerance": (1e-3, POSITIVE),
    },
    "ExactPlaneWaves.covering": lambda: {
        "positions": (PLACES, (*NUMBER, "number")),
        "factor": (jf.Isotropic(), OBJECT),
        "margin": (1, NOT_NEGATIVE),
    },
    "series.at": lambda: {"positions": (PLACES, (*NUMBER, "number"))},
}
