"""What stops a file from being understood, each with the options that would settle it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxmcad.files.reading.names import flag

Options = Mapping[str, Any]  # Arguments of `load`, which are also the flags of `jaxmcad detect`.

# Values in a fix that only the user can fill in.
NAME, NUMBER = "NAME", "NUMBER"


class Doubt(NamedTuple):
    text: str
    fixes: Sequence[Options] = ()  # The likeliest first.


class Unclear(ValueError):
    def __init__(self, *doubts: Doubt) -> None:
        super().__init__(*doubts)
        self.doubts = doubts

    def __str__(self) -> str:
        return "\n".join(doubt.text for doubt in self.doubts)


def words(fix: Options) -> list[str]:
    """`fix` as it is typed. An option that is None or False is left out."""
    typed = []
    for option, value in fix.items():
        if value is True:
            typed.append(flag(option))
        elif value is not None and value is not False:
            typed += [f"{flag(option)}={value}"] if str(value).startswith("-") else [flag(option), str(value)]
    return typed


def either(fixes: Sequence[Options]) -> str:
    return " or ".join(" ".join(words(fix)) for fix in fixes)
