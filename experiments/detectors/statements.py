"""Three detectors in plain NumPy, for the tests to agree with and the benchmark to beat. The noise power is 1."""

from collections.abc import Iterable

import numpy as np
from scipy.special import expit, logit


def matching_pursuit(S: np.ndarray, G: np.ndarray, C: np.ndarray, count: int, upper: float) -> np.ndarray:
    activity, inverse = np.zeros(S.shape[1]), np.tile(np.eye(len(S), dtype=complex), (len(G), 1, 1))
    for _ in range(count):
        U, x, y = forms(inverse, S, G, C)
        moves, falls = best_moves(x, y, np.zeros_like(activity), upper)
        n = np.argmax(np.where(activity == 0, falls, -np.inf))
        activity[n] = moves[n]
        inverse -= downdate(U[..., n], G[:, n], x[:, n], moves[n])
    return activity


def bandit_descent(
    S: np.ndarray, G: np.ndarray, C: np.ndarray, draws: Iterable[np.ndarray], upper: float, tol: float = 1e-3
) -> np.ndarray:
    """`draws` gives each iteration two rows of uniform numbers: whether to be greedy, and whom to visit if not."""
    a = np.zeros(S.shape[1])
    for coins, lots in draws:
        inverse = np.linalg.inv((S * (G * a)[:, None]) @ S.conj().T + np.eye(len(S)))
        _, x, y = forms(inverse, S, G, C)
        slope, h = (x - y).sum(0), (x * x).sum(0)
        steps = np.clip(-slope, -a, upper - a), np.clip(-slope / h, -a, upper - a) * np.sqrt(h)
        if np.linalg.norm(steps, axis=1).max() < tol:
            break
        rewards = best_moves(x, y, -a, upper - a)[1]
        for coin, lot in zip(coins, lots, strict=True):
            n = rewards.argmax() if coin < 0.6 and rewards.max() > 0 else int(lot * len(a))
            U, x, y = forms(inverse, S[:, n, None], G[:, n, None], C)
            (move,), _ = best_moves(x, y, -a[n, None], upper - a[n, None])
            if move:
                a[n] += move
                inverse -= downdate(U[..., 0], G[:, n], x[:, 0], move)
            rewards[n] = 0
    return a


def message_passing(
    S: np.ndarray, G: np.ndarray, Y: np.ndarray, rate: float, damping: float, scalar: bool, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and the channels: once they settle, or else their means over the later iterations."""
    length, antennas = Y.shape[1:]
    norms = np.linalg.norm(S, axis=0)
    A, matched, prior_variance = S / norms, (S / norms).conj().T, G * norms**2
    X, Z, sums = np.zeros((*G.shape, antennas), complex), Y, [0.0, 0.0]
    for iteration in range(iterations):
        R, noise = X + matched @ Z, np.mean(abs(Z) ** 2, axis=(1, 2))[:, None]
        total, energy = prior_variance + noise, np.vecdot(R, R).real
        precision_gap = 1 / noise - 1 / total
        p = expit(logit(rate) + np.sum(precision_gap * energy - antennas * np.log(total / noise), axis=0))
        factor = p * prior_variance / total
        factor_slope = factor * (1 - p) * precision_gap  # Its derivative by the energy.
        if scalar:
            onsager = Z * np.sum(factor + factor_slope * energy / antennas, axis=1)[:, None, None]
        else:
            onsager = Z * factor.sum(1)[:, None, None] + Z @ (R.conj().mT @ (factor_slope[..., None] * R))
        estimate = factor[..., None] * R
        step = Y - A @ estimate + onsager / length - Z
        settled = (np.linalg.norm(step, axis=(1, 2)) <= 1e-3 * np.linalg.norm(Z, axis=(1, 2))).all()
        X, Z = damping * X + (1 - damping) * estimate if damping else estimate, Z + (1 - damping) * step
        if settled:
            return p, X / norms[:, None]
        if iteration >= iterations // 2:
            sums = [sums[0] + p, sums[1] + X]
    later = iterations - iterations // 2
    return sums[0] / later, sums[1] / later / norms[:, None]


def forms(inverse: np.ndarray, S: np.ndarray, G: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    U = inverse @ S
    return U, G * np.vecdot(S, U, axis=-2).real, G * np.vecdot(U, C @ U, axis=-2).real


def downdate(u: np.ndarray, gain: np.ndarray, x: np.ndarray, move: float) -> np.ndarray:
    return (u * (move * gain / (1 + move * x))[:, None])[:, :, None] * u.conj()[:, None]


def best_moves(x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray | float) -> tuple[np.ndarray, ...]:
    """Each device's move and the fall in f: by formula for one station, and otherwise on ever finer grids."""

    def fall(d: np.ndarray) -> np.ndarray:
        return np.sum(d * y / (1 + d * x) - np.log1p(d * x), axis=-2)

    if len(x) == 1:
        moves = np.clip((y[0] - x[0]) / x[0] ** 2, low, high)
        return moves, fall(moves)
    grid, devices = low + np.r_[0, np.geomspace(1e-12, 1, 120)][:, None] * (high - low), np.arange(len(low))
    for _ in range(12):
        best = fall(grid[:, None]).argmax(0)
        moves = grid[best, devices]
        grid = np.linspace(
            grid[np.maximum(best - 1, 0), devices], grid[np.minimum(best + 1, len(grid) - 1), devices], 9
        )
    return moves, fall(moves)
