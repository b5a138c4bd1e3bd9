"""Grids, random streams, the model and field protocols, and argument checks."""
