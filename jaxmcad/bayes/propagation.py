"""Expectation propagation as a method of `posterior`. It chooses the sites, and `iteration.py` has its loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxmcad.basis import tap_axis
from jaxmcad.bayes.activity_sites import ActivitySites
from jaxmcad.bayes.channel_sites import ChannelSites
from jaxmcad.bayes.derivatives import differentiable
from jaxmcad.bayes.iteration import Answer, Run, Sites, first_answer, settle
from jaxmcad.bayes.method import Posterior, PosteriorMethod, likelihood_estimate
from jaxmcad.bayes.prior import ESTIMATE, Evidence, Prior, as_rate, require_power
from jaxmcad.bayes.swaps import swap_probability
from jaxmcad.detector import Knowledge, Limits, Setup
from jaxmcad.likelihood.building import for_many_evaluations
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.offsets import with_gaps_covered
from jaxmcad.numerics import factors
from jaxmcad.numerics.arrays import as_iterations, namespace, standard_numerics, whole
from jaxmcad.numerics.closure import Closure
from jaxmcad.numerics.control import only_if
from jaxmcad.numerics.matrices import adjoint, square, trace
from jaxmcad.numerics.shapes import Count, Flag, Scalar, Vector
from jaxmcad.prior import PowerPrior
from jaxmcad.problem import Problem, antennas_per_symbol, with_fields, zeros_for
from jaxmcad.programs import mappings
from jaxmcad.solvers.solution import Solution
from jaxmcad.status import Outcome, Status, any_of, first_of, is_, is_settled, warn_without_derivative

_LEAST_TOL = 1e-5
_LIKELIEST_SWAP = 0.25
_TIE_BREAK = 0.05
# Up to so many antennas for each symbol, sites on the channels are the better kind: with one level, with several,
# and with a prior that couples devices.
_FEW_ANTENNAS, _FEW_WITH_LEVELS, _FEW_IF_COUPLED = 0.63, 1.01, 2.01


def _as_constant(prior: Any) -> Any:
    """A `partial` is compared by its identity, whatever arrays the function holds."""
    if prior is not None and not callable(prior):
        raise TypeError(
            f"prior must be a function from the evidence to log odds, not {prior!r}. For rates, use activity_rate."
        )
    return prior if prior is None or type(prior) is functools.partial else functools.partial(prior)


class ExpectationPropagation(PosteriorMethod):
    """A method for `posterior`, and a detector for `monte_carlo`: approximate, fast, deterministic and differentiable.

    It puts its Gaussian sites on the channels if the stations have at most 0.63 antennas for each symbol of a
    signature, and on the activities if they have more. With a `power` of several levels, that limit is 1, and
    with a `prior` it is 2. With several taps, `hypotheses`, a `channel_mean` or an `antenna_correlation`, they are
    always on the channels.

    Args:
        activity_rate: The prior probability of being active, for all devices or for each, or `"estimate"`. If none, a
            study gives its scenario's.
        tol: It has settled when no probability would change by more than this, and no active device's power by more
            than this share of itself. Sites on the channels must have settled to about this share too.
        max_iterations: The most that it may take.
        power: The factors that an active device's gains may have. If none, a study gives its scenario's, and elsewhere
            the gains are exact.
        prior: For devices that are not independent: a JAX function from every device's `evidence` to every device's
            prior log odds. A device's result must not depend on its own evidence. Derivatives reach the values that
            the function reads. It takes the place of `activity_rate`, which is then only where the iteration starts.
    """

    activity_rate: Any = eqx.field(default=None, converter=as_rate)
    tol: float = eqx.field(static=True, default=0.01)
    max_iterations: int = eqx.field(static=True, default=200, converter=whole)
    power: PowerPrior | None = None
    prior: Callable[[Evidence], Any] | None = eqx.field(static=True, default=None, converter=_as_constant)
    command_name: ClassVar = "expectation-propagation"

    @classmethod
    def by_command_name(cls, activity_rate: float | None) -> "ExpectationPropagation":
        return cls("estimate" if activity_rate is None else None)

    def __post_init__(self) -> None:
        if self.prior is not None and self.activity_rate is None:
            self.activity_rate = ESTIMATE

    def __check_init__(self) -> None:
        if not _LEAST_TOL <= self.tol < 1:
            raise ValueError(f"tol must be at least {_LEAST_TOL} and under 1, not {self.tol}.")
        as_iterations(self.max_iterations, least=1)
        require_power(self.power)

    def set_up(self, known: Knowledge) -> Setup:
        setup = super().set_up(known)
        detector, is_ours = with_known_sites(setup.detector, known), self.prior is None
        return dataclasses.replace(setup, detector=detector, cost=4, own_tol=self.tol, is_built_in=is_ours)

    def infer(self, problem: Problem, prior: Prior, key: PRNGKeyArray | None, limits: Limits) -> Posterior:
        """The `limits` are for expectation propagation itself, and not for the solve that it starts from."""
        if self.prior is not None:
            devices = problem.gains.shape[1] // problem.sequences
            coupling = Closure.of("prior", self.prior, zeros_for(problem, devices), (devices,))
            prior = dataclasses.replace(prior, coupling=coupling)
        estimate = likelihood_estimate(problem, prior, Limits(history=limits.history))
        tol = float(np.clip(limits.tol or self.tol, _LEAST_TOL, 0.99))
        most = self.max_iterations if limits.max_iterations is None else max(limits.max_iterations, 1)
        is_few = self._has_few_antennas
        if is_few is None and namespace(problem.antennas) is np:
            is_few = bool(_are_few(antennas_per_symbol(problem), prior.power, prior.coupling))
        found = _by_propagation(problem, estimate, prior, tol, most, is_few)
        warn_without_derivative(found.probability, found.status)
        return found


def with_known_sites(method: Any, known: Knowledge) -> PosteriorMethod:
    """A copy that knows before tracing which kind of sites it needs, if the sizes say so."""
    if known.antennas_per_symbol is None:
        return method
    is_few = _are_few(known.antennas_per_symbol, method.power, getattr(method, "prior", None))
    return dataclasses.replace(method, _has_few_antennas=is_few)


def _are_few(for_each_symbol: Any, power: PowerPrior | None, coupling: Any) -> Any:
    if coupling is not None:
        return for_each_symbol <= _FEW_IF_COUPLED
    return for_each_symbol <= (_FEW_ANTENNAS if power is None or power.levels.size == 1 else _FEW_WITH_LEVELS)


class _Ending(NamedTuple):
    answer: Answer
    disagreement: Vector
    status: Status


@functools.partial(mappings.jit, static_argnames="is_few")
@standard_numerics
def _by_propagation(
    problem: Problem, estimate: Solution, prior: Prior, tol: ArrayLike, most: ArrayLike, is_few: bool | None
) -> Posterior:
    """If it is not known before tracing whether the antennas are few, both kinds are compiled, and one is run."""
    prior, problem = prior.in_floats(), with_gaps_covered(problem)
    if tap_axis(problem.channel_basis) > (1,) or problem.received is not None:
        problem, is_few = _with_orthogonal_taps(problem), True
    infer = functools.partial(_with_sites, problem, estimate, prior, jnp.asarray(tol), jnp.asarray(most))
    if is_few is not None:
        ending = infer(ChannelSites() if is_few else ActivitySites(), jnp.array(True))
    else:
        few = _are_few(antennas_per_symbol(jax.lax.stop_gradient(problem)), prior.power, prior.coupling)
        zeros = jnp.zeros_like(estimate.activity)
        rate = zeros[0] if prior.rate is None else prior.rate
        ending = _Ending(first_answer(zeros, zeros, rate, zeros), zeros, estimate.status)
        ending = only_if(few, lambda: infer(ChannelSites(), few), ending)
        ending = only_if(~few, lambda: infer(ActivitySites(), ~few), ending)
    (log_odds, power, rate, evidence), disagreement, status = ending
    rate = rate if prior.coupling is None else jax.nn.sigmoid(prior.coupled(evidence))
    evidence = prior.of_devices(evidence)
    return Posterior(
        jax.nn.sigmoid(log_odds), disagreement, is_settled(status), status, estimate, log_odds, rate, power, evidence
    )


def _with_orthogonal_taps(problem: Problem) -> Problem:
    """The same channels, in a basis with orthogonal columns. The sites ignore how a link's taps overlap.

    Independent taps can be mixed by any unitary matrix, and the eigenvectors of Uᴴ U make the columns orthogonal.
    """
    basis, mean = problem.channel_basis, problem.channel_mean
    if basis is None:
        return problem
    overlaps, taps = square(adjoint(jax.lax.stop_gradient(basis))), basis.shape[-1]
    # Where eigenvalues are equal, rounding must not choose the eigenvectors.
    order = _TIE_BREAK * trace(overlaps)[..., None, None] * jnp.diag(jnp.arange(taps) / taps**2)
    mixing = factors.eigh(overlaps + order)[1]
    mean = None if mean is None else adjoint(mixing) @ mean
    return with_fields(problem, channel_basis=basis @ mixing, channel_mean=mean)


def _with_sites(
    problem: Problem, estimate: Solution, prior: Prior, tol: Scalar, most: Count, sites: Sites, is_wanted: Flag
) -> _Ending:
    """Under `vmap`, an instance that wants the other kind of sites comes here too, and takes no iteration."""
    faults = prior.faults(problem)
    start = jnp.where(any_of(faults) | ~is_wanted, jnp.nan, estimate.activity)
    # The estimate's status has the problem's faults.
    run_loop = for_many_evaluations(lambda model, faults, *others: _propagate(model, *others))
    run, swaps = run_loop(problem, sites, start, prior, tol, most)

    # The estimate is only a start, so it need not have converged. What it found wrong with the data still holds.
    usable = estimate.converged | is_(estimate.status, Outcome.max_iterations)
    findings = {
        Outcome.breakdown if prior.coupling is None else Outcome.prior_not_finite: usable & run.is_broken,
        Outcome.too_much_doubt: usable & sites.is_overwhelmed(run.memory),
        # Columns that can be swapped may take turns for ever, and more iterations would not help.
        Outcome.beliefs_unsettled: usable & jnp.any((run.gap >= tol) & (swaps <= _LIKELIEST_SWAP)),
        Outcome.ambiguous: usable & (swaps.max() > _LIKELIEST_SWAP),
        Outcome.converged: usable,
    }
    status = first_of({**faults, **findings}, estimate.status)
    answer, _, status = differentiable(sites, problem, prior, run, status)
    disagreement = jnp.where(swaps > _LIKELIEST_SWAP, swaps, jnp.maximum(run.gap, swaps))
    return _Ending(answer, jnp.where(jnp.isnan(run.answer.log_odds), jnp.nan, disagreement), status)


@jax.jit
@standard_numerics
def _propagate(model: Model, sites: Sites, start: Vector, prior: Prior, tol: Scalar, most: Count) -> tuple[Run, Vector]:
    """The run, with its whitener in the problem's frame, and for each column the probability of a swap."""
    model = model.conditioned().weighted_by_antennas()
    run = settle(sites, model, prior, start, tol, most)
    return run._replace(whitener=run.whitener @ model.data.frame), swap_probability(model, prior, run, start, tol)
