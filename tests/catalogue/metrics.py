"""The SINR and the ergodic capacity."""

import numpy as np

import jaxfade as jf
from tests.catalogue.spoilers import ANY_SHAPE, OBJECT, SIZE
from tests.helpers import key

CALLS = {
    "sinr": lambda: {
        "channel": (np.eye(3, 2), (*ANY_SHAPE, "number")),
        "snr": (3, (*ANY_SHAPE, "negative", "rank")),
        "scheme": ("mr", OBJECT),
        "estimate": (np.eye(3, 2), (*ANY_SHAPE, "number", "rank")),
        "downlink": (True, OBJECT),
    },
    "ergodic_capacity": lambda: {
        "key": (key(), OBJECT),
        "link": (jf.Noise((2, 1)), OBJECT),
        "snr_db": (3, ANY_SHAPE),
        "count": (10, SIZE),
        "transmit_antennas": (2, SIZE),
        "average": (True, OBJECT),
    },
}
