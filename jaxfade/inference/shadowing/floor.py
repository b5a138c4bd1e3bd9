"""Which readings a receiver's sensitivity has cut off, and at what level."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool


class Floor(NamedTuple):
    """The level below which readings are lost, and the rows that stand for lost ones."""

    level: float
    lost: Bool[np.ndarray, " rows"]


def resolution(readings: np.ndarray) -> float:
    """The step to which readings were rounded, or a tiny one if they were not."""
    steps = np.diff(np.unique(readings))
    return float(np.median(steps)) if len(steps) else 0.0


def apply_floor(gains: np.ndarray, floor_db: float, lost: str | None) -> tuple[np.ndarray, Floor]:
    """The rows to fit, and their floor."""
    # A gain that has been through float32 may miss the floor that it equals.
    gains = np.where(abs(gains - floor_db) < 1e-4, floor_db, gains)
    below, equal = np.isnan(gains) | (gains < floor_db), gains == floor_db
    levels, counts = np.unique(gains[gains > floor_db], return_counts=True)
    if len(levels) < 3:
        raise ValueError(
            f"floor_db={floor_db:g} leaves {counts.sum()} readings above it. It is in the unit of "
            "the gains, so negate the largest path loss"
        )
    usual = counts[:3].mean()
    piled = equal.sum() > 1.5 * usual + 3 * usual**0.5
    if lost is None and len(np.unique(gains[gains < floor_db])) > 1:
        raise ValueError(
            f"{np.sum(gains < floor_db)} readings lie below floor_db={floor_db:g}. Say whether "
            "every attempt has a row, with lost='logged', or weak ones are missing, with "
            "lost='absent' (--lost)"
        )
    logged = lost == "logged" or (lost is None and (piled or below.any()))
    missed = below | (equal & (logged or piled))
    # Rounded readings were cut half a step below the lowest that survived.
    lowest, step = gains[~missed].min(), resolution(gains[~missed])
    level = lowest - step / 2 if lowest - floor_db < 1.01 * step else floor_db
    kept = ~missed | logged
    return kept, Floor(float(level), missed[kept])
