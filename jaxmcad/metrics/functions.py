"""Metrics. Each is `function(detection, trial)`, and returns a number to average or a pair whose sums are divided.

Ours also read `trial.number`, and the first two take many consecutive trials at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmcad.detectors.decisions import Marks, declared
from jaxmcad.metrics.tally import nan_as_errors
from jaxmcad.numerics.arrays import as_numbers

Metric = Callable[[Any, Any], Any]
AT_HALF, TOP_K = "channel_error_at_half", "channel_error_top_k"  # By how devices are declared active.
_TIE_SEED = 0x7135


def top_k_miss(detection: Any, trial: Any) -> tuple[Any, Any]:
    active = trial.truth > 0
    found = _highest(detection, trial) & ~np.isnan(detection.scores)
    return np.sum(active & ~found, axis=-1), active.sum(-1)


def exact_recovery(detection: Any, trial: Any) -> tuple[Any, Any]:
    recovered = (top_k_miss(detection, trial)[0] == 0) & ~np.isnan(detection.scores).any(-1)
    return recovered, np.ones_like(recovered)


def channel_error(detection: Any, trial: Any, at_half: bool) -> tuple[float, float]:
    """The squared error of the detector's own estimates, or of those from its decisions, and the channels' energy."""
    if detection.channels is not None:
        estimate = np.where(np.isfinite(detection.channels), detection.channels, 0)
    elif at_half:
        estimate = trial.channels_from(declared(nan_as_errors(detection.scores, trial.truth > 0)))
    else:
        estimate = trial.channels_from(_highest(detection, trial))
    return np.sum(abs(estimate - trial.channels) ** 2), np.sum(abs(trial.channels) ** 2)


ALWAYS: dict[str, Metric] = {"top_k_miss": top_k_miss, "exact_recovery": exact_recovery}


def _highest(detection: Any, trial: Any) -> Marks:
    """As many as are active. Ties are broken at random, by draws that depend on the trial's number alone."""
    scores, active = np.asarray(detection.scores, float), trial.truth > 0
    stream = np.random.PCG64(_TIE_SEED).advance(trial.number * scores.shape[-1])
    ties = np.random.Generator(stream).random(scores.shape)
    return declared(nan_as_errors(scores, active), active_count=active.sum(-1), ties=ties)


def as_ratio(value: Any) -> tuple[float, float]:
    """A metric's value in one trial, as a numerator and a denominator."""
    terms = as_numbers("The metric's value", value, real=True).astype(float)
    if terms.shape not in ((), (2,)) or not np.isfinite(terms).all() or terms.ndim and terms[1] < 0:
        raise ValueError(f"A metric must return a finite number, or a pair with a denominator of 0 or more: {value}.")
    return (terms.item(), 1.0) if terms.ndim == 0 else tuple(terms.tolist())
