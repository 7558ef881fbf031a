"""Vectorised numpy, with one contiguous row for each state."""

import numpy as np

import workloads as w


def bootstrap(functions, rows, count, seed):
    initial, move, score = functions
    rng = np.random.Generator(np.random.SFC64(seed))
    x = initial(rng, count)
    means, covs = np.empty((len(rows), len(x))), np.empty((len(rows), len(x), len(x)))
    log_likelihoods, teeth = np.empty(len(rows)), np.arange(count, dtype=float)
    for k, row in enumerate(rows):
        weights = score(x, row)
        peak = weights.max()
        weights -= peak
        np.exp(weights, out=weights)
        total = weights.sum()
        weights /= total
        log_likelihoods[k] = peak + np.log(total / count)
        means[k] = x @ weights
        centred = x - means[k][:, None]
        covs[k] = (centred * weights) @ centred.T
        if k + 1 < len(rows):
            ancestors = np.searchsorted(weights.cumsum(), (teeth + rng.random()) / count)
            x = move(rng, x.take(ancestors, axis=1, mode="clip"), rows[k + 1])
    return means, covs, log_likelihoods


def volatility():
    def initial(rng, count):
        return w.MU + w.STATIONARY_STD * rng.standard_normal((1, count))

    def move(rng, x, row):
        return w.MU * (1 - w.RHO) + w.RHO * x + w.SIGMA * rng.standard_normal(x.shape)

    def score(x, row):
        return -0.5 * (x[0] + row[0] ** 2 * np.exp(-x[0])) - w.LOG_ROOT_TWO_PI

    return initial, move, score


def radar():
    constant = 2 * w.LOG_ROOT_TWO_PI + np.log(w.RANGE_STD * w.BEARING_STD)

    def initial(rng, count):
        return w.RADAR_START[:, None] + w.RADAR_START_STD[:, None] * rng.standard_normal((4, count))

    def move(rng, x, row):
        x[:2] += x[2:]
        x += w.RADAR_PROCESS_STD[:, None] * rng.standard_normal(x.shape)
        return x

    def score(x, row):
        along = (row[0] - np.sqrt(x[0] ** 2 + x[1] ** 2)) / w.RANGE_STD
        across = row[1] - np.arctan2(x[1], x[0])
        across = (across - 2 * np.pi * np.rint(across / (2 * np.pi))) / w.BEARING_STD
        return -0.5 * (along**2 + across**2) - constant

    return initial, move, score


def maze():
    height, width = w.PENALTIES.shape

    def initial(rng, count):
        cells = rng.integers(len(w.FREE_CELLS), size=count)
        return w.FREE_CELLS.T.take(cells, axis=1) + rng.random((2, count))

    def move(rng, x, row):
        heading = row[1] + w.COMPASS_SPREAD * (rng.random(x.shape[1]) - 0.5)
        x[0] += w.STEP_LENGTH * np.cos(heading)
        x[1] += w.STEP_LENGTH * np.sin(heading)
        return x

    def score(x, row):
        nearest = np.full(x.shape[1], np.inf)
        for east, north in w.STATIONS:
            np.minimum(nearest, (x[0] - east) ** 2 + (x[1] - north) ** 2, out=nearest)
        line = np.clip(x[1] + 1, 0, height - 1).astype(np.intp)
        column = np.clip(x[0] + 1, 0, width - 1).astype(np.intp)
        miss = (row[0] - np.sqrt(nearest)) / w.STATION_STD
        constant = w.LOG_ROOT_TWO_PI + np.log(w.STATION_STD)
        return w.PENALTIES.take(line * width + column) - 0.5 * miss**2 - constant

    return initial, move, score


def lorenz():
    constant = 3 * (w.LOG_ROOT_TWO_PI + np.log(w.LORENZ_STD))

    def initial(rng, count):
        return w.LORENZ_START[:, None] + w.LORENZ_START_STD * rng.standard_normal((3, count))

    def move(rng, x, row):
        # In pieces whose temporaries stay in the cache.
        for start in range(0, x.shape[1], 4096):
            x[:, start : start + 4096] = w.lorenz_flow(x[:, start : start + 4096])
        x += w.LORENZ_PROCESS_STD * rng.standard_normal(x.shape)
        return x

    def score(x, row):
        return -0.5 / w.LORENZ_STD**2 * ((x - row[:, None]) ** 2).sum(axis=0) - constant

    return initial, move, score


def reservoir():
    def initial(rng, count):
        return w.TANK_START + w.TANK_START_STD * rng.standard_normal((3, count))

    def move(rng, x, row):
        out = w.DRAIN * np.abs(x) ** w.DRAIN_POWER
        x -= out
        x[0] += row[1]
        x[1:] += out[:-1]
        return np.abs(x) + w.TANK_SCALE * rng.standard_t(w.FREEDOM, x.shape)

    def score(x, row):
        gauge = w.DRAIN**w.GAUGE_POWER * np.abs(x[2]) ** (w.DRAIN_POWER * w.GAUGE_POWER)
        square = (row[0] - gauge) ** 2 / (w.FREEDOM * w.GAUGE_SCALE**2)
        return w.LOG_STUDENT_PEAK - (w.FREEDOM + 1) / 2 * np.log1p(square)

    return initial, move, score
