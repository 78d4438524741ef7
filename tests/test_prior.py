import jax
import numpy as np
import pytest

import jaxmcad as mcad

Prior = mcad.PowerPrior


def moments_in_db(prior):
    db, weights = 10 * np.log10(prior.levels), np.asarray(prior.weights)
    return weights @ db, np.sqrt(weights @ (db - weights @ db) ** 2)


def test_only_the_ratios_of_weights_count():
    np.testing.assert_allclose(Prior([1, 2]).weights, [0.5, 0.5])
    np.testing.assert_allclose(Prior([1, 2, 3], [1, 0, 3]).weights, [0.25, 0, 0.75])


@pytest.mark.parametrize("db", [0, 0.5, 2])
def test_log_normal_has_its_deviation(db):
    np.testing.assert_allclose(moments_in_db(Prior.log_normal(db)), [0, db], rtol=0.03, atol=1e-12)


@pytest.mark.parametrize(("low", "high", "points"), [(-15, 0, 16), (-3, 6.5, 11), (3, 3, 1)])
def test_uniform_db_covers_its_range_at_most_1_db_apart(low, high, points):
    prior = Prior.uniform_db(low, high)
    np.testing.assert_allclose(10 * np.log10(prior.levels), np.linspace(low, high, points), atol=1e-12)
    np.testing.assert_allclose(moments_in_db(prior), [(low + high) / 2, (high - low) / 12**0.5], rtol=0.02)


def test_it_can_be_made_from_traced_values():
    batch = jax.vmap(Prior.log_normal)(np.array([1.0, 2.0]))
    np.testing.assert_allclose(batch.levels[1], Prior.log_normal(2).levels)
    traced = jax.jit(lambda low: Prior.uniform_db(low, 0, points=16))(-15.0)
    np.testing.assert_allclose(traced.levels, Prior.uniform_db(-15, 0).levels)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Prior([]), "^levels.*empty"),
        (lambda: Prior(1.0), "^levels.*shape"),
        (lambda: Prior([-3, 0]), "^levels.*dB"),
        (lambda: Prior([1, np.inf]), "^levels.*finite"),
        (lambda: Prior([1, 2], [1]), "^weights.*shape"),
        (lambda: Prior([1, 2], [2, -1]), "^weights.*at least 0"),
        (lambda: Prior([1, 2], [0, 0]), "^weights.*not all 0"),
        (lambda: Prior.log_normal(-1), "^db.*at least 0"),
        (lambda: Prior.log_normal(np.nan), "^db.*finite"),
        (lambda: Prior.log_normal(1, points=1), "^points"),
        (lambda: Prior.uniform_db(0, -15), "^low.*over high"),
        (lambda: Prior.uniform_db([0, 1], 2), "^low.*single"),
        (lambda: jax.jit(Prior.uniform_db)(-15.0, 0.0), "^points.*traced"),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
