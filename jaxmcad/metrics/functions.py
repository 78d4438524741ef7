"""Metrics. Each is `function(detection, trial)`, and returns a number to average or a pair whose sums are divided.

Ours take many consecutive trials at once, along a first axis, and read the first one's number from `trial.number`.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmcad.detectors.decisions import HALF, Marks, Scores, added, best_columns, declared
from jaxmcad.numerics.arrays import as_numbers

Metric = Callable[[Any, Any], Any]
ALWAYS = ("top_k_miss", "exact_recovery")  # Every study records these.
AT_HALF, TOP_K = "channel_error_at_half", "channel_error_top_k"  # By how devices are declared active.
_TIE_SEED = 0x7135


def top_k_metrics(detection: Any, trial: Any) -> dict[str, tuple[Any, Any]]:
    """Those of `ALWAYS`. Both judge the highest scores, of which as many are chosen as there are active devices."""
    detection, trial = _by_sequence(detection, trial)
    active, is_nan = trial.truth > 0, np.isnan(detection.scores)
    missed = np.sum(active & (~_declared(detection, trial, at_half=False) | is_nan), axis=-1)
    recovered = (missed == 0) & ~is_nan.any(-1)
    return {"top_k_miss": (missed, active.sum(-1)), "exact_recovery": (recovered, np.ones_like(recovered))}


def channel_error(detection: Any, trial: Any, at_half: bool) -> tuple[Any, Any]:
    """The squared error of the detector's own estimates, or of those from its decisions, and the channels' energy."""
    if detection.channels[0] is not None:
        estimate = np.where(np.isfinite(detection.channels), detection.channels, 0)
    else:
        estimate = trial.channels_from(_declared(detection, trial, at_half))
    both = (added(each, trial.problem.hypotheses, axis=2) for each in (estimate - trial.channels, trial.channels))
    errors, energies = ([np.sum(abs(one) ** 2) for one in each] for each in both)
    return errors, energies


def by_device(detection: Any, trial: Any) -> tuple[Scores, Marks]:
    """Each device's score, and whether it is active. One whose best sequence is the wrong one passes no threshold."""
    detection, trial = _by_sequence(detection, trial)
    sent = trial.truth > 0
    if trial.problem.sequences == 1:
        return _scores(detection, trial), sent
    scores, ties = _scores(detection, trial), _ties(trial)
    best = best_columns(scores, ties, sequences := trial.problem.sequences)
    active = sent.reshape(*sent.shape[:-1], sent.shape[-1] // sequences, sequences).any(-1)
    return np.where(active > sent[best].reshape(active.shape), -np.inf, scores[best].reshape(active.shape)), active


def several_sent(sent: Marks, sequences: int) -> tuple[int, ValueError] | None:
    """The first trial in which a device has sent more than one sequence, if there is one, and the error for it."""
    is_wrong = (sent.reshape(len(sent), sent.shape[1] // sequences, sequences).sum(2) > 1).any(1)
    cause = f"truth must hold at most one 1 among each device's {sequences} sequences."
    return (int(is_wrong.argmax()), ValueError(cause)) if is_wrong.any() else None


def as_counted(scores: Scores, truth: Scores, sequences: int, hypotheses: int = 1, number: int = 0) -> tuple[Any, Any]:
    """A detection and a trial that hold just what counting reads."""
    problem = SimpleNamespace(sequences=sequences, hypotheses=hypotheses)
    return SimpleNamespace(scores=scores), SimpleNamespace(problem=problem, truth=truth, number=number)


def _by_sequence(detection: Any, trial: Any) -> tuple[Any, Any]:
    """With the guesses at each sequence as one column."""
    count = trial.problem.hypotheses
    if count == 1:
        return detection, trial
    scores, truth = added(detection.scores, count), added(trial.truth, count)
    return as_counted(scores, truth, trial.problem.sequences // count, number=trial.number)


def _declared(detection: Any, trial: Any, at_half: bool) -> Marks:
    """The devices over 0.5, or else as many as are active."""
    count = None if at_half else np.sum(trial.truth > 0, axis=-1)
    problem = trial.problem
    return declared(_scores(detection, trial), HALF, count, _ties(trial), problem.sequences, problem.hypotheses)


def _scores(detection: Any, trial: Any) -> Scores:
    """NaN is an error."""
    scores = np.asarray(detection.scores, float)
    is_nan = np.isnan(scores)
    return np.where(is_nan, np.where(trial.truth > 0, -np.inf, np.inf), scores) if is_nan.any() else scores


def _ties(trial: Any) -> Scores:
    """Ties are broken at random, by draws that depend on the trial's number alone."""
    return lasting_uniforms(trial.truth.size, skip=trial.number * trial.truth.shape[-1]).reshape(trial.truth.shape)


def lasting_uniforms(count: int, skip: int = 0) -> Float[np.ndarray, "count"]:
    """Always the same draws from [0, 1). NumPy promises that for the raw bits, but not for a `Generator`."""
    return (np.random.PCG64(_TIE_SEED).advance(skip).random_raw(count) >> 11) / 2**53


def as_ratio(value: Any) -> tuple[float, float]:
    """A metric's value in one trial, as a numerator and a denominator."""
    terms = as_numbers("The metric's value", value, real=True).astype(float)
    if terms.shape not in ((), (2,)) or not np.isfinite(terms).all() or terms.ndim and terms[1] < 0:
        raise ValueError(f"A metric must return a finite number, or a pair with a denominator of 0 or more: {value}.")
    return (terms.item(), 1.0) if terms.ndim == 0 else tuple(terms.tolist())
