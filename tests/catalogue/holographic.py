"""Antennas, the near field, coupling and surfaces."""

import numpy as np

import jaxfade as jf
from tests.catalogue.basics import PLACES
from tests.catalogue.spoilers import ANY_SHAPE, NOT_NEGATIVE, NUMBER, OBJECT, POSITIVE, SIZE, VECTOR

ARRAY = (*NUMBER, "number")
IMPEDANCE = [[70 + 40j, 10], [10, 70 + 40j]]

CALLS = {
    "Antennas": lambda: {
        "positions": (PLACES, ARRAY),
        "pattern": (jf.CosinePattern(), OBJECT),
        "slants": ([0.5], NUMBER),
        "rotation": ([0.1, 0.2, 0.3], ARRAY),
        "coupling": (np.eye(3), ARRAY),
        "max_lag": (4, POSITIVE),
        "max_concentration": (4, NOT_NEGATIVE),
    },
    "Antennas.panel": lambda: {
        "rows": (2, SIZE),
        "columns": (3, SIZE),
        "spacing": ([0.8, 0.5], POSITIVE),
        "pattern": (jf.Tr38901Pattern(), OBJECT),
        "slants_deg": ([-45, 45], NUMBER),
        "rotation_deg": ([10, 20, 30], ARRAY),
    },
    "Dipole": lambda: {"axis": ([1, 0, 0], VECTOR), "short": (True, OBJECT)},
    "Scatterers": lambda: {
        "positions": (PLACES, (*ARRAY, "zero")),
        "powers": ([1, 2, 3], (*POSITIVE, "number")),
        "visible": (np.ones((3, 4)), (*NOT_NEGATIVE, "fraction", "number")),
    },
    "line_of_sight": lambda: {
        "receive": (PLACES, ARRAY),
        "transmit": (PLACES, ARRAY),
        "offset": ([0, 0, 9], ARRAY),
    },
    "cascade": lambda: {
        "outgoing": (np.ones(3), ARRAY),
        "phases": (np.ones(3), ARRAY),
        "incoming": (np.ones((3, 2)), ARRAY),
        "direct": (np.ones(2), ARRAY),
    },
    "dipole_impedance": lambda: {
        "positions": (PLACES, (*ARRAY, "zero")),
        "axis": ([0, 0, 1], VECTOR),
    },
    "coupling_matrix": lambda: {
        "impedance": (IMPEDANCE, (*POSITIVE, "number")),
        "load": (50, NOT_NEGATIVE),
    },
    "matching_matrix": lambda: {
        "impedance": (IMPEDANCE, (*POSITIVE, "number")),
        "loss": (0.01, NOT_NEGATIVE),
    },
    "impedance_from_s": lambda: {
        "s_parameters": (0.1 * np.eye(2), ARRAY),
        "reference": (50, POSITIVE),
    },
    "load_touchstone": lambda: {
        "path": ("array.s2p", ("number",)),
        "frequency": (3e9, (*ANY_SHAPE, "negative")),
    },
}
