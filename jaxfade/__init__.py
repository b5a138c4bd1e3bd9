"""Spatially correlated wireless fading in JAX."""

from jaxfade.core.devices import device_mesh
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model, correlation_matrix
from jaxfade.fields.dense import DenseField
from jaxfade.fields.exact import ExactPlaneWaves
from jaxfade.fields.lattice import lattice_variances
from jaxfade.fields.mimo import AngularChannel, MimoChannel
from jaxfade.fields.rician import Rician
from jaxfade.fields.series import PlaneWaveSeries
from jaxfade.models.custom import CustomFactor
from jaxfade.models.factor import angles, direction
from jaxfade.models.mixture import Mixture
from jaxfade.models.patterns import CosinePattern, Patterned, Tr38901Pattern
from jaxfade.models.ring import Isotropic2D, LocalScattering, VonMises
from jaxfade.models.sphere import Isotropic, PlaneWave, VonMisesFisher

__all__ = [
    "AngularChannel",
    "CosinePattern",
    "CustomFactor",
    "DenseField",
    "ExactPlaneWaves",
    "Field",
    "Grid",
    "Isotropic",
    "Isotropic2D",
    "LocalScattering",
    "MimoChannel",
    "Mixture",
    "Model",
    "Patterned",
    "PlaneWave",
    "PlaneWaveSeries",
    "Rician",
    "Tr38901Pattern",
    "VonMises",
    "VonMisesFisher",
    "angles",
    "correlation_matrix",
    "device_mesh",
    "direction",
    "lattice_variances",
]
