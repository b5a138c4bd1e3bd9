"""Fits say when their model does not suit the data, and their errors hold when it does not."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jaxfade as jf
from benchmarks.coverage import COUNT, LINE, cases, cluster, coverage, steering
from benchmarks.scenes import complex_normal
from jaxfade.extend.conformance import lowered_for_cuda
from jaxfade.inference.array_data import array_data
from jaxfade.inference.cluster_search import ClusterSearch, Guess
from jaxfade.inference.dependence import find_groups, look_independent
from jaxfade.inference.fit_samples import fit_observations
from jaxfade.inference.minimise import Status, minimise, search_settings
from jaxfade.inference.observations import reduced
from tests.helpers import close, key, sigmas

pytestmark = pytest.mark.usefixtures("x64")
NOISE = complex_normal(np.random.default_rng(2), (COUNT, 8))
CLEAN, REPEATED = "the model itself", "10 looks x 40 subcarriers"


def draw(kind=CLEAN, seed=0):
    return cases()[kind][0](np.random.default_rng(seed))


def codes(fit, *arguments, **options):
    """A fit and the codes of its findings, each of which must have been warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jf.JaxfadeWarning)
        result = fit(*arguments, **options)
    assert [str(item.message) for item in caught] == list(map(str, result.findings))
    return result, [finding.code for finding in result.findings]


def on_line(samples, positions=LINE, **options):
    return codes(jf.fit_samples, cluster(), positions, samples, **options)


@pytest.mark.parametrize("kind", [CLEAN, "powers spread by 6 dB", "single rays", REPEATED])
def test_intervals_hold_where_the_bound_does_not(kind):
    trials = 30
    (*held, by_bound, found), _ = coverage(*cases()[kind], trials)
    least = scipy.stats.binom.ppf(1e-3, trials, 0.95) / trials
    assert min(held) >= least
    assert (by_bound >= least, found) == ((True, 0) if kind == CLEAN else (False, 1))


def test_clean_data_keeps_the_bound_and_counts_in_full():
    result, found = on_line(draw().reshape(20, 20, 8))
    assert (found, result.effective_snapshots) == ([], COUNT)
    close(result.standard_errors()["power"], result.bound().power_variance ** 0.5, rtol=1e-9)
    errors = result.standard_errors_of(lambda model: 2 * model.direction[:2])
    close(errors, [2 * result.standard_errors()["direction"][0], np.inf], rtol=1e-9)


def test_exact_repeats_count_once_in_any_order():
    rng = np.random.default_rng(0)
    labels = np.arange(COUNT) // 40
    samples = draw()[labels] * np.exp(2j * np.pi * rng.random((COUNT, 1)))
    shuffled = rng.permutation(COUNT)
    for order, groups in [
        (np.arange(COUNT), None),
        (np.arange(COUNT).reshape(10, 40).T.ravel(), None),
        (shuffled, labels[shuffled].astype(str)),
    ]:
        result, found = on_line(samples[order], groups=groups)
        assert found == ["repeated_snapshots"]
        close(result.effective_snapshots, 10, rtol=1e-6)
        error = result.standard_errors()["direction"][0]
        close(error, np.sqrt(40 * result.bound().variance.direction[0]), rtol=1e-6)
    with pytest.raises(ValueError, match="groups must hold a label for each snapshot"):
        on_line(samples, groups=labels[:7])


def test_groups_are_found_on_any_axis_and_not_by_chance():
    rng = np.random.default_rng(0)
    users = complex_normal(rng, (1, 15, 1, 8)) + 0.1 * complex_normal(rng, (6, 15, 4, 8))
    labels = find_groups(users.reshape(-1, 8)).labels.reshape(6, 15, 4)
    assert (labels == labels[:1, :, :1]).all()
    assert len(np.unique(labels)) == 15
    sizes = rng.integers(12, 300, 200)
    assert all(find_groups(complex_normal(rng, (n, 3))).repeats == 1 for n in sizes)
    traced = jax.jit(look_independent)
    assert (bool(traced(draw())), bool(traced(draw(REPEATED)))) == (True, False)


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda h: h + steering(np.array(60.0)), "nonzero_mean"),
        (lambda h: h / np.linalg.norm(h, axis=1, keepdims=True), "steady_amplitude"),
        (
            lambda h: h * np.geomspace(1, 100, COUNT)[np.arange(COUNT) * 149 % COUNT, None],
            "unequal_power",
        ),
        (lambda h: h * np.linspace(0.7, 1.3, 8), "unequal_gains"),
        (lambda h: h + h[::-1].conj() / 2, "unexplained_power"),
        (lambda h: h * steering(np.linspace(70, 110, COUNT)), "drift"),
        (lambda h: h[:, :1] * steering(np.array(60.0)) + 0.1 * NOISE, "at_limit"),
    ],
)
def test_what_breaks_the_model_is_named(spoil, code):
    assert code in on_line(spoil(draw()))[1]


