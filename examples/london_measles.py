"""Measles in London, 1950-1963: the seasonal SEIR model of He, Ionides and King (2010).

    python examples/london_measles.py london_measles.csv london_covariates.csv

The files have the columns day and cases, for every week from 6 January 1950; and time (in years),
pop and birthrate (a year, delayed by four years). Both come from the tables in pypomp. At these
parameters, their 730 weeks have a log-likelihood near -3802.
"""

from pathlib import Path

import numpy as np
from scipy.special import ndtr

import motes
from population_report import paths, read_counts, report

DAY = 1 / 365.25
#: Row 0 is a week before the first report.
START = 1950 - 2 * DAY
SCHOOL_TERMS = np.array([[7, 100], [115, 199], [252, 300], [308, 356]])
#: The share of the year that they take, and when in the year children start school.
IN_TERM, ENTRY = 0.7589, 251 / 365
FLOOR = 1e-18


def read_covariates(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)


def build(
    covariates, R0=56.8, sigma=28.9, gamma=30.4, mu=0.02, iota=2.9, alpha=0.976, amplitude=0.554,
    cohort=0.557, sigma_se=0.0878, rho=0.488, psi=0.116, s0=0.0297, e0=5.17e-5, i0=5.14e-5, r0=0.97,
):  # fmt: skip
    """Rates are per year. `covariates` has three rows: times, population and births."""
    times, population, births = covariates

    def forcing(t):
        """The entries into the susceptible class in one day, and the rate of contact a head."""
        season = t - np.floor(t)
        day = 365.25 * season
        in_term = np.any((day >= SCHOOL_TERMS[:, 0]) & (day <= SCHOOL_TERMS[:, 1]))
        mixing = np.where(in_term, 1 + amplitude * (1 - IN_TERM) / IN_TERM, 1 - amplitude)
        beta = R0 * mixing * (1 - np.exp(-(gamma + mu) * DAY)) / DAY
        share = (1 - cohort) * DAY + np.where(abs(season - ENTRY) < DAY / 2, cohort, 0)
        return share * np.interp(t, times, births), beta / np.interp(t, times, population)

    def week(x, step):
        classes, cases = x[:3], 0
        for day in range(7):
            entries, contact = forcing(START + (7 * (step.k - 1) + day) * DAY)
            noise = step.draw(motes.Gamma(DAY / sigma_se**2, sigma_se**2 / DAY))
            rates = [contact * (classes[2] + iota) ** alpha * noise, sigma, gamma]
            exits = [
                step.draw(motes.EulerMultinomial(count, [rate, mu], DAY))
                for count, rate in zip(classes, rates, strict=True)
            ]
            onward, deaths = np.transpose(exits)
            arrivals = np.array([step.draw(motes.Poisson(entries)), onward[0], onward[1]])
            classes, cases = classes + arrivals - onward - deaths, cases + onward[2]
        return [*classes, cases]

    def reports(x, step):
        """A Gaussian that is rounded to a count."""
        mean = rho * x[3]
        std = np.sqrt(mean * (1 - rho + psi**2 * mean)) + FLOOR

        def log_probability(y):
            below = np.where(y > 0, ndtr((y - 0.5 - mean) / std), 0)
            return np.log(ndtr((y + 0.5 - mean) / std) - below + FLOOR)

        return motes.Custom(
            log_probability,
            sample=lambda draw: np.maximum(np.round(draw(motes.Normal(mean, std))), 0),
            mean=mean,
            cov=std**2,
        )

    people = np.interp(START, times, population) / (s0 + e0 + i0 + r0)
    start = [*(np.round(people * share) for share in (s0, e0, i0)), 0]
    return motes.Model(start, week, reports, names=["susceptible", "exposed", "infected", "cases"])


if __name__ == "__main__":
    cases, covariates = paths(__doc__, "cases", "covariates")
    report(build(read_covariates(covariates)), read_counts(cases, lead=1), 5000)
