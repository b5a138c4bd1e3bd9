import chex
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats

import jaxfade as jf
from benchmarks.drive_test_trials import readings, with_floor
from jaxfade.inference.shadowing import descent, sandwich
from jaxfade.inference.shadowing.floor import Floor
from jaxfade.inference.shadowing.survey import Spread
from jaxfade.inference.shadowing.trend import Trend
from tests.helpers import close, pair_differences, shared, sigmas

quiet = pytest.mark.filterwarnings("ignore::jaxfade.JaxfadeWarning")
UTM = np.array([431_000.25, 4_512_000.75])


def codes(fit):
    return [finding.code for finding in fit.findings]


def summary(fit, metres=1.0):
    return [fit.exponent, fit.sigma_db, fit.noise_db, fit.model.length * metres]


@quiet
def test_the_powder_drive_test_in_any_unit_and_place():
    rows = np.loadtxt(shared("data/powder/honors.csv"), delimiter=",", skiprows=1)
    places, gains = rows[:, :2], rows[:, 2]
    fit = jf.fit_shadowing(places, gains, (0, 0))
    assert fit.converged
    # The receiver's own noise holds the readings above -99 dB.
    assert codes(fit) == ["hidden_floor"]
    close(summary(fit)[:3], [3.217, 4.94, 4.61], rtol=0.03)
    close(fit.model.length, 75.9, rtol=0.1)
    close(fit.log_likelihood, -15659.0, rtol=1e-3)
    places, gains = places[::16], gains[::16]
    fit = jf.fit_shadowing(places, gains)
    close(summary(jf.fit_shadowing(places / 1000, gains), 1000), summary(fit), rtol=2e-3)
    close(summary(jf.fit_shadowing(places + 4.5e6, gains, (4.5e6, 4.5e6))), summary(fit), rtol=2e-3)
    with pytest.raises(ValueError, match="float32"):
        jf.fit_shadowing(np.float32(places + 4.5e6), gains, (4.5e6, 4.5e6))


def test_repeated_positions_give_the_exact_likelihood_and_its_errors():
    rng = np.random.default_rng(0)
    places = rng.uniform(20, 400, (100, 2))[rng.integers(0, 100, 200)]
    distances = np.linalg.norm(pair_differences(places), axis=-1)
    design = np.stack([np.ones(200), -10 * np.log10(np.hypot(*places.T))], -1)

    def covariance(sigma, noise, length):
        return sigma**2 * np.exp(-distances / length) + noise**2 * np.eye(200)

    gains = rng.multivariate_normal(design @ [-30, 3.0], covariance(6, 2, 50))
    fit = jf.fit_shadowing(places, gains)
    exponent, sigma, noise, length = map(float, summary(fit))
    matrix = covariance(sigma, noise, length)
    density = scipy.stats.multivariate_normal(design @ [fit.intercept_db, exponent], matrix)
    close(fit.log_likelihood, density.logpdf(gains), atol=0.01)

    inverse, shape = np.linalg.inv(matrix), np.exp(-distances / length)
    slopes = [2 * sigma * shape, 2 * noise * np.eye(200), sigma**2 * shape * distances / length**2]
    fisher = [[np.sum((inverse @ a) * (b @ inverse)) / 2 for a in slopes] for b in slopes]
    expected = np.sqrt(
        [*np.diag(np.linalg.inv(design.T @ inverse @ design)), *np.diag(np.linalg.inv(fisher))]
    )
    assert np.all(abs(np.subtract(summary(fit), [3, 6, 2, 50])) < sigmas(4) * expected[1:])

    contrasts = scipy.linalg.null_space(design.T)

    def restricted(logs):
        lower = np.linalg.cholesky(contrasts.T @ covariance(*np.exp(logs)) @ contrasts)
        white = scipy.linalg.solve_triangular(lower, gains @ contrasts, lower=True)
        return np.log(lower.diagonal()).sum() + white @ white / 2

    # Sigma's and the length's intervals reach as far above the fit to the contrasts, in logarithm.
    unbiased = np.exp(
        scipy.optimize.minimize(restricted, np.log([sigma, noise, length]), tol=1e-3).x
    )
    biases = (unbiased[0] ** 2 / sigma**2 - 1) / 2, np.log(unbiased[2] / length)
    tops = np.exp(1.96 * expected[[2, 4]] / [sigma, length] + biases) * [sigma, length]
    errors = fit.standard_errors()
    names = ["intercept_db", "exponent", "noise_db"]
    close([errors[name] for name in names], expected[[0, 1, 3]], rtol=2e-3)
    close([sigma + 1.96 * errors["sigma_db"], length + 1.96 * errors["length"]], tops, rtol=0.01)


