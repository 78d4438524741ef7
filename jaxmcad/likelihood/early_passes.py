"""Products in float32 while the optimum is still far away. The last evaluation is always in float64."""

import jax.numpy as jnp

from jaxmcad.likelihood import stopping
from jaxmcad.likelihood.model import Model
from jaxmcad.likelihood.objective import Point
from jaxmcad.numerics.matrices import squared, trace
from jaxmcad.numerics.shapes import Flag, Matrices, Scalar
from jaxmcad.numerics.tables import MixedRows, Rows

_SHARE = 0.1  # The bound on the error of f, as a share of the squared distance, which is about twice the fall to come.
_SMALLEST = 2e5  # With a smaller D L², the products are too small a part of an iteration.


def with_float32(model: Model) -> Model:
    """The model with its products in float32, if its size makes that pay and its dynamic range allows it."""
    stations, devices = model.gains.shape
    if not isinstance(model.table, Rows) or stations > 1 or devices * model.length**2 < _SMALLEST:
        return model
    return model._replace(table=MixedRows.of(model.table, _error(model, model.basis) < _SHARE))


def is_on(model: Model) -> Flag:
    return model.table.in_float32 if isinstance(model.table, MixedRows) else jnp.array(False)


def switched(model: Model, on: Flag) -> Model:
    return model._replace(table=model.table._replace(in_float32=on)) if isinstance(model.table, MixedRows) else model


def suffice(model: Model, point: Point) -> tuple[Flag, Flag]:
    """Whether float32 is accurate enough at this point, and whether it is likely to be after a Newton step."""
    if not isinstance(model.table, MixedRows):
        return jnp.array(False), jnp.array(False)
    distance = jnp.minimum(stopping.scaled_distance(point.activity, point.gradient, point.scale, model.upper), 1)
    error = _error(model, point.root)
    return error < _SHARE * distance**2, error < _SHARE * (0.3 * distance**2) ** 2


def _error(model: Model, root: Matrices) -> Scalar:
    """A bound on the error that float32 leaves in f, where Σ⁻¹ = rootᴴ root."""
    size = jnp.max(trace(model.covariance) + model.length)
    return jnp.finfo(jnp.float32).eps * size * squared(root * model.used).sum(-2).max()
