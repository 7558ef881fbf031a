"""A hand-fused parallel numba loop.

One pass gathers, draws, moves and scores; a second weighs and sums the moments; a third resamples.
All three run in parallel over a few chunks, with fastmath and nothing allocated per step. Each
chunk draws from its own numpy Generator, for its ziggurat. A small cloud also runs on a serial
build of the same code.
"""

import math

import numba
import numpy as np

import workloads as w

inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")


BLOCK = 256


def bootstrap(n, initial, move, score, flow=None):
    """`flow` moves a block of parents, with one row for each state, before `move` adds noise."""

    def fused(rows, count, generators):
        chunks = len(generators)
        edges = np.arange(chunks + 1) * count // chunks
        x, spare = np.empty((count, n)), np.empty((count, n))
        weights, ancestors = np.empty(count), np.zeros(count, np.uint32)
        peaks, totals = np.empty(chunks), np.empty(chunks)
        firsts, seconds = np.empty((chunks, n)), np.empty((chunks, n, n))
        means, covs = np.zeros((len(rows), n)), np.zeros((len(rows), n, n))
        log_likelihoods = np.empty(len(rows))
        for k in range(len(rows)):
            x, spare = spare, x
            for c in numba.prange(chunks):
                peaks[c] = advance(
                    generators[np.int64(c)],
                    x,
                    spare,
                    ancestors,
                    weights,
                    rows[k],
                    k,
                    edges[c],
                    edges[c + 1],
                )
            peak = largest(peaks)
            for c in numba.prange(chunks):
                totals[c] = weigh(x, weights, peak, edges[c], edges[c + 1], firsts[c], seconds[c])
            total = added(totals)
            log_likelihoods[k] = peak + math.log(total / count)
            combine(x[0], firsts, seconds, total, means[k], covs[k])
            offset = generators[0].random()
            for c in numba.prange(chunks):
                comb(weights, totals, count / total, offset, c, edges[c], edges[c + 1], ancestors)
        return means, covs, log_likelihoods

    @serial
    def propagate(rng, x, parents, ancestors, scores, row, k, start, end):
        peak = -1e308
        for i in range(np.uint64(start), np.uint64(end)):
            if k:
                move(rng, parents, ancestors[i], x, i, row)
            else:
                initial(rng, x, i)
            scores[i] = score(x, i, row)
            peak = max(peak, scores[i])
        return peak

    @serial
    def propagate_blocks(rng, x, parents, ancestors, scores, row, k, start, end):
        if k == 0:
            return propagate(rng, x, parents, ancestors, scores, row, k, start, end)
        peak, block = -1e308, np.zeros((n, BLOCK))
        flowed = block.T
        for first in range(start, end, BLOCK):
            size = np.uint64(min(BLOCK, end - first))
            for j in range(size):
                for a in range(n):
                    block[a, j] = parents[ancestors[np.uint64(first) + np.uint64(j)], a]
            flow(block.reshape(-1))
            for j in range(size):
                i = np.uint64(first) + np.uint64(j)
                move(rng, flowed, j, x, i, row)
                scores[i] = score(x, i, row)
                peak = max(peak, scores[i])
        return peak

    advance = propagate_blocks if flow else propagate

    @serial
    def weigh(x, weights, peak, start, end, first_out, second_out):
        # On the stack, the sums stay in registers.
        first, second = stack_array(n), stack_array(n * n)
        first[:], second[:] = 0.0, 0.0
        total = 0.0
        for i in range(np.uint64(start), np.uint64(end)):
            weights[i] = math.exp(weights[i] - peak)
        for i in range(np.uint64(start), np.uint64(end)):
            total += weights[i]
            for a in range(n):
                weighted = weights[i] * (x[i, a] - x[0, a])
                first[a] += weighted
                for b in range(a + 1):
                    second[a * n + b] += weighted * (x[i, b] - x[0, b])
        for a in range(n):
            first_out[a] = first[a]
            for b in range(a + 1):
                second_out[a, b] = second_out[b, a] = second[a * n + b]
        return total

    options = {"fastmath": True, "error_model": "numpy"}
    builds = {
        True: numba.njit(fused, parallel=True, **options),
        False: numba.njit(fused, **options),
    }

    def run(rows, count, seed, threaded=True):
        seeds = np.random.SeedSequence(seed).spawn(numba.get_num_threads() if threaded else 1)
        generators = numba.typed.List([np.random.Generator(np.random.SFC64(s)) for s in seeds])
        return builds[threaded](rows, count, generators)

    return run


