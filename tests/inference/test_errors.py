"""The parts of a fit's standard errors, each against a reference of its own."""

import types

import chex
import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jaxfade as jf
from benchmarks.coverage import COUNT, LINE, cases, cluster, steering
from jaxfade.inference.chart import Chart
from jaxfade.inference.errors import Errors
from jaxfade.inference.jackknife import Scatter
from jaxfade.inference.observations import sensors_at
from jaxfade.inference.scores import scores_of
from tests import helpers
from tests.helpers import close, pair_differences

pytestmark = pytest.mark.usefixtures("x64")
LAGS = pair_differences(LINE.positions())


@pytest.mark.parametrize("drifting", [False, True])
def test_scores_and_hessian_are_those_of_the_density(drifting):
    rng = np.random.default_rng(0)
    phases = np.exp(2j * np.pi * rng.random((COUNT, 1))) if drifting else 1
    # A second lobe, which the model lacks, makes every term count.
    scattered = cases()["the model itself"][0](rng)
    wave = steering(np.array(65.0))
    samples = scattered + 0.3 * scattered[::-1].conj() + 2 * phases * wave / wave[3]
    sight = jf.RicianModel(cluster(), jf.direction(np.radians(25)), 4.0)
    sensors = sensors_at(sight, LINE, None, real=False)
    bound = jf.cramer_rao(sight, LINE, COUNT, power=5.0, noise=0.1)
    chart = Chart(jax.device_get(bound._subject), ())

    def misfits(vector):
        scene = chart.subject_at(vector)
        model, direct = scene.model, scene.model.direction / np.linalg.norm(scene.model.direction)
        towards = model.scatter.direction / np.linalg.norm(model.scatter.direction)
        power = scene.power / (1 + model.k_factor)
        matrix = power * helpers.cluster(towards, model.scatter.concentration, LAGS)
        inverse = np.linalg.inv(matrix + scene.noise * np.eye(8))
        turns = scene.phase + np.pi * direct[0] * (np.arange(8) - 3.5)
        mean = np.sqrt(power * model.k_factor) * np.exp(1j * turns)
        match = 2 * samples @ (inverse @ mean).conj()
        cross = abs(match) + np.log(scipy.special.i0e(abs(match))) if drifting else match.real
        squares = np.sum(samples.conj() @ inverse * samples, -1) + mean.conj() @ inverse @ mean
        return squares.real - cross - np.linalg.slogdet(inverse)[1]

    def slopes(function, at):
        steps = 1e-2 * np.asarray(bound._root).T
        return np.array([function(at + h) - function(at - h) for h in steps]) / 2e-2

    positive, labels = np.zeros(len(chart.vector), bool), np.arange(COUNT)[:, None]
    arrays = bound._root, positive, samples, labels
    sums = scores_of(bound._subject, sensors, (), *arrays, drifting=drifting)
    close(sums.scores, slopes(misfits, chart.vector).T, atol=1e-5)
    hessian = slopes(lambda v: slopes(misfits, v).sum(axis=-1), chart.vector)
    close(sums.hessian, hessian, atol=1e-3)


def test_traced_errors_equal_those_of_the_host():
    samples = cases()["powers spread by 10 dB"][0](np.random.default_rng(0))
    with pytest.warns(jf.JaxfadeWarning, match="unequal_power"):
        result = jf.fit_samples(cluster(), LINE, samples)
    traced = jax.jit(jf.FitResult.standard_errors)(result)
    chex.assert_trees_all_close(traced, result.standard_errors(), rtol=1e-6)
    assert traced["power"] > 5 * result.bound().standard_errors()["power"]


def error_of_mean(powers):
    """The error of a mean power, whose bound is that of exponential terms."""
    count, mean = len(powers), powers.mean()
    pulls = (1 - powers[:, None] / mean) / np.sqrt(count)
    moves = dict.fromkeys(["pulls", "jackknife", "pooled"], pulls)
    scatter = Scatter(
        **moves, within=pulls.T @ pulls, expected=np.eye(1), sizes=np.ones(count), powers=powers
    )
    root = np.array([[mean / np.sqrt(count)]])
    bound = types.SimpleNamespace(_root=root, _error_along=lambda _: root[0])
    return Errors(bound=bound, scatter=scatter, repeats=1.0)._along(np.eye(1), mean)[0]


@pytest.mark.parametrize("spread_db", [6, 10])
def test_the_interval_of_a_power_allows_for_strong_users_that_were_not_met(spread_db):
    rng, sigma, trials = np.random.default_rng(0), spread_db * np.log(10) / 10, 600
    draws = rng.lognormal(-(sigma**2) / 2, sigma, (trials, 400)) * rng.gamma(2, 0.5, (trials, 400))
    held = sum(abs(powers.mean() - 1) < 1.96 * error_of_mean(powers) for powers in draws)
    assert 0.9 * trials <= held <= 0.98 * trials


def test_two_classes_of_user_are_not_taken_for_a_heavy_tail():
    powers = np.random.default_rng(0).gamma(4, size=400) * np.where(np.arange(400) % 5, 1e-3, 1)
    close(error_of_mean(powers), scipy.stats.sem(powers), rtol=0.3)
