"""Cholera deaths in Dacca, 1891-1940: the SIRS model of King, Ionides, Pascual and Bouma (2008).

    python examples/dacca_cholera.py dacca_cholera.csv

The file has the columns month and deaths, from the R package pomp. At these parameters, its 600
months have a log-likelihood near -3748.6.
"""

import numpy as np
from scipy.interpolate import CubicSpline

import motes
from population_report import paths, read_counts, report

STEPS, H, FLOOR = 20, 1 / 240, 1e-18
CENSUS = CubicSpline(
    np.arange(1891, 1942, 10),
    [2420656, 2649522, 2960402, 3125967, 3432577, 4222142],
    bc_type="natural",
)
#: The start of every step, with ten years to spare for forecasts.
TIMES = 1891 + H * np.arange(60 * 240)
POPULATION, GROWTH = CENSUS(TIMES), CENSUS(TIMES, 1)
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])


def seasons(t):
    """Six periodic cubic B-splines."""
    z = abs((6 * (t - 1 / 12) - np.arange(6) + 3) % 6 - 3)
    return np.where(z < 1, 4 - 6 * z**2 + 3 * z**3, np.maximum(2 - z, 0) ** 3) / 6


def build(
    gamma=20.8, eps=19.1, delta=0.02, m=0.06, sd=3.13, tau=0.23, trend=-0.00498,
    b=(0.747, 6.38, -3.44, 4.23, 3.33, 4.55), w=(0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124),
):  # fmt: skip
    """Rates are per year. `b` and `w` are the seasons of contact and of infection from water."""

    def month(x, step):
        s, i, r, deaths, failed = x[0], x[1], x[2:5], 0, False
        for substep in range(STEPS):
            t = 1891 + (step.k - 1) / 12 + substep * H
            people, growth = np.interp(t, TIMES, POPULATION), np.interp(t, TIMES, GROWTH)
            beta = np.exp(seasons(t) @ np.asarray(b) + trend * (t - 1916.08))
            contact = step.draw(motes.Normal(beta, sd / np.sqrt(H)))
            infections = (np.exp(seasons(t) @ np.log(w)) + contact * i / people) * s
            deaths = deaths + H * m * i
            s, i, r = (
                s + H * (growth + delta * people - infections - delta * s + 3 * eps * r[2]),
                i + H * (infections - (gamma + delta + m) * i),
                r + H * (np.array([gamma * i, *(3 * eps * r[:2])]) - (3 * eps + delta) * r),
            )
            negative = (s < 0) | (i < 0)
            s, i, failed = np.where(negative, 0, s), np.where(negative, 0, i), failed | negative
        return [s, i, *r, deaths, failed]

    def reports(x, step):
        law = motes.Normal(x[5], tau * x[5] + FLOOR)
        return motes.Custom(
            lambda y: np.log(np.where(x[6] > 0, 0, np.exp(law.log_density(y))) + FLOOR),
            sample=lambda draw: draw(law),
            mean=law.mean,
            cov=law.cov,
        )

    start = [*np.round(POPULATION[0] * SHARES / SHARES.sum()), 0, 0]
    return motes.Model(
        start, month, reports, names=["S", "I", "R1", "R2", "R3", "deaths", "failed"]
    )


if __name__ == "__main__":
    (path,) = paths(__doc__, "deaths")
    report(build(), read_counts(path, lead=1), 5000)
