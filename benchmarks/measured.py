"""Fits to public measurements, which the project does not distribute.

Usage: python -m benchmarks.measured FOLDER, where FOLDER holds microphones/ as
docs/fitting.md describes it.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxfade as jf
from benchmarks import harness

SOURCES = 9


def held_out(fit, positions, samples):
    """The log-likelihood a snapshot of each source, under a fit to the other eight."""
    blocks, scores = np.split(samples, SOURCES), []
    for index, block in enumerate(blocks):
        found = fit(positions, np.concatenate(blocks[:index] + blocks[index + 1 :]))
        levels = {"power": found.power, "noise": found.noise}
        scores.append(jf.log_likelihood(found.model, positions, block, **levels) / len(block))
    return np.array(scores)


def isotropic(positions, samples):
    return jf.fit_samples(jf.Isotropic(), positions, samples)


def clusters(positions, samples):
    return jf.fit_clusters(positions, samples, clusters=2, diffuse=True)


def microphones(folder):
    columns = "power", "noise", "log-likelihood", "held out", "clusters' gain", "sources won"
    harness.table("Late reverberation", "file", *columns)
    for path in sorted(folder.glob("*.npz")):
        positions, samples = jf.load_channels(path)
        fit, plain = isotropic(positions, samples), held_out(isotropic, positions, samples)
        gains = held_out(clusters, positions, samples) - plain
        values = fit.power, fit.noise, fit.log_likelihood / len(samples), plain.mean()
        gain = f"{gains.mean():+.2f} ± {gains.std(ddof=1) / SOURCES**0.5:.2f}"
        won = f"{np.sum(gains > 0)} of {SOURCES}"
        harness.row(path.name, *(f"{value:.4f}" for value in values), gain, won)


if __name__ == "__main__":
    with jax.enable_x64(True):
        microphones(Path(sys.argv[1]) / "microphones")
