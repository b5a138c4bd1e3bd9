"""The time and memory of Cramer-Rao bounds for Wold fields."""

import jax
import numpy as np

import jaxfade as jf
from benchmarks import francos, harness


def large_bound():
    """Seconds and parameters for a 48 x 48 field."""
    parts = [francos.coloured(), francos.first_evanescent(), francos.second_evanescent()]
    with jax.enable_x64(True):
        field = jf.WoldField((48, 48), parts)
        seconds, bound = harness.timed(lambda: jf.cramer_rao(field, known="frequency"))
    assert np.isfinite(bound.covariance).all()
    return f"{len(bound.names)} | {seconds:.0f}"


def main():
    harness.table("Bounds in float64", "field", "parameters", "s", "compile, s", "peak, GB")
    with jax.enable_x64(True):
        parts = [francos.first_evanescent(), francos.second_evanescent(), francos.white()]
        field = jf.WoldField(francos.SHAPE, parts)
        timing = harness.race({"": lambda: jf.cramer_rao(field)})[""]
    parameters, compiling = len(timing.result.names), f"{timing.warm_up:.1f}"
    harness.row("Table II, 20 x 20", parameters, timing.per(1, 1), compiling, "")
    cells, peak = harness.in_fresh_process(__name__, "large_bound()")
    harness.row("48 x 48", cells, "included", f"{peak:.1f}")
