import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy.optimize import linprog, nnls
from scipy.special import logsumexp

import jaxmcad as mcad
from jaxmcad.detector import Limits, with_truth
from jaxmcad.theory.limiting_law import draw_estimates

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))
KEY, DRAWS = jax.random.key(0), 30
ANTENNAS, NOISE = np.array([300.0, 500.0]), np.array([1e-13, 3e-13])


def network(seed, active=5, upper=1.0, decibels=30, edit=None):
    """Two unequal stations in watts, with 18 equations for 24 devices."""
    rng = np.random.default_rng(seed)
    S, G = plain.normal(rng, 3, 24), 10 ** (rng.uniform(0, decibels, (2, 24)) / 10) * NOISE[:, None]
    a = (np.arange(24) < active) * (1.0 if upper == 1 else rng.uniform(0.5, 2, 24))
    if edit:
        edit(S, G)
    return mcad.Problem(S, G, plain.sigma(S, G, a, NOISE), NOISE, ANTENNAS, upper=upper), a


def twins(first, second):
    def edit(S, G):
        S[:, second], G[:, second] = 1j * S[:, first], 2 * G[:, first]

    return edit


def unheard(S, G):
    G[:, -1] = 0


def test_the_information_is_the_expected_hessian():
    problem, a = network(0, edit=unheard)

    def expected_cost(activity):  # It is linear in the sample covariance, whose mean the problem holds.
        S = problem.signatures
        sigma = (S * (problem.gains * activity)[:, None]) @ S.conj().T + NOISE[:, None, None] * np.eye(3)
        fit = jnp.trace(jnp.linalg.inv(sigma) @ problem.covariance, axis1=1, axis2=2).real
        return ANTENNAS @ (jnp.linalg.slogdet(sigma)[1] + fit)

    np.testing.assert_allclose(mcad.fisher_information(problem, a), jax.jit(jax.hessian(expected_cost))(a), rtol=1e-8)


def test_the_information_keeps_its_digits_in_float32():
    problem, a = network(1, active=2, decibels=80)
    exact = np.asarray(mcad.fisher_information(problem, a))
    with jax.enable_x64(False):
        rounded = np.asarray(mcad.fisher_information(problem, a))
    assert rounded.dtype == np.float32
    assert abs((rounded - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))).max() < 0.01


@pytest.mark.slow
def test_derivatives_match_differences():
    problem, a = network(2, upper=np.inf, edit=lambda S, G: G[0, :2].fill(0))
    rng = np.random.default_rng(0)
    d_signatures, d_gains, mix = plain.normal(rng, 3, 24), 1e-12 * rng.random((2, 24)), rng.normal(size=(DRAWS, 24))

    def figures(step):
        moved = problem.replace(
            signatures=problem.signatures + step * d_signatures, gains=problem.gains + step * d_gains
        )
        return jnp.stack([jnp.log(mcad.fisher_information(moved, a)).sum(), jnp.sum(mix * estimates(moved))])

    def estimates(moved):
        return draw_estimates(moved, a, KEY, DRAWS, 1e-10, 50)[0]

    # One-sided, since some gains are 0.
    np.testing.assert_allclose(jax.jit(jax.jacrev(figures))(0.0), (figures(1e-6) - figures(0.0)) / 1e-6, rtol=2e-3)


def has_another_activity(problem, a):
    """Straight from the definition: push the activity along a random direction and back, keeping the covariances."""
    S, G = np.asarray(problem.signatures), np.asarray(problem.gains) / NOISE[:, None]
    terms = np.einsum("bn,in,jn->bijn", G, S, S.conj()).reshape(-1, a.size)
    rows, direction = np.vstack([terms.real, terms.imag]), np.random.default_rng(0).normal(size=a.size)
    bounds = (0, min(float(problem.upper), 100))
    ends = [linprog(sign * direction, A_eq=rows, b_eq=rows @ a, bounds=bounds).x for sign in (1, -1)]
    return abs(ends[0] - ends[1]).max() > 1e-5


