"""The switching filter, against every sequence of modes and against IMM written out plainly."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import special, stats

import motes
from conformance.subjects import PLANT, Y, unit_model
from motes import SwitchingKalmanFilter
from oracles import joint_gaussian

NAN = np.nan
MODES = [
    PLANT,
    PLANT | {"F": -PLANT["F"].T, "Q": np.diag([4.0, 0]), "R": 0.2 * PLANT["R"], "x0": np.zeros(2)},
]
MODELS = [motes.LinearModel(**mode) for mode in MODES]
SWITCHES, INITIAL = np.array([[0.8, 0.2], [0.4, 0.6]]), np.array([0.3, 0.7])


def build(**options):
    return SwitchingKalmanFilter(MODELS, SWITCHES, initial_probabilities=INITIAL, **options)


def moments(weights, means, covs):
    mean = np.tensordot(weights, means, 1)
    offsets = means - mean
    return mean, np.tensordot(weights, covs + offsets[..., None] * offsets[..., None, :], 1)


def enumerated(y):
    """The smoothed means, covariances and chances of mode 1, and the evidence."""
    paths, answers = np.array(list(itertools.product((0, 1), repeat=len(y)))), []
    for path in paths:
        matrices = {name: [MODES[mode][name] for mode in path] for name in "FHQR"}
        start = MODES[path[0]]
        answers.append(joint_gaussian(y, **matrices, x0=start["x0"], P0=start["P0"], smooth=True))
    means, covs, fits = map(np.array, zip(*answers, strict=True))
    chances = INITIAL[paths[:, 0]] * SWITCHES[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    scores = fits.sum(axis=1) + np.log(chances)
    weights = special.softmax(scores)
    return *moments(weights, means, covs), weights @ paths, special.logsumexp(scores)


@pytest.mark.parametrize("method", ["merge", "prune"])
def test_enough_hypotheses_equal_full_enumeration(method):
    exact = build(method=method, n_hypotheses=32)
    filtered, smoothed = exact.run(Y), exact.smooth(Y)
    for k in range(6):
        mean, cov, second, evidence = enumerated(Y[: k + 1])
        np.testing.assert_allclose(filtered.mean[k], mean[k], atol=1e-11)
        np.testing.assert_allclose(filtered.cov[k], cov[k], atol=1e-11)
        np.testing.assert_allclose(filtered.mode_probabilities[k], [1 - second[k], second[k]])
        assert filtered.log_likelihoods[: k + 1].sum() == pytest.approx(evidence, abs=1e-11)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-11)
    np.testing.assert_allclose(smoothed.cov, cov, atol=1e-11)
    np.testing.assert_allclose(smoothed.mode_probabilities[:, 1], second, atol=1e-11)
    exact.run(Y[:3])
    forecast, (mean, cov, *_) = exact.forecast(2), enumerated(np.r_[Y[:3], np.full((2, 2), NAN)])
    np.testing.assert_allclose(forecast.cov, cov[3:], atol=1e-11)
    np.testing.assert_allclose(forecast.observation_mean, mean[3:] @ PLANT["H"].T, atol=1e-11)


def test_more_hypotheses_come_closer_and_merging_beats_pruning():
    def miss(y, **options):
        return np.abs(build(**options).run(y).mean - build(n_hypotheses=2048).run(y).mean).max()

    series = [MODELS[0].simulate(12, seed=seed)[1] for seed in range(10)]
    merged, pruned = (
        np.mean([[miss(y, method=method, n_hypotheses=k) for k in (2, 16, 128)] for y in series], 0)
        for method in ("merge", "prune")
    )
    assert pruned[0] > 3 * pruned[1] > 9 * pruned[2] > 0
    assert merged[0] > 30 * merged[1] > 900 * merged[2] > 0
    assert (merged < pruned / 3).all()


def test_imm_equals_the_textbook():
    y = MODELS[1].simulate(20, seed=2)[1]
    result, chances = build(method="imm").run(y), INITIAL.copy()
    means, covs = (np.array([mode[name] for mode in MODES]) for name in ("x0", "P0"))
    for k in range(20):
        if k:
            joint = chances[:, None] * SWITCHES
            chances = joint.sum(axis=0)
            mixed = [moments(shares, means, covs) for shares in (joint / chances).T]
        predictions = []
        for j, mode in enumerate(MODES):
            F, H, Q, R = (mode[name] for name in "FHQR")
            x, P = (F @ mixed[j][0], F @ mixed[j][1] @ F.T + Q) if k else (means[j], covs[j])
            predictions.append((H @ x, H @ P @ H.T + R))
            gain = P @ H.T @ np.linalg.inv(predictions[j][1])
            means[j], covs[j] = x + gain @ (y[k] - H @ x), P - gain @ H @ P
        seen, spread = moments(chances, *map(np.array, zip(*predictions, strict=True)))
        np.testing.assert_allclose(result.innovation_cov[k], spread)
        assert result.nis[k] == pytest.approx((y[k] - seen) @ np.linalg.solve(spread, y[k] - seen))
        chances = chances * [stats.multivariate_normal.pdf(y[k], *it) for it in predictions]
        chances /= chances.sum()
        np.testing.assert_allclose(result.mode_probabilities[k], chances)
        np.testing.assert_allclose(result.cov[k], moments(chances, means, covs)[1])


def test_likelihoods_that_underflow():
    far = [unit_model(P0=0, x0=np.sqrt(2 * depth - np.log(2 * np.pi))) for depth in (1000, 1001)]
    result = SwitchingKalmanFilter(far, 0.1).run([0.0])
    np.testing.assert_allclose(result.mode_probabilities, [[0.731059, 0.268941]], atol=1e-6)
    assert result.log_likelihood == pytest.approx(-1000 + np.log((1 + np.exp(-1)) / 2))
    # A mode that was all but ruled out can still come back.
    stuck = SwitchingKalmanFilter([unit_model(P0=0, Q=0, x0=x) for x in (0, 60)], 0)
    assert stuck.run([0, 60, 60]).mode_probabilities[:, 1] == pytest.approx([0, 0.5, 1])


@pytest.mark.parametrize(
    "options", [{}, {"method": "imm"}, {"method": "prune"}, {"rule": "unscented"}]
)
def test_a_manoeuvre_is_found_among_nonlinear_modes(options, tmp_path):
    def mode(rate):
        def transition(x, step):
            moved = [x[0] + np.cos(x[2]), x[1] + np.sin(x[2]), x[2] + rate]
            return motes.Normal(moved, [0.02, 0.02, 0.01])

        start = motes.Normal([0, 0, np.pi], 0.1)
        return motes.Model(start, transition, lambda x, step: motes.Normal(x[:2], 0.2), angles=[2])

    turning = np.arange(200) // 25 % 2
    heading = np.pi + np.cumsum(np.pi / 12.5 * turning)
    path = np.cumsum(np.r_[[[0, 0]], np.c_[np.cos(heading), np.sin(heading)][:-1]], axis=0)
    truth, y = np.c_[path, heading], path + 0.2 * np.random.default_rng(1).normal(size=path.shape)
    tracker = SwitchingKalmanFilter([mode(0), mode(np.pi / 12.5)], 0.04, **options)
    filtered, smoothed = tracker.run(y), tracker.smooth(y)
    assert 0.85 < np.mean(filtered.mode == turning) < np.mean(smoothed.mode == turning)
    errors = [np.sqrt(np.mean(it.errors(truth) ** 2, axis=0)) for it in (filtered, smoothed)]
    assert (errors[1] < errors[0]).all()
    assert errors[0].max() < 0.2
    tracker.run(y[:90])
    tracker.save(tmp_path / "filter")
    for twin in (motes.load(tmp_path / "filter"), pickle.loads(pickle.dumps(tracker))):
        twin.predict()
        twin.update(y[90])
        np.testing.assert_allclose(twin.mode_probabilities, filtered.mode_probabilities[90])
    rest = tracker.run(y[90:], resume=True)
    np.testing.assert_array_equal(rest.mode_probabilities, filtered.mode_probabilities[90:])


def test_an_exact_measurement_rules_a_mode_out():
    certain = SwitchingKalmanFilter([unit_model(P0=0, Q=0, R=0, x0=x) for x in (0, 1)], 0)
    assert certain.run([1]).mode_probabilities.tolist() == [[0, 1]]
    with pytest.raises(motes.FilterError, match=r"row 1: in mode 1, .*contradicts"):
        certain.step(0)


def test_a_mode_may_ignore_the_inputs():
    pushed = SwitchingKalmanFilter([unit_model(), unit_model(B=1)], 0.5)
    assert pushed.run([NAN, NAN], inputs=[0, 4]).mean[1, 0] == pytest.approx(2)
    with pytest.raises(ValueError, match="inputs is needed"):
        pushed.run([0.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": [MODELS[0], motes.models.constant_velocity()]}, "n_states=4.*largest state"),
        ({"switch_probabilities": SWITCHES.T}, "each row of switch_probabilities must sum to 1"),
        ({"switch_probabilities": 1.5}, "between 0 and 1"),
        ({"switch_probabilities": np.eye(3)}, r"\(3, 3\); \(2, 2\)"),
        ({"initial_probabilities": [0.5, NAN]}, "initial_probabilities must lie"),
        ({"n_hypotheses": 1}, "n_hypotheses must be at least 2"),
        ({"n_hypotheses": 4, "method": "imm"}, "leave n_hypotheses out"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        SwitchingKalmanFilter(**{"models": MODELS, "switch_probabilities": 0.1} | arguments)
