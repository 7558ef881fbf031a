"""How often each filter finds the robot in the reference maze, and finds it again when kidnapped.

python examples/maze_study.py [--runs 200] [--turn-std 0.3]
"""

import argparse
import warnings
from functools import partial

import numpy as np

import motes
from motes.localization import Maze

FILTERS = {
    "SIS": partial(motes.ParticleFilter, threshold=0),
    "SIR": partial(motes.ParticleFilter, threshold=1),
    "auxiliary": partial(motes.AuxiliaryParticleFilter, threshold=1, look_ahead="draw"),
    "regularized": partial(motes.RegularizedParticleFilter, threshold=0.2, bandwidth_scale=0.1),
}
RECOVERING = {
    "n_particles": 20_000,
    "adaptive_count": motes.AdaptiveCount(0.25, min_particles=1000),
    "recovery": motes.Recovery(),
}
KIDNAP_AT, STEPS = 100, 150


def study(build, seeds, *, kidnap=False, turn_std=0.3):
    """The final error of each run, and its mean number of particles."""
    maze = Maze.reference()
    model, outcomes = maze.model(), []
    course = (
        {"steps": KIDNAP_AT + 1 + STEPS, "kidnap_at": KIDNAP_AT} if kidnap else {"steps": STEPS}
    )
    for seed in seeds:
        walk = maze.simulate(**course, turn_std=turn_std, seed=seed)
        with warnings.catch_warnings():
            # The weights of SIS collapse, and so do those of a filter that loses its robot.
            warnings.simplefilter("ignore", motes.MotesWarning)
            result = build(model, seed=seed).run(walk.ranges, inputs=walk.compass)
        error = np.linalg.norm(result.errors(walk.positions)[-1])
        outcomes.append((error, result.n_particles.mean()))
    return np.transpose(outcomes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--turn-std", type=float, default=0.3)
    arguments = parser.parse_args()
    plain = {name: partial(kind, n_particles=5000) for name, kind in FILTERS.items()}
    kidnapped = {f"{name} with recovery": partial(FILTERS[name], **RECOVERING) for name in FILTERS}
    kidnapped.pop("SIS with recovery")
    for kidnap, builds in ((False, plain), (True, {"SIR": plain["SIR"]} | kidnapped)):
        print(f"{STEPS} steps after {'a kidnapping' if kidnap else 'waking'}:")
        for name, build in builds.items():
            errors, counts = study(
                build, range(arguments.runs), kidnap=kidnap, turn_std=arguments.turn_std
            )
            print(
                f"  {name:26} {np.mean(errors < 0.5):6.1%} within 0.5; median error "
                f"{np.median(errors):.2f}; {counts.mean():,.0f} particles on average"
            )


if __name__ == "__main__":
    main()
