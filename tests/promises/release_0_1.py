"""A program written against release 0.1.0 (43b256f), with every public call and flag.

Do not adapt it to later releases. Run in an empty folder with that release installed, it writes the
three files beside this one: its results, a saved model and a checkpoint.
"""

import contextlib
import io
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxfade as jf
from jaxfade.cli import main
from jaxfade.core import checks
from jaxfade.core.field import Plan
from jaxfade.core.numerics import nan_unless
from jaxfade.core.pytree import Domain, leaf, static

KEY = jax.random.key(3)
PLANE, MAP = jf.Grid((4, 3), 0.3), jf.Grid((6, 5), 2.0)
PLACES = np.array([[0.1, 0.2], [0.9, 0.3], [0.4, 0.6]])


def cluster(concentration=1.5):
    return jf.VonMisesFisher(jf.direction(zenith=0.5, azimuth=0.3), concentration=concentration)


def dipole(params, directions):
    return 1 + params["depth"] * directions[:, 0] ** 2


def doppler(params, lags):
    return jnp.exp(-jnp.sum(lags**2, axis=-1) + 1j * params * lags[..., 0])


class Cauchy(jf.Model):
    length: jax.Array = leaf(Domain.POSITIVE)

    def __init__(self, length):
        super().__init__(length=checks.parameter("length", length, above=0))

    def _correlation(self, lags):
        return 1 / (1 + jnp.sum(lags**2, axis=-1) / nan_unless(self.length > 0, self.length) ** 2)


class WhitePlan(Plan):
    size: int = static()

    @property
    def shape(self):
        return (self.size,)

    def draw(self, stream):
        return stream.normal(self.size)


class White(jf.Field):
    size: int = static()

    def _make_plan(self):
        return WhitePlan(size=self.size)


def every_model():
    cosine = jf.CosinePattern(exponent=2.0, boresight=(0, 1, 1))
    sector = jf.Tr38901Pattern(boresight=(1, 0, 0), up=(0, 0, 1))
    components = [
        jf.Isotropic(),
        jf.Isotropic2D(),
        jf.VonMisesFisher.from_spread(direction=[1, 0, 1], spread=0.4),
        jf.VonMises.from_spread(azimuth=1.0, spread=0.5),
        jf.LocalScattering(0.3, 0.2, distribution="laplacian", max_lag=4),
        jf.PlaneWave(direction=[0, 1, 1]),
        jf.Patterned(factor=cluster(), pattern=cosine, max_concentration=16, max_lag=2),
        jf.Patterned(jf.VonMises(azimuth=0.2, concentration=2), sector, max_concentration=16),
        jf.CustomFactor(dipole, params={"depth": 1.5}, max_concentration=16, max_lag=2),
        jf.Exponential.from_half_distance(distance=[2, 1], rotation=0.4),
        jf.Gaussian(length=[2, 1], rotation=[[0.6, -0.8], [0.8, 0.6]]),
        jf.Matern(1.0, smoothness=1.5, rotation=None),
        jf.CustomKernel(function=doppler, params=0.7),
    ]
    return jf.Mixture(components=components, weights=np.arange(1, 14))


def models():
    grid = jf.Grid.from_metres((3, 2), spacing=0.04, frequency=3e9)
    jf.save_model(model=every_model(), path="model.json")
    loaded = jf.load_model("model.json", functions={"dipole": dipole, "doppler": doppler})
    free, constrain = jf.unconstrain(cluster(), fixed="direction")
    yield grid.aperture, grid.axes(), grid.lags(), grid.ndim, grid.size, grid.positions()
    yield loaded.correlation(lags=PLACES), jf.angles(direction=constrain(free).direction)
    yield jf.CosinePattern().gain(directions=[0, 1, 1]), jf.Tr38901Pattern().gain([0, 1, 1])
    yield jf.correlation_matrix(model=Cauchy(2.0), positions=PLACES)
    yield jf.lattice_variances(aperture=(1, 1), factor=cluster(), max_concentration=16)


