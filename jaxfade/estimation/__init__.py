"""Estimates of a field from readings, and draws given them."""
