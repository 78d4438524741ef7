"""Non-negative least squares on the covariance, after Haghighatshoar, Jung and Caire (ISIT 2018)."""

from typing import ClassVar

import jax.numpy as jnp

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.curvature import Metric
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point, scale_of
from jaxmcad.numerics import products
from jaxmcad.numerics.arrays import divide
from jaxmcad.numerics.shapes import Matrices, Scalar, Vector
from jaxmcad.solvers.base import Solver, StepContext, Work
from jaxmcad.solvers.quadratic import minimise_quadratic


class LeastSquares(Solver):
    """A baseline: minimise Σ_b ‖Σ_b − C_b‖² / σ_b⁴ (Frobenius norm) over the box. `upper=inf` gives plain NNLS."""

    maximises_likelihood: ClassVar[bool] = False
    command_name: ClassVar = "least-squares"
    cost: ClassVar[float] = 3

    def view(self, model: Model) -> Model:
        """Unlike the likelihood, this norm depends on the basis."""
        return model

    def step(self, model: Model, point: Point, state: None, context: StepContext) -> tuple[Vector, None, Work]:
        metric, a = _metric(model), point.activity
        slope = _gradient(model, a)

        def hessian(direction: Vector) -> Vector:
            return divide(_correlate(model, model.signal(divide(direction, metric.scale))), metric.scale)

        proposal, work = minimise_quadratic(hessian, a, slope, metric, jnp.zeros_like(a), model.upper, 1e-4)
        return proposal, state, work

    def distance(self, model: Model, point: Point) -> Scalar:
        """Each device's distance from its least-squares optimum, in the likelihood's units like any other solver's."""
        scale = _metric(model).scale
        step = stopping.scaled_step(point.activity, _gradient(model, point.activity), scale, model.upper)
        return jnp.linalg.norm(divide(step, scale) * point.scale)


def _metric(model: Model) -> Metric:
    """Least squares has the curvature that the likelihood has at Σ = I."""
    x = model.gains * products.energies(model.columns)
    return Metric.of(model, x, scale_of(model, x))


def _gradient(model: Model, activity: Vector) -> Vector:
    return _correlate(model, model.signal(activity) + model.noise - model.covariance)


def _correlate(model: Model, error: Matrices) -> Vector:
    return model.over_stations(model.forms(error)[0])
