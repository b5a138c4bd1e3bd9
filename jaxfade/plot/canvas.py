"""What the plots have in common."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfade.io.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RANGE_DB = 40


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "plotting").subplots(layout="constrained")[1]


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def show_image(
    ax: "Axes", values: np.ndarray, extent: Sequence[float], label: str, **style: Any
) -> None:
    image = ax.imshow(values.T, origin="lower", extent=tuple(extent), **style)  # type: ignore[arg-type]
    ax.figure.colorbar(image, ax=ax, label=label)
