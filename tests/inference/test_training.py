"""Models inside other libraries' modules, trained through `sample` by a plain optax loop."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jaxfade as jf
from tests.helpers import close, key

GRID = jf.Grid(6, 0.5)


def draw(model, key):
    return jf.ExactPlaneWaves(GRID, model).sample(key, (16,))


def train(params, apply):
    target = jf.VonMises(1.2, 8.0)
    optimizer = optax.adam(0.05)

    def step(carry, key):
        params, state = carry
        slope = jax.grad(lambda p: jnp.mean(abs(apply(p, key) - draw(target, key)) ** 2))(params)
        updates, state = optimizer.update(slope, state)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(key(), 600))[0][0]


class EquinoxChannel(eqx.Module):
    model: jf.VonMises

    def __call__(self, key):
        return draw(self.model, key)


class FlaxChannel(nn.Module):
    @nn.compact
    def __call__(self, key):
        start, constrain = jf.unconstrain(jf.VonMises(1.4, 4.0))
        return draw(constrain(self.param("factor", lambda _: start)), key)


def test_equinox():
    trained = train(EquinoxChannel(jf.VonMises(1.4, 4.0)), lambda module, key: module(key)).model
    close([trained.azimuth, trained.concentration], [1.2, 8.0], rtol=0.03)


def test_flax():
    module = FlaxChannel()
    trained = train(jax.jit(module.init)(key(), key()), module.apply)["params"]["factor"]
    close([trained["azimuth"], jnp.exp(trained["concentration"])], [1.2, 8.0], rtol=0.03)
