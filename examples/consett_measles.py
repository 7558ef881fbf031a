"""Measles in Consett, 1948: a chain-binomial SIR model with overdispersed reports.

    python examples/consett_measles.py consett_sir.csv

The file has the columns week and reports, from King and Ionides' course on simulation-based
inference. At these parameters, its 42 weeks have the log-likelihood -104.33.
"""

import numpy as np

import motes
from population_report import paths, read_counts, report

POPULATION, DAY = 38_000, 1 / 7


def build(beta=3.629251, rho=0.0556942, eta=0.6125641, mu=2.0, k=10.0):
    """Rates are per week. `eta` is the share that is susceptible, and `rho` that reported."""

    def week(x, step):
        susceptible, infected, recovered = x[0], x[1], 0
        for _ in range(7):
            force = beta * DAY / POPULATION * infected
            falling_ill = step.draw(motes.Binomial(susceptible, 1 - np.exp(-force)))
            recovering = step.draw(motes.Binomial(infected, 1 - np.exp(-mu * DAY)))
            susceptible = susceptible - falling_ill
            infected = infected + falling_ill - recovering
            recovered = recovered + recovering
        return [susceptible, infected, recovered]

    def reports(x, step):
        return motes.NegativeBinomial(rho * x[2], k)

    start = [np.round(eta * POPULATION), 1, 0]
    return motes.Model(start, week, reports, names=["susceptible", "infected", "recovered"])


if __name__ == "__main__":
    (path,) = paths(__doc__, "reports")
    report(build(), read_counts(path, lead=1), 50_000)
