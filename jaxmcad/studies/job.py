"""All that decides the trials at one point of a sweep. This is what is sent to a worker."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmcad.detector import Limits, Setup
from jaxmcad.metrics.functions import Metric
from jaxmcad.programs.compiling import Programs
from jaxmcad.programs.mapped import Mapped
from jaxmcad.programs.options import IN_BATCHES, ON_GPU, QUICK
from jaxmcad.programs.side_by_side import SideBySide, power_of_two
from jaxmcad.scenarios.facts import Sizes
from jaxmcad.studies.padding import shared_sizes
from jaxmcad.studies.sources.source import Source

_MOST_ROWS, _MOST_BYTES = 64, 16e6  # In one call of a program on a CPU.

Program = Mapped | SideBySide


class Job(NamedTuple):
    source: Source
    detectors: dict[str, Setup]
    metrics: dict[str, Metric]  # The user's own.
    channels: bool
    seed: int
    network_seed: int | None
    limits: Limits
    x64: bool  # Whether our own code computes in float64.
    users_x64: bool  # The user's code keeps their own setting, on which its random numbers and its types depend.
    sweep: tuple[Sizes, ...]  # The sizes of the points with which it may share a program.
    readers: set[str]  # The detectors that need Y, or have been found to read it.
    gives: dict[tuple[str, str], bool]  # Whether a detector has been found to return its own channels, or decisions.
    callers: set[tuple[str, int, bool]]  # The detectors that have been called, by which thread, and whether padded.
    programs: Programs
    device_memory: float | None = None  # The bytes that an accelerator has free, or None on a CPU.
    threads: int = 1
    batch_size: int = 1
    memory: float = math.inf  # The bytes that a worker has free.

    @property
    def sizes(self) -> Sizes:
        return self.source.facts.sizes

    @property
    def side_by_side(self) -> bool:
        return self.device_memory is not None

    @property
    def keeps_channels(self) -> bool:
        """Whether anything may read the detectors' channel estimates."""
        return self.channels or bool(self.metrics)

    @property
    def has_plain_code(self) -> bool:
        """Whether Python calls a function of the user's for each trial."""
        are_compiled = self.source.traceable is not None and all(each.is_traceable for each in self.detectors.values())
        return bool(self.metrics) or not are_compiled

    def mapped(self, function: Callable[..., Any], *shared: Any, row_bytes: int, is_users: bool = False) -> Program:
        """A program for this job's batches. `row_bytes` is the size of one trial's arguments and results."""
        x64 = self.users_x64 if is_users else self.x64
        if self.device_memory is not None:
            limits = self.batch_size, self.device_memory / 2  # The batches that wait hold their trials there too.
            return SideBySide(self.programs, function, shared, *limits, x64, () if is_users else ON_GPU, is_users)
        options = IN_BATCHES if self.x64 and not is_users else QUICK  # A user's code may need what that leaves out.
        return Mapped(self.programs, function, shared, rows_in_a_call(row_bytes), x64, options, is_users)

    def paddings(self, numbers: range, solves: float, signal: bool) -> list[tuple[range, Sizes | None]]:
        """These trials in one or two parts, each with the sizes to pad it to. The arguments are `shared_sizes`'s."""
        shared, until = shared_sizes(self.sizes, self.sweep, solves, signal)
        # Trials that run side by side need one shape, so they never change their program.
        count = len(numbers) if self.side_by_side else math.ceil(min(max(until - numbers.start, 0), len(numbers)))
        return [(part, sizes) for part, sizes in ((numbers[:count], shared), (numbers[count:], None)) if part]


def rows_in_a_call(row_bytes: int) -> int:
    """It follows from the sizes alone, so one program serves every batch size. Powers of two divide each other."""
    return power_of_two(min(_MOST_BYTES / row_bytes, _MOST_ROWS))
