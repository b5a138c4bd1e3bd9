"""Spectral factors, kernels and the fields of one array or map."""

import jax.numpy as jnp
import numpy as np

import jaxfade as jf

PLANE, MAP = jf.Grid((4, 3), 0.3), jf.Grid((6, 5), 2.0)
PLACES = np.array([[0.1, 0.2], [0.9, 0.3], [0.4, 0.8]])


def dipole(params, directions):
    return 1 + params["depth"] * directions[:, 0] ** 2


def doppler(params, lags):
    return jnp.exp(-jnp.sum(lags**2, axis=-1) + 1j * params * lags[..., 0])


def cluster(a):
    return jf.VonMisesFisher(jf.direction(0.5, 0.3), a)


def wold(a):
    parts = [
        jf.MovingAverage({(0, 1): 0.1j * a, (1, -1): 0.2}, 1.0, 2.0),
        jf.Evanescent((1, -2), 0.1, [0.3j], 0.5, 1.0),
        jf.Harmonic(1 + 2j, (0.1, 0.2)),
    ]
    return jf.WoldField((4, 3), parts, mask=np.arange(12).reshape(4, 3) != 5)


def series(a):
    return jf.PlaneWaveSeries(PLANE, jf.VonMises(0.3, a), periodic=True)


MODELS = {
    jf.Isotropic: lambda a: jf.Isotropic(),
    jf.Isotropic2D: lambda a: jf.Isotropic2D(),
    jf.VonMisesFisher: cluster,
    jf.VonMises: lambda a: jf.VonMises(0.3, a),
    jf.LocalScattering: lambda a: jf.LocalScattering(0.3, 0.1 * a, "laplacian"),
    jf.PlaneWave: lambda a: jf.PlaneWave(jf.direction(0.3 * a, 1.0)),
    jf.Mixture: lambda a: jf.Mixture([cluster(7.0), jf.Isotropic2D()], [a, 1.0]),
    jf.CustomFactor: lambda a: jf.CustomFactor(dipole, {"depth": a}, max_concentration=16),
    jf.Patterned: lambda a: jf.Patterned(cluster(a), jf.Tr38901Pattern(), max_concentration=16),
    jf.Exponential: lambda a: jf.Exponential([a, 1.0], rotation=0.4),
    jf.Gaussian: lambda a: jf.Gaussian([a, 1.0], rotation=[[0.6, -0.8], [0.8, 0.6]]),
    jf.Matern: lambda a: jf.Matern(1.0, a),
    jf.CustomKernel: lambda a: jf.CustomKernel(doppler, a),
}

FIELDS = {
    jf.PlaneWaveSeries: lambda a: jf.PlaneWaveSeries(
        jf.Grid((4, 3, 2), 0.3), cluster(a), periodic=True
    ),
    jf.ExactPlaneWaves: lambda a: jf.ExactPlaneWaves(PLANE, cluster(a), max_concentration=4),
    jf.DenseField: lambda a: jf.DenseField(PLACES, cluster(a)),
    jf.Rician: lambda a: jf.Rician(series(1.0), jf.direction(0.2), a),
    jf.MimoChannel: lambda a: jf.MimoChannel(series(a), jf.DenseField(PLACES, jf.Isotropic())),
    jf.AngularChannel: lambda a: jf.AngularChannel(series(a), series(1.0)),
    jf.GaussianField: lambda a: jf.GaussianField(MAP, jf.Exponential(a), embedding=12),
    jf.ShadowMap: lambda a: jf.ShadowMap(
        MAP, jf.Exponential(2.0), sigma_db=a, sites=2, site_correlation=0.5, embedding=12
    ),
    jf.LineOfSightMap: lambda a: jf.LineOfSightMap(MAP, jf.Exponential(2.0), 0.2 * a, embedding=12),
    jf.RsriField: lambda a: jf.RsriField(PLACES, [0.5, a], [1, 3], [0.7, 0.3]),
    jf.WoldField: wold,
}


FLAT = {jf.Isotropic, jf.Isotropic2D, jf.LineOfSightMap}

# Recorded from the first release, so that a key gives the same realisation in every later one.
FINGERPRINTS = {
    jf.PlaneWaveSeries: -2.1029 + 3.4979j,
    jf.ExactPlaneWaves: -0.8794 - 1.0883j,
    jf.DenseField: 0.1822 - 0.5620j,
    jf.Rician: -0.5041 - 1.0693j,
    jf.MimoChannel: 0.6176 - 0.5203j,
    jf.AngularChannel: 6.5082 + 3.2369j,
    jf.GaussianField: -3.5388,
    jf.ShadowMap: 5.7913,
    jf.LineOfSightMap: -1.1451,
    jf.RsriField: 0.0817,
    jf.WoldField: 10.8751 + 6.8445j,
}
