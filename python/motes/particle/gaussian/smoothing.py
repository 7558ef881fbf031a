"""Rauch, Tung and Striebel's backward pass, over the corrected Gaussians."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from ..._arguments import (
    Floats,
)
from ...filtering.result import Result
from ...kalman.step import GaussianStep
from ...trace import wrap_angle
from .importance import gram, sources, triangular


def smooth_backward(step: GaussianStep, rows: Floats, result: Result, factors: Floats) -> None:
    """Smooths the filtered `result`, and the `factors` (T, n, n) of its covariances, in place."""
    n, angles = factors.shape[1], list(result.angles)
    for index in range(len(rows) - 2, -1, -1):
        mean, factor = result.mean[index], factors[index]
        predicted = step.predict(mean, factor, rows[index + 1])
        _, whiten = sources(predicted.factor)
        surprise = result.mean[index + 1] - predicted.mean
        surprise[angles] = wrap_angle(surprise[angles])
        # How this row's sources and the next one's covary; no entry exceeds 1.
        link = (whiten @ predicted.slope).T
        values, vectors = np.linalg.eigh(np.eye(n) - link @ link.T)
        unexplained = factor @ vectors * np.sqrt(np.maximum(values, 0.0))
        carried = factor @ link @ (whiten @ factors[index + 1])
        mean += factor @ link @ (whiten @ surprise)
        mean[angles] = wrap_angle(mean[angles])
        factors[index] = triangular(np.hstack([unexplained, carried]))
        result.cov[index] = gram(factors[index])


def gaussian_quantiles(mean: Floats, std: Floats, levels: Floats) -> Floats:
    """(T, *levels.shape, n). Levels 0 and 1 give the farthest that floats resolve, 8 std out."""
    scores = np.vectorize(NormalDist().inv_cdf)(np.clip(levels, 2.0**-53, 1 - 2.0**-53))
    return np.moveaxis(mean + np.multiply.outer(scores, std), -2, 0)
