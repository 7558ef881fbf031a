"""`Recovery` and `AdaptiveCount`, against the exact filter of a walk that can jump."""

import pickle

import numpy as np
import pytest
from scipy import stats

import motes
from oracles import grid_filter

JUMP, PRIOR_STD, STEP_STD, NOISE_STD = 0.02, 4.0, 0.3, 0.5
#: A doubtful jump at row 4, a gap, and a sure one at row 8.
Y = np.array([0.5, 0.7, 0.4, 0.6, 2.9, 2.7, np.nan, 3.0, -5.0, -5.2, -4.9, -5.1])


def walk(noise=lambda x: motes.Normal(x, NOISE_STD)):
    return motes.Model(
        motes.Normal(0, PRIOR_STD), lambda x, step: motes.Normal(x, STEP_STD), lambda x, _: noise(x)
    )


def batch_walk():
    return motes.BatchModel(
        lambda count, step: step.rng.normal(0, PRIOR_STD, (count, 1)),
        lambda x, step: step.rng.normal(x, STEP_STD),
        lambda x, y, step: stats.norm.logpdf(y[0], x[:, 0], NOISE_STD),
        n_states=1,
        n_observed=1,
    )


def exact(jump=JUMP, destination=(0, PRIOR_STD)):
    def transition(new, old, k):
        stays = stats.norm.pdf(new, old, STEP_STD)
        return (1 - jump) * stays + jump * stats.norm.pdf(new, *destination)

    return grid_filter(
        np.linspace(-24, 24, 481),
        stats.norm(0, PRIOR_STD).pdf,
        transition,
        lambda y, x: stats.norm.pdf(y, x, NOISE_STD),
        Y,
    )


def recovering(kind=motes.ParticleFilter, model=None, count=20_000, *, seed=1, **options):
    options = {"recovery": motes.Recovery(JUMP)} | options
    return kind(model or walk(), count, seed=seed, **options)


def guide(x, y, step):
    return motes.Normal(0.75 * x + 0.25 * y, 0.35)


def standard_scores(build, answer):
    """Of the means and the row log-likelihoods, averaged over 30 seeds."""
    runs = [build(seed=seed).run(Y) for seed in range(30)]
    values = np.array([[*run.mean[:, 0], *run.log_likelihoods] for run in runs])
    errors = values.mean(axis=0) - [*answer[0], *answer[2]]
    return np.abs(errors) / (stats.sem(values) + 1e-9)


ADAPTIVE = motes.AdaptiveCount(0.1, min_particles=3000)
VARIANTS = {
    "bootstrap": {},
    "few jumpers": {"recovery": motes.Recovery(JUMP, share=0.03)},
    "many jumpers": {"recovery": motes.Recovery(JUMP, share=0.5), "resampling": "residual"},
    "adaptive": {"adaptive_count": ADAPTIVE},
    "guided": {"proposal": guide},
    "auxiliary": {"kind": motes.AuxiliaryParticleFilter, "adaptive_count": ADAPTIVE},
    "regularized": {"kind": motes.RegularizedParticleFilter, "bandwidth_scale": 0.05},
    "batch": {"model": batch_walk(), "adaptive_count": ADAPTIVE},
}
each_variant = pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)


@each_variant
def test_it_is_the_filter_of_the_model_with_jumps(options):
    def build(seed):
        return recovering(seed=seed, **options)

    assert standard_scores(build, exact()).max() < 4.5


def test_that_check_tells_a_tenth_more_jumps_apart():
    assert standard_scores(recovering, exact(1.1 * JUMP)).max() > 10


@pytest.mark.parametrize("given", [motes.Normal(-1, 3), lambda step: motes.Normal(-1, 3)])
def test_a_destination_replaces_the_prior(given):
    def build(seed):
        return recovering(seed=seed, recovery=motes.Recovery(JUMP, destination=given))

    assert standard_scores(build, exact(destination=(-1, 3))).max() < 4.5


def test_the_alarm_and_the_count_rise_at_a_jump_and_fall_again():
    y = [0.5] * 8 + [-5.0] * 12
    result = recovering(adaptive_count=motes.AdaptiveCount(0.25)).run(y)
    assert result.alarm[:8].max() < 0.01 < 0.99 < result.alarm[8] and result.alarm[-1] < 0.01
    assert result.n_particles[8] > 19_900 and result.n_particles[[7, -1]].max() < 1000
    assert motes.ParticleFilter(walk()).run(y[:3]).alarm is None


def test_predict_and_update_raise_the_same_alarm_as_a_step():
    stepped, halved = recovering(), recovering()
    stepped.run(Y[:3])
    halved.run(Y[:3])
    stepped.step(0.9)
    halved.predict()
    halved.update(0.9)
    assert halved.alarm == pytest.approx(stepped.alarm, rel=1e-9)
    assert halved.mean == pytest.approx(stepped.mean, rel=1e-9)


@each_variant
def test_threads_stepping_and_checkpoints_change_nothing(options, tmp_path):
    whole = recovering(threads=1, **options).run(Y)
    tracker = recovering(threads=3, **options)
    for row, y in enumerate(Y):
        assert tracker.step(y) == whole.log_likelihoods[row]
        now = tracker.mean[0], tracker.alarm, len(tracker.particles)
        assert now == (whole.mean[row, 0], whole.alarm[row], whole.n_particles[row])
        if "model" not in options:
            tracker.save(tmp_path / "filter")
            copies = motes.load(tmp_path / "filter"), pickle.loads(pickle.dumps(tracker))
            tracker = copies[row % 2]


