"""The components of a two-dimensional Wold decomposition, after Francos."""

import math
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxfade.core import checks
from jaxfade.core.numerics import (
    nan_unless,
    phasor,
    safe_sqrt,
    squared_magnitude,
    standard_numerics,
    unfused,
)
from jaxfade.core.pytree import Domain, Pytree, leaf, static
from jaxfade.core.stream import Stream

MAX_OFFSET = 64
Shape = tuple[int, ...]


def _complex_parameter(name: str, value: Any, shape: tuple[int, ...] | None = ()) -> Array:
    return checks.parameter(
        name, checks.numbers(name, value, complex_ok=True) + 0j, shape, complex_ok=True
    )


def _integer_pair(name: str, value: Any) -> tuple[int, int]:
    pair = [
        checks.whole_number(name, n, -MAX_OFFSET, MAX_OFFSET) for n in checks.as_sequence(value)
    ]
    if len(pair) != 2:
        raise ValueError(f"{name} must be a pair of integers; got {value}")
    return pair[0], pair[1]


class FilteredNoise(Pytree):
    """White noise with independent real and imaginary parts, through a finite filter."""

    real_variance: Float[Array, ""] = leaf(Domain.POSITIVE)
    imag_variance: Float[Array, ""] = leaf(Domain.POSITIVE)

    def __init__(self, real_variance: ArrayLike, imag_variance: ArrayLike, **rest: Any) -> None:
        super().__init__(
            real_variance=checks.parameter("real_variance", real_variance, minimum=0),
            imag_variance=checks.parameter("imag_variance", imag_variance, minimum=0),
            **rest,
        )

    def _filter(self) -> tuple[Int[np.ndarray, "taps d"], Complex[Array, " taps"]]:
        """The offsets and the taps, the implied first one included."""
        raise NotImplementedError

    def _moments(
        self, first: Int[Array, "... 2"], second: Int[Array, "... 2"]
    ) -> tuple[Array, Array]:
        """E[y(first) conj(y(second))] and E[y(first) y(second)]."""
        raise NotImplementedError

    def _draw(self, stream: Stream, shape: Shape) -> Complex[Array, "batch *shape"]:
        raise NotImplementedError

    def _in_units_of(self, power: Float[Array, ""]) -> Self:
        real, imag = self.real_variance / power, self.imag_variance / power
        return self._replace(real_variance=real, imag_variance=imag)

    def _variances(self) -> tuple[Array, Array]:
        valid = (self.real_variance >= 0) & (self.imag_variance >= 0)
        return nan_unless(valid, self.real_variance), nan_unless(valid, self.imag_variance)

    def _filter_moments(self, lags: list[Int[Array, "..."]]) -> tuple[Array, Array]:
        offsets, taps = self._filter()
        real, imag = self._variances()
        # The table's border stays zero and serves every longer lag.
        reach = np.ptp(offsets, axis=0) + 1
        places = tuple(np.moveaxis(offsets[:, None] - offsets + reach, -1, 0))
        index = tuple(jnp.clip(lag, -n, n) + n for lag, n in zip(lags, reach.tolist(), strict=True))
        table = jnp.zeros(2 * reach + 1, taps.dtype).at[places]
        hermitian = table.add(taps[:, None] * jnp.conj(taps)) * (real + imag)
        return hermitian[index], (table.add(taps[:, None] * taps) * (real - imag))[index]

    def _filtered(self, stream: Stream, shape: Shape) -> Complex[Array, "batch *shape"]:
        offsets, taps = self._filter()
        extended = np.add(shape, np.ptp(offsets, axis=0)).tolist()
        white = stream.normal(math.prod(extended)).reshape(-1, *extended)
        real, imag = self._variances()
        total = jnp.where(real + imag == 0, 1, real + imag)
        noise = white.real * safe_sqrt(real / total) + 1j * white.imag * safe_sqrt(imag / total)
        result: Any = 0
        for tap, corner in zip(taps, offsets.max(axis=0) - offsets, strict=True):
            result += tap * noise[:, *(slice(c, c + n) for c, n in zip(corner, shape, strict=True))]
        return jnp.sqrt(2 * total) * result

    def _density(self, frequencies: Float[Array, "*shape d"]) -> Float[Array, "*shape"]:
        offsets, taps = self._filter()
        response = phasor(-frequencies @ checks.on_device(offsets.T)) @ taps
        return sum(self._variances()) * squared_magnitude(response)


def frequency_pairs(frequencies: Any) -> Float[Array, "*shape 2"]:
    """Checked frequencies (omega, nu)."""
    checked = checks.parameter("frequencies", frequencies, None)
    if checked.shape[-1:] != (2,):
        raise ValueError(f"frequencies must have shape (..., 2); got shape {checked.shape}")
    return checked


