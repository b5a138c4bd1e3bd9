"""The arguments of the basic calls."""

import numpy as np

import jaxfade as jf
from tests.catalogue.basics import MAP, PLACES, PLANE, dipole, doppler
from tests.catalogue.spoilers import (
    ANY_SHAPE,
    INDEX,
    NOT_NEGATIVE,
    NUMBER,
    OBJECT,
    POSITIVE,
    SIZE,
    VECTOR,
)
from tests.helpers import key

UP, ISO = [0, 0, 1], jf.Isotropic()
H = np.exp(1j * np.arange(60.0).reshape(5, 12) ** 2)


def series():
    return jf.PlaneWaveSeries(PLANE, periodic=True)


def white():
    return jf.WoldField((3, 2), [jf.MovingAverage({}, 1, 1)])


def plane_wave_arguments():
    return {
        "grid": (PLANE, OBJECT),
        "factor": (ISO, OBJECT),
        "max_concentration": (4, NOT_NEGATIVE),
    }


def batch_arguments():
    return {"key": (key(), OBJECT), "shape": ([2], INDEX), "start": (1, INDEX)}


def data_arguments():
    return {"positions": (PLANE.positions(), (*NUMBER, "number")), "samples": (H, NUMBER)}


def kernel_arguments():
    return {"length": ([2, 1], POSITIVE), "rotation": (1, NUMBER)}


def variances():
    return {"real_variance": (1, NOT_NEGATIVE), "imag_variance": (1, NOT_NEGATIVE)}


def map_arguments():
    return {"grid": (MAP, OBJECT), "kernel": (jf.Exponential(2), OBJECT), "embedding": (12, SIZE)}


def link_arguments():
    return {"receive": (series(), OBJECT), "transmit": (series(), OBJECT)}


def capacity_arguments():
    return {"channel": (H, (*ANY_SHAPE, "number")), "snr": (3, (*ANY_SHAPE, "negative"))}


