"""Solvers, the posterior and users' functions under one interface: an `Observation` in, a `Detection` out."""

import dataclasses
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmcad.baselines.clustered_descent import ClusteredDescent
from jaxmcad.baselines.least_squares import LeastSquares
from jaxmcad.baselines.matching_pursuit import MatchingPursuit
from jaxmcad.baselines.message_passing import MessagePassing
from jaxmcad.baselines.non_cooperative import NonCooperative
from jaxmcad.bayes.gibbs import Gibbs
from jaxmcad.bayes.posterior import PosteriorMethod, posterior
from jaxmcad.bayes.propagation import ExpectationPropagation
from jaxmcad.detector import Detection, Observation
from jaxmcad.detectors.detector_file import load_detector
from jaxmcad.detectors.fingerprint import digest, is_library, name_of, package_of
from jaxmcad.numerics.arrays import as_numbers, require_count, require_shape
from jaxmcad.solvers.active_set import ActiveSet
from jaxmcad.solvers.bandit_descent import BanditDescent
from jaxmcad.solvers.base import Solver
from jaxmcad.solvers.coordinate_descent import CoordinateDescent
from jaxmcad.solvers.fisher_scoring import FisherScoring
from jaxmcad.solvers.projected_optax import ProjectedOptax
from jaxmcad.solvers.solve import solve

Detector: TypeAlias = Any  # An instance of a kind in `_RUNS`, or a function of an `Observation`.
Choice: TypeAlias = Detector | str
Detectors: TypeAlias = Choice | Sequence[Choice] | Mapping[str, Choice]


def _solve(solver: Solver, seen: Observation, **limits: Any) -> Detection:
    solution = solve(seen.problem, solver, key=seen.key, **limits)
    return Detection(solution.activity, solution.status, fractions=jnp.all(seen.problem.upper == 1))


def _find_posterior(method: PosteriorMethod, seen: Observation, **_: Any) -> Detection:
    rate = seen.activity_rate if method.activity_rate is None else method.activity_rate
    result = posterior(seen.problem, method, activity_rate=rate, key=seen.key)
    return Detection(result.probability, result.status, fractions=jnp.array(True))


def _pass_messages(amp: MessagePassing, seen: Observation, **limits: Any) -> Detection:
    beliefs = amp.detect(seen.problem, seen.received, **limits)
    return Detection(beliefs.probability, beliefs.status, jnp.array(True), beliefs.channels)


def _pursue(pursuit: MatchingPursuit, seen: Observation, **_: Any) -> Detection:
    told = MatchingPursuit(seen.active_count) if pursuit.active_count is None else pursuit
    return Detection(*told.detect(seen.problem), fractions=jnp.array(False))  # It decides by choosing, not at 0.5.


def _call(function: Callable[[Observation], Any], seen: Observation, **_: Any) -> Detection:
    answer = function(seen)
    paired = isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) > 0
    scores, channels = answer if paired else (answer, None)
    scores, links = as_numbers("scores", scores, real=True), seen.problem.gains.shape
    require_shape("scores", scores, links[1:], meaning="one for each device")
    if channels is not None:
        channels = as_numbers("channels", channels)
        if channels.shape[:-1] != links:
            raise ValueError(f"channels must have shape ({links[0]}, {links[1]}, M), but has shape {channels.shape}.")
    return Detection(scores, channels=channels)


# How each of our kinds is run. Each is a dataclass and a pytree, and reads what it needs from the observation.
_RUNS: dict[type, Callable[..., Detection]] = {
    Solver: _solve,
    MessagePassing: _pass_messages,
    MatchingPursuit: _pursue,
    Gibbs: _find_posterior,
    ExpectationPropagation: _find_posterior,
}


def _adam(_: float | None) -> Detector:
    import optax

    return ProjectedOptax(optax.adam(0.05))


def _known(rate: float | None, name: str) -> float:
    if rate is None:
        raise ValueError(f"The {name} detector needs activity_rate (--activity-rate), the share of active devices.")
    return rate


# By name, given the activity rate if it is known.
NAMED: dict[str, Callable[[float | None], Detector]] = {
    "fisher-scoring": lambda _: FisherScoring(),
    "active-set": lambda _: ActiveSet(),
    "coordinate-descent": lambda _: CoordinateDescent(),
    "bandit-descent": lambda _: BanditDescent(),
    "adam": _adam,
    "posterior": lambda rate: Gibbs(_known(rate, "posterior")),
    "expectation-propagation": lambda rate: ExpectationPropagation("estimate" if rate is None else rate),
    "clustered-descent": lambda _: ClusteredDescent(),
    "non-cooperative": lambda rate: NonCooperative(_known(rate, "non-cooperative")),
    "least-squares": lambda _: LeastSquares(),
    "message-passing": lambda rate: MessagePassing(_known(rate, "message-passing")),
    "matching-pursuit": lambda _: MatchingPursuit(),
}
DEFAULT_NAME = next(iter(NAMED))


