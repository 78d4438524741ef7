"""From scores to decisions, and from decisions to channel estimates."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxmcad.analysis.channels import ChannelEstimate, estimate_channels
from jaxmcad.detector import Setup
from jaxmcad.numerics.shapes import Vector
from jaxmcad.problem import Problem
from jaxmcad.programs.compiling import Static
from jaxmcad.solvers.solve import solve

Scores = Float[np.ndarray, "*trials D"]
Marks = Bool[np.ndarray, "*trials D"]
HALF = 0.5


def half_is_threshold(setup: Setup, known_gains: bool) -> bool | None:
    """Whether 0.5 is a threshold that means something for its scores. None if only the scores can tell."""
    kinds = {"probabilities": True, "activities": known_gains, "ranks": False, "unknown": known_gains and None}
    return kinds[setup.scores_are]


def declared(
    scores: Scores,
    threshold: float = HALF,
    active_count: ArrayLike | None = None,
    ties: Any = 0,
    sequences: int = 1,
    hypotheses: int = 1,
) -> Marks:
    """The best column of each device whose score is over `threshold`, or among the `active_count` highest.

    A device's score is that of its best column. Among equal scores, that with the higher `ties` comes first. With
    several `hypotheses`, a sequence has the sum of their scores, and the best of them is the one that is marked.
    """
    ties = np.broadcast_to(ties, scores.shape)
    if hypotheses > 1:
        sums, ties_of_sums = (added(each, hypotheses) for each in (scores, ties))
        chosen = declared(sums, threshold, active_count, ties_of_sums, sequences // hypotheses)
        return np.repeat(chosen, hypotheses, axis=-1) & best_columns(scores, ties, hypotheses)
    best = best_columns(scores, ties, sequences)
    if active_count is None:
        return best & (scores > threshold)
    count = np.broadcast_to(active_count, scores.shape[:-1]).astype(int)
    known = best & ~np.isnan(scores)
    # Usually the lowest score that is chosen settles it. Only where that score is shared must the ties be sorted too.
    rising = np.sort(np.where(known, scores, -np.inf))
    lowest = np.take_along_axis(rising, -count.clip(1, scores.shape[-1])[..., None], -1)
    chosen = known & (scores >= lowest) & (count > 0)[..., None]
    is_tied = chosen.sum(-1) != count
    ranks = np.lexsort((-ties[is_tied], -scores[is_tied], ~best[is_tied])).argsort()
    chosen[is_tied] = known[is_tied] & (ranks < count[is_tied][..., None])
    return chosen


def added(columns: np.ndarray, hypotheses: int, axis: int = -1) -> np.ndarray:
    """For each sequence, the sum over the guesses at it."""
    if hypotheses == 1:
        return columns
    with np.errstate(invalid="ignore"):  # Scores of both infinities add up to NaN, which counts as an error.
        return np.add.reduceat(1.0 * columns, np.arange(0, columns.shape[axis], hypotheses), axis)


def best_columns(scores: Scores, ties: Scores, sequences: int) -> Marks:
    if sequences == 1:
        return np.ones(scores.shape, bool)
    shape = (*scores.shape[:-1], scores.shape[-1] // sequences, sequences)
    first = np.lexsort((-ties.reshape(shape), -scores.reshape(shape)))[..., :1]
    return (first == np.arange(sequences)).reshape(scores.shape)


def channels_from_decisions(
    problem: Problem,
    received: Complex[Array, "B L M"],
    decisions: Bool[Array, "D"],
    known_gains: Static,
    powers: Vector | None = None,
) -> ChannelEstimate:
    """With unknown gains a decision gives no power. Unless `powers` are given, the declared devices' are fitted."""
    activity = decisions.astype(float)
    if not known_gains.value:
        activity *= solve(problem.replace(gains=problem.gains * activity[None])).activity if powers is None else powers
    return estimate_channels(problem, received, activity)
