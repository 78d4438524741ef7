"""A few numbers that stand for a trial, so that a study which is resumed can tell whether it is still the same one."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

SKETCHED_TRIALS = 4
INSTANCE, SCORES = "instance", "scores"  # The other parts are the user's metrics.
_ROUNDING = 1e-4  # Random numbers are drawn in float32.

Sketch = dict[str, list[list[float]]]


def sketch_of(trial: Any, scores: Any, metrics: Mapping[str, tuple[float, float]]) -> Sketch:
    problem = trial.problem
    arrays = problem.signatures, problem.covariance, trial.truth, problem.noise_power, 1 / problem.upper
    gains = np.log(np.maximum(problem.gains, np.finfo(problem.gains.dtype).tiny))  # So that the weak ones count too.
    return {
        INSTANCE: [_summary(each.real + each.imag, 16) for each in (*arrays, gains)],
        SCORES: [_summary(scores, 128), _summary(np.isnan(scores) + 2.0 * np.isinf(scores) * (1 + (scores > 0)), 4)],
        **{f"metric {name!r}": [[term] for term in terms] for name, terms in metrics.items()},
    }


def differences(old: Sequence[Sketch], new: Sequence[Sketch], tolerance: float) -> Iterator[str]:
    """The parts that differ by more than rounding, or for results by more than the relative `tolerance`."""
    for before, now in zip(old, new, strict=False):
        for part in before:
            allowed = _ROUNDING if part == INSTANCE else max(tolerance, _ROUNDING)
            if part in now and not all(_agree(*pair, allowed) for pair in zip(before[part], now[part], strict=True)):
                yield part


def _summary(array: ArrayLike, size: int) -> list[float]:
    """The median, and `size` sums of the deviations from it. Every entry is in one of the sums."""
    values = np.nan_to_num(np.ravel(array).astype(float), posinf=0, neginf=0).clip(-1e150, 1e150)
    median = np.median(values)
    return [float(median), *np.bincount(np.arange(values.size) % size, values - median).tolist()]


def _agree(old: list[float], new: list[float], tolerance: float) -> bool:
    if len(old) != len(new):
        return False
    change, size = np.subtract(new, old), np.linalg.norm(old)
    # An offset that all the values share must not hide a change in their spread.
    spread = tolerance * np.linalg.norm(old[1:]) + _ROUNDING / 10 * size
    return bool(abs(change[0]) <= tolerance * size and np.linalg.norm(change[1:]) <= spread)
