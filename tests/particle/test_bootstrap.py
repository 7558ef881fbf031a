import gc
import io
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import motes
from conformance.subjects import PLANT, Y, assert_identical, unit_model
from motes import Model, Normal, ParticleFilter
from motes.filtering import progress
from oracles import joint_gaussian

SCHEMES = ["systematic", "stratified", "multinomial", "residual", "roulette"]
may_collapse = pytest.mark.filterwarnings("ignore::motes.MotesWarning")


@pytest.mark.parametrize("resampling", SCHEMES)
def test_the_error_falls_as_one_over_root_n(resampling):
    model, (exact, _, _) = motes.LinearModel(**PLANT), joint_gaussian(Y, **PLANT)
    counts = np.array([100, 1000, 10_000])

    def error(count):
        filters = (
            ParticleFilter(model, count, resampling=resampling, threshold=1, seed=s)
            for s in range(60)
        )
        return np.sqrt(np.mean([(each.run(Y).mean - exact) ** 2 for each in filters]))

    errors = [error(count) for count in counts]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)
    assert errors[-1] < 0.02


@pytest.mark.parametrize(("threshold", "resampled"), [(0, False), (0.5, False), (1, True)])
def test_the_likelihood_is_right_whether_or_not_it_resamples(threshold, resampled):
    result = ParticleFilter(unit_model(F=2), 1_000_000, threshold=threshold, seed=1).run([1, 4])
    assert result.log_likelihood == pytest.approx(-4.252598, abs=0.008)
    assert result.resampled.tolist() == [False, resampled]


@may_collapse
def test_the_likelihood_is_unbiased_with_few_particles():
    model = unit_model()
    exact = joint_gaussian([0.5, 1.5, 0], 1, 1, 1, 1, 0, 1)[2].sum()
    runs = [ParticleFilter(model, 5, seed=seed).run([0.5, 1.5, 0]) for seed in range(3000)]
    ratios = np.exp([run.log_likelihood - exact for run in runs])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


def test_it_resamples_when_the_ess_is_below_the_threshold():
    result = ParticleFilter(unit_model(), 1000, threshold=0.4, seed=1).run(np.sin(np.arange(60)))
    np.testing.assert_array_equal(result.resampled[1:], result.ess[:-1] < 400)
    assert 5 < result.resampled.sum() < 55


@pytest.mark.parametrize("resampling", SCHEMES)
def test_the_number_of_threads_does_not_matter(resampling):
    model = motes.LinearModel(**PLANT, angles=[1] * (resampling == "residual"))
    results = [
        ParticleFilter(model, 30_001, resampling=resampling, threshold=0.9, seed=1, threads=t).run(
            Y
        )
        for t in (1, 2, 5)
    ]
    assert_identical(results[0], results[1])
    assert_identical(results[0], results[2])


def test_seeds():
    unseeded = ParticleFilter(unit_model())
    assert unseeded.run([1]).mean != unseeded.run([1]).mean
    seeds = [0, 1, 2**64, np.random.default_rng(1)]
    assert len({ParticleFilter(unit_model(), seed=seed).mean[0] for seed in seeds}) == 4


@may_collapse
@pytest.mark.parametrize("count", [1, 2, 17, 256, 257, 5000])
@pytest.mark.parametrize("n_states", [1, 2, 3, 4, 7])
def test_the_estimate_is_the_clouds_weighted_moments(count, n_states):
    start = Normal(1e9 + np.arange(n_states), 1)
    model = Model(start, lambda x, step: Normal(x, 0.5), lambda x, step: Normal(x.mean() - 1e9, 3))
    cloud = ParticleFilter(model, count, threshold=1, seed=1)
    cloud.run([0, 2, 1])
    centred, weights = cloud.particles - 1e9, cloud.weights
    assert centred.shape == (count, n_states)
    assert (weights.sum(), cloud.ess) == pytest.approx((1, 1 / (weights**2).sum()))
    np.testing.assert_allclose(cloud.mean - 1e9, weights @ centred, atol=3e-7)
    spread = centred - weights @ centred
    np.testing.assert_allclose(cloud.cov, spread.T * weights @ spread, atol=1e-7)


@may_collapse
def test_tiny_weights_neither_underflow_nor_are_lost():
    model = Model(
        Normal(0, 1), lambda x, step: x, lambda x, step: motes.Custom(lambda y: y * x[0] - 1000)
    )
    pair = ParticleFilter(model, 2, seed=1)
    gap = pair.particles[0, 0] - pair.particles[1, 0]
    pair.update(1 / gap)
    np.testing.assert_allclose(pair.weights, [0.731059, 0.268941], atol=1e-6)
    pair.update(5000 / gap)
    assert pair.weights.tolist() == [1, 0]
    pair.update(-5001 / gap)
    np.testing.assert_allclose(pair.weights, [0.5, 0.5], atol=1e-9)


def boxed():
    return Model(
        Normal(0, 0.1), lambda x, step: Normal(x, 0.1), lambda x, step: motes.Uniform(x - 1, x + 1)
    )


