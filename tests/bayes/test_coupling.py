import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from bayes.exact import STATES
from scipy import special

import jaxmcad as mcad

EP = mcad.ExpectationPropagation


def in_groups(states):
    """The logarithm of each state's prior probability."""
    rates, events = np.array([0.05, 0.8])[:, None, None], np.array([0.7, 0.3])
    chances = (np.where(each, rates, 1 - rates).prod(-1) for each in np.split(states, [4, 8], axis=1))
    return sum(np.log(events @ each) for each in chances)


def in_a_chain(states):
    rates = np.c_[np.full(len(states), 0.3), np.where(states[:, :-1], 0.75, 0.1)]
    return np.log(np.where(states, rates, 1 - rates)).sum(1)


def by_enumeration(log_prior):
    """The `prior` for any law. It sums over all states, without each device's own evidence."""

    def prior(evidence):
        weights = (log_prior + STATES @ evidence)[:, None] - STATES * evidence
        return jax.nn.logsumexp(weights, 0, where=STATES == 1) - jax.nn.logsumexp(weights, 0, where=STATES == 0)

    return prior


def case(seed, log_prior, counts):
    rng = np.random.default_rng(seed)
    S, G = plain.normal(rng, 3, 11), 10 ** rng.uniform(-1, 0.5, (2, 11))
    Y = plain.receive(rng, S, G, 1.0 * rng.choice(STATES, p=np.exp(log_prior)), max(counts))
    blocks = [block[:, :count] for block, count in zip(Y, counts, strict=True)]
    sigma, C = (S * (G * STATES[:, None])[:, :, None]) @ S.conj().T + np.eye(3), [*map(plain.covariance, blocks)]
    costs = np.linalg.slogdet(sigma)[1] + np.einsum("sbii->sb", np.linalg.solve(sigma, C)).real
    return mcad.Problem.from_received(S, G, blocks), special.softmax(log_prior - costs @ counts) @ STATES


@pytest.mark.parametrize("counts", [(1, 2), (3, 6), (32, 64)])
@pytest.mark.parametrize("law", [in_groups, in_a_chain])
def test_it_is_as_near_to_enumeration_as_with_independent_devices(law, counts):
    """With independent devices too, the mean gap is under 0.03, and about one case in a hundred is over 0.3."""
    prior = by_enumeration(law(STATES))
    problems, exact = zip(*(case(seed, law(STATES), counts) for seed in range(60)), strict=True)
    results = [mcad.posterior(problem, EP(prior=prior)) for problem in problems]
    gaps = abs(np.array([result.probability for result in results]) - exact)
    assert all(result.converged for result in results) and (abs(np.array(exact) - 0.5) < 0.4).sum() > 15
    assert gaps.mean() < 0.03 and np.sum(gaps.max(1) > 0.3) <= 1
    found, odds = results[0], prior(results[0].evidence)
    np.testing.assert_allclose(found.log_odds, odds + found.evidence)
    np.testing.assert_allclose([found.activity_rate, found.power], [special.expit(odds), found.probability])


@pytest.mark.slow
def test_with_several_columns_it_is_for_each_device_and_may_be_certain():
    problem, _ = mcad.SingleCell(12, 2, 6, 8, sequences=2).sample(jax.random.key(0))
    rates, odds = np.linspace(0.1, 0.4, 12), special.logit(np.linspace(0.1, 0.4, 12))
    alone = mcad.posterior(problem, EP(rates, tol=1e-4))
    active = alone.probability.reshape(12, 2).sum(1)
    np.testing.assert_allclose(special.expit(odds + alone.evidence), active, atol=1e-9)
    same, certain, broken = (
        mcad.posterior(problem, EP(tol=1e-4, prior=lambda evidence, each=each: each + 0 * evidence))
        for each in (odds, np.r_[-np.inf, odds[1:]], np.r_[np.nan, odds[1:]])
    )
    np.testing.assert_allclose(same.probability, alone.probability, atol=2e-3)
    assert certain.converged and certain.probability[:2].sum() < 1e-9
    assert broken.status == "prior_not_finite" and not broken.converged


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(1, 2), (6, 8)])
def test_derivatives_reach_the_priors_parameters(counts):
    problem, exact = case(0, in_groups(STATES), counts)

    def loss(weights):
        prior = by_enumeration(weights[0] * in_groups(STATES) + weights[1] * STATES.sum(1))
        found = mcad.posterior(problem, EP(tol=1e-5, prior=prior))
        return jnp.sum((found.probability - exact) * np.arange(11)) + found.evidence[0]

    run, start = jax.jit(jax.value_and_grad(loss)), np.array([1.0, 0.1])
    expected = [(run(start + step)[0] - run(start - step)[0]) / 0.04 for step in 0.02 * np.eye(2)]
    np.testing.assert_allclose(run(start)[1], expected, rtol=0.02)


@pytest.mark.slow
def test_a_study_resumes_only_with_the_same_prior(tmp_path):
    def run(weight, trials):
        method = EP(prior=lambda evidence: weight * jnp.tanh(jnp.roll(evidence, 1)) - 2)
        cell = mcad.SingleCell(24, 3, 6, 2, snr_db=(-5, 5))
        return mcad.monte_carlo(cell, method, trials=trials, output=tmp_path / "study.npz").curve()

    run(0.1, 2)
    assert run(0.1, 4).statuses == {"converged": 4}
    with pytest.raises(ValueError, match="another study"):
        run(0.2, 6)


@pytest.mark.parametrize(
    ("wrong", "message"), [(0.1, "activity_rate"), (jnp.sum, "each device"), (np.sort, "jax.numpy")]
)
def test_a_wrong_prior_is_refused(wrong, message):
    with pytest.raises((TypeError, ValueError), match=f"prior.*{message}"):
        mcad.posterior(case(0, in_groups(STATES), (3, 6))[0], EP(prior=wrong))
