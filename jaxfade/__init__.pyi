from . import plot
from .channels.antennas import Antennas
from .channels.coupling import coupling_matrix, impedance_from_s, matching_matrix
from .channels.elements import Dipole
from .channels.impedance import dipole_impedance
from .channels.link import Channel
from .channels.near_field import Scatterers
from .channels.profile import Cluster, Profile
from .channels.rays import Rays
from .channels.sight import line_of_sight
from .channels.surfaces import cascade
from .channels.tr38901 import cdl, tdl
from .core.devices import device_mesh
from .core.field import Field
from .core.grid import Grid
from .core.model import Model, correlation_matrix
from .core.warn import JaxfadeWarning
from .estimation.condition import ConditionedField, condition
from .estimation.lmmse import lmmse
from .estimation.result import Estimate
from .fields.dense import DenseField
from .fields.exact import ExactPlaneWaves
from .fields.fading import fading
from .fields.gaussian import GaussianField
from .fields.lattice import lattice_variances
from .fields.mimo import AngularChannel, MimoChannel
from .fields.rician import Rician
from .fields.rsri import RsriField
from .fields.series import PlaneWaveSeries
from .fields.shadow import LineOfSightMap, ShadowMap
from .fields.wold import WoldField
from .inference.bounds import cramer_rao
from .inference.empirical import empirical_correlation
from .inference.findings import Finding
from .inference.fisher import CramerRaoBound
from .inference.fit_clusters import fit_clusters
from .inference.fit_correlation import fit_correlation
from .inference.fit_each import fit_each
from .inference.fit_samples import fit_samples
from .inference.fit_shadowing import ShadowingFit, fit_shadowing
from .inference.fit_wold import fit_wold
from .inference.likelihood import log_likelihood
from .inference.parameters import unconstrain
from .inference.result import FitResult
from .inference.rician_model import RicianModel
from .io.channels import load_channels
from .io.drive_tests import load_drive_test, load_drive_tests
from .io.measurements import load_correlation
from .io.models import load_model, save_model
from .io.touchstone import load_touchstone
from .metrics.capacity import capacity, effective_degrees_of_freedom
from .metrics.distribution import histogram, outage
from .metrics.multiuser import sinr
from .metrics.water_filling import water_filling_capacity
from .models.custom import CustomFactor
from .models.factor import angles, angles_deg, direction
from .models.kernels import CustomKernel, Exponential, Gaussian, Matern
from .models.mixture import Mixture
from .models.patterns import CosinePattern, Patterned, Tr38901Pattern
from .models.ring import Isotropic2D, LocalScattering, VonMises
from .models.rsri import check_rsri_covariance
from .models.sphere import Isotropic, PlaneWave, VonMisesFisher
from .models.wold import Evanescent, Harmonic, MovingAverage
from .montecarlo.driver import monte_carlo
from .montecarlo.ergodic import ergodic_capacity
from .montecarlo.expectation import expectation
from .montecarlo.joint import Joint
from .montecarlo.noise import Noise, RandomKey
from .montecarlo.result import MonteCarloResult
from .montecarlo.stacked import Stacked
from .montecarlo.tail import TailResult, tail_probability

__all__ = [
    "AngularChannel",
    "Antennas",
    "Channel",
    "Cluster",
    "ConditionedField",
    "CosinePattern",
    "CramerRaoBound",
    "CustomFactor",
    "CustomKernel",
    "DenseField",
    "Dipole",
    "Estimate",
    "Evanescent",
    "ExactPlaneWaves",
    "Exponential",
    "Field",
    "Finding",
    "FitResult",
    "Gaussian",
    "GaussianField",
    "Grid",
    "Harmonic",
    "Isotropic",
    "Isotropic2D",
    "JaxfadeWarning",
    "Joint",
    "LineOfSightMap",
    "LocalScattering",
    "Matern",
    "MimoChannel",
    "Mixture",
    "Model",
    "MonteCarloResult",
    "MovingAverage",
    "Noise",
    "Patterned",
    "PlaneWave",
    "PlaneWaveSeries",
    "Profile",
    "RandomKey",
    "Rays",
    "Rician",
    "RicianModel",
    "RsriField",
    "Scatterers",
    "ShadowMap",
    "ShadowingFit",
    "Stacked",
    "TailResult",
    "Tr38901Pattern",
    "VonMises",
    "VonMisesFisher",
    "WoldField",
    "angles",
    "angles_deg",
    "capacity",
    "cascade",
    "cdl",
    "check_rsri_covariance",
    "condition",
    "correlation_matrix",
    "coupling_matrix",
    "cramer_rao",
    "device_mesh",
    "dipole_impedance",
    "direction",
    "effective_degrees_of_freedom",
    "empirical_correlation",
    "ergodic_capacity",
    "expectation",
    "fading",
    "fit_clusters",
    "fit_correlation",
    "fit_each",
    "fit_samples",
    "fit_shadowing",
    "fit_wold",
    "histogram",
    "impedance_from_s",
    "lattice_variances",
    "line_of_sight",
    "lmmse",
    "load_channels",
    "load_correlation",
    "load_drive_test",
    "load_drive_tests",
    "load_model",
    "load_touchstone",
    "log_likelihood",
    "matching_matrix",
    "monte_carlo",
    "outage",
    "plot",
    "save_model",
    "sinr",
    "tail_probability",
    "tdl",
    "unconstrain",
    "water_filling_capacity",
]
