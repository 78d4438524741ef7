import functools
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmcad as mcad
from jaxmcad.detectors.names import describe
from jaxmcad.studies.storage import format_1

SOURCE = """
import numpy as np
TABLE, NAMES = np.zeros(5000), {"a", "b", "c"}
class Net:
    def __init__(self): self.weight = 1
    def forward(self, x): return self.weight * x
net = Net()
def helper(x, power=2): return x ** power
def detector(seen):
    return [helper(net.forward(x)) + TABLE[7] for x in seen if x not in NAMES]
"""


def described(source):
    scope = {"__name__": "mine"}
    exec(source, scope)
    return describe(scope["detector"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("+ TABLE", "- TABLE"),
        ("x ** power", "power ** x"),
        ("power=2", "power=3"),
        ("weight = 1", "weight = 2"),
        ("weight * x", "weight + x"),
        ("np.zeros(5000)", "np.eye(1, 5000, 2500)[0]"),
        ('"c"', '"d"'),
    ],
)
def test_a_change_in_code_or_captured_values_shows(old, new):
    assert described(SOURCE) != described(SOURCE.replace(old, new))


def test_comments_lines_and_the_process_do_not():
    moved = "\n\nunused = 1" + SOURCE.replace("(seen):", '(seen):\n    """Words."""\n    # More.')
    script = f"from jaxmcad.detectors.names import describe\n{SOURCE}\nprint(describe(detector))"
    elsewhere = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip()
    assert described(SOURCE) == described(moved) == elsewhere


def test_wrappers_objects_and_the_users_modules_are_seen_through():
    class Model:
        def __init__(self, weight):
            self.weight = weight

        def __call__(self, seen):
            return self.weight

    def from_module(value):
        module = types.ModuleType("settings")
        module.weight = value
        return lambda seen: module.weight

    for make in (
        Model,
        from_module,
        lambda value: Model(value).__call__,
        lambda value: jax.jit(lambda seen: value),
        lambda value: functools.partial(np.multiply, value),
    ):
        assert describe(make(1.0)) == describe(make(1.0)) != describe(make(2.0))


def test_optimisers_differ_by_their_tables_and_not_by_how_jax_prints_them(monkeypatch):
    def adam(peak):
        table = np.r_[0.01, 0.01, 0.01, np.full(2000, peak), 0.01, 0.01, 0.01]
        return describe(mcad.ProjectedOptax(optax.adam(lambda step: jnp.asarray(table)[step])))

    before = adam(0.05)
    monkeypatch.delattr(jax, "make_jaxpr")
    assert before == adam(0.05) != adam(5.0)
    rates = (optax.adam(0.1), optax.adam(0.1), optax.adam(0.2), optax.sgd(0.1), optax.adam(0.1, b1=0.5))
    assert len({describe(mcad.ProjectedOptax(each)) for each in rates}) == 4


def test_our_detectors_are_described_as_stored_studies_have_them():
    for detector, text in (
        (mcad.FisherScoring(), "FisherScoring()"),
        (mcad.CoordinateDescent(), "CoordinateDescent()"),
        (mcad.ActiveSet(), "ActiveSet(schedule=paper)"),
        (mcad.ClusteredDescent(), "ClusteredDescent(cluster_size=3)"),
        (mcad.NonCooperative(0.1), "NonCooperative(activity_rate=0.1)"),
        (mcad.LeastSquares(), "LeastSquares()"),
        (mcad.Gibbs(), "Gibbs(activity_rate=None, sweeps=150, chains=4)"),
    ):
        assert describe(detector) == format_1._describe(detector) == text
