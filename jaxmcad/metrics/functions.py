"""Our metrics, which take many consecutive trials at once. Each gives the numerators and the denominators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmcad.declaring import EVEN_ODDS, Marks, Scores, added, best_columns, declared
from jaxmcad.metrics.ledger import Terms
from jaxmcad.numerics.arrays import as_numbers

Metric = Callable[[Any, Any], Any]  # A user's own, which is `function(detection, trial)`.
ALWAYS = ("top_k_miss", "exact_recovery")  # Every study records these.
RATES = ("missed_detection", "false_alarm")  # As metrics, they are those of a detector's own decisions.
CHANNEL_ERROR, EARLIER_CHANNEL_ERROR = "channel_error", "channel_error_before_0_5"  # Old files hold the second.
_TIE_SEED = 0x7135


class Truth(NamedTuple):
    """What counting must know of some consecutive trials."""

    sent: Marks
    sequences: int
    hypotheses: int
    first: int = 0  # The number of the first trial.


def top_k_metrics(scores: Scores, truth: Truth) -> dict[str, tuple[Any, Any]]:
    """Those of `ALWAYS`. Both judge the highest scores, of which as many are chosen as there are active devices."""
    scores, truth = _by_sequence(scores, truth)
    count, is_nan = truth.sent.sum(-1), np.isnan(scores)
    highest = declared(_nan_as_error(scores, truth), active_count=count, ties=_ties(truth), sequences=truth.sequences)
    missed = np.sum(truth.sent & (~highest | is_nan), axis=-1)
    recovered = (missed == 0) & ~is_nan.any(-1)
    return {"top_k_miss": (missed, count), "exact_recovery": (recovered, np.ones_like(recovered))}


def decision_errors(scores: Scores, decisions: Marks, truth: Truth) -> dict[str, tuple[Any, Any]]:
    """Those of `RATES`. A score of NaN is an error, whatever was decided."""
    marks, active = by_device(np.where(np.isnan(scores), np.nan, decisions), truth)
    return errors_at_half(marks, active)


def errors_at_half(scores: Scores, active: Marks) -> dict[str, tuple[Any, Any]]:
    """Those of `RATES`, from what `by_device` returns."""
    wrong = (scores > EVEN_ODDS) != active
    return {name: ((wrong & kind).sum(-1), kind.sum(-1)) for name, kind in zip(RATES, (active, ~active), strict=True)}


def made_and_expected(
    probabilities: Scores, devices: tuple[Scores, Marks], hypotheses: int, counted: Bool[np.ndarray, "trials"]
) -> Terms:
    """The devices that are decided wrongly at 0.5, and the mean of that number if the probabilities were right.

    `devices` is what `by_device` returns for them.
    """
    best, active = devices
    made = np.sum((best > EVEN_ODDS) != active, axis=-1)
    columns = added(probabilities.astype(float), hypotheses).reshape(*active.shape, -1)
    best, any_column = columns.max(-1), columns.sum(-1)
    expected = np.where(best > EVEN_ODDS, 1 - best, any_column).clip(0, 1).sum(-1)
    counted = counted & np.isfinite(expected)
    return np.where(counted[:, None], np.column_stack([made, expected]), 0)


def decisions_from_scores(scores: Scores, truth: Truth, fractions: Bool[np.ndarray, "trials"]) -> Marks:
    """For a detector that gives none. Fractions are decided at 0.5, and of other scores the highest are taken."""
    columns: dict[str, Any] = {"ties": _ties(truth), "sequences": truth.sequences, "hypotheses": truth.hypotheses}
    at_half, highest = (declared(scores, active_count=each, **columns) for each in (None, truth.sent.sum(-1)))
    return np.where(fractions[:, None], at_half, highest)


def by_device(scores: Scores, truth: Truth) -> tuple[Scores, Marks]:
    """Each device's score, and whether it is active. One whose best sequence is the wrong one passes no threshold."""
    scores, truth = _by_sequence(scores, truth)
    scores, sent, sequences = _nan_as_error(scores, truth), truth.sent, truth.sequences
    if sequences == 1:
        return scores, sent
    best = best_columns(scores, _ties(truth), sequences)
    active: Any = sent.reshape(*sent.shape[:-1], sent.shape[-1] // sequences, sequences).any(-1)
    return np.where(active > sent[best].reshape(active.shape), -np.inf, scores[best].reshape(active.shape)), active


def several_sent(sent: Marks, sequences: int) -> tuple[int, ValueError] | None:
    """The first trial in which a device has sent more than one sequence, if there is one, and the error for it."""
    is_wrong = (sent.reshape(len(sent), sent.shape[1] // sequences, sequences).sum(2) > 1).any(1)
    cause = f"truth must hold at most one 1 among each device's {sequences} sequences."
    return (int(is_wrong.argmax()), ValueError(cause)) if is_wrong.any() else None


def _by_sequence(scores: Scores, truth: Truth) -> tuple[Scores, Truth]:
    """With the guesses at each sequence as one column."""
    count = truth.hypotheses
    return added(scores, count), Truth(added(truth.sent, count) > 0, truth.sequences // count, 1, truth.first)


def _nan_as_error(scores: Scores, truth: Truth) -> Scores:
    scores = np.asarray(scores, float)
    is_nan = np.isnan(scores)
    return np.where(is_nan, np.where(truth.sent, -np.inf, np.inf), scores) if is_nan.any() else scores


def _ties(truth: Truth) -> Scores:
    """Ties are broken at random, by draws that depend on the trial's number alone."""
    return lasting_uniforms(truth.sent.size, skip=truth.first * truth.sent.shape[-1]).reshape(truth.sent.shape)


def lasting_uniforms(count: int, skip: int = 0) -> Float[np.ndarray, "count"]:
    """Always the same draws from [0, 1). NumPy promises that for the raw bits, but not for a `Generator`."""
    return (np.random.PCG64(_TIE_SEED).advance(skip).random_raw(count) >> 11) / 2**53


def as_ratio(value: Any) -> tuple[float, float]:
    """A metric's value in one trial, as a numerator and a denominator."""
    terms = as_numbers("The metric's value", value, real=True).astype(float)
    if terms.shape not in ((), (2,)) or not np.isfinite(terms).all() or terms.ndim and terms[1] < 0:
        raise ValueError(f"A metric must return a finite number, or a pair with a denominator of 0 or more: {value}.")
    return (terms.item(), 1.0) if terms.ndim == 0 else tuple(terms.tolist())
