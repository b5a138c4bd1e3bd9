"""Plots of the results of studies."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfade.core import checks
from jaxfade.montecarlo.result import MonteCarloResult
from jaxfade.plot.canvas import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def capacity(
    snr_db: Float[ArrayLike, " snrs"],
    curve: MonteCarloResult,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A curve from `ergodic_capacity` over the SNR in dB, with bars of one standard error.

    Examples:
        >>> curve = jf.MonteCarloResult(np.array([1.7, 5.5]), np.array([0.1, 0.2]), 100, 0)
        >>> jf.plot.capacity([0, 10], curve).get_xlabel()
        'SNR (dB)'
    """
    levels = np.atleast_1d(checks.numbers("snr_db", snr_db))
    checks.finite("snr_db", levels)
    checks.instance("curve", curve, MonteCarloResult, "a result of ergodic_capacity")
    mean, error = np.atleast_1d(curve.mean, curve.standard_error)
    if levels.ndim != 1 or mean.shape != levels.shape:
        raise ValueError(
            f"snr_db and the curve must be vectors of one length; got shapes {levels.shape} and "
            f"{mean.shape}. For a link over time or frequency, use average=True"
        )
    ax, order = axes_or_new(ax), np.argsort(levels)
    ax.errorbar(levels[order], mean[order], error[order], marker=".", capsize=3, label=label)
    ax.set(xlabel="SNR (dB)", ylabel="ergodic capacity (bit/s/Hz)")
    if label is not None:
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
    return ax
