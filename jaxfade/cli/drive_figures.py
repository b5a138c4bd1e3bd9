"""The figure of `jaxfade fit-shadowing`."""

from typing import Any

import numpy as np

from jaxfade import plot
from jaxfade.inference.fit_shadowing import ShadowingFit
from jaxfade.io.drive_tests import DriveTest
from jaxfade.io.radio_maps import RadioMap
from jaxfade.plot.canvas import show_image

_PAIRED_ROWS = 3000
_DOTS: dict[str, Any] = {"markersize": 4, "markeredgewidth": 0, "rasterized": True}


def _path_loss(
    ax: Any, distances: np.ndarray, gains: np.ndarray, line: np.ndarray, floor_db: float | None
) -> None:
    ax.semilogx(distances, gains, ".", label="measured", **_DOTS)
    ends = [distances.argmin(), distances.argmax()]
    ax.semilogx(distances[ends], line[ends], label="fitted path loss")
    if floor_db is not None:
        ax.axhline(floor_db, color="0.5", linestyle=":", label="floor")
    if floor_db is not None and (lost := distances[np.isnan(gains)]).size:
        ax.semilogx(lost, np.full(len(lost), floor_db), "v", color="0.3", label="lost", **_DOTS)
    ax.set(xlabel="distance (m)", ylabel="gain (dB)")
    ax.legend(loc="upper right")


def _ground(ax: Any, places: np.ndarray, site: np.ndarray) -> None:
    """Label a plan view, and mark the site unless it is so far that the route would vanish."""
    if np.linalg.norm(site[:2] - places.mean(axis=0)) < 3 * np.ptp(places, axis=0).max():
        ax.plot(*site[:2], "k^", markeredgecolor="w", markersize=9)
    ax.set(xlabel="x (m)", ylabel="y (m)")


def _covariance(ax: Any, places: np.ndarray, residuals: np.ndarray, fit: ShadowingFit) -> None:
    some = np.random.default_rng(0).permutation(len(places))[:_PAIRED_ROWS]
    first, second = (some[index] for index in np.triu_indices(len(some), 1))
    apart = np.linalg.norm(places[first] - places[second], axis=-1)
    products = residuals[first] * residuals[second] / float(fit.sigma_db) ** 2
    edges = np.linspace(0, 4 * float(fit.model.length), 21)
    counts, lags, sums = (np.histogram(apart, edges, weights=w)[0] for w in (None, apart, products))
    if (seen := counts > 0).any():
        plot.correlation(
            lags[seen, None] / counts[seen, None], sums[seen] / counts[seen], fit.model, ax=ax
        )
    ax.set_ylabel("residuals' covariance / sigma²")
    if fit.lost:
        ax.set_title("the floor distorts the measured values", fontsize="medium")


def _maps(axes: list[Any], radio_map: RadioMap, route: np.ndarray) -> None:
    x, y = radio_map.x, radio_map.y
    half = (x[1] - x[0]) / 2
    extent = x[0] - half, x[-1] + half, y[0] - half, y[-1] + half
    layers: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "mean gain (dB)": (radio_map.mean_db, {}),
        "its deviation (dB)": (radio_map.deviation_db, {"cmap": "magma"}),
        f"chance above {radio_map.level_db:g} dB": (
            radio_map.chance_above,
            {"cmap": "RdYlBu", "vmin": 0, "vmax": 1},
        ),
    }
    for ax, (name, (values, style)) in zip(axes, layers.items(), strict=True):
        show_image(ax, values, extent, name, **style)
        shade = "w" if values is radio_map.deviation_db else "k"
        ax.plot(
            *route.T, ".", color=shade, **_DOTS | {"markersize": min(4, 100 / len(route) ** 0.5)}
        )
        _ground(ax, route, radio_map.transmitter)


def draw_fit(
    test: DriveTest,
    fit: ShadowingFit,
    floor_db: float | None,
    radio_map: RadioMap | None,
    *axes: Any,
) -> None:
    """Readings and line, residuals over the ground and their covariance; below them any map."""
    figure, route = axes[0].figure, test.positions[:, :2]
    if radio_map is not None:
        figure.set_figheight(2 * figure.get_figheight())
        cells = figure.add_gridspec(2, 3)
        for column, ax in enumerate(axes):
            ax.set_subplotspec(cells[0, column])
        _maps([figure.add_subplot(cells[1, column]) for column in range(3)], radio_map, route)
    distances = np.linalg.norm(test.positions - fit.transmitter, axis=-1)
    line = float(fit.intercept_db) - 10 * float(fit.exponent) * np.log10(distances)
    _path_loss(axes[0], distances, test.gain_db, line, floor_db)

    heard = test.gain_db >= (-np.inf if floor_db is None else floor_db)
    residuals = (test.gain_db - line)[heard]
    limit = np.quantile(abs(residuals), 0.99)
    style = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit, "linewidths": 0, "rasterized": True}
    dots = axes[1].scatter(
        *route[heard].T, c=residuals, s=np.clip(20_000 / len(route), 2, 20), **style
    )
    figure.colorbar(dots, ax=axes[1], label="residual (dB)")
    axes[1].set_aspect("equal", "datalim")
    _ground(axes[1], route, fit.transmitter)
    _covariance(axes[2], test.positions[heard], residuals, fit)