def test_an_impossible_row_is_an_error_or_is_skipped_on_request():
    with pytest.raises(motes.FilterError, match=r"row 1: .*impossible for every particle.*skip"):
        ParticleFilter(boxed()).run([0, 100, 0])
    skipping = ParticleFilter(boxed(), seed=1, on_impossible="skip").run([100, 0, 100, 100, 0])
    assert skipping.skipped.tolist() == [True, False, True, True, False]
    assert_identical(skipping, ParticleFilter(boxed(), seed=1).run([np.nan, 0, np.nan, np.nan, 0]))


@pytest.mark.parametrize(
    ("transition", "observation", "message"),
    [
        (
            lambda x, step: np.log(x),
            lambda x, step: Normal(x, 1),
            r"row 1: the transition gives NaN at x = \[-",
        ),
        (
            lambda x, step: x,
            lambda x, step: Normal(0, x),
            "row 0: in the observation.*std must not be negative",
        ),
        (
            lambda x, step: x,
            lambda x, step: Normal(x, step.k),
            "row 0: .*std is 0, so it has no density",
        ),
        (lambda x, step: x * 1e200, lambda x, step: Normal(0, 1), "row 1: .*overflowed"),
    ],
)
def test_a_failure_names_its_cause(transition, observation, message):
    with pytest.raises(motes.FilterError, match=message):
        ParticleFilter(Model(Normal(0, 1), transition, observation), seed=1).run([0.0, 0.0])


def test_a_joint_custom_density_cannot_take_part_of_a_row():
    model = Model(
        Normal([0, 0], 1),
        lambda x, step: x,
        lambda x, step: motes.Custom(lambda y: -np.sum((y - x) ** 2), size=2),
    )
    with pytest.raises(motes.FilterError, match=r"row 1: .*one for each component"):
        ParticleFilter(model).run([[0, 0], [0, np.nan]])


def test_views_are_shared_read_only_and_outlive_the_filter():
    cloud = ParticleFilter(motes.LinearModel(**PLANT), 1000, seed=1)
    cloud.run(Y)
    views = cloud.particles, cloud.weights
    copies = [view.copy() for view in views]
    for view, again in zip(views, (cloud.particles, cloud.weights), strict=True):
        assert np.shares_memory(view, again)
        with pytest.raises(ValueError, match="read-only"):
            view[0] = 0
        with pytest.raises(ValueError, match="WRITEABLE"):
            view.flags.writeable = True
    cloud.run(-Y)
    del cloud
    gc.collect()
    for view, copy in zip(views, copies, strict=True):
        np.testing.assert_array_equal(view, copy)


def test_a_second_thread_is_refused_while_a_filter_is_busy():
    entered, release = threading.Event(), threading.Event()

    def waiting(x, y, step):
        entered.set()
        release.wait(60)
        return np.zeros(len(x))

    model = motes.BatchModel(
        lambda n, step: np.zeros(n), lambda x, step: x, waiting, n_states=1, n_observed=1
    )
    busy = ParticleFilter(model)
    thread = threading.Thread(target=busy.run, args=([1.0],))
    thread.start()
    entered.wait(60)
    try:
        with pytest.raises(RuntimeError, match="another thread is using this filter"):
            busy.step(1.0)
    finally:
        release.set()
        thread.join()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_particles": 0}, ValueError, "n_particles must be at least 1"),
        ({"n_particles": 10.5}, ValueError, "n_particles must be a whole number"),
        ({"n_particles": 10**13}, MemoryError, "n_particles=10,000,000,000,000 needs .* GiB"),
        ({"n_particles": 10**30}, ValueError, "n_particles="),
        ({"resampling": "best"}, ValueError, "resampling must be one of 'systematic'"),
        ({"threshold": 2}, ValueError, "threshold must be at most 1"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
    ],
)
def test_bad_settings_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ParticleFilter(unit_model(), **options)


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | environment,
    )
    return done.stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("n", [1, 4])
def test_memory_is_at_most_16_n_plus_32_bytes_a_particle(n):
    (used,) = run_python(f"""
import re, numpy as np, motes
def peak(): return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
model = motes.LinearModel(*[np.eye({n})] * 4, np.zeros({n}), np.eye({n}))
before = peak()
cloud = motes.ParticleFilter(model, 2_000_000)
cloud.run(np.zeros((12, {n}))), cloud.particles, cloud.weights
print((peak() - before) / 2_000_000)""")
    assert 16 * n < float(used) <= 16 * n + 32


def test_the_portable_level_gives_the_same_to_round_off():
    code = """
import numpy as np, motes
model = motes.Model(motes.Normal([5, 1], 1), lambda x, step: motes.Normal(x + np.sin(x), 0.3),
                    lambda x, step: motes.Normal(np.arctan2(x[1], x[0]), np.exp(x[1] / 9)),
                    angles=[1])
result = motes.ParticleFilter(model, 3000, threshold=0.99, seed=1).run([0.1, 0.4, 0.3, 0.5])
print(motes._core.SIMD_LEVEL, result.log_likelihood, *result.mean[-1], *result.cov[-1].flat)"""
    (level, *portable), (_, *fastest) = run_python(code, MOTES_SIMD="portable"), run_python(code)
    assert level == "portable"
    np.testing.assert_allclose(np.array(portable, float), np.array(fastest, float), rtol=1e-11)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_long_run_shows_progress_on_a_terminal_only(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    ParticleFilter(unit_model(), seed=1).run([0.0] * 3)
    assert ("/3 rows" in screen.getvalue()) == terminal
