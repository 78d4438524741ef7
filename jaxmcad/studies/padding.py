"""Which points of a sweep share one compiled program, by being padded to the same sizes.

Padding wastes a little time in every trial, and compiling wastes much time once. A point is therefore padded only until
the waste has come to the cost of compiling. That depends on the trial's number alone, so no count depends on the number
of trials asked for, or on what was compiled before.
"""

import functools
import math

from jaxmcad.scenarios.facts import Sizes

_COMPILE_SECONDS = 10  # On one core, like the two rates below. Only their ratios matter.
_SOLVE_SECONDS = 8e-9  # For each of B D L².
_SIGNAL_SECONDS = 1e-8  # For each of B M (L + D).
_USUAL_TRIALS = 800  # Points share a program only if that pays for at least so many trials.


def shared_sizes(own: Sizes, sweep: tuple[Sizes, ...], solves: float, signal: bool) -> tuple[Sizes | None, float]:
    """The sizes to pad a point to, if any, and the number of the trial at which it gets a program of its own.

    Args:
        own: The point's sizes.
        sweep: Those of all points.
        solves: The program's cost, in default solves.
        signal: Whether M is a shape in the program, as it is where there is Y.
    """
    return _plan(sweep, solves, signal)[own] if own.can_be_padded else (None, 0)


@functools.lru_cache(maxsize=64)
def _plan(sweep: tuple[Sizes, ...], solves: float, signal: bool) -> dict[Sizes, tuple[Sizes | None, float]]:
    def shapes(sizes: Sizes) -> Sizes:
        return sizes._replace(antennas=sizes.most if signal else 0)

    def seconds(sizes: Sizes) -> float:
        solving = solves * _SOLVE_SECONDS * sizes.columns * sizes.length**2
        return sizes.stations * (solving + _SIGNAL_SECONDS * sizes.most * (sizes.length + sizes.columns))

    def paying_trials(sizes: Sizes, group: list[Sizes]) -> float:
        waste = seconds(_largest(group)) - seconds(sizes)
        return _COMPILE_SECONDS / waste if waste > 0 else math.inf

    def suits(group: list[Sizes]) -> bool:
        return all(_fixed(each) == _fixed(group[0]) and paying_trials(each, group) >= _USUAL_TRIALS for each in group)

    groups: list[list[Sizes]] = []
    for sizes in sorted(
        {shapes(each) for each in sweep if each.can_be_padded}, key=lambda sizes: (-seconds(sizes), sizes)
    ):
        if group := next((group for group in reversed(groups) if suits([*group, sizes])), None):
            group.append(sizes)
        else:
            groups.append([sizes])
    shared = {each: (_largest(group), paying_trials(each, group)) for group in groups if group[1:] for each in group}
    return {each: shared.get(shapes(each), (None, 0)) for each in sweep}


def _fixed(sizes: Sizes) -> tuple[int, ...]:
    """What cannot be padded."""
    return sizes.stations, sizes.groups, sizes.sequences, sizes.delay


def _largest(group: list[Sizes]) -> Sizes:
    return Sizes(*map(max, zip(*group, strict=True)))
