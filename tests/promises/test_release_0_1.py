"""Released code keeps working, and stored data still opens."""

import importlib
import json
import shutil
from pathlib import Path

import chex
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import close
from tests.promises import release_0_1 as program

HERE = Path(__file__).parent
RESULTS = json.loads((HERE / "results.json").read_text())
# A search may stop at a slightly different place.
SEARCHES = ("wold", "inference", "array_files", "table_files")


# New warnings break no program, and this one draws series on arrays too small for them.
@pytest.mark.filterwarnings("ignore::jaxfade.JaxfadeWarning")
@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_a_program_for_the_release_gives_its_numbers(part):
    share = 2e-3 if part.__name__ in SEARCHES else 1e-4
    for step, (result, released) in enumerate(zip(part(), RESULTS[part.__name__], strict=True)):
        np.testing.assert_allclose(
            program.numbers(result), released, share, 1e-4, err_msg=str(step)
        )
    plt.close("all")


def test_its_model_file_opens_whole():
    functions = {"dipole": program.dipole, "doppler": program.doppler}
    model = jf.load_model(HERE / "model.json", functions=functions)
    chex.assert_trees_all_close(model, program.every_model(), rtol=1e-6)
    jf.save_model(model, "again.json")
    assert json.loads(Path("again.json").read_text()) == json.loads(
        (HERE / "model.json").read_text()
    )


def test_its_checkpoint_resumes():
    shutil.copy(HERE / "checkpoint.npz", "run.npz")
    close(program.numbers(program.study(3000, "run.npz")), RESULTS["studies"][1], rtol=1e-4)


MODULES = """
cli.draw
cli.fit
cli.parser
cli.shared
core.atomic
core.checks
core.devices device_mesh
core.field Field
core.gaussian
core.grid Grid
core.linalg
core.model Model correlation_matrix
core.numerics
core.pytree
core.stream
core.wave_sum
fields.dense DenseField
fields.embedding
fields.exact ExactPlaneWaves
fields.fourier_sum
fields.gaussian GaussianField
fields.lattice lattice_variances
fields.lattice_cells
fields.mimo AngularChannel MimoChannel
fields.plane_wave
fields.rician Rician
fields.rsri RsriField
fields.series PlaneWaveSeries
fields.series_transform
fields.shadow LineOfSightMap ShadowMap
fields.wold WoldField
inference.beams
inference.bounds cramer_rao
inference.empirical empirical_correlation
inference.fisher CramerRaoBound
inference.fit_clusters fit_clusters
inference.fit_correlation fit_correlation
inference.fit_samples fit_samples
inference.fit_shadowing ShadowingFit fit_shadowing
inference.fit_wold fit_wold
inference.likelihood log_likelihood
inference.minimise
inference.observations
inference.parameters unconstrain
inference.result FitResult
inference.scene_fit
inference.vecchia
io.arrays
io.batches
io.channels load_channels
io.extras
io.measurements load_correlation load_drive_test
io.models load_model save_model
io.options
io.table
models.custom CustomFactor
models.factor angles direction
models.integrated
models.kernels CustomKernel Exponential Gaussian Matern
models.mixture Mixture
models.patterns CosinePattern Patterned Tr38901Pattern
models.quadrature
models.ring Isotropic2D LocalScattering VonMises
models.rsri check_rsri_covariance
models.special
models.sphere Isotropic PlaneWave VonMisesFisher
models.wold Evanescent Harmonic MovingAverage
montecarlo.checkpoint
montecarlo.driver MonteCarloResult monte_carlo
montecarlo.metrics capacity effective_degrees_of_freedom histogram outage water_filling_capacity
montecarlo.moments
montecarlo.step
plot
"""


def test_its_module_paths_still_hold_their_names():
    for module, *names in map(str.split, MODULES.strip().splitlines()):
        found = importlib.import_module(f"jaxfade.{module}")
        assert all(getattr(found, name) is getattr(jf, name) for name in names), module
