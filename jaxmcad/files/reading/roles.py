"""Which variable plays which role: by the user's word, or else by name, values and size."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmcad.files.formats.values import Unreadable
from jaxmcad.files.formats.workspace import Workspace
from jaxmcad.files.reading import axes, names
from jaxmcad.files.reading.axes import OBSERVATIONS, Cast, shape_text
from jaxmcad.files.reading.candidates import GIVEN, IN_DB, Variable, as_variable, is_plausible, is_suited, look_up
from jaxmcad.files.reading.doubts import NAME, NUMBER, Doubt, Options, Unclear, either

ROLES = ("signatures", "gains", *OBSERVATIONS, "transmit_power", "noise_power", "antennas", "upper", "truth")
UNKNOWN_GAINS = {"gains": "1", "upper": "inf"}
_MOST_CASTS, _MOST_SUGGESTED = 50, 4
_IF_MISSING = {
    "signatures": ("signatures: name them with --signatures NAME", {"signatures": NAME}),
    "gains": (
        "gains: name them with --gains NAME, or if they are unknown use --gains 1 --upper inf (and --active-count K, "
        "for K active devices)",
        UNKNOWN_GAINS,
    ),
    "received": (
        "received signal or covariance: name one with --received NAME or --covariance NAME",
        {"received": NAME},
    ),
    "noise_power": (
        "noise power: give --noise-power with a number or a name (a power, in the units of the gains)",
        {"noise_power": NUMBER},
    ),
}


class Casting:
    """The search for a variable in every role but the truth.

    Attributes:
        cast: What was found.
        notes: Variables that the user may expect to be read, and why they are not.
        rivals: Variables that could have been taken instead, and would give another answer.

    Raises:
        Unclear: With every role that is missing or ambiguous.
    """

    def __init__(self, workspace: Workspace, options: Options) -> None:
        self.workspace, self.options = workspace, options
        self.notes: list[str] = []
        self.rivals: list[Doubt] = []
        self._doubts: list[Doubt] = []
        self._objections: dict[str, list[str]] = {role: [] for role in ROLES}
        if all(options.get(role) is not None for role in OBSERVATIONS):
            raise ValueError("Give --received or --covariance, not both.")
        chosen = self._chosen()
        spoken_for = self._spoken_for()
        self._free = {name: value for name, value in workspace.values.items() if name not in spoken_for}

        casts: list[Cast] = [{}]
        pools: dict[str, list[Variable]] = {}
        for role in ("signatures", "gains", "received", "transmit_power", "noise_power", "antennas", "upper"):
            role = self._observation(casts) if role == "received" else role
            pool = pools[role] = [chosen[role]] if role in chosen else self._recognised(role, "covariance" in pools)
            # Where nothing fits, a role that is needed keeps its candidate, so that the sizes can be reported.
            needed = role in chosen or role not in ("antennas", "upper")
            casts = _extended(casts, self._best(pool)) or [{**casts[0], role: v} for v in pool[:1] if needed] or casts
        self.cast = dict(casts[0])
        for role, pool in pools.items():
            if role in self.cast:
                self._weigh(role, pool, casts)
            else:
                self._without(role, pool, casts)
        if self._doubts:
            raise Unclear(*self._doubts)

    def unused(self, role: str) -> list[Variable]:
        """The variables without a role whose values suit this one, those with a likely name first."""
        used = {variable.name for variable in self.cast.values()}
        suited = [v for v in self._variables(role, [name for name in self._free if name not in used]) if is_suited(v)]
        return sorted(suited, key=lambda v: (not names.hints_at(role, v.name), self._needs_db(v), v.array.size == 1))

    def stand_ins(self, role: str) -> list[Options]:
        """The fixes that give this role to an unused variable, where the sizes then agree."""
        fitting = (v for v in self.unused(role) if any(axes.readings({**self.cast, role: v})))
        return [fix for v in itertools.islice(fitting, _MOST_SUGGESTED) for fix in self._as_powers(self._fix(v))]

    def _chosen(self) -> dict[str, Variable]:
        chosen = {}
        for role in ROLES[:-1]:
            if self.options.get(role) is not None:
                try:
                    variable = as_variable(role, *look_up(role, self.options[role], self.workspace.values))
                    axes.require_letters(variable)
                    chosen[role] = variable
                except ValueError as error:
                    bare = str(self.options[role]).partition(":")
                    self._doubts.append(Doubt(f"{error}.", [{role: bare[0] if bare[1] else None}]))
        if self._doubts:
            raise Unclear(*self._doubts)
        return chosen

    def _spoken_for(self) -> set[str]:
        taken = set()
        for role in ROLES:
            with contextlib.suppress(ValueError):
                taken.add(look_up(role, self.options.get(role), self.workspace.values)[0])
        return taken

    def _observation(self, casts: list[Cast]) -> str:
        """The received signal holds more digits, so it is preferred, unless only the covariance is named outright."""
        for role in OBSERVATIONS:
            if self.options.get(role) is not None:
                return role
        pools = {role: self._recognised(role) for role in OBSERVATIONS}
        for role in OBSERVATIONS:
            if any(names.is_own(role, variable.name) for variable in pools[role]):
                return role
        fits = {r: any(any(axes.readings({**cast, r: v})) for cast in casts for v in pools[r]) for r in OBSERVATIONS}
        if fits["covariance"] and not fits["received"]:
            self.notes += [_misfit(variable) for variable in pools["received"]]
            return "covariance"
        return "covariance" if pools["covariance"] and not pools["received"] else "received"

    def _variables(self, role: str, among: Sequence[str]) -> Iterator[Variable]:
        for name in among:
            with contextlib.suppress(ValueError):
                yield as_variable(role, name, self._free[name], most=10**6)

    def _recognised(self, role: str, beside_covariance: bool = False) -> list[Variable]:
        """The candidates by name and values, the likeliest first."""
        if role == "transmit_power":  # The gains may include it already.
            return []
        pool, self._objections[role] = [], []
        for name, value in self._free.items():
            if names.is_recognised(role, name) or (
                beside_covariance and (role, names.spelling(name)) == ("antennas", "m")
            ):
                try:
                    variable = as_variable(role, name, value)
                    if not is_plausible(variable):
                        raise ValueError(f"{name} is not taken unasked, given its size or values")
                    pool.append(variable)
                except ValueError as error:
                    self._objections[role].append(f"{error}.")
        return sorted(pool, key=lambda v: (self._is_last_resort(v), not names.is_own(role, v.name)))

    def _needs_db(self, variable: Variable) -> bool:
        linear = variable.role in IN_DB and not self.options.get(IN_DB[variable.role])
        return linear and bool((variable.array < 0).any())

    def _is_last_resort(self, variable: Variable) -> bool:
        least_rank = {"signatures": 2, "gains": 1}.get(variable.role, 0)
        thin = variable.array.squeeze().ndim < least_rank and not names.is_own(variable.role, variable.name)
        return thin or self._needs_db(variable)

    def _best(self, pool: list[Variable]) -> list[Variable]:
        likely = [variable for variable in pool if not self._is_last_resort(variable)]
        return likely or [variable for variable in pool if variable.array.size > 1] or pool

    def _fix(self, variable: Variable) -> Options:
        return {variable.role: variable.name} | ({IN_DB[variable.role]: True} if self._needs_db(variable) else {})

    def _weigh(self, role: str, pool: list[Variable], casts: list[Cast]) -> None:
        """Ask, warn or note, where there was more than one candidate."""
        taken, survivors = self.cast[role], {cast[role].name for cast in casts if role in cast}
        used = {variable.name for variable in self.cast.values()}
        others = [v for v in pool if v.name not in used and not _same(v.array, taken.array)]
        equals = [
            v for v in others if v.name in survivors and names.is_own(role, v.name) == names.is_own(role, taken.name)
        ]
        if equals:
            fixes = [self._fix(variable) for variable in (taken, *equals)]
            listed = " and ".join(variable.name for variable in (taken, *equals))
            self._doubts.append(Doubt(f"{listed} could each be the {_noun(role)}: say {either(fixes)}.", fixes))
            return
        if role == "gains" and taken.array.size == 1 and self.options.get(role) is None:
            others += [v for v in self.unused(role) if v.name not in {each.name for each in pool}]
        for other in others:
            if other.name in survivors or (
                (self._needs_db(other) or other.array.size > taken.array.size == 1) and _fit({**self.cast, role: other})
            ):
                text = f"{_brief(taken)} is taken as the {_noun(role)}, but {_brief(other)} could be too."
                self.rivals.append(Doubt(f"{text} If so, say {either([self._fix(other)])}.", [self._fix(other)]))
            elif other.array.size > 1:
                self.notes.append(_misfit(other))

    def _without(self, role: str, pool: list[Variable], casts: list[Cast]) -> None:
        """Ask for a role that is needed, and say why the candidates for another were left."""
        values, role = self.workspace.values, "received" if role == "covariance" else role
        lost = {name: value for name, value in values.items() if isinstance(value, Unreadable) and value.lost}
        if role not in _IF_MISSING:
            self._doubts += [
                Doubt(f"{n} {v.reason}.", [{role: NUMBER}]) for n, v in lost.items() if n == role != "transmit_power"
            ]
            self.notes += [_misfit(variable) for variable in pool]
            return
        what, fallback = _IF_MISSING[role]
        fixes = [fix for each in (OBSERVATIONS if role == "received" else [role]) for fix in self.stand_ins(each)]
        reasons = self._objections[role] + (self._objections["covariance"] if role == "received" else [])
        reasons += [f"{name} {value.reason}." for name, value in lost.items()]
        reasons += [f"By name and size, it could be {either(fixes)}."] if fixes else []
        if not any("It holds" in doubt.text for doubt in self._doubts):
            reasons.append(f"It holds: {', '.join(sorted(values, key=str.lower)) or 'nothing'}.")
        text = " ".join([f"{self.workspace.path!r} has no {what}.", *dict.fromkeys(reasons)])
        self._doubts.append(Doubt(text, fixes if fixes and role == "noise_power" else [*fixes, fallback]))

    def _as_powers(self, fix: Options) -> list[Options]:
        """A `sigma` is likelier an amplitude, whose square is wanted; and a figure in dBm may stand beside watts."""
        name = fix.get("noise_power", "")
        value = self.workspace.values.get(name)
        if not isinstance(value, np.ndarray) or value.size > 1:
            return [fix]
        if fix.get("noise_db"):
            return [fix, {"noise_power": f"{10 ** (value.real.item() / 10 - 3):.12g}"}]
        if re.search("sigma[nwz]?$|std", names.spelling(name)):
            return [{"noise_power": f"{abs(value.item()) ** 2:.12g}"}, fix]
        return [fix]


def _extended(casts: list[Cast], pool: list[Variable]) -> list[Cast]:
    """Each cast with each candidate that fits it."""
    grown: Iterator[Cast] = (
        {**cast, v.role: v} for cast in casts for v in pool if v.name == GIVEN or _is_free(v.name, cast)
    )
    return [cast for cast in grown if _fit(cast)][:_MOST_CASTS]


def _is_free(name: str, cast: Cast) -> bool:
    return all(variable.name != name for variable in cast.values())


def _fit(cast: Cast) -> bool:
    stacked = (letters for role in OBSERVATIONS if role in cast for letters in axes.stackings(cast, role))
    return any(axes.readings(cast)) or any(re.search(r"\(B|B\)", letters) for letters in stacked)


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    one, other = one.squeeze(), other.squeeze()
    return any(one.shape == each.shape and np.allclose(one, each, 1e-6, 0) for each in (other, other.T))


def _noun(role: str) -> str:
    return role.replace("_", " ").replace("received", "received signal")


def _misfit(variable: Variable) -> str:
    return f"{variable.name} is not used as the {_noun(variable.role)}, since its size does not fit"


def _brief(variable: Variable) -> str:
    size = f"{variable.array.item():g}" if variable.array.size == 1 else shape_text(variable.array)
    return f"{variable.name} ({size})"
