"""Expectation propagation with few antennas, and the choice between the two kinds of sites."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import special

import jaxmcad as mcad
from jaxmcad.bayes import propagation
from jaxmcad.bayes.activity_sites import ActivitySites
from jaxmcad.bayes.channel_sites import ChannelSites
from jaxmcad.studies.sources.source import Source

EP, KEY = mcad.ExpectationPropagation, jax.random.key(0)
DEVICES, LENGTH = 100, 12


def draw(seed, antennas, rate=0.1, snr_db=10.0):
    rng = np.random.default_rng(seed)
    S, G, truth = (
        plain.normal(rng, LENGTH, DEVICES),
        np.full((1, DEVICES), 10 ** (snr_db / 10)),
        rng.random(DEVICES) < rate,
    )
    return S, G, plain.receive(rng, S, G, 1.0 * truth, antennas), truth


def with_explicit_means(S, g, Y, rate):
    """The usual statement for one station, which stores a mean for each device and antenna."""
    means, variances = np.zeros((len(g), Y.shape[1]), complex), rate * g
    for _ in range(3000):
        solved = np.linalg.solve((S * variances) @ S.conj().T + np.eye(len(S)), S)
        x = np.sum(S.conj() * solved, axis=0).real
        cavity, noise = means + solved.conj().T @ (Y - S @ means) / x[:, None], 1 / x - variances
        energy, gain = np.mean(abs(cavity) ** 2, axis=1) / noise, g / (g + noise)
        p = special.expit(special.logit(rate) + Y.shape[1] * (gain * energy - np.log1p(g / noise)))
        doubt = p * (1 - p) * gain**2 * energy
        count = np.minimum(doubt, 1).sum() ** 2 / np.sum(np.minimum(doubt, 1) ** 2)
        share = np.minimum(p * gain + doubt * np.sqrt(1 + (Y.shape[1] - 1) / count), np.maximum(gain, 0.99))
        variances += 0.1 * (noise * share / (1 - share) - variances)
        means += 0.1 * (cavity * ((p * gain - share) / (1 - share))[:, None] - means)
    return p


@pytest.mark.parametrize(("seed", "antennas"), [(0, 1), (1, 2), (2, 4)])
def test_two_activities_have_the_fixed_point_of_explicit_means(seed, antennas):
    S, G, Y, _ = draw(seed, antennas, snr_db=-3)
    found = mcad.posterior(mcad.Problem.from_received(S, G, Y), EP(0.1, tol=1e-5))
    assert found.converged and np.ptp(found.probability) > 0.3
    np.testing.assert_allclose(found.probability, with_explicit_means(S, G[0], Y[0], 0.1), atol=1e-3)


@pytest.mark.parametrize("antennas", [1, 2, 4, 6, 12, 24, 48])
def test_it_makes_the_errors_that_it_expects_and_is_seldom_sure_of_them(antennas):
    """Against the truth, so no sampler is needed. The heaviest load makes errors even with the most antennas."""
    totals = []
    for rate, snr_db in itertools.product((0.05, 0.15, 0.4), (-8, 10)):
        cases = [draw(seed, antennas, rate, snr_db) for seed in range(40)]
        results = [mcad.posterior(mcad.Problem.from_received(*case[:3]), EP(rate)) for case in cases]
        converged = np.array([result.converged for result in results])
        p, truth = np.array([result.probability for result in results]), np.array([case[3] for case in cases])
        doubt, wrong = np.minimum(p, 1 - p)[converged], ((p > 0.5) != truth)[converged]
        made, expected, sure = wrong.sum(), doubt.sum(), np.sum(wrong & (doubt < 1e-3))
        # Errors come in bursts, so a few dozen of them say little.
        assert converged.mean() >= 0.85 and made <= 1.3 * expected + 25 and sure <= 0.05 * made + 3, (rate, snr_db)
        totals.append((made, expected))
    made, expected = np.sum(totals, axis=0)
    assert made > 300 and made == pytest.approx(expected, rel=0.15)


@pytest.mark.slow
@pytest.mark.extra
def test_it_settles_and_is_calibrated_with_levels_at_many_stations_and_little_doubt():
    """Sites on the activities often run away here, and sites with evenly spread doubt are too sure of themselves.

    Errors are rare and come in bursts, so it takes this many trials to know their ratio to about 0.05.
    """
    scenario = mcad.CellFree(200, 0, 10, 8, stations=10, activity_rate=0.1, sequences=2, power_error_db=2)
    method = EP(0.1, power=mcad.PowerPrior.log_normal(2))

    # The tests' quick compiling would make so many trials several times as slow.
    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 2})
    def trial(seed):
        problem, truth = scenario.sample(jax.random.key(seed))
        result = mcad.posterior(problem, method)
        return result.probability, truth, result.converged

    p, truth, converged = map(np.array, zip(*map(trial, range(1500)), strict=True))
    assert converged.mean() > 0.98
    assert 750 < np.sum((p > 0.5) != truth) < 1.3 * np.minimum(p, 1 - p).sum()


def test_with_sequences_levels_and_an_estimated_rate():
    scenario = mcad.SingleCell(50, 0, LENGTH, 2, snr_db=5, activity_rate=0.12, sequences=2, power_error_db=2)
    draws = [scenario.sample(jax.random.key(seed)) for seed in range(100)]
    truth, power = np.array([truth for _, truth in draws]), mcad.PowerPrior.log_normal(2)
    for rate, slack in ((0.12, 1.3), ("estimate", 1.5)):
        results = [mcad.posterior(problem, EP(rate, power=power)) for problem, _ in draws]
        p = np.array([result.probability for result in results])
        assert np.mean([result.converged for result in results]) > 0.9
        assert 200 < np.sum((p > 0.5) != truth) < slack * np.minimum(p, 1 - p).sum()
        assert np.mean([result.activity_rate for result in results]) == pytest.approx(0.12, rel=0.15)


@pytest.mark.slow
def test_a_batch_takes_each_instances_own_sites_in_values_and_derivatives():
    problems = [mcad.Problem.from_received(*draw(0, antennas, snr_db=-3)[:3]) for antennas in (2, 24)]

    def find(problem, factor):
        return mcad.posterior(problem.replace(gains=factor * problem.gains), EP(0.1, tol=1e-5)).probability

    def with_slope(problem):
        return jax.value_and_grad(lambda factor: jnp.sum(find(problem, factor) ** 2))(1.0)

    batch = jax.tree.map(lambda *each: jnp.stack(each), *problems)
    for problem, value, slope in zip(problems, *jax.jit(jax.vmap(with_slope))(batch), strict=True):
        down, middle, up = (float(np.sum(find(problem, factor) ** 2)) for factor in (0.99, 1.0, 1.01))
        assert value == pytest.approx(middle, rel=1e-4) and slope == pytest.approx((up - down) / 0.02, rel=0.02)


@pytest.mark.parametrize(
    ("antennas", "kind"), [(5, ChannelSites), (6, ActivitySites), ((1,) * 6 + (64,), ChannelSites)], ids=str
)
def test_only_one_kind_is_traced_where_the_antennas_are_known(antennas, kind, monkeypatch):
    scenario, used = mcad.Scenario(**plain.SMALL, antennas=antennas), []
    problem = jax.tree.map(lambda like: np.ones(like.shape, like.dtype), jax.eval_shape(scenario.sample, KEY)[0])
    problem = problem.replace(antennas=antennas)

    def noted(problem, estimate, prior, tol, most, sites, is_wanted):
        used.append(type(sites))
        zeros = jnp.zeros_like(estimate.activity)
        return propagation._Ending(propagation.Answer(zeros, zeros, prior.rate, zeros), zeros, estimate.status)

    def kinds(function, *arguments):
        used.clear()
        jax.eval_shape(function, *arguments)
        return set(used)

    monkeypatch.setattr(propagation, "_with_sites", noted)
    monkeypatch.setattr(propagation, "_by_propagation", propagation._by_propagation.__wrapped__)
    assert kinds(lambda: mcad.posterior(problem, EP(0.1))) == {kind}
    assert kinds(lambda problem: mcad.posterior(problem, EP(0.1)), problem) == {ChannelSites, ActivitySites}
    in_a_study = EP(0.1).set_up(Source.of(scenario, {}, False, True).knowledge()).detector
    assert kinds(lambda problem: mcad.posterior(problem, in_a_study), problem) == {kind}
