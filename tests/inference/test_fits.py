import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfade as jf
from benchmarks.scenes import GRID, NOISE, snapshots, three_clusters
from tests.helpers import close, compilations, key, shared, sigmas, unit

SMALL = jf.Grid((4, 4), 0.5)


def cluster(zenith=0.5, azimuth=1.0, concentration=20.0):
    return jf.VonMisesFisher(jf.direction(zenith, azimuth), concentration)


def data(count=400, seed=0, model=None):
    return snapshots(np.random.default_rng(seed), model or cluster(), count, positions=SMALL)


def assert_recovers(result, truth):
    errors = result.bound().standard_errors()
    errors, result, truth = jax.device_get((errors, result, truth))
    assert result.converged
    for name, error in errors.items():
        fitted = getattr(result if name in ("power", "noise") else result.model, name)
        true = {"power": 1.0, "noise": NOISE}.get(name) or getattr(truth, name)
        assert np.all(abs(fitted - true) < sigmas(50) * error + 1e-3), name


@pytest.mark.parametrize(
    ("hertz", "power", "noise", "likelihood"),
    [(1000, 0.9406, 0.0534, -6.0103), (2000, 0.9066, 0.0734, -28.8377)],
)
def test_measured_reverberation(hertz, power, noise, likelihood):
    measured = np.load(shared(f"data/microphones/late_field_{hertz}hz.npz"))
    # A real room is not quite isotropic, and neighbouring frequency bins are alike.
    with pytest.warns(jf.JaxfadeWarning):
        result = jf.fit_samples(jf.Isotropic(), measured["positions"], measured["samples"])
    each = result.log_likelihood / len(measured["samples"])
    close([result.power, result.noise, each], [power, noise, likelihood], rtol=2e-3)


def test_any_scale_gives_the_same_model_without_recompiling():
    result = jf.fit_samples(cluster(0.0, 0.0, 3.0), SMALL, data())
    assert_recovers(result, cluster())
    start, samples = cluster(0.1, 0.0, 4.0), 1e-6 * data()
    with compilations() as seen:
        raw = jf.fit_samples(start, SMALL, samples)
    assert not seen
    close(raw.model.concentration, result.model.concentration, rtol=2e-3)
    close([raw.power, raw.noise], [1e-12 * result.power, 1e-12 * result.noise], rtol=2e-3)
    close(raw.standard_errors()["noise"], 1e-12 * result.bound().noise_variance ** 0.5, rtol=5e-3)
    faint = jf.fit_samples(start, SMALL, 1e-11 * data())
    for errors in (faint.standard_errors(), faint.bound().standard_errors()):
        close(errors["noise"], 1e-10 * raw.standard_errors()["noise"], rtol=5e-3)
    direct = jf.log_likelihood(raw.model, SMALL, samples, power=raw.power, noise=raw.noise)
    close(raw.log_likelihood, direct, rtol=1e-6)
    chex.assert_shape(result.losses, (int(result.steps) + 1,))


def test_broadside_and_noise_free_data_are_no_trouble():
    assert_recovers(jf.fit_samples(cluster(), SMALL, data(model=cluster(0.0))), cluster(0.0))
    dense = jf.Grid((4, 4), 0.15)
    records = np.asarray(jf.DenseField(dense, cluster()).sample(key(), (12, 400)))
    fits = jax.device_get([jf.fit_samples(cluster(0.2, 0, 5), dense, h) for h in records])
    assert all(fit.converged and fit.noise < 2e-4 for fit in fits)
    found = np.array([fit.model.concentration for fit in fits])
    assert found.std() < 0.6
    close(found.mean(), 20, atol=sigmas(1) * found.std(ddof=1) / np.sqrt(len(found)))


