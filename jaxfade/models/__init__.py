"""Spectral factors and kernels: how a field is correlated."""
