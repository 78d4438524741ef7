"""Running a detector on each slot of a recording, and gathering the answers."""

import functools
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxmcad.analysis.evidence import Evidence, evidence_of
from jaxmcad.analysis.fit import Fit, judge, passes
from jaxmcad.basis import tap_axis
from jaxmcad.declaring import EVEN_ODDS, added, declared
from jaxmcad.detector import Detection, Limits, Observation, Setup
from jaxmcad.detectors.decisions import are_fractions, channel_variances, channels_at, fits_powers
from jaxmcad.detectors.detect import run_detector
from jaxmcad.detectors.failure import Failure
from jaxmcad.fields import FIELDS
from jaxmcad.files.reading.recording import Recording
from jaxmcad.likelihood.objective import kkt_residual, objective
from jaxmcad.numerics.shapes import Scalar, Vector
from jaxmcad.problem import has_known_gains
from jaxmcad.programs.compiling import Programs, Static
from jaxmcad.programs.mapped import stacked
from jaxmcad.programs.options import QUICK, QUICKEST
from jaxmcad.solvers.solve import DEFAULT_SOLVER

_LITTLE_WORK = 3e7  # Up to this T B D L² for each default solve, it is quicker not to optimise the program.


class Method(NamedTuple):
    setup: Setup = Setup(DEFAULT_SOLVER, has_estimate=True)
    limits: Limits = Limits()
    activity_rate: float | None = None
    active_count: int | None = None
    seed: int = 0


class Slot(NamedTuple):
    found: Detection
    activity: Vector  # The likelihood estimate, or else the scores.
    objective: Scalar | float = math.nan
    residual: Scalar | float = math.nan
    evidence: Evidence | None = None  # On the model's fit.

    @property
    def fits(self) -> bool | None:
        return None if self.evidence is None else bool(passes(self.evidence))


def detect_all(
    recording: Recording, method: Method, most: int | None = None
) -> tuple[dict[int, Slot], dict[int, ValueError]]:
    """The slots that were solved and those that were refused, so that a bad one costs no other its answer."""
    setup, limits, rate, count, seed = method
    little = setup.cost <= 1 and math.prod(recording.sizes[axis] for axis in "TBDLL") <= _LITTLE_WORK
    little &= not recording.arrays.keys() & FIELDS.keys()
    run = functools.partial(Programs().run, options=QUICKEST if little else QUICK, is_users=not setup.is_built_in)
    key, slots, refusals = Programs().run(_key_data, seed), {}, {}
    reads_signal = setup.reads_received or setup.scores_are == "unknown"
    for index in _with_progress(range(recording.sizes["T"])[:most]):
        try:
            received = recording.received(index) if reads_signal else None
            seen = jax.tree.map(np.array, Observation(recording.problem(index), received, rate, count, key))
            try:
                if setup.is_traceable:
                    slot = run(_detect_slot, setup, seen, limits)
                else:
                    slot = _detect_slot(setup, seen, limits)
            except Exception as error:
                raise Failure.of("The detector failed", error).error() from error
            slots[index] = _reviewed(slot)
        except ValueError as error:
            refusals[index] = error
    if not slots:
        raise refusals[0]
    return slots, refusals


def pooled_fit(slots: Iterable[Slot]) -> Fit | None:
    """One verdict on the slots that could be checked."""
    evidence = [slot.evidence for slot in slots if slot.evidence is not None]
    return judge(stacked(evidence)) if evidence else None


def rule_for_scores(recording: Recording, slots: Mapping[int, Slot], setup: Setup) -> dict[str, float]:
    """Where the user gave none. It is empty if the detector has decided by itself."""
    if all(slot.found.decisions is not None for slot in slots.values()):
        return {}
    scores = np.concatenate([slot.found.scores for slot in slots.values()])
    if not are_fractions(setup, has_known_gains(recording.arrays.get("upper", 1)), scores):
        raise ValueError(
            "The detector made no decisions, and its scores are no probabilities. Give --threshold or --active-count."
        )
    return {"threshold": EVEN_ODDS}


