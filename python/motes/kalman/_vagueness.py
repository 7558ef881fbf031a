"""The warning about a prior that is too wide for 16 digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import warn

#: Beyond this ratio of two standard deviations, round-off in the larger one spoils the smaller.
_WIDEST = 1e13


def review_prior(result: Any, first_row: int) -> None:
    """Warn if the first predictions of a run were so wide that their round-off stays."""
    n_states = result.mean.shape[1]
    if first_row or n_states == 1:
        return
    # Row 0 loses nothing; digits go when a prediction adds a wide state to a narrower one.
    observed = 1 + np.flatnonzero(result.log_likelihoods[1:1000])[: 2 * n_states + 2]
    variances = result.innovation_cov[observed].diagonal(axis1=1, axis2=2)
    if len(observed) < 2 or variances.max() / _WIDEST**2 <= variances.min():
        return
    stds = np.sqrt(np.where(variances > 0, variances, np.nan))
    widest = np.fmax.accumulate(stds)
    if len(lost := np.argwhere(widest / _WIDEST > stds)):
        row, column = lost[-1]
        warn(
            f"the prior is too wide: the prediction of observed value {column} has a standard "
            f"deviation of {widest[row, column]:.2g} at first and {stds[row, column]:.2g} at row "
            f"{observed[row]}, so round-off may spoil the estimates near the start. Narrow P0 or "
            "initial_std, above all for rates (which are per second if the times are datetimes)"
        )
