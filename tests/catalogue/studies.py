"""The fields that a study is composed of."""

import jax

import jaxfade as jf
from tests.catalogue.basics import PLACES, cluster
from tests.catalogue.spoilers import NUMBER, OBJECT, SIZE


def user(a):
    return jf.DenseField(PLACES, cluster(a))


FIELDS = {
    jf.Joint: lambda a: jf.Joint({"h": user(a), "rest": [jf.Noise(2, real=True)]}),
    jf.Stacked: lambda a: jf.Stacked([user(a), jf.Noise(3), user(2 * a)]),
    jf.Noise: lambda a: jf.Noise((2, 3)),
    jf.RandomKey: lambda a: jf.RandomKey(),
}
FLAT = {jf.Noise, jf.RandomKey}
FINGERPRINTS = {
    jf.Joint: -1.1984 + 0.8934j,
    jf.Stacked: -0.3207 - 0.3573j,
    jf.Noise: 0.6114 - 0.8831j,
    jf.RandomKey: 0.2219,
}
CALLS = {
    "Joint": lambda: {"fields": ([jf.Noise()], OBJECT)},
    "Stacked": lambda: {"fields": ([jf.Noise()], OBJECT)},
    "Noise": lambda: {"shape": ([2], SIZE), "real": (True, OBJECT)},
    "angles_deg": lambda: {"direction": ([0, 0, 1], NUMBER)},
    "series.noise": lambda: {"key": (jax.random.key(0), OBJECT)},
}
UNCHECKED = {"RandomKey"}
