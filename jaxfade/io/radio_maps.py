"""Radio maps over the area of a drive test, and their files."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import scipy.io
from jaxtyping import Float

from jaxfade.core.atomic import PathLike, atomic_write
from jaxfade.core.grid import product_points
from jaxfade.inference.fit_shadowing import ShadowingFit
from jaxfade.io.drive_tests import DriveTest

FORMAT, VERSION = "jaxfade-radio-map", 1
SUFFIXES = (".npz", ".mat")
MAX_POINTS = 3600
_MARGIN = 0.05


class RadioMap(NamedTuple):
    """The entries of a file, by these names. Entry [i, j] of a map is at (x[i], y[j])."""

    x: Float[np.ndarray, " nx"]
    y: Float[np.ndarray, " ny"]
    mean_db: Float[np.ndarray, "nx ny"]
    deviation_db: Float[np.ndarray, "nx ny"]
    chance_above: Float[np.ndarray, "nx ny"]
    level_db: float
    noise_db: float
    transmitter: Float[np.ndarray, " d"]
    origin_deg: Float[np.ndarray, "2"] | None

    @classmethod
    def around(cls, test: DriveTest, fit: ShadowingFit, points: int, level_db: float) -> Self:
        """A map of square cells that covers the readings, with `points` along its longer side."""
        low, high = test.positions[:, :2].min(axis=0), test.positions[:, :2].max(axis=0)
        sides = high - low + 2 * _MARGIN * max(high - low)
        step, axes = sides.max() / points, []
        for middle, side, site in zip((low + high) / 2, sides, fit.transmitter, strict=False):
            count = max(round(side / step), 2)
            axis = middle + step * (np.arange(count) - (count - 1) / 2)
            # The site goes on a corner of the cells, as path loss has no value there.
            axes.append(axis + (site - axis[0]) % step - step / 2)
        gain = fit.predict(product_points(axes))
        layers = gain.mean, np.sqrt(gain.variance), gain.chance_above(level_db)
        (x, y), (mean, deviation, chance) = axes, np.array(layers, np.float32)
        noise = float(fit.noise_db)
        return cls(x, y, mean, deviation, chance, level_db, noise, fit.transmitter, test.origin)

    def save(self, path: PathLike) -> None:
        entries = {"format": FORMAT, "version": VERSION} | self._asdict()
        entries = {name: value for name, value in entries.items() if value is not None}
        with atomic_write(path) as file:
            if Path(path).suffix.lower() == ".mat":
                scipy.io.savemat(file, entries)
            else:
                np.savez(file, **entries)  # type: ignore[arg-type]
