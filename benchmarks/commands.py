"""The time of `jaxfade fit` with an empty cache of compiled programs, and with a filled one."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.coverage import cases


def main():
    columns = "first run, s", "second run, s", "second over first"
    harness.table("`jaxfade fit`, one cluster from 400 snapshots of 8 antennas", *columns)
    options = ["--shape", "8", "--spacing", "0.5", "--clusters", "1"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "h.npy"
        np.save(path, cases()["the model itself"][0](np.random.default_rng(0)))
        own = ("JAXFADE_NO_CACHE", "JAX_COMPILATION_CACHE_DIR")
        environment = {name: value for name, value in os.environ.items() if name not in own}

        def run():
            command = [sys.executable, "-m", "jaxfade", "fit", path, *options]
            settings = environment | {"XDG_CACHE_HOME": folder}
            subprocess.run(command, env=settings, check=True, capture_output=True)

        first, second = (harness.timed(run)[0] for _ in range(2))
    harness.row(f"{first:.1f}", f"{second:.1f}", f"{second / first:.2f}")
