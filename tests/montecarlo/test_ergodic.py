import json

import jax
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.cli import main
from jaxfade.montecarlo.ergodic_control import Control, control_for
from tests.helpers import close, compilations, key, sigmas
from tests.metrics import references

LEVELS, COUNT = [-100, 10, 40], 2000


def line(antennas, spacing=0.5):
    return jf.DenseField(jf.Grid(antennas, spacing), jf.Isotropic())


def curve(link, seed=0, count=COUNT, levels=LEVELS, **options):
    return jf.ergodic_capacity(key(seed), link, snr_db=levels, count=count, chunk=1000, **options)


def assert_near(result, right, error=0.0):
    misses = abs(result.mean - right) / np.hypot(result.standard_error, error)
    assert np.all(misses < sigmas(np.size(right)))


# Telatar's integral, and the determinant formula for isotropic lines at a quarter wavelength.
@pytest.mark.parametrize(
    ("antennas", "spacings", "right"),
    [
        (2, (0.5, 0.5), 5.549228),
        (4, (0.5, 0.5), 10.941422),
        (8, (0.5, 0.5), 21.809686),
        (4, (0.25, 0.5), 9.470301),
        (4, (0.25, 0.25), 8.519725),
    ],
)
def test_known_capacities_at_10_db(antennas, spacings, right):
    result = curve(jf.MimoChannel(*(line(antennas, d) for d in spacings)), count=50_000)
    assert abs(result.mean[1] - right) < sigmas(5) * result.standard_error[1]
    # Plain draws would leave 0.005.
    assert result.standard_error[1] < 0.0025
    low = antennas * 1e-10 / np.log(2)
    assert abs(result.mean[0] - low) < sigmas(5) * result.standard_error[0] < 1e-5 * low


def test_standard_errors_match_the_scatter_over_200_keys():
    link = jf.MimoChannel(line(4, 0.25), line(4, 0.25))
    results = [curve(link, seed, 1000, [0, 10, 40]) for seed in range(200)]
    means, errors = np.array([(r.mean, r.standard_error) for r in results]).swapaxes(0, 1)
    ratios = means.std(0, ddof=1) / np.sqrt(np.mean(errors**2, 0))
    close(ratios, 1, atol=sigmas(3) / np.sqrt(2 * 199))


def test_the_control_variate_has_mean_zero_between_unequal_ends():
    rows, columns = np.array([4, 0.7, 0.2, 0.1, 0]), np.array([2.5, 0.4, 0.1])
    channels = references.white(40_000, 5, 3) * np.sqrt(np.outer(rows, columns))
    controls = control_for(rows, columns, np.array([0.1, 3.0, 1e8]))
    each = jax.vmap(jax.vmap(Control.deviation, (None, 0)), (0, None))
    deviations = np.asarray(jax.jit(each)(controls, channels), float)
    assert np.all(abs(deviations.mean(1)) < sigmas(3) * deviations.std(1) / np.sqrt(40_000))


def test_an_angular_link_needs_no_help_and_its_bare_draws_are_queried():
    end = jf.PlaneWaveSeries(jf.Grid(16, 0.125), periodic=True)
    full, angular = jf.MimoChannel(end, end), jf.AngularChannel(end, end)
    gains = references.gains(np.asarray(full.sample(key(1), COUNT), complex))
    rates = references.equal_power(gains[:, None], 10 ** (np.c_[LEVELS] / 10) / 16)
    for link in (full, angular):
        assert_near(curve(link), rates.mean(0), rates.std(0) / np.sqrt(COUNT))

    draw = angular.sample(key(1))
    close(jf.capacity(draw, 10.0, transmit_antennas=16), rates[0, 1], rtol=1e-5)
    with pytest.warns(jf.JaxfadeWarning, match="transmit_antennas=16"):
        jf.capacity(draw, 10.0)
    with pytest.warns(jf.JaxfadeWarning, match="transmit_antennas=16"):
        jax.eval_shape(lambda h: jf.capacity(h, 10.0), draw)
    # Other matrices of that shape pass in silence.
    jf.capacity(references.white(4, 4), 10.0)
    jax.eval_shape(lambda: jf.capacity(jf.MimoChannel(line(4), line(4)).sample(key()), 10.0))


def test_any_other_link_is_drawn_as_it_is():
    link, snrs = jf.Noise((3, 2, 5)), np.array([0, 0.1, 1, 10, 100, 1e4])
    gains = references.gains(np.asarray(link.sample(key(), 500), complex))
    rates = references.equal_power(gains[:, None], snrs[:, None, None] / 5)
    for average, values in ((False, rates), (True, rates.mean(-1))):
        result = jf.ergodic_capacity(key(), link, snrs, 500, average=average)
        close(result.mean, values.mean(0), rtol=1e-5)
        close(result.standard_error, values.std(0, ddof=1) / np.sqrt(500), rtol=1e-3)
    with pytest.raises(ValueError, match=r"link must draw matrices.*\(4,\)"):
        curve(line(4))


def test_a_checkpoint_resumes_for_the_same_curve_alone_and_nothing_recompiles():
    def link(spacing=0.25):
        return jf.MimoChannel(line(4, spacing), line(4))

    whole = curve(link(), count=3000)
    curve(link(), checkpoint="run.npz")
    with compilations() as seen:
        resumed = curve(link(), count=3000, checkpoint="run.npz")
        curve(link(0.3), levels=[1, 2, 3])
    assert not seen
    close(resumed.mean, whole.mean, rtol=1e-6)
    for other, levels in ((link(0.3), LEVELS), (link(), [-100, 11, 40])):
        with pytest.raises(ValueError, match="checkpoint"):
            curve(other, count=4000, levels=levels, checkpoint="run.npz")


def test_the_command_prints_and_plots_a_curve(capsys, tmp_path):
    command = ["capacity", "--receive", "2", "--transmit", "2", "--snr-db", "10", "--quiet"]
    assert main([*command, "--json", "--plot", "curve.png"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["mean"][0] - 5.549228) < sigmas(1) * found["standard_error"][0]
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 0
    assert f"{found['mean'][0]:.6f} +- " in capsys.readouterr().out
    assert main([*command, "--count", "1"]) == 1
    assert "--count must be at least 2" in capsys.readouterr().err


def test_the_plot_sorts_its_points_and_keeps_its_label_as_text():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = jf.MonteCarloResult(np.array([5.0, 2]), np.array([0.5, 0.25]), 10, 0)
    ax = jf.plot.capacity([10, 0], result, label=r"$\nonsense$", ax=figure.subplots())
    figure.savefig("curve.svg")
    close(ax.collections[0].get_segments(), [[[0, 1.75], [0, 2.25]], [[10, 4.5], [10, 5.5]]])
