"""Metrics of a realisation. All run under `jit` and `vmap`."""
