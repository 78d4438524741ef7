"""A user's file as it was understood, with a note for each thing that was assumed."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmcad.files.formats.values import Unreadable
from jaxmcad.files.formats.workspace import Workspace
from jaxmcad.files.reading import axes, names, rounding, truth
from jaxmcad.files.reading.axes import Cast, Reading, Sizes
from jaxmcad.files.reading.candidates import IN_DB, Variable
from jaxmcad.files.reading.doubts import NAME, NUMBER, Doubt, Options, Unclear, either
from jaxmcad.files.reading.names import flag
from jaxmcad.files.reading.roles import Casting
from jaxmcad.files.reading.rounding import Rounding
from jaxmcad.problem import Problem

_MOST_ROUNDS, _MOST_TRIED, _MOST_WAYS = 8, 200, 16


class Recording(NamedTuple):
    """Each array in our own order, slots first."""

    arrays: dict[str, np.ndarray]
    sizes: Sizes
    notes: list[str]
    rounding: Rounding | None
    casting: Casting

    def of_slot(self, role: str, slot: int) -> np.ndarray:
        return self.arrays[role][slot % len(self.arrays[role])]

    def gains(self, slot: int) -> np.ndarray:
        power = self.of_slot("transmit_power", slot) if "transmit_power" in self.arrays else 1
        return np.broadcast_to(self.of_slot("gains", slot) * power, (self.sizes["B"], self.sizes["D"]))

    def received(self, slot: int) -> np.ndarray | None:
        """Y as (B, L, M), with zeros for the antennas that a station lacks; None if the file has only a covariance."""
        return self.of_slot("received", slot) if "received" in self.arrays else None

    @property
    def counts_antennas(self) -> bool:
        return "antennas" in self.arrays or "received" in self.arrays

    def problem(self, slot: int) -> Problem:
        given: dict[str, Any] = {"signatures": self.of_slot("signatures", slot), "gains": self.gains(slot)}
        given |= {r: self.of_slot(r, slot).squeeze() for r in ("noise_power", "antennas", "upper") if r in self.arrays}
        if (received := self.received(slot)) is None:
            covariance = self.of_slot("covariance", slot)
            if self.rounding is not None:
                covariance = rounding.mended(covariance, self.rounding.error[slot])
            return Problem(**given, covariance=covariance)
        counts = np.broadcast_to(given.pop("antennas", self.sizes["M"]), self.sizes["B"])
        blocks = [block[:, : int(count)] for block, count in zip(received, counts, strict=True)]
        return Problem.from_received(**given, received=blocks)

    def is_spoilt_by_rounding(self, slot: int, activity: np.ndarray | None = None) -> bool:
        """Whether rounding has hidden weak devices. Without an estimate to judge by, whether it may have."""
        if self.rounding is None:
            return False
        sigma, signatures = self.of_slot("covariance", slot), self.of_slot("signatures", slot)
        if activity is not None:
            sigma = (signatures * (self.gains(slot) * activity)[:, None]) @ signatures.T.conj()
        return rounding.hides_devices(self.rounding.error[slot], sigma, self.of_slot("noise_power", slot))


class Way(NamedTuple):
    """One answer to each doubt about a file."""

    fix: Options
    doubts: tuple[Doubt, ...]
    recording: Recording | None  # None if the answers do not suffice.


def ways_to_read(workspace: Workspace, options: Options) -> list[Way]:
    """The likeliest first. A file that raises no doubt has one way, whose fix is empty.

    One doubt can hide the next, so each is answered in every way that it can be, until none is left.
    """

    def follow(fix: Options, doubts: tuple[Doubt, ...], rounds: int) -> Iterator[Way]:
        try:
            assumed = {option: 1 if value == NUMBER else value for option, value in fix.items()}
            yield Way(fix, doubts, understand(workspace, {**options, **assumed}))
        except Unclear as unclear:
            ranked = itertools.product(*(enumerate(doubt.fixes or [{}]) for doubt in unclear.doubts))
            for choice in sorted(ranked, key=lambda choice: sum(rank for rank, _ in choice)):
                answers = [answer for _, answer in choice]
                further = {option: value for each in (fix, *answers) for option, value in each.items()}
                taken = [str(value).partition(":")[0] for value in further.values()]
                if any(taken.count(name) > 1 for name in workspace.values):
                    continue
                if further == fix or NAME in further.values() or not all(answers) or rounds == _MOST_ROUNDS:
                    yield Way(further, doubts + unclear.doubts, None)
                else:
                    yield from follow(further, doubts + unclear.doubts, rounds + 1)

    ways = itertools.islice(follow({}, (), 1), _MOST_TRIED)
    first = next(ways)  # There is one, since each role that needs a variable can be left blank.
    whole = (way for way in itertools.chain([first], ways) if way.recording is not None)
    return list(itertools.islice(whole, _MOST_WAYS)) or [first]


def understand(workspace: Workspace, options: Options) -> Recording:
    casting = Casting(workspace, options)
    cast, notes = dict(casting.cast), list(casting.notes)
    claims = truth.claims(workspace, options.get("truth"), cast)
    reading, sizes = _infer(casting, truth.with_evidence(cast, claims))
    if "antennas" in cast and options.get("antennas") is None and _counts_stations(cast["antennas"], sizes):
        notes.append(f"{cast.pop('antennas').name} is not used, since it may not count antennas (see --antennas)")

    arrays, doubts, used = {}, [], []
    for role, variable in cast.items():
        in_db = role in IN_DB and bool(options.get(IN_DB[role]))
        arrays[role] = _values(role, axes.arrange(variable, reading[role], sizes), in_db)
        used.append(f"{role}: {_describe(variable, reading[role])}{', in dB' * in_db}")
        if role in IN_DB and (arrays[role] < 0).any():
            text = f"{variable.name} ({role}) holds negative values. If they are in dB, pass {flag(IN_DB[role])}"
            doubts.append(Doubt(f"{text} (beside watts, dBm are 30 too high).", [{IN_DB[role]: True}]))
    if "received" in cast and (ragged := cast["received"].ragged):
        arrays["antennas"] = ragged[1][None]
    if "received" in arrays and "antennas" in arrays and not _counts_agree(arrays["received"], arrays["antennas"]):
        text = f"antennas disagrees with {cast['received'].name}, which has {sizes['M']} antennas."
        doubts.append(Doubt(text, [{"antennas": sizes["M"]}]))
    if doubts:
        raise Unclear(*doubts)

    true, left = truth.read(claims, sizes, workspace.first)
    if true is not None:
        arrays["truth"] = true.active
        used.append(f"truth: {true.description}")
    if options.get("conjugate"):
        arrays["signatures"] = arrays["signatures"].conj()
        used.append("the signatures are conjugated")
    rounded = rounding.of(arrays["covariance"]) if "covariance" in arrays else None
    if rounded is not None:
        used.append(f"the covariance was rounded to {rounded.digits} digits")
    return Recording(arrays, sizes, [*used, *notes, *left, *_unread(workspace, options)], rounded, casting)


def _infer(casting: Casting, cast: Cast) -> tuple[Reading, Sizes]:
    """The one reading in which all sizes agree."""
    readings = axes.plainest(cast)
    if len(readings) > 1:
        raise axes.ambiguity(cast, readings)
    if readings:
        return readings[0]
    shapes = ", ".join(f"{v.name} ({role}) is {axes.shape_text(v.array)}" for role, v in cast.items())
    text = f"The sizes fit no reading: {shapes}."
    unlettered = {role: variable._replace(axes=None) for role, variable in cast.items()}
    if any(axes.readings(unlettered)):
        fix = {role: variable.name for role, variable in cast.items() if variable.axes}
        raise Unclear(Doubt(f"{text} They would with other letters for the axes.", [fix]))
    roles = [role for role in (*axes.OBSERVATIONS, "gains", "signatures") if role in cast]
    others = [fix for role in roles for fix in casting.stand_ins(role)]
    for role in roles[:2]:
        if fixes := [{role: f"{cast[role].name}:{letters}"} for letters in axes.stackings(cast, role)]:
            advice = (
                f"If one axis holds two, there is no need to reshape: say {either(fixes)}, the slower letter first."
            )
            raise Unclear(Doubt(f"{text} {advice}", [*fixes, *others]))
    advice = (
        "Signatures are L×D, gains B×D, and the received signal B×L×M or the covariance B×L×L, in any order of axes. "
        f"If one is the wrong variable, name another, as in {either(others) or '--covariance NAME'}."
    )
    raise Unclear(Doubt(f"{text} {advice}", others))


def _describe(variable: Variable, letters: str) -> str:
    if variable.array.size == 1:
        return f"{variable.name}, {variable.array.item():g}"
    joined = f", joined from {variable.joined[1]} cells" if variable.joined else ""
    return f"{variable.name} ({axes.shape_text(variable.array)}{joined}) as {axes.letters_text(letters)}"


def _unread(workspace: Workspace, options: Options) -> Iterator[str]:
    for name, value in workspace.values.items():
        if isinstance(value, Unreadable):
            if value.lost:
                yield f"{name} is skipped: it {value.reason}"
        elif options.get("transmit_power") is None and names.spelling(name) in ("transmitpower", "txpower", "power"):
            yield f"{name} is not used: unless the gains include it, say --transmit-power {name}"


def _counts_agree(received: np.ndarray, antennas: np.ndarray) -> bool:
    """Smaller counts say where a station's zero padding starts; they must not cut off any signal."""
    columns = received.shape[-1]
    unused = np.arange(columns) >= antennas[..., None, None]
    return antennas.max() == columns and not (antennas % 1).any() and not np.any(received * unused)


def _counts_stations(variable: Variable, sizes: Sizes) -> bool:
    """Cell-free code uses M for the number of stations."""
    return variable.name.rpartition(".")[2] == "M" and variable.array.ravel().tolist() == [sizes["B"]]


def _values(role: str, array: np.ndarray, in_db: bool) -> np.ndarray:
    if role == "covariance":
        return rounding.in_own_precision(array)
    if role in ("signatures", "received"):
        return array
    with np.errstate(over="ignore"):
        return 10 ** (array.astype(float) / 10) if in_db else array.astype(float)
