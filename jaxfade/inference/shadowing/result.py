"""What `fit_shadowing` returns."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.rounding import refuse_rounded
from jaxfade.core.warn import warn
from jaxfade.inference.findings import Finding
from jaxfade.inference.result import Outcome
from jaxfade.inference.shadowing.kriging import Prediction, Predictor
from jaxfade.inference.shadowing.survey import Estimate
from jaxfade.models.kernels import Exponential

MAX_TARGETS = 2**24


class ShadowingFit(Outcome):
    """gain = intercept_db - 10 exponent log10(distance) + shadowing + noise.

    Attributes:
        intercept_db: The mean gain at a distance of 1, in the unit of the positions.
        exponent: The path-loss exponent.
        sigma_db: The standard deviation of the shadowing.
        noise_db: That of the uncorrelated rest, such as fast fading.
        model: The shadowing's `Exponential` kernel, in the unit of the positions.
        log_likelihood: At the optimum; approximate beyond 1,500 distinct positions. None for a fit
            that allows for a floor.
        findings: A `Finding` for each sign that the model does not suit the data.
        lost: "logged" or "absent": how readings below the floor were treated. None without one.

    See `fit_shadowing` for an example.
    """

    intercept_db: Float[Array, ""]
    exponent: Float[Array, ""]
    sigma_db: Float[Array, ""]
    noise_db: Float[Array, ""]
    model: Exponential
    log_likelihood: Float[Array, ""] | None
    _errors: dict[str, Array]
    _predictor: Predictor
    # The predictor's positions are relative to this.
    _centre: Float[np.ndarray, " d"]
    findings: tuple[Finding, ...] = static()
    lost: str | None = static()

    def __str__(self) -> str:
        if not is_concrete(self):
            return repr(self)
        names = ("intercept_db", "exponent", "sigma_db", "noise_db", "length")
        lines = [f"{name} {getattr(self, name):.4g} +- {self._errors[name]:.2g}" for name in names]
        return "\n".join([*lines, *map(str, self.findings)])

    @property
    def length(self) -> Float[Array, ""]:
        """The shadowing's 1/e distance, in the unit of the positions."""
        return self.model.length

    @property
    def transmitter(self) -> Float[np.ndarray, " d"]:
        """The site, given or estimated, in NumPy float64."""
        return _on_host(self._centre) + _on_host(self._predictor.trend.site)

    def standard_errors(self) -> dict[str, Array]:
        """Those of intercept_db, exponent, sigma_db, noise_db, length and an estimated transmitter.

        1.96 of them make a 95% interval. They come from Fisher's matrix, or with a floor from a
        sandwich and a jackknife. Sigma and the length can be further above their estimates than
        below, and their errors are those of the upper side.
        """
        return dict(self._errors)

    def predict(self, positions: Float[ArrayLike, "*shape d"] | Grid) -> Prediction:
        """The gain at any places, given the readings: a radio map.

        With k the shadowing's covariances between a place and the readings, C those among the
        readings, r their residuals, X and x the regressors there and here, and V the covariance
        of the trend's parameters:

            mean = trend + k' C^-1 r
            variance = sigma^2 - k' C^-1 k + g' V g,  where g = x - X' C^-1 k

        Beyond 1,500 distinct places, each prediction uses up to 192 of them. The length and the
        two deviations count as known. Logged lost readings count as below the floor.

        Args:
            positions: Up to 2^24 places in the frame of the readings, or a `Grid`. Pass map
                coordinates as NumPy float64. If the readings have heights and these do not, each
                takes the height of the nearest reading.

        Returns:
            `.mean` in dB and `.variance` in dB^2, of shape `shape`, and `.chance_above(level_db)`.
            For a new reading, add `noise_db**2` to the variance. At the site itself both are NaN.
        """
        refuse_traced("predict", self, positions)
        size = positions.size if isinstance(positions, Grid) else 0
        checks.within_limit("the positions", size, MAX_TARGETS, "predict in parts")
        if isinstance(positions, Grid):
            positions = positions.positions().reshape(*positions.shape, -1)
        points, origin = np.asarray(checks.points("positions", positions)), _on_host(self._centre)
        shape, axes = points.shape[:-1], points.shape[-1]
        if axes not in (len(origin), min(len(origin), 2)) or not points.size:
            raise ValueError(
                f"positions must have shape (..., {len(origin)}) as the readings do, and not be "
                f"empty; got shape {points.shape}"
            )
        checks.within_limit("the positions", points.size / axes, MAX_TARGETS, "predict in parts")
        refuse_rounded("positions", positions, 0.01 * float(self.model.length))
        predictor = self._predictor
        if isinstance(predictor.points, jax.Array):
            predictor = jax.tree.map(_on_host, predictor)
        mean, variance = predictor(points.reshape(-1, axes) - origin[:axes])
        if np.isnan(mean).any():
            warn("positions holds the transmitter's own place, where the prediction is NaN")
        return Prediction(*(checks.on_device(part.reshape(shape)) for part in (mean, variance)))


def _on_host(array: checks.Numbers) -> np.ndarray:
    return np.asarray(array, bool if array.dtype == bool else float)


def refuse_traced(name: str, *values: Any) -> None:
    if not is_concrete(values):
        raise TypeError(f"{name} sorts its rows on the host, so it cannot run under jit or vmap")


def _reach(log_error: float) -> float:
    """The relative error of which 1.96 reach the top of a 95% interval for the logarithm."""
    return math.expm1(1.96 * log_error) / 1.96 if log_error < 20 else math.inf


def numbers_of(estimate: Estimate) -> dict[str, Any]:
    """The estimates and their errors, in the working precision."""
    trend, (length, *variances) = estimate.trend, estimate.spread
    deviations, of_variances = np.sqrt(variances), estimate.spread_errors[1:]
    of_trend = np.sqrt(np.diag(estimate.trend_covariance))
    relative = of_variances / (2 * deviations**2)
    relative[0] = _reach(relative[0])
    # A relative error would grow without limit as a deviation nears zero.
    of_deviations = np.minimum(deviations * relative, np.sqrt(of_variances))
    names = ("intercept_db", "exponent", "sigma_db", "noise_db")
    values = dict(zip(names, [*trend.line, *deviations], strict=True))
    errors = dict(zip(names, [*of_trend[:2], *of_deviations], strict=True))
    errors["length"] = length * _reach(estimate.spread_errors[0])
    if trend.free.any():
        errors["transmitter"] = np.bincount(
            np.flatnonzero(trend.free), of_trend[2:], len(trend.free)
        )
    losses = np.array(estimate.descent.losses)
    values |= {"log_likelihood": estimate.log_likelihood, "losses": losses, "_errors": errors}
    values = jax.tree.map(lambda value: checks.on_device(np.asarray(value)), values)
    return values | {
        "model": Exponential(length),
        "steps": jax.device_put(np.int32(len(losses) - 1)),
    }