def test_a_drifting_line_of_sight_without_noise():
    dense, sight = jf.Grid((4, 4), 0.2), jf.direction(0.7, 0.8)
    h = np.asarray(jf.Rician(jf.DenseField(dense, cluster()), sight, 8.0).sample(key(), 400))
    h = h * np.exp(2j * np.pi * np.random.default_rng(0).random((400, 1, 1)))
    fit = jf.fit_samples(jf.RicianModel(cluster(0.45, 0.9, 12), sight, 5.0), dense, h)
    errors = fit.standard_errors()
    assert errors["scatter.concentration"] < 1
    close(fit.model.scatter.concentration, 20, atol=sigmas(2) * errors["scatter.concentration"])
    close(fit.model.k_factor, 8, atol=sigmas(2) * errors["k_factor"])


def test_few_snapshots_dead_antennas_and_a_matrix():
    mask, samples = np.arange(16) % 7 != 0, data(10)
    broken = np.where(mask, samples, np.nan)
    masked = jf.fit_samples(cluster(), SMALL, broken, mask=mask)
    matrix = (samples.T @ samples.conj() / 10)[mask][:, mask]
    whole = jf.fit_samples(cluster(), SMALL.positions()[mask], covariance=matrix, snapshots=10)
    assert_recovers(masked, cluster())
    close(masked.log_likelihood, whole.log_likelihood, atol=0.02)
    with pytest.raises(ValueError, match=r"index \[0, 0\]"):
        jf.fit_samples(cluster(), SMALL, broken)
    with pytest.raises(ValueError, match=r"antennas \[0, 7, 14\]"):
        jf.fit_samples(cluster(), SMALL, samples * mask)


def test_another_optimiser_and_fixed_parameters():
    options = {"fixed": ("concentration", "noise"), "noise": NOISE}
    result = jf.fit_samples(cluster(0.3), SMALL, data(), optimizer=optax.adam(0.03), **options)
    assert_recovers(result, cluster())
    assert sorted(result.bound().standard_errors()) == ["direction", "power"]
    close([result.model.concentration, result.noise], [20, NOISE], rtol=1e-6)
    with pytest.raises(ValueError, match="'spread' cannot be fixed"):
        jf.fit_samples(cluster(), SMALL, data(), fixed="spread")


def test_a_fit_that_fails_says_what_to_try():
    with pytest.warns(UserWarning, match="max_steps"):
        result = jf.fit_samples(cluster(0.0), SMALL, data(), optimizer=optax.sgd(1e-6), max_steps=3)
    assert not result.converged
    lags = jf.Grid(9, 0.5).lags()
    with pytest.warns(UserWarning, match="broader model"):
        jf.fit_correlation(jf.Isotropic2D(), lags, 1.0 * (lags[:, 0] == 0))


def test_many_users_in_one_call():
    zeniths = np.linspace(0.1, 0.7, 64)
    samples = np.stack([data(200, seed, cluster(zenith)) for seed, zenith in enumerate(zeniths)])
    start = cluster(0.4, 1.0, 5.0)

    def both(samples):
        measured = jf.empirical_correlation(samples, SMALL)
        likely = jf.fit_samples(start, SMALL, samples)
        return likely, jf.fit_correlation(start, *measured, weights=measured.pairs)

    for result in jax.device_get(jax.jit(jax.vmap(both))(samples)):
        assert result.converged.all()
        close(np.arccos(result.model.direction[:, 2]), zeniths, atol=0.06)


def test_fit_correlation_on_a_large_grid_closes_the_loop():
    grid = jf.Grid((128, 128), 0.25)

    def measure(model, seed):
        samples = jf.PlaneWaveSeries(grid, model, padding=2).sample(key(seed), (64,))
        return jf.empirical_correlation(samples, grid)

    measured = measure(cluster(), 0)
    result = jf.fit_correlation(cluster(0.2, 0.0, 5.0), *measured, weights=measured.pairs)
    assert result.converged
    near = (slice(115, 140),) * 2
    # Each estimate averages about 64 x 32^2 / (integral of |c|^2, about 2) independent products.
    error = np.sqrt(2 * 2 / (64 * 32**2))
    close(
        result.power * measure(result.model, 1).values[near],
        measured.values[near],
        sigmas(625) * error,
    )


