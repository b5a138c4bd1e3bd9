"""Realisations of a Wold field, their errors, and whether a fitted field suits them."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float

from jaxfade.core import checks
from jaxfade.fields.wold import WoldField
from jaxfade.inference.array_data import Snapshots
from jaxfade.inference.bounds import bound_for
from jaxfade.inference.dependence import repeat_findings
from jaxfade.inference.errors import Errors
from jaxfade.inference.findings import Finding
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.host import fetched, whitener
from jaxfade.inference.information import unit_moments
from jaxfade.inference.jackknife import scatter_of
from jaxfade.inference.parameters import parameters
from jaxfade.inference.scores import MAX_GROUPS

# With fewer realisations than this, the errors rest on the innovations at single points.
_MANY = 12
_FALSE_ALARM = 1e-5
_SIGMAS = 5.5
_NEAR = 2
_LEAST_VARIANCE = 1e-5
_BLOCK_ROWS = 64


def _power_spectrum(
    stacked: Float[np.ndarray, "k m"], mask: Bool[np.ndarray, "s t"]
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of |Y|^2 and of Y^2 over rows [Re y, Im y], for DFTs Y on a grid of half bins."""
    power, pseudo = (np.zeros([2 * n for n in mask.shape], kind) for kind in (float, complex))
    for block in np.array_split(stacked, -(-len(stacked) // _BLOCK_ROWS)):
        real, imaginary = np.split(block, 2, axis=-1)
        values = np.zeros((len(block), *mask.shape), complex)
        values[:, mask] = real + 1j * imaginary
        squares = scipy.fft.fft2(values, power.shape) ** 2
        power, pseudo = power + np.abs(squares).sum(axis=0), pseudo + squares.sum(axis=0)
    return power, pseudo


def _of_spectrum(
    whitening: np.ndarray, innovations: np.ndarray, mask: np.ndarray, looks: float
) -> Iterator[Finding]:
    # Each ratio is the output of a filter matched to one frequency, over its expected power.
    (expected, pseudo), solved = _power_spectrum(whitening, mask), innovations @ whitening
    coherent = looks * _power_spectrum(solved.mean(axis=0, keepdims=True), mask)[0]
    # Where the field is not circular, the tail is that of its stronger part.
    coherent /= expected + np.abs(pseudo)
    if coherent.max() > math.log(mask.sum() / _FALSE_ALARM):
        peak = np.unravel_index(coherent.argmax(), coherent.shape)
        omega, nu = (scipy.fft.fftfreq(n)[k] for n, k in zip(coherent.shape, peak, strict=True))
        yield Finding(
            "unexplained_power" if omega or nu else "nonzero_mean",
            f"the residuals hold a wave at the frequency ({omega:.3f}, {nu:.3f})",
            "add a Harmonic there, or start one there",
        )
        return
    ratios = _power_spectrum(solved, mask)[0] / expected / len(solved)
    near = np.arange(-_NEAR, _NEAR + 1)
    left = np.abs(scipy.fft.ifft2(ratios - 1)).take(near, 0, mode="wrap").take(near, 1, mode="wrap")
    if left.max() > max(_SIGMAS * math.sqrt(1.5 / mask.sum() / looks), 0.05):
        lag = tuple(near[list(np.unravel_index(left.argmax(), left.shape))].tolist())
        yield Finding(
            "unexplained_power",
            f"the whitened residuals' covariance is off by {left.max():.2f} at the lag {lag}",
            "give the MovingAverage a tap there, add a component, or hold less fixed",
        )


def _of_trend(innovations: np.ndarray, mask: np.ndarray, looks: float) -> Iterator[Finding]:
    powers = np.mean(innovations**2, axis=0)
    for axis, places in enumerate(np.tile(np.nonzero(mask), 2)):
        if np.ptp(places):
            centred = (places - places.mean()) / np.ptp(places)
            change = centred @ powers / (centred @ centred) / powers.mean()
            if abs(change) > max(_SIGMAS * math.sqrt(2 / looks / (centred @ centred)), 0.2):
                yield Finding(
                    "drift",
                    f"along axis {axis} the residuals' power changes by {change:+.0%} of its mean",
                    "fit a part of the field with mask=, or divide the trend out",
                )


def _of_variances(field: WoldField, fixed: tuple[str, ...], unit: float) -> Iterator[Finding]:
    listed = {item.name: item for item in parameters(field, fixed)}
    for index in range(len(field.components)):
        parts = [listed.get(f"components[{index}].{part}_variance") for part in ("real", "imag")]
        if all(p and p.free and float(p.value) < _LEAST_VARIANCE * unit for p in parts):
            yield Finding(
                "at_limit",
                f"the variances of components[{index}] ran to 0",
                "fit a field without it",
            )


class WoldData(Snapshots):
    """Realisations as rows of [Re y, Im y] at the observed points."""

    rows: Float[Array, "t m"]

    def bound(self, subject: WoldField, fixed: tuple[str, ...]) -> CramerRaoBound:
        return bound_for(subject, None, checks.on_device(np.array(float(len(self.rows)))), fixed)

    def errors(self, bound: CramerRaoBound) -> Errors:
        count, points = len(self.rows), self.rows.shape[1] // 2
        labels, repeats = self.labels_and_repeats()
        labels = labels[:, None]
        if count < _MANY:
            # A point's two parts, in all realisations, make one group.
            places = np.arange(points, dtype=np.int32) // (points // MAX_GROUPS + 1)
            labels = np.tile(places, (count, 2))
        scatter = scatter_of(bound, None, self.rows, labels)
        return Errors(bound=bound, scatter=scatter, repeats=repeats)

    def effective_snapshots(self, subject: WoldField) -> float:
        return len(self.rows) / self.grouping.repeats

    def findings(
        self, subject: WoldField, fixed: tuple[str, ...], at_optimum: bool
    ) -> list[Finding]:
        found = repeat_findings(self.grouping)
        if at_optimum:
            mean, covariance, unit = fetched(unit_moments(subject, None))
            whitening = whitener(covariance)
            innovations = (fetched(self.rows) / np.sqrt(unit) - mean) @ whitening.T
            looks, mask = self.effective_snapshots(subject), subject.mask
            found += _of_spectrum(whitening, innovations, mask, looks)
            found += [
                *_of_trend(innovations, mask, looks),
                *_of_variances(subject, fixed, float(unit)),
            ]
        return found
