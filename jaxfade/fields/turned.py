"""A quadrature is cheapest along its own x axis, so a long track gets axes of its own."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfade.core.pytree import static
from jaxfade.models.factor import Factor
from jaxfade.models.quadrature import Rule, Waves

Axes = tuple[tuple[float, ...], ...]


def along_track(points: Float[np.ndarray, "n 3"]) -> Axes | None:
    """Axes as columns, the first along the points; None if x, y and z are as good."""
    centred = points - points.mean(axis=0)
    along = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    # The signs of eigenvectors are arbitrary, and a key's realisation must not be.
    along *= np.sign(along @ [1, 1e-3, 1e-6] or 1)
    aside = np.cross([0, 0, 1] if abs(along[2]) < 0.9 else [0, 1, 0], along)
    aside /= np.linalg.norm(aside)
    axes = np.stack([along, aside, np.cross(along, aside)], axis=1)
    plain, turned = (np.hypot(*np.ptp(p, axis=0)[1:]) for p in (centred, centred @ axes))
    return tuple(map(tuple, axes.tolist())) if turned + 0.5 < 0.7 * plain else None


class Turned(Factor):
    """A factor's waves in the coordinates of other axes."""

    factor: Factor
    axes: Axes = static()

    @property
    def _covers_sphere(self) -> bool:
        return self.factor._covers_sphere

    @property
    def _may_be_rough(self) -> bool:
        return self.factor._may_be_rough

    def _waves(self, rule: Rule) -> Waves:
        axes = jnp.asarray(self.axes)
        waves = self.factor._waves(rule._replace(directions=rule.directions @ axes.T))
        return waves._replace(directions=waves.directions @ axes, anchors=waves.anchors @ axes)
