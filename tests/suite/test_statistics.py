"""The scorecard's statistics, against rliable, SciPy and simulation."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.stats import trim_mean

from mfgym.suite.scorecard.entries import entries_of, pairs_of
from mfgym.suite.scorecard.outcomes import Outcome
from mfgym.suite.scorecard.statistics import (
    interquartile_mean,
    median_interval,
    probability_of_improvement,
)


def efficiencies(seeds, levels, rng):
    """(levels, seeds). Levels differ more than seeds do, as in the suite."""
    return np.linspace(0.1, 0.7, levels)[:, None] + 0.3 * rng.random((levels, seeds))


def test_they_are_those_of_rliable():
    metrics = pytest.importorskip("rliable.metrics")
    rng = np.random.default_rng(0)
    first, second = efficiencies(5, 7, rng).round(1), efficiencies(3, 7, rng).round(1)
    assert interquartile_mean(first).value == pytest.approx(metrics.aggregate_iqm(first.T))
    ours = probability_of_improvement(first, second).probability.value
    assert ours == pytest.approx(metrics.probability_of_improvement(first.T, second.T))


def test_the_interval_is_scipys_bootstrap_of_each_levels_seeds():
    levels = efficiencies(6, 5, np.random.default_rng(1))

    def statistic(*samples, axis):
        return stats.trim_mean(np.concatenate(samples, axis=axis), 0.25, axis=axis)

    expected = stats.bootstrap(levels, statistic, method="percentile", random_state=0)
    error = 0.25 * expected.standard_error  # four times that of a 2.5% quantile of 2,000 resamples
    assert interquartile_mean(levels).interval == pytest.approx(
        expected.confidence_interval, abs=error
    )


def test_levels_weigh_the_same_and_one_seed_gives_no_interval():
    assert interquartile_mean([np.zeros(1), np.ones(6)]) == (0.5, None)


@pytest.mark.slow
@pytest.mark.parametrize(("seeds", "levels"), [(1, 9), (2, 1), (3, 3)])
def test_twins_are_seldom_ranked(seeds, levels):
    rng, trials = np.random.default_rng(2), 100
    twins = ([efficiencies(seeds, levels, rng) for _ in range(2)] for _ in range(trials))
    ranked = sum(probability_of_improvement(*pair).is_significant for pair in twins)
    assert ranked <= stats.binom.ppf(0.999, trials, 0.05)


def test_a_learner_is_called_better_only_with_enough_seeds_and_a_real_difference():
    def better(regrets, seeds):
        runs = [
            Outcome("Credit1", name, seed, regret * (1 + seed / 100))
            for name, regret in zip("ab", regrets, strict=True)
            for seed in range(seeds)
        ]
        (pair,) = pairs_of(entries_of(runs))
        return pair.better

    assert [better((0.5, 0.1), seeds) for seeds in (3, 5)] == [None, "b"]
    assert better((1e-9, 1e-12), 5) is better((1e9, 1e12), 5) is None


@pytest.mark.parametrize("seeds", [2, 3, 5, 6, 10, 30])
def test_the_interval_over_seeds_is_the_narrowest_that_covers_the_median(seeds):
    left_out, coverage = median_interval(seeds)
    assert coverage == pytest.approx(1 - 2 * stats.binom.cdf(left_out, seeds, 0.5))
    assert (coverage >= 0.95) == (seeds > 5)
    assert 2 * stats.binom.cdf(left_out + 1, seeds, 0.5) > 0.05


def test_uneven_seeds_weigh_as_if_they_were_repeated_and_need_no_such_memory():
    rng = np.random.default_rng(0)
    for _ in range(20):
        levels = [rng.random(count) for count in rng.integers(1, 7, rng.integers(1, 5))]
        repeated = [np.repeat(seeds, math.lcm(*map(len, levels)) // len(seeds)) for seeds in levels]
        expected = trim_mean(np.concatenate(repeated), 0.25)
        assert interquartile_mean(levels).value == pytest.approx(expected, rel=1e-12)
    primes = 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59
    assert interquartile_mean([np.full(count, 0.5) for count in primes]).value == pytest.approx(0.5)
