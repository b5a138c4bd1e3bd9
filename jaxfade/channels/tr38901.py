"""The CDL and TDL profiles of 3GPP TR 38.901."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfade.channels import tables
from jaxfade.channels.profile import Cluster, Profile
from jaxfade.channels.rays import Rays
from jaxfade.core import checks, units
from jaxfade.core.model import Model
from jaxfade.core.numerics import nan_unless, standard_numerics
from jaxfade.core.stacking import stacked
from jaxfade.models.factor import direction
from jaxfade.models.ring import Isotropic2D
from jaxfade.models.sphere import PlaneWave

MAX_DELAY_SPREAD = 1e-4
_HORIZON = Isotropic2D()
# Where the specular tap would lie for a terminal that heads along +x.
_ASLANT = (tables.SPECULAR_DOPPLER, math.sqrt(1 - tables.SPECULAR_DOPPLER**2), 0.0)


def _letter(family: str, name: Any) -> str:
    checks.instance("name", name, str, 'a letter from "A" to "E"')
    letter = name.upper().removeprefix(f"{family}-")
    if letter not in tables.CDL:
        raise ValueError(f'name must be a letter from "A" to "E"; got {checks.describe(name)}')
    return letter


def _scalar(name: str, value: ArrayLike, most: float) -> Any:
    """A number from 0 to `most`, in double precision where it is concrete."""
    checks.parameter(name, value, minimum=0, maximum=most)
    number: Any = checks.numbers(name, value)
    if isinstance(number, np.ndarray):
        return number
    return nan_unless((number >= 0) & (number <= most), number)


@standard_numerics
def _delays_and_powers(
    letter: str, rows: np.ndarray, delay_spread: ArrayLike, k_factor: Any, k_factor_db: Any
) -> tuple[checks.Numbers, checks.Numbers]:
    delays, powers = rows[:, 0], 10 ** (rows[:, 1] / 10)
    powers = powers / powers.sum()
    if k_factor is not None or k_factor_db is not None:
        if letter not in tables.LINE_OF_SIGHT:
            raise ValueError(f'k_factor needs a line of sight, as in "D" and "E"; got "{letter}"')
        k = _scalar(
            "k_factor (linear, unlike k_factor_db)",
            units.ratio("k_factor", k_factor, k_factor_db),
            1e4,
        )
        specular = 1.0 * (np.arange(len(rows)) == 0)
        powers = (k * specular + (1 - specular) * powers / powers[1:].sum()) / (k + 1)
        delays = delays / (powers @ (delays - powers @ delays) ** 2) ** 0.5
    return delays * _scalar("delay_spread (in seconds)", delay_spread, MAX_DELAY_SPREAD), powers


def _group(template: Cluster, delays: checks.Numbers, powers: checks.Numbers) -> Cluster:
    """A stack of copies of one cluster, with these delays and powers."""
    copies = stacked([template] * len(delays))
    return copies._replace(delay=checks.on_device(delays), power=checks.on_device(powers))


def _rays(zeniths: np.ndarray, azimuths: np.ndarray, spreads: np.ndarray) -> Rays:
    columns = np.broadcast_arrays(zeniths, azimuths, *spreads)
    return jax.tree.unflatten(jax.tree.structure(Rays(0, 0, 0, 0)), map(checks.on_device, columns))


def cdl(
    name: str,
    *,
    delay_spread: ArrayLike,
    k_factor: ArrayLike | None = None,
    k_factor_db: ArrayLike | None = None,
) -> Profile:
    """A clustered delay line of 3GPP TR 38.901, section 7.7.1, for the downlink.

    `receive` is the terminal; `reversed()` gives the uplink. Angles are the tables', with z up. The
    base station looks along +x, and the line of sight of D and E reaches the terminal from -x.
    Clusters keep the tables' order, which is not that of delay.

    Args:
        name: "A", "B" or "C" without a line of sight; "D" or "E" with one.
        delay_spread: The rms delay spread in seconds, such as 100e-9, up to 1e-4.
        k_factor: For D and E, the specular power over all the rest: linear, up to 1e4. The delays
            are then rescaled to keep `delay_spread`. By default the table's, 7.9 and 8.5.
        k_factor_db: `k_factor` in decibels.

    Examples:
        >>> profile = jf.cdl("C", delay_spread=100e-9)
        >>> print(len(profile.delays), f"{profile.delay_spread:.2e}")
        24 1.00e-07
    """
    letter = _letter("CDL", name)
    rows = np.array(tables.CDL[letter])
    delays, powers = _delays_and_powers(letter, rows, delay_spread, k_factor, k_factor_db)
    aod, aoa, zod, zoa = np.radians(rows[:, 2:].T)
    *spreads_deg, xpr_db = tables.CDL_SPREADS[letter]
    spreads, first = np.radians(spreads_deg), int(letter in tables.LINE_OF_SIGHT)
    diffuse = _group(Cluster(None, None, xpr_db=xpr_db), delays[first:], powers[first:])
    groups = [
        diffuse._replace(
            receive=_rays(zoa[first:], aoa[first:], spreads[[3, 1]]),
            transmit=_rays(zod[first:], aod[first:], spreads[[2, 0]]),
        )
    ]
    if first:
        ends = PlaneWave(direction(zoa[0], aoa[0])), PlaneWave(direction(zod[0], aod[0]))
        groups.insert(0, _group(Cluster(*ends, specular=True), delays[:1], powers[:1]))
    return Profile._of_groups(groups)


def tdl(
    name: str,
    *,
    delay_spread: ArrayLike,
    k_factor: ArrayLike | None = None,
    receive: Model | None = _HORIZON,
    transmit: Model | None = _HORIZON,
    xpr: ArrayLike | None = None,
    arrival: Float[ArrayLike, "3"] | tuple = _ASLANT,
    departure: Float[ArrayLike, "3"] | tuple = _ASLANT,
    k_factor_db: ArrayLike | None = None,
    xpr_db: ArrayLike | None = None,
) -> Profile:
    """A tapped delay line of 3GPP TR 38.901, section 7.7.2.

    In time, each tap fades as J0(2 pi x wavelengths travelled), whatever the heading and the
    factors. The specular tap of D and E turns at 0.7 of the largest Doppler shift. In space, each
    tap has the Kronecker correlation of the two factors, however dense the arrays.

    Args:
        name: "A", "B" or "C" without a line of sight; "D" or "E" with one.
        delay_spread: As for `cdl`.
        k_factor: As for `cdl`.
        receive: The factor that correlates the receive elements. None makes them independent. The
            default is horizontal, so `Channel` warns of elements that lie above one another.
        transmit: Likewise.
        xpr: As for `Cluster`.
        arrival: The direction of the specular ray from the receive array.
        departure: Its direction from the transmit array.
        k_factor_db: `k_factor` in decibels.
        xpr_db: `xpr` in decibels.

    Examples:
        >>> profile = jf.tdl("D", delay_spread=30e-9, k_factor=4.0, transmit=None)
        >>> print(f"{profile.powers[0]:.2f} {profile.delay_spread:.2e}")
        0.80 3.00e-08
    """
    letter = _letter("TDL", name)
    rows = np.array(tables.TDL[letter])
    delays, powers = _delays_and_powers(letter, rows, delay_spread, k_factor, k_factor_db)
    first = int(letter in tables.LINE_OF_SIGHT)
    ends = checks.unit_vector("arrival", arrival), checks.unit_vector("departure", departure)
    tap = Cluster(receive, transmit, xpr=xpr, xpr_db=xpr_db, jakes=True)
    groups = [_group(tap, delays[first:], powers[first:])]
    if first:
        ray = Cluster(*map(PlaneWave, ends), specular=True, jakes=True)
        groups.insert(0, _group(ray, delays[:1], powers[:1]))
    return Profile._of_groups(groups)
