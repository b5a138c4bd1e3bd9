import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import close, key, sigmas
from tests.metrics import references
from tests.metrics.references import white


@pytest.mark.parametrize(
    ("scheme", "shape", "estimated", "downlink"),
    [
        ("mr", (6, 3), False, False),
        ("mr", (6, 3), True, True),
        ("zf", (6, 3), False, True),
        ("zf", (6, 3), True, False),
        ("mmse", (6, 3), False, False),
        ("mmse", (6, 3), False, True),
        ("mmse", (4, 6), False, False),
        ("mmse", (4, 6), True, True),
    ],
)
def test_it_is_the_definition_from_minus_to_plus_100_db(scheme, shape, estimated, downlink):
    channel = white(*shape)
    options = {
        "estimate": channel + 0.2 * white(*shape, seed=1) if estimated else None,
        "downlink": downlink,
    }
    snrs = np.outer(np.logspace(-10, 10, 11), np.geomspace(1, 1e-3, shape[1]))
    right = [references.sinr(channel, snr, scheme, **options) for snr in snrs]
    close(jf.sinr(channel, snr_db=10 * np.log10(snrs), scheme=scheme, **options), right, rtol=1e-4)


def test_rates_of_independent_users_match_their_closed_forms():
    def rates(channel):
        return [jnp.log2(1 + jf.sinr(channel, 10.0, scheme)).mean() for scheme in ("zf", "mr")]

    result = jf.monte_carlo(key(), jf.Noise((16, 4)), rates, 20_000)
    misses = np.subtract(result.mean, [6.978137, 2.817245]) / result.standard_error
    assert np.all(abs(misses) < sigmas(2))


def test_users_who_coincide_or_are_silent():
    channel, snrs = white(6, 3), np.full((11, 3), 10.0)
    right = references.sinr(channel[:, ::2], 10.0, "zf")
    for twin in (2j * channel[:, 0], 0):
        channel[:, 1] = twin
        found = np.asarray(jf.sinr(channel, snrs, "zf", downlink=True))[0]
        close(found, [0 if np.any(twin) else right[0], 0, right[1]], atol=1e-6, rtol=1e-3)

    powers, nudge = np.array([0.0, 1, 2]), np.array([1e-7, 0, 0])
    slopes = jax.jit(lambda: jax.jvp(lambda p: jf.sinr(white(6, 3), p, "mmse"), [powers], [nudge]))
    before, after = (references.sinr(white(6, 3), p, "mmse") for p in (powers, powers + nudge))
    close(slopes(), [before, after - before], rtol=1e-4)


def test_shapes_that_cannot_be_meant_are_refused():
    with pytest.raises(ValueError, match=r"pass channel\.mT"):
        jf.sinr(white(3, 6), 1.0, "zf")
    with pytest.raises(ValueError, match="estimate must have the channel's shape"):
        jf.sinr(white(6, 3), 1.0, "mr", estimate=white(3, 6))
    with pytest.raises(ValueError, match="one value a user"):
        jf.sinr(white(6, 1), [1.0, 2.0], "mr")
    with pytest.warns(jf.JaxfadeWarning, match="looks like decibels"):
        jf.sinr(white(6, 3), [0, 10, 20], "mr")
    jf.sinr(white(6, 3), [5, 10, 15], "mr")
