"""The programs that draw the trials of a batch."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, UInt32

from jaxmcad.numerics.arrays import resized
from jaxmcad.numerics.shapes import AnyArray
from jaxmcad.padding import resized_problem
from jaxmcad.problem import Problem, exact_covariance, faults_of
from jaxmcad.programs.compiling import Static
from jaxmcad.programs.mapped import joined, rows_of
from jaxmcad.programs.side_by_side import on_host
from jaxmcad.scenarios.facts import Sizes
from jaxmcad.scenarios.network import Network, padded
from jaxmcad.scenarios.padding import can_pad_draws
from jaxmcad.scenarios.trial import SIGNAL_STREAM, Trial, received_given
from jaxmcad.status import Outcome, first_of
from jaxmcad.studies import footprint
from jaxmcad.studies.job import Job, Program

_DETECTOR_STREAM = 1 << 16
_DRAW_COST = 0.3  # In default solves, allowing for a program that is also quicker to compile.

Seeds = tuple[Any, Any]  # The study's, and the network's if there is one.
Number = UInt32[Array, ""]


class Instances(NamedTuple):
    problem: Problem
    sent: Bool[AnyArray, "*trials D"]
    key: UInt32[AnyArray, "*trials _"]  # For the detectors.
    validity: Int[AnyArray, "*trials"] | None  # The code of the problem's fault. Ours are not checked.


def instances(job: Job, numbers: range) -> Instances:
    """On an accelerator the problems stay there, as Y does."""

    def drawn(program: Program, rows: UInt32[np.ndarray, "trials"]) -> Instances:
        problem, *others = program.kept(rows)
        sent, key, validity = on_host(others, len(rows))
        with jax.enable_x64(program.x64):
            problem = resized_problem(problem, job.sizes.length, job.sizes.columns)
        return Instances(problem, sent[:, : job.sizes.columns], key, validity)

    return joined([drawn(*each) for each in _programs(job, numbers, _sample, footprint.of_problem, signal=False)])


def prepare(job: Job, number: int) -> None:
    """Compile or load the program of `instances` for this trial."""
    if job.source.traceable is not None:
        for program, rows in _programs(job, range(number, number + 1), _sample, footprint.of_problem, signal=False):
            program.prepare(rows)


def instances_of(job: Job, numbers: range, trials: Trial) -> Instances:
    """For the stacked trials that a user's function gave."""
    keys = job.mapped(_detector_key, _seeds(job), row_bytes=8)(_as_rows(numbers))
    validity = np.array([_validity(rows_of(trials.problem, index)) for index in range(len(numbers))])
    return Instances(trials.problem, trials.truth > 0, keys, validity)


def true_activity(job: Job, numbers: range) -> Float[np.ndarray, "trials D"]:
    programs = _programs(job, numbers, _true_activity, footprint.of_problem, signal=False)
    return joined([program(rows)[:, : job.sizes.columns] for program, rows in programs])


def received(job: Job, numbers: range) -> Complex[AnyArray, "trials B L M"]:
    parts = [
        program.kept(rows) for program, rows in _programs(job, numbers, _received, footprint.of_received, signal=True)
    ]
    with jax.enable_x64(job.x64):
        return joined([resized(part, (len(part), *job.sizes.signal_shape)) for part in parts])


def channels(job: Job, numbers: range) -> Complex[np.ndarray, "trials B D M"]:
    programs = _programs(job, numbers, _channels, footprint.of_channels, signal=True)
    return joined([resized(program(rows), (len(rows), *job.sizes.true_channel_shape)) for program, rows in programs])


def hidden(job: Job, numbers: range) -> dict[str, np.ndarray]:
    programs = _programs(job, numbers, _hidden, footprint.of_problem, signal=False)
    return joined([program(rows) for program, rows in programs])


