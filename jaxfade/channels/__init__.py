"""Antennas, clusters and links over frequency, time and polarisation."""
