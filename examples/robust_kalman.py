"""The robust Kalman filter on a two-state plant with multiplicative noise.

Prints the exact mean square error of the first state, beside that of a Kalman filter which ignores
the multiplicative noise, and the same errors measured over simulated runs.

    python examples/robust_kalman.py
"""

import numpy as np

import motes

PLANT = {
    "A": np.array([[0.8, 0.3], [-0.2, 0.7]]),
    "B": np.array([[0.5, 0, 0], [0, 0.4, 0]]),
    "C": np.array([[1, 0.5]]),
    "D": np.array([[0.1, 0, 0.2]]),
}
TERMS = [
    {"A": np.diag([0.3, 0.2]), "B": [[0.1, 0, 0], [0, 0, 0]], "C": [0.2, 0], "D": [0, 0, 0.1]},
    {"C": [0.8, 0.4]},
]
VERTICES = np.array([[[9, 0], [0, 0.25]], [[1, 0], [0, 25]], [[6, -7], [-7, 12]]])
ROWS, SHOWN = 50, [0, 1, 2, 10, 49]


def plant(P0, terms=TERMS):
    return motes.MultiplicativeNoiseModel(**PLANT, P0=P0, terms=terms)


def design(model, **options):
    """The gains do not depend on the data."""
    return motes.RobustKalmanFilter(model, L=[1, 0], **options).run(np.zeros(ROWS))


def stacked(letter):
    """The nominal matrix, and then each term's."""
    nominal = PLANT[letter]
    return np.array([nominal, *(0 * nominal + term.get(letter, 0) for term in TERMS)])


def exact_errors(result, P0):
    """What the gains in `result` leave on the true plant, from the second moments."""
    A, B, C, D = map(stacked, "ABCD")
    P, X, errors = P0, P0, []

    def moment(left, right, left_noise, right_noise):
        scaled = sum(a @ X @ b.T for a, b in zip(left[1:], right[1:], strict=True))
        return scaled + sum(a @ b.T for a, b in zip(left_noise, right_noise, strict=True))

    for F, K in zip(result.gain, np.roll(result.predictor_gain, -1, axis=0), strict=True):
        Q, R, S = moment(A, A, B, B), moment(C, C, D, D), moment(A, C, B, D)
        kept, closed = np.eye(2) - F @ C[0], A[0] - K @ C[0]
        errors.append((kept @ P @ kept.T + F @ R @ F.T)[0, 0])
        P = closed @ P @ closed.T + Q - K @ S.T - S @ K.T + K @ R @ K.T
        X = A[0] @ X @ A[0].T + Q
    return np.array(errors)


def simulated_errors(result, P0, runs, seed=1):
    """The same, from `runs` paths side by side."""
    rng, (A, B, C, D) = np.random.default_rng(seed), map(stacked, "ABCD")
    x, predicted, errors = rng.multivariate_normal([0, 0], P0, runs).T, np.zeros((2, runs)), []
    for F, K in zip(result.gain, np.roll(result.predictor_gain, -1, axis=0), strict=True):
        w, s = rng.standard_normal((3, runs)), rng.standard_normal((3, 1, runs))
        s[0] = 1
        innovation = (s * (C @ x + D @ w)).sum(axis=0) - C[0] @ predicted
        errors.append(np.mean((predicted + F @ innovation - x)[0] ** 2))
        x, predicted = (s * (A @ x + B @ w)).sum(axis=0), A[0] @ predicted + K @ innovation
    return np.array(errors)


def polytope_designs():
    return {
        "minimax at each row": design(plant(VERTICES)),
        "for the centroid": design(plant(VERTICES), vertex_weights=np.full(3, 1 / 3)),
        "horizon=10": design(plant(VERTICES), horizon=10),
        "ordinary, for the centroid": design(plant(VERTICES.mean(axis=0), [])),
    }


def show(name, errors, last):
    print(f"{name:28}", *(f"{error:9.6f}" for error in [*errors[SHOWN], last]))


if __name__ == "__main__":
    P0 = 4 * np.eye(2)
    print(f"spectral radius {plant(P0).spectral_radius:.6f}; rows {SHOWN}, and the mean of all")
    for name, result in {"robust": design(plant(P0)), "ordinary": design(plant(P0, []))}.items():
        exact, simulated = exact_errors(result, P0), simulated_errors(result, P0, 100_000)
        show(f"{name}, exact", exact, exact.mean())
        show(f"{name}, 100,000 runs", simulated, simulated.mean())
        print(f"  at most {np.abs(simulated / exact - 1).max():.1%} apart")
    print("\nworst of three vertices; the same rows, and the worst sum of rows 0 to 9")
    for name, result in polytope_designs().items():
        exact = np.array([exact_errors(result, vertex) for vertex in VERTICES])
        simulated = np.array([simulated_errors(result, vertex, 40_000) for vertex in VERTICES])
        show(name, exact.max(axis=0), exact[:, :10].sum(axis=1).max())
        print(
            f"  40,000 runs at each vertex: at most {np.abs(simulated / exact - 1).max():.1%} apart"
        )
