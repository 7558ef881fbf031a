"""Great tits in Wytham Wood, 1960-1986: Ricker growth, seen through overdispersed counts.

    python examples/parus_ricker.py parus_ricker.csv

The file has the columns year and count (McCleery and Perrins 1991, as in the R package pomp). At
these parameters, its 27 years have the log-likelihood -157.234.
"""

import numpy as np

import motes
from population_report import paths, read_counts, report


def build(r=2.7, K=190.0, sigma=0.2, theta=0.05):
    """The state is the logarithm of the population, and `K` the carrying capacity."""

    def year(x, step):
        return motes.Normal(x + r * (1 - np.exp(x) / K), sigma)

    def count(x, step):
        return motes.NegativeBinomial(np.exp(x), 1 / theta)

    return motes.Model(np.log(148), year, count, names=["log population"])


if __name__ == "__main__":
    (path,) = paths(__doc__, "counts")
    report(build(), read_counts(path), 100_000)