class MovingAverage(FilteredNoise):
    """The purely indeterministic part: w(n, m) = sum of b(k, l) u(n - k, m - l).

    Args:
        taps: Maps (k, l), each within 64, to b(k, l). b(0, 0) = 1 is implied, so {} is white noise.
        real_variance: The variance of the real part of the white noise u.
        imag_variance: That of its imaginary part.

    Examples:
        >>> print(jf.MovingAverage({(0, 1): 0.5}, 1.0, 3.0).spectral_density([0.0, 0.0]))
        9.0
    """

    taps: dict[tuple[int, int], Complex[Array, ""]]

    def __init__(
        self,
        taps: Mapping[tuple[int, int], ArrayLike],
        real_variance: ArrayLike,
        imag_variance: ArrayLike,
    ) -> None:
        checks.instance("taps", taps, Mapping, "a dict from (k, l) to b(k, l)")
        checked = {
            _integer_pair("each key of taps", offset): _complex_parameter(f"taps[{offset}]", tap)
            for offset, tap in taps.items()
        }
        if (0, 0) in checked:
            raise ValueError("taps must not hold (0, 0), since b(0, 0) = 1 is implied")
        super().__init__(real_variance, imag_variance, taps=checked)

    @standard_numerics
    def spectral_density(self, frequencies: Float[ArrayLike, "*shape 2"]) -> Float[Array, "*shape"]:
        """(real_variance + imag_variance) |B(omega, nu)|^2, in cycles a sample."""
        return self._density(frequency_pairs(frequencies))

    def _filter(self) -> tuple[np.ndarray, Array]:
        offsets = sorted(self.taps)
        return np.array([(0, 0), *offsets]), jnp.array([1 + 0j, *(self.taps[k] for k in offsets)])

    def _moments(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self._filter_moments([first[..., axis] - second[..., axis] for axis in range(2)])

    def _draw(self, stream: Stream, shape: Shape) -> Array:
        return self._filtered(stream, shape)


class Evanescent(FilteredNoise):
    """A part whose spectrum lies on a line.

    e(n, m) = s(n alpha - m beta) exp(2 pi i frequency (n beta + m alpha) / (alpha^2 + beta^2)),
    where s(t) = z(t) + a(1) z(t - 1) + a(2) z(t - 2) + ... and z is white noise.

    Args:
        slope: (alpha, beta), coprime integers within 64. It is static.
        frequency: In cycles a sample.
        taps: a(1), a(2), ...; may be empty.
        real_variance: The variance of the real part of z.
        imag_variance: That of its imaginary part.

    Examples:
        >>> print(jf.Evanescent((1, 1), 0.1, [0.5], 1.0, 3.0).spectral_density(0.0))
        9.0
    """

    slope: tuple[int, int] = static()
    frequency: Float[Array, ""]
    taps: Complex[Array, " order"]

    def __init__(
        self,
        slope: tuple[int, int],
        frequency: ArrayLike,
        taps: ArrayLike,
        real_variance: ArrayLike,
        imag_variance: ArrayLike,
    ) -> None:
        pair, filter_taps = _integer_pair("slope", slope), _complex_parameter("taps", taps, None)
        if math.gcd(*pair) != 1:
            raise ValueError(f"slope must be two coprime integers, such as (1, 0); got {pair}")
        if filter_taps.ndim != 1 or len(filter_taps) > MAX_OFFSET:
            raise ValueError(
                f"taps must be a list of up to {MAX_OFFSET} numbers; got shape {filter_taps.shape}"
            )
        super().__init__(
            real_variance,
            imag_variance,
            slope=pair,
            frequency=checks.parameter("frequency", frequency),
            taps=filter_taps,
        )

    @standard_numerics
    def spectral_density(self, frequencies: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """The density of s, (real_variance + imag_variance) |A(f)|^2, in cycles a sample."""
        return self._density(checks.parameter("frequencies", frequencies, None)[..., None])

    def _filter(self) -> tuple[np.ndarray, Array]:
        return np.arange(len(self.taps) + 1)[:, None], jnp.append(1 + 0j, self.taps)

    def _time_and_carrier(self, points: Array) -> tuple[Array, Array]:
        (alpha, beta), n, m = self.slope, points[..., 0], points[..., 1]
        cycles = self.frequency * (n * beta + m * alpha) / (alpha**2 + beta**2)
        return n * alpha - m * beta, unfused(phasor, cycles)

    def _moments(self, first: Array, second: Array) -> tuple[Array, Array]:
        (time, carrier), (other_time, other) = map(self._time_and_carrier, (first, second))
        hermitian, pseudo = self._filter_moments([time - other_time])
        return hermitian * carrier * jnp.conj(other), pseudo * carrier * other

    def _draw(self, stream: Stream, shape: Shape) -> Array:
        time, carrier = self._time_and_carrier(lattice_points(shape))
        span = sum(abs(step) * (n - 1) for step, n in zip(self.slope, shape, strict=True)) + 1
        return self._filtered(stream, (span,))[:, time - jnp.min(time)] * carrier


class Harmonic(Pytree):
    """A fixed exponential, which is part of the mean: C exp(2 pi i (n omega + m nu)).

    Args:
        amplitude: C, complex.
        frequency: (omega, nu) in cycles a sample.

    Examples:
        >>> field = jf.WoldField((2, 2), [jf.Harmonic(2.0, (0.125, 0.0))])
        >>> print(f"{field.mean()[1, 0]:.3f}")
        1.414+1.414j
    """

    amplitude: Complex[Array, ""]
    frequency: Float[Array, "2"]

    def __init__(self, amplitude: ArrayLike, frequency: Float[ArrayLike, "2"]) -> None:
        super().__init__(
            amplitude=_complex_parameter("amplitude", amplitude),
            frequency=checks.parameter("frequency", frequency, (2,)),
        )

    def _in_units_of(self, power: Float[Array, ""]) -> Self:
        return self._replace(amplitude=self.amplitude / jnp.sqrt(power))

    def _values(self, points: Int[Array, "*shape 2"]) -> Complex[Array, "*shape"]:
        return self.amplitude * phasor(jnp.sum(points * self.frequency, axis=-1))


def lattice_points(shape: Shape) -> Int[Array, "*shape 2"]:
    """(n, m) at each entry of a field."""
    return jnp.moveaxis(jnp.indices(shape), 0, -1)
