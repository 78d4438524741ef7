"""The trials of one batch, with a row for each. Y and the channels are drawn when first read.

On an accelerator the problems and Y stay there for the compiled detectors. They are copied if anything else reads them.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmcad.detector import Observation
from jaxmcad.detectors.decisions import channels_at
from jaxmcad.metrics.functions import Truth
from jaxmcad.numerics.arrays import in_precision, resized
from jaxmcad.padding import resized_problem
from jaxmcad.problem import Problem, without_extras
from jaxmcad.programs import clock
from jaxmcad.programs.compiling import Static
from jaxmcad.programs.mapped import joined, rows_of
from jaxmcad.programs.side_by_side import first_rows, on_host
from jaxmcad.scenarios.trial import Trial
from jaxmcad.studies import drawing, footprint
from jaxmcad.studies.job import Job
from jaxmcad.studies.precision import problems_in_precision

Rows = int | slice
T = TypeVar("T")


class Trials:
    def __init__(self, job: Job, numbers: range, given: Trial | None = None) -> None:
        """`given` holds the trials, if a user's function has drawn them."""
        self.job, self.numbers = job, numbers
        self._drawn: dict[str, Any] = {}
        self._copies: dict[str, Any] = {}  # On the host.
        if given is None:
            drawn = drawing.instances(job, numbers)
        else:
            drawn = drawing.instances_of(job, numbers, given)
            parts = {"received": given.received, "channels": given.channels, "activity": given.truth}
            self._drawn = {name: part for name, part in in_precision(parts, job.x64).items() if part is not None}
            self._drawn["hidden"] = given.hidden
        self._drawn["problem"] = problem = problems_in_precision(drawn.problem, job.x64)
        if problem.received is not None:
            self._drawn["received"] = problem.received
        self.sent, self.keys, self.validity = drawn.sent, drawn.key, drawn.validity

    @property
    def problem(self) -> Problem:
        return self._on_host("problem")

    def first(self, count: int) -> "Trials":
        """For reading a few. The others' problems are then not copied from an accelerator."""
        if "problem" in self._copies or isinstance(self._drawn["problem"].gains, np.ndarray):
            return self
        with jax.enable_x64(self.job.x64):
            drawn = self._drawn | {"problem": first_rows(self._drawn["problem"], count)}
        few = copy.copy(self)
        vars(few).update(numbers=self.numbers[:count], _drawn=drawn, _copies={})
        return few

    def received(self, rows: Rows) -> Complex[np.ndarray, "*trials B L M"] | None:
        """None if the scenario gives no way to draw it."""
        return self._on_host("received")[rows] if self._draw_received() else None

    def channels(self, rows: Rows) -> Complex[np.ndarray, "*trials B D M"] | None:
        if not self.job.source.facts.has_channels:
            return None
        self._once("channels", drawing.channels, footprint.of_channels(self.job.sizes))
        return self._on_host("channels")[rows]

    def hidden(self, rows: Rows) -> dict[str, np.ndarray] | None:
        if not self.job.source.facts.has_hidden:
            return None
        if "hidden" not in self._drawn:
            self._drawn["hidden"] = drawing.hidden(self.job, self.numbers)
        return rows_of(self._on_host("hidden"), rows)

    def activity(self, rows: Rows) -> Float[np.ndarray, "*trials D"]:
        """For the reference curves: the truth in the problem's units."""
        self._once("activity", drawing.true_activity, 0)
        return self._on_host("activity")[rows]

    def observation(self, rows: Rows, received: Any) -> Observation:
        """As a detector sees these trials. `received` is Y, a function that gives it, or None."""
        return self._observation(rows, self._problem(rows), received)

    def for_program(self, rows: slice, signal: bool) -> Observation:
        """`observation`, with Y if `signal` says so. A whole batch is not copied from an accelerator."""
        if rows != slice(0, len(self.numbers)) or not self.job.side_by_side:
            return self.observation(rows, self.received(rows) if signal else None)
        received = self._drawn["received"] if signal and self._draw_received() else None
        return self._observation(rows, self._drawn["problem"], received)

    def trial(self, rows: Rows) -> "LazyTrial":
        """As a metric sees these trials."""
        trial = LazyTrial(self._problem(rows), self.sent[rows].astype(float), None)  # type: ignore[arg-type]
        trial.batch, trial.rows = self, rows
        return trial

    def truth(self, count: int) -> Truth:
        """Of the first so many."""
        return Truth(self.sent[:count], self.job.sizes.sequences, self.job.sizes.hypotheses, self.numbers.start)

    def _problem(self, rows: Rows) -> Any:
        return self.problem if rows == slice(0, len(self.numbers)) else rows_of(self.problem, rows)

    def _observation(self, rows: Rows, problem: Problem, received: Any) -> Observation:
        count = self.sent[rows].sum(-1)
        rate = np.full(count.shape, self.job.source.facts.activity_rate, problem.gains.dtype)[()]
        return Observation(problem, received, rate, count, self.keys[rows])

    def _draw_received(self) -> bool:
        """Whether the scenario gives a way to."""

        def from_covariance(job: Job, numbers: range) -> Complex[np.ndarray, "trials B L M"]:
            return drawing.received_from_covariance(job, numbers, self.problem)

        if self.job.sizes.most:
            draw = drawing.received if self.job.source.facts.has_received else from_covariance
            self._once("received", draw, footprint.of_received(self.job.sizes))
        return "received" in self._drawn

    def _once(self, name: str, draw: Callable[[Job, range], Any], row_bytes: int) -> None:
        if name not in self._drawn:
            # The plan cannot know whether a user's function will read this.
            footprint.require_memory(len(self.numbers) * row_bytes, len(self.numbers), self.job.memory)
            with clock.paused():
                drawn = draw(self.job, self.numbers)
                with jax.enable_x64(self.job.x64):
                    self._drawn[name] = in_precision(drawn, self.job.x64)

    def _on_host(self, name: str) -> Any:
        if name not in self._copies:
            with clock.paused():
                self._copies[name] = _read_only(on_host(self._drawn[name], len(self.numbers)))
        return self._copies[name]


