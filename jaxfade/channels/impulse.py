"""A link's impulse response: as paths, or as taps that filter a signal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxfade.channels.plan import ChannelPlan, plan_of
from jaxfade.channels.profile import MAX_DELAY
from jaxfade.channels.scene import Scene, scene_of
from jaxfade.channels.sionna import realisations, sionna_layout
from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.numerics import compiled, nan_unless, safe_sqrt, standard_numerics
from jaxfade.core.pytree import static
from jaxfade.core.warn import warn

MAX_TAPS = 2**16
# The share of the sample rate that taps cover unless told otherwise, and the most that they can.
_USUAL_BAND, _WIDEST_BAND = 0.9, 0.99
# A Kaiser window of this shape keeps each path's response within 1e-4 across the band.
_KAISER = 9.5


def _refuse_squint(link: Any, what: str) -> None:
    if link.squint:
        raise ValueError(
            f"{what} cannot show squint, which gives each element its own delays; "
            "build the link with squint=False"
        )


class Paths(Field):
    """The gains a_n(t) of a link's clusters, drawn as (..., T, clusters, Nr, Nt).

    H(t, f) = sum of a_n(t) exp(-2 pi i f delays[n]). `Channel.paths` gives it.
    """

    link: Any

    def __init__(self, link: Any) -> None:
        _refuse_squint(link, "paths")
        super().__init__(link=link)
        self._prepare()

    @property
    def delays(self) -> Float[Array, " clusters"]:
        """In seconds, in the profile's order."""
        return self.link.profile.delays

    def to_sionna(self, gains: Complex[ArrayLike, "..."]) -> tuple[Array, Array]:
        """Sionna's gains (batch, 1, Nr, 1, Nt, clusters, T) and delays (batch, 1, 1, clusters)."""
        count = len(self.delays)
        checked = realisations("gains", gains, self.link._shape_with(count))
        arranged = sionna_layout(checked, self.link._full_shape(count), time_last=True)
        return arranged, jnp.broadcast_to(self.delays, (len(arranged), 1, 1, count))

    def _make_plan(self) -> ChannelPlan:
        places = np.array(self.link.profile.places, np.int32)
        return plan_of(self.link, scene_of(self.link), places, len(places))


def _band(link: Any, sample_rate: float, bandwidth: float | None) -> float:
    """The share of the sample rate across which the taps must agree with the response."""
    if bandwidth is not None:
        most = _WIDEST_BAND * sample_rate
        return (
            checks.setting("bandwidth (in hertz)", bandwidth, above=0, maximum=most) / sample_rate
        )
    known = None if link.frequencies is None else checks.peek(link.frequencies)
    if known is not None and 2 * np.abs(known).max() > _USUAL_BAND * sample_rate * (1 + 1e-6):
        warn(
            f"these taps follow the response within {_USUAL_BAND * sample_rate / 2:g} Hz of the "
            f"carrier, but the link's frequencies reach {np.abs(known).max():g}. Leave guard "
            "bands, raise sample_rate, or give a bandwidth"
        )
    return _USUAL_BAND


def _known_delays(link: Any) -> np.ndarray | None:
    known = checks.snapshot([group.delay for group in link.profile.groups])
    return None if known is None else np.concatenate(known)


def _covered_delay(link: Any, max_delay: float | None) -> float:
    known = _known_delays(link)
    longest = None if known is None else float(known.max())
    if max_delay is not None:
        least = (longest or 0) * (1 - 1e-6)
        return checks.setting("max_delay (in seconds)", max_delay, minimum=least, maximum=MAX_DELAY)
    if longest is None:
        raise ValueError("the delays are traced, so give max_delay, which sets the number of taps")
    return longest