def received_from_covariance(job: Job, numbers: range, problems: Problem) -> Complex[np.ndarray, "trials B L M"]:
    if np.max(problems.antennas) > job.sizes.most:  # type: ignore[arg-type]
        raise ValueError("received cannot be drawn, since the antennas vary between trials. Return it in the Trial.")
    absent = "gives no received" if job.source.traceable is None else "has no method trial(key)"
    warnings.warn(
        f"The scenario {absent}, so jaxmcad draws received from each covariance. That is right only if fading and "
        "noise are independent between antennas.",
        stacklevel=1,
    )
    roots = np.stack([_root(rows_of(problems, index)) for index in range(len(numbers))])
    row_bytes = footprint.of_problem(job.sizes) + footprint.of_received(job.sizes)
    program = job.mapped(_from_covariance, _seeds(job), Static(job.sizes.most), row_bytes=row_bytes)
    return program((_as_rows(numbers), roots, problems.antennas))


def _programs(
    job: Job, numbers: range, function: Callable[..., Any], row_bytes: Callable[[Sizes], int], signal: bool
) -> Iterator[tuple[Program, UInt32[np.ndarray, "trials"]]]:
    """The programs that run `function`, each with its trials. They may be padded. `signal` says that M is a shape."""
    scenario: Any = job.source.traceable
    can_pad = job.source.is_ours and can_pad_draws()
    for part, shapes in job.paddings(numbers, _DRAW_COST, signal) if can_pad else [(numbers, None)]:
        most = [Static((shapes or job.sizes).most)] if signal else []
        shared = _seeds(job), padded(scenario, shapes) if shapes else scenario, *most
        size, is_users = row_bytes(shapes or job.sizes), not job.source.is_ours
        yield job.mapped(function, *shared, row_bytes=size, is_users=is_users), _as_rows(part)


def _seeds(job: Job) -> Seeds:
    return job.seed, job.network_seed


def _as_rows(numbers: range) -> UInt32[np.ndarray, "trials"]:
    if numbers.stop > 2**32:
        raise ValueError("A study has only 2³² different trials. For more, begin another with another seed.")
    return np.arange(numbers.start, numbers.stop).astype(np.uint32)


def _root(problem: Problem) -> Complex[np.ndarray, "B L L"]:
    """A root of the covariance, with its largest columns first."""
    values, vectors = np.linalg.eigh(np.nan_to_num(exact_covariance(problem)).astype(complex))
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., ::-1]


def _validity(problem: Problem) -> Int[AnyArray, ""]:
    return first_of(faults_of(problem), Outcome.returned).code


# These are compiled. Each makes one trial's part.


def _keys(number: Number, seeds: Seeds) -> tuple[PRNGKeyArray, PRNGKeyArray | None]:
    seed, network_seed = seeds
    network_key = None if network_seed is None else jax.random.key(network_seed)
    return jax.random.fold_in(jax.random.key(seed), number), network_key


def _detector_key(number: Number, seeds: Seeds) -> UInt32[Array, "_"]:
    return jax.random.key_data(jax.random.fold_in(_keys(number, seeds)[0], _DETECTOR_STREAM))


def _sample(number: Number, seeds: Seeds, scenario: Any) -> Instances:
    problem, truth = scenario.sample(*_keys(number, seeds))
    validity = None if isinstance(scenario, Network) else _validity(problem)
    return Instances(problem, jnp.asarray(truth) > 0, _detector_key(number, seeds), validity)


def _true_activity(number: Number, seeds: Seeds, scenario: Any) -> Float[Array, "D"]:
    return scenario.true_activity(*_keys(number, seeds))


def _received(number: Number, seeds: Seeds, scenario: Any, most: Static) -> Complex[Array, "B L M"]:
    return scenario.signals(*_keys(number, seeds), most=most.value)[0]  # The compiler drops the work for the channels.


def _channels(number: Number, seeds: Seeds, scenario: Any, most: Static) -> Complex[Array, "B D M"]:
    return scenario.signals(*_keys(number, seeds), most=most.value)[1]


def _hidden(number: Number, seeds: Seeds, scenario: Any) -> dict[str, Array]:
    return scenario.hidden(*_keys(number, seeds))


def _from_covariance(row: tuple[Number, Array, Array], seeds: Seeds, most: Static) -> Complex[Array, "B L M"]:
    number, root, antennas = row
    key = jax.random.fold_in(_keys(number, seeds)[0], SIGNAL_STREAM)
    counts = jnp.broadcast_to(antennas, len(root)).astype(int)
    return received_given(key, root, counts, most.value, (root.shape[1], most.value))
