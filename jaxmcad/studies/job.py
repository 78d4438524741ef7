"""All that decides the trials at one point of a sweep. This is what is sent to a worker."""

from typing import NamedTuple

from jaxmcad.detector import Limits, Setup
from jaxmcad.metrics.functions import Metric
from jaxmcad.programs.compiling import Programs
from jaxmcad.scenarios.network import Sizes
from jaxmcad.studies.padding import padded_sizes
from jaxmcad.studies.source import Source


class Job(NamedTuple):
    source: Source
    detectors: dict[str, Setup]
    metrics: dict[str, Metric]  # The user's own.
    channels: bool
    seed: int
    network_seed: int | None
    limits: Limits
    x64: bool
    sweep: tuple[Sizes, ...]  # The sizes at every point.
    readers: set[str]  # The detectors that need Y, or have been found to read it.
    programs: Programs
    side_by_side: bool  # Whether a batch runs under `vmap`, as on an accelerator.
    threads: int = 1
    batch_size: int = 1
    nudge: float = 0  # A resume moves the problems by this share, to see what rounding can do to the answers.

    @property
    def width(self) -> int:
        return self.batch_size if self.side_by_side else 1

    def padding(self, trial: int, solves: float, signal: bool) -> Sizes | None:
        """As in `padded_sizes`. Trials that run side by side need one shape, so they never change their program."""
        return padded_sizes(self.source.sizes, self.sweep, 0 if self.side_by_side else trial, solves, signal)
