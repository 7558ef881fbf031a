"""Bayesian state estimation: write the model once in numpy, run every filter on it."""