def array_fields():
    series = jf.PlaneWaveSeries(PLANE, factor=cluster(), padding=2, max_concentration=16)
    exact = jf.ExactPlaneWaves(PLANE, cluster(), tolerance=1e-3, margin=0.5, max_concentration=4)
    dense = jf.DenseField(positions=PLACES, model=cluster(), real=False)
    rician = jf.Rician(field=exact, direction=[0, 1, 1], k_factor=2.0)
    for field in (series, exact, rician):
        yield field.sample_at(KEY, positions=PLACES, shape=(2,), start=3)
    for field in (series, exact, dense, rician):
        yield field.sample(key=KEY, shape=(), start=1), field.covariance(lags=PLACES)
    yield series.period, rician.mean(), White(size=3).sample(KEY)
    yield dense.sample(KEY, 4 * jax.device_count(), mesh=jf.device_mesh())[:4]
    h = jf.MimoChannel(receive=exact, transmit=dense).sample(KEY)
    line = jf.PlaneWaveSeries(jf.Grid(8, 0.25))
    angular = jf.AngularChannel(receive=line, transmit=line).sample(KEY)
    yield h, jf.capacity(channel=angular, snr=3.0, transmit_antennas=8)
    yield jf.capacity(h, 10.0), jf.water_filling_capacity(channel=h, snr=0.5)
    yield jf.effective_degrees_of_freedom(channel=h.conj().T @ h, is_covariance=True)
    yield jf.outage(values=abs(h), thresholds=[0.5]), jf.histogram(abs(h), edges=[0, 1, 2])


def maps():
    kernel, on_map = jf.Exponential(2.0), 9 * PLACES
    options = {"periodic": False, "tolerance": 1e-3, "clip": False, "embedding": 12}
    field = jf.GaussianField(grid=MAP, kernel=kernel, variance=2.0, real=True, **options)
    shadow = jf.ShadowMap(MAP, kernel, sigma_db=6.0, sites=2, site_correlation=0.5, **options)
    sight = jf.LineOfSightMap(MAP, kernel, probability=0.3, **options)
    preset = jf.ShadowMap.from_3gpp(MAP, "UMi", line_of_sight=True, beyond_breakpoint=False)
    spectral = jf.GaussianField.from_spectrum(
        MAP, lambda a, f: jnp.exp(-a * (f**2).sum(-1)), 90.0, variance=1.0, real=True, clip=True
    )
    for each in (field, shadow):
        yield each.sample_at(KEY, on_map), each.covariance(on_map), each.covariance_error()
    yield field.spectrum()[:2], shadow.sigma_db, shadow.grid.shape, shadow.kernel.length
    yield sight.sample_at(KEY, on_map, probability=0.6), preset.sample(KEY), spectral.sample(KEY)
    rsri = jf.RsriField(
        PLACES, [0.5, 1], [1, 2.5], [0.7, 0.3], transmitter=(0, -1), half_plane=True, bearing=1.5
    )
    yield rsri.sample(KEY), rsri.sample_at(KEY, PLACES), rsri.covariance_function(0.3, ratio=2.0)
    yield rsri.covariance_between(first=PLACES[0], second=PLACES[1])
    yield jf.RsriField.rectangular(PLACES, bandwidth=1.0, bearing=0.7).covariance_function(0.3, 2)
    yield jf.RsriField.from_density(
        PLACES,
        lambda w, m: jnp.exp(-(w**2) - m**2),
        max_radial_frequency=3,
        max_angular_frequency=2,
    ).covariance_function(0.3, 2)
    jf.check_rsri_covariance(function=lambda angle, ratio: np.cos(angle), half_plane=False)


def wold():
    average = jf.MovingAverage(taps={(0, 1): 0.3j}, real_variance=1.0, imag_variance=2.0)
    wave = jf.Evanescent(slope=(1, 0), frequency=0.1, taps=[], real_variance=1, imag_variance=1)
    parts = [average, wave, jf.Harmonic(amplitude=2 + 1j, frequency=(0.1, 0.2))]
    field = jf.WoldField((4, 3), components=parts, mask=np.arange(12).reshape(4, 3) != 5)
    samples = field.sample(KEY)
    yield samples, field.mean(), field.mask, field.stacked_mean(), field.stacked_covariance()[0]
    yield field.covariance(lags=[0, 1]), field.log_likelihood(samples=samples)
    yield field.spectral_density([0.1, 0.2]), average.spectral_density(frequencies=[0.1, 0.2])
    white = jf.WoldField((4, 3), [jf.MovingAverage({}, 1.0, 2.0)])
    fit = jf.fit_wold(white, samples=np.nan_to_num(samples), fixed=(), optimizer=None, max_steps=99)
    yield fit.model.components[0].real_variance


