"""The robust and the H-infinity filter, against moments, batch regressions and worst cases."""

import pickle

import numpy as np
import pytest
from scipy import linalg

import motes
from conformance.subjects import PLANT as LINEAR
from motes import HInfinityFilter, MultiplicativeNoiseModel, RobustKalmanFilter
from robust_kalman import (
    PLANT,
    SHOWN,
    TERMS,
    VERTICES,
    design,
    exact_errors,
    plant,
    polytope_designs,
    simulated_errors,
    stacked,
)

NAN, P0 = np.nan, 4 * np.eye(2)


def close(given, expected, tolerance=1e-6):
    np.testing.assert_allclose(np.ravel(given), np.ravel(expected), rtol=0, atol=tolerance)


def test_stability():
    close(plant(P0).spectral_radius, 0.685920)
    close(plant(P0).steady_second_moment(), [0.932355, -0.107987, -0.107987, 0.484108])
    wild = plant(P0, [TERMS[0] | {"A": 3 * TERMS[0]["A"]}, TERMS[1]])
    close(wild.spectral_radius, 1.305561)
    assert plant(P0).is_mean_square_stable
    with pytest.raises(ValueError, match="not mean-square stable"):
        wild.steady_second_moment()
    with pytest.warns(motes.MotesWarning, match="spectral radius 1.306"):
        design(wild)
    exploding = MultiplicativeNoiseModel(0.5, 1, 1, 1, 1, terms=[{"A": 1e10}])
    with pytest.raises(motes.FilterError, match="overflows") as caught:
        RobustKalmanFilter(exploding).run(np.zeros(40))
    assert np.isfinite(caught.value.result.cov).all()
    with pytest.raises(motes.FilterError, match="overflows"):
        exploding.simulate(100, seed=1)


def test_one_vertex():
    robust, ordinary = design(plant(P0)), design(plant(P0, []))
    close(robust.gain[[0, -1]], [0.475059, 0.237530, 0.355073, 0.146089])
    close(robust.predictor_gain[[1, -1]], [0.485748, 0.071259, 0.414148, 0.027730])
    close(robust.bound, exact_errors(robust, P0), 1e-12)
    close(ordinary.bound[-1], 0.0849, 1e-4)
    for result, table in (
        (robust, [2.099762, 1.102950, 0.785653, 0.307592, 0.290167, 0.374939]),
        (ordinary, [2.945986, 1.583930, 1.001545, 0.415595, 0.387164, 0.508790]),
    ):
        exact = exact_errors(result, P0)
        close([*exact[SHOWN], exact.mean()], table)
    simulated = simulated_errors(robust, P0, 100_000)
    np.testing.assert_allclose(simulated, robust.bound, rtol=0.06)
    assert simulated.mean() == pytest.approx(robust.bound.mean(), rel=0.01)


def test_three_vertices():
    tables = [
        [4.280217, 1.966276, 1.343227, 0.339535, 0.290167, 14.056],
        [4.561887, 2.082338, 1.368331, 0.339959, 0.290167, 11.581],
        [4.736094, 2.142538, 1.362694, NAN, NAN, 10.974],
        [5.142049, 4.360735, 2.091717, 0.445894, 0.387164, 21.472],
    ]
    results = list(polytope_designs().values())
    for result, table in zip(results, tables, strict=True):
        exact = np.array([exact_errors(result, vertex) for vertex in VERTICES])
        figures = np.r_[exact.max(axis=0)[SHOWN], exact[:, :10].sum(axis=1).max()]
        np.testing.assert_allclose(
            figures[~np.isnan(table)], np.compress(~np.isnan(table), table), rtol=1e-4
        )
        if result is not results[-1]:
            close(result.mean_square_errors.T, exact, 1e-11)
    minimax = results[0]
    close([minimax.gain[0], minimax.predictor_gain[1]], [0.613059, -0.096039, 0.464680, 0.286448])
    close(
        RobustKalmanFilter(plant(VERTICES), L=[1, 0], horizon=10).vertex_weights,
        [0.430448, 0.569552, 0],
    )
    for shares in np.random.default_rng(1).dirichlet(np.ones(3), 100):
        inside = exact_errors(minimax, np.tensordot(shares, VERTICES, 1))
        assert (inside <= minimax.bound * (1 + 1e-12)).all()