@jax.tree_util.register_pytree_node_class
class LazyTrial(Trial):
    """One trial of a batch, or several along a first axis."""

    batch: Trials
    rows: Rows
    received = property(lambda self: self.batch.received(self.rows))  # type: ignore[assignment]
    channels = property(lambda self: self.batch.channels(self.rows))  # type: ignore[assignment]
    hidden = property(lambda self: self.batch.hidden(self.rows))  # type: ignore[assignment]

    @property
    def number(self) -> int:
        """That of the first."""
        return self.batch.numbers[self.rows.start if isinstance(self.rows, slice) else self.rows]

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        names = self._fields[index]
        return getattr(self, names) if isinstance(names, str) else tuple(getattr(self, name) for name in names)

    def channels_at(
        self, activity: Float[np.ndarray, "trials D"], fits_powers: bool
    ) -> Complex[np.ndarray, "trials B D M"]:
        """The estimates for several trials."""
        job, first, parts = self.batch.job, self.number, []
        given = without_extras(self.problem), self.received, activity
        for part, shapes in job.paddings(range(first, first + len(activity)), 1, True):
            to, count = shapes or job.sizes, len(part)
            problem, received, chosen = rows_of(given, slice(part.start - first, part.stop - first))
            problem = resized_problem(problem, to.length, to.columns)
            rows = problem, resized(received, (count, *to.signal_shape)), resized(chosen, (count, to.columns))
            row_bytes = footprint.of_problem(to) + footprint.of_channels(to)
            estimates = job.mapped(_estimates, Static(fits_powers), row_bytes=row_bytes)(rows)
            parts.append(resized(estimates, (count, *job.sizes.channel_shape)))
        return joined(parts)


def _read_only(arrays: T) -> T:
    """All detectors and metrics share them."""
    for array in jax.tree.leaves(arrays):
        array.flags.writeable = False
    return arrays


def _estimates(row: tuple[Any, ...], fits_powers: Static) -> Complex[Array, "B D M"]:
    problem, received, activity = row
    return channels_at(problem, received, activity, fits_powers).channels
