"""Simulate each ready model, and count how often `compare` ranks it first or tied for first.

A model that `compare(None, y)` fits by itself is left to do so. Any other joins those candidates,
with a noise level to be fitted from a wrong start.
Run: python examples/find_the_true_model.py [trials [model ...]]
"""

import sys

import motes
from motes import models
from motes.selection import READY

SINGLE = [name for name in READY if name != "average"]

TURN_PRIOR = {"initial_mean": [0, 0, 10, 0, 0.1], "initial_std": [1, 1, 1, 1, 0.02]}

#: The arguments to simulate with.
FITTED_BY_NAME = {
    "local_level": {"level_std": 0.5, "initial_std": 1},
    "local_trend": {"level_std": 0.7, "slope_std": 0.1, "initial_std": 1},
    "seasonal": {"period": 12, "level_std": 0.3, "seasonal_std": 0.05, "initial_std": 3},
    "autoregressive": {"coefficients": [1.3, -0.6], "mean": 5, "observation_std": 0.3},
    "constant_velocity": {"velocity_std": 0.3, "initial_std": 1},
    "constant_acceleration": {"acceleration_std": 0.1, "initial_std": 1},
    "coordinated_turn": {"velocity_std": 0.1, "turn_rate_std": 0.01, **TURN_PRIOR},
    "stochastic_volatility": {},
}
#: The parameter to fit, and its true value.
GIVEN = {
    "linearized_volatility": ("noise_std", 0.2),
    "volkov_1": ("noise_std", 0.7),
    "volkov_2": ("noise_std", 1.2),
    "gordon": ("noise_std", 3.0),
    "radar": ("range_std", 1.0),
    "bearings_only": ("bearing_std", 0.005),
}


def trial(name: str, seed: int, steps: int = 300) -> motes.Comparison:
    build = getattr(models, name)
    if name in FITTED_BY_NAME:
        return motes.compare(SINGLE, build(**FITTED_BY_NAME[name]).simulate(steps, seed=seed)[1])
    parameter, value = GIVEN[name]
    true = motes.Candidate(build, start={parameter: 2 * value}, bounds={parameter: (0, None)})
    return motes.compare([*SINGLE, true], build(**{parameter: value}).simulate(steps, seed=seed)[1])


def main(trials: int = 40, *names: str) -> None:
    print("| True model | First | First or tied | Candidates tied, on average |\n|---|---|---|---|")
    for name in names or [*FITTED_BY_NAME, *GIVEN]:
        first = tied = leaders = 0
        for seed in range(int(trials)):
            ranking = trial(name, seed).ranking
            first += ranking[0].name == name
            tied += any(entry.tied and entry.name == name for entry in ranking)
            leaders += sum(entry.tied for entry in ranking)
        count = int(trials)
        print(f"| `{name}` | {first / count:.0%} | {tied / count:.0%} | {leaders / count:.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
