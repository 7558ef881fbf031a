"""Forecasts from data alone: the average of a few structural time-series models.

Each member is a level with a trend, cycles and a regression, on the values or on their logarithms.
The members differ where a short history cannot decide, and averaging them beats choosing one.
`timeline` reads the calendar, `cycles` and `breaks` settle the form, `members` fits the variances,
and `average` runs the members on the Kalman filter and pools their quantiles.
"""

from .result import Break, Cycle, Findings, SeriesForecast
from .verb import forecast

__all__ = ["Break", "Cycle", "Findings", "SeriesForecast", "forecast"]
