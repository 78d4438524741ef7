"""A few numbers that stand for a trial, so that a study which is resumed can tell whether it is still the same one.

Files hold these numbers, so a part never changes its meaning. New ones can be added: only those on both sides count.
"""

import functools
import itertools
import math
import os
import platform
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxmcad.detector import Detection
from jaxmcad.fields import BASIS, MEAN, fields_of
from jaxmcad.metrics.functions import lasting_uniforms
from jaxmcad.studies.job import Job
from jaxmcad.studies.settings import digested
from jaxmcad.studies.sources.source import parameters
from jaxmcad.version import __version__

# So many first trials. A user's code needs more of them, since a change in it may show only now and then.
_IN_FULL, _IN_BRIEF = 4, 32
DRAWN = "instance", "gains", "true channels", "extras", "fading", "hidden"
INSTANCE, GAINS, TRUE_CHANNELS, EXTRAS, FADING, HIDDEN = DRAWN
SCORES, SMALL_SCORES, CHANNELS, DECISIONS = "scores", "small scores", "channel estimates", "decisions"
STATUS = "statuses"
ANSWER = SCORES, SMALL_SCORES, CHANNELS, DECISIONS, STATUS
SETTING, METRIC = "setting ", "metric "  # A name follows.
_PLATFORM, _MARGINS = "platform", "margins"  # These say how to compare the others.
_ROUNDING = 1e-4  # Random numbers are drawn in float32.
_HUGE = 100  # A score that is so many times another can hide a change in it.

Row = list[float]
Sketch = dict[str, list[Row]]


def sketched_trials(job: Job) -> int:
    are_ours = job.source.is_ours and not job.metrics and all(each.is_built_in for each in job.detectors.values())
    return _IN_FULL if are_ours else _IN_BRIEF


def sketch_of(job: Job, name: str, trial: Any, found: Detection, metrics: Mapping[str, Sequence[float]]) -> Sketch:
    scores, in_full = np.asarray(found.scores), trial.number < _IN_FULL
    not_finite = np.isnan(scores) + 2.0 * np.isinf(scores) * (1 + (scores > 0))
    sketch: Sketch = {
        SCORES: [_summary(scores, 128 if in_full else 8), _summary(not_finite, 4)],
        STATUS: [[zlib.crc32(found.status.name.encode())]],
    }
    if in_full:
        sketch |= {**_of_instance(job, trial), _PLATFORM: [[_platform()]]}
    if not job.detectors[name].is_built_in:  # Ours mask no device, and their smallest scores are only noise.
        sketch[DECISIONS] = [] if found.decisions is None else [[zlib.crc32(np.packbits(found.decisions).tobytes())]]
        if in_full:
            places = np.argsort(lasting_uniforms(scores.size))[:128]
            sketch[SMALL_SCORES] = [_finite(scores[places]).tolist()]
    if job.keeps_channels and in_full:
        sketch[CHANNELS] = [] if found.channels is None else [_mixed(found.channels)]
    return sketch | {f"{METRIC}{each!r}": [[term] for term in terms] for each, terms in metrics.items()}


def _of_instance(job: Job, trial: Any) -> Sketch:
    problem = trial.problem
    arrays = problem.signatures, problem.covariance, trial.truth, problem.noise_power, 1 / problem.upper
    gains = np.log(np.maximum(problem.gains, np.finfo(problem.gains.dtype).tiny))  # So that the weak ones count too.
    # Sums can cancel until only rounding is left, as they do for the rows of a DFT and for equal gains.
    margins = [1e-6 * _finite(abs(each)).sum() / 4 for each in (*arrays, abs(gains) + 10)]
    sketch = {
        INSTANCE: [_summary(each.real + each.imag, 16) for each in (*arrays, gains)],
        _MARGINS: [[float(each) for each in margins]],
        GAINS: [_mixed(abs(problem.gains) ** 0.125)],  # A gain of 0 has a huge logarithm, which hides the others.
    }
    for part, named in ((EXTRAS, problem.extras), (HIDDEN, trial.hidden)):
        if named:
            sketch[part] = [_mixed(named[name]) for name in sorted(named)]
    fading = problem.channel_basis, problem.channel_mean
    sketch[FADING] = [[float(problem.hypotheses)], *([0.0] if each is None else _mixed(each) for each in fading)]
    # Stored studies have a row for each of those two, and for any other field only if they have it.
    sketch[FADING] += [_mixed(each) for name, each in fields_of(problem).items() if name not in (BASIS.name, MEAN.name)]
    if job.channels:
        sketch[TRUE_CHANNELS] = [_mixed(trial.channels)]
    if trial.number == 0:
        fields = parameters(job.source.given)
        rows = {f"{SETTING}{name}": [_mixed(each) for each in digested(value)] for name, value in fields.items()}
        sketch |= {part: each for part, each in rows.items() if each}
    return sketch