def root_and_moves(problem, a):
    """An A with Aᵀ A = J, and the moves that stay in the box, each of one standard error."""
    values, vectors = np.linalg.eigh(J := np.asarray(mcad.fisher_information(problem, a)))
    errors = np.diag(J.diagonal() ** -0.5)
    return (vectors * np.sqrt(values.clip(0))).T, np.hstack([errors[:, a < problem.upper], -errors[:, a > 0]])


def margin(problem, a):
    """The least change of the covariances, when silent devices rise by one standard error in all."""
    root, moves = root_and_moves(problem, a)
    return nnls(np.vstack([root @ moves, moves[a == 0].any(0)]), np.eye(25)[-1], maxiter=5000)[1]


def alike_stations(S, G):
    """Then there are only 9 equations. With 18, every activity of 0s and 1s was identifiable."""
    G[1] = 3 * G[0]


@pytest.mark.slow
@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_identifiability_agrees_with_its_definition(upper):
    verdicts = set()
    for seed, active, edit in itertools.product(range(3), (0, 4, 8, 11, 14, 19, 24), (None, alike_stations)):
        problem, a = network(seed, active, upper, decibels=10, edit=edit)
        verdicts.add(verdict := mcad.is_identifiable(problem, a))
        assert verdict is not bool(has_another_activity(problem, a)), (seed, active)
        status = draw_estimates(problem, a, KEY, DRAWS, 1e-3, 50)[1]
        # Compiled code may also refuse an activity that is identifiable by a hair, but no other.
        assert set(status.name) == {"converged" if verdict else "not_identifiable"} or (
            verdict and (status == "not_identifiable").all() and margin(problem, a) < 0.01
        ), (seed, active)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("edit", "upper", "expected"),
    [
        (twins(0, 1), 1.0, True),  # Both are on the upper bound, so neither can make up for the other.
        (twins(0, 1), np.inf, False),
        (twins(0, 23), 1.0, False),
        (twins(0, 23), np.inf, False),
        (twins(22, 23), np.inf, True),
        (unheard, 1.0, False),
    ],
)
def test_twins_and_unheard_devices(edit, upper, expected):
    problem, a = network(0, 3, upper, decibels=100, edit=edit)
    assert mcad.is_identifiable(problem, a) is expected
    assert (draw_estimates(problem, a, KEY, DRAWS, 1e-3, 50)[1] == "not_identifiable").all() != expected


@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_the_draws_follow_the_limiting_law(upper):
    problem, a = network(3, upper=upper)
    (root, moves), rng = root_and_moves(problem, a), np.random.default_rng(0)
    expected = np.array([moves @ nnls(root @ moves, rng.normal(size=24), maxiter=5000)[0] for _ in range(1200)])
    found = np.vstack([draw_estimates(problem, a, key, DRAWS, 1e-3, 50)[0] for key in jax.random.split(KEY, 40)]) - a
    for statistic in (lambda x: x, lambda x: x**2, lambda x: abs(x) < 1e-12):
        ours, theirs = statistic(found), statistic(expected)
        assert (abs(ours.mean(0) - theirs.mean(0)) <= 4 * np.sqrt((ours.var(0) + theirs.var(0)) / 1200)).all()


def test_a_prediction_says_when_it_has_none():
    problem, a = network(0, 19, np.inf)
    with pytest.warns(RuntimeWarning, match="30 of 30: The activity is not identifiable"):
        assert np.isnan(mcad.predict_estimates(problem, a, KEY, DRAWS)).all()
    problem, a = network(0)
    assert np.isfinite(mcad.predict_estimates(problem, a, KEY, DRAWS)).all()
    assert (draw_estimates(problem, a, KEY, DRAWS, 1e-3, 0)[1] == "quadratic_unconverged").all()
    for wrong, name in ((-a, "activity_invalid"), (2 * a, "activity_over_upper")):
        estimates, status = draw_estimates(problem, wrong, KEY, DRAWS, 1e-3, 50)
        assert np.isnan(estimates).all() and (status == name).all()


