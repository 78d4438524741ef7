"""The negative log-likelihood f(a) = Σ_b w_b (log det Σ_b + tr(Σ_b⁻¹ C_b)), and its gradient by autodiff."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.numerics import factors
from jaxmcad.numerics.arrays import as_numbers, divide, namespace, require_shape, standard_numerics, variation
from jaxmcad.numerics.control import only_if, sequential_on_cpu
from jaxmcad.numerics.matrices import adjoint, trace
from jaxmcad.numerics.roots import Root
from jaxmcad.numerics.shapes import Links, Matrices, Scalar, Stations, Vector
from jaxmcad.problem import Problem, opened, require_single
from jaxmcad.programs import mappings


def by_station(model: Model, sigma: Matrices) -> tuple[Stations, tuple[Matrices, Matrices]]:
    """Each station's share of f. Beside it come Σ⁻¹, and the P with Σ⁻¹ = Pᴴ P, which solvers use again."""
    log_det, inverse, root = factors.log_det_and_inverse(sigma)
    fit = jnp.sum(inverse * model.covariance.mT, axis=(1, 2)).real  # tr(Σ⁻¹ C)
    return log_det + fit + model.offset, (inverse, root)


class Point(NamedTuple):
    """A fresh evaluation at one activity."""

    activity: Vector
    objective: Scalar
    gradient: Vector
    scale: Vector  # √h_n, where h_n = Σ_b w_b x_bn² is the expected curvature along a_n.
    x: Links  # g_bn s_nᴴ Σ_b⁻¹ s_n, the derivative of log det Σ_b.
    y: Links  # g_bn s_nᴴ Σ_b⁻¹ C_b Σ_b⁻¹ s_n, the derivative of −tr(Σ_b⁻¹ C_b).
    root: Matrices  # P_b with Σ_b⁻¹ = P_bᴴ P_b, in the model's basis.


def evaluate(model: Model, activity: Vector, accuracy: Scalar | float = 0.0) -> Point:
    """All that solvers need, from `activity` alone so nothing drifts. Rounding stays under `accuracy` if it can."""
    point, loss = _evaluate(model, activity)
    error = jnp.finfo(loss.dtype).eps * model.length * loss

    def whitened() -> Point:
        root = only_if(~(error < 0.1), lambda: _root_from_columns(model, activity), point.root)
        again = _evaluate(model.through(root), activity)[0]
        return again._replace(root=again.root @ root)

    return only_if(~((error < accuracy) | (loss < factors.HARMLESS_LOSS)), whitened, point)


def _evaluate(model: Model, activity: Vector) -> tuple[Point, Scalar]:
    sigma = model.signal(activity) + model.noise
    values, pull_back, beside = jax.vjp(functools.partial(by_station, model), sigma, has_aux=True)
    inverse, root = beside
    (by_sigma,) = pull_back(jnp.ones_like(values))  # JAX gives the conjugate of the gradient.
    # Σ is linear in a, so the chain rule ends with that map's transpose. One pass over the signatures gives x too.
    x, gradients = model.forms(inverse, by_sigma.conj())
    gradient = model.over_stations(gradients)
    point = Point(activity, model.weights @ values, gradient, scale_of(model, x), x, x - gradients, root)
    return point, factors.loss(jnp.maximum(trace(sigma), trace(model.covariance)), root * model.used)


def _root_from_columns(model: Model, activity: Vector) -> Matrices:
    """P, where forming Σ has rounded its weak part away."""
    columns = model.columns.complex() * jnp.sqrt(model.gains * activity)[:, None]
    return factors.wide_cholesky(jnp.concatenate([columns, model.basis], axis=-1))[1]


def scale_of(model: Model, x: Links) -> Vector:
    """√(Σ_b w_b x_bn²), without the squares that overflow in float32."""
    if x.dtype == jnp.float64:
        return jnp.sqrt(model.over_stations(x * x))
    largest = x.max(0)
    return largest * jnp.sqrt(model.over_stations(divide(x, largest) ** 2))


def objective(problem: Problem, activity: Float[ArrayLike, "D"]) -> Scalar:
    """f(a) = Σ_b log det Σ_b + tr(Σ_b⁻¹ C_b), in the problem's own units; differentiable in both arguments.

    If the antenna counts differ, station b has the weight M_b / mean(M).

    Args:
        problem: The data.
        activity: a, of shape (D,).

    Returns:
        f, a single number. It is the negative log-likelihood for one antenna, up to a constant.
    """
    return _objective(problem, as_activity("activity", activity, problem))


def kkt_residual(problem: Problem, activity: Float[ArrayLike, "D"]) -> Scalar:
    """‖clip(a − ∇f, 0, upper) − a‖₂, which is 0 exactly where a is a stationary point of f in the box.

    Args:
        problem: The data.
        activity: a, of shape (D,).

    Returns:
        The residual, a single number.
    """
    return _residual(problem, as_activity("activity", activity, problem))


def as_activity(name: str, activity: ArrayLike, problem: Problem) -> Vector:
    require_single(problem)
    array = as_numbers(name, activity, real=True)
    require_shape(name, array, problem.gains.shape[1:], meaning="one value for each device")
    return namespace(array).asarray(array, jnp.result_type(float))


@mappings.jit
@standard_numerics
def _objective(problem: Problem, activity: Vector) -> Scalar:
    problem, data = opened(problem)
    return objective_near(problem, activity, data, whitening(problem, data, activity))


@mappings.jit
@standard_numerics
def _residual(problem: Problem, activity: Vector) -> Scalar:
    return stopping.residual(activity, jax.grad(_objective, 1)(problem, activity), problem.upper)


def whitening(problem: Problem, data: Root, activity: Vector) -> Matrices:
    """A constant basis in which Σ_b is I."""
    return sequential_on_cpu(_root_from_columns)(*lax.stop_gradient((Model.of(problem, data), activity)))


def objective_near(problem: Problem, activity: Vector, data: Root, basis: Matrices) -> Scalar:
    """f, for JAX to differentiate."""
    model = model_near(problem, data, basis)
    return model.weights @ by_station(model, model.signal(activity) + model.noise)[0]


def model_near(problem: Problem, data: Root, basis: Matrices) -> Model:
    """A model to differentiate. `data` is a constant, and so is the `basis`, in which Σ_b must be near I."""
    model = Model.of(problem, data).through(basis)
    change = basis @ (variation(problem.covariance) / problem.noise_power[..., None, None]) @ adjoint(basis)
    return model._replace(covariance=model.covariance + change)
