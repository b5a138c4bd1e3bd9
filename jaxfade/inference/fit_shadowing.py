"""Path loss, shadowing and noise from a drive test."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.grid import position_list
from jaxfade.core.linalg import blas_threads_for, log_determinant, whitener
from jaxfade.core.numerics import compiled, epsilon, safe_sqrt, standard_numerics, unfused
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.inference.fisher import gram, whitened_derivatives
from jaxfade.inference.minimise import Minimum, Search, Status, minimise, search_settings
from jaxfade.inference.result import Outcome
from jaxfade.inference.scene_fit import COLLAPSED_BELOW
from jaxfade.inference.vecchia import conditioning_blocks
from jaxfade.models.kernels import Exponential

MAX_ROWS = 2**20
_LEAST_PLACES = 6
# In lengths. The correlation there is below the rounding of float64.
_FARTHEST = 37.0
# The search stops at a gradient that is about this fraction of its statistical error.
_FLAT_FRACTION = 0.005


class ShadowingFit(Outcome):
    """gain = intercept_db - 10 exponent log10(distance) + shadowing + noise.

    Attributes:
        intercept_db: The mean gain at a distance of 1, in the unit of the positions.
        exponent: The path-loss exponent.
        sigma_db: The standard deviation of the shadowing.
        noise_db: That of the uncorrelated rest, such as fast fading.
        model: The shadowing's `Exponential` kernel, in the unit of the positions.
        log_likelihood: At the optimum; approximate beyond 1,500 distinct positions.

    See `fit_shadowing` for an example.
    """

    intercept_db: Float[Array, ""]
    exponent: Float[Array, ""]
    sigma_db: Float[Array, ""]
    noise_db: Float[Array, ""]
    model: Exponential
    log_likelihood: Float[Array, ""]
    _errors: dict[str, Array]

    def standard_errors(self) -> dict[str, Array]:
        """Those of intercept_db, exponent, sigma_db, noise_db and length, from Fisher's matrix."""
        return dict(self._errors)


class _Survey(Pytree):
    """Readings averaged by place and gathered in blocks, in units of order 1."""

    # Relative to each block's own centre, so that float32 holds them.
    offsets: Float[Array, "blocks d width"]
    # The two regressors, then the reading.
    columns: Float[Array, "blocks width 3"]
    # How many readings each place has; 0 pads.
    repeats: Float[Array, "blocks width"]
    scatter: Float[Array, ""]
    rows: Float[Array, ""]
    places: Float[Array, ""]
    given: int = static()

    def sum_over_blocks(self, function: Any) -> Any:
        blocks = self.offsets, self.columns, self.repeats
        parts = jax.lax.map(lambda block: function(*block), blocks)
        return jax.tree.map(lambda values: values.sum(axis=0), parts)


def _covariance(
    length: Array, signal: Array, noise: Array, offsets: Array, repeats: Array
) -> Array:
    used = repeats > 0

    def shared(rate: Array, signal: Array) -> Array:
        distances = safe_sqrt(sum((axis[:, None] - axis) ** 2 for axis in offsets))  # type: ignore[arg-type]
        # The cap keeps the factorisation clear of subnormal numbers, which are very slow.
        decay = jnp.exp(-jnp.minimum(distances * rate, _FARTHEST))
        return signal * decay * (used[:, None] * used)

    diagonal = jnp.where(used, noise / jnp.maximum(repeats, 1), 1)
    return unfused(shared, 1 / length, signal) + jnp.diag(diagonal)


def _split(params: Float[Array, "2"]) -> tuple[Array, Array, Array]:
    """The length, and the shares of shadowing and noise in the variance."""
    return (
        jnp.exp(params[0]),
        jax.nn.sigmoid(-params[1]),
        jax.nn.sigmoid(params[1]) + 300 * epsilon(),
    )


def _profile(params: Float[Array, "2"], survey: _Survey) -> tuple[Array, Array, Array, Array]:
    """The loss a row at the best line and total variance, then those two, and the line's Gram."""
    length, signal, noise = _split(params)

    def block(offsets: Array, columns: Array, repeats: Array) -> tuple[Array, Array]:
        # The trailing rows of the whitener are those of the conditional distribution.
        own = whitener(_covariance(length, signal, noise, offsets, repeats), survey.given)
        return log_determinant(own[:, survey.given :]), (own @ columns).T @ (own @ columns)

    log_size, products = survey.sum_over_blocks(block)
    line = jnp.linalg.solve(products[:2, :2], products[:2, 2])
    variance = (products[2, 2] - line @ products[:2, 2] + survey.scatter / noise) / survey.rows
    log_size += (survey.rows - survey.places) * jnp.log(noise)
    return jnp.log(variance) + log_size / survey.rows, line, variance, products[:2, :2]