def test_kernels_fit_real_data():
    positions = np.random.default_rng(1).uniform(0, 30, (40, 2))
    truth = jf.Exponential((9.0, 3.0), 0.5)
    noise = np.sqrt(NOISE) * np.random.default_rng(2).normal(size=(300, 40))
    samples = jf.DenseField(positions, truth).sample(key(), 300) + noise
    assert_recovers(jf.fit_samples(jf.Exponential((6.0, 5.0), 0.2), positions, samples), truth)
    lags = np.linspace(0, 20, 30)[:, None]
    result = jf.fit_correlation(jf.Matern(2.0, 0.7), lags, jf.Matern(5.0, 1.5).correlation(lags))
    close([result.model.length, result.model.smoothness], [5.0, 1.5], rtol=0.02)


def network(params, directions):
    return jnp.exp(jnp.tanh(directions @ params["inner"] + params["bias"]) @ params["outer"])


@pytest.mark.filterwarnings("ignore:the fit did not converge within")
def test_a_neural_factor_learns_two_clusters():
    rng = np.random.default_rng(0)
    params = {"inner": rng.normal(size=(3, 12)), "bias": np.zeros(12), "outer": np.zeros(12)}
    lags = jf.Grid((3, 3), 0.4).lags()
    values = jf.Mixture([cluster(0.6, 0, 6), cluster(0.8, 2.5, 10)]).correlation(lags)
    start = jf.CustomFactor(network, params, max_concentration=30)
    result = jf.fit_correlation(start, lags, values, max_steps=200)
    close(result.power * result.model.correlation(lags), values, atol=0.02)


def test_the_unconstrained_map_round_trips_and_stays_in_its_domain():
    model = jf.Mixture([cluster(0.0), jf.Patterned(jf.VonMises(1, 2), jf.Tr38901Pattern())], [1, 3])
    params, constrain = jf.unconstrain(model, fixed="components[1].factor.azimuth")
    assert len(params) == 4
    chex.assert_trees_all_close(constrain(params), model, atol=1e-6, rtol=1e-6)
    moved = constrain(
        {name: np.asarray(value) - 7 * np.cos(value) for name, value in params.items()}
    )
    close([moved.weights.sum(), jnp.linalg.norm(moved.components[0].direction)], 1, atol=1e-6)
    assert min(moved.weights.min(), moved.components[1].factor.concentration) > 0


def test_blind_recovery_reaches_the_true_likelihood():
    for seed in range(100, 103):
        truth, samples = three_clusters(seed)
        result = jf.fit_clusters(GRID, samples, clusters=3)
        reached = jf.log_likelihood(
            result.model, GRID, samples, power=result.power, noise=result.noise
        )
        close(result.log_likelihood, reached, atol=0.3)
        assert reached >= jf.log_likelihood(truth, GRID, samples, noise=NOISE)
        assert all(part.direction[2] >= 0 for part in result.model.components)


def test_bic_finds_two_clusters_over_a_diffuse_part_on_a_line():
    line = jf.Grid(16, 0.4)
    truth = jf.Mixture([cluster(2.0, 1.0, 80), cluster(0.6, 3.0, 40), jf.Isotropic()], [5, 3, 2])
    samples = snapshots(np.random.default_rng(0), truth, 2000, positions=line)
    result = jf.fit_clusters(line, samples, clusters="bic", diffuse=True, max_clusters=4)
    close(result.model.weights, truth.weights, atol=0.05)
    for found, true in zip(
        result.model.components[:2], [unit(2.0, 1.0), unit(0.6, 3.0)], strict=True
    ):
        close(found.direction, [true[0], 0, np.sqrt(1 - true[0] ** 2)], atol=0.03)
