"""A Monte Carlo study that the tests run in this process and in others."""

import json
import sys

import jax
import jax.numpy as jnp

import jaxfade as jf


def metric(h):
    return jnp.mean(abs(h) ** 4)


def study(count, **options):
    field = jf.PlaneWaveSeries(jf.Grid((16, 16), 0.5))
    result = jf.monte_carlo(jax.random.key(5), field, metric, count, **options)
    return [result.mean, result.standard_error, result.count]


if __name__ == "__main__":
    count, path, *cluster = sys.argv[1:]
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    mesh = jf.device_mesh() if cluster else None
    print(json.dumps(study(int(count), mesh=mesh, checkpoint=path, checkpoint_seconds=0)))
