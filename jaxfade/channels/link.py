"""A link over time, frequency and polarisation."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.channels import arguments, consistency, covariance
from jaxfade.channels.antennas import Antennas, as_antennas
from jaxfade.channels.ends import ENDS
from jaxfade.channels.impulse import Paths, Taps
from jaxfade.channels.moments import Limits
from jaxfade.channels.plan import ChannelPlan, mean_of, plan_of
from jaxfade.channels.profile import Cluster, Profile, as_profile
from jaxfade.channels.scene import scene_of
from jaxfade.channels.sionna import realisations, sionna_layout
from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.numerics import real_dtype, standard_numerics
from jaxfade.core.pytree import is_concrete, static

_MAX_WAVES = 2**20

Velocity = Float[ArrayLike, "3"] | Sequence[Any] | None


class Channel(Field):
    """A link of independent clusters, drawn as (..., T, F, Nr, Nt).

    H(t, f) = sum of H_n(t) exp(-2 pi i f delay_n). At both ends, a wave whose direction u points
    from the array to the scatterer has the phase exp(2 pi i u . (p + v t)), as in 3GPP TR 38.901.
    The mean power is 1 between vertical omnidirectional elements; no single draw is normalised.

    A key gives the same realisation whatever times and frequencies are asked for.

    Args:
        receive: `Antennas`; or a `Grid` or positions, in wavelengths, of vertical omnidirectional
            elements.
        transmit: Likewise.
        profile: A `Profile`, such as `cdl` and `tdl` give, or a list of `Cluster`.
        frequencies: Hertz from the carrier, of shape (F,). None leaves the axis out, and takes 0.
        times: Seconds, of shape (T,). None leaves the axis out, and takes 0.
        carrier: Hertz. Times and squint need it.
        receive_velocity: (x, y, z) in metres a second. In float32 an array may travel 65,536
            wavelengths from time 0.
        transmit_velocity: Likewise.
        squint: Stretch the arrays by 1 + f / carrier at each frequency.
        waves: The waves a cluster at an end that moves or squints, unless its factor fixes them.
            By default 256, or more for large arrays and narrow beams; 128 for a TDL tap. The
            covariance is exact at any number. To average along one realisation, give 7 for each
            wavelength of track; the default warns past 1.
        max_lag: The widest traced array and the longest traced track, in wavelengths, where a
            covariance needs a quadrature. By default 16, or more for wide arrays. Beyond it, NaN.
        max_concentration: Likewise the largest traced concentration, by default 256 or that of
            the profile given.

    Examples:
        >>> link = jf.Channel(
        ...     jf.Antennas.panel(1, 2, rotation_deg=[180, 0, 0]),
        ...     jf.Antennas.panel(2, 2, pattern=jf.Tr38901Pattern(), slants_deg=[-45, 45]),
        ...     jf.cdl("C", delay_spread=100e-9),
        ...     frequencies=30e3 * np.arange(-24, 24),
        ...     times=np.arange(14) / 28e3,
        ...     carrier=3.5e9,
        ...     receive_velocity=[3.0, 0.0, 0.0],
        ... )
        >>> link.sample(jax.random.key(0)).shape
        (14, 48, 2, 8)
    """

    receive: Antennas
    transmit: Antennas
    profile: Profile
    frequencies: Float[Array, " frequency"] | None
    times: Float[Array, " time"] | None
    carrier: Float[Array, ""] | None
    receive_velocity: Float[Array, "3"] | None
    transmit_velocity: Float[Array, "3"] | None
    # What `later` has added to the times: Kahan's sum and its rounding, so no step is ever lost.
    elapsed: Float[Array, "2"]
    squint: bool = static()
    waves: int | None = static()
    max_lag: float = static()
    max_concentration: float = static()
    max_exponent: float = static()

    def __init__(
        self,
        receive: Antennas | Grid | Float[ArrayLike, "n d"] | Sequence[Any],
        transmit: Antennas | Grid | Float[ArrayLike, "n d"] | Sequence[Any],
        profile: Profile | Sequence[Cluster] | Cluster,
        *,
        frequencies: Float[ArrayLike, " frequency"] | Sequence[Any] | None = None,
        times: Float[ArrayLike, " time"] | Sequence[Any] | None = None,
        carrier: ArrayLike | None = None,
        receive_velocity: Velocity = None,
        transmit_velocity: Velocity = None,
        squint: bool = False,
        waves: int | None = None,
        max_lag: float | None = None,
        max_concentration: float | None = None,
    ) -> None:
        centre = arguments.carrier_of(carrier)
        super().__init__(
            receive=as_antennas(receive, "receive"),
            transmit=as_antennas(transmit, "transmit"),
            profile=as_profile(profile),
            frequencies=arguments.frequencies_of(frequencies, centre),
            times=arguments.times_of(times, centre),
            carrier=centre,
            receive_velocity=arguments.velocity_of("receive_velocity", receive_velocity),
            transmit_velocity=arguments.velocity_of("transmit_velocity", transmit_velocity),
            elapsed=checks.on_device(np.zeros(2)),
            squint=checks.flag("squint", squint),
            waves=None if waves is None else checks.whole_number("waves", waves, 16, _MAX_WAVES),
        )
        arguments.check_size(self.shape)
        consistency.check_together(self)
        vars(self).update(consistency.traced_limits(self, max_lag, max_concentration)._asdict())
        consistency.warn_of_long_track(self)
        self._prepare()

    @property
    def axes(self) -> tuple[str, ...]:
        """A realisation's axes: "time" and "frequency" if given, "receive" and "transmit"."""
        present = {"time": self.times, "frequency": self.frequencies}
        return (*(name for name, values in present.items() if values is not None), *ENDS)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one realisation."""
        return self._shape_with(None if self.frequencies is None else self.frequencies.shape[-1])

    @standard_numerics
    def mean(self) -> Complex[Array, "*shape"]:
        """The part of every realisation that the specular clusters give."""
        return mean_of(self._plan())

    @standard_numerics
    def covariance(self, *axes: str, about_mean: bool = True) -> Complex[Array, "rows rows"]:
        """The covariance of what is really drawn, as a matrix of up to 8,192 rows.

        Args:
            *axes: The names, from `self.axes`, to flatten into its rows in C order. It is averaged
                over the other axes. By default all, in the order of a realisation.
            about_mean: False gives E[h h^H], which includes the specular clusters.

        Examples:
            >>> one, taps = [[0.0]], jf.tdl("A", delay_spread=100e-9)
            >>> link = jf.Channel(one, one, taps, frequencies=[0.0, 1e6])
            >>> print(f"{link.covariance('frequency')[1, 0]:.3f}")
            0.764-0.385j
        """
        return covariance.matrix(self, axes or self.axes, checks.flag("about_mean", about_mean))

    @standard_numerics
    def later(self, seconds: ArrayLike) -> Self:
        """The same link with `seconds` added to its times, without repeating its set-up.

        With the same key it continues the same realisation. `seconds` may be traced.

        Examples:
            >>> one, taps = [[0.0]], jf.tdl("A", delay_spread=100e-9)
            >>> link = jf.Channel(
            ...     one, one, taps, times=[0, 1e-3], carrier=2e9, receive_velocity=[30, 0, 0]
            ... )
            >>> now, then = (x.sample(jax.random.key(0)) for x in (link, link.later(1e-3)))
            >>> bool(jnp.allclose(now[1], then[0], atol=1e-5))
            True
        """
        if self.times is None:
            raise ValueError("later needs a link with times; build it with times=[0.0]")
        step = checks.parameter("seconds", seconds)
        xp: Any = np if is_concrete((step, self.elapsed)) else jnp
        rounded, lost = xp.asarray(self.elapsed)
        due = xp.asarray(step) + lost
        total = rounded + due
        moved = self._replace(elapsed=checks.on_device(xp.stack([total, due - (total - rounded)])))
        consistency.check_travel(moved)
        consistency.warn_of_long_track(moved)
        return self._sharing_sources(moved)

    def reversed(self) -> Self:
        """The link in the other direction: a key draws the transposes of this one's channels."""
        return self._sharing_sources(
            self._replace(
                receive=self.transmit,
                transmit=self.receive,
                profile=self.profile.reversed(),
                receive_velocity=self.transmit_velocity,
                transmit_velocity=self.receive_velocity,
            )
        )

    def paths(self) -> Paths:
        """The field of the clusters' gains (..., T, clusters, Nr, Nt), with their `.delays`.

        With the same key they sum to this link's response.
        """
        return Paths(self)

    def taps(
        self,
        sample_rate: float,
        *,
        bandwidth: float | None = None,
        lags: tuple[int, int] | None = None,
        max_delay: float | None = None,
    ) -> Taps:
        """The field of filter taps (..., T, lags, Nr, Nt) at a sample rate in hertz.

        With the same key their transform is this link's response. It has `.lags`, and `.apply`
        passes a signal through them. Tap l is the sum of a_n(t) g(l - sample_rate x delay_n), where
        g is a sinc under a Kaiser window.

        Args:
            sample_rate: W, in hertz.
            bandwidth: The band in hertz, centred on the carrier, across which each path is right
                to 1e-4. By default 0.9 W, and at most 0.99 W. The taps reach
                3.2 / (1 - bandwidth / W) samples to either side of the delays.
            lags: The first and last l of a plain truncated sinc, as Sionna has, in place of the
                window. That follows the response only roughly.
            max_delay: In seconds. It sets the number of taps where the delays are traced, and
                longer ones give NaN.
        """
        return Taps(self, sample_rate, bandwidth, lags, max_delay)

    def to_sionna(self, h: Complex[ArrayLike, "..."]) -> Complex[Array, "batch 1 nr 1 nt t f"]:
        """Realisations as Sionna holds an OFDM channel: (batch, 1, Nr, 1, Nt, T, F)."""
        outputs = 1 if self.frequencies is None else len(self.frequencies)
        return sionna_layout(realisations("h", h, self.shape), self._full_shape(outputs))

    @standard_numerics
    def _covariance_at(self, first: Sequence[Any], second: Sequence[Any]) -> Complex[Array, "..."]:
        """Entries of the covariance, at broadcastable index arrays for each of `axes`."""
        rows, columns = ([*map(jnp.asarray, index)] for index in (first, second))
        return covariance.entries(self, self.axes, rows, columns)

    def _full_shape(self, outputs: int) -> tuple[int, int, int, int]:
        instants = 1 if self.times is None else self.times.shape[-1]
        return instants, outputs, self.receive.size, self.transmit.size

    def _shape_with(self, outputs: int | None) -> tuple[int, ...]:
        """The shape of a realisation that has this many frequencies, paths or taps, if any."""
        instants = None if self.times is None else self.times.shape[-1]
        sizes = instants, outputs, self.receive.size, self.transmit.size
        return tuple(size for size in sizes if size is not None)

    def _placed(self) -> Iterator[tuple[str, Any, Antennas, Cluster]]:
        """Each end of each stack of clusters: its name, its factors, its array and the stack."""
        for group in self.profile._facing():
            for name in ENDS:
                yield name, getattr(group, name), getattr(self, name), group

    @property
    def _limits(self) -> Limits:
        return Limits(self.max_lag, self.max_concentration, self.max_exponent)

    def _sharing_sources(self, link: Self) -> Self:
        slot = f"_sources_{real_dtype()}"
        if slot in vars(self):
            vars(link)[slot] = vars(self)[slot]
        return link

    def _make_plan(self) -> ChannelPlan:
        scene = scene_of(self)
        outputs = None if self.frequencies is None else len(scene.frequencies)
        return plan_of(self, scene, scene.turns, outputs)
