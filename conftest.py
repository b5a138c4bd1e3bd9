"""Settings shared by the tests and by the examples in docstrings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade

jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jf=jaxfade)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
