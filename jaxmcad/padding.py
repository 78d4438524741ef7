"""A problem made larger, so that one compiled program serves several sizes."""

import numpy as np
from jaxtyping import Complex, Float

from jaxmcad.numerics.arrays import resized
from jaxmcad.numerics.shapes import AnyArray
from jaxmcad.problem import Problem, assembled


def resized_problem(problem: Problem, length: int, devices: int) -> Problem:
    """A problem of NumPy arrays, padded with symbols that hold only noise and with devices that no station hears.

    That changes f by a constant. A smaller size takes the padding off again.
    """
    if problem.signatures.shape == (length, devices):
        return problem
    (copy, root), stations = problem._root, len(problem.gains)
    new_diagonal = np.diag(np.arange(length) >= len(problem.signatures))

    def padded(matrices: Complex[AnyArray, "B L L"], value: Float[AnyArray, "#B 1 1"]) -> Complex[AnyArray, "B _ _"]:
        return resized(matrices, (stations, length, length)) + (value * new_diagonal).astype(matrices.dtype)

    noise = problem.noise_power.reshape(-1, 1, 1)
    return assembled(
        {
            "signatures": resized(problem.signatures, (length, devices)),
            "gains": resized(problem.gains, (stations, devices)),
            "covariance": padded(problem.covariance, noise),
            "noise_power": problem.noise_power,
            "antennas": problem.antennas,
            "upper": resized(problem.upper, (devices,), 1) if problem.upper.ndim else problem.upper,
            "sequences": problem.sequences,
            "_root": (padded(copy, noise), root._replace(factor=padded(root.factor, np.sqrt(noise + root.shift)))),
        }
    )