serial = numba.njit(fastmath=True, error_model="numpy")

# In the parallel function itself, numba would start the threads for these tiny reductions too.
largest, added = serial(lambda values: values.max()), serial(lambda values: values.sum())


@numba.extending.intrinsic
def _alloca(context, size):
    def generate(context, builder, signature, arguments):
        double = context.get_data_type(numba.float64)
        return numba.core.cgutils.alloca_once(builder, double, size=16)

    return numba.types.CPointer(numba.float64)(size), generate


@inlined
def stack_array(size):
    """Of up to 16 numbers."""
    return numba.carray(_alloca(size), size)


@serial
def combine(origin, firsts, seconds, total, mean, cov):
    for c in range(len(firsts)):
        for a in range(len(mean)):
            mean[a] += firsts[c, a] / total
            for b in range(len(mean)):
                cov[a, b] += seconds[c, a, b] / total
    for a in range(len(mean)):
        for b in range(len(mean)):
            cov[a, b] -= mean[a] * mean[b]
    for a in range(len(mean)):
        mean[a] += origin[a]


@serial
def comb(weights, totals, scale, offset, chunk, start, end, ancestors):
    """Systematic resampling without a branch on the weights: mark where each particle's
    offspring begin, then carry the marks forward."""
    chunk = np.int64(chunk)
    point = totals[:chunk].sum() * scale + (1 - offset)
    low = min(np.int64(point), len(ancestors))
    high = min(np.int64(totals[: chunk + 1].sum() * scale + (1 - offset)), len(ancestors))
    out = ancestors[low : len(ancestors) if chunk == len(totals) - 1 else high]
    out[:] = start
    point -= low
    for i in range(np.uint64(start), np.uint64(end)):
        place = np.int64(point)
        if place < len(out):
            out[np.uint64(place)] = i
        point += weights[i] * scale
    latest = np.uint32(start)
    for j in range(len(out)):
        latest = max(latest, out[j])
        out[j] = latest


@inlined
def volatility_initial(rng, x, i):
    x[i, 0] = w.MU + w.STATIONARY_STD * rng.standard_normal()


@inlined
def volatility_move(rng, parents, j, x, i, row):
    x[i, 0] = w.MU + w.RHO * (parents[j, 0] - w.MU) + w.SIGMA * rng.standard_normal()


@inlined
def volatility_score(x, i, row):
    return -0.5 * (x[i, 0] + row[0] * row[0] * math.exp(-x[i, 0])) - w.LOG_ROOT_TWO_PI


@inlined
def radar_initial(rng, x, i):
    for a in range(4):
        x[i, a] = w.RADAR_START[a] + w.RADAR_START_STD[a] * rng.standard_normal()


@inlined
def radar_move(rng, parents, j, x, i, row):
    for a in range(2):
        x[i, a] = parents[j, a] + parents[j, a + 2] + w.RADAR_PROCESS_STD[a] * rng.standard_normal()
        x[i, a + 2] = parents[j, a + 2] + w.RADAR_PROCESS_STD[a + 2] * rng.standard_normal()


@inlined
def radar_score(x, i, row):
    along = (row[0] - math.sqrt(x[i, 0] ** 2 + x[i, 1] ** 2)) / w.RANGE_STD
    across = row[1] - math.atan2(x[i, 1], x[i, 0])
    across = (across - 2 * math.pi * np.rint(across / (2 * math.pi))) / w.BEARING_STD
    constant = 2 * w.LOG_ROOT_TWO_PI + math.log(w.RANGE_STD * w.BEARING_STD)
    return -0.5 * (along * along + across * across) - constant


@inlined
def maze_initial(rng, x, i):
    cell = int(rng.random() * len(w.FREE_CELLS))
    for a in range(2):
        x[i, a] = w.FREE_CELLS[cell, a] + rng.random()


@inlined
def maze_move(rng, parents, j, x, i, row):
    heading = row[1] + w.COMPASS_SPREAD * (rng.random() - 0.5)
    x[i, 0] = parents[j, 0] + w.STEP_LENGTH * math.cos(heading)
    x[i, 1] = parents[j, 1] + w.STEP_LENGTH * math.sin(heading)


