"""The rival: the same series in complex64 NumPy and scipy.fft, written for speed."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft

import jaxfade as jf
from benchmarks.harness import CORES

CHUNK_VALUES = 2**16


class NumpySeries:
    """An isotropic square plane, or a stack of them. It draws only the cells in the ellipse."""

    def __init__(self, aperture, points, layers=None):
        variances = np.asarray(jf.lattice_variances((aperture, aperture)))
        self.points, self.width, self.layers = points, variances.shape[1], layers
        self.cells = np.flatnonzero(variances[0])
        power = variances[0] if layers else variances.sum(axis=0)
        self.amplitudes = np.repeat(np.sqrt(power.ravel()[self.cells] / 2), 2)
        ramp = np.exp(1j * np.pi * (1 - self.width) * np.arange(points) / points)
        self.ramp = np.outer(ramp, ramp).astype(np.complex64)
        # A gather from a list that ends in one zero is faster than a scatter.
        self.source = np.full(self.width**2, len(self.cells))
        self.source[self.cells] = np.arange(len(self.cells))
        if layers:
            centres = (np.arange(self.width) - aperture + 0.5) / aperture
            vertical = np.sqrt((1 - centres[:, None] ** 2 - centres**2).clip(0))
            heights = np.arange(layers)[:, None, None] * aperture / points
            self.migration = np.exp(2j * np.pi * heights * vertical).astype(np.complex64)

    def coefficients(self, rng, count):
        listed = np.zeros((count, len(self.cells) + 1), np.complex64)
        white = rng.standard_normal((count, len(self.amplitudes)), np.float32)
        np.multiply(white, self.amplitudes, out=listed.view(np.float32)[:, :-2])
        return listed.take(self.source, axis=1).reshape(count, self.width, self.width)

    def transform(self, values, workers):
        options = {"norm": "forward", "overwrite_x": True, "workers": workers}
        for axis in (-2, -1):
            values = scipy.fft.ifft(values, self.points, axis, **options)
        return values

    def sample(self, count, seed=0):
        """A batch in memory. A volume is returned with its layers first, which saves a copy."""
        rng = np.random.default_rng(seed)
        values = self.coefficients(rng, count)
        if self.layers:
            values = values[:, None] * self.migration
            values += self.coefficients(rng, count)[:, None] * self.migration.conj()
        values = self.transform(values, CORES)
        values *= self.ramp
        return values

    def outage(self, count, threshold, seed=0):
        """The fraction of powers below the threshold. Power needs no phase ramp."""
        chunk = max(CHUNK_VALUES // self.points**2, 1)

        def share(thread):
            rng, below = np.random.default_rng([seed, thread]), 0
            for _ in range(count // CORES // chunk):
                values = self.transform(self.coefficients(rng, chunk), 1)
                below += np.count_nonzero(np.abs(values) < np.float32(threshold**0.5))
            return below

        with ThreadPoolExecutor(CORES) as pool:
            drawn = count // CORES // chunk * chunk * CORES
            return sum(pool.map(share, range(CORES))) / (drawn * self.points**2)
