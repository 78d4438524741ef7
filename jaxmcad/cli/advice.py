"""The command to run next, when a file is unclear or the model does not fit.

Names and sizes give the candidates, and the data choose among them: each is solved on the first few slots.
"""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmcad.cli.slots import Method, detect_all, pooled_fit
from jaxmcad.files.formats.workspace import Workspace
from jaxmcad.files.reading.axes import OBSERVATIONS
from jaxmcad.files.reading.candidates import IN_DB
from jaxmcad.files.reading.doubts import NAME, NUMBER, Doubt, Options, Unclear, either
from jaxmcad.files.reading.recording import Recording, Way, ways_to_read
from jaxmcad.files.reading.roles import UNKNOWN_GAINS

_SLOTS, _MOST_REMEDIES, _MOST_SECONDS = 16, 48, 20
_MOST_SHAPES = 2  # Each is a compilation.
_AS_LIKELY = 0.01  # A difference in f / (B L) too slight to overrule the order of the names.


class _Trial(NamedTuple):
    way: Way
    fits: bool | None  # None if it cannot be checked.
    objective: float  # f / (B L)


class Adviser:
    def __init__(self, workspace: Workspace, options: Options, command: Callable[[Options], str]) -> None:
        """`command` gives the user's own command line, with these options changed."""
        self.workspace, self.options, self.command = workspace, options, command

    def recording(self) -> Recording:
        """Raises `Unclear` with every doubt, and then the command that settles them all."""
        ways = ways_to_read(self.workspace, self.options)
        way, verdict = ways[0], "Try:"
        if way.recording is not None and not way.doubts:
            return way.recording
        if blanks := [blank for blank in (NAME, NUMBER) if blank in way.fix.values()]:
            verdict = f"Fill in {' and '.join(blanks)}, and run:"
        elif way.recording is not None:
            # With one station, unknown gains fit nearly anything, so they come last.
            unknown = [way for way in ways if UNKNOWN_GAINS.items() <= way.fix.items()]
            trials = _tried(way for way in ways if not UNKNOWN_GAINS.items() <= way.fix.items())
            way, verdict = _best(_hopeful(trials) or self._remedied(trials) or trials + _tried(unknown))
        ending = [Doubt(verdict), Doubt(self.command(way.fix))] if way.fix else []
        raise Unclear(*{doubt.text: doubt for doubt in way.doubts}.values(), *ending)

    def warnings(self, recording: Recording, bad_fit: str | None) -> list[str]:
        """The lines to put beside an answer, if any."""
        rivals = recording.casting.rivals
        lines = [rival.text for rival in rivals]
        ending = ["To take the other, run:", self.command(rivals[0].fixes[0])] if rivals else []
        if bad_fit is not None:
            lines.insert(0, bad_fit)
            if self.options.get("transmit_power") is None and (powers := recording.casting.stand_ins("transmit_power")):
                lines.append(f"If the gains lack the transmit power, by its size that could be {either(powers)}.")
            if remedies := self._remedied([_Trial(Way({}, (), recording), False, np.inf)]):
                way, verdict = _best(remedies)
                ending = [verdict, self.command(way.fix)]
        return lines + ending

    def _remedied(self, failures: Sequence[_Trial]) -> list[_Trial]:
        """The ways that fit, among those near to some that do not."""
        ways = [trial.way for trial in sorted(failures, key=lambda trial: trial.objective)]
        near = (remedy for way in ways for remedy in self._remedies(way))
        fitting = [trial for trial in _tried(itertools.islice(near, _MOST_REMEDIES)) if trial.fits]
        # The likelihood cannot show a noise power to be too low, and a `noise_power` beside a `sigma2` often is.
        rivals = [fix for way in ways if way.recording for rival in way.recording.casting.rivals for fix in rival.fixes]
        return [trial for trial in fitting if any(fix.items() <= trial.way.fix.items() for fix in rivals)] or fitting

    def _remedies(self, way: Way) -> Iterator[Way]:
        """The ways of the same shape that differ in one choice, with or without the conjugate and a rival."""
        assert way.recording is not None
        casting, conjugate = way.recording.casting, {"conjugate": not self.options.get("conjugate")}
        open_roles = [role for role in ("transmit_power", "gains", "noise_power") if self.options.get(role) is None]
        rivals = [fix for rival in casting.rivals for fix in rival.fixes]
        changes = [fix for role in open_roles for fix in casting.stand_ins(role) if fix not in rivals]
        changes += [{IN_DB[role]: True} for role in IN_DB if _may_be_in_db(way.recording, role)]
        # Without the user's letters, every reading of the axes is tried.
        if lettered := {role: v.name for role, v in casting.cast.items() if v.axes and role not in way.fix}:
            changes.append(lettered)
        for change, flipped, rival in itertools.product([{}, *changes], [{}, conjugate], [*rivals, {}]):
            fix = {**way.fix, **rival, **flipped, **change}
            for further in ways_to_read(self.workspace, {**self.options, **fix}) if fix != way.fix else ():
                if further.recording and NUMBER not in further.fix.values() and _shape(further) == _shape(way):
                    yield Way({**fix, **further.fix}, way.doubts, further.recording)


