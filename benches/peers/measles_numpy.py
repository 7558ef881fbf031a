"""The measles models for `with_numpy.bootstrap`. A row has the report and the week's number."""

import inspect
from types import SimpleNamespace

import numpy as np
from scipy import special

import consett_measles
import london_measles
from london_measles import DAY, ENTRY, FLOOR, IN_TERM, SCHOOL_TERMS, START


def defaults(build):
    parameters = inspect.signature(build).parameters.values()
    return SimpleNamespace(
        **{it.name: it.default for it in parameters if it.default is not it.empty}
    )


CONSETT, LONDON = defaults(consett_measles.build), defaults(london_measles.build)


def _from(start, move):
    """The state of the first report is a week on from the start."""
    return lambda rng, count: move(rng, np.repeat(np.c_[start], count, axis=1), (0, 0))


def consett(covariates):
    p, people = CONSETT, consett_measles.POPULATION
    recovery = -np.expm1(-p.mu / 7)

    def move(rng, x, row):
        susceptible, infected, recovered = x
        recovered[:] = 0
        for _ in range(7):
            ill = rng.binomial(susceptible, 1 - np.exp(infected * (-p.beta / 7 / people)))
            well = rng.binomial(infected, recovery)
            susceptible -= ill
            infected += ill - well
            recovered += well
        return x

    def score(x, row):
        y, mean = row[0], p.rho * x[2]
        ways = special.gammaln(y + p.k) - special.gammaln(p.k) - special.gammaln(y + 1)
        return special.xlogy(y, mean) - (y + p.k) * np.log(p.k + mean) + (ways + p.k * np.log(p.k))

    return _from([round(p.eta * people), 1, 0], move), move, score


def london(covariates):
    p, (times, population, births) = LONDON, covariates

    def exits(rng, count, rate):
        leaving = rng.binomial(count, 1 - np.exp((rate + p.mu) * -DAY))
        return leaving, rng.binomial(leaving, rate / (rate + p.mu))

    def move(rng, x, row):
        susceptible, exposed, infected, cases = x
        cases[:] = 0
        for t in START + (7 * row[1] + np.arange(7)) * DAY:
            day = 365.25 * (t % 1)
            in_term = any(first <= day <= last for first, last in SCHOOL_TERMS)
            mixing = 1 + p.amplitude * (1 - IN_TERM) / IN_TERM if in_term else 1 - p.amplitude
            beta = p.R0 * mixing * -np.expm1(-(p.gamma + p.mu) * DAY) / DAY
            share = (1 - p.cohort) * DAY + p.cohort * (abs(t % 1 - ENTRY) < DAY / 2)
            force = rng.standard_gamma(DAY / p.sigma_se**2, len(cases))
            force *= (infected + p.iota) ** p.alpha
            force *= beta * p.sigma_se**2 / DAY / np.interp(t, times, population)
            lost, caught = exits(rng, susceptible, force)
            left, ill = exits(rng, exposed, p.sigma)
            gone, well = exits(rng, infected, p.gamma)
            susceptible += rng.poisson(share * np.interp(t, times, births), len(cases)) - lost
            exposed += caught - left
            infected += ill - gone
            cases += well
        return x

    def score(x, row):
        mean = p.rho * x[3]
        std = np.sqrt(mean * (1 - p.rho + p.psi**2 * mean)) + FLOOR
        below = special.ndtr((row[0] - 0.5 - mean) / std) if row[0] > 0 else 0
        return np.log(special.ndtr((row[0] + 0.5 - mean) / std) - below + FLOOR)

    people = np.interp(START, times, population) / (p.s0 + p.e0 + p.i0 + p.r0)
    return _from([round(people * it) for it in (p.s0, p.e0, p.i0, 0)], move), move, score
