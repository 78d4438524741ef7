"""All that decides the trials at one point of a sweep. This is what is sent to a worker."""

from typing import NamedTuple

from jaxmcad.detectors.names import Detector
from jaxmcad.programs.compiling import Programs
from jaxmcad.scenarios.network import Sizes
from jaxmcad.studies.padding import padded_sizes
from jaxmcad.studies.source import Source


class Job(NamedTuple):
    source: Source
    detectors: dict[str, Detector]
    seed: int
    network_seed: int | None
    tol: float
    max_iterations: int | None
    x64: bool
    channels: bool
    sweep: tuple[Sizes, ...]  # The sizes at every point.
    threads: int
    batch_size: int
    side_by_side: bool  # Whether a batch runs under `vmap`, as on an accelerator.
    programs: Programs
    readers: set[str]  # The detectors that have been found to read Y.

    @property
    def width(self) -> int:
        return self.batch_size if self.side_by_side else 1

    def padding(self, trial: int, solves: float, signal: bool) -> Sizes | None:
        """As in `padded_sizes`. Trials that run side by side need one shape, so they never change their program."""
        return padded_sizes(self.source.sizes, self.sweep, 0 if self.side_by_side else trial, solves, signal)
