"""`Rotation` of traced values."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

import motes
from scipy_support import assert_like_scipy, moved
from tracing_support import record

# At rest, either side of where the series ends, and beyond half a turn about each axis.
POINTS = [[0, 0, 0], [0.03, 0, 0.01], [0.02, 0.07, 0], [0.4, -1, 0.7], *(3.3 * np.eye(3) + 0.2)]
MOUNT = Rotation.from_euler("zyx", [0.3, 0.2, -1])
KEYS = Rotation.from_rotvec(POINTS[2:])
SLERP = Slerp([-2, -0.5, 0.1, 1, 4], KEYS)
# A model sees a view as read-only, which scipy's compiled code refuses.
LEVER = np.array([0.5, -1.0, 2.0, 0.0])[:3]
turn = Rotation.from_rotvec


def by_branch(v):
    rotation = turn(v)
    if v[0] > 0.1:
        rotation = rotation.inv()
    return rotation.as_quat() * isinstance(rotation, Rotation)


def by_loop(v):
    rotation, left = turn(v), v[0] + 0.45
    while left > 0:
        rotation, left = rotation * MOUNT, left - 1
    return rotation.as_quat()


@pytest.mark.parametrize(
    "function",
    [
        lambda v: turn(v).as_quat(),
        lambda v: Rotation.from_rotvec(v * 50, degrees=True).as_matrix(),
        lambda v: turn(v).as_rotvec(),
        lambda v: turn(v).as_quat(canonical=True),
        lambda v: turn(v).as_mrp() + Rotation.from_mrp(v).as_rotvec(degrees=True) / 50,
        lambda v: Rotation.from_quat([*v, 2]).inv().apply(LEVER),
        lambda v: Rotation([*v, 2]).apply([LEVER, v], inverse=True),
        lambda v: (MOUNT * turn(v) * MOUNT.inv()).as_quat(),
        lambda v: (turn(v) * KEYS)[1:].apply(v),
        lambda v: (turn(v) * MOUNT).magnitude(),
        lambda v: (turn(v) ** 0.25 * MOUNT ** np.floor(v[0] + 0.3) * turn(v) ** -1).as_matrix(),
        lambda v: MOUNT.apply(v) + KEYS.apply(v),
        lambda v: Rotation.from_matrix(turn(v).as_matrix()).as_quat(),
        lambda v: Rotation.from_matrix(np.eye(3) + np.cross(np.eye(3), v)).as_quat(),
        lambda v: Rotation.from_euler("z", v[0], degrees=True).as_matrix(),
        lambda v: Rotation.from_euler("XZ", [v[:2], v[1:]]).as_quat(),
        lambda v: Rotation.concatenate([MOUNT, turn(v)]).as_quat(),
        lambda v: SLERP(v).as_matrix(),
        lambda v: Slerp([0, 2], Rotation.concatenate([MOUNT, turn(v)]))(0.5).as_matrix(),
        lambda v: turn(np.array([0.1, 0, 0.2])).as_matrix() @ v + MOUNT.apply(LEVER),
        lambda v: Rotation.from_quat(np.r_[LEVER, 1]).apply(np.r_[v, 1, 2, 3][3:]) * v,
        by_branch,
        by_loop,
    ],
)
def test_a_rotation(function):
    assert_like_scipy(function, POINTS)


SEQUENCES = [a + b + c for a, b, c in itertools.product("xyz", repeat=3) if a != b != c]


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize("seq", [*SEQUENCES, *map(str.upper, SEQUENCES)])
def test_euler_angles(seq):
    def function(v):
        rotation = Rotation.from_euler(seq, v)
        return np.r_[rotation.as_quat(), rotation.as_euler(seq)]

    is_proper = seq[0] == seq[2]
    locks = [[0.3, middle, 0.5] for middle in np.array([0, np.pi]) - (not is_proper) * np.pi / 2]
    assert_like_scipy(function, [*POINTS[is_proper * 2 :], *locks], smooth=4, slope_tolerance=1e-5)


def test_errors():
    with pytest.raises(motes.FilterError, match="quaternion is zero"):
        moved(lambda q: Rotation.from_quat(q).as_quat(), np.zeros(4))
    with pytest.raises(motes.TraceError, match=r"Rotation\.mean.*(?s:.*)as_quat"):
        record(lambda v: turn([v, v]).mean().as_quat(), 3)
    with pytest.raises(ValueError, match="must end in"):
        record(lambda v: turn(v).as_quat(), 4)


def test_a_mounting_angle_may_be_a_parameter():
    def build(yaw):
        mount = Rotation.from_euler("z", yaw)
        return motes.Model(
            LEVER, lambda x, step: mount.apply(x), lambda x, step: motes.Normal(x, 1)
        )

    model = motes.parametric(build, yaw=0.0).with_params(yaw=np.pi / 2)
    np.testing.assert_allclose(model.simulate(2, seed=0)[0][1], [1, 0.5, 2])