def test_a_known_curvature_saves_steps_and_a_wrong_one_does_no_harm():
    curvature, bounds, calls = np.array([[50.0, 6], [6, 1]]), np.array([[-5, 0.5], [5, 5]]), []

    def loss(x):
        calls.append(x)
        return x @ curvature @ x / 2, curvature @ x

    for given, most in ((curvature, 3), (-curvature, 30)):
        calls.clear()
        found = descent.descend(loss, np.array([0.1, 0.6]), bounds, 1e6, curvature=given)
        close(found.x, [-6 * 0.5 / 50, 0.5], atol=1e-6)
        assert len(calls) <= most
    close(descent.curvature_at(loss, found), curvature, rtol=1e-6)


def test_clean_readings_draw_no_warning():
    for seed in range(4):
        for name in ("scattered", "route"):
            assert jf.fit_shadowing(*readings(name, 200, seed)).findings == ()


def spoiled(kind):
    places, gains = readings("scattered", 300, 0)
    distances, rng = np.hypot(*places.T), np.random.default_rng(1)
    line = -30 - 30 * np.log10(distances)
    smooth = np.column_stack([np.linspace(20, 900, 300), np.zeros(300)])
    wavy = np.convolve(rng.normal(size=340), np.hanning(41), "valid") - 30 * np.log10(smooth[:, 0])
    stops = np.repeat(places[:12], 25, axis=0)
    walks = stops + 0.15 * np.hypot(*stops.T)[:, None] * rng.normal(size=(300, 2))
    return {
        "far_from_least_squares": (
            walks,
            -35 * np.log10(np.hypot(*stops.T)) + rng.normal(size=300),
        ),
        "outliers": (places, np.where(np.arange(300) == 7, 90, gains)),
        "hidden_floor": (places, np.maximum(gains, -105)),
        "implausible_exponent": (places, -gains),
        "trend_with_distance": (places, gains - 80 * np.log10(np.maximum(distances / 200, 1))),
        "trend_with_bearing": (places, gains + 10 * places[:, 0] / distances),
        "other_site": (places, gains - line - 40 * np.log10(np.hypot(*(places - 200).T))),
        "uncorrelated": (places, line + rng.normal(0, 4, 300)),
        "at_limit": (smooth, wavy),
        "repeats_agree": (
            np.repeat(smooth / 3, 3, axis=0),
            np.repeat(wavy + rng.normal(0, 3, 300), 3) + rng.normal(0, 0.3, 900),
        ),
    }[kind]


@pytest.mark.parametrize(
    "code",
    [
        *("outliers", "hidden_floor", "implausible_exponent", "trend_with_distance"),
        *("trend_with_bearing", "other_site", "uncorrelated", "at_limit", "repeats_agree"),
        "far_from_least_squares",
    ],
)
def test_a_broken_assumption_is_found(code):
    with pytest.warns(jf.JaxfadeWarning) as caught:
        fit = jf.fit_shadowing(*spoiled(code))
    assert code in codes(fit)
    assert [str(item.message) for item in caught] == list(map(str, fit.findings))


def test_averaging_repeats_is_fitting_the_means():
    places, gains = spoiled("repeats_agree")
    fit = jf.fit_shadowing(places, gains, average_repeats=True)
    close(
        summary(fit),
        summary(jf.fit_shadowing(places[::3], gains.reshape(-1, 3).mean(1))),
        rtol=1e-4,
    )


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(jf.JaxfadeWarning, match="did not converge"):
        fit = jf.fit_shadowing(*readings("route", 200, 0), max_steps=1)
    assert (fit.converged, fit.steps, len(fit.losses)) == (False, 1, 2)


@quiet
@pytest.mark.parametrize("lost", ["logged", "absent"])
def test_a_floor_leaves_the_exponent_unbiased(lost):
    told = [with_floor("scattered", lost, seed) for seed in range(6)]
    for name, truth, most in (("exponent", 3, 0.8), ("sigma_db", 6, 1.3)):
        values, errors = np.transpose([(getattr(f, name), f.standard_errors()[name]) for f in told])
        error = np.sqrt(np.mean(errors**2) / len(told))
        assert abs(values.mean() - truth) < min(3 * error, 1)
        assert 3 * error < most
    assert {fit.lost for fit in told} == {lost}