def regression(y, x0, scales, terms):
    """The best linear estimates given all of `y`, from the second moments of states and data.

    Row k's A is the plant's times `scales[k]`.
    """
    A, B, C, D = (stacked(letter)[: 1 + terms] for letter in "ABCD")
    count, X, means = len(y), P0 + np.outer(x0, x0), [np.array(x0)]
    # The noise of each row, in both lines at once, is uncorrelated with all that came before.
    noises, x, states, seen = [P0], np.eye(2, 2 + 3 * count), [], []
    for k, scale in enumerate([*scales[1:], 1]):
        on_state = np.concatenate([scale * A[:1], A[1:]]), C
        on_state, on_noise = np.concatenate(on_state, axis=1), np.concatenate([B, D], axis=1)
        noises.append(sum(G @ G.T for G in on_noise) + sum(G @ X @ G.T for G in on_state[1:]))
        both = on_state[0] @ x + np.eye(3, 2 + 3 * count, 2 + 3 * k)
        states.append(x)
        seen.append(both[2])
        x, X = both[:2], scale**2 * A[0] @ X @ A[0].T + noises[-1][:2, :2]
        means.append(scale * A[0] @ means[-1])
    used, cov, means = ~np.isnan(y), linalg.block_diag(*noises), np.array(means[:-1])
    states, seen = np.array(states), np.array(seen)[used]
    gains = states @ cov @ seen.T @ np.linalg.inv(seen @ cov @ seen.T)
    left = states - gains @ seen
    return means + gains @ (y - means @ C[0, 0])[used], left @ cov @ left.transpose(0, 2, 1)


@pytest.mark.parametrize("terms", [0, 2])
def test_filter_smoother_and_forecast_are_the_best_linear_ones(terms):
    y, x0, scales = (
        np.array([1.0, NAN, -2, 0.5, 3, NAN, NAN]),
        [1, -2],
        np.r_[999, 1, 0.5, 1.2, 1, -1, 1],
    )
    matrices = PLANT | {"A": scales[:, None, None] * PLANT["A"]}
    robust = RobustKalmanFilter(
        MultiplicativeNoiseModel(**matrices, P0=P0, x0=x0, terms=TERMS[:terms])
    )
    filtered, smoothed, forecast = robust.run(y), robust.smooth(y[:5]), robust.forecast(2)
    for k in range(7):
        mean, cov = regression(np.where(np.arange(7) <= k, y, NAN), x0, scales, terms)
        close(filtered.mean[k], mean[k], 1e-11)
        close(filtered.cov[k], cov[k], 1e-11)
    close(np.r_[smoothed.mean, forecast.mean], mean, 1e-11)
    close(np.r_[smoothed.cov, forecast.cov], cov, 1e-11)


def test_the_simulator_has_the_models_moments():
    model = plant(P0)
    x, y = model.simulate(40_000, seed=1)
    A, B, C, D = map(stacked, "ABCD")
    X = model.steady_second_moment()
    # The next state and this observation share their noise; without that, 0.05 + 0.056 is missing.
    shared = sum(a @ X @ c.T + b @ d.T for a, b, c, d in zip(A, B, C, D, strict=True))
    for samples, expected in ((x[:, :, None] * x[:, None], X), (x[1:] * y[:-1], shared[:, 0])):
        batches = samples[-39_000:].reshape(100, 390, *expected.shape).mean(axis=1)
        assert (np.abs(batches.mean(axis=0) - expected) < 4 * batches.std(axis=0) / 10).all()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).simulate(9, seed=1)[1], y[:9])


@pytest.mark.parametrize(
    "build",
    [
        lambda: RobustKalmanFilter(plant(VERTICES), L=[1, 0]),
        lambda: RobustKalmanFilter(plant(VERTICES), horizon=2),
        lambda: HInfinityFilter(motes.models.local_trend(initial_std=1), 3),
    ],
)
def test_every_way_through_a_series_gives_the_same(build, tmp_path):
    y = np.array([1.0, NAN, -2, 0.5, 3, 1])
    whole, stepper, halves = build().run(y), build(), build()
    for k in range(3):
        assert stepper.step(y[k]) == whole.log_likelihoods[k]
        if k:
            halves.predict()
        halves.update(y[k])
        np.testing.assert_array_equal([stepper.mean, halves.mean], whole.mean[[k, k]])
    assert not whole.gain[1].any()
    np.testing.assert_array_equal(stepper.forecast(1).observation_cov[0], whole.innovation_cov[3])
    stepper.save(tmp_path / "filter")
    for twin in (motes.load(tmp_path / "filter"), pickle.loads(pickle.dumps(halves))):
        rest = twin.run(y[3:], resume=True)
        np.testing.assert_array_equal(rest.mean, whole.mean[3:])
        np.testing.assert_array_equal(rest.cov, whole.cov[3:])
    with pytest.raises(ValueError, match=r"smooth"):
        stepper.smooth(y)
    np.testing.assert_array_equal(stepper.mean, whole.mean[2])