def snapshots():
    rng = np.random.default_rng(0)
    matrix = np.asarray(jf.correlation_matrix(cluster(12.0), PLANE), complex) + 0.1 * np.eye(12)
    return rng.normal(size=(300, 12, 2)) @ [0.5**0.5, 0.5**0.5 * 1j] @ np.linalg.cholesky(matrix).T


def inference():
    h, seen = snapshots(), np.arange(12) != 5
    fit = jf.fit_samples(
        cluster(5.0), PLANE, covariance=h.T @ h.conj() / 300, snapshots=300, mask=seen, power=1.0,
        noise=0.2, fixed="direction", optimizer=None, max_steps=200,
    )  # fmt: skip
    yield fit.model.concentration, fit.power, fit.noise, fit.log_likelihood, fit.converged
    yield bool(fit.message), fit.steps > 0, fit.losses.ndim, fit.standard_errors()["noise"] > 0
    yield fit.bound().noise_variance, jf.log_likelihood(cluster(), PLANE, h, power=2, noise=0.1)
    bound = jf.cramer_rao(
        cluster(), PLANE, 9, power=1, noise=0.1, known="noise", real=False, mask=seen
    )
    yield bound.variance.concentration, bound.power_variance, len(bound.names)
    yield bound.variance_of(lambda model: jnp.log(model.concentration)), len(bound.unidentified)
    lags, values = jf.empirical_correlation(samples=h, grid=PLANE, mask=seen)
    curve = jf.fit_correlation(
        cluster(5.0), lags, values, weights=np.ones(values.shape), power=1.0, noise=0.1,
        fixed=["direction"], optimizer=optax.lbfgs(), max_steps=200,
    )  # fmt: skip
    yield values, curve.model.concentration
    axes = [
        jf.plot.correlation(lags, values, fit=curve, unit="m", ax=None),
        jf.plot.factor(model=cluster()),
        jf.plot.lattice_variances(variances=jf.lattice_variances((1, 1))),
        jf.plot.realisation(h=h[0].reshape(4, 3), grid=PLANE),
        jf.plot.shadow_map(shadowing_db=np.eye(6, 5), grid=MAP, unit="km"),
    ]
    yield [len(ax.get_xlabel()) for ax in axes]


def study(count, checkpoint):
    def metric(h):
        return {"rate": jf.capacity(h, 10.0), "outage": jf.outage(abs(h), jnp.array([0.3, 1.0]))}

    dense = jf.DenseField(PLACES, cluster())
    result = jf.monte_carlo(
        KEY, jf.MimoChannel(dense, dense), metric, count, chunk=100, mesh=None, progress=False,
        checkpoint=checkpoint, checkpoint_seconds=5.0, rtol=0.0, atol=0.0,
    )  # fmt: skip
    return result.mean, result.standard_error, result.count, result.nan_count


def studies():
    yield study(1000, "checkpoint.npz")
    yield study(3000, None)


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), "--json"]) == 0
    return json.loads(output.getvalue())


def drawing_commands():
    jf.save_model(cluster(), "factor.json")
    jf.save_model(jf.Exponential(2.0), "kernel.json")
    common = "--count 2 --seed 4 --output out.npy --quiet"
    for line in [
        "sample --shape 4 3 --spacing 0.03 --frequency 3e9 --padding 2 --cluster 30 40 2 1",
        "sample --shape 4 3 --spacing 0.3 --method exact --tolerance 1e-3 --model factor.json",
        "shadow --shape 6 5 --spacing 2 --sigma-db 6 --length 2 --sites 2 --site-correlation 0.5",
        "shadow --shape 6 5 --spacing 2 --sigma-db 6 --model kernel.json --tolerance 1e-3",
        "shadow --shape 6 5 --spacing 2 --scenario UMi-LOS --periodic --clip",
    ]:
        command(f"{line} {common}")
        yield np.load("out.npy")[1]


