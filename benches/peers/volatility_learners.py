"""Learning the parameters (mu, rho, sigma) of stochastic volatility, in particles and in pypomp."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

NAMES = ("mu", "rho", "sigma")


def _chain(y, draws, count, moves, seed):
    from particles import distributions, mcmc, state_space_models

    np.random.seed(seed)  # noqa: NPY002, as particles draws from numpy's global stream
    laws = distributions.Normal(0, 2), distributions.Uniform(-1, 1), distributions.Gamma(2, 2)

    class Prior(distributions.StructDist):
        def logpdf(self, theta):
            # numpy 2 does not take an array of one number for a scalar.
            return super().logpdf(theta).item()

    prior = Prior(dict(zip(NAMES, laws, strict=True)))
    start = np.array([tuple(draws.mean(axis=0))], prior.dtype)

    def chain(length):
        return mcmc.PMMH(
            niter=length,
            ssm_cls=state_space_models.StochVol,
            prior=prior,
            data=y,
            Nx=count,
            theta0=start,
            adaptive=False,
            rw_cov=np.cov(draws.T) * 2.38**2 / 3,
        )

    chain(2).run()  # Compiles its resampling.
    sampler, started = chain(moves), time.perf_counter()
    sampler.run()
    seconds = time.perf_counter() - started
    return np.column_stack([sampler.chain.theta[name] for name in NAMES]), seconds


def pmmh(y, draws, count, moves=600):
    """A chain on each core, (chains, moves, 3), and the seconds that they took."""
    cores = len(os.sched_getaffinity(0))
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        jobs = [pool.submit(_chain, y, draws, count, moves, seed) for seed in range(cores)]
        chains, seconds = zip(*(job.result() for job in jobs), strict=True)
    return np.array(chains), max(seconds)


def if2(y, start, count, passes, starts):
    """A function that gives each swarm's end. The parameters are (mu, logit rho, log sigma)."""
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp

    jax.config.update("jax_enable_x64", True)

    def natural(theta):
        return theta["mu"], jnp.tanh(theta["rho"] / 2), jnp.exp(theta["sigma"])

    def rinit(theta_, key, covars, t0):
        mu, rho, sigma = natural(theta_)
        return {"x": mu + sigma / jnp.sqrt(1 - rho**2) * jax.random.normal(key)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        mu, rho, sigma = natural(theta_)
        return {"x": mu + rho * (X_["x"] - mu) + sigma * jax.random.normal(key, X_["x"].shape)}

    def dmeas(Y_, X_, theta_, covars, t):
        return -0.5 * (jnp.log(2 * jnp.pi) + X_["x"] + Y_["y"] ** 2 * jnp.exp(-X_["x"]))

    data = pd.DataFrame({"y": y}, index=pd.Index(np.arange(1.0, 1 + len(y)), name="time"))
    first = [dict(zip(NAMES, start.tolist(), strict=True))] * starts
    functions = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    pomp = pypomp.Pomp(
        data, pypomp.PompParameters(first), t0=0.0, nstep=1, statenames=["x"], **functions
    )
    steps = pypomp.RWSigma(dict.fromkeys(NAMES, len(y) ** -0.5)).geometric_cooling(
        0.04 ** (50 / passes)
    )

    def run():
        theta = pypomp.PompParameters(first)
        pomp.mif(count, passes, steps, key=jax.random.key(1), theta=theta, thresh=0.5)
        return [[float(own[name]) for name in NAMES] for own in pomp.theta.params(as_list=True)]

    return run
