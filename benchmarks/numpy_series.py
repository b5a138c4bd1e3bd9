"""The rival: the same series in complex64 NumPy and scipy.fft, written for speed."""

import numpy as np
import scipy.fft

import jaxfade as jf
from benchmarks.harness import CORES, generator, on_threads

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
            self.returning = self.migration.conj()

    def coefficients(self, rng, count):
        listed = np.zeros((count, len(self.cells) + 1), np.complex64)
        white = rng.standard_normal((count, len(self.amplitudes)), np.float32)
        np.multiply(white, self.amplitudes, out=listed.view(np.float32)[:, :-2])
        return listed.take(self.source, axis=1).reshape(count, self.width, self.width)

    def transform(self, values):
        for axis in (-2, -1):
            values = scipy.fft.ifft(values, self.points, axis, norm="forward", overwrite_x=True)
        return values

    def sample(self, count):
        """A batch in memory, filled in cache-sized chunks by one thread a core.

        A volume is returned with its layers first, which saves a copy.
        """
        layers = (self.layers,) if self.layers else ()
        batch = np.empty((count, *layers, self.points, self.points), np.complex64)
        chunk = max(CHUNK_VALUES // batch[0].size, 1)

        def share(thread):
            rng = generator(thread)
            for first in range(thread * chunk, count, CORES * chunk):
                target = batch[first : first + chunk]
                waves = self.coefficients(rng, len(target))
                if layers:
                    waves = waves[:, None] * self.migration
                    waves += self.coefficients(rng, len(target))[:, None] * self.returning
                np.multiply(self.transform(waves), self.ramp, out=target)

        on_threads(share)
        return batch

    def outage(self, count, threshold):
        """The fraction of powers below the threshold. Power needs no phase ramp."""
        chunk = max(CHUNK_VALUES // self.points**2, 1)
        steps = count // CORES // chunk

        def share(thread):
            rng, below = generator(thread), 0
            for _ in range(steps):
                values = self.transform(self.coefficients(rng, chunk))
                below += np.count_nonzero(np.abs(values) < np.float32(threshold**0.5))
            return below

        return sum(on_threads(share)) / (steps * chunk * CORES * self.points**2)
