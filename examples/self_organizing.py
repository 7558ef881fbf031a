"""The self-organizing filter on nine signals, none of which it is told anything about.

Prints the RMS error over rows 200 to 1,999 in units of the noise (the raw data give 1), over ten
runs, and how often the 95% intervals hold the truth.

    python examples/self_organizing.py
"""

import numpy as np

import motes

NOISE, SETTLED = 0.1, 200
k = np.arange(2000)


def sine(period):
    return np.sin(2 * np.pi * k / period)


SIGNALS = {
    "constant": np.ones(len(k)),
    "slow sine": sine(500),
    "fast sine": 5 * sine(50),
    "ramp": 0.05 * k,
    "very fast sine": 50 * sine(40),
    "rest, then sine": np.where(k < 1000, 0, 5 * sine(50)),
    "chirp": 2 * np.sin(2 * np.pi * k**2 / 160_000),
    "step": np.where(k < 1000, 0, 5.0),
    "two sines": sine(300) + 0.5 * sine(70),
}


def measure(signal, verb="run", runs=10, missing=0.0, **options):
    """The relative error, the usual order, and the coverage of states and of predictions."""
    rng = np.random.default_rng(1)
    y = signal[:, None] + NOISE * rng.standard_normal((len(k), runs))
    y[rng.random(y.shape) < missing] = np.nan
    # Columns are filtered independently, so each is a run of its own.
    result = getattr(motes.SelfOrganizingFilter(runs, **options), verb)(y)
    errors = (result.mean - signal[:, None])[SETTLED:]
    spread = np.sqrt(np.diagonal(result.innovation_cov, axis1=1, axis2=2))
    surprises = np.abs(result.innovations[SETTLED:] / spread[SETTLED:])
    return {
        "error": np.sqrt(np.mean(errors**2)) / NOISE,
        "order": np.bincount(result.order[SETTLED:].ravel()).argmax(),
        "coverage": np.mean(np.abs(errors) < 1.96 * result.std[SETTLED:]),
        "prediction coverage": np.mean(surprises[~np.isnan(surprises)] < 1.96),
    }


if __name__ == "__main__":
    print("signal           least squares (order)  default  covered  predicted  smoothed  covered")
    for name, signal in SIGNALS.items():
        plain, full = measure(signal, fading_memory=False), measure(signal)
        smooth = measure(signal, "smooth")
        print(
            f"{name:16} {plain['error']:13.3f} ({plain['order']})    {full['error']:8.3f} "
            f"{full['coverage']:8.1%} {full['prediction coverage']:10.1%} "
            f"{smooth['error']:9.3f} {smooth['coverage']:8.1%}"
        )
