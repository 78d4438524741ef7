"""Covariance-based matching pursuit, after Marata, Ollila and Alves (arXiv 2405.02741)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxmcad.detector import Detection, Detector, Limits, Observation
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.precision import is_imprecise, spread
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import as_numbers, divide, require_shape, standard_numerics
from jaxmcad.numerics.control import choose, only_if, repeat_while, sequential_on_cpu
from jaxmcad.numerics.matrices import adjoint, squared
from jaxmcad.numerics.shapes import Count, Links, Matrices, Scalar, Vector
from jaxmcad.problem import Problem, faults, opened, require_single
from jaxmcad.programs import mappings
from jaxmcad.solvers.coordinate_step import best_move, change
from jaxmcad.status import Findings, Outcome, Status, any_of, first_of, raise_known


class Pursuit(NamedTuple):
    activity: Vector  # Each chosen device's move, and 0 for the others. NaN if the input was invalid.
    status: Status


class MatchingPursuit(Detector):
    """A baseline: K times, add the device whose exact move lowers f most. No device is visited twice.

    Args:
        active_count: K. If none, a study gives each trial's own.
    """

    active_count: Int[ArrayLike, ""] | None = None
    command_name: ClassVar = "matching-pursuit"
    needs: ClassVar = ("active_count",)
    scores_are: ClassVar = "ranks"  # It decides by choosing, not at 0.5.
    cost: ClassVar[float] = 1.5

    def run(self, seen: Observation, limits: Limits) -> Detection:
        activity, status = MatchingPursuit(self.knows("active_count", seen)).detect(seen.problem)
        return Detection(activity, status=status)

    def detect(self, problem: Problem) -> Pursuit:
        """Run matching pursuit on one problem. Works under `jit` and `vmap`, over the count too.

        Args:
            problem: The data.

        Returns:
            A tuple of `activity`, of shape (D,), and `status`. The activity is above 0 for the chosen devices alone.
            Fewer than K are chosen if no other device would lower f.
        """
        require_single(problem)
        if self.active_count is None:
            raise ValueError("MatchingPursuit needs active_count, the number of active devices.")
        count = as_numbers("active_count", self.active_count, real=True)
        require_shape("active_count", count, (), meaning="a single number")
        raise_known(_count_faults(count, problem))
        return _detect(problem, count)


def _count_faults(count: Array, problem: Problem) -> Findings:
    return {
        Outcome.active_count_invalid: ~(
            (count >= 0) & (count <= problem.gains.shape[1] // problem.sequences) & (count % 1 == 0)
        )
    }


@mappings.jit
def _detect(problem: Problem, count: Count) -> Pursuit:
    return sequential_on_cpu(_pursue)(*lax.stop_gradient((problem, count)))


class _Fit(NamedTuple):
    root: Matrices  # P_b with Σ_b⁻¹ = P_bᴴ P_b.
    x: Links
    y: Links


@standard_numerics
def _pursue(problem: Problem, count: Count) -> Pursuit:
    eps = jnp.finfo(problem.gains.dtype).eps
    problem, data = opened(problem)
    model, invalid = Model.of(problem, data), {**faults(problem, data), **_count_faults(count, problem)}

    def advance(last: tuple[Count, Vector, _Fit, Links]) -> tuple[Count, Vector, _Fit, Links]:
        added, activity, fit, peak = last
        # An update leaves errors in proportion to x + y before it. Start afresh before half the digits are lost.
        stale = ~jnp.all((activity > 0) | (jnp.sqrt(eps) * peak <= fit.x))
        fit, peak = only_if(stale, lambda: (_afresh(model, fit.root), jnp.zeros_like(peak)), (fit, peak))
        n, move = _best(
            model, fit, jnp.repeat((activity == 0).reshape(-1, problem.sequences).all(1), problem.sequences)
        )
        return added + 1, activity.at[n].add(move), _add(model, fit, n, move), jnp.maximum(peak, fit.x + fit.y)

    unknown = jnp.full_like(model.gains, jnp.nan)
    first = (jnp.array(0), jnp.zeros_like(model.upper), _Fit(model.basis, unknown, unknown), unknown)
    _, activity, fit, _ = repeat_while(lambda last: (last[0] < count) & ~any_of(invalid), advance, first)
    imprecise = is_imprecise(spread(model, fit.root), eps, data.rounding)
    ending = {Outcome.imprecise: imprecise | ~jnp.isfinite(activity.sum() + fit.root.sum())}
    return Pursuit(jnp.where(any_of(invalid), jnp.nan, activity), first_of({**invalid, **ending}, Outcome.baseline))


def _afresh(model: Model, root: Matrices) -> _Fit:
    white = model.through(root)  # Where Σ_b = I.
    return _Fit(root, white.gains * products.energies(white.columns), white.forms(white.covariance)[0])


def _best(model: Model, fit: _Fit, free: Bool[Array, "D"]) -> tuple[Count, Scalar]:
    """The free device that lowers f most, and its move.

    No device gains more than if each station could choose its own move. So few need the exact search: with one
    station, only the first.
    """
    own = jnp.clip(divide(divide(fit.y, fit.x) - 1, fit.x), 0, model.upper)
    bounds = jnp.where(free, model.over_stations(change(own, fit.x, fit.y)), jnp.inf)

    def examine(last: tuple[Vector, tuple[Scalar, Count, Scalar]]) -> tuple[Vector, tuple[Scalar, Count, Scalar]]:
        bounds, best = last
        n = jnp.argmin(bounds)
        move = best_move(fit.x[:, n], fit.y[:, n], model.weights, zero, model.upper[n])
        value = model.weights @ change(move, fit.x[:, n], fit.y[:, n])
        return bounds.at[n].set(jnp.inf), choose(value < best[0], (value, n, move), best)

    zero = jnp.zeros((), bounds.dtype)
    return repeat_while(lambda last: last[0].min() < last[1][0], examine, (bounds, (zero, jnp.array(0), zero)))[1][1:]


def _add(model: Model, fit: _Fit, n: Count, move: Scalar) -> _Fit:
    """After a_n += move, Σ⁻¹ falls by c u uᴴ, with u = Σ⁻¹ √g s_n. So x and y follow from one pass over S."""
    root, amplitude = fit.root, jnp.sqrt(model.gains[:, n, None, None])
    v = root @ (amplitude * model.columns.map(lambda part: part[:, n, None]).complex())
    u, t = adjoint(root) @ v, 1 + move * squared(v).sum(1, keepdims=True)
    heard = adjoint(model.root) @ u
    w = adjoint(root) @ (root @ (model.root @ heard - model.shift * u))  # Σ⁻¹ C u
    y_n = squared(heard).sum(1) - model.shift[:, 0] * squared(u).sum(1)
    along = products.transform(adjoint(jnp.concatenate([u, w], -1)), model.columns).complex()
    c, (su, sw) = move / t[:, 0], along.swapaxes(0, 1)
    x = fit.x - c * model.gains * squared(su)
    y = fit.y - model.gains * (c * su.conj() * (2 * sw - c * y_n * su)).real
    return _Fit(root - move / (t + jnp.sqrt(t)) * v * adjoint(u), x, y)
