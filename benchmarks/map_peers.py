"""Other generators of maps. It does not import JAX, so that worker processes start quickly."""

import numpy as np
import scipy.fft

SPACING, LENGTH = 2.5, 20.0


def gaussianfft_maps(side, count, seed):
    import gaussianfft

    gaussianfft.seed(seed)
    # Its range is where the correlation has fallen to exp(-3).
    kernel = gaussianfft.variogram("exponential", 3 * LENGTH)
    maps = [gaussianfft.simulate(kernel, side, SPACING, side, SPACING) for _ in range(count)]
    return np.reshape(maps, (count, side, side)).astype(np.float32)


def gaussianfft_error(side):
    """The false correlation of opposite edges, round the torus that it reports."""
    import gaussianfft

    kernel = gaussianfft.variogram("exponential", 3 * LENGTH)
    torus = gaussianfft.simulation_size(kernel, side, SPACING, side, SPACING)[0]
    return np.ptp(np.exp(-np.array([torus - side + 1, side - 1]) * SPACING / LENGTH))


def gstools_maps(side, count, seed):
    import gstools

    field = gstools.SRF(gstools.Exponential(dim=2, len_scale=LENGTH), seed=seed)
    axes = [np.arange(side) * SPACING] * 2
    return np.array([field.structured(axes, seed=seed * count + k) for k in range(count)])


def paper_filter(side, torus):
    """The deviations of the half spectrum on a torus round the map, for (Re, Im) in turn."""
    x, y = (np.minimum(np.arange(n), n - np.arange(n)) * SPACING for n in torus)
    power = scipy.fft.rfft2(np.exp(-np.hypot(x[:, None], y) / LENGTH)).real.clip(0) / 2
    # The real transform keeps only the Hermitian half of what is in these columns.
    power[:, [0] if torus[1] % 2 else [0, -1]] *= 2
    return side, torus, np.repeat(np.sqrt(power / np.prod(torus)), 2, axis=1).astype(np.float32)


def paper_maps(setting, count, seed):
    """Dittrich's method in cache-sized chunks, transforming no row that is cut off."""
    (side, torus, root), rng = setting, np.random.Generator(np.random.SFC64(seed))
    maps, chunk = np.empty((count, side, side), np.float32), max(2**16 // root.size, 1)
    options = {"norm": "forward", "overwrite_x": True}
    for first in range(0, count, chunk):
        part = maps[first : first + chunk]
        spectrum = rng.standard_normal((len(part), *root.shape), np.float32)
        spectrum *= root
        rows = scipy.fft.ifft(spectrum.view(np.complex64), axis=1, **options)[:, :side]
        part[:] = scipy.fft.irfft(rows, torus[1], **options)[..., :side]
    return maps
