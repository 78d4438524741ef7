import jax
import numpy as np
import plain
import pytest

import jaxmcad as mcad
from experiments.detectors import statements

BANDIT = mcad.BanditDescent()


def test_two_iterations_follow_the_plain_statement():
    (S, G, C), key = plain.instance(0), jax.random.key(3)
    draws = [np.asarray(jax.random.uniform(jax.random.fold_in(key, k), (2, 105), np.float32)) for k in range(2)]
    history = mcad.solve(plain.problem(0), BANDIT, key=key, history=True).history
    expected = plain.objective(S, G, C, statements.bandit_descent(S, G, C, draws, 1.0))
    assert history["objective"][2] == pytest.approx(expected, abs=1e-3)
    assert (history["set_size"][0], history["checks"][0]) == (105, 105 + 210)


@pytest.mark.parametrize("options", [{}, {"active_per_cell": 0}, {"active_per_cell": 8}], ids=str)
def test_it_reaches_the_optimum_in_fewer_visits_than_algorithm_1(options):
    problem = plain.problem(1, **options)
    bandit, sweeps = mcad.solve(problem, BANDIT, history=True), mcad.solve(problem, plain.SOLVERS["coordinate"])
    assert bandit.converged and plain.residual(*plain.instance(1, **options), bandit.activity) < 1e-3
    assert bandit.objective == pytest.approx(float(sweeps.objective), abs=1e-4)
    assert bandit.history["set_size"].sum() < sweeps.stats["checks"]


def test_bad_greed():
    with pytest.raises(ValueError, match="greed"):
        mcad.BanditDescent(1.5)
