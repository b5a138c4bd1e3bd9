"""Estimates and conditioned fields."""

import numpy as np

import jaxfade as jf
from tests.catalogue.basics import MAP, PLACES
from tests.catalogue.spoilers import ANY_SHAPE, NOT_NEGATIVE, NUMBER, OBJECT, POSITIVE, SIZE

VALUES = np.array([0.5, -0.4, 0.9])


def prior(a=1.5):
    return jf.GaussianField(MAP, jf.Exponential(a), embedding=12, clip=True)


def condition_arguments():
    return {
        "field": (prior(), OBJECT),
        "positions": (8 * PLACES, (*NUMBER, "number")),
        "values": (VALUES, (*NUMBER, "number")),
        "noise": (0.1, NOT_NEGATIVE),
    }


FIELDS = {jf.ConditionedField: lambda a: jf.condition(prior(a), 8 * PLACES, VALUES, noise=0.1 * a)}
FINGERPRINTS = {jf.ConditionedField: -3.0181}
CALLS = {
    "condition": condition_arguments,
    "ConditionedField": condition_arguments,
    "lmmse": lambda: {
        "model": (jf.Exponential(1.0), OBJECT),
        "positions": (PLACES, (*ANY_SHAPE, "number")),
        "observed": (VALUES, (*NUMBER, "number")),
        "noise": (0.1, NOT_NEGATIVE),
        "power": (2.0, POSITIVE),
        "at": (PLACES, (*NUMBER, "number")),
        "pilots": (np.eye(3), (*NUMBER, "number")),
        "combiner": (np.eye(3), (*NUMBER, "number")),
        "method": ("dense", OBJECT),
        "tolerance": (1e-4, POSITIVE),
        "max_steps": (10, SIZE),
    },
}
UNCHECKED = {"Estimate"}
