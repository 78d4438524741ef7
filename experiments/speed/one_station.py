"""The two speed baselines for one station with unknown powers, in noise of power 1. They share no code with jaxmcad.

S is (L, D) and Y is (L, M). Both stop on the paper's residual, as `baseline.algorithm_2` does.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import blas, lapack

Array = np.ndarray


class Fit(NamedTuple):
    value: float
    root: Array  # P, with Σ⁻¹ = Pᴴ P.
    data: Array  # P R, with C = R Rᴴ.

    @classmethod
    def at(cls, powers: Array, S: Array, R: Array) -> "Fit":
        on = np.flatnonzero(powers > 1e-12 * powers.max())
        signal = S[:, on] * np.sqrt(powers[on])
        factor, _ = lapack.zpotrf(signal @ signal.conj().T + np.eye(len(S)), lower=True)
        root, _ = lapack.ztrtri(factor, lower=True)
        data = root @ R
        return cls(2 * np.log(factor.diagonal().real).sum() + blas.dznrm2(data.ravel()) ** 2, root, data)

    def forms(self, S: Array) -> tuple[Array, Array]:
        whitened = self.root @ S
        return energies(whitened), energies(self.data.conj().T @ whitened)


def energies(columns: Array) -> Array:
    parts = columns.view(float)
    return np.einsum("ln,ln->n", parts, parts).reshape(-1, 2).sum(1)


def narrow_root(Y: Array) -> Array:
    length, antennas = Y.shape
    return (Y if antennas <= length else np.linalg.qr(Y.T, mode="r").T) / np.sqrt(antennas)


@njit(cache=True, fastmath=True)
def _visit(devices: Array, rows: Array, adjoint: Array, inverse: Array, powers: Array) -> None:
    for n in devices:
        u = np.dot(inverse, rows[n])
        heard = np.dot(adjoint, u)
        x = np.vdot(rows[n], u).real
        move = max((np.vdot(heard, heard).real / x - 1) / x, -powers[n])
        if move == 0:
            continue
        powers[n] += move
        scaled = np.conj(u) * (move / (1 + move * x))
        for i in range(len(u)):
            line, first = inverse[i], u[i]
            for k in range(len(u)):
                line[k] -= first * scaled[k]


def coordinate_descent(S: Array, Y: Array, tol: float = 1e-3) -> Array:
    """Closed-form moves in Numba, of only those devices that break optimality."""
    R, powers, rng = narrow_root(Y), np.zeros(S.shape[1]), np.random.default_rng(0)
    rows, adjoint = S.T.copy(), R.conj().T.copy()
    for _ in range(500):
        fit = Fit.at(powers, S, R)
        x, y = fit.forms(S)
        wanted = np.maximum(y - x, -powers)
        if wanted @ wanted < tol**2:
            break
        _visit(rng.permutation(wanted.nonzero()[0]), rows, adjoint, fit.root.conj().T @ fit.root, powers)
    return powers


def parallel_steps(S: Array, Y: Array, tol: float = 1e-3) -> Array:
    """Every device's own move at once, with backtracking, after the hybrid CL-SCA of Ollila (arXiv 2604.12620)."""
    R, powers = narrow_root(Y), np.zeros(S.shape[1])
    fit, share, successes, cautious = Fit.at(powers, S, R), 1.0, 0, 4
    for iteration in range(2000):
        x, y = fit.forms(S)
        if np.linalg.norm(np.maximum(y - x, -powers)) < tol:
            break
        ratio = np.sqrt(y / x) if iteration < cautious else y / x
        moves = np.maximum((ratio - 1) / x, -powers)
        if iteration == cautious:
            share /= 2
        elif successes > 1:
            share = min(1.0, 2 * share)
        while True:
            trial = Fit.at(powers + share * moves, S, R)
            if trial.value - fit.value <= 1e-13 * abs(fit.value):
                break
            share, successes = share / 2, -1
        powers, fit, successes = powers + share * moves, trial, successes + 1
    return powers
