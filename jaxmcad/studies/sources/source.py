"""The door through which every scenario enters a study: one of ours, a user's class, or a user's function."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxmcad.detector import Knowledge, Need
from jaxmcad.fields import FIELDS, a_, ruled_out, why_not_stacked
from jaxmcad.scenarios.facts import Facts
from jaxmcad.scenarios.network import Network, with_real_options
from jaxmcad.studies.sources import function, traced
from jaxmcad.studies.sources.traced import Traced
from jaxmcad.version import is_built_in


class Source(NamedTuple):
    given: Any  # The user's own object, with the values of this point of the sweep.
    traceable: Network | Traced | None  # It has `sample`, `signals` and `true_activity`. A function has none.
    facts: Facts
    layout: function.Layout | None = None  # What each trial of a function must be like.

    @classmethod
    def of(cls, scenario: Any, point: Mapping[str, Any], holds_network: bool, x64: bool) -> "Source":
        if is_function(scenario):
            if holds_network:
                raise ValueError("network_seed is not for a function. Draw the network outside it, and use it inside.")
            given = functools.partial(scenario, **point)
            return cls(given, None, *function.facts_of(given))
        given, kind = dataclasses.replace(scenario, **point), type(scenario)
        if getattr(kind, "sample", None) is Network.sample and getattr(kind, "trial", None) is Network.trial:
            with jax.enable_x64(x64):  # For its power prior.
                return cls(given, with_real_options(given), given.facts())
        return cls(given, *traced.adapted(given, holds_network))

    @property
    def is_ours(self) -> bool:
        return isinstance(self.traceable, Network) and is_built_in(self.given)

    def knowledge(self) -> Knowledge:
        """What a detector can be told."""
        facts, lacking = self.facts, dict[Need, str]()
        if not facts.known_gains:
            by_option = not getattr(self.given, "known_gains", True)
            reason = "the scenario has known_gains=False" if by_option else "its problems' upper is not 1"
            lacking["known_gains"] = reason
        if not facts.has_true_activity:
            lacking["truth"] = "the truth of your scenario does not say how strong each device is"
            if getattr(self.given, "max_frequency_offset", 0):
                lacking["truth"] = "with max_frequency_offset, no column has a device's true offset"
        lacking |= ruled_out({name: self._cause_of(name) for name, _ in facts.sizes.fields if name in FIELDS})
        if cause := why_not_stacked(facts.sizes.signal_shape, dict(facts.sizes.fields)):
            lacking["stacking"] = cause
        if not facts.sizes.most:
            absent = "gives no received" if self.traceable is None else "has no method trial(key)"
            lacking["received"] = f"the scenario {absent}, and its problems have no antennas"
        has_gaps = facts.sizes.hypotheses > 1 and not facts.sizes.taps
        return Knowledge(lacking, facts.activity_rate, facts.power, facts.antennas_per_symbol, has_gaps)

    def _cause_of(self, field: str) -> str:
        if isinstance(self.traceable, Network) and (option := FIELDS[field].option):
            return f"the scenario has {option}={getattr(self.given, option)}"
        return f"the scenario's problems have {a_(field)}"


def is_function(scenario: Any) -> bool:
    """False for a dataclass with a method `trial` or `sample`. Anything that is neither is refused."""
    kind = type(scenario)
    if dataclasses.is_dataclass(kind) and (hasattr(kind, "sample") or hasattr(kind, "trial")):
        return False
    if callable(scenario) and not isinstance(scenario, type):
        return True
    raise TypeError(
        "scenario must be an instance of Scenario, CellFree, SingleCell, a function of a NumPy generator, or a frozen "
        f"dataclass with a method trial(key) or sample(key), not {scenario!r}."
    )


def parameters(scenario: Any) -> dict[str, Any]:
    """The parameters that have a value, with those values."""
    if is_function(scenario):
        return function.defaults(scenario)
    return {field.name: getattr(scenario, field.name) for field in dataclasses.fields(scenario) if field.init}


def defaults(scenario: Any) -> dict[str, Any]:
    if is_function(scenario):
        return function.defaults(scenario)
    return {each.name: each.default for each in dataclasses.fields(scenario) if each.default is not dataclasses.MISSING}
