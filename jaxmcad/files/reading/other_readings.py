"""What else a file could mean. These readings are only listed, and never taken."""

import itertools
from collections.abc import Iterator

from jaxmcad.files.reading import axes
from jaxmcad.files.reading.axes import OBSERVATIONS, AxisSizes, ByRole, Reading
from jaxmcad.files.reading.candidates import Variable, is_hermitian
from jaxmcad.files.reading.names import noun
from jaxmcad.files.reading.questions import Question

Offer = list[Question]  # A heading, and then a line for each choice.


def in_other_role(by_role: ByRole) -> Iterator[Offer]:
    """The covariance as a received signal, or the reverse: `R` is a usual name for both."""
    for role, other in itertools.permutations(OBSERVATIONS):
        if role in by_role:
            variable = by_role[role]._replace(role=other, axes=None)
            changed: ByRole = {name: each for name, each in by_role.items() if name != role} | {other: variable}
            if not any(axes.readings(changed)):
                changed = axes.with_two_in_one(changed, other)
            lines = _choices(changed, other)
            if lines:
                text = f"{variable.name} could be the {noun(other)}, and not the {noun(role)}:"
                yield [Question(text, {role: None, other: f"{variable.name}:AXES"}), *lines[1:]]


def with_sequences(by_role: ByRole) -> Iterator[Offer]:
    """The readings that need another number of sequences for each device."""
    lines = {
        f"  --sequences {signatures.sequences} {axes.as_choice(signatures, reading['signatures'], sizes)}"
        for signatures, reading, sizes in sequence_readings(by_role)
    }
    if lines:
        fix = {"signatures": f"{by_role['signatures'].name}:AXES", "sequences": "NUMBER"}
        yield [Question("Each device could have several sequences (the axis Q):", fix), *map(Question, sorted(lines))]


def stacked(by_role: ByRole) -> Iterator[Offer]:
    """For each variable, the readings in which one of its axes holds two."""
    for role in (role for role in (*OBSERVATIONS, "gains", "signatures") if role in by_role):
        lines = _choices(axes.with_two_in_one(by_role, role), role)
        if lines:
            text = "They would agree if one axis holds two. In brackets, the first letter changes the slowest."
            yield [Question(text), *lines]


def sequence_readings(by_role: ByRole) -> Iterator[tuple[Variable, Reading, AxisSizes]]:
    """The signatures with each other Q that the sizes allow, and a reading that depends on this Q."""
    if "signatures" not in by_role:
        return
    for count in sorted(_possible_sequences(by_role) - {1, by_role["signatures"].sequences}):
        changed = {role: variable._replace(sequences=count) for role, variable in by_role.items()}
        changed["signatures"] = changed["signatures"]._replace(axes=None)
        for reading, sizes in axes.plainest(changed):
            if sizes["D"] > count and any(map(axes.counts_devices, reading.values())):
                yield changed["signatures"], reading, sizes


def _possible_sequences(by_role: ByRole) -> set[int]:
    """Q is the size of an axis, or the ratio of the columns to the devices of another variable."""
    columns = by_role["signatures"].array.squeeze().shape
    counts = set(columns) if len(columns) > 2 else set()
    for shape in (by_role[role].array.shape for role in ("gains", "transmit_power", "upper") if role in by_role):
        devices = {*shape, *(cells * each for cells, each in itertools.combinations(shape, 2))}
        counts |= {size // count for size in columns for count in devices if size % count == 0}
    return counts


def _choices(by_role: ByRole, role: str) -> list[Question]:
    """All the ways to read one variable, less those whose covariance `Problem` would refuse."""

    def is_possible(reading: Reading, sizes: AxisSizes) -> bool:
        return "covariance" not in by_role or is_hermitian(
            axes.arrange(by_role["covariance"], reading["covariance"], sizes)
        )

    every = [each for each in axes.readings(by_role) if is_possible(*each)]
    return axes.choices(by_role[role], axes.plainest(by_role, every), every) if every else []
