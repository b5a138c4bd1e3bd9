"""Fitted values at the edge of what their data can show, and lengths in the wrong unit."""

import math
from typing import Any

import numpy as np

from jaxfade.core.model import Model
from jaxfade.inference.findings import UNIT_OF_POSITIONS, Finding
from jaxfade.inference.parameters import parameters

_LEAST_WEIGHT = 1e-3
# The loss of correlation across all lags, or what is left of it at the shortest, that cannot be
# told from none.
_UNSEEN = 1e-3
_SMOOTHEST = 50.0
# In wavelengths. An array of smaller span has no beams to speak of.
_SMALLEST_SPAN = 0.25
_USUAL_SPACING = (0.2, 5.0)


def _limit(name: str, value: np.ndarray, spacing: float, span: float) -> tuple[str, str] | None:
    """What it means that the parameter of this name is where it is, and what to try."""
    single = "the cluster is a single wave to this array, so read its spread as an upper limit"
    if name in ("weights", "powers") and value.min() < _LEAST_WEIGHT:
        return f"component {value.argmin()} has no power", "fit a model without it"
    if name == "concentration" and value * _UNSEEN > 2 * (math.pi * span) ** 2:
        return single, "use a PlaneWave, fewer clusters or a line of sight"
    if name == "spread" and 2 * (math.pi * span * value) ** 2 < _UNSEEN:
        return single, "use a PlaneWave"
    if name == "length" and value.min() < spacing / -math.log(_UNSEEN):
        return "even the nearest places are uncorrelated", "measure at places closer together"
    if name == "length" and value.max() * _UNSEEN > span:
        return "even the farthest places are alike", "subtract the mean, or measure a larger area"
    if name == "smoothness" and value > _SMOOTHEST:
        return "the kernel is as smooth as a Gaussian one", "fit a Gaussian kernel"
    return None


def limit_findings(
    model: Any, fixed: tuple[str, ...], spacing: float, span: float
) -> list[Finding]:
    """The free parameters that ran to a limit, for lags from about `spacing` to `span`."""
    found = []
    for item in parameters(model, fixed, strict=False):
        value = np.asarray(item.value)
        limit = _limit(item.name.rpartition(".")[2], value, spacing, span) if span else None
        if item.free and limit:
            shown = ", ".join(f"{entry:.3g}" for entry in value.ravel())
            found.append(
                Finding("at_limit", f"{item.name} ran to a limit, {shown}: {limit[0]}", limit[1])
            )
    return found


def unit_findings(model: Model, spacing: float, span: float, misfits: bool) -> list[Finding]:
    """Doubt that lengths are wavelengths: if they are tiny, or odd and the model misfits."""
    odd = not _USUAL_SPACING[0] <= spacing <= _USUAL_SPACING[1]
    if not (model._is_spectral and span and (span < _SMALLEST_SPAN or (odd and misfits))):
        return []
    return [
        Finding(
            UNIT_OF_POSITIONS,
            f"the antennas are {spacing:.2g} wavelengths apart, and span {span:.2g}",
            "if their positions are in metres or another unit, divide them by the wavelength "
            "(Grid.from_metres; --frequency)",
        )
    ]
