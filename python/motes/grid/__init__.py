"""The point-mass filter: Bayes' rule by quadrature, on a grid that follows the posterior."""

from .filter import PointMassFilter, PointMassResult

__all__ = ["PointMassFilter", "PointMassResult"]