@jax.custom_jvp
def _loss(params: Float[Array, "2"], survey: _Survey) -> Float[Array, ""]:
    return _profile(params, survey)[0]


@_loss.defjvp
@standard_numerics
def _loss_jvp(primals: tuple[Array, _Survey], tangents: Any) -> tuple[Array, Array]:
    # Forward mode over the two parameters stores nothing from block to block.
    params, survey = primals
    gradient, value = jax.jacfwd(lambda p: (_profile(p, survey)[0],) * 2, has_aux=True)(params)
    return value, gradient @ tangents[0]


@compiled("search")
def _search(
    survey: _Survey, starts: Float[Array, "starts 2"], search: Search
) -> tuple[Minimum, Any]:
    def loss(params: Array) -> Array:
        return _loss(params, survey)

    found = minimise(loss, starts[jnp.nanargmin(jax.lax.map(loss, starts))], search)
    _, line, variance, products = _profile(found.params, survey)
    length, signal, noise = _split(found.params)
    fitted = jnp.stack([length, jnp.sqrt(signal * variance), jnp.sqrt(noise * variance)])

    def information(offsets: Array, _: Array, repeats: Array) -> Array:
        def moments(logs: Array) -> tuple[Array, Array]:
            length, sigma, noise = jnp.exp(logs)
            return jnp.zeros_like(repeats), _covariance(
                length, sigma**2, noise**2, offsets, repeats
            )

        slopes = whitened_derivatives(moments, jnp.log(fitted))[1]
        return (gram(slopes) - gram(slopes[:, : survey.given, : survey.given])) / 2

    # Each repeated reading is one more look at the noise alone.
    fisher = survey.sum_over_blocks(information).at[2, 2].add(2 * (survey.rows - survey.places))
    return found, (line, products / variance, fitted, fisher)


def _checked(positions: Any, gain_db: Any, transmitter: Any) -> tuple[np.ndarray, np.ndarray]:
    """Positions relative to the transmitter, and gains, in float64."""
    if not is_concrete((positions, gain_db, transmitter)):
        raise TypeError(
            "fit_shadowing sorts its rows on the host, so it cannot run under jit or vmap"
        )
    points, gains = np.asarray(position_list(positions, 3)), checks.numbers("gain_db", gain_db)
    origin = checks.numbers(
        "transmitter", np.zeros(points.shape[1]) if transmitter is None else transmitter
    )
    if gains.size != len(points) or origin.shape != points.shape[1:]:
        raise ValueError(
            f"for positions of shape {points.shape}, gain_db must have shape ({len(points)},) and "
            f"transmitter ({points.shape[1]},); got {gains.shape} and {origin.shape}"
        )
    checks.within_limit("the rows", len(points), MAX_ROWS, "fit a subset")
    checks.finite("gain_db", gains)
    checks.finite("transmitter", origin)
    if getattr(positions, "dtype", None) == np.float32:
        rounding = np.spacing(np.float32(np.abs(points).max()))
        if rounding > 2e-5 * np.ptp(points, axis=0).max() > 0:
            raise ValueError(
                f"positions in float32 are rounded to {rounding:g} this far from the origin; pass "
                "the original NumPy float64 array"
            )
    offsets = points - origin
    if not offsets.any(axis=1).all():
        row = int(np.argmin(offsets.any(axis=1)))
        raise ValueError(f"positions[{row}] is at the transmitter, where path loss has no value")
    return np.asarray(offsets), np.asarray(gains).ravel()


