from .channels import delay_profile, doppler_spectrum, response
from .fields import realisation, shadow_map
from .models import correlation, factor, lattice_variances
from .studies import capacity

__all__ = [
    "capacity",
    "correlation",
    "delay_profile",
    "doppler_spectrum",
    "factor",
    "lattice_variances",
    "realisation",
    "response",
    "shadow_map",
]
