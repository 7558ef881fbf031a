"""The memory, the cores and the executable pages that a process may use."""

import os
import subprocess
import sys

import pytest

from motes import _core, _memory

VERSION_2 = ("memory.max", "memory.current", "inactive_file")
VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


@pytest.mark.parametrize(
    ("files", "membership", "top", "system"),
    [
        (VERSION_2, "0::/jobs/7/step", "/", "cgroup2 cgroup2 rw"),
        (VERSION_2, "0::/pod/jobs/7/step", "/pod", "cgroup2 none rw"),
        (VERSION_1, "5:cpu,cpuacct:/other\n4:memory:/jobs/7/step\n0::/", "/", "cgroup c rw,memory"),
    ],
)
def test_limits_on_nested_groups_are_seen(tmp_path, files, membership, top, system):
    limit, usage, cache = files
    mount = tmp_path / "groups"
    for group, allowed, used in [("jobs", 9000, 8000), ("jobs/7", 500, 300), ("jobs/8", 1, 1)]:
        (mount / group).mkdir(parents=True)
        (mount / group / limit).write_text(f"{allowed}\n")
        (mount / group / usage).write_text(f"{used}\n")
        (mount / group / "memory.stat").write_text(f"anon 1\n{cache} 50\n")
    (mount / "jobs/7/step").mkdir()
    (mount / "jobs/7/step" / limit).write_text("max\n")
    (tmp_path / "cgroup").write_text(membership + "\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {top} {mount} rw shared:4 - {system}\n"
    )
    assert sorted(_memory._group_headroom(tmp_path)) == [250, 1050]


def test_a_system_without_groups_has_no_such_limit(tmp_path):
    assert not list(_memory._group_headroom(tmp_path))


PINNED_CHILD = """
import os, motes
model = motes.LinearModel(F=1, H=1, Q=1, R=1, x0=0, P0=1)
inherited = motes.ParticleFilter(model, 50_000, seed=1)
expected = inherited.run([0.5, 1.0]).log_likelihood
if os.fork() == 0:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for subject in inherited, motes.ParticleFilter(model, 50_000, seed=1):
        print(subject.run([0.5, 1.0]).log_likelihood == expected, end=" ")
    print(motes._core.default_threads(), len(os.listdir("/proc/self/task")), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="pins a process as Linux does")
def test_a_forked_child_pinned_to_one_core_uses_one_thread():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PINNED_CHILD]
    printed = subprocess.check_output(command, env=environment, text=True, timeout=60)
    assert printed.split() == ["True", "True", "1", "1"]


LORENZ = """
import ctypes, sys, motes
# PR_SET_MDWE, which is how systemd denies a service executable memory.
if sys.argv[1] == "denied" and ctypes.CDLL(None).prctl(65, *map(ctypes.c_ulong, (1, 0, 0, 0))):
    sys.exit(77)
def transition(x, step):
    slope = [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
    return motes.Normal([a + 0.01 * b for a, b in zip(x, slope)], 0.1)
def executable():
    return sum(line.split()[1:4:2] == ["r-xp", "00:00"] for line in open("/proc/self/maps"))
before = executable()
model = motes.Model(motes.Normal([1, 1, 25], 1), transition, lambda x, step: motes.Normal(x[0], 2))
subject = motes.ParticleFilter(model, 1000, seed=1)
result = subject.run([1.0, 2.0, 1.5, 3.0])
print(executable() > before, result.mean.tobytes().hex(), result.log_likelihood)
"""


@pytest.mark.skipif(
    (sys.platform, _core.SIMD_LEVEL) != ("linux", "avx2"), reason="no code is generated here"
)
def test_the_interpreter_gives_the_same_bits_where_machine_code_is_refused():
    def run(how, setting):
        environment = os.environ | {"MOTES_MACHINE_CODE": setting}
        command = [sys.executable, "-c", LORENZ, how]
        done = subprocess.run(command, env=environment, text=True, capture_output=True, timeout=60)
        if done.returncode == 77:
            pytest.skip("this kernel cannot deny executable memory")
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    generated, *answer = run("allowed", "1")
    assert generated == "True"
    assert run("allowed", "0") == ["False", *answer]
    assert run("denied", "1") == ["False", *answer]