@standard_numerics
def fit_shadowing(
    positions: Float[ArrayLike, "rows d"],
    gain_db: Float[ArrayLike, " rows"],
    transmitter: Float[ArrayLike, " d"] | None = None,
    *,
    max_steps: int | None = None,
) -> ShadowingFit:
    """Fit gain = intercept - 10 exponent log10(distance) + shadowing + noise by maximum likelihood.

    The shadowing has correlation exp(-r / length) and the noise is white. Positions may repeat.
    Up to 1,500 distinct ones the likelihood is exact. Beyond, it is Vecchia's approximation, with
    blocks of 16 places given 80 nearby predecessors, whose cost is linear in the rows.

    Args:
        positions: Up to 2^20 rows in any unit of length. Pass map coordinates as NumPy float64.
        gain_db: The measured gain or received power in dB: the negative of a path loss.
        transmitter: Its position. By default the origin.
        max_steps: By default 500.

    Examples:
        >>> places = np.random.default_rng(0).uniform(10, 1000, (300, 2))
        >>> shadow = jf.DenseField(places, jf.Exponential(50.0)).sample(jax.random.key(0))
        >>> gain = -30 * np.log10(np.hypot(*places.T)) + 2 * shadow
        >>> fit = jf.fit_shadowing(places, gain, (0, 0))
        >>> round(float(fit.exponent))
        3
    """
    offsets, gains = _checked(positions, gain_db, transmitter)
    _, first, place, repeats = np.unique(
        offsets, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    means = np.bincount(place.ravel(), gains) / repeats
    scatter = np.sum((gains - means[place.ravel()]) ** 2)
    # The order of first appearance, unlike sorted order, does not depend on the unit or origin.
    order = np.argsort(first)
    points, means, repeats = offsets[first[order]], means[order], repeats[order]
    distance_db = -10 * np.log10(np.linalg.norm(points, axis=1))
    if len(points) < _LEAST_PLACES or np.ptp(distance_db) < 1e-6:
        raise ValueError(
            f"positions must hold at least {_LEAST_PLACES} distinct places, at more than one "
            f"distance from the transmitter; got {len(points)} places"
        )

    # Removing the least-squares line first leaves numbers of order 1 for float32.
    centre, spread, extent = distance_db.mean(), distance_db.std(), np.ptp(points, axis=0).max()
    design = np.stack([np.ones(len(points)), (distance_db - centre) / spread], axis=1)
    rough = np.linalg.lstsq(design, means, rcond=None)[0]
    residuals = means - design @ rough
    unit = math.sqrt((repeats @ residuals**2 + scatter) / len(gains))
    if unit < 1e-9 * (np.abs(gains).max() + 1):
        raise ValueError(
            "gain_db lies exactly on a path-loss line, so there is no shadowing to fit"
        )
    members, given = conditioning_blocks(points)
    used = members >= 0
    local = (points[members] - points[members[:, given, None]]) * used[..., None] / extent
    survey = _Survey(
        offsets=local.swapaxes(1, 2),
        columns=np.column_stack([design, residuals / unit])[members] * used[..., None],
        repeats=repeats[members] * used,
        scatter=np.array(scatter / unit**2),
        rows=np.array(len(gains)),
        places=np.array(len(points)),
        given=given,
    )
    starts = np.column_stack([np.log(np.geomspace(1e-4, 0.3, 8)), np.zeros(8)])
    survey = jax.tree.map(checks.on_device, survey)
    search = search_settings(None, max_steps)._replace(flat=_FLAT_FRACTION / len(gains) ** 0.5)
    with blas_threads_for(members.shape[1]):
        found, estimates = _search(survey, checks.on_device(starts), search)
        line, line_fisher, fitted, fisher = (np.asarray(value, float) for value in estimates)

    to_decibels = np.array([[1, -centre / spread], [0, 1 / spread]])
    values = np.append(to_decibels @ (rough + unit * line), fitted * [extent, unit, unit])
    line_variances = np.diag(to_decibels @ np.linalg.inv(line_fisher) @ to_decibels.T)
    errors = np.append(unit * np.sqrt(line_variances), values[2:] * _log_errors(fisher))
    names = ("intercept_db", "exponent", "length", "sigma_db", "noise_db")
    named = dict(zip(names, map(checks.on_device, values), strict=True))
    constant = len(gains) * (1 + math.log(2 * math.pi * unit**2)) + np.log(repeats).sum()
    return ShadowingFit(
        model=Exponential(named.pop("length")),
        **named,
        log_likelihood=-(len(gains) * found.loss + float(constant)) / 2,
        losses=found.losses,
        steps=found.steps,
        _status=jnp.where(fitted[1] ** 2 < COLLAPSED_BELOW, int(Status.UNCORRELATED), found.status),
        _errors=dict(zip(names, map(checks.on_device, errors), strict=True)),
    )._reported()


def _log_errors(fisher: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3"]:
    """Relative standard errors, which are infinite where the data says nothing."""
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-60))
    values, vectors = np.linalg.eigh(fisher / scale / scale[:, None])
    null = values < 100 * epsilon()
    variances = vectors[:, ~null] ** 2 @ (1 / values[~null])
    return np.where(
        np.sum(vectors[:, null] ** 2, axis=1) > 1e-4, np.inf, np.sqrt(variances) / scale
    )
