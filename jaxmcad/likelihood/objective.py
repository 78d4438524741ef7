"""The negative log-likelihood f(a) = sum_b w_b (log det Σ_b + tr(Σ_b⁻¹ C_b)), and its gradient by autodiff."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.building import on_model
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.penalty import Penalty, added_to, closure_of
from jaxmcad.likelihood.point import Point
from jaxmcad.numerics import factors
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.closure import Closure
from jaxmcad.numerics.control import only_if
from jaxmcad.numerics.matrices import trace
from jaxmcad.numerics.shapes import Activity, Flag, Links, Matrices, Scalar, Sigmas, Signal, Stations, Vector
from jaxmcad.numerics.stragglers import rarely
from jaxmcad.problem import Problem, as_activity
from jaxmcad.programs import mappings


def by_station(model: Model, sigma: Sigmas) -> tuple[Stations, tuple[Sigmas, Sigmas]]:
    """Each station's share of f. This is the only place where f is written.

    If the channels have a mean, C is the covariance of the residual, as in `Model.centred`. Beside f come Σ⁻¹ and the
    whitener W, with Σ⁻¹ = Wᴴ W, since solvers use them again. If Σ covers several antennas, f is still that of one.
    """
    log_det, inverse, whitener = factors.log_det_and_inverse(sigma)
    fit = jnp.sum(inverse * model.channel.sample(model.data).mT, axis=(1, 2)).real  # tr(Σ⁻¹ C)
    return (log_det + fit) / model.channel.stacked + model.data.offset, (inverse, whitener)


def value_at(model: Model, activity: Vector) -> Scalar:
    """f(a), for JAX to differentiate. To keep its digits, the model's frame must be one where Σ_b is near I."""
    value = model.weights @ by_station(model.centred(activity), model.sigma(activity))[0]
    return value if model.penalty is None else value + model.penalty(activity)