@inlined
def maze_score(x, i, row):
    nearest = 1e308
    for s in range(len(w.STATIONS)):
        nearest = min(
            nearest, (x[i, 0] - w.STATIONS[s, 0]) ** 2 + (x[i, 1] - w.STATIONS[s, 1]) ** 2
        )
    line = np.uint32(min(max(x[i, 1] + 1, 0.0), w.PENALTIES.shape[0] - 1.0))
    column = np.uint32(min(max(x[i, 0] + 1, 0.0), w.PENALTIES.shape[1] - 1.0))
    miss = (row[0] - math.sqrt(nearest)) / w.STATION_STD
    constant = w.LOG_ROOT_TWO_PI + math.log(w.STATION_STD)
    return w.PENALTIES[line, column] - 0.5 * miss * miss - constant


@inlined
def lorenz_initial(rng, x, i):
    for a in range(3):
        x[i, a] = w.LORENZ_START[a] + w.LORENZ_START_STD * rng.standard_normal()


@inlined
def lorenz_slope(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


@serial
def lorenz_flow(block):
    """The particles are the innermost loop, which LLVM vectorises with fused multiply-adds."""
    h = w.LORENZ_STEP
    for _ in range(w.LORENZ_STEPS):
        for j in range(BLOCK):
            x, y, z = block[j], block[BLOCK + j], block[2 * BLOCK + j]
            a1, b1, c1 = lorenz_slope(x, y, z)
            a2, b2, c2 = lorenz_slope(x + h / 2 * a1, y + h / 2 * b1, z + h / 2 * c1)
            a3, b3, c3 = lorenz_slope(x + h / 2 * a2, y + h / 2 * b2, z + h / 2 * c2)
            a4, b4, c4 = lorenz_slope(x + h * a3, y + h * b3, z + h * c3)
            block[j] = x + h / 6 * (a1 + 2 * (a2 + a3) + a4)
            block[BLOCK + j] = y + h / 6 * (b1 + 2 * (b2 + b3) + b4)
            block[2 * BLOCK + j] = z + h / 6 * (c1 + 2 * (c2 + c3) + c4)


@inlined
def lorenz_move(rng, parents, j, x, i, row):
    for a in range(3):
        x[i, a] = parents[j, a] + w.LORENZ_PROCESS_STD * rng.standard_normal()


@inlined
def lorenz_score(x, i, row):
    squares = (x[i, 0] - row[0]) ** 2 + (x[i, 1] - row[1]) ** 2 + (x[i, 2] - row[2]) ** 2
    return -0.5 / w.LORENZ_STD**2 * squares - 3 * (w.LOG_ROOT_TWO_PI + math.log(w.LORENZ_STD))


@inlined
def reservoir_initial(rng, x, i):
    for a in range(3):
        x[i, a] = w.TANK_START + w.TANK_START_STD * rng.standard_normal()


@inlined
def reservoir_move(rng, parents, j, x, i, row):
    inflow = row[1]
    for a in range(3):
        out = w.DRAIN * abs(parents[j, a]) ** w.DRAIN_POWER
        x[i, a] = abs(parents[j, a] + inflow - out) + w.TANK_SCALE * rng.standard_t(w.FREEDOM)
        inflow = out


@inlined
def reservoir_score(x, i, row):
    gauge = w.DRAIN**w.GAUGE_POWER * abs(x[i, 2]) ** (w.DRAIN_POWER * w.GAUGE_POWER)
    square = (row[0] - gauge) ** 2 / (w.FREEDOM * w.GAUGE_SCALE**2)
    return w.LOG_STUDENT_PEAK - (w.FREEDOM + 1) / 2 * math.log(1 + square)


lorenz = bootstrap(3, lorenz_initial, lorenz_move, lorenz_score, lorenz_flow)
reservoir = bootstrap(3, reservoir_initial, reservoir_move, reservoir_score)
maze = bootstrap(2, maze_initial, maze_move, maze_score)
volatility = bootstrap(1, volatility_initial, volatility_move, volatility_score)
radar = bootstrap(4, radar_initial, radar_move, radar_score)
