"""The choice of a sampler."""

import jaxfade as jf
from tests.catalogue.basics import PLANE
from tests.catalogue.spoilers import OBJECT, POSITIVE

CALLS = {
    "fading": lambda: {
        "geometry": (PLANE, OBJECT),
        "factor": (jf.Isotropic(), OBJECT),
        "tolerance": (1e-3, POSITIVE),
    },
}
