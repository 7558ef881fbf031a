"""Four scalar models, written again in plain numpy, with their exact posteriors."""

import functools

import numpy as np

import motes
from oracles import grid_filter


def bell(x, mean, std):
    return np.exp(-0.5 * ((x - mean) / std) ** 2) / (std * np.sqrt(2 * np.pi))


#: The model; its motion and its sensor; the prior's mean and the three stds; the grid's reach.
MODELS = {
    "linear": (
        lambda: motes.LinearModel(0.9, 1, 0.25, 1, 0, 1),
        (lambda x, k: 0.9 * x, lambda x: x),
        (0, 1, 0.5, 1, 9),
    ),
    "volkov_1": (
        motes.models.volkov_1,
        (lambda x, k: x / (1 + x**2), lambda x: 0.6 * x),
        (1.5, 1, 0.7, 0.2, 10),
    ),
    "volkov_2": (
        motes.models.volkov_2,
        (lambda x, k: x / (1 + x**2) + np.cos((k - 1) * x), lambda x: 0.6 * x),
        (1, 1, 0.7 * 3**0.5, 0.2, 9),
    ),
    "gordon": (
        motes.models.gordon,
        (lambda x, k: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (k - 1)), lambda x: x**2 / 20),
        (0, 2**0.5, 10**0.5, 1, 40),
    ),
}


@functools.cache
def solved(name, smooth, rows=20, seed=3):
    """The model, a series with a gap, and the exact means, variances and log-likelihoods."""
    build, (move, sense), (start, start_std, move_std, sense_std, reach) = MODELS[name]
    model = build()
    y = model.simulate(rows, seed=seed)[1][:, 0]
    y[7] = np.nan
    exact = grid_filter(
        np.linspace(-reach, reach, 1001),
        lambda x: bell(x, start, start_std),
        lambda new, old, k: bell(new, move(old, k), move_std),
        lambda y, x: bell(y, sense(x), sense_std),
        y,
        smooth,
    )
    return model, y, *exact