def test_bad_input_is_named():
    problem, a = network(0)
    for call, message in (
        (lambda: mcad.fisher_information(problem.replace(antennas=None), a), "needs the number of antennas"),
        (lambda: mcad.fisher_information(problem, a[1:]), "activity must have shape"),
        (lambda: mcad.fisher_information(problem, -a), "activity must be finite and at least 0"),
        (lambda: mcad.is_identifiable(problem, 2 * a), "activity must not be over upper"),
        (lambda: jax.jit(mcad.is_identifiable)(problem, a), "cannot be traced"),
        (lambda: mcad.predict_estimates(problem, a, KEY, 0), "draws must be a whole number"),
        (lambda: jax.jit(mcad.predict_estimates)(problem, a, KEY, 3), "draws sets a shape"),
        (lambda: mcad.predict_estimates(problem, a, 0, 3), "key must be"),
        (lambda: mcad.Genie(power=2), "power must be a PowerPrior"),
        (lambda: mcad.monte_carlo(CELL, mcad.Genie(2.0), trials=1), "activity_rate must lie"),
        (lambda: mcad.detect(problem, mcad.Genie(0.1)), "needs the true activity"),
        (lambda: mcad.detect(problem, mcad.Asymptotic()), "needs the true activity"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


run_genie = jax.jit(lambda genie, problem, a: genie.run(with_truth(mcad.Observation(problem), a), Limits()))


@pytest.mark.parametrize("decibels", [(-25, -5), (-20, 70)])
def test_the_genie_enumerates_a_devices_states(decibels):
    rng, levels, weights = np.random.default_rng(0), np.array([0.5, 2.0]), np.array([0.7, 0.3])
    S, G, a, rates = plain.normal(rng, 4, 12), 10 ** (rng.uniform(*decibels, (2, 4)) / 10), np.zeros(12), rng.random(4)
    G, a[[1, 9]], antennas = G.repeat(3, 1), levels, np.array([6, 9])
    Y = [plain.receive(rng, S, G, a, M)[b] for b, M in enumerate(antennas)]
    C, expected = np.array([plain.covariance(each) for each in Y]), []
    for device, rate in enumerate(rates):
        off = np.where(np.arange(12) // 3 == device, 0, a)
        states = [[off + level * np.eye(12)[3 * device + q] for level in levels] for q in range(3)]
        costs = np.array([[plain.objective(S, G, C, each, weights=antennas) for each in row] for row in states])
        on = logsumexp(np.log(rate / 3 * weights) - costs, 1)
        expected += list(np.exp(on - logsumexp([*on, np.log1p(-rate) - plain.objective(S, G, C, off, 1, antennas)])))
    genie = mcad.Genie(rates, mcad.PowerPrior(levels, weights))
    found = run_genie(genie, mcad.Problem.from_received(S, G, Y, sequences=3), a)
    assert found.converged
    np.testing.assert_allclose(found.scores, expected, rtol=1e-5, atol=1e-12)


def test_the_reference_curves_in_a_study():
    detectors = {"simulated": mcad.FisherScoring(), "predicted": "asymptotic", "genie": "genie"}
    metrics = {"squared": lambda found, trial: np.mean((found.scores - trial.truth)[trial.truth > 0] ** 2)}
    study = mcad.monte_carlo(CELL, detectors, trials=200, metrics=metrics)
    simulated, _, genie = study.curves
    assert genie.equal_error_rate.estimate < simulated.equal_error_rate.estimate
    assert [curve.sees_truth for curve in study.curves] == [False, True, True]

    study = mcad.monte_carlo(dataclasses.replace(CELL, antennas=512), detectors, trials=200, metrics=metrics)
    simulated, predicted, _ = (curve.metric("squared").estimate ** 0.5 for curve in study.curves)
    assert predicted == pytest.approx(simulated, rel=0.1)
    assert [curve.unconverged for curve in study.curves] == [0, 0, 0]
