"""The variance of maximum-likelihood estimates over their Cramer-Rao bound."""

import jax
import numpy as np

import jaxfade as jf
from benchmarks.harness import row, table
from benchmarks.scenes import GRID, NOISE, snapshots


def ratio(estimates, truth, bound):
    return float(np.mean((np.asarray(estimates) - truth) ** 2) / bound)


def cluster(trials):
    """One cluster on an 8 x 8 array, from 100 snapshots at 13 dB."""
    truth, start = (jf.VonMisesFisher(jf.direction(z, 1.0), a) for z, a in [(0.5, 40), (0.3, 10)])
    samples = snapshots(np.random.default_rng(0), truth, trials * 100).reshape(trials, 100, -1)
    fits = jax.jit(jax.vmap(lambda h: jf.fit_samples(start, GRID, h)))(samples)
    assert fits.converged.all()
    bound = jf.cramer_rao(truth, GRID, 100, noise=NOISE).variance
    return {
        "direction, x": ratio(fits.model.direction[:, 0], truth.direction[0], bound.direction[0]),
        "concentration": ratio(fits.model.concentration, 40, bound.concentration),
    }


def shadowing(trials):
    """A shadowing length of 20 m, from 60 maps at 50 places."""
    rng = np.random.default_rng(1)
    places, truth = rng.uniform(0, 100, (50, 2)), jf.Exponential(20.0)
    samples = np.sqrt(2) * snapshots(rng, truth, trials * 60, 0.2, places).real.reshape(
        trials, 60, -1
    )
    fits = jax.jit(jax.vmap(lambda h: jf.fit_samples(jf.Exponential(10.0), places, h)))(samples)
    assert fits.converged.all()
    bound = jf.cramer_rao(truth, places, 60, noise=0.2).variance
    return {"shadowing length": ratio(fits.model.length, 20, bound.length)}


def harmonic(trials):
    """A harmonic in coloured noise, from one 10 x 8 realisation."""

    def field(omega, tap):
        noise = jf.MovingAverage({(0, 1): tap}, 1.0, 2.0)
        return jf.WoldField((10, 8), [jf.Harmonic(2 + 1j, (omega, 0.3)), noise])

    truth, start = field(0.12, 0.4j), field(0.13, 0.0)
    samples = truth.sample(jax.random.key(2), (trials,))
    fits = jax.jit(lambda batch: jax.lax.map(lambda y: jf.fit_wold(start, y), batch))(samples)
    assert fits.converged.mean() > 0.98
    bound = jf.cramer_rao(truth).variance.components[0].frequency[0]
    return {"harmonic's frequency": ratio(fits.model.components[0].frequency[:, 0], 0.12, bound)}


STUDIES = [cluster, shadowing, harmonic]


def main(trials=500):
    error = f"standard error {np.sqrt(2 / trials):.2f}"
    table(f"Efficiency over {trials} trials", "estimate", f"mean squared error / bound ({error})")
    for study in STUDIES:
        for name, value in study(trials).items():
            row(name, f"{value:.2f}")
