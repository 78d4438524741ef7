"""Whether rounding the data has hidden the weak devices under the strong ones."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxmcad.likelihood.model import Model
from jaxmcad.numerics.matrices import squared
from jaxmcad.numerics.shapes import Flag, Matrices, Scalar

# In the paper's scenario, rounding moved the estimates by a twentieth to a fifth of the error that is bounded here.
_LARGEST_DATA_ERROR = 0.2


def spread(model: Model, root: Matrices) -> Scalar:
    """The strongest power received over the model's typical floor: by how much rounding the data matters."""
    mean_inverse = squared(root * model.used).sum((-2, -1)) / model.symbols
    return jnp.linalg.norm(model.covariance * mean_inverse[:, None, None], axis=(1, 2)).max()


def is_imprecise(spread: Scalar, eps: ArrayLike, covariance_rounding: Scalar | float = 0.0) -> Flag:
    """A rounded covariance has errors in proportion to the strongest power; all else, to the strongest amplitude."""
    return 4 * covariance_rounding * spread + eps * jnp.sqrt(spread) > _LARGEST_DATA_ERROR
