"""Latitudes and longitudes as metres on a plane that touches the WGS 84 ellipsoid."""

import numpy as np
from jaxtyping import Float

_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3
# Over this distance, the tangent plane shortens lengths by 0.1%.
FLAT_WITHIN = 300e3


def _earth_centred(degrees: Float[np.ndarray, "*shape 2"]) -> Float[np.ndarray, "*shape 3"]:
    latitude, longitude = np.moveaxis(np.radians(degrees), -1, 0)
    radius = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ring, height = radius * np.cos(latitude), radius * (1 - _ECCENTRICITY_SQUARED)
    return np.stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), height * np.sin(latitude)], -1
    )


def _east_north_up(origin: Float[np.ndarray, "2"]) -> Float[np.ndarray, "3 3"]:
    lat, lon = np.radians(origin)
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.array([east, north, np.cross(east, north)])


def to_metres(
    degrees: Float[np.ndarray, "*shape 2"], origin: Float[np.ndarray, "2"]
) -> Float[np.ndarray, "*shape 3"]:
    """Metres east, north and up from the origin."""
    return (_earth_centred(degrees) - _earth_centred(origin)) @ _east_north_up(origin).T


def to_degrees(
    metres: Float[np.ndarray, "2"], origin: Float[np.ndarray, "2"]
) -> Float[np.ndarray, "2"]:
    """The latitude and longitude of a place east and north of the origin."""
    drop = metres @ metres / (2 * _RADIUS)
    x, y, z = _earth_centred(origin) + np.append(metres, -drop) @ _east_north_up(origin)
    ring = np.hypot(x, y) * (1 - _ECCENTRICITY_SQUARED)
    return np.degrees([np.arctan2(z, ring), np.arctan2(y, x)])
