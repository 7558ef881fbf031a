"""The pictures of a posterior and of a profile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np

from .._arguments import Floats

if TYPE_CHECKING:
    from .profile import Profile


def plot_chains(labels: Sequence[str], values: Floats) -> Any:
    """`values` is (chains, draws, len(labels))."""
    figure, axes = plt.subplots(
        len(labels),
        2,
        squeeze=False,
        sharey="row",
        sharex="col",
        width_ratios=(4, 1),
        figsize=(9, 0.7 + 1.5 * len(labels)),
        layout="constrained",
    )
    for (trace, histogram), label, column in zip(
        axes, labels, np.moveaxis(values, -1, 0), strict=True
    ):
        trace.plot(column.T, linewidth=0.5, alpha=0.7)
        trace.set_ylabel(label, parse_math=False)
        trace.margins(x=0)
        histogram.hist(column.ravel(), bins=40, orientation="horizontal", color="0.55")
        histogram.axis("off")
    axes[-1, 0].set_xlabel("draw (one colour for each chain)")
    return figure


def plot_profile(profile: Profile) -> Any:
    figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ends = np.clip(profile.interval, profile.values[0], profile.values[-1])
    axis.axvspan(*ends, alpha=0.2, linewidth=0, label=f"{100 * profile.level:g}% interval")
    axis.plot(profile.values, profile.log_likelihoods, "o-", markersize=4, label="profile")
    axis.set_xlabel(profile.name, parse_math=False)
    axis.set_ylabel("log-likelihood")
    axis.legend(frameon=False)
    return figure
