"""Samplers: a model placed on a geometry."""
