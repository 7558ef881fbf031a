"""`run_many`: the same answers as one run at a time, wherever the work is done."""

import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import fields
from multiprocessing import get_context

import numpy as np
import pytest

import motes
from motes import models
from motes.filtering.progress import Progress
from oracles import joint_gaussian

MODEL = motes.LinearModel(0.9, 1, lambda step: 0.5 * step.dt, 1, 0, 2)
SERIES = [MODEL.simulate(length, seed=length)[1][:, 0] for length in (30, 1, 0, 12, 21)]
SERIES[0][4] = np.nan


def assert_same(first, second):
    assert type(first) is type(second)
    for field in fields(first):
        np.testing.assert_array_equal(getattr(first, field.name), getattr(second, field.name))


def test_series_of_any_lengths_have_their_exact_answers():
    filter = motes.KalmanFilter(MODEL)
    filter.step(5.0)
    before = filter.mean
    for y, result in zip(SERIES, motes.run_many(filter, SERIES), strict=True):
        assert_same(result, motes.KalmanFilter(MODEL).run(y))
        if len(y):
            np.testing.assert_allclose(result.mean, joint_gaussian(y, 0.9, 1, 0.5, 1, 0, 2)[0])
    assert filter.mean == before
    assert motes.run_many(filter, []) == []


@pytest.mark.parametrize(
    "make",
    [
        motes.UnscentedKalmanFilter,
        motes.AdaptiveKalmanFilter,
        lambda model: motes.SelfOrganizingFilter(),
    ],
)
def test_other_filters_equal_their_own_runs(make):
    for y, result in zip(SERIES, motes.run_many(make(MODEL), SERIES), strict=True):
        assert_same(result, make(MODEL).run(y))


def test_arrays_dicts_times_and_inputs():
    filter, table = motes.KalmanFilter(MODEL), np.random.default_rng(1).normal(size=(3, 8))
    days = np.datetime64("2020-01-01") + np.cumsum(np.arange(8))
    for given in (table, table[:, :, None], table.tolist(), iter(table)):
        for y, result in zip(table, motes.run_many(filter, given, times=days), strict=True):
            assert_same(result, filter.run(y, times=days))
    pushed = motes.KalmanFilter(motes.LinearModel(1, 1, lambda step: step.dt, 1, 0, 1, B=1))
    y, u = {"a": table[0], "b": table[1, :5]}, {"b": table[2, :5], "a": table[2]}
    times = {"a": days, "b": [0, 1, 1, 4, 9]}
    results = motes.run_many(pushed, y, times=times, inputs=u)
    assert list(results) == ["a", "b"]
    for key, result in results.items():
        assert_same(result, pushed.run(y[key], times=times[key], inputs=u[key]))


def test_each_series_has_its_own_random_numbers():
    y = SERIES[0]
    values = [
        result.log_likelihood
        for seed in (1, 2)
        for result in motes.run_many(motes.ParticleFilter(MODEL, seed=seed), [y] * 20)
    ]
    assert len(set(values)) == 40
    ratios = np.exp(np.array(values) - joint_gaussian(y, 0.9, 1, 0.5, 1, 0, 2)[2].sum())
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(40)


def test_results_do_not_depend_on_where_they_ran():
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, get_context("spawn")) as process:
        for filter in (motes.KalmanFilter(MODEL), motes.ParticleFilter(MODEL, seed=1)):
            here = motes.run_many(filter, SERIES, threads=1)
            for where in ({"threads": 3}, {"executor": threads}, {"executor": process}):
                for pair in zip(here, motes.run_many(filter, SERIES, **where), strict=True):
                    assert_same(*pair)