def resolve(detector: Choice, activity_rate: float | None) -> Any:
    """The detector itself, with all that it needs to know."""
    if isinstance(detector, str):
        spellings = {name.replace("-", ""): make for name, make in NAMED.items()}
        make = spellings.get(re.sub("[-_]", "", detector.lower()))
        if make is None:
            raise ValueError(f"solver {detector!r} is unknown; choose from {', '.join(NAMED)}.")
        detector = make(activity_rate)
    if is_ours(detector) and not isinstance(detector, Solver) and hasattr(detector, "activity_rate"):
        rate = _known(activity_rate, name_of(detector)) if detector.activity_rate is None else detector.activity_rate
        estimated = isinstance(rate, str) and isinstance(detector, PosteriorMethod)
        if not estimated and not 0 < np.min(rate) <= np.max(rate) < 1:
            raise ValueError(f"activity_rate must lie strictly between 0 and 1 for {name_of(detector)}, not {rate}.")
        return dataclasses.replace(detector, activity_rate=rate)
    if not _is_detector(detector):
        raise TypeError(f"solver must be a function, an instance such as ActiveSet(), or a name, not {detector!r}.")
    return detector


def by_name(detectors: Detectors) -> dict[str, Choice]:
    """The name of each curve, and its detector. Those given as FILE.py:NAME are loaded."""
    if isinstance(detectors, Mapping):
        named = {str(name): detector for name, detector in detectors.items()}
    else:
        several = isinstance(detectors, list | tuple) and not hasattr(detectors, "_fields")  # An optimiser is a tuple.
        listed: Any = detectors if several else [detectors]
        named = {each if isinstance(each, str) else name_of(each): each for each in listed}
        if len(named) < len(listed):
            raise ValueError("solver lists two of one kind: pass a dict that gives each a name.")
    if not named:
        raise ValueError("solver must name at least one detector.")
    files: dict[str, Any] = {}
    for name, text in named.items():
        if isinstance(text, str) and ".py" in text:
            named[name] = load_detector(text, files)
            if not _is_detector(named[name]):
                raise ValueError(f"solver {text!r} must be a function, or an instance such as ActiveSet().")
    return named


def detect(detector: Detector, seen: Observation, **limits: Any) -> Detection:
    """Run any detector on one observation. `limits` are `tol` and `max_iterations`."""
    run = next((run for kind, run in _RUNS.items() if isinstance(detector, kind)), _call)
    return run(detector, seen, **limits)


def cost_in_solves(detector: Detector) -> float:
    """About how many default solves it takes, which decides how far it is padded."""
    costs = {Gibbs: 80, ExpectationPropagation: 4, ActiveSet: 5, CoordinateDescent: 15}
    return next((cost for kind, cost in costs.items() if isinstance(detector, kind)), 1)


def is_ours(detector: Any) -> bool:
    return isinstance(detector, tuple(_RUNS))


def _is_detector(value: Any) -> bool:
    return is_ours(value) or callable(value) and not isinstance(value, type)


def as_pytree(detector: Detector) -> Any:
    """The detector as an argument of a compiled function, or None for a plain function, which cannot be one."""
    if is_ours(detector):
        return detector
    return jax.tree_util.Partial(detector) if isinstance(detector, jax.stages.Wrapped) else None


def require_limits(tol: float, max_iterations: int | None) -> None:
    if not tol > 0:
        raise ValueError(f"tol must be above 0, not {tol}.")
    if max_iterations is not None:
        require_count("max_iterations", max_iterations, least=0)


def describe(detector: Choice) -> str:
    """A text that is the same for two detectors, in any process, only if their options and code are."""
    if isinstance(detector, str):
        return detector
    if not (is_ours(detector) and is_library(type(detector).__module__)):
        return f"code {digest(detector, package_of(detector))}"

    def text(value: Any) -> Any:
        if value is ActiveSet().schedule:
            return "paper"
        return value if isinstance(value, numbers.Number | str | None) else digest(value)

    return spell_out(detector, text)


def spell_out(detector: Any, text: Callable[[Any], Any]) -> str:
    options = (f"{field.name}={text(getattr(detector, field.name))}" for field in dataclasses.fields(detector))
    return f"{type(detector).__name__}({', '.join(options)})"
