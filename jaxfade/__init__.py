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
from jaxfade.models.custom import CustomFactor
from jaxfade.models.factor import angles, direction
from jaxfade.models.kernels import CustomKernel, Exponential, Gaussian, Matern
from jaxfade.models.mixture import Mixture
from jaxfade.models.patterns import CosinePattern, Patterned, Tr38901Pattern
from jaxfade.models.ring import Isotropic2D, LocalScattering, VonMises
from jaxfade.models.rsri import check_rsri_covariance
from jaxfade.models.sphere import Isotropic, PlaneWave, VonMisesFisher

__all__ = [
    "AngularChannel",
    "CosinePattern",
    "CustomFactor",
    "CustomKernel",
    "DenseField",
    "ExactPlaneWaves",
    "Exponential",
    "Field",
    "Gaussian",
    "GaussianField",
    "Grid",
    "Isotropic",
    "Isotropic2D",
    "LineOfSightMap",
    "LocalScattering",
    "Matern",
    "MimoChannel",
    "Mixture",
    "Model",
    "Patterned",
    "PlaneWave",
    "PlaneWaveSeries",
    "Rician",
    "RsriField",
    "ShadowMap",
    "Tr38901Pattern",
    "VonMises",
    "VonMisesFisher",
    "angles",
    "check_rsri_covariance",
    "correlation_matrix",
    "device_mesh",
    "direction",
    "lattice_variances",
]
