"""`jaxfade fit-shadowing`. It works in 64 bits, so that error bars can be trusted."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxfade import plot
from jaxfade.cli.results import prepare_outputs, with_error, write_outputs
from jaxfade.cli.shared import Report, given
from jaxfade.inference.fit_shadowing import ShadowingFit, fit_shadowing
from jaxfade.io.measurements import DriveTest, load_drive_test
from jaxfade.io.models import encode

_PLOTTED_ROWS = 3000


def _draw_drive_test(test: DriveTest, fit: ShadowingFit, left: Any, right: Any) -> None:
    distances = np.linalg.norm(test.positions - test.transmitter, axis=-1)
    line = float(fit.intercept_db) - 10 * float(fit.exponent) * np.log10(distances)
    left.semilogx(distances, test.gain_db, ".", markersize=2, label="measured", rasterized=True)
    ends = [distances.argmin(), distances.argmax()]
    left.semilogx(distances[ends], line[ends], label="fitted path loss")
    left.set(xlabel="distance (m)", ylabel="gain (dB)")
    left.legend()

    some = np.random.default_rng(0).permutation(len(line))[:_PLOTTED_ROWS]
    first, second = (some[index] for index in np.triu_indices(len(some), 1))
    apart = np.linalg.norm(test.positions[first] - test.positions[second], axis=-1)
    rest = (test.gain_db - line) / float(fit.sigma_db)
    edges = np.linspace(0, 4 * float(fit.model.length), 21)
    counts, lags, products = (
        np.histogram(apart, edges, weights=w)[0] for w in (None, apart, rest[first] * rest[second])
    )
    seen = counts > 0
    plot.correlation(
        (lags[seen] / counts[seen])[:, None], products[seen] / counts[seen], fit.model, ax=right
    )
    right.set_ylabel("covariance of the residuals over sigma_db squared")


@jax.enable_x64(True)
def shadowing(arguments: Namespace) -> Report:
    """Fit path loss, shadowing and noise to a drive test."""
    figure = prepare_outputs(arguments)
    columns = ("x", "y", "latitude", "longitude", "gain", "path_loss")
    options = given(
        arguments, *columns, "transmitter", "min_distance", "missing", "decimal", "encoding"
    )
    test = load_drive_test(arguments.file, **options)
    fit = fit_shadowing(*test)
    errors = fit.standard_errors()
    values = {
        name: getattr(fit, name) for name in ("intercept_db", "exponent", "sigma_db", "noise_db")
    }
    shown = values | {"length": fit.model.length}
    lines = [
        f"{len(test.gain_db):,} rows: {fit.message}",
        *(f"{name:<16}{with_error(value, errors[name])}" for name, value in shown.items()),
        f"log_likelihood  {fit.log_likelihood:.1f}",
        "The intercept is the gain at 1 m; the length is the 1/e distance in metres.",
    ]
    write_outputs(arguments, fit.model, figure, lambda *axes: _draw_drive_test(test, fit, *axes))
    fields = {
        "model": encode(fit.model),
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
    }
    return values | fields | {"standard_errors": errors, "rows": len(test.gain_db)}, lines
