"""How often the 95% intervals of array fits hold the truth, on data that break the model.

The truth is what the fit tends to with endless data: its fit to the exact covariance.
"""

import warnings

import jax
import numpy as np
import scipy.signal

import jaxfade as jf
from benchmarks.harness import row, table
from benchmarks.scenes import complex_normal

LINE, COUNT, NOISE = jf.Grid(8, 0.5), 400, 0.01
CONCENTRATION, K_FACTOR, RAY_SPREAD_DEG = 90.0, 5.0, 6.0


def cluster():
    return jf.VonMisesFisher(jf.direction(np.radians(30)), CONCENTRATION)


def steering(degrees):
    """Waves at these angles from the line's axis."""
    return np.exp(1j * np.pi * np.cos(np.radians(degrees))[..., None] * np.arange(LINE.size))


def cases():
    """Each kind of data: a function of a generator, and the exact covariance of what it draws."""
    faded = np.asarray(jf.correlation_matrix(cluster(), LINE), complex)
    root, floor = np.linalg.cholesky(faded + 1e-6 * np.eye(8)).T, NOISE * np.eye(8)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    waves = steering(60 + RAY_SPREAD_DEG * nodes)
    by_rays = waves.T * weights / weights.sum() @ waves.conj()

    def noisy(rng, signal):
        return (signal + NOISE**0.5 * complex_normal(rng, signal.shape)).reshape(-1, 8)

    def looks(rng, count=COUNT):
        return complex_normal(rng, (count, 8)) @ root

    def rayleigh(rng):
        return noisy(rng, looks(rng))

    def rays(rng):
        phases = np.exp(2j * np.pi * rng.random((COUNT, 1)))
        return noisy(rng, phases * steering(rng.normal(60, RAY_SPREAD_DEG, COUNT)))

    def unequal(draw, covariance, spread_db):
        def scaled(rng):
            return draw(rng) * 10 ** (rng.normal(0, spread_db, (COUNT, 1)) / 20)

        return scaled, (covariance + floor) * np.exp((spread_db * np.log(10) / 10) ** 2 / 2)

    def subcarriers(rng, count=10):
        turns = np.exp(2j * np.pi * rng.random((count, 1, 1)) * np.arange(COUNT // count)[:, None])
        return noisy(rng, looks(rng, count)[:, None] * turns)

    def interleaved(rng):
        return subcarriers(rng, 20).reshape(20, -1, 8).swapaxes(0, 1).reshape(-1, 8)

    def slow(rng):
        moving = scipy.signal.lfilter([0.19**0.5], [1, -0.9], looks(rng, COUNT + 100), axis=0)
        return noisy(rng, moving[100:])

    return {
        "the model itself": (rayleigh, faded + floor),
        "powers spread by 6 dB": unequal(rayleigh, faded, 6),
        "powers spread by 10 dB": unequal(rayleigh, faded, 10),
        "single rays": (rays, by_rays + floor),
        "single rays spread by 6 dB": unequal(rays, by_rays, 6),
        "10 looks x 40 subcarriers": (subcarriers, faded + floor),
        "20 subcarriers x 20 looks": (interleaved, faded + floor),
        "time slots that correlate 0.9": (slow, faded + floor),
    }


def _values(result):
    model = jax.device_get(result.model)
    return np.array([model.direction[0], model.concentration, result.power, result.noise])


def _errors(by_name):
    return np.array(
        [by_name["direction"][0], *map(by_name.get, ("concentration", "power", "noise"))]
    )


def coverage(draw, covariance, trials, seed=0):
    """The share of intervals that hold the truth, with the errors and with the bound.

    Also the median effective snapshots, and the share of fits with a finding.
    """
    start, rng, outcomes = cluster(), np.random.default_rng(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.JaxfadeWarning)
        truth = _values(jf.fit_samples(start, LINE, covariance=covariance, snapshots=COUNT))
        for _ in range(trials):
            result = jf.fit_samples(start, LINE, draw(rng))
            miss = np.abs(_values(result) - truth) / 1.96
            held = miss < _errors(jax.device_get(result.standard_errors()))
            bound = np.asarray(result._errors().bound.covariance)[0, 0] ** 0.5
            outcomes.append(
                [*held, miss[0] < bound, bool(result.findings), result.effective_snapshots]
            )
    return np.mean(outcomes, axis=0)[:-1], np.median(outcomes, axis=0)[-1]


def line_of_sight(trials, drifting, seed):
    """The share of intervals that hold the direction and K, and that of fits with a finding."""
    truth = jf.RicianModel(cluster(), jf.direction(np.radians(20)), K_FACTOR)
    rng, draw, outcomes = np.random.default_rng(seed), cases()["the model itself"][0], []
    for _ in range(trials):
        phases = np.exp(2j * np.pi * rng.random((COUNT if drifting else 1, 1)))
        samples = draw(rng) + K_FACTOR**0.5 * phases * steering(np.array(70.0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jf.JaxfadeWarning)
            result = jf.fit_samples(truth, LINE, samples)
        model, errors = jax.device_get((result.model, result.standard_errors()))
        turned = abs(model.direction[0] - np.cos(np.radians(70))) / errors["direction"][0]
        held = np.array([turned, abs(model.k_factor - K_FACTOR) / errors["k_factor"]]) < 1.96
        outcomes.append([*held, bool(result.findings)])
    return np.mean(outcomes, axis=0)


def _percent(shares):
    return (f"{100 * share:.1f}" for share in shares)


@jax.enable_x64(True)
def main(trials=400):
    columns = "direction", "concentration", "power", "noise", "direction, by the bound"
    title = f"Coverage of 95% intervals over {trials} trials, in %"
    table(title, "data", *columns, "fits with a finding", "effective snapshots")
    for seed, (name, case) in enumerate(cases().items(), 2000):
        shares, effective = coverage(*case, trials, seed)
        row(name, *_percent(shares), f"{effective:.0f}")
    table("A line of sight, likewise", "its phase", "direction", "K", "fits with a finding")
    for seed, name in enumerate(("fixed", "drifting"), 2100):
        row(name, *_percent(line_of_sight(trials, name == "drifting", seed)))


if __name__ == "__main__":
    main()
