"""Settings shared by the tests and by the examples in docstrings and in the manual."""

import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade
from jaxfade.core import link_record

jax.config.update("jax_num_cpu_devices", 4)
os.environ["MPLBACKEND"] = "agg"
os.environ["JAXFADE_NO_CACHE"] = "1"


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="turn off LLVM's optimiser, which takes most of the time on small arrays",
    )


def pytest_configure(config):
    if config.getoption("--quick-compile"):
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        flags += " --xla_llvm_disable_expensive_passes=true"
        if jax.__version_info__ < (0, 11):
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] = flags
        # Recording pytest's deep stack in each operation takes a good part of lowering.
        jax.config.update("jax_traceback_in_locations_limit", 0)
        jax.config.update("jax_include_full_tracebacks_in_locations", False)
        # JAX's caches hold millions of objects, which each full collection would walk.
        gc.set_threshold(200_000, 50, 1000)


@pytest.fixture(autouse=True)
def _workspace(doctest_namespace, tmp_path, monkeypatch):
    """Every test runs in an empty folder of its own."""
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jf=jaxfade)
    monkeypatch.setenv("PYTHONPATH", os.path.dirname(__file__), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    link_record.REDUCED.clear()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
