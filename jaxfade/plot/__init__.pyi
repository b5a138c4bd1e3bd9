from .fields import realisation, shadow_map
from .models import correlation, factor, lattice_variances

__all__ = [
    "correlation",
    "factor",
    "lattice_variances",
    "realisation",
    "shadow_map",
]