@quiet
def test_a_floor_that_is_not_given_is_found():
    naive = [with_floor("scattered", None, seed) for seed in range(2)]
    assert np.mean([fit.exponent for fit in naive]) < 2.3
    assert all("hidden_floor" in codes(fit) for fit in naive)


@quiet
def test_readings_above_a_floor_that_span_few_lengths():
    # Seed 1019 has a patch of shadowing that independent readings would show as a bearing's trend.
    assert codes(with_floor("scattered", "absent", 1019)) == []
    found = codes(with_floor("route", "absent", 1129))
    assert "few_independent" in found
    assert "uncorrelated" not in found


def test_what_a_trend_absorbs_is_the_variance_of_least_squares():
    places, weights = readings("route", 200, 0)[0], np.linspace(0.2, 1, 200)
    trend = Trend(np.array([-30, 3.0]), np.zeros(2), np.zeros(2, bool))
    design, floor = trend.slopes(places), Floor(-1e3, np.zeros(200, bool))
    hat = design @ np.linalg.solve(design.T * weights @ design, design.T * weights)
    shape = np.exp(-np.linalg.norm(pair_differences(places), axis=-1) / 30)
    expected = weights @ np.diag(hat @ (0.9 * shape + 0.1 * np.eye(200)) @ hat.T)
    found = sandwich.absorbed_by(design, places, weights, trend, Spread(30, 36, 4), floor)
    close(found, [expected / weights.sum(), expected], rtol=1e-9)


@quiet
def test_the_kind_of_floor_is_read_from_the_gains_or_queried():
    places, gains = readings("scattered", 600, 0)
    heard = gains > -104
    blank, marked, clamped = (
        jf.fit_shadowing(places, np.where(heard, gains, mark), floor_db=-104)
        for mark in (np.nan, -200, -104 + 4e-6)
    )
    close([summary(marked), summary(clamped)], [summary(blank)] * 2, rtol=1e-6)
    with pytest.raises(ValueError, match="lost='logged'"):
        jf.fit_shadowing(places, gains, floor_db=-104)
    with pytest.raises(ValueError, match="floor_db"):
        jf.fit_shadowing(places, np.where(heard, gains, np.nan))
    few = np.where(np.arange(600) % 40 == 0, np.nan, gains)[heard]
    assert "unlogged_losses" in codes(jf.fit_shadowing(places[heard], few, floor_db=-104))
    assert "hidden_floor" in codes(jf.fit_shadowing(places[heard], gains[heard], floor_db=-125))


@quiet
def test_a_receiver_that_was_off_is_not_taken_for_weak_signal():
    places, gains = readings("route", 800, 0)
    logged = np.where(gains > -125, gains, np.nan)
    fit = jf.fit_shadowing(places, logged, floor_db=-125, lost="logged")
    assert "other_losses" not in codes(fit)
    assert f"length {fit.model.length:.4g} +- " in str(fit)
    again = np.concatenate([places, places[:150] + 1]), np.append(logged, np.full(150, np.nan))
    assert "other_losses" in codes(jf.fit_shadowing(*again, floor_db=-125))


def test_a_height_and_an_unknown_site_in_map_coordinates():
    places, gains = readings("scattered", 300, 0)
    gains += 30 * np.log10(np.hypot(*places.T) / np.hypot(np.hypot(*places.T), 60))
    raised = jf.fit_shadowing(np.column_stack([places, np.full(300, -60)]), gains)
    close(summary(jf.fit_shadowing(places + UTM, gains, (*UTM, 60))), summary(raised), rtol=1e-4)
    fit = jf.fit_shadowing(places + UTM, gains, (None, None, 60))
    errors = fit.standard_errors()["transmitter"]
    assert (fit.transmitter[2], errors[2]) == (60, 0)
    assert np.all(abs(fit.transmitter[:2] - UTM) < sigmas(2) * errors[:2])
    assert errors.max() < 40


