"""Timing and reporting that every benchmark shares."""

import functools
import importlib.metadata
import importlib.util
import math
import os
import platform
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxfade as jf

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
ROUNDS = 5
OURS = {"one": "no setting", "all": "with a mesh"}
PACKAGES = ["jax", "numpy", "scipy", "optax"]
PEERS = ["gaussianfft", "gstools", "powerbox", "sionna-no-rt", "torch"]


class Timing(NamedTuple):
    """Seconds: the median, its range over the median, and the first call's excess."""

    median: float
    spread: float
    warm_up: float
    result: object

    def per(self, count, unit=1e-9):
        return f"{float(f'{self.median / count / unit:.3g}'):,g} ±{self.spread / 2:.0%}"


def use_every_core():
    """Make one CPU device a core. It must come before any JAX work."""
    jax.config.update("jax_num_cpu_devices", CORES)


def generator(seed):
    """NumPy's fastest generator, for a rival."""
    return np.random.Generator(np.random.SFC64(seed))


def on_threads(share):
    """`share(0)`, `share(1)`, ... on one thread a core."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(share, range(CORES)))


def timed(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(contenders, rounds=ROUNDS):
    """Warm each contender up, then time them in turn, so that drift hits all alike."""
    first = {name: timed(function) for name, function in contenders.items()}
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            # BLAS threads spin for a while after a call, and would slow the next contender.
            time.sleep(0.15)
            seconds[name].append(timed(function)[0])
    timings = {}
    for name, values in seconds.items():
        median, (cold, result) = np.median(values), first[name]
        timings[name] = Timing(median, np.ptp(values) / median, max(cold - median, 0), result)
    return timings


def ours(field, count):
    """`sample` as it comes, and with a mesh of all devices, as two contenders."""
    draw = functools.partial(field.sample, jax.random.key(0), count)
    return {"one": draw, "all": functools.partial(draw, mesh=jf.device_mesh())}


def shareable(count):
    """A count that every device and core can take an equal share of."""
    step = math.lcm(jax.device_count(), CORES)
    return max(count // step, 1) * step


def installed(package):
    found = importlib.util.find_spec(package) is not None
    if not found:
        print(f"({package} is not installed, so it is left out)", file=sys.stderr)
    return found


def table(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def times(ratio):
    return f"{ratio:.2f}x" if ratio < 10 else f"{ratio:.0f}x"


def peak_gigabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not inherit the peak of the process that started this one.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(module, call):
    """Evaluate `call` in a new process. Returns what it gives, as text, and the peak in GB."""
    program = (
        "from benchmarks.harness import peak_gigabytes, use_every_core; use_every_core();"
        f"from {module} import *;"
        f"print({call}); print(peak_gigabytes())"
    )
    output = subprocess.run(
        [sys.executable, "-c", program], check=True, stdout=subprocess.PIPE, text=True
    )
    *_, result, peak = output.stdout.splitlines()
    return result, float(peak)


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = {item.name: item.version for item in importlib.metadata.distributions()}
    print(
        f"{names[0] if names else platform.machine()}, {CORES} cores; "
        f"{jax.device_count()} x {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}",
        *(f"{name} {versions[name]}" for name in PACKAGES + PEERS if name in versions),
        sep=", ",
    )
