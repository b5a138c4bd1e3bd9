"""The power of a spectral factor in each cell of the lattice ellipse."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, standard_numerics
from jaxfade.fields import lattice_cells
from jaxfade.models.factor import Factor, check_factor, resolution
from jaxfade.models.quadrature import RING_ORDER, Rule, Waves
from jaxfade.models.reading import opening
from jaxfade.models.sphere import Isotropic

DEFAULT_MAX_CONCENTRATION = 10_000.0
MAX_CELLS = 2**25


def check_aperture(aperture: tuple[float, ...]) -> None:
    """Refuse a lattice with too many cells."""
    checks.within_limit(
        "the lattice's cells",
        math.prod(2 * lattice_cells.half_count(length) for length in aperture),
        MAX_CELLS,
        "use a smaller aperture or padding, and check that lengths are in wavelengths",
    )


@standard_numerics
def lattice_variances(
    aperture: float | Sequence[float],
    factor: Factor = Isotropic(),
    *,
    max_concentration: float | None = None,
) -> Float[Array, "2 *cells"]:
    """The variance of each coefficient of the Fourier plane-wave series.

    Cell (l, m) holds the integral of the factor's density over the directions with
    l <= Lx u_x < l + 1 and m <= Ly u_y < m + 1.

    Args:
        aperture: (Lx, Ly) in wavelengths, or Lx alone for a line. At most 2^25 cells.
        factor: Any spectral factor.
        max_concentration: The narrowest cluster to resolve, up to about 1e6. By default 10,000,
            or more if a concrete one needs it. A traced concentration above it gives NaN.

    Returns:
        Shape (2, 2 ceil(Lx), 2 ceil(Ly)), summing to 1: upgoing then downgoing, with cell (l, m)
        at [l + ceil(Lx), m + ceil(Ly)]. A line has no last axis.

    Examples:
        >>> variances = jf.lattice_variances((4, 4))
        >>> variances.shape, int((variances[0] > 0).sum())
        ((2, 8, 8), 60)
    """
    lengths = tuple(checks.setting("aperture", n, above=0) for n in checks.as_sequence(aperture))
    if len(lengths) not in (1, 2):
        raise ValueError(f"aperture must be (Lx, Ly), or Lx for a line; got {aperture}")
    check_aperture(lengths)
    check_factor("factor", factor)
    chosen = resolution(factor, max_concentration, DEFAULT_MAX_CONCENTRATION)
    return cell_powers(lengths, factor, chosen)


def cell_powers(
    aperture: tuple[float, ...], factor: Factor, max_concentration: float
) -> Float[Array, "2 *cells"]:
    """`lattice_variances` for checked arguments."""
    # A line's cells are strips of the disk, which are a plane's cells if Ly is 1.
    plane = (aperture[0], aperture[1] if len(aperture) == 2 else 1.0)
    if isinstance(factor, Isotropic):
        half = lattice_cells.mirrored(lattice_cells.solid_angles(plane)) / (4 * np.pi)
        table = np.stack([half, half])
        return checks.on_device(table if len(aperture) == 2 else table.sum(axis=-1))
    nodes = None
    if factor._covers_sphere:
        directions, areas, cells = lattice_cells.cell_rule(plane, max_concentration)
        nodes = lattice_cells.CellRule(checks.on_device(directions), checks.on_device(areas), cells)
    powers = _integrate(factor, nodes, plane, max_concentration)
    return powers if len(aperture) == 2 else powers.sum(axis=-1)


@opening
@compiled("aperture", "max_concentration")
def _integrate(
    factor: Factor,
    nodes: lattice_cells.CellRule | None,
    aperture: tuple[float, float],
    max_concentration: float,
) -> Float[Array, "2 cells_x cells_y"]:
    nx, ny = map(lattice_cells.half_count, aperture)
    if nodes is None:
        directions, areas = jnp.zeros((0, 3)), jnp.zeros(0)
    else:
        octants = [(x, y, z) for z, x, y in itertools.product((1.0, -1.0), repeat=3)]
        directions = jnp.moveaxis(nodes.directions, 0, -1) * jnp.array(octants)[:, None, None]
        areas = jnp.asarray(nodes.areas)
    arcs = lattice_cells.horizon_arcs(aperture)
    waves = factor._waves(Rule(directions, areas, max_concentration, RING_ORDER, arcs))
    table = _bin_waves(waves, aperture)
    if nodes is not None and waves.sphere is not None:
        per_cell = jax.ops.segment_sum(waves.sphere.sum(axis=-1).T, nodes.cells, nx * ny)
        quadrants = per_cell.T.reshape(2, 2, 2, nx, ny)
        halves = jnp.concatenate([quadrants[:, :, 1, :, ::-1], quadrants[:, :, 0]], axis=-1)
        table += jnp.concatenate([halves[:, 1, ::-1], halves[:, 0]], axis=1)
    return table / jnp.sum(table)


def _bin_waves(waves: Waves, aperture: tuple[float, float]) -> Float[Array, "2 cells_x cells_y"]:
    """Put each single wave in its cell. A horizontal one goes half up and half down."""
    halves = [lattice_cells.half_count(length) for length in aperture]
    # Shrinking a little sends a wave on the rim to a cell that meets the disk, and the nudge
    # keeps a direction that rounding has put just under an edge in the cell that starts there.
    nudge = jnp.where(jnp.abs(waves.anchors[:, 2]) > 2e-3, 3e-7, 0.0)
    row, column = (
        jnp.floor((waves.anchors[:, axis] * jnp.where(nudge > 0, 1, 1 - 3e-7) + nudge) * length)
        .astype(jnp.int32)
        .clip(-half, half - 1)
        + half
        for axis, (length, half) in enumerate(zip(aperture, halves, strict=True))
    )
    up = (1 + jnp.sign(waves.anchors[:, 2])) / 2
    table = jnp.zeros((2, 2 * halves[0], 2 * halves[1]))
    return table.at[:, row, column].add(jnp.stack([up, 1 - up]) * waves.powers)
