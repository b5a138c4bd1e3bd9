"""The released path of the metrics, which live in `jaxfade.metrics`."""

from jaxfade import (
    capacity,
    effective_degrees_of_freedom,
    histogram,
    outage,
    water_filling_capacity,
)

__all__ = [
    "capacity",
    "effective_degrees_of_freedom",
    "histogram",
    "outage",
    "water_filling_capacity",
]