def array_files():
    metres = 0.0999308 * PLANE.positions().T
    np.savez("array.npz", a=snapshots().T, b=snapshots().T, where=metres, other=metres)
    np.save("where.npy", PLANE.positions())
    names = {"samples_variable": "a", "positions_variable": "where"}
    places, h = jf.load_channels(
        "array.npz", antenna_axis=0, coordinate_axis=0, frequency=3e9, **names
    )
    yield (
        places,
        h[0],
        jf.load_channels("array.npz", positions=PLANE, samples_variable="b").samples[0],
    )
    for line in [
        "--positions-variable where --antenna-axis 0 --coordinate-axis 0 --frequency 3e9",
        "--positions where.npy --save fit.json --plot fit.png",
        "--shape 4 3 --spacing 0.3 --dead 5",
    ]:
        fit = command(f"fit array.npz --samples-variable a --clusters 1 --max-clusters 2 {line}")
        yield (
            fit["clusters"][0]["zenith_deg"],
            fit["power"],
            fit["log_likelihood"],
            fit["converged"],
        )
    with jax.enable_x64(True):
        fit = jf.fit_clusters(
            PLANE.positions(), samples=snapshots(), clusters=1, diffuse=False, max_clusters=2,
            covariance=None, snapshots=None, mask=np.ones(12, bool), optimizer=None, max_steps=None,
        )  # fmt: skip
    yield fit.model.components[0].concentration


def table_files():
    rng = np.random.default_rng(1)
    places = rng.uniform(-200, 200, (150, 2))
    matrix = 16 * np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 40) + 4 * np.eye(150)
    gain = -30 * np.log10(np.hypot(*places.T)) + np.linalg.cholesky(matrix) @ rng.normal(size=150)
    table = np.column_stack([places, 45 + places[:, 1] / 111e3, 7 + places[:, 0] / 79e3, gain])
    np.savetxt("drive.csv", table, "%.7f", ",", header="e,n,phi,lam,level", comments="")
    text = {"missing": -101, "decimal": ".", "encoding": "utf-8"}
    test = jf.load_drive_test("drive.csv", x="e", y="n", gain="level", min_distance=5, **text)
    positions, gain_db, transmitter = jf.load_drive_test(
        "drive.csv", latitude="phi", longitude="lam", path_loss="level", transmitter=(45, 7)
    )
    yield positions[:3], gain_db[:3], transmitter
    with jax.enable_x64(True):
        fit = jf.fit_shadowing(test.positions, test.gain_db, test.transmitter, max_steps=None)
        yield fit.intercept_db, fit.exponent, fit.sigma_db, fit.noise_db, fit.model.length
        yield fit.log_likelihood, fit.converged, fit.standard_errors()["exponent"] > 0
    for line in [
        "--x e --y n --gain level --missing -101 --min-distance 5 --decimal . --encoding utf-8",
        "--latitude phi --longitude lam --transmitter 45 7 --path-loss level --plot fit.png",
    ]:
        report = command(f"fit-shadowing drive.csv --save kernel.json {line}")
        yield report["exponent"], report["sigma_db"], report["rows"]
    columns = {"x": "e", "y": "n", "z": "phi", "real": "lam", "imag": "level"}
    lags, values = jf.load_correlation("drive.csv", frequency=3e6, **columns, **text)
    yield lags[:3], values[:3]


PARTS = [
    *(models, array_fields, maps, wold, inference, studies),
    *(drawing_commands, array_files, table_files),
]


def numbers(result):
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)]).astype(complex)
    parts = np.concatenate([values.real, values.imag] if values.imag.any() else [values.real])
    return [float(f"{value:.6g}") for value in np.nan_to_num(parts)]


if __name__ == "__main__":
    results = {part.__name__: list(map(numbers, part())) for part in PARTS}
    Path("results.json").write_text(json.dumps(results, separators=(",", ":")) + "\n")
