"""Quaternions (w, x, y, z), a multiplicative filter and a simulated IMU, with none of motes."""

import numpy as np
from scipy import signal, stats
from scipy.spatial.transform import Rotation


def rotation(q):
    return Rotation.from_quat(q, scalar_first=True)


def quaternion(turn):
    return turn.as_quat(scalar_first=True)


def degrees_between(p, q):
    cosine = np.abs((p * q).sum(axis=-1)) / np.linalg.norm(p, axis=-1) / np.linalg.norm(q, axis=-1)
    return np.degrees(2 * np.arccos(np.minimum(cosine, 1)))


def times(a, b):
    """Hamilton's product, written as a user would inside a model."""
    w, x, y, z = a
    return np.array([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]]) @ b


def in_body(q, vector):
    return times(times(q * [1, -1, -1, -1], np.array([0, *vector])), q)[1:]


def skew(v):
    return np.cross(np.eye(3), v)


def multiplicative_filter(start, P, rates, dt, Q, y, references, R):
    """The extended filter and smoother of a rotation and a gyro's bias, by rotation matrices.

    The error is a rotation vector in the world's frame, and then the bias. Returns the filtered
    and the smoothed (rotation, bias, covariance) of each row, and the log-likelihood.
    """
    turn, bias, filtered, links, total = rotation(start), np.zeros(3), [], [], 0.0
    for k, (rate, seen) in enumerate(zip(rates, y, strict=True)):
        if k:
            half = (rate - bias) * dt / 2
            turn = turn * rotation([1, *half])
            # How the rotation (1, half) turns, in its own frame, as `half` changes.
            slope = turn.as_matrix() @ (np.eye(3) - skew(half)) / (1 + half @ half) * dt
            F = np.block([[np.eye(3), -slope], [np.zeros((3, 3)), np.eye(3)]])
            predicted = F @ P @ F.T + Q
            links.append((turn, bias, predicted, P @ F.T @ np.linalg.inv(predicted)))
            P = predicted
        back = turn.inv().as_matrix()
        H = np.vstack([np.hstack([back @ skew(v), np.zeros((3, 3))]) for v in references])
        surprise, S = seen - (references @ back.T).ravel(), H @ P @ H.T + R
        gain = P @ H.T @ np.linalg.inv(S)
        total += stats.multivariate_normal.logpdf(surprise, cov=S)
        change, P = gain @ surprise, P - gain @ S @ gain.T
        turn, bias = Rotation.from_rotvec(change[:3]) * turn, bias + change[3:]
        filtered.append((turn, bias, P))
    smoothed = [filtered[-1]]
    for (turn, bias, P), (ahead, same, predicted, gain) in zip(
        filtered[-2::-1], links[::-1], strict=True
    ):
        later = smoothed[0]
        change = gain @ [*(later[0] * ahead.inv()).as_rotvec(), *(later[1] - same)]
        P = P + gain @ (later[2] - predicted) @ gain.T
        smoothed.insert(0, (Rotation.from_rotvec(change[:3]) * turn, bias + change[3:], P))
    return filtered, smoothed, total


#: In microtesla, east-north-up.
EARTH = np.array([0.0, 19.0, -45.0])


def simulated_imu(seed, *, seconds=60.0, rate=100.0, speed=1.0, rest=10.0, field=None, bias=0.005):
    """A sensor that is waved about after a rest: its times, true rotations and three readings.

    It turns by about `speed` rad/s on each axis. The gyro has a bias and errors of scale, and
    `field(t, positions)` is added to the Earth's.
    """
    generator, t = np.random.default_rng(seed), np.arange(0, seconds, 1 / rate)

    def wander(cycles):
        waves = generator.uniform(0.2, 1, (12, 3, 1)) * cycles * 2 * np.pi
        shape = np.sin(waves * t + generator.uniform(0, 7, (12, 3, 1))).sum(axis=0).T / 6**0.5
        return shape * signal.windows.hann(2001)[(np.clip(t - rest, 0, 1) * 1e3).astype(int), None]

    rates, positions = speed * wander(0.7), 0.15 * wander(0.6)
    if rest >= 0:
        # Without the corners that whole thousandths of the window leave.
        positions = signal.savgol_filter(positions, int(0.2 * rate) + 3, 2, axis=0)
    turns = Rotation.from_rotvec(rates / rate)
    for reach in 2 ** np.arange(int(np.log2(len(t))) + 1):
        turns = Rotation.concatenate([turns[:reach], turns[:-reach] * turns[reach:]])
    turns = Rotation.random(random_state=generator) * turns
    force = np.gradient(np.gradient(positions, t, axis=0), t, axis=0) + np.array([0, 0, 9.81])
    fields = EARTH + (0 * positions if field is None else field(t, positions))
    noise = generator.normal(size=(3, len(t), 3)) * (rate / 286) ** 0.5
    gyro = rates @ (np.eye(3) + generator.normal(0, 0.001, (3, 3))) + generator.normal(0, bias, 3)
    readings = (
        gyro + 0.002 * noise[0],
        turns.inv().apply(force) + generator.normal(0, 0.02, 3) + 0.05 * noise[1],
        turns.inv().apply(fields) + generator.normal(0, 0.2, 3) + 0.7 * noise[2],
    )
    return t, quaternion(turns), *readings
