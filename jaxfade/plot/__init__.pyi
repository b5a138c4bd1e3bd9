from .fields import realisation, shadow_map
from .models import correlation, factor, lattice_variances
from .studies import capacity

__all__ = [
    "capacity",
    "correlation",
    "factor",
    "lattice_variances",
    "realisation",
    "shadow_map",
]