@pytest.mark.parametrize(
    "build", [RobustKalmanFilter, lambda model: HInfinityFilter(model, np.inf)]
)
def test_hard_updates(build):
    d, eye = 1e-9, np.eye(3)
    model = motes.LinearModel(eye, [[1, 1, 1], [1, 1, 1 + d]], eye, d**2 * np.eye(2), [0] * 3, eye)
    close(8 * build(model).run([[0, 0]]).cov, [5, -3, -2, -3, 5, -2, -2, -2, 4], 1e-5)
    exact = build(motes.LinearModel(eye, [1, 0.3, 2], 0 * eye, 0, [0] * 3, eye))
    assert exact.run([3, 3]).log_likelihoods[1] == 0
    with pytest.raises(motes.FilterError, match=r"row 2: .*contradicts"):
        exact.step(4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plant(np.eye(3)), r"P0 has shape \(3, 3\); \(2, 2\)"),
        (lambda: plant(-P0), "P0 must be positive"),
        (lambda: plant(P0, [{"C": [1, 2, 3]}]), r"terms\[0\]\['C'\] has shape \(3,\)"),
        (lambda: plant(P0, [{"F": 1}]), "the keys are"),
        (lambda: plant(VERTICES).simulate(5), "vertex is needed"),
        (lambda: RobustKalmanFilter(plant(P0), L=[1, 0, 0]), r"L has shape \(3,\)"),
        (lambda: RobustKalmanFilter(plant(VERTICES), vertex_weights=[1, 1, 0]), "sum to 1"),
        (lambda: design(MultiplicativeNoiseModel(**PLANT | {"A": [P0]}, P0=P0)), "stack of 1"),
        (lambda: HInfinityFilter(motes.models.local_level(), 0), "gamma must be above 0"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def disturbance_maps(count):
    """The first state and the observations of the linear plant, for each unit disturbance."""
    F, H = LINEAR["F"], LINEAR["H"]
    P, Q, R = (np.linalg.cholesky(LINEAR[name]) for name in ("P0", "Q", "R"))
    x, states, seen = np.zeros((2, 4 * count)), [], []
    for k in range(count):
        x = F @ x + (Q if k else P) @ np.eye(2, 4 * count, 4 * k)
        states.append(x)
        seen.append(H @ x + R @ np.eye(2, 4 * count, 4 * k + 2))
    return np.array(states), np.array(seen)


def test_h_infinity_keeps_its_bound_down_to_the_least_possible_one():
    states, seen = disturbance_maps(8)
    model = motes.LinearModel(**LINEAR | {"x0": [0, 0]})
    # Arveson's distance formula: no causal filter does better, whatever its form.
    least = max(
        np.linalg.norm(states[:k, 0] @ linalg.null_space(np.vstack(seen[:k])), 2)
        for k in range(1, 9)
    )

    def errors(gamma):
        cautious = HInfinityFilter(model, gamma, L=[1, 0])
        results = [cautious.run(seen[:, :, index]) for index in range(32)]
        left = np.stack([result.mean for result in results], axis=2) - states
        close(results[0].cov, left @ left.transpose(0, 2, 1), 1e-10)
        return np.linalg.norm(left[:, 0], 2)

    assert errors(1.0001 * least) < 1.0001 * least < 0.95 * errors(np.inf)
    with pytest.raises(motes.FilterError, match=r"no filter can keep the bound.*raise gamma"):
        errors(0.9999 * least)


@pytest.mark.parametrize("shown", [None, 2])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (4, 2), (6, 5)])
def test_gains_that_settle_and_are_stirred_again_follow_the_textbook(n, m, shown):
    rng = np.random.default_rng(n)
    F, H = 0.4 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n))
    L = np.eye(n) if shown is None else 0.5 * rng.normal(size=(shown, n))
    y, Q = rng.normal(size=(150, m)), np.where(np.arange(150) < 100, 1, 0.5)[:, None, None]
    y[50, 0] = NAN
    model = motes.LinearModel(F, H, Q * np.eye(n), np.eye(m), np.zeros(n), np.eye(n))
    cautious, x, P, means = HInfinityFilter(model, 3, L=L), np.zeros(n), np.eye(n), []
    for k, seen in enumerate(~np.isnan(y)):
        x, P = (F @ x, F @ P @ F.T + Q[k] * np.eye(n)) if k else (x, P)
        information = np.linalg.inv(P) + H[seen].T @ H[seen]
        x = x + np.linalg.solve(information, H[seen].T @ (y[k] - H @ x)[seen])
        P = np.linalg.inv(information - seen.any() * L.T @ L / 9)
        means.append(x)
    close(cautious.run(y).mean, means, 1e-12)
    robust, exact = RobustKalmanFilter(model, L=L), motes.KalmanFilter(model).smooth(y)
    for name in ("mean", "cov", "log_likelihoods"):
        close(getattr(robust.smooth(y), name), getattr(exact, name), 1e-12)
    for subject in (cautious, robust):
        whole = subject.run(y)
        subject.run(y[:90])
        rest = pickle.loads(pickle.dumps(subject)).run(y[90:], resume=True)
        for name in ("mean", "cov", "gain", "log_likelihoods"):
            np.testing.assert_array_equal(getattr(rest, name), getattr(whole, name)[90:])