def evaluate_directly(model: Model, activity: Activity, wants_y: Flag | None = None) -> tuple[Point, Scalar]:
    """The point, and the factor by which rounding errors have grown in it.

    A caller that needs only x, or only y, saves half of the work by saying which. Both fields then hold that one, and
    the point has no gradient. That is for channels with no mean.
    """

    def of_moments(sigma: Sigmas, mean: Signal | None) -> tuple[Stations, tuple[Sigmas, Sigmas]]:
        return by_station(model.less(mean), sigma)

    sigma, mean = model.sigma(activity), model.channel.mean_signal(activity)
    values, pull_back, beside = jax.vjp(of_moments, sigma, mean, has_aux=True)
    inverse, whitener = beside
    # The first is Σ⁻¹ − Σ⁻¹ C Σ⁻¹. JAX's convention conjugates both. `log_det_and_inverse` has its own rule.
    df_dsigma, df_dmean = jax.tree.map(jnp.conj, pull_back(jnp.ones_like(values)))
    # Σ and the mean are linear in a, so the chain rule ends with the transposes of those maps.
    if wants_y is None or model.channel.stacks_antennas:
        x, gradients, c = model.channel.slopes(inverse, df_dsigma, df_dmean)
    else:
        (x,) = model.channel.forms(inverse - wants_y * df_dsigma)
        gradients, c = jnp.zeros_like(x), None
    value, gradient, scale = model.weights @ values, model.over_stations(gradients), scale_of(model, x, c)
    point = Point(activity, value, gradient, scale, x, x - gradients, whitener, c, mean)
    point = point if model.penalty is None else added_to(point, model.penalty)
    size = jnp.maximum(trace(sigma), trace(model.less(mean).data.covariance))
    return point, factors.error_growth(size, whitener * jnp.repeat(model.used, sigma.shape[-1] // model.length))


def evaluate(model: Model, activity: Activity, accuracy: Scalar | float = 0.0, wants_y: Flag | None = None) -> Point:
    """All that solvers need, from `activity` alone, so that nothing drifts. `accuracy` bounds its rounding error."""
    point, growth = evaluate_directly(model, activity, wants_y)
    if model.channel.stacks_antennas:
        return point
    error = jnp.finfo(growth.dtype).eps * model.length * growth
    is_accurate = (error < accuracy) | (growth < factors.HARMLESS_GROWTH)  # False for NaN too.
    may_fall_back = model.has_fallbacks or growth.dtype != jnp.float64  # In float32 they are the usual path.

    def exact_whitener() -> Matrices:
        return model.exact_whitener(point.activity) if may_fall_back else jnp.nan * point.whitener

    def again() -> Point:
        """In the frame where Σ_b = I, which loses no digits."""
        # The first whitener serves unless it has no right digit at all.
        frame = only_if(~(error < 0.1), exact_whitener, point.whitener)
        better, _ = evaluate_directly(model.through(frame), point.activity, wants_y)
        return better._replace(whitener=better.whitener @ frame, mean=point.mean)

    # With several stations, a device is often near enough to one of them to need this.
    if may_fall_back or model.stations > 1:
        return (rarely if growth.dtype == jnp.float64 else only_if)(~is_accurate, again, point)
    return point._replace(objective=jnp.where(is_accurate, point.objective, jnp.nan))


def scale_of(model: Model, x: Links, c: Links | None = None) -> Vector:
    """√h = √(sum_b w_b x_bn²), without the squares that overflow in float32.

    If P equal taps share x, their squares add up to x² / P. A mean adds 2 c.
    """
    x = x if model.channel.effective_taps is None else x / jnp.sqrt(model.channel.effective_taps)
    x = x if c is None else jnp.hypot(x, jnp.sqrt(2 * c))
    if x.dtype == jnp.float64:
        return jnp.sqrt(model.over_stations(x * x))
    largest = x.max(0)
    return largest * jnp.sqrt(model.over_stations(divide(x, largest) ** 2))


def objective(problem: Problem, activity: Float[ArrayLike, "D"], penalty: Penalty | None = None) -> Scalar:
    """f(a) = sum_b log det Σ_b + tr(Σ_b⁻¹ C_b), in the problem's own units; differentiable in both arguments.

    If the antenna counts differ, station b has the weight M_b / mean(M). With a `channel_mean`, C_b is the
    covariance of what is left of Y_b once the means are taken from it. With an `antenna_correlation`, Σ_b is that of
    all the antennas together, and f is divided by their number.

    Args:
        problem: The data.
        activity: a, of shape (D,).
        penalty: A JAX function of the activity, whose value is added to f.

    Returns:
        f, a single number. It is the negative log-likelihood for one antenna, up to a constant.
    """
    return _objective(problem, as_activity("activity", activity, problem), closure_of(penalty, problem))


def kkt_residual(problem: Problem, activity: Float[ArrayLike, "D"], penalty: Penalty | None = None) -> Scalar:
    """‖clip(a − ∇f, 0, upper) − a‖₂, which is 0 exactly where a is a stationary point of f in the box.

    Args:
        problem: The data.
        activity: a, of shape (D,).
        penalty: A JAX function of the activity, whose value is added to f.

    Returns:
        The residual, a single number.
    """
    return _residual(problem, as_activity("activity", activity, problem), closure_of(penalty, problem))


@mappings.jit
@on_model
def _objective(model: Model, problem: Problem, activity: Vector, penalty: Closure | None) -> Scalar:
    return _value(model.with_penalty(penalty), activity)


def _value(model: Model, activity: Vector) -> Scalar:
    model = model.near(activity)
    if not model.channel.stacks_antennas:
        return value_at(model, activity)
    whitener = factors.log_det_and_inverse(model.sigma(activity))[2]
    is_spoilt = model.channel.has_lost_digits(model.data, activity, whitener)
    return value_at(model, activity) * jnp.where(is_spoilt, jnp.nan, 1)


@mappings.jit
@on_model
def _residual(model: Model, problem: Problem, activity: Vector, penalty: Closure | None) -> Scalar:
    return stopping.residual(activity, jax.grad(_value, 1)(model.with_penalty(penalty), activity), model.upper)