def test_a_row_that_only_a_jump_explains_is_taken_and_a_failed_one_loses_nothing():
    model = walk(lambda x: motes.Uniform(x - 0.2, x + 0.2))
    options = {"recovery": motes.Recovery(share=1e-4), "adaptive_count": motes.AdaptiveCount(0.1)}
    tracker, untroubled = (recovering(model=model, **options) for _ in range(2))
    for each in (tracker, untroubled):
        each.run([0.0, 0.1, 0.0])
    with pytest.raises(motes.FilterError, match=r"row 3.*impossible"):
        tracker.step(100.0)
    assert tracker.step(7.0) == untroubled.step(7.0)
    assert tracker.mean == pytest.approx(7.0, abs=0.1)
    np.testing.assert_array_equal(tracker.particles, untroubled.particles)


@pytest.mark.filterwarnings("ignore::motes.MotesWarning")
@pytest.mark.parametrize("count", [2, 3, 17, 255, 256, 257, 285, 513])
@pytest.mark.parametrize("kind", [motes.ParticleFilter, motes.AuxiliaryParticleFilter])
def test_the_jumpers_hold_their_probability_wherever_their_block_begins(kind, count):
    recovery = motes.Recovery(0.25, destination=motes.Uniform(100, 101))
    tracker = recovering(kind, count=count, recovery=recovery)
    tracker.run([np.nan, np.nan])
    assert tracker.weights[tracker.particles[:, 0] >= 100].sum() == pytest.approx(0.25)


def plane():
    def spread(x, step):
        return motes.Normal(x, [0.5, 0.3, 100.0])

    return motes.Model(motes.Normal([0, 0, 0], 3), spread, lambda x, step: motes.Normal(x[:2], 1))


def test_the_count_is_foxs_bound_for_the_occupied_bins():
    rule = motes.AdaptiveCount([0.5, 0.25, np.inf], min_particles=10, error=0.05, confidence=0.95)
    tracker = motes.ParticleFilter(plane(), 50_000, threshold=1, adaptive_count=rule, seed=1)
    tracker.step([0, 0])
    for y in ([0, 0], [0.5, 0], [np.nan] * 2, [np.nan] * 2, [1, 1]):
        bins = len(np.unique(np.floor(tracker.particles[:, :2] / [0.5, 0.25]), axis=0))
        tracker.step(y)
        assert len(tracker.weights) == pytest.approx(stats.chi2.ppf(0.95, bins - 1) / 0.1, abs=2)


def test_the_count_stays_between_its_ends_and_grows_in_a_gap():
    rule = motes.AdaptiveCount([0.1, 0.1, np.inf], min_particles=700)
    y = np.zeros((40, 2))
    y[6:] = np.nan
    counts = motes.ParticleFilter(plane(), 300_000, adaptive_count=rule, seed=1).run(y).n_particles
    assert counts[0] == 300_000 >= counts[-1] > 2 * counts[6]
    coarse = motes.AdaptiveCount(1e9, min_particles=700)
    result = motes.ParticleFilter(plane(), 5000, adaptive_count=coarse, seed=1).run(y[:3])
    assert result.n_particles.tolist() == [5000, 700, 700]


def test_an_adaptive_filter_smooths():
    y = Y[:4]
    tracker = motes.ParticleFilter(walk(), 50_000, adaptive_count=ADAPTIVE, seed=1)
    smoothed = tracker.smooth(y)
    means, variances, _ = grid_filter(
        np.linspace(-20, 20, 801),
        stats.norm(0, PRIOR_STD).pdf,
        lambda new, old, k: stats.norm.pdf(new, old, STEP_STD),
        lambda y, x: stats.norm.pdf(y, x, NOISE_STD),
        y,
        smooth=True,
    )
    assert smoothed.n_particles[-1] < 5000
    assert (abs(smoothed.mean[:, 0] - means) < 5 * np.sqrt(variances / smoothed.diversity)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: motes.AdaptiveCount(0), "bin_size must be a positive"),
        (lambda: motes.AdaptiveCount([1, np.nan]), "bin_size must be a positive"),
        (lambda: motes.AdaptiveCount(1, error=0), "error must be above 0"),
        (lambda: motes.Recovery(1), "probability must be below 1"),
        (lambda: motes.Recovery(share=0.9), "share must be at most 0.5"),
        (lambda: recovering(adaptive_count=motes.AdaptiveCount([1, 1])), r"shape \(2,\)"),
        (lambda: recovering(count=100, adaptive_count=ADAPTIVE), "min_particles=3,000 is above"),
        (lambda: recovering(count=1), "at least 2"),
        (lambda: recovering(threshold=0), "threshold must be above 0"),
        (lambda: recovering(recovery=True), r"motes.Recovery\(...\)"),
        (lambda: recovering(recovery=motes.Recovery(destination=[1, 2])), "gives 2 states"),
        (lambda: recovering(recovery=motes.Recovery(destination=lambda s: s.u[0])), r"u\[0\]"),
        (lambda: recovering().smooth(Y), "cannot smooth"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_destination_that_fails_is_named():
    recovery = motes.Recovery(destination=lambda step: motes.Normal(np.sqrt(2 - step.k), 1))
    with pytest.raises(motes.FilterError, match="row 3: in a jump, the destination gives NaN"):
        recovering(recovery=recovery).run(Y)
