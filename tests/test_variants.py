"""A study's steps give one answer with and without `jit`, from host and from device arrays."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

import jaxfade as jf
from tests.helpers import close, cluster, key, pair_differences, unit

PLACES = np.array([[0.0, 0.0], [0.3, 0.1], [0.5, 0.7]], np.float32)
LINK = np.array([[1, 2j], [0.5, -1], [1j, 0.25]], np.complex64)


class TestVariants(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_a_field_colours_its_noise_by_the_hermitian_root(self):
        @self.variant
        def draw(positions, concentration, noise):
            factor = jf.VonMisesFisher(unit(0.5, 0.3), concentration)
            return jf.DenseField(positions, factor).from_noise(noise)

        values, vectors = np.linalg.eigh(cluster(unit(0.5, 0.3), 3.0, pair_differences(PLACES)))
        drawn = draw(PLACES, np.float32(3), np.eye(3, 6, dtype=np.float32))
        chex.assert_type(drawn, jnp.complex64)
        close(drawn.T, (vectors * np.sqrt(values / 2)) @ vectors.conj().T, atol=1e-5)

    @chex.all_variants(with_pmap=False)
    def test_metrics_have_their_closed_forms(self):
        @self.variant
        def measure(h, snr):
            return {"capacity": jf.capacity(h, snr), "zf": jf.sinr(h, snr, "zf")}

        gram = LINK.conj().T @ LINK
        expected = {
            "capacity": np.log2(np.linalg.det(np.eye(2) + 5 * gram).real),
            "zf": 10 / np.diag(np.linalg.inv(gram)).real,
        }
        chex.assert_trees_all_close(measure(LINK, np.float32(10)), expected, rtol=1e-5)


def test_a_training_loop_traces_its_step_once():
    @jax.jit
    @chex.assert_max_traces(1)
    def step(field, number):
        slope = jax.grad(lambda f: abs(f.sample(key(), start=number).sum()) ** 2)(field)
        return jax.tree.map(lambda leaf, change: leaf - 1e-3 * change, field, slope)

    first = field = jf.DenseField(PLACES, jf.VonMises(0.3, 2.0))
    for number in range(3):
        field = step(field, number)
    chex.assert_trees_all_equal_shapes_and_dtypes(field, first)
    chex.assert_tree_all_finite(field)
    assert field.model.concentration != first.model.concentration
    step(jf.DenseField(2 * PLACES, jf.VonMises(1, 50)), 7)
