import numpy as np
import pytest
from scipy import stats

import jaxmcad as mcad
from jaxmcad.metrics import ledger, paired, times

KINDS = {  # Each draws errors among 20 cases, at the mean rate p.
    "single": lambda rng, p, size: rng.binomial(20, p, size),
    "bursts": lambda rng, p, size: (rng.random(size) < 4 * p) * rng.binomial(20, rng.beta(0.7, 2.1, size)),
    "whole trials": lambda rng, p, size: (rng.random(size) < p) * 20,
    "real values": lambda rng, p, size: 20 * p * rng.lognormal(-0.5, 1, size),
    "both signs": lambda rng, p, size: 20 * p * (1 + 3 * rng.standard_t(4, size)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trials", [30, 300])
def test_the_interval_covers_the_truth_from_sparse_errors_to_dense_ones(kind, trials):
    """In some trials the detectors agree, and in the others they err independently."""
    rng, size = np.random.default_rng(0), (1000, trials)
    for first, second, agreeing in (
        (1e-3, 0, 0),
        (3e-3, 1e-3, 0.5),
        (0.02, 0.005, 0.9),
        (0.2, 0.1, 0.99),
        (0.2, 0.1, 0),
    ):
        mine, theirs = (KINDS[kind](rng, rate, size) for rate in (first, second))
        theirs = np.where(rng.random(size) < agreeing, mine, theirs)
        runs = np.stack([np.stack([each, np.full(size, 20.0)], -1) for each in (mine, theirs)], 1)
        _, low, high = np.array([paired.difference(*run) for run in runs]).T
        truth = (first - second) * (1 - agreeing)
        assert np.mean((low <= truth) & (truth <= high)) >= 0.93


def test_with_many_dense_trials_it_is_students_interval_for_pairs():
    first, second = np.random.default_rng(0).normal(size=(2, 100_000)) + [[0.3], [0]]
    found = paired.difference(*(np.c_[each, np.ones(len(each))] for each in (first, second)))
    expected = stats.ttest_rel(first, second).confidence_interval()
    np.testing.assert_allclose(found, [np.mean(first - second), *expected], atol=5e-5)


def study_of(truth, **scores):
    return mcad.Study(tuple(mcad.ErrorCurve.from_scores(each, truth, name) for name, each in scores.items()), {})


def test_a_small_gain_shows_although_the_intervals_overlap():
    rng, truth = np.random.default_rng(0), np.tile(np.arange(40) < 5, (1000, 1))
    ours = rng.normal(size=truth.shape) + 2.5 * truth
    theirs = ours - 0.03 * truth
    study = study_of(truth, ours=ours, theirs=theirs)
    misses = [(np.argsort(-each)[:, :5] >= 5).mean(1) for each in (ours, theirs)]
    found, (first, second) = study.compare("ours", "theirs", "top_k_miss"), (c.top_k_miss for c in study.curves)
    np.testing.assert_array_equal(study.curve("ours").by_trial("top_k_miss"), misses[0])
    assert found.estimate == pytest.approx(first.estimate - second.estimate)
    assert found[3:] == (np.sum(misses[0] < misses[1]), 0, 1000) and f"lower in {found.wins}" in str(found)
    assert first.high > second.low and found.high < 0 and 3 * (found.high - found.low) < first.high - first.low
    back = study.compare("theirs", "ours", "top_k_miss")
    assert (-back.high, back.losses) == (found.low, found.wins)


def test_detectors_that_never_err_may_still_differ_and_one_trial_says_nothing():
    truth = np.tile([1, 0, 0], (100, 1))
    assert 0.03 < study_of(truth, a=truth, b=truth).compare("a", "b", "missed_detection").high < 0.04
    assert study_of(truth[:1], a=truth[:1], b=1 - truth[:1]).compare("a", "b", "top_k_miss") == (-1, -1, 1, 1, 0, 1)


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("equal_error_rate", "no sum"),
        ("other", "not recorded"),
        ("false_alarm", "no decisions"),
        ("top_k_miss", "No trial"),
    ],
)
def test_what_cannot_be_compared_is_refused(metric, message):
    with pytest.raises(ValueError, match=message):
        study_of(np.zeros((3, 2)), a=np.full((3, 2), 7), b=np.zeros((3, 2))).compare("a", "b", metric)


@pytest.mark.parametrize("seed", range(5))
def test_values_come_back_whatever_the_batches_and_gaps(seed, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_TRIALS", 9000)
    rng, values = np.random.default_rng(seed), ledger.Values()
    terms, ends = rng.normal(size=(10_000, 2)), np.sort(rng.integers(10_000, size=12))
    for start, stop in zip([0, *ends], [*ends, 10_000], strict=True):
        if rng.random() < 0.3:
            terms[start:stop] = np.nan
        else:
            values = ledger.Values.from_blocks(values.plus(start, terms[start:stop]).all_blocks())
    np.testing.assert_array_equal(values.terms(10_000), terms[:9000])


def test_a_time_leaves_out_padding_and_first_calls_and_counts_a_call_once():
    calls = np.array([2.0, 2.2, 1.9, 2.1])
    terms = np.r_[[[np.nan, 1]] * 5, [[900, 0]], np.c_[np.repeat(calls, 50), np.ones(200)]]
    margin = stats.t.ppf(0.975, 3) * stats.sem(calls) / calls.mean()
    np.testing.assert_allclose(times.mean_time(terms), calls.mean() * np.exp([0, -margin, margin]))
    assert times.mean_time(terms[:6]) == (900, 0, np.inf) and np.isnan(times.mean_time(terms[:5]).estimate)
