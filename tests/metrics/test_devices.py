import math
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.core import linalg
from jaxfade.metrics import batches
from tests.helpers import close
from tests.metrics.references import white

METRICS = {
    "capacity": lambda h: jf.capacity(h, 10.0),
    "water filling": lambda h: jf.water_filling_capacity(h, 10.0),
    "freedom": jf.effective_degrees_of_freedom,
    "mmse": lambda h: jf.sinr(h, 10.0, "mmse"),
    "downlink": lambda h: jf.sinr(h, 10.0, "mmse", downlink=True),
    "outage": lambda h: jf.outage(h.real, np.linspace(0, 1, 500)),
}


def lowered(function, shape, platform):
    channels = jax.ShapeDtypeStruct(shape, np.complex64)
    return jax.export.export(jax.jit(function), platforms=[platform])(channels).mlir_module()


@pytest.mark.parametrize("shape", [(999, 256, 4), (999, 512, 40)], ids=str)
def test_on_cuda_memory_is_in_proportion_and_factorisations_are_batched(shape):
    for name, metric in METRICS.items():
        program = lowered(jax.vmap(metric), shape, "cuda")
        sizes = re.findall(r"tensor<((?:\d+x)+)", program)
        largest = max(math.prod(map(int, size.split("x")[:-1])) for size in set(sizes))
        assert largest <= (16 if name == "outage" else 2) * math.prod(shape), name
        assert not re.search(r"gesvd|orgqr|lapack|callback|[<x]f64>", program), name
        for call in re.findall(r"custom_call @cu.*", program):
            assert "tensor<999x" in call, name


def test_on_a_cpu_no_call_to_lapack_is_batched():
    def gradient(h):
        return jax.grad(lambda h: sum(jnp.sum(metric(h)) for metric in METRICS.values()))(h)

    calls = re.findall(r"@lapack.*", lowered(jax.vmap(gradient), (7, 3, 30, 12), "cpu"))
    assert calls
    assert not any(re.search(r"tensor<(\d+x){3}", call) for call in calls)


def test_the_accelerators_branches_give_the_same_numbers():
    matrix = white(9, 3) @ white(3, 5)
    values, vectors = jax.jit(linalg._by_eigenvalues)(matrix)
    close(values, np.linalg.svd(matrix, compute_uv=False), atol=1e-5)
    close(vectors.conj().T @ vectors, np.eye(5), atol=1e-5)
    close(np.linalg.norm(matrix @ np.asarray(vectors), axis=0), values, atol=1e-5)

    with mock.patch("jax.lax.platform_dependent", lambda *given, cpu, default: default(*given)):
        mended = batches.repaired(
            jnp.zeros((2, 3)), jnp.array([True, False]), abs, -jnp.ones((2, 3))
        )
    close(mended, [[0] * 3, [1] * 3])


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_sharded_batch_stays_on_its_devices(kind):
    mesh = jax.make_mesh((4,), ("batch",), (getattr(jax.sharding.AxisType, kind),))
    channels, snrs = white(8, 6, 5), np.arange(1.0, 9)
    sharded, own = jax.device_put((channels, snrs), jax.NamedSharding(mesh, jax.P("batch")))
    with mock.patch("jaxfade.core.checks.numbers", side_effect=AssertionError("left its devices")):
        rates = jf.capacity(sharded, own)
    assert rates.sharding.shard_shape((8,)) == (2,)
    gram = np.eye(5) + snrs[:, None, None] / 5 * channels.conj().mT @ channels
    close(rates, np.linalg.slogdet(gram)[1] / np.log(2), rtol=1e-5)
    close(jf.histogram(own, [0, 2.5, 9]), [0.25, 0.75])
    with pytest.raises(ValueError, match="snr must be at least 0"):
        jf.capacity(sharded, -own)


def test_a_guarded_inverse_runs_within_a_users_shard_map():
    channels, spec = white(4, 6, 2), jax.P("batch")
    slopes = jax.grad(lambda h: jf.capacity(h, 2.0).sum())
    found = jax.jit(jax.shard_map(slopes, mesh=jf.device_mesh(), in_specs=spec, out_specs=spec))
    right = 2 * channels @ np.linalg.inv(np.eye(2) + channels.conj().mT @ channels) / np.log(2)
    close(found(channels), right.conj(), atol=1e-5)
