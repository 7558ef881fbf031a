"""Latitude and longitude as metres east and north of a point, and back."""

from __future__ import annotations

import numpy as np

from .._arguments import Floats

#: The WGS 84 ellipsoid's semi-axes along x, y and z, in metres.
_AXES = 6378137.0 * np.array([1.0, 1.0, 1.0 - 1.0 / 298.257223563])


class LocalPlane:
    """The plane that touches the Earth at one point, onto which others are dropped.

    Lengths shrink with distance from that point: by 0.01% at 100 km, and by 1% at 900 km.
    """

    def __init__(self, latitude: float, longitude: float) -> None:
        self._longitude = longitude
        origin = np.array([[latitude, longitude]])
        self._origin, self._up = _on_surface(origin)[0], _upward(origin)[0]
        east = np.array([-np.sin(np.radians(longitude)), np.cos(np.radians(longitude)), 0.0])
        self._axes = np.array([east, np.cross(self._up, east)])

    def to_metres(self, degrees: Floats) -> Floats:
        """(T, 2) of latitude and longitude to (T, 2) of east and north."""
        # Not a matrix product, whose rounding would depend on the number of rows.
        offsets = _on_surface(degrees) - self._origin
        return np.asarray((offsets[:, None, :] * self._axes).sum(axis=2))

    def distances(self, degrees: Floats) -> Floats:
        """(T,), in metres, in a straight line from the point of contact."""
        return np.asarray(np.linalg.norm(_on_surface(degrees) - self._origin, axis=1))

    def to_degrees(self, metres: Floats) -> Floats:
        """The inverse of `to_metres`; NaN beyond the horizon."""
        points = self._origin + (metres[:, :, None] * self._axes).sum(axis=1)
        # Go along the vertical to the ellipsoid, which these units make a unit sphere.
        start, up = points / _AXES, self._up / _AXES
        along, excess = (start * up).sum(axis=1), (start**2).sum(axis=1) - 1
        with np.errstate(invalid="ignore"):
            height = -excess / (along + np.sqrt(along**2 - (up @ up) * excess))
        x, y, z = ((points + height[:, None] * self._up) / _AXES**2).T
        longitude = np.degrees(np.arctan2(y, x))
        if self._longitude > 180:
            longitude %= 360
        return np.column_stack([np.degrees(np.arctan2(z, np.hypot(x, y))), longitude])


def _upward(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    level = np.cos(latitude)
    return np.column_stack([level * np.cos(longitude), level * np.sin(longitude), np.sin(latitude)])


def _on_surface(degrees: Floats) -> Floats:
    stretched = _upward(degrees) * _AXES
    return np.asarray(stretched * _AXES / np.linalg.norm(stretched, axis=1, keepdims=True))
