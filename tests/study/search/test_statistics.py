import numpy as np
import pytest
from scipy import stats

from study.search.statistics import paired_ratio


def verdicts(seeds, factor, noise, count=4000):
    random = np.random.default_rng(seeds)
    shared = random.normal(-8, 1.0, (count, 1, seeds))
    errors = np.exp(shared + noise(random, (count, 2, seeds)))
    return [paired_ratio(factor * mine, theirs).verdict for mine, theirs in errors]


def normal(random, shape):
    return random.normal(0, 0.5, shape)


def skewed(random, shape):
    return random.gumbel(0, 0.5, shape)


@pytest.mark.parametrize("noise", [normal, skewed])
@pytest.mark.parametrize("seeds", [2, 3, 6, 20])
def test_with_no_true_difference_one_is_claimed_one_time_in_twenty(seeds, noise):
    assert 0.035 < np.mean([verdict in ("better", "worse") for verdict in verdicts(seeds, 1.0, noise)]) < 0.065


def test_a_large_true_difference_is_found():
    assert verdicts(6, 0.2, normal).count("better") > 0.97 * 4000
    assert verdicts(6, 5.0, normal).count("worse") > 0.97 * 4000


def test_the_interval_is_students():
    mine, theirs = np.array([1.0, 2.0, 1.5, 3.0]), np.array([2.0, 2.5, 4.0, 3.5])
    ratio = paired_ratio(mine, theirs)
    assert np.log([ratio.low, ratio.high]) == pytest.approx(
        stats.ttest_rel(np.log(mine), np.log(theirs)).confidence_interval()
    )


def test_one_seed_or_equal_errors_decide_nothing():
    assert paired_ratio([1e-6], [1.0]).verdict == "not distinguishable with 1 seed"
    assert paired_ratio([0.0, 0.0], [0.0, 0.0]).verdict == "not distinguishable with 2 seeds"
