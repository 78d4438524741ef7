"""Solving each slot of a recording, and gathering the answers."""

import functools
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmcad.analysis.evidence import Evidence, evidence_of
from jaxmcad.analysis.fit import Fit, judge, passes
from jaxmcad.baselines.matching_pursuit import MatchingPursuit
from jaxmcad.baselines.message_passing import MessagePassing
from jaxmcad.bayes.posterior import PosteriorMethod, posterior
from jaxmcad.detector import Observation
from jaxmcad.detectors.names import Detector, detect
from jaxmcad.files.reading.recording import Recording
from jaxmcad.likelihood.objective import kkt_residual, objective
from jaxmcad.numerics.shapes import Vector
from jaxmcad.problem import Problem
from jaxmcad.programs.compiling import QUICK, QUICKEST, Programs
from jaxmcad.solvers.fisher_scoring import FisherScoring
from jaxmcad.solvers.solve import DEFAULT_SOLVER, Solution, solve
from jaxmcad.status import OUTCOMES, SETTLED, Outcome, Status

_LITTLE_WORK = 3e7  # Up to this T B D L², the default solver is done sooner if it is compiled without optimising.


class Method(eqx.Module):
    detector: Detector = DEFAULT_SOLVER
    seed: int = 0
    tol: float = 1e-3
    max_iterations: int | None = eqx.field(default=None, static=True)
    history: bool = eqx.field(default=False, static=True)


class Slot(NamedTuple):
    solution: Solution
    status: Status  # The posterior's, if there is one.
    probability: Vector | None
    evidence: Evidence | None  # On the model's fit.
    channels: Complex[Array, "B D M"] | None = None  # The detector's own estimates.

    @property
    def fits(self) -> bool | None:
        return None if self.evidence is None else bool(passes(self.evidence))


def detect_all(
    recording: Recording, method: Method, most: int | None = None
) -> tuple[dict[int, Slot], dict[int, ValueError]]:
    """The slots that were solved and those that were refused, so that a bad one costs no other its answer."""
    if isinstance(method.detector, PosteriorMethod | MessagePassing) and np.any(recording.arrays.get("upper", 1) != 1):
        raise ValueError(Outcome.upper_not_one.value)
    sizes, reads_signal = recording.sizes, isinstance(method.detector, MessagePassing)
    little = type(method.detector) is FisherScoring and math.prod(sizes[axis] for axis in "TBDLL") <= _LITTLE_WORK
    run = functools.partial(Programs().run, _detect_slot, options=QUICKEST if little else QUICK)
    slots, refusals = {}, {}
    for index in _with_progress(range(sizes["T"])[:most]):
        try:
            slot = run(recording.problem(index), method, recording.received(index) if reads_signal else None)
            slots[index] = _reviewed(slot, recording, index)
        except ValueError as error:
            refusals[index] = error
    if not slots:
        raise refusals[0]
    return slots, refusals


def pooled_fit(slots: Iterable[Slot]) -> Fit | None:
    """One verdict on the slots that could be checked."""
    evidence = [slot.evidence for slot in slots if slot.evidence is not None]
    return judge(jax.tree.map(lambda *each: np.stack(each), *evidence)) if evidence else None


def gather_answers(slots: Mapping[int, Slot], count: int, rule: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The fields of the output file, with a row for each of `count` slots. `rule` is a threshold or an active count."""

    def gather(field: Callable[[Slot], Any], missing: Any) -> np.ndarray:
        values = {index: field(slot) for index, slot in slots.items()}
        blank = np.full(np.shape(next(iter(values.values()))), missing)
        return np.array([values.get(index, blank) for index in range(count)])

    answers = {"activity": gather(lambda slot: slot.solution.activity, np.nan)}
    if next(iter(slots.values())).probability is not None:
        answers["probability"] = gather(lambda slot: slot.probability, np.nan)
    answers["detected"] = _decide(answers.get("probability", answers["activity"]), answers["activity"], rule)
    answers["status"] = gather(lambda slot: slot.status.name, "invalid")
    answers["converged"] = answers["status"] == "converged"
    answers["objective"] = gather(lambda slot: slot.solution.objective, np.nan)
    answers["residual"] = gather(lambda slot: slot.solution.residual, np.nan)
    words = {None: "unchecked", False: "bad", True: "bad" if _all_are_suspect(list(slots.values())) else "ok"}
    answers["fit"] = gather(lambda slot: words[slot.fits], "unchecked")
    return answers


def _all_are_suspect(slots: Sequence[Slot]) -> bool:
    """A slot that passes by itself is not cleared if most others fail, or if those that pass fail together."""
    passing = [slot for slot in slots if slot.fits]
    return len(passing) < sum(slot.fits is False for slot in slots) or not pooled_fit(passing)


def _decide(
    scores: Float[np.ndarray, "T D"], activity: Float[np.ndarray, "T D"], rule: Mapping[str, Any]
) -> Bool[np.ndarray, "T D"]:
    if "threshold" in rule:
        return scores > rule["threshold"]
    ranks = np.lexsort((-activity, -scores)).argsort()  # Sampled probabilities often tie.
    return (ranks < rule["active_count"]) & ~np.isnan(scores)


def _detect_slot(problem: Problem, method: Method, received: Complex[Array, "B L M"] | None = None) -> Slot:
    """All of a slot's work, so that it is compiled as one program."""
    detector, key, probability = method.detector, jax.random.key(method.seed), None
    if isinstance(detector, MessagePassing | MatchingPursuit):
        return _without_solving(problem, method, received)
    if isinstance(detector, PosteriorMethod):
        result = posterior(problem, detector, key=key)
        solution = solve(problem, history=True) if method.history else result.estimate
        status, probability = result.status, result.probability
    else:
        limits: dict[str, Any] = {"tol": method.tol, "max_iterations": method.max_iterations}
        solution = solve(problem, detector, key=key, history=method.history, **limits)
        status = solution.status
    evidence = None if problem.antennas is None else evidence_of(problem, solution.activity)
    return Slot(solution, status, probability, evidence)


def _without_solving(problem: Problem, method: Method, received: Complex[Array, "B L M"] | None) -> Slot:
    """The slot of a baseline that is not a solver. Its scores stand for the activity."""
    found = detect(
        method.detector, Observation(problem, received), tol=method.tol, max_iterations=method.max_iterations
    )
    assert found.status is not None
    measures = objective(problem, found.scores), kkt_residual(problem, found.scores)
    solution = Solution(found.scores, *measures, jnp.array(False), found.status, jnp.array(0), {}, None)
    probability = found.scores if isinstance(method.detector, MessagePassing) else None
    return Slot(solution, found.status, probability, None, found.channels)


def _reviewed(slot: Slot, recording: Recording, index: int) -> Slot:
    """What a compiled program cannot do: raise, leave the fit out, or know how the file was rounded."""
    if np.isnan(slot.solution.activity).all():
        raise ValueError(str(slot.status))
    if slot.status.name in SETTLED and recording.is_spoilt_by_rounding(index, np.asarray(slot.solution.activity)):
        imprecise: Any = np.int32(OUTCOMES.index(Outcome.imprecise))
        return slot._replace(status=Status(imprecise), evidence=None)
    return slot if slot.solution.converged else slot._replace(evidence=None)


def _with_progress(indices: range) -> Iterable[int]:
    if len(indices) == 1 or not sys.stderr.isatty():
        return indices
    from tqdm import tqdm

    return tqdm(indices, unit="slot", leave=False)
