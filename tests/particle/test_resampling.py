"""`motes.resample`: unbiased counts, and what each scheme promises beyond that."""

import numpy as np
import pytest
from scipy import stats

import motes

UNBIASED = ["systematic", "stratified", "multinomial", "residual"]
ALL = [*UNBIASED, "roulette"]


def uneven_weights(count):
    """Skewed, with scattered zeros, a whole block of them if there is room, and one at the end."""
    rng = np.random.default_rng(count)
    weights = (0.3 + rng.exponential(size=count) ** 2) * (rng.random(count) > 0.2)
    weights[256:512], weights[0], weights[-1] = 0, 1, 0
    return weights / weights.sum()


def offspring(weights, method, size, repeats):
    picks = (motes.resample(weights, method, size=size, seed=seed) for seed in range(repeats))
    return np.array([np.bincount(picked, minlength=len(weights)) for picked in picks])


def smallest_p_value(counts, weights, size, method):
    """Of each particle's mean count and of each leading stretch's, corrected for their number."""
    repeats, tested = len(counts), []
    for total in (lambda values: values, lambda values: np.cumsum(values, axis=-1)):
        expected = total(size * weights)
        if method == "systematic":
            # Such a count is its expectation rounded up or down, so its law is known exactly.
            ups = total(counts).sum(axis=0) - repeats * np.floor(expected + 1e-9)
            law = stats.binom(repeats, np.clip(expected - np.floor(expected + 1e-9), 0, 1))
            tested.append(2 * np.minimum(law.cdf(ups), law.sf(ups - 1)))
        else:
            # One rare offspring more or less, which a small sample's variance cannot foresee.
            error = np.sqrt(total(counts).var(axis=0) / repeats + 9 / repeats**2)
            tested.append(2 * stats.norm.sf(np.abs(total(counts).mean(axis=0) - expected) / error))
    return np.min(tested) * np.size(tested)


@pytest.mark.parametrize(("count", "size"), [(5, 5), (257, 257), (900, 100), (900, 3001), (5, 700)])
@pytest.mark.parametrize("method", UNBIASED)
def test_counts_are_unbiased(method, count, size):
    weights = uneven_weights(count)
    counts = offspring(weights, method, size, 2000)
    assert (counts.sum(axis=1) == size).all()
    assert not counts[:, weights == 0].any()
    assert smallest_p_value(counts, weights, size, method) > 1e-3
    if count > 5:
        tilted = weights * np.linspace(0.95, 1.05, count)
        assert smallest_p_value(counts, tilted / tilted.sum(), size, method) < 1e-3


def test_the_same_test_finds_the_wheels_bias():
    weights = np.array([0.7, 0.1, 0.1, 0.05, 0.05])
    assert smallest_p_value(offspring(weights, "roulette", 5, 20_000), weights, 5, "") < 1e-3


def test_the_wheels_bias_stays_small():
    weights = np.full(1000, 0.1 / 950)
    weights[500:550] = 0.9 / 50
    share = offspring(weights, "roulette", 1000, 1000)[:, 500:550].sum(axis=1).mean() / 1000
    assert share == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("method", ["multinomial", "residual"])
def test_independent_draws_have_the_multinomial_variance_across_blocks(method):
    weights, size, repeats = uneven_weights(900), 900, 2000
    stakes = size * weights % 1 if method == "residual" else size * weights
    draws, chance = round(stakes.sum()), stakes[:200].sum() / stakes.sum()
    variance = offspring(weights, method, size, repeats)[:, :200].sum(axis=1).var()
    assert variance == pytest.approx(draws * chance * (1 - chance), rel=4 * np.sqrt(2 / repeats))


@pytest.mark.parametrize("size", [70_000, 300])
def test_each_scheme_keeps_its_bounds_on_a_cloud_large_enough_for_threads(size):
    weights = uneven_weights(50_001)
    expected = size * weights
    picks = {method: motes.resample(weights, method, size=size, seed=1) for method in ALL}
    counts = {method: np.bincount(picks[method], minlength=len(weights)) for method in ALL}
    assert (np.abs(counts["systematic"] - expected) < 1).all()
    assert (np.abs(np.cumsum(counts["stratified"] - expected)) < 1).all()
    assert (counts["residual"] >= np.floor(expected)).all()
    for method in ALL:
        assert (picks[method].dtype, picks[method].shape) == (np.intp, (size,))
        assert weights[picks[method]].all()
        assert method == "roulette" or (np.diff(picks[method]) >= 0).all()


def test_residual_resampling_draws_from_what_is_left_over():
    picks = np.array([motes.resample([4, 2, 1, 1], "residual", seed=seed) for seed in range(2000)])
    assert (picks[:, :3] == [0, 0, 1]).all()
    assert set(picks[:, 3]) == {2, 3}
    assert stats.binomtest(int((picks[:, 3] == 2).sum()), 2000).pvalue > 1e-3


@pytest.mark.parametrize("method", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("unit", [0.1, 5e-324, 1.7e308])
def test_equal_weights_in_any_units_keep_every_particle(method, unit):
    weights = np.append(np.full(1000, unit), 0.0)
    np.testing.assert_array_equal(motes.resample(weights, method, size=1000), np.arange(1000))


@pytest.mark.parametrize("method", ALL)
def test_a_call_does_not_depend_on_those_before_it(method):
    weights = uneven_weights(300)
    first = motes.resample(weights, method, seed=1)
    motes.resample(np.ones(5000), method, size=7000)
    np.testing.assert_array_equal(motes.resample(np.repeat(weights, 2)[::2], method, seed=1), first)
    assert motes.resample(weights, method, size=0).shape == (0,)


@pytest.mark.parametrize("place", [0, 255, 256, 599])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e-300])
def test_a_bad_weight_is_named(place, bad):
    weights = np.ones(600)
    weights[place] = bad
    with pytest.raises(ValueError, match=rf"weights\[{place}\] is {bad}"):
        motes.resample(weights)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.0, -0.0],), "all zero"),
        (([],), r"shape \(0,\)"),
        (([[1.0]],), r"shape \(1, 1\)"),
        (([1.0], "wheel"), "method must be one of"),
    ],
)
def test_other_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        motes.resample(*arguments)
