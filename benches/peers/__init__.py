"""The bootstrap filter as each peer's expert would write it.

All work in float64, resample systematically at every step, and return the mean, the covariance and
the log-likelihood of every row.
"""
