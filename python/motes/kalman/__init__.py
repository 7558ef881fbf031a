"""The Kalman family."""

from .self_organizing import SelfOrganizingFilter, SelfOrganizingResult

__all__ = ["SelfOrganizingFilter", "SelfOrganizingResult"]
