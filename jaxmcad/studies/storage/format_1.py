"""What is needed to open and resume a study file of format 1."""

import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmcad.detectors.names import Choice, describe, is_ours, spell_out
from jaxmcad.metrics.curves import ErrorCurve
from jaxmcad.metrics.tally import Sums, Tally
from jaxmcad.metrics.thresholds import NO_BITS, STANDARD
from jaxmcad.solvers.active_set import ActiveSet
from jaxmcad.solvers.projected_optax import ProjectedOptax


def read_curve(stored: Mapping[str, Any], index: int, about: dict[str, Any]) -> ErrorCurve:
    """It holds activities or probabilities, at the standard thresholds only."""
    if not np.allclose(stored["thresholds"], STANDARD, rtol=1e-9, atol=0):
        raise ValueError("Other thresholds.")
    sums = {name: np.asarray(stored[name][index]) for name in Sums._fields[1:]}
    tally = Tally(int(stored["trials"][index]), **sums, thresholds=STANDARD, bits=NO_BITS, metrics={})
    return ErrorCurve(**about, tally=tally if tally.trials else Tally.empty(), fractions=True)


def settings_as_stored(settings: Mapping[str, Any], named: Mapping[str, Choice]) -> dict[str, Any]:
    """Today's settings, as format 1 would have held them."""
    older = {name: value for name, value in settings.items() if name != "scenario_code"}
    return older | {"solver": [[name, _describe(detector)] for name, detector in named.items()]}


def _describe(detector: Choice) -> str:
    if not is_ours(detector):
        return describe(detector)

    def text(value: Any) -> Any:
        if isinstance(detector, ActiveSet) and value is detector.schedule:
            schedule: Any = value
            return "paper" if value is ActiveSet().schedule else _traced(lambda *a: schedule(*a, 1000), *jnp.ones(4))
        if isinstance(detector, ProjectedOptax) and value is detector.optimizer:
            import optax

            update = optax.with_extra_args_support(value).update
            return _traced(lambda v: update(v, value.init(v), v, value=v[0], grad=v, value_fn=jnp.sum), jnp.ones(2))
        return value

    return spell_out(detector, text)


def _traced(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of the text that JAX prints for a function, which can change with JAX's version."""
    traced = jax.make_jaxpr(function)(*arguments)
    text = re.sub("0x[0-9a-f]+", "", f"{traced}{traced.consts}")
    return hashlib.sha256(text.encode()).hexdigest()[:12]
