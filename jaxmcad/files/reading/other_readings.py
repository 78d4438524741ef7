"""What else a file could mean. These readings are only listed, and never taken."""

import itertools
from collections.abc import Iterator

from jaxmcad.files.reading import axes
from jaxmcad.files.reading.axes import OBSERVATIONS, Cast, Reading, Sizes
from jaxmcad.files.reading.candidates import Variable, is_hermitian
from jaxmcad.files.reading.names import noun
from jaxmcad.files.reading.questions import Question

Offer = list[Question]  # A heading, and then a line for each choice.


def in_other_role(cast: Cast) -> Iterator[Offer]:
    """The covariance as a received signal, or the reverse: `R` is a usual name for both."""
    for role, other in itertools.permutations(OBSERVATIONS):
        if role in cast:
            variable = cast[role]._replace(role=other, axes=None)
            recast: Cast = {name: each for name, each in cast.items() if name != role} | {other: variable}
            if not any(axes.readings(recast)):
                recast = axes.with_two_in_one(recast, other)
            lines = _choices(recast, other)
            if lines:
                text = f"{variable.name} could be the {noun(other)}, and not the {noun(role)}:"
                yield [Question(text, {role: None, other: f"{variable.name}:AXES"}), *lines[1:]]


def with_sequences(cast: Cast) -> Iterator[Offer]:
    """The readings that need another number of sequences for each device."""
    lines = {
        f"  --sequences {signatures.sequences} {axes.as_choice(signatures, reading['signatures'], sizes)}"
        for signatures, reading, sizes in sequence_readings(cast)
    }
    if lines:
        fix = {"signatures": f"{cast['signatures'].name}:AXES", "sequences": "NUMBER"}
        yield [Question("Each device could have several sequences (the axis Q):", fix), *map(Question, sorted(lines))]


def stacked(cast: Cast) -> Iterator[Offer]:
    """For each variable, the readings in which one of its axes holds two."""
    for role in (role for role in (*OBSERVATIONS, "gains", "signatures") if role in cast):
        lines = _choices(axes.with_two_in_one(cast, role), role)
        if lines:
            text = "They would agree if one axis holds two. In brackets, the first letter changes the slowest."
            yield [Question(text), *lines]


def sequence_readings(cast: Cast) -> Iterator[tuple[Variable, Reading, Sizes]]:
    """The signatures with each other Q that the sizes allow, and a reading that depends on this Q."""
    if "signatures" not in cast:
        return
    for count in sorted(_possible_sequences(cast) - {1, cast["signatures"].sequences}):
        recast = {role: variable._replace(sequences=count) for role, variable in cast.items()}
        recast["signatures"] = recast["signatures"]._replace(axes=None)
        for reading, sizes in axes.plainest(recast):
            if sizes["D"] > count and any(map(axes.counts_devices, reading.values())):
                yield recast["signatures"], reading, sizes


def _possible_sequences(cast: Cast) -> set[int]:
    """Q is the size of an axis, or the ratio of the columns to the devices of another variable."""
    columns = cast["signatures"].array.squeeze().shape
    counts = set(columns) if len(columns) > 2 else set()
    for shape in (cast[role].array.shape for role in ("gains", "transmit_power", "upper") if role in cast):
        devices = {*shape, *(cells * each for cells, each in itertools.combinations(shape, 2))}
        counts |= {size // count for size in columns for count in devices if size % count == 0}
    return counts


def _choices(cast: Cast, role: str) -> list[Question]:
    """All the ways to read one variable, less those whose covariance `Problem` would refuse."""

    def is_possible(reading: Reading, sizes: Sizes) -> bool:
        return "covariance" not in cast or is_hermitian(axes.arrange(cast["covariance"], reading["covariance"], sizes))

    every = [each for each in axes.readings(cast) if is_possible(*each)]
    return axes.choices(cast[role], axes.plainest(cast, every), every) if every else []