@pytest.mark.parametrize("make", [motes.KalmanFilter, motes.ParticleFilter])
def test_one_failure_loses_nothing(make):
    model = motes.Model(
        motes.Normal(0, 1),
        lambda x, step: motes.Normal(x + step.u[0], 1),
        lambda x, step: motes.Normal(x, 1),
    )
    y, u = np.zeros((3, 6)), np.zeros((3, 6))
    u[1, 4] = np.nan
    with pytest.raises(motes.FilterError, match=r"row 4: in series 1, .*step.u\[0\]") as caught:
        motes.run_many(make(model), y, inputs=u)
    for first, failed, last in (
        caught.value.result,
        motes.run_many(make(model), y, inputs=u, on_error="return"),
    ):
        assert (len(first), failed.row, len(failed.result), len(last)) == (6, 4, 4, 6)


def test_warnings_name_their_series():
    filter = motes.ParticleFilter(MODEL, seed=1)
    with pytest.warns(motes.MotesWarning, match=r"in series 'b' \(and 1 more\), the weights coll"):
        motes.run_many(filter, {"a": [0, 0], "b": [0, 300], "c": [0, 400]})


def test_ctrl_c_stops_the_threads(monkeypatch):
    filter = motes.ParticleFilter(models.stochastic_volatility(), 50_000, seed=1)
    workers, show = set(), Progress.show
    both_at_work = threading.Barrier(2, lambda: os.kill(os.getpid(), signal.SIGINT))

    def interrupt_once(self, done):
        if done and threading.current_thread() not in workers:
            workers.add(threading.current_thread())
            both_at_work.wait(120)
        show(self, done)

    monkeypatch.setattr(Progress, "show", interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        # Hours of work.
        motes.run_many(filter, np.ones((2, 1_000_000)), threads=2)
    for worker in workers:
        worker.join(60)
    assert [worker.is_alive() for worker in workers] == [False, False]


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"filter": MODEL}, TypeError, "filter must be a filter"),
        ({"series": np.ones(5)}, ValueError, r"series 0: y has shape \(\)"),
        ({"series": [[1.0], [1.0, np.inf]]}, ValueError, "series 1: y is infinite at row 1"),
        ({"series": [np.ones((3, 2))]}, ValueError, r"series 0: y has shape \(3, 2\)"),
        ({"times": np.arange(30)}, ValueError, r"series 1: times has shape \(30,\)"),
        ({"times": [np.arange(30)]}, ValueError, "5 are needed"),
        ({"series": {"a": [1.0]}, "times": {"b": [1.0]}}, ValueError, "no entry for series 'a'"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        motes.run_many(**{"filter": motes.KalmanFilter(MODEL), "series": SERIES} | change)


class Stalling:
    """A Dask executor on which one job, the first time that it runs, waits to be killed."""

    def __init__(self, executor, folder, victim):
        self._executor, self._folder, self._left = executor, folder, victim

    def submit(self, job):
        self._left -= 1
        mark = None if self._left else self._folder / "worker"

        def work():
            if mark and not mark.exists():
                mark.with_suffix(".part").write_text(str(os.getpid()))
                mark.with_suffix(".part").rename(mark)
                time.sleep(600)
            return job()

        return self._executor.submit(work)


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(tmp_path):
    from distributed import Client, LocalCluster

    many = [MODEL.simulate(20 + length, seed=length)[1] for length in range(24)]
    filter = motes.ParticleFilter(MODEL, 500, seed=1)
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as waiter,
    ):
        workers = set(client.run(os.getpid).values())
        executor = Stalling(client.get_executor(), tmp_path, victim=10)
        running = waiter.submit(motes.run_many, filter, many, executor=executor)
        while not (tmp_path / "worker").exists() and not running.done():
            time.sleep(0.01)
        victim = int((tmp_path / "worker").read_text())
        assert victim in workers and not running.done()
        os.kill(victim, signal.SIGKILL)
        for pair in zip(running.result(), motes.run_many(filter, many), strict=True):
            assert_same(*pair)

        candidates = ["local_level", "autoregressive", motes.ParticleFilter(MODEL)]
        there = motes.compare(candidates, many, executor=client.get_executor())
    here = motes.compare(candidates, many)
    assert there.skipped == here.skipped == {}
    assert there.to_frame().drop(columns="seconds").equals(here.to_frame().drop(columns="seconds"))
