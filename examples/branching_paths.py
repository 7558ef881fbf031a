"""The two experiments of Rybakov's paper on the branching-path filter (2013), in its event mode.

python examples/branching_paths.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import motes


def oscillating():
    return motes.ContinuousModel(
        initial=motes.Normal(2.0, 0.1),
        drift=lambda x, step: -6 * np.sin(12 * step.t) * np.exp(-step.t) * x,
        diffusion=0.5,
        signal=lambda x, step: x,
    )


def creeping():
    return motes.ContinuousModel(
        initial=motes.Normal(0.0, 1.0),
        drift=lambda x, step: np.cos(x) ** 2,
        diffusion=0.1,
        signal=lambda x, step: 0.25 * x,
    )


#: The title, the model, the times and the number of paths at the start.
EXPERIMENTS = [
    (
        r"$dX = -6 \sin(12t) e^{-t} X dt + 0.5 dW$,  $dY = X dt + dV$",
        oscillating,
        np.linspace(0, 1, 201),
        25_000,
    ),
    (
        r"$dX = \cos^2 X dt + 0.1 dW$,  $dY = 0.25 X dt + dV$",
        creeping,
        np.linspace(0, 5, 501),
        10_000,
    ),
]


def draw(seed=1):
    figure, panels = plt.subplots(2, 2, figsize=(12, 7.5), layout="constrained")
    for (title, build, times, count), (left, right) in zip(EXPERIMENTS, panels, strict=True):
        model = build()
        states, y = model.simulate(len(times), times=times, seed=seed)
        result = motes.BranchingFilter(model, count, mode="event", seed=seed).run(y, times=times)
        lower, upper = result.interval(0.95)

        left.fill_between(times, lower[:, 0], upper[:, 0], alpha=0.15, label="95% interval")
        left.plot(times, states, "k", label="state X")
        left.plot(times, y, ":", color="gray", label="measurement Y")
        left.plot(times, result.mean, "C0", label="branching paths")
        if model.is_linear:
            exact = motes.KalmanBucyFilter(model).run(y, times=times)
            left.plot(times, exact.mean, "C1--", label="Kalman-Bucy")
        left.set(title=title, xlabel="time")

        right.plot(times, result.n_paths, "k", label="alive")
        right.plot(times, result.branchings, "C2", label="branchings so far")
        right.plot(times, result.deaths, "C3--", label="deaths so far")
        right.set(title=f"{count:,} paths at the start", xlabel="time", ylabel="paths")
        left.legend()
        right.legend()
    return figure


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else "branching_paths.png"
    draw().savefig(path, dpi=110)
    print(f"wrote {path}")
