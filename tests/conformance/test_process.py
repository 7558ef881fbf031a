"""Checkpoints, pickles, threads, forks and Ctrl-C."""

import copy
import multiprocessing
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import motes
from conformance.subjects import TIMES, U, Y, assert_identical, each_subject, plant, timed_plant
from motes.filtering.progress import Progress

pytestmark = each_subject

RESUME = """
import sys, numpy as np, motes
rest = np.load(sys.argv[2])
result = motes.load(sys.argv[1]).run(**rest, resume=True)
np.savez(sys.argv[2], mean=result.mean, cov=result.cov, log_likelihoods=result.log_likelihoods)
assert not {"scipy", "pandas", "matplotlib", "rich", "typer"} & set(sys.modules)
"""


def halves():
    first = {"y": Y[:3], "times": TIMES[:3], "inputs": U[:3]}
    return first, {"y": Y[3:], "times": TIMES[3:], "inputs": U[3:]}


def test_a_checkpoint_resumes_in_a_new_process_with_numpy_alone(subject, tmp_path):
    first, rest = halves()
    original, saved, data = subject(timed_plant()), tmp_path / "filter.motes", tmp_path / "rest.npz"
    original.run(**first)
    original.save(saved)
    early_size = saved.stat().st_size
    np.savez(data, **rest)
    subprocess.run([sys.executable, "-c", RESUME, saved, data], check=True)
    whole = original.run(Y, times=TIMES, inputs=U)
    with np.load(data) as resumed:
        for name, values in resumed.items():
            np.testing.assert_array_equal(values, getattr(whole, name)[3:])
    original.run(np.zeros((40, 2)), inputs=np.zeros(40), resume=True)
    original.save(saved)
    assert saved.stat().st_size < 1.05 * early_size + 100


@pytest.mark.parametrize("duplicate", [lambda it: pickle.loads(pickle.dumps(it)), copy.deepcopy])
def test_a_copy_goes_on_identically(subject, duplicate):
    first, rest = halves()
    original = subject(timed_plant())
    assert_identical(duplicate(original).run(**first), original.run(**first))
    twin = duplicate(original)
    assert type(twin) is type(original)
    np.testing.assert_array_equal(twin.cov, original.cov)
    result = original.run(**rest, resume=True)
    assert_identical(twin.run(**rest, resume=True), result)
    assert_identical(duplicate(result), result)


def test_numpys_global_generator_is_left_alone(subject):
    before = np.random.get_state()  # noqa: NPY002
    subject(plant()).run(Y, inputs=U)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_threads_may_share_a_model(subject):
    model = plant()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: subject(model).run(Y, inputs=U), range(3)))
    for result in results:
        assert_identical(result, subject(model).run(Y, inputs=U))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gives_the_same(subject):
    forked = subject(plant())
    expected = forked.run(Y, inputs=U)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: assert_identical(forked.run(Y, inputs=U), expected), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_ctrl_c_stops_a_run_that_can_be_resumed(subject, monkeypatch):
    # Pressed when the run first comes up for air, which must be long before its end.
    monkeypatch.setattr(Progress, "show", lambda *_: signal.raise_signal(signal.SIGINT))
    y = np.zeros((2_000_000, 2))
    model = motes.LinearModel(*[np.eye(2)] * 4, [0, 0], np.eye(2))
    stopped = subject(model)
    with pytest.raises(KeyboardInterrupt):
        stopped.run(y)
    monkeypatch.undo()
    rest = stopped.run(y[:1], resume=True)
    done = int(rest.times[0])
    assert 0 < done < len(y)
    np.testing.assert_array_equal(rest.cov[0], subject(model).run(y[: done + 1]).cov[-1])
