"""`fading` against factorisations of the correlation matrix."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.linalg

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import CORES, race, row, table, times
from benchmarks.series import correlation_error

TOLERANCE = 1e-4


def sinc_matrix(grid):
    x, y = grid.positions().T
    return np.sinc(2 * np.hypot(x[:, None] - x, y[:, None] - y))


def white(rows, columns):
    """Real float32 noise, drawn on every core."""
    values = np.empty((rows, columns), np.float32)

    def fill(thread, part):
        harness.generator(thread).standard_normal(dtype=np.float32, out=part)

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(fill, range(CORES), np.array_split(values, CORES)))
    return values


def lower_factor(matrix, dtype):
    """For noise whose real and imaginary parts each have unit variance, in BLAS's order."""
    return np.linalg.cholesky((matrix + 1e-6 * np.eye(len(matrix))) / 2).astype(dtype, order="F")


def real_cholesky(matrix):
    """Isotropic R is real, so one real triangular product colours both parts at once."""
    lower = lower_factor(matrix, np.float32)

    def draw(count):
        noise = white(len(lower), 2 * count).T
        coloured = scipy.linalg.blas.strmm(1, lower, noise, 1, 1, 1, overwrite_b=True)
        return coloured.T.view(np.complex64).T

    return draw


def complex_cholesky(matrix):
    """What any other factor needs, since its R is complex."""
    lower = lower_factor(matrix, np.complex64)

    def draw(count):
        noise = white(count, 2 * len(lower)).view(np.complex64).T
        return scipy.linalg.blas.ctrmm(1, lower, noise, lower=1, overwrite_b=True).T

    return draw


def truncated_eigenvectors(matrix):
    """As few modes as keep the tolerance."""
    values, vectors = np.linalg.eigh(matrix)
    # The largest entry of what is dropped lies on its diagonal.
    kept = np.cumsum(vectors**2 * values, axis=1).max(axis=0) > TOLERANCE
    root = (vectors[:, kept] * np.sqrt(values[kept] / 2)).astype(np.float32)
    return lambda count: (root @ white(kept.sum(), 2 * count)).view(np.complex64).T


def sionna(matrix, in_columns):
    import torch
    from sionna.phy.channel import KroneckerModel
    from sionna.phy.utils import complex_normal

    model = KroneckerModel(r_rx=torch.tensor(matrix + 1e-5 * np.eye(len(matrix))))

    def draw(count):
        if in_columns:
            return model(complex_normal([len(matrix), count])).cpu().numpy().T
        return model(complex_normal([count, len(matrix), 1])).cpu().numpy()

    return draw


def compare(grid, count, rivals):
    count, matrix = harness.shareable(count), sinc_matrix(grid)
    title = "{} x {} at spacing {}".format(*grid.shape, grid.spacing[0])
    columns = "set-up, s", "ns a value", "our gain, no setting", "with a mesh", "correlation error"
    table(f"Exact channels, {title}, {count:,} a call", "method", *columns)
    built = {name: harness.timed(functools.partial(make, matrix)) for name, make in rivals.items()}
    seconds, field = harness.timed(lambda: jf.fading(grid, tolerance=TOLERANCE))
    contenders = {name: functools.partial(draw, count) for name, (_, draw) in built.items()}
    timings = race(harness.ours(field, count) | contenders)
    for name, timing in timings.items():
        gains = [times(timing.median / timings[ours].median) for ours in ("one", "all")]
        error = correlation_error(timing.result.reshape(count, *grid.shape), grid.spacing[1])
        row(
            name if name in built else f"`fading`, {harness.OURS[name]}",
            f"{(built[name][0] if name in built else seconds) + timing.warm_up:.1f}",
            timing.per(count * grid.size),
            *(gains if name in built else ["", ""]),
            f"{error:.3f}",
        )


def large_array_power():
    field = jf.ExactPlaneWaves(jf.Grid((256, 256), 0.25))
    return f"{np.mean(np.abs(harness.ours(field, harness.shareable(64))['all']()) ** 2):.3f}"


def main():
    rivals = {"NumPy, real Cholesky": real_cholesky}
    if harness.installed("sionna"):
        rivals["Sionna, batch of (N, 1) links"] = functools.partial(sionna, in_columns=False)
        rivals["Sionna, batch as columns"] = functools.partial(sionna, in_columns=True)
    compare(jf.Grid((32, 32), 0.5), 8192, rivals)
    compare(jf.Grid((64, 64), 0.25), 1024, {"NumPy, truncated eigh": truncated_eigenvectors})
    power, peak = harness.in_fresh_process(__name__, "large_array_power()")
    print(f"\n64 realisations of 256 x 256 at spacing 0.25 peak at {peak:.2f} GB (power {power}).")