@pytest.mark.parametrize("wavelength", [0.0107, 0.0857, 0.33])
def test_positions_in_metres_are_queried(wavelength):
    with pytest.warns(jf.JaxfadeWarning) as caught:
        jf.fit_samples(cluster(), jf.Grid(8, 0.5 * wavelength), draw())
    assert any("metres" in str(item.message) or "unit" in str(item.message) for item in caught)


def test_equal_power_undoes_any_scaling_and_gains_are_found():
    scales = 10 ** np.random.default_rng(0).normal(size=(COUNT, 1))
    plain, scaled = (on_line(draw() * s, equal_power=True)[0] for s in (1, scales))
    close(scaled.model.concentration, plain.model.concentration, rtol=1e-5)
    close(scaled.effective_snapshots, COUNT)
    gains = np.array([1.0, 0.5, 1.5, 0.0, 0.8, 1.2, 1.0, 2.0])
    result, found = on_line(draw() * gains, fit_gains=True, mask=gains > 0)
    misses = np.abs(result.gains - gains / np.sqrt(np.sum(gains**2) / 7))
    assert not found
    # Each antenna's own power would give its gain to 1 / (2 sqrt(snapshots)).
    assert (misses <= sigmas(7) * gains / (2 * np.sqrt(COUNT))).all()


@pytest.mark.parametrize("drifting", [False, True])
def test_a_line_of_sight_is_fitted_saved_and_drawn_from(drifting):
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random((COUNT if drifting else 1, 1)))
    samples = 1e-5 * (draw() + 10**0.5 * phases * steering(np.array(110.0)))
    result = jf.fit_clusters(LINE, samples, clusters=1, line_of_sight=drifting or "auto")
    close(result.model.k_factor, 10, rtol=sigmas(2) / np.sqrt(COUNT))
    close(result.model.direction, jf.direction(np.radians(20), np.pi), atol=1e-3)
    if drifting:
        errors = jax.device_get(result.standard_errors())
        assert "phase" not in errors
        assert abs(result.model.k_factor - 10) < sigmas(1) * errors["k_factor"] < 2
    else:
        jf.save_model(result.model, "fit.json")
        again = jf.load_model("fit.json").field(LINE).sample(key(), (20_000,))[:, 0]
        k = float(result.model.k_factor)
        rice = scipy.stats.ncx2.cdf(0.5 * 2 * (k + 1), 2, 2 * k)
        close(np.mean(np.abs(again) ** 2 < 0.5), rice, atol=sigmas(1) * np.sqrt(rice / 20_000))


def test_a_search_says_that_it_stopped_at_its_limit():
    two = draw() + draw(seed=1).conj()
    assert "search_limit" in codes(jf.fit_clusters, LINE, two, clusters="bic", max_clusters=1)[1]


def test_each_user_is_fitted_apart_and_a_silent_one_does_not_stop_the_rest():
    users = np.stack([draw(), 0 * draw(), draw(seed=1).conj(), draw(REPEATED)], axis=1)
    with pytest.warns(jf.JaxfadeWarning) as caught:
        first, silent, mirrored, _ = jf.fit_each(jf.fit_clusters, LINE, users, axis=1, clusters=1)
    assert silent is None
    assert [str(item.message)[:11] for item in caught] == ["1 of 4 fits"] * 2
    close([r.model.components[0].direction[0] for r in (first, mirrored)], [0.5, -0.5], atol=0.02)


def test_a_batch_is_judged_afterwards():
    results = [on_line(draw(kind))[0] for kind in (CLEAN, REPEATED)]
    batch = jax.tree.map(lambda *x: np.stack(x), *(r._replace(losses=r.steps) for r in results))
    assert batch.findings == tuple(result.findings for result in results)
    close(batch.effective_snapshots, [result.effective_snapshots for result in results])


def test_a_correlation_that_the_model_cannot_follow():
    lags = np.linspace(0, 40, 30)[:, None]
    decay, fit = np.exp(-lags[:, 0] / 4), functools.partial(codes, jf.fit_correlation)
    start = jf.Exponential(3.0)
    assert fit(start, lags, decay)[1] == []
    assert fit(start, lags, decay * np.cos(lags[:, 0]))[1] == ["unexplained_power"]
    assert "nonzero_mean" in fit(start, lags, np.exp(-lags[:, 0]) + 0.15 * (lags[:, 0] > 15))[1]
    assert "at_limit" in fit(start, lags, np.ones(30))[1]


