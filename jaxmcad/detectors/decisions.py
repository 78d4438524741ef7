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
    scores: Scores, threshold: float = HALF, active_count: ArrayLike | None = None, ties: Any = 0, sequences: int = 1
) -> Marks:
    """The best column of each device whose score is over `threshold`, or among the `active_count` highest.

    A device's score is that of its best column. Among equal scores, that with the higher `ties` comes first.
    """
    ties = np.broadcast_to(ties, scores.shape)
    best = best_columns(scores, ties, sequences)
    if active_count is None:
        return best & (scores > threshold)
    ranks = np.lexsort((-ties, -scores, ~best)).argsort()
    return best & (ranks < np.asarray(active_count)[..., None]) & ~np.isnan(scores)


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