class Taps(Field):
    """A link as a filter, drawn as (..., T, lags, Nr, Nt). `Channel.taps` gives it."""

    link: Any
    sample_rate: float = static()
    first: int = static()
    last: int = static()
    # Half the window's length in samples; None for no window.
    reach: int | None = static()

    def __init__(
        self,
        link: Any,
        sample_rate: float,
        bandwidth: float | None,
        lags: tuple[int, int] | None,
        max_delay: float | None,
    ) -> None:
        _refuse_squint(link, "taps")
        rate = checks.setting("sample_rate (in hertz)", sample_rate, minimum=1e3)
        if lags is None:
            reach: Any = math.ceil(round(3.2 / (1 - _band(link, rate, bandwidth)), 6))
            first, last = 1 - reach, math.ceil(rate * _covered_delay(link, max_delay)) + reach - 1
        else:
            bounds = checks.sizes("lags", lags, -MAX_TAPS)
            if len(bounds) != 2 or bounds[0] > bounds[1]:
                raise ValueError(f"lags must be (first, last), such as (-6, 20); got {lags}")
            if bandwidth is not None or max_delay is not None:
                raise ValueError("lags fixes the taps, so it cannot go with bandwidth or max_delay")
            (first, last), reach = bounds, None
            known = _known_delays(link)
            if known is not None and not first <= rate * known.min() <= rate * known.max() <= last:
                warn(
                    f"lags run from {first} to {last}, but the delays from {rate * known.min():g} "
                    f"to {rate * known.max():g} samples, so some paths are lost"
                )
        checks.within_limit("the taps", last - first + 1, MAX_TAPS, "use a lower sample_rate")
        super().__init__(link=link, sample_rate=rate, first=first, last=last, reach=reach)
        self._prepare()

    @property
    def lags(self) -> Int[np.ndarray, " lags"]:
        """Each tap's delay in samples. The first are negative."""
        return np.arange(self.first, self.last + 1)

    @standard_numerics
    def apply(
        self, h: Complex[ArrayLike, "..."], signal: Complex[ArrayLike, "... samples nt"]
    ) -> Complex[Array, "... samples nr"]:
        """y[s] = sum of h_l(s) x[s - l], with x zero before and after the signal.

        The output is as long as the signal and aligned with it. To keep its tail, append zeros.

        Args:
            h: Taps that this field drew. With T times, the signal is cut into T equal blocks, and
                block t meets the taps of time t. So the times must be one block apart: one sample
                for a smooth channel, or one symbol.
            signal: Shape (..., samples, Nt). Its batch axes broadcast against those of `h`.
        """
        link, count = self.link, len(self.lags)
        shape = link._shape_with(count)
        taps = realisations("h", h, shape)
        sent = checks.batch_of("signal", signal, complex_ok=True)
        blocks, batch = link._full_shape(count)[0], taps.shape[: -len(shape)]
        if sent.ndim < 2 or sent.shape[-1] != shape[-1] or not sent.size or sent.shape[-2] % blocks:
            raise ValueError(
                f"signal must have shape (..., samples, {shape[-1]}), with samples a multiple of "
                f"the {blocks} times; got shape {sent.shape}"
            )
        try:
            np.broadcast_shapes(batch, sent.shape[:-2])
        except ValueError:
            raise ValueError(
                f"the batch axes of h, {batch}, and of signal, {sent.shape[:-2]}, must broadcast"
            ) from None
        step = sent.shape[-2] / blocks / self.sample_rate
        known = checks.peek(link.times) if blocks > 1 else None
        if known is not None and not _are_apart(known, step):
            raise ValueError(
                f"signal has {sent.shape[-2] // blocks} samples for each time, so the link's times "
                f"must be {step:g} s apart; got {known[1] - known[0]:g} s between the first two"
            )
        taps = taps.reshape(*batch, *link._full_shape(count))
        return _filtered(taps, sent, link.times if blocks > 1 else None, step, self.first)

    def to_sionna(self, h: Complex[ArrayLike, "..."]) -> Complex[Array, "batch 1 nr 1 nt t lags"]:
        """Taps as Sionna holds them: (batch, 1, Nr, 1, Nt, T, lags)."""
        count = len(self.lags)
        checked = realisations("h", h, self.link._shape_with(count))
        return sionna_layout(checked, self.link._full_shape(count))

    def _make_plan(self) -> ChannelPlan:
        scene = scene_of(self.link)
        weights = _pulses(scene, self.sample_rate, self.first, self.last, self.reach)
        return plan_of(self.link, scene, weights, len(self.lags))


@compiled("first", "last", "reach")
def _pulses(
    scene: Scene, sample_rate: float, first: int, last: int, reach: int | None
) -> Float[Array, "lags clusters"]:
    delays = sample_rate * scene.delays
    offsets = jnp.arange(first, last + 1)[:, None] - delays
    if reach is None:
        return jnp.sinc(offsets)
    # Less its value at the edge, the window leaves the taps continuous in the delays.
    window = (jnp.i0(_KAISER * safe_sqrt(1 - (offsets / reach) ** 2)) - 1) / (
        np.i0(_KAISER).item() - 1
    )
    return nan_unless(delays <= last - reach + 1.001, jnp.sinc(offsets) * window)


def _are_apart(times: Any, step: Any) -> Any:
    """Whether times are `step` apart, give or take a hundredth of their span, and rounding."""
    ramp = step * np.arange(len(times), dtype=times.dtype)
    slack = 0.01 * ramp[-1] + 2 * np.finfo(times.dtype).eps * abs(times).max()
    return (abs(times - times[0] - ramp) <= slack).all()


@compiled("first")
def _filtered(
    taps: Complex[Array, "... time lags nr nt"],
    signal: Complex[Array, "... samples nt"],
    times: Array | None,
    step: float,
    first: int,
) -> Complex[Array, "... samples nr"]:
    blocks, count, samples = *taps.shape[-4:-2], signal.shape[-2]
    last = first + count - 1
    before = max(last, 0)
    padded = jnp.pad(signal, [(0, 0)] * (signal.ndim - 2) + [(before, max(-first, 0)), (0, 0)])

    def through(index: Any) -> Array:
        delayed = jax.lax.dynamic_slice_in_dim(padded, before - first - index, samples, axis=-2)
        cut = delayed.reshape(*signal.shape[:-2], blocks, -1, signal.shape[-1])
        return cut @ jax.lax.dynamic_index_in_dim(taps, index, taps.ndim - 3, keepdims=False).mT

    total = jax.lax.fori_loop(1, count, lambda index, sum: sum + through(index), through(0))
    received = total.reshape(*total.shape[:-3], samples, -1)
    return received if times is None else nan_unless(_are_apart(times, step), received)