def test_a_wold_field_that_lacks_a_part():
    field = jf.WoldField((12, 10), [jf.MovingAverage({}, 1.0, 1.0)])
    rng, (n, m) = np.random.default_rng(0), np.indices((12, 10))
    noise = 2**0.5 * complex_normal(rng, (12, 10))
    for samples, code in [
        (noise + 1 + 1j, "nonzero_mean"),
        (noise + np.exp(2j * np.pi * (0.25 * n - 0.1 * m)), "unexplained_power"),
        (noise + np.roll(noise, 1, 1) + np.roll(noise, 2, 1), "unexplained_power"),
        (noise * 1.3**n, "drift"),
    ]:
        assert code in codes(jf.fit_wold, field, samples)[1]
    result, found = codes(jf.fit_wold, field, noise)
    name = "components[0].real_variance"
    assert not found
    close(result.standard_errors()[name], np.var(noise.real) * np.sqrt(2 / 120), rtol=0.05)
    # The variance of a mean of squares is known for any distribution.
    heavy = noise * np.where((n + m) % 6, 0.2, 1)
    error = codes(jf.fit_wold, field, heavy)[0].standard_errors()[name]
    squares = (heavy.real**2).ravel()
    student = scipy.stats.t.ppf(0.975, 2 * 120 / scipy.stats.kurtosis(squares, fisher=False))
    close(error, scipy.stats.sem(squares) * student / 1.96, rtol=0.05)


@pytest.mark.parametrize("count", [1, 10])
def test_noisy_correlations_of_the_right_model_are_not_called_a_misfit(count):
    rng, start = np.random.default_rng(0), jf.Exponential(3.0)
    lags = np.linspace(0, 40, 30)[:, None]
    root = np.linalg.cholesky(np.exp(-abs(lags - lags.T) / 4))
    for maps in rng.standard_normal((25, count, 30)) @ root.T:
        values = [np.mean(maps[:, lag:] * maps[:, : 30 - lag]) for lag in range(30)]
        with warnings.catch_warnings(action="ignore"):
            pairs = np.arange(30, 0, -1)
            result = jf.fit_correlation(start, lags, values, weights=pairs, snapshots=count)
        assert {finding.code for finding in result.findings} <= {"at_limit", "unit_of_positions"}


def test_a_misfit_at_every_lag_is_never_silent():
    lags = np.linspace(0, 40, 30)[:, None]
    values = 0.5 * np.exp(-lags[:, 0] / 4) + 0.5 * np.cos(lags[:, 0])
    fit = functools.partial(codes, jf.fit_correlation, jf.Exponential(3.0), lags, values)
    assert "misfit_or_scatter" in fit()[1]
    assert "unexplained_power" in fit(snapshots=400)[1]


def test_an_optimiser_that_moves_on_from_its_line_search_reports_its_true_loss():
    def loss(x):
        return 1 + (np.array([1.0, 3.0, 10.0]) * (x - 1) ** 2).sum() / 2

    clipped = optax.chain(optax.lbfgs(), optax.clip(0.05))
    found = jax.jit(lambda x: minimise(loss, x, search_settings(clipped, None)))(np.zeros(3))
    found = jax.device_get(found)
    assert found.status == Status.CONVERGED
    close([found.loss, loss(found.params)], 1, atol=1e-8)


def test_the_search_follows_a_curved_valley_and_backs_away_from_nan():
    def loss(x):
        valley = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return jnp.where(x[1] > 1.2, jnp.nan, valley)

    search = jax.jit(lambda x: minimise(loss, x, search_settings(None, 100)))
    found, lost = jax.device_get([search(np.array([-1.2, y])) for y in (1.0, 2.0)])
    assert (found.status, lost.status) == (Status.CONVERGED, Status.NOT_FINITE)
    close(found.params, 1, atol=1e-7)
    close(found.losses[0], 24.2, rtol=1e-12)
    assert (np.diff(found.losses) < 1e-12).all()


def test_every_fit_with_its_errors_lowers_for_cuda():
    def fits(samples):
        sight = jf.RicianModel(cluster(), [0, 0, 1], 1.0)
        field = jf.WoldField((4, 2), [jf.MovingAverage({}, 1.0, 1.0)])
        measured = jf.empirical_correlation(samples, LINE)
        return (
            jf.fit_samples(
                sight, LINE, samples, fit_gains=True, equal_power=True
            ).standard_errors(),
            jf.fit_wold(field, samples[0].reshape(4, 2)).standard_errors(),
            jf.fit_correlation(cluster(), *measured, optimizer=optax.adam(0.1)).model,
        )

    # `fit_clusters` searches on the host, and this is what it runs on the device.
    def trial_fit(scene, data):
        search = search_settings(None, None)
        seen = reduced(data.sensors, data.matrix, data.count, False, False)
        return fit_observations(scene, seen, ("power",), search, 0).model

    with jax.enable_x64(False):
        assert "stablehlo.while" in lowered_for_cuda(fits, np.ones((20, 8), np.complex64))
        data = array_data(cluster(), LINE, None, np.eye(8) + 0j, 20, None, None, False)
        points = np.pad(LINE.positions(), [(0, 0), (0, 2)])
        scene = ClusterSearch(data.observations(), points, 2, None, 1, None)._scene(Guess([], 0, 1))
        assert "stablehlo.while" in lowered_for_cuda(trial_fit, scene, data)
