"""A Monte Carlo study that the tests run in this process and in others."""

import json
import os
import signal
import sys
import time

import jax
import jax.numpy as jnp

import jaxfade as jf


def line(concentration=3.0, spacing=0.3):
    return jf.PlaneWaveSeries(jf.Grid(6, spacing), jf.VonMises(1.0, concentration), periodic=True)


def several(h):
    return {"power": abs(h) ** 2, "pair": h[0] * jnp.conj(h[1]), "fade": abs(h[0]) < 0.3}


def metric(h):
    return jnp.mean(abs(h) ** 4)


def study(count, **options):
    field = jf.PlaneWaveSeries(jf.Grid((16, 16), 0.5))
    result = jf.monte_carlo(jax.random.key(5), field, metric, count, **options)
    return [result.mean, result.standard_error, result.count]


if __name__ == "__main__":
    # A shell has the jobs that it starts in the background ignore interrupts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    count, path, *cluster = sys.argv[1:]
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    mesh = jf.device_mesh() if cluster else None
    if cluster:
        # On a slow file system, a process must not begin its next call before the file is there.
        os.fsync = lambda _: time.sleep(0.2)
        for fewer in (3000, 4000):
            study(fewer, mesh=mesh, checkpoint=path)
    print(json.dumps(study(int(count), mesh=mesh, checkpoint=path, checkpoint_seconds=0)))