@quiet
def test_a_site_beside_a_straight_road_has_a_mirror_image():
    road = np.column_stack([np.linspace(-500, 500, 200), np.full(200, 100)])
    gains = -30 * np.log10(np.hypot(*road.T)) + np.random.default_rng(0).normal(0, 1, 200)
    assert "ambiguous_site" in codes(jf.fit_shadowing(road, gains, "estimate"))


def universal_kriging(fit, places, gains, targets):
    """The bordered system of the textbooks, which estimates the line afresh."""

    def covariance(first, second):
        apart = scipy.spatial.distance.cdist(first, second)
        return float(fit.sigma_db) ** 2 * np.exp(-apart / float(fit.model.length))

    def design(points):
        return np.column_stack([np.ones(len(points)), np.log(np.hypot(*points.T))])

    own = covariance(places, places) + float(fit.noise_db) ** 2 * np.eye(len(places))
    system = np.block([[own, design(places)], [design(places).T, np.zeros((2, 2))]])
    wanted = np.vstack([covariance(places, targets), design(targets).T])
    weights = np.linalg.solve(system, wanted)
    return gains @ weights[:-2], float(fit.sigma_db) ** 2 - np.sum(weights * wanted, axis=0)


def test_prediction_is_universal_kriging_in_map_coordinates_too():
    places, gains = readings("route", 200, 0)
    places = np.vstack([places, places[:20]])
    gains = np.append(gains, gains[:20] + np.random.default_rng(0).normal(0, 3, 20))
    targets = np.array([*places[:3], [3.0, 4.0], [100, -50], [1e5, 0]])
    fit = jf.fit_shadowing(places + UTM, gains, UTM)
    mean, variance = universal_kriging(fit, places, gains, targets)
    assert variance[-1] > 3 * fit.sigma_db**2
    for result in (fit, jax.jit(lambda tree: tree)(fit)):
        gain = result.predict((targets + UTM).reshape(2, 3, 2))
        chex.assert_shape(list(gain), (2, 3))
        chex.assert_type(list(gain), np.float32)
        close(gain, np.reshape([mean, variance], (2, 2, 3)), rtol=1e-4)
    close(gain.chance_above(-90).ravel(), scipy.stats.norm.sf(-90, mean, variance**0.5), atol=1e-4)
    with pytest.raises(ValueError, match="float32"):
        fit.predict(np.float32(targets + UTM))
    with pytest.raises(TypeError, match="jit"):
        jax.jit(fit.predict)(targets)
    with pytest.warns(jf.JaxfadeWarning, match="transmitter's own"):
        assert np.isnan(fit.predict(UTM).mean)


@quiet
def test_local_prediction_is_near_the_dense_one_whatever_else_is_asked():
    places, gains = readings("route", 1600, 0)
    targets = np.random.default_rng(0).uniform(-600, 600, (200, 2))
    fit = jf.fit_shadowing(places, gains)
    gain, (mean, variance) = fit.predict(targets), universal_kriging(fit, places, gains, targets)
    assert np.max(abs(gain.mean - mean) / variance**0.5) < 0.15
    close(gain.variance, variance, rtol=0.02)
    close(fit.predict(targets[7]), np.array(gain)[:, 7], rtol=1e-6)


@quiet
def test_stated_errors_are_those_measured_where_readings_were_lost():
    scores = []
    for seed in range(4):
        places, gains = readings("scattered", 600, seed)
        logged = np.where(gains > -104, gains, np.nan)
        fit = jf.fit_shadowing(places[:450], logged[:450], floor_db=-104)
        gain = fit.predict(places[450:])
        scores += [(gains[450:] - gain.mean) / np.sqrt(gain.variance + fit.noise_db**2)]
    # Neighbouring errors are correlated, so allow for half as many independent ones.
    close([np.mean(scores), np.std(scores)], [0, 1], atol=sigmas(2) / 300**0.5)


@quiet
def test_held_out_powder_readings():
    rows = np.loadtxt(shared("data/powder/honors.csv"), delimiter=",", skiprows=1)
    held = np.arange(len(rows)) // 10 % 5 == 0
    fit = jf.fit_shadowing(rows[~held, :2], rows[~held, 2])
    gain = fit.predict(rows[held, :2])
    errors = rows[held, 2] - gain.mean
    close(np.mean(errors**2) ** 0.5, 5.82, rtol=0.02)
    assert 0.91 < np.mean(abs(errors) < 1.96 * np.sqrt(gain.variance + fit.noise_db**2)) < 0.99