@functools.cache
def _platform() -> int:
    """It stands for what decides how numbers are rounded."""
    vectors = np.show_config(mode="dicts").get("SIMD Extensions")
    machine = platform.system(), platform.machine(), vectors, jax.devices()[0].device_kind, os.getenv("XLA_FLAGS")
    return zlib.crc32(repr((machine, __version__, jax.__version__, np.__version__)).encode())


def rounded_alike(old: Sequence[Sketch], new: Sequence[Sketch]) -> bool:
    """Whether they are known to come from one kind of machine and the same versions, and so must be the same."""
    pairs = zip(old, new, strict=False)
    return all(before.get(part) == now.get(part) for before, now in pairs for part in (_PLATFORM, INSTANCE))


def merged(old: Sequence[Sketch], new: Sequence[Sketch]) -> tuple[Sketch, ...]:
    """A metric that is left out of this run keeps its part for the next."""
    return tuple((before or {}) | (now or {}) for before, now in itertools.zip_longest(old, new))


def has_arrays(sketches: Sequence[Sketch], name: str, value: Any) -> bool:
    """Whether this setting was the large array `value`, apart from rounding."""
    part = f"{SETTING}{name}"
    if not sketches or part not in sketches[0] or isinstance(value, Mapping | list | tuple):
        return False
    return changes(sketches, [{part: [_mixed(each) for each in digested(value)]}], 0)[part] <= 1


def changes(old: Sequence[Sketch], new: Sequence[Sketch], tolerance: float) -> dict[str, float]:
    """Each part's largest change. At most 1 is allowed: that is rounding, or for results the relative `tolerance`."""
    largest: dict[str, float] = {}
    for before, now in zip(old, new, strict=False):
        for part, change in _changes_in_trial(before, now, max(tolerance, _ROUNDING)):
            largest[part] = max(change, largest.get(part, 0))
    return largest


def _changes_in_trial(old: Sketch, new: Sketch, tolerance: float) -> Iterator[tuple[str, float]]:
    # The true channels come from a factorisation, which magnifies rounding.
    tolerances = dict.fromkeys(DRAWN, _ROUNDING) | {TRUE_CHANNELS: 100 * _ROUNDING}
    for part in [each for each in old if each in new and each not in (_PLATFORM, _MARGINS)]:
        if part in (STATUS, DECISIONS) or not old[part] or list(map(len, old[part])) != list(map(len, new[part])):
            yield part, 0 if old[part] == new[part] else math.inf
        elif part == SMALL_SCORES:
            yield part, _change_of_small([0, *old[part][0]], [0, *new[part][0]], tolerance)
        else:
            allowed = _ROUNDING / 10 if part.startswith(SETTING) else tolerances.get(part, tolerance)
            margins = new[_MARGINS][0] if part == INSTANCE else [0] * len(old[part])
            for before, now, margin in zip(old[part], new[part], margins, strict=True):
                yield part, _change(before, now, allowed, margin)


def _finite(array: ArrayLike) -> Float[np.ndarray, "entries"]:
    return np.nan_to_num(np.ravel(array).astype(float), posinf=0, neginf=0).clip(-1e150, 1e150)


def _summary(array: ArrayLike, size: int) -> Row:
    """The median, and `size` sums of the deviations from it. Every entry is in one of the sums."""
    values = _finite(array)
    median = np.median(values)
    return [float(median), *np.bincount(np.arange(values.size) % size, values - median).tolist()]


def _mixed(array: Any) -> Row:
    """A summary with a random weight on each real number, so that no pattern cancels and no new order goes unseen."""
    values = _finite(np.stack([np.real(array), np.imag(array)]))
    sums = np.bincount(np.arange(values.size) % 16, values * (2 * lasting_uniforms(values.size) - 1))
    return [0.0, *sums.tolist()]


def _change(old: Row, new: Row, tolerance: float, margin: float = 0) -> float:
    """Between two summaries, in units of what is allowed."""
    moved, size = np.subtract(new, old).tolist(), math.hypot(*old)
    # An offset that all the values share must not hide a change in their spread.
    spread = tolerance * math.hypot(*old[1:]) + _ROUNDING / 10 * size
    pairs = (abs(moved[0]), tolerance * size + margin), (math.hypot(*moved[1:]), spread + margin)
    return max(change / allowed if allowed else math.inf if change else 0 for change, allowed in pairs)


def _change_of_small(old: Row, new: Row, tolerance: float) -> float:
    """`_change` without the entries that are huge beside the smallest eighth, or beside the smaller half.

    Equal entries count once, so a mask is left out however many devices have it.
    """
    sizes = np.abs(old[1:])
    levels = np.unique(sizes[sizes > 0])
    if not levels.size:
        return 0
    kept = (np.r_[True, sizes <= _HUGE * levels[(levels.size - 1) // share]] for share in (8, 2))
    pairs = (np.array([old, new])[:, each].tolist() for each in kept)
    # Relative to the larger side, since tiny probabilities that are only noise can grow by any factor.
    return max(min(_change(before, now, tolerance), _change(now, before, tolerance)) for before, now in pairs)