# For each call: its arguments, with a good value and the ways to spoil it.
CALLS = {
    "Grid": lambda: {"shape": ([4, 2], SIZE), "spacing": (1, POSITIVE)},
    "Grid.from_metres": lambda: {
        "shape": (np.array([4]), SIZE),
        "spacing": (0.1, POSITIVE),
        "frequency": (3e9, (*POSITIVE, "number")),
    },
    "direction": lambda: {"zenith": (1, ANY_SHAPE), "azimuth": ([0, 1], ANY_SHAPE)},
    "angles": lambda: {"direction": (UP, (*NUMBER, "number"))},
    "VonMisesFisher": lambda: {"direction": (UP, VECTOR), "concentration": (3, NOT_NEGATIVE)},
    "VonMisesFisher.from_spread": lambda: {"direction": (UP, VECTOR), "spread": (1, POSITIVE)},
    "VonMises": lambda: {"azimuth": (1, NUMBER), "concentration": (3, NOT_NEGATIVE)},
    "LocalScattering": lambda: {
        "azimuth": (1, NUMBER),
        "spread": (1, POSITIVE),
        "distribution": ("gaussian", OBJECT),
        "max_lag": (4, POSITIVE),
    },
    "PlaneWave": lambda: {"direction": (UP, VECTOR)},
    "Mixture": lambda: {"components": ([ISO, ISO], OBJECT), "weights": ([1, 2], POSITIVE)},
    "CustomFactor": lambda: {
        "function": (dipole, OBJECT),
        "params": ({"depth": 1}, ["text"]),
        "max_concentration": (4, NOT_NEGATIVE),
    },
    "CosinePattern": lambda: {"exponent": (2, NOT_NEGATIVE), "boresight": (UP, VECTOR)},
    "Tr38901Pattern": lambda: {"boresight": (UP, VECTOR), "up": ([0, 1, 0], VECTOR)},
    "Patterned": lambda: {
        "factor": (ISO, OBJECT),
        "pattern": (jf.CosinePattern(), OBJECT),
        "max_concentration": (4, NOT_NEGATIVE),
    },
    "Exponential": kernel_arguments,
    "Exponential.from_half_distance": lambda: {"distance": (2, (*ANY_SHAPE, "zero"))},
    "Gaussian": kernel_arguments,
    "Matern": lambda: kernel_arguments() | {"smoothness": (2, POSITIVE)},
    "CustomKernel": lambda: {"function": (doppler, OBJECT), "params": (1, ANY_SHAPE)},
    "MovingAverage": lambda: {"taps": ({(0, 1): 1}, OBJECT)} | variances(),
    "Evanescent": lambda: (
        {"slope": ([1, 2], (*VECTOR, "fraction")), "frequency": (1, NUMBER), "taps": ([1], NUMBER)}
        | variances()
    ),
    "Harmonic": lambda: {"amplitude": (1, NUMBER), "frequency": ([0, 1], NUMBER)},
    "correlation_matrix": lambda: {"model": (ISO, OBJECT), "positions": (PLACES, NUMBER)},
    "lattice_variances": lambda: {"aperture": ([2, 1], POSITIVE), "factor": (ISO, OBJECT)},
    "PlaneWaveSeries": lambda: plane_wave_arguments() | {"padding": (2, SIZE)},
    "ExactPlaneWaves": lambda: (
        plane_wave_arguments() | {"tolerance": (0.1, SIZE), "margin": (1, NOT_NEGATIVE)}
    ),
    "DenseField": lambda: {
        "positions": (PLACES.tolist(), NUMBER),
        "model": (ISO, OBJECT),
        "real": (False, OBJECT),
    },
    "Rician": lambda: {
        "field": (series(), OBJECT),
        "direction": (UP, VECTOR),
        "k_factor": (3, NOT_NEGATIVE),
    },
    "MimoChannel": link_arguments,
    "AngularChannel": link_arguments,
    "GaussianField": lambda: (
        map_arguments() | {"variance": (2, POSITIVE), "periodic": (False, OBJECT)}
    ),
    "ShadowMap": lambda: (
        map_arguments()
        | {"sigma_db": (6, POSITIVE), "sites": (3, SIZE), "site_correlation": (1, NOT_NEGATIVE)}
    ),
    "ShadowMap.from_3gpp": lambda: {
        "grid": (MAP, OBJECT),
        "scenario": ("UMi", OBJECT),
        "line_of_sight": (True, OBJECT),
        "periodic": (True, OBJECT),
        "clip": (True, OBJECT),
    },
    "LineOfSightMap": lambda: map_arguments() | {"probability": (1, (*NOT_NEGATIVE, "number"))},
    "RsriField": lambda: {
        "positions": (PLACES, VECTOR),
        "radial_frequencies": ([1, 2], ANY_SHAPE),
        "angular_frequencies": ([1, 2], (*ANY_SHAPE, "fraction")),
        "weights": ([1, 2], NOT_NEGATIVE),
        "transmitter": ([0, 0], (*NUMBER, "number")),
    },
    "check_rsri_covariance": lambda: {"function": (lambda angle, ratio: ratio, OBJECT)},
    "WoldField": lambda: {
        "shape": ([3, 2], (*SIZE, "number")),
        "components": ([jf.Harmonic(1, [0, 0])], OBJECT),
        "mask": (np.ones((3, 2), bool), VECTOR),
    },
    "series.sample": lambda: batch_arguments() | {"mesh": (None, OBJECT)},
    "series.sample_at": lambda: batch_arguments() | {"positions": ([[0, 1]], (*NUMBER, "number"))},
    "series.covariance": lambda: {"lags": ([[0, 1]], (*NUMBER, "number"))},
    "empirical_correlation": lambda: {"samples": (H, NUMBER), "grid": (PLANE, OBJECT)},
    "log_likelihood": lambda: (
        data_arguments()
        | {"model": (ISO, OBJECT), "power": (1, POSITIVE), "noise": (1, NOT_NEGATIVE)}
    ),
    "fit_samples": lambda: (
        data_arguments()
        | {"model": (ISO, OBJECT), "max_steps": (500, SIZE), "optimizer": (None, OBJECT)}
        | {"fixed": ([], OBJECT), "mask": (np.ones(12, bool), VECTOR)}
    ),
    "fit_clusters": lambda: data_arguments() | {"clusters": (1, SIZE), "diffuse": (False, OBJECT)},
    "fit_correlation": lambda: {
        "model": (ISO, OBJECT),
        "lags": (PLACES, NUMBER),
        "values": ([1, 2, 3], VECTOR),
        "weights": ([1, 2, 3], POSITIVE),
        "snapshots": (10, SIZE),
    },
    "fit_shadowing": lambda: {
        "positions": (PLANE.positions() + 1, VECTOR),
        "gain_db": (H[0].real, VECTOR),
        "transmitter": ([0, 0], NUMBER),
    },
    "fit_wold": lambda: {"field": (white(), OBJECT), "samples": (H[:3, :2], VECTOR)},
    "unconstrain": lambda: {"model": (ISO, OBJECT), "fixed": ([], OBJECT)},
    "cramer_rao": lambda: {
        "subject": (ISO, OBJECT),
        "positions": (PLACES, NUMBER),
        "snapshots": (10, POSITIVE),
        "noise": (1, NOT_NEGATIVE),
        "known": ([], OBJECT),
    },
    "monte_carlo": lambda: {
        "key": (key(), OBJECT),
        "field": (series(), OBJECT),
        "metric": (abs, OBJECT),
        "count": (10, SIZE),
        "chunk": (2, SIZE),
        "rtol": (1, NOT_NEGATIVE),
    },
    "capacity": capacity_arguments,
    "water_filling_capacity": capacity_arguments,
    "effective_degrees_of_freedom": lambda: {"channel": (H, (*ANY_SHAPE, "number"))},
    "outage": lambda: {"values": ([1, 2], ["text"]), "thresholds": (1, ANY_SHAPE)},
    "histogram": lambda: {"values": ([1, 2], ["text"]), "edges": ([0, 1], POSITIVE)},
    "save_model": lambda: {"model": (ISO, OBJECT), "path": ("model.json", ["number"])},
    "load_model": lambda: {"path": ("model.json", ["number"])},
    "load_channels": lambda: {"path": ("h.npz", ["number"])},
    "load_drive_test": lambda: {"path": ("drive.csv", ["number"])},
    "load_correlation": lambda: {"path": ("lags.csv", ["number"])},
}
UNCHECKED = {
    *("CramerRaoBound", "FitResult", "MonteCarloResult", "ShadowingFit", "JaxfadeWarning"),
    *("Field", "Model", "Isotropic", "Isotropic2D", "device_mesh", "plot"),
}
