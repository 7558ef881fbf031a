"""One jitted `lax.scan` over the whole series."""

import jax
import jax.numpy as jnp

import workloads as w

jax.config.update("jax_enable_x64", True)


def systematic(key, weights):
    """By a scatter and a cumulative sum, which XLA runs faster than `searchsorted`."""
    count = len(weights)
    ends = jnp.ceil(jnp.cumsum(weights) * count - jax.random.uniform(key)).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def bootstrap(initial, move, score, rows, count, seed):
    def weigh(x, row):
        scores = score(x, row)
        peak = scores.max()
        weights = jnp.exp(scores - peak)
        total = weights.sum()
        weights /= total
        mean = weights @ x
        centred = x - mean
        return (x, weights), (mean, (centred.T * weights) @ centred, peak + jnp.log(total / count))

    def step(cloud, given):
        (x, weights), (key, row) = cloud, given
        picking, moving = jax.random.split(key)
        return weigh(move(moving, x[systematic(picking, weights)], row), row)

    keys = jax.random.split(jax.random.key(seed), len(rows))
    cloud, first = weigh(initial(keys[0], count), rows[0])
    _, rest = jax.lax.scan(step, cloud, (keys[1:], rows[1:]))
    return [jnp.concatenate([head[None], tail]) for head, tail in zip(first, rest, strict=True)]


def compiled(function):
    jitted = jax.jit(function, static_argnums=1)
    return lambda *arguments: jax.block_until_ready(jitted(*arguments))


@compiled
def volatility(rows, count, seed):
    def initial(key, count):
        return w.MU + w.STATIONARY_STD * jax.random.normal(key, (count, 1))

    def move(key, x, row):
        return w.MU + w.RHO * (x - w.MU) + w.SIGMA * jax.random.normal(key, x.shape)

    def score(x, row):
        return -0.5 * (x[:, 0] + row[0] ** 2 * jnp.exp(-x[:, 0])) - w.LOG_ROOT_TWO_PI

    return bootstrap(initial, move, score, rows, count, seed)


@compiled
def radar(rows, count, seed):
    def initial(key, count):
        return w.RADAR_START + w.RADAR_START_STD * jax.random.normal(key, (count, 4))

    def move(key, x, row):
        return x.at[:, :2].add(x[:, 2:]) + w.RADAR_PROCESS_STD * jax.random.normal(key, x.shape)

    def score(x, row):
        along = (row[0] - jnp.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2)) / w.RANGE_STD
        across = row[1] - jnp.arctan2(x[:, 1], x[:, 0])
        across = (across - 2 * jnp.pi * jnp.rint(across / (2 * jnp.pi))) / w.BEARING_STD
        constant = 2 * w.LOG_ROOT_TWO_PI + jnp.log(w.RANGE_STD * w.BEARING_STD)
        return -0.5 * (along**2 + across**2) - constant

    return bootstrap(initial, move, score, rows, count, seed)


@compiled
def maze(rows, count, seed):
    height, width = w.PENALTIES.shape

    def initial(key, count):
        choosing, placing = jax.random.split(key)
        return jax.random.choice(choosing, w.FREE_CELLS, (count,)) + jax.random.uniform(
            placing, (count, 2)
        )

    def move(key, x, row):
        heading = row[1] + w.COMPASS_SPREAD * (jax.random.uniform(key, (len(x),)) - 0.5)
        return x + w.STEP_LENGTH * jnp.stack([jnp.cos(heading), jnp.sin(heading)], axis=1)

    def score(x, row):
        nearest = jnp.inf
        for east, north in w.STATIONS:
            nearest = jnp.minimum(nearest, (x[:, 0] - east) ** 2 + (x[:, 1] - north) ** 2)
        line = jnp.clip(x[:, 1] + 1, 0, height - 1).astype(jnp.int32)
        column = jnp.clip(x[:, 0] + 1, 0, width - 1).astype(jnp.int32)
        miss = (row[0] - jnp.sqrt(nearest)) / w.STATION_STD
        constant = w.LOG_ROOT_TWO_PI + jnp.log(w.STATION_STD)
        return jnp.asarray(w.PENALTIES)[line, column] - 0.5 * miss**2 - constant

    return bootstrap(initial, move, score, rows, count, seed)


@compiled
def lorenz(rows, count, seed):
    def initial(key, count):
        return w.LORENZ_START + w.LORENZ_START_STD * jax.random.normal(key, (count, 3))

    def slope(x, y, z):
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    def runge_kutta(_, x):
        """On a tuple of columns, which XLA fuses better than one stacked array."""

        def along(length, k):
            return tuple(a + length * w.LORENZ_STEP * b for a, b in zip(x, k, strict=True))

        k1 = slope(*x)
        k2 = slope(*along(0.5, k1))
        k3 = slope(*along(0.5, k2))
        k4 = slope(*along(1, k3))
        return along(
            1 / 6, [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
        )

    def move(key, x, row):
        moved = jnp.stack(jax.lax.fori_loop(0, w.LORENZ_STEPS, runge_kutta, tuple(x.T)), axis=1)
        return moved + w.LORENZ_PROCESS_STD * jax.random.normal(key, x.shape)

    def score(x, row):
        constant = 3 * (w.LOG_ROOT_TWO_PI + jnp.log(w.LORENZ_STD))
        return -0.5 * (((x - row) / w.LORENZ_STD) ** 2).sum(axis=1) - constant

    return bootstrap(initial, move, score, rows, count, seed)


@compiled
def reservoir(rows, count, seed):
    def initial(key, count):
        return w.TANK_START + w.TANK_START_STD * jax.random.normal(key, (count, 3))

    def student(key, shape):
        """Bailey's form of the Box-Muller method; `jax.random.t` loops, and is far slower."""
        radial, angular = jax.random.uniform(key, (2, *shape))
        radius = jnp.sqrt(w.FREEDOM * ((1 - radial) ** (-2 / w.FREEDOM) - 1))
        return radius * jnp.cos(2 * jnp.pi * angular)

    def move(key, x, row):
        out = w.DRAIN * jnp.abs(x) ** w.DRAIN_POWER
        inflow = jnp.column_stack([jnp.full(len(x), row[1]), out[:, :-1]])
        return jnp.abs(x + inflow - out) + w.TANK_SCALE * student(key, x.shape)

    def score(x, row):
        gauge = w.DRAIN**w.GAUGE_POWER * jnp.abs(x[:, 2]) ** (w.DRAIN_POWER * w.GAUGE_POWER)
        square = (row[0] - gauge) ** 2 / (w.FREEDOM * w.GAUGE_SCALE**2)
        return w.LOG_STUDENT_PEAK - (w.FREEDOM + 1) / 2 * jnp.log1p(square)

    return bootstrap(initial, move, score, rows, count, seed)
