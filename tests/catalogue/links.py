"""Clusters, profiles and wideband links."""

import jaxfade as jf
from tests.catalogue.spoilers import NOT_NEGATIVE, NUMBER, OBJECT, POSITIVE, SIZE

PAIR, ISO = [[0.0, 0.0, 0.0], [0.0, 0.5, 0.0]], jf.Isotropic()
MOTION = {"times": [0.0, 0.01], "carrier": 3e9, "receive_velocity": [3.0, 1.0, 0.0]}


def rays(a):
    return jf.Rays(1.2, 0.3 * a, 0.05, 0.1 * a)


def link(a):
    cluster = jf.Cluster(rays(a), rays(1.0), delay=1e-7 * a)
    return jf.Channel(PAIR, PAIR, [cluster], frequencies=[0.0, 1e6], **MOTION)


def profile_arguments():
    return {
        "name": ("D", OBJECT),
        "delay_spread": (1e-7, (*NOT_NEGATIVE, "number")),
        "k_factor": (3.0, NOT_NEGATIVE),
    }


MODELS = {jf.Rays: rays}
FIELDS = {jf.Channel: link}
FINGERPRINTS = {jf.Channel: -1.7834 - 1.8090j}
CALLS = {
    "Rays": lambda: {
        "zenith": (1.0, NUMBER),
        "azimuth": (1.0, NUMBER),
        "zenith_spread": (0.1, (*NOT_NEGATIVE, "number")),
        "azimuth_spread": (0.1, (*NOT_NEGATIVE, "number")),
    },
    "Cluster": lambda: {
        "receive": (ISO, OBJECT),
        "transmit": (ISO, OBJECT),
        "power": (2.0, NOT_NEGATIVE),
        "delay": (1e-7, (*NOT_NEGATIVE, "number")),
        "xpr": (10.0, POSITIVE),
        "specular": (False, OBJECT),
        "jakes": (False, OBJECT),
    },
    "Profile": lambda: {"clusters": ([jf.Cluster(ISO, ISO)], OBJECT), "swapped": (False, OBJECT)},
    "cdl": profile_arguments,
    "tdl": lambda: {
        **profile_arguments(),
        "receive": (ISO, OBJECT),
        "transmit": (ISO, OBJECT),
        "xpr": (10.0, POSITIVE),
        "arrival": ([1, 0, 0], (*NUMBER, "zero")),
        "departure": ([1, 0, 0], (*NUMBER, "zero")),
    },
    "Channel": lambda: {
        "receive": (PAIR, ("nan", *OBJECT)),
        "transmit": (PAIR, ("nan", *OBJECT)),
        "profile": (link(1.5).profile, OBJECT),
        "frequencies": ([0.0, 1e6], (*NUMBER, "number")),
        "times": (MOTION["times"], (*NUMBER, "number")),
        "carrier": (3e9, (*POSITIVE, "number")),
        "receive_velocity": (MOTION["receive_velocity"], (*NUMBER, "number")),
        "squint": (False, OBJECT),
        "waves": (64, SIZE),
        "max_lag": (16, POSITIVE),
        "max_concentration": (256, POSITIVE),
    },
}
