"""The default solver: Fisher scoring on all devices at once, finished by Newton's method on the free ones.

Each iteration judges the last proposal, and then makes the next. Far from the optimum that is a scoring step, from
`scoring.py`. Near it, it is a Newton step, from `newton.py`.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxmcad.likelihood import costs, early_passes, stopping, working_set
from jaxmcad.likelihood.curvature import RoughFisher
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.penalty import rough_fisher
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics.control import choose, only_if
from jaxmcad.numerics.shapes import Chosen, Count, Flag, Scalar, Vector
from jaxmcad.solvers import newton, scoring
from jaxmcad.solvers.algorithm import StepContext, Work
from jaxmcad.solvers.base import Solver, safe_start
from jaxmcad.solvers.scoring import Search

_NEAR = 0.8  # Newton steps start when the scaled distance is under this. It grows in a long run.
_LARGEST_RADIUS = 0.5
_PATIENCE = 8  # For so many iterations, wait for the free devices to fit the working set.
_EARLY = 12  # For so many iterations, the free devices may overfill the working set,
_EARLY_OCCUPANCY = 1.25  # by this factor. Those with the least gradient wait, and most of them stay on their bound.
_USUAL_RUN = 16  # After so many iterations, `_lateness` grows.
_LONG_RUN = 24  # After so many, the rough `tabled_hessian` is no longer used. With it, strong twins can stall a run.


class State(NamedTuple):
    search: Search
    trust_radius: Scalar  # No Newton step moves a device further than this, in the scaled variables.
    was_newton: Flag  # The kind of the last step.
    in_float32: Flag  # For the products of the next evaluation.


class FisherScoring(Solver):
    """The default solver: a few matrix products move all devices at once, in a metric near the Fisher information."""

    assumes: ClassVar = None
    takes_penalty: ClassVar = True
    command_name: ClassVar = "fisher-scoring"

    def without_fallbacks(self) -> "Solver | None":
        # `_WithoutFallbacks` gives NaN where it would need a rare path, and `solve` then runs this solver instead.
        # But `jax_debug_nans` would stop at that NaN.
        return _WithoutFallbacks() if type(self) is FisherScoring and not jax.debug_nans.value else None

    def view(self, model: Model) -> Model:
        return early_passes.with_float32(model.conditioned())

    def start(self, model: Model) -> Vector:
        return safe_start(model)

    def init(self, model: Model) -> State:
        blank = model.channel.blank_point(model)
        fisher = RoughFisher(blank.scale, blank.x) if model.penalty is None else rough_fisher(model, blank)
        search = scoring.begin(blank, fisher)
        return State(
            search, jnp.full_like(blank.objective, _LARGEST_RADIUS), jnp.array(False), early_passes.is_on(model)
        )

    def evaluate(self, model: Model, activity: Vector, state: State, context: StepContext) -> tuple[Point, State]:
        point, in_float32 = early_passes.evaluate(model, activity, context.tol, state.in_float32, context.is_last)
        return point, state._replace(in_float32=in_float32)

    def step(self, model: Model, point: Point, state: State, context: StepContext) -> tuple[Vector, State, Work]:
        # `point` is the last proposal. If it is refused, `search` stays at the point before it.
        search, is_accepted = _line_search(model, point, state, context)
        trust_radius = _trust_region(state, is_accepted)
        scaled_distance = stopping.scaled_distance(search.activity, search.gradient, search.fisher.scale, model.upper)
        priorities = working_set.priority(point, model.upper)
        fits = _fits_working_set(model, priorities, context.iteration)
        is_newton = is_accepted & _is_near(scaled_distance, fits, context.iteration)
        shifted, low = _with_offset(search, context), _fraction_to_boundary(search)

        def scoring_step() -> tuple[Vector, Work]:
            proposal = scoring.propose(shifted, low, model.upper)
            return proposal, Work.of_pass(search.activity, proposal)

        def newton_step(chosen: Chosen) -> tuple[Vector, Work]:
            limits = low, trust_radius, scaled_distance, context.tol, _lateness(context.iteration)
            return newton.propose(model, point, shifted, chosen, *limits)

        # Exactly one of the two kinds of step is computed.
        scored = only_if(~is_newton, scoring_step, (search.activity, Work.none()))
        nan_result = None if model.has_fallbacks else (jnp.nan * search.activity, Work.none())
        halves = costs.halves_working_set(model.stations, priorities.size)
        proposal, work = working_set.compute_on(
            priorities, fits, newton_step, needed=is_newton, otherwise=scored, if_too_many=nan_result, halves=halves
        )
        return proposal, State(search, trust_radius, is_newton, state.in_float32), work


class _WithoutFallbacks(FisherScoring):
    def view(self, model: Model) -> Model:
        return dataclasses.replace(super().view(model), has_fallbacks=False)


def _line_search(model: Model, point: Point, state: State, context: StepContext) -> tuple[Search, Flag]:
    """The non-monotone Armijo test of Grippo, Lampariello and Lucidi.

    After a Newton step the older values are forgotten, so it must beat the last one. Any refusal shortens the next
    scoring step.
    """
    fisher, recent = rough_fisher(model, point), state.search.recent
    search = state.search._replace(recent=jnp.where(state.was_newton, recent[-1], recent))
    slack = stopping.rounding(point.objective) + context.tol / 100  # The gradient's offset may cost a little.
    search, is_accepted = scoring.judge(search, point, fisher, slack, model.channel.terms)
    is_first = context.iteration == 0
    return choose(is_first, scoring.begin(point, fisher), search), is_accepted | is_first


def _trust_region(state: State, is_accepted: Flag) -> Scalar:
    """The radius doubles after a Newton step that was accepted, and falls to a quarter after one that was not."""
    growth = jnp.where(state.was_newton, jnp.where(is_accepted, 2, 0.25), 1)
    return jnp.minimum(state.trust_radius * growth, _LARGEST_RADIUS)


def _fraction_to_boundary(search: Search) -> Vector:
    """Lower bounds. An overshoot to 0 is slow to undo, so where a_n √h_n > 0.1, a_n falls only to a_n / 4."""
    return jnp.where(search.activity * search.fisher.scale > 0.1, search.activity / 4, 0)


def _with_offset(search: Search, context: StepContext) -> Search:
    """Subtract `stopping.gradient_offset` from the gradient. It fades in a long run, which it would make oscillate."""
    offset = stopping.gradient_offset(search.activity, search.fisher.scale, context.tol)
    return search._replace(gradient=search.gradient - offset / _lateness(context.iteration) ** 2)


def _fits_working_set(model: Model, priorities: Vector, iteration: Count) -> Flag:
    """Active-set identification: whether the free devices are few enough for a Newton step on the working set."""
    fits = working_set.occupancy(priorities) <= jnp.where(iteration < _EARLY, _EARLY_OCCUPANCY, 1)
    is_rough = model.channel.table_pays(costs.working_size(priorities.size), model.length)
    # A long run takes in all devices, for which the rough Hessian is never used.
    return fits & ((iteration < _LONG_RUN) | (not is_rough))


def _is_near(scaled_distance: Scalar, fits: Flag, iteration: Count) -> Flag:
    """Whether it is time for Newton steps. If the free devices never fit the working set, those take in all devices."""
    return (scaled_distance < _NEAR * _lateness(iteration)) & (fits | (iteration >= _PATIENCE))


def _lateness(iteration: Count) -> Scalar:
    """1 in a usual run. After that the problem is taken to be ill-conditioned, and this grows."""
    return jnp.maximum(1, iteration / _USUAL_RUN).astype(float)
