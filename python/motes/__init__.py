"""Bayesian state estimation: write the model once in numpy, run every filter on it."""

from motes.trace import lookup, wrap_angle

__all__ = ["lookup", "wrap_angle"]