def _tried(ways: Iterable[Way]) -> list[_Trial]:
    """The likeliest first; and once one fits, only those whose likelihood can be compared with it."""
    trials: list[_Trial] = []
    deadline = time.monotonic() + _MOST_SECONDS
    for way in itertools.takewhile(lambda _: time.monotonic() < deadline, ways):
        shapes, found = {_shape(way), *(_shape(trial.way) for trial in trials)}, _hopeful(trials)
        if _data(way) == _data(found[0].way) if found else len(shapes) <= _MOST_SHAPES:
            trials.append(_try(way))
    return trials


def _try(way: Way) -> _Trial:
    assert way.recording is not None
    sizes = way.recording.sizes
    try:
        slots = list(detect_all(way.recording, Method(), most=_SLOTS)[0].values())
    except ValueError:
        return _Trial(way, False, np.inf)
    objective = np.mean([slot.solution.objective for slot in slots]) / (sizes["B"] * sizes["L"])
    fits = bool(pooled_fit(slots)) if way.recording.counts_antennas else None
    return _Trial(way, fits, float(np.nan_to_num(objective, nan=np.inf)))


def _best(trials: list[_Trial]) -> tuple[Way, str]:
    """The way to recommend, and the words that say how far it was checked."""
    if not (hopeful := _hopeful(trials)):
        return trials[0].way, "The model fits with no choice that was tried. The likeliest by name and size is:"
    least = min(trial.objective for trial in hopeful)
    best = next(trial for trial in hopeful if trial.objective <= least + _AS_LIKELY)
    if best.fits is None:
        return best.way, "The model's fit cannot be checked without --antennas. The likeliest is:"
    if "noise_power" in best.way.fix:
        return best.way, "The model fits with this, but check the noise power, as a wrong one can go unseen:"
    return (
        best.way,
        f"The model fits{' (as it does with another choice, so check this one)' * (len(hopeful) > 1)} with:",
    )


def _hopeful(trials: list[_Trial]) -> list[_Trial]:
    return [trial for trial in trials if trial.fits is not False]


def _shape(way: Way) -> tuple[int, ...]:
    assert way.recording is not None
    return tuple(way.recording.sizes[letter] for letter in "BLD")


def _data(way: Way) -> tuple[object, ...]:
    assert way.recording is not None
    observed = (variable.name for role, variable in way.recording.casting.cast.items() if role in OBSERVATIONS)
    return *observed, *_shape(way)


def _may_be_in_db(recording: Recording, role: str) -> bool:
    """Values in dB give themselves away when they are negative, but not otherwise."""
    return role in recording.arrays and 1 < recording.arrays[role].max() < 200
