"""Statistics over seeds and levels, after Agarwal and others, "Deep Reinforcement Learning at the
Edge of the Statistical Precipice" (2021).

A learner's efficiencies come as an array for each level, with an entry for each seed. Each level
weighs the same. Resampling is seeded, so the same runs always give the same figures.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from mfgym.problem import Array

CONFIDENCE = 0.95
RESAMPLES = 2000

ByLevel = Sequence[Array]


class Estimate(NamedTuple):
    value: float
    interval: tuple[float, float] | None  # None if a level has one seed, which shows no spread


class Improvement(NamedTuple):
    probability: Estimate  # that a run of the first beats one of the second, on the same level
    is_significant: bool  # whether the seeds tell the two apart


def interquartile_mean(efficiencies: ByLevel) -> Estimate:
    """The mean of the middle half of all runs, with a stratified bootstrap interval."""
    counts = [len(seeds) for seeds in efficiencies]
    weights = np.repeat([1 / (count * len(counts)) for count in counts], counts)
    # As if the seeds were repeated to one number on all levels, and whole runs left out.
    repeated = math.lcm(*counts) * len(counts)
    left_out = repeated // 4 / repeated

    def of(levels: ByLevel) -> Array:
        runs = np.concatenate(levels, axis=-1)
        order = runs.argsort(axis=-1)
        ends = weights[order].cumsum(axis=-1).clip(left_out, 1 - left_out)
        kept = np.diff(ends, axis=-1, prepend=left_out)
        return np.average(np.take_along_axis(runs, order, axis=-1), axis=-1, weights=kept)

    rng = np.random.default_rng(0)
    interval = None
    if min(map(len, efficiencies)) > 1:
        interval = _percentiles(of([_resampled(seeds, rng) for seeds in efficiencies]))
    return Estimate(float(of(efficiencies)), interval)


def probability_of_improvement(first: ByLevel, second: ByLevel) -> Improvement:
    """With a stratified bootstrap interval, and a permutation test.

    The test decides, since with few seeds the interval is too narrow: two seeds of one learner beat
    two of its twin one time in six, and then no resample says otherwise.
    """
    rng = np.random.default_rng(0)
    pairs = list(zip(first, second, strict=True))
    value = float(np.mean([_share_won(a, b) for a, b in pairs]))
    interval = None
    if min(map(len, [*first, *second])) > 1:
        shares = [_share_won(_resampled(a, rng), _resampled(b, rng)) for a, b in pairs]
        interval = _percentiles(np.mean(shares, axis=0))
    shuffled = []
    for a, b in pairs:
        mixed = rng.permuted(np.tile(np.r_[a, b], (RESAMPLES, 1)), axis=1)
        shuffled.append(_share_won(mixed[:, : len(a)], mixed[:, len(a) :]))
    is_as_extreme = abs(np.mean(shuffled, axis=0) - 0.5) >= abs(value - 0.5) - 1e-12
    p_value = (is_as_extreme.sum() + 1) / (RESAMPLES + 1)
    return Improvement(Estimate(value, interval), bool(p_value <= 1 - CONFIDENCE))


def median_interval(seeds: int) -> tuple[int, float]:
    """How many seeds to leave out at each end, and how often the rest then cover the true median.

    This holds for any distribution, which matters where one seed in three diverges. Up to 5 seeds
    cannot give `CONFIDENCE`, and their whole range is used.
    """

    def coverage(left_out: int) -> float:
        return 1 - 2 * sum(math.comb(seeds, i) for i in range(left_out + 1)) / 2**seeds

    left_out = 0
    while coverage(left_out + 1) >= CONFIDENCE:
        left_out += 1
    return left_out, coverage(left_out)


def _share_won(first: Array, second: Array) -> Array:
    """Of all pairs of seeds, which lie along the last axis. A tie counts as half."""
    m, n = first.shape[-1], second.shape[-1]
    ranks = rankdata(np.concatenate([first, second], axis=-1), axis=-1)
    return (ranks[..., :m].sum(axis=-1) - m * (m + 1) / 2) / (m * n)


def _resampled(seeds: Array, rng: np.random.Generator) -> Array:
    return rng.choice(seeds, (RESAMPLES, len(seeds)))


def _percentiles(resampled: Array) -> tuple[float, float]:
    low, high = np.quantile(resampled, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
    return float(low), float(high)
