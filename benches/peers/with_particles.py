"""The `particles` package, with its Feynman-Kac class written directly: its quickest route."""

import numpy as np
import particles
from particles import collectors


class Bootstrap(particles.FeynmanKac):
    """Wraps the numpy peer's functions, which hold one row for each state."""

    def __init__(self, functions, rows, seed):
        super().__init__(T=len(rows))
        (self.initial, self.move, self.score), self.rows = functions, rows
        self.rng = np.random.Generator(np.random.SFC64(seed))

    def M0(self, N):
        return self.initial(self.rng, N).T

    def M(self, t, xp):
        return self.move(self.rng, np.ascontiguousarray(xp.T), self.rows[t]).T

    def logG(self, t, xp, x):
        return self.score(x.T, self.rows[t])

    def time_to_resample(self, smc):
        return True


def moments(weights, x):
    mean = x.T @ weights
    centred = x.T - mean[:, None]
    return mean, (centred * weights) @ centred.T


def bootstrap(functions, rows, count, seed):
    collect = [collectors.Moments(mom_func=moments)]
    smc = particles.SMC(
        fk=Bootstrap(functions, rows, seed), N=count, resampling="systematic", collect=collect
    )
    smc.run()
    means, covs = map(np.array, zip(*smc.summaries.moments, strict=True))
    return means, covs, np.diff(smc.summaries.logLts, prepend=0.0)
