"""Spatially correlated wireless fading in JAX."""

from jaxfade.core.devices import device_mesh
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model, correlation_matrix
from jaxfade.fields.dense import DenseField
from jaxfade.fields.exact import ExactPlaneWaves
from jaxfade.fields.gaussian import GaussianField
from jaxfade.fields.lattice import lattice_variances
from jaxfade.fields.mimo import AngularChannel, MimoChannel
from jaxfade.fields.rician import Rician
from jaxfade.fields.rsri import RsriField
from jaxfade.fields.series import PlaneWaveSeries
from jaxfade.fields.shadow import LineOfSightMap, ShadowMap
from jaxfade.fields.wold import WoldField
from jaxfade.inference.bounds import cramer_rao
from jaxfade.inference.empirical import empirical_correlation
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.fit_clusters import fit_clusters
from jaxfade.inference.fit_correlation import fit_correlation
from jaxfade.inference.fit_samples import fit_samples
from jaxfade.inference.fit_shadowing import ShadowingFit, fit_shadowing
from jaxfade.inference.fit_wold import fit_wold
from jaxfade.inference.likelihood import log_likelihood
from jaxfade.inference.parameters import unconstrain
from jaxfade.inference.result import FitResult
from jaxfade.models.custom import CustomFactor
from jaxfade.models.factor import angles, direction
from jaxfade.models.kernels import CustomKernel, Exponential, Gaussian, Matern
from jaxfade.models.mixture import Mixture
from jaxfade.models.patterns import CosinePattern, Patterned, Tr38901Pattern
from jaxfade.models.ring import Isotropic2D, LocalScattering, VonMises
from jaxfade.models.rsri import check_rsri_covariance
from jaxfade.models.sphere import Isotropic, PlaneWave, VonMisesFisher
from jaxfade.models.wold import Evanescent, Harmonic, MovingAverage
from jaxfade.montecarlo.driver import MonteCarloResult, monte_carlo
from jaxfade.montecarlo.metrics import (
    capacity,
    effective_degrees_of_freedom,
    histogram,
    outage,
    water_filling_capacity,
)

__all__ = [
    "AngularChannel",
    "CosinePattern",
    "CramerRaoBound",
    "CustomFactor",
    "CustomKernel",
    "DenseField",
    "Evanescent",
    "ExactPlaneWaves",
    "Exponential",
    "Field",
    "FitResult",
    "Gaussian",
    "GaussianField",
    "Grid",
    "Harmonic",
    "Isotropic",
    "Isotropic2D",
    "LineOfSightMap",
    "LocalScattering",
    "Matern",
    "MimoChannel",
    "Mixture",
    "Model",
    "MonteCarloResult",
    "MovingAverage",
    "Patterned",
    "PlaneWave",
    "PlaneWaveSeries",
    "Rician",
    "RsriField",
    "ShadowMap",
    "ShadowingFit",
    "Tr38901Pattern",
    "VonMises",
    "VonMisesFisher",
    "WoldField",
    "angles",
    "capacity",
    "check_rsri_covariance",
    "correlation_matrix",
    "cramer_rao",
    "device_mesh",
    "direction",
    "effective_degrees_of_freedom",
    "empirical_correlation",
    "fit_clusters",
    "fit_correlation",
    "fit_samples",
    "fit_shadowing",
    "fit_wold",
    "histogram",
    "lattice_variances",
    "log_likelihood",
    "monte_carlo",
    "outage",
    "unconstrain",
    "water_filling_capacity",
]
