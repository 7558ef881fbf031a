"""The picture of a result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from .result import Estimates


def plot_estimates(estimates: Estimates, truth: ArrayLike | None, level: float) -> Any:
    count = len(estimates.names)
    lower, upper = estimates.interval(level)
    errors = None if truth is None else estimates.errors(truth)
    figure, axes = plt.subplots(
        count, 1, sharex=True, squeeze=False, figsize=(9, 1 + 1.8 * count), layout="constrained"
    )
    times = estimates.times
    for index, axis in enumerate(axes[:, 0]):
        mean = estimates.mean[:, index]
        # An angle is drawn unwrapped, so that passing pi does not look like a jump.
        turns = np.unwrap(mean) - mean if index in estimates.angles else 0.0
        band = lower[:, index] + turns, upper[:, index] + turns
        axis.fill_between(times, *band, alpha=0.25, linewidth=0, label=f"{100 * level:g}% interval")
        axis.plot(times, mean + turns, linewidth=1.3, label="estimate")
        if errors is not None:
            axis.plot(times, mean + turns - errors[:, index], "k--", linewidth=0.9, label="truth")
        axis.set_ylabel(estimates.names[index], parse_math=False)
        axis.margins(x=0)
    axes[-1, 0].set_xlabel("time")
    if times.dtype.kind == "M":
        figure.autofmt_xdate()
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    return figure
