"""Studies in single-precision NumPy. It does not import JAX, so worker processes start quickly.

`numpy.linalg` works in double precision and pays for each matrix. So small matrices are factorised
with the batch last, and large ones go straight to LAPACK.
"""

import numpy as np
import threadpoolctl
from scipy.linalg import blas, lapack

CHUNK_VALUES = 2**16
# Past this side, a call for each matrix is quicker than a step for each column.
SMALL = 8


def white(rng, *shape):
    """Circular noise of power 2, which the callers' factors make up for."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def squared(values):
    return values.real**2 + values.imag**2


def small_grams(h):
    """H^H H, with the batch last. H has shape (rows, batch, columns), as everywhere here."""
    if len(h) > SMALL:
        h = h.swapaxes(0, 1)
        return np.ascontiguousarray((h.conj().mT @ h).transpose(1, 2, 0))
    h = np.ascontiguousarray(h.mT)
    return sum(left[:, None] * right for left, right in zip(h.conj(), h, strict=True))


def log_dets(h):
    """ln det(I + H^H H) for each matrix."""
    size = h.shape[2]
    if size > SMALL:
        identity, pivots = np.eye(size, dtype=np.complex64, order="F"), []
        for matrix in h.swapaxes(0, 1):
            gram = blas.cherk(1, matrix.T, 1, identity, lower=1)
            pivots.append(lapack.cpotrf(gram, lower=1, clean=0, overwrite_a=1)[0].diagonal().real)
        return 2 * np.log(pivots).sum(-1)
    gram, total = small_grams(h), 0
    for k in range(size):
        pivot, row = 1 + gram[k, k].real, gram[k, k + 1 :]
        total += np.log(pivot)
        for j, entry in enumerate(row.conj() * (1 / pivot), k + 1):
            gram[j, j:] -= entry * row[j - k - 1 :]
    return total


def gram_powers(h):
    """tr (H^H H)^2 for each matrix."""
    if h.shape[2] <= SMALL:
        return squared(small_grams(h)).sum((0, 1))
    halves = (blas.cherk(1, matrix.T) for matrix in h.swapaxes(0, 1))
    return np.array([2 * np.vdot(g.T, g.T).real - squared(g.diagonal()).sum() for g in halves])


def link_rates(setting, rng, chunk):
    """Links coloured by lower triangular factors, each in one product for the whole chunk."""
    left, right = setting
    h = white(rng, len(left), chunk, len(right))
    # BLAS sees the transposes, and overwrites them.
    if len(right) > SMALL:
        blas.ctrmm(1, right, h.reshape(-1, len(right)).T, lower=1, overwrite_b=1)
    else:
        h = (h.reshape(-1, len(right)) @ right.T).reshape(h.shape)
    if len(left) > SMALL:
        blas.ctrmm(1, left, h.reshape(len(left), -1).T, side=1, lower=1, trans_a=1, overwrite_b=1)
    else:
        h = (left @ h.reshape(len(left), -1)).reshape(h.shape)
    return log_dets(h) / np.log(2)


def ergodic_rates(setting, rng, chunk):
    """Links in the eigen-domain, less the control variate that `ergodic_capacity` subtracts."""
    deviations, shrunk, weights, curvature, mean = setting
    w = white(rng, len(deviations), chunk, deviations.shape[1])
    linear = (squared(w) @ weights[..., None]).sum(0)[:, 0]
    control = linear - curvature * gram_powers(w * shrunk[:, None]) - mean
    return (log_dets(w * deviations[:, None]) - control) / np.log(2)


def sum_rates(factors, rng, chunk):
    """Under MMSE, a user's rate is minus the logarithm of its entry of (I + H^H H)^-1."""
    users, antennas = factors.shape[:2]
    h = white(rng, users, chunk, antennas)
    for own, factor in zip(h, factors, strict=True):
        blas.ctrmm(1, factor.T, own.T, trans_a=1, overwrite_b=1)
    h = h.swapaxes(0, 1)
    matrices = h.conj() @ h.mT + np.eye(users, dtype=np.complex64)
    for matrix in matrices:
        lapack.ctrtri(lapack.cpotrf(matrix.T, overwrite_a=1)[0], overwrite_c=1)
    return -np.log2(squared(matrices).sum(1)).sum(-1)


def moments(rates, setting, values, count, seed):
    """How many `rates` were drawn, their mean and their variance."""
    rng = np.random.Generator(np.random.SFC64(seed))
    chunk = min(max(CHUNK_VALUES // values, 1), count)
    found = np.concatenate([rates(setting, rng, chunk) for _ in range(count // chunk)])
    return len(found), found.mean(dtype=float), found.var(dtype=float, ddof=1)


def use_one_thread():
    threadpoolctl.threadpool_limits(1)
