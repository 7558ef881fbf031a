"""The measles models in pypomp: its own for London, and one with its fast samplers for Consett."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy import special
from pypomp.models.measles import model_001
from pypomp.random import binominv

from consett_measles import POPULATION
from london_measles import DAY, START

from .measles_numpy import CONSETT, LONDON

jax.config.update("jax_enable_x64", True)


def _runner(y, count, times, theta, kept, **model):
    """A function that gives the means of the states `kept`, and each row's log-likelihood."""
    data = pd.DataFrame({"cases": y}, index=pd.Index(times[1:], name="time"))
    pomp = pypomp.Pomp(data, pypomp.PompParameters(theta), t0=float(times[0]), nstep=7, **model)

    def run():
        pomp.pfilter(count, key=jax.random.key(1), CLL=True, filter_mean=True)
        result = pomp.results_history[-1]
        means = np.reshape(np.asarray(result.filter_mean), (len(y), -1))
        return means[:, kept], np.ravel(np.asarray(result.CLL_da))

    return run


def consett(y, count, covariates):
    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * POPULATION), "I": 1.0, "H": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        u = jax.random.uniform(key, (2, len(X_["S"])), minval=1e-300)
        ill = binominv(u[0], X_["S"], 1 - jnp.exp(-theta_["beta"] * dt / POPULATION * X_["I"]))
        well = binominv(u[1], X_["I"], jnp.full_like(ill, 1 - jnp.exp(-theta_["mu"] * dt)))
        return {"S": X_["S"] - ill, "I": X_["I"] + ill - well, "H": X_["H"] + well}

    def dmeas(Y_, X_, theta_, covars, t):
        cases, mean, k = Y_["cases"], theta_["rho"] * X_["H"], theta_["k"]
        ways = special.gammaln(cases + k) - special.gammaln(k) - special.gammaln(cases + 1)
        return special.xlogy(cases, mean) - (cases + k) * jnp.log(k + mean) + ways + k * jnp.log(k)

    functions = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    states = {"statenames": ["S", "I", "H"], "accumvars": ["H"]}
    return _runner(
        y, count, np.arange(len(y) + 1.0), vars(CONSETT), [0, 1, 2], **functions, **states
    )


def london(y, count, covariates):
    renamed = {"sigma_se": "sigmaSE", "s0": "S_0", "e0": "E_0", "i0": "I_0", "r0": "R_0"}
    theta = {renamed.get(name, name): value for name, value in vars(LONDON).items()}
    covars = pd.DataFrame(covariates[1:].T, covariates[0], ["pop", "birthrate"])
    parts = ("rinit", "rproc", "dmeas", "statenames", "accumvars")
    model = {name: getattr(model_001, name) for name in parts}
    times = START + 7 * DAY * np.arange(len(y) + 1)
    return _runner(y, count, times, theta, [0, 1, 2, 5], covars=covars, **model)
