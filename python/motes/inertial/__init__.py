"""Orientation from a gyroscope, an accelerometer and a magnetometer."""

from .estimation import AttitudeResult, attitude

__all__ = ["AttitudeResult", "attitude"]