def gather_answers(
    slots: Mapping[int, Slot], sizes: Mapping[str, int], setup: Setup, rule: Mapping[str, Any]
) -> dict[str, Any]:
    """The fields of the output file, with a row for each slot. `rule` is a threshold, a count or empty."""

    def gather(field: Callable[[Slot], Any], missing: Any) -> np.ndarray:
        values = {index: field(slot) for index, slot in slots.items()}
        blank = np.full(np.shape(next(iter(values.values()))), missing)
        return np.array([values.get(index, blank) for index in range(sizes["T"])])

    answers, scores = {"activity": gather(lambda s: s.activity, np.nan)}, gather(lambda s: s.found.scores, np.nan)
    if setup.scores_are == "probabilities":
        answers["probability"] = scores
    ties = 1.0 * answers["activity"]  # Probabilities often tie.
    if rule:
        answers["detected"] = declared(1.0 * scores, **rule, ties=ties, sequences=sizes["Q"], hypotheses=sizes["J"])
    else:
        answers["detected"] = gather(lambda slot: slot.found.decisions, False)
    if sizes["Q"] > 1:
        by_device = answers["detected"].reshape(sizes["T"], -1, sizes["Q"])
        answers["sent"] = np.where(by_device.any(2), by_device.argmax(2) // sizes["J"], -1)
    answers["status"] = gather(lambda slot: slot.found.status.name, "invalid")
    answers["converged"] = np.isin(answers["status"], ("converged", "returned"))
    answers["objective"] = gather(lambda slot: slot.objective, np.nan)
    answers["residual"] = gather(lambda slot: slot.residual, np.nan)
    words = {None: "unchecked", False: "bad", True: "bad" if _all_are_suspect(list(slots.values())) else "ok"}
    answers["fit"] = gather(lambda slot: words[slot.fits], "unchecked")
    return answers


def gather_channels(
    recording: Recording,
    slots: Mapping[int, Slot],
    setup: Setup,
    detected: Bool[np.ndarray, "T D"],
    is_users_rule: bool,
) -> dict[str, Any]:
    """The detector's own estimates if it has them, and otherwise those from its decisions. NaN for a refused slot."""
    sizes, taps, programs = recording.sizes, tap_axis(recording.arrays.get("channel_basis")), Programs()
    own = next(iter(slots.values())).found.channels
    taps = taps if own is None else own.shape[2:-1]  # A function may give them on each symbol.
    shape = sizes["T"], sizes["B"], sizes["D"], *taps, sizes["M"]
    channels, variance = np.full(shape, np.nan, complex), np.full(shape[:-1], np.nan)
    for index, slot in slots.items():
        if slot.found.channels is not None:
            channels[index, ..., : slot.found.channels.shape[-1]] = slot.found.channels
            continue
        problem, received = recording.problem(index), recording.of_slot("received", index)
        known = bool(has_known_gains(problem.upper))
        activity = channel_variances(setup, known, np.asarray(slot.found.scores), detected[index], sizes["J"])
        if is_users_rule:  # A device that the user has ruled out gets no estimate.
            activity = activity * np.repeat(added(detected[index], sizes["J"]), sizes["J"])
        given = problem, received, activity, Static(fits_powers(setup, known))
        channels[index], variance[index] = programs.run(channels_at, *given)
    return {"channels": channels} | ({} if np.isnan(variance).all() else {"channel_variance": variance})


def _all_are_suspect(slots: Sequence[Slot]) -> bool:
    """A slot that passes by itself is not cleared if most others fail, or if those that pass fail together."""
    passing = [slot for slot in slots if slot.fits]
    return len(passing) < sum(slot.fits is False for slot in slots) or not pooled_fit(passing)


def _key_data(seed: Array) -> Array:
    return jax.random.key_data(jax.random.key(seed))


def _detect_slot(setup: Setup, seen: Observation, limits: Limits) -> Slot:
    """All of a slot's work, so that it is compiled as one program."""
    found, problem = run_detector(setup, seen, limits), seen.problem
    if setup.scores_are == "unknown":
        return Slot(found, found.scores)
    estimate = found.estimate
    if estimate is None:
        return Slot(found, found.scores, objective(problem, found.scores), kkt_residual(problem, found.scores))
    if setup.power is not None:  # Then the estimates need not be near 1.
        problem = problem.replace(upper=math.inf)
    can_check = problem.antennas is not None and problem.antenna_correlation is None
    evidence = evidence_of(problem, estimate.activity) if can_check else None
    return Slot(found, estimate.activity, estimate.objective, estimate.residual, evidence)


def _reviewed(slot: Slot) -> Slot:
    """What a compiled program cannot do: raise, or leave the fit out."""
    found = slot.found
    if np.isnan(slot.activity).all():
        raise ValueError(str(found.status))
    return slot if found.estimate is not None and found.estimate.converged else slot._replace(evidence=None)


def _with_progress(indices: range) -> Iterable[int]:
    if len(indices) == 1 or not sys.stderr.isatty():
        return indices
    from tqdm import tqdm

    return tqdm(indices, unit="slot", leave=False)
