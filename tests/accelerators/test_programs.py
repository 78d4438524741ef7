"""The programs that a GPU or a TPU gets."""

import dataclasses
import re

import jax
import numpy as np
import pretending
import pytest

import jaxmcad as mcad
from jaxmcad.programs.mapped import rows_of, stacked

pytestmark = pytest.mark.slow

SCENARIO = mcad.Scenario(6, 1, 4, antennas=8)
EP = mcad.ExpectationPropagation(0.2, _has_few_antennas=False)


def loss(gains, key):
    problem = SCENARIO.sample(key)[0].replace(gains=gains)
    return mcad.solve(problem).activity.sum() + mcad.posterior(problem, EP).power.sum()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_values_and_gradients_export_with_no_call_to_the_host(platform):
    def everything(gains, key):
        return jax.value_and_grad(loss)(gains, key), SCENARIO.trial(key)[1:]

    with jax.enable_x64(platform == "cuda"):
        given = np.ones((2, 7, 42), jax.dtypes.canonicalize_dtype(float)), jax.random.split(jax.random.key(0))
        text = jax.export.export(jax.jit(jax.vmap(everything)), platforms=[platform])(*given).mlir_module()
    assert "callback" not in text and "lapack" not in text
    scattered = set(re.findall(r'"stablehlo.scatter".*?\^bb0\(%\w+: tensor<(\S+)>', text, re.DOTALL))
    assert scattered and "complex<f64>" not in scattered  # A GPU would loop over its indices.
    assert ("f64" in text) == (platform == "cuda")


def test_an_instances_precision_does_not_depend_on_its_neighbours():
    scenario = mcad.SingleCell(300, 40, 28, 16, snr_db=(-15, 10), known_gains=False)
    problems = jax.tree.map(np.asarray, jax.vmap(scenario.sample)(jax.random.split(jax.random.key(0), 8))[0])
    with pretending.accelerator():
        solve = jax.jit(jax.vmap(lambda problem: mcad.solve(problem).activity))
        for n in range(8):
            alone, among = (solve(rows_of(problems, (n + step * np.arange(4)) % 8)) for step in (0, 1))
            np.testing.assert_allclose(among[0], alone[0], rtol=0, atol=1e-12)


@pytest.mark.extra
def test_nor_does_that_of_its_hessian_with_correlated_antennas():
    scenario = mcad.SingleCell(12, 2, 4, 4, angular_spread_deg=1)
    weak, strong = (dataclasses.replace(scenario, snr_db=snr).sample(jax.random.key(0))[0] for snr in (0, 60))
    with pretending.accelerator():
        solve = jax.jit(jax.vmap(lambda problem: mcad.solve(problem).activity))
        alone, among = (solve(stacked([weak, other])) for other in (weak, strong))
    np.testing.assert_allclose(among[0], alone[0], rtol=0, atol=1e-12)
