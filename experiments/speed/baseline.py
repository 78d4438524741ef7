"""The speed baseline: the paper's algorithm 2 compiled with Numba, at what a careful C port would cost.

It shares no code with jaxmcad, takes gains and covariances over the noise power, and stops on the paper's residual.
"""

import numpy as np
from numba import njit

Array = np.ndarray  # S is (L, D), G is (B, D), C is (B, L, L), and a is (D,).


def covariance(S: Array, G: Array, a: Array) -> Array:
    on = a != 0
    return (S[:, on] * (G * a)[:, None, on]) @ S[:, on].conj().T + np.eye(len(S))


def select(a: Array, grad: Array, k: int, tol: float) -> Array:
    """The paper's active set at iteration k."""
    zero, one = a == 0, a == 1
    inner = max(5.0**-k, tol / np.sqrt(0.3 * a.size))
    chosen = ~zero & ~one & (abs(grad) > inner)
    for group, sign in ((zero, -1), (one, 1)):
        if group.any():
            chosen |= group & (sign * grad > 10.0 ** (-k - 2) * abs(grad[group]).max())
    return np.flatnonzero(chosen)


@njit(cache=True, fastmath=True)
def _value(d: float, x: Array, y: Array) -> float:
    total = 0.0
    for j in range(x.size):
        t = max(1 + d * x[j], 1e-300)
        total += np.log(t) - d * y[j] / t
    return total


@njit(cache=True, fastmath=True)
def _step(x: Array, y: Array, lo: float, hi: float) -> float:
    """Best of the fixed points reached from 0 and from each station's own minimiser."""
    best, best_value = 0.0, 0.0
    for start in range(-1, x.size):
        d = 0.0 if start < 0 else min(max((y[start] - x[start]) / x[start] ** 2, lo), hi)
        for _ in range(30):
            slope = weight = 0.0
            for j in range(x.size):
                r = 1 / (1 + d * x[j])
                slope += (x[j] - y[j] * r) * r
                weight += (x[j] * r) ** 2
            new = min(max(d - slope / weight, lo), hi)
            done = (new - d) ** 2 * weight < 1e-20
            d = new
            if done:
                break
        value = _value(d, x, y)
        if value < best_value or (start < 0 and value < 1e-12):
            best, best_value = d, value - 1e-12
    return best


@njit(cache=True, fastmath=True)
def _sweep(order: Array, St: Array, Gt: Array, C: Array, inverse: Array, a: Array) -> int:
    B, L = C.shape[0], C.shape[1]
    u = np.empty((B, L), np.complex128)
    x, y = np.empty(B), np.empty(B)
    updates = 0
    for n in order:
        s = St[n]
        u[:] = np.dot(inverse.reshape(B * L, L), s).reshape(B, L)
        for b in range(B):
            x[b] = Gt[n, b] * np.vdot(s, u[b]).real
            y[b] = Gt[n, b] * np.vdot(u[b], np.dot(C[b], u[b])).real
        d = _step(x, y, -a[n], 1 - a[n])
        if d != 0:
            updates += 1
            a[n] = 1.0 if d == 1 - a[n] else a[n] + d
            for b in range(B):
                v = u[b].conj() * (d * Gt[n, b] / (1 + d * x[b]))
                for i in range(L):
                    row, w = inverse[b, i], u[b, i]
                    for k in range(L):
                        row[k] -= w * v[k]
    return updates


def algorithm_2(
    S: Array, G: Array, C: Array, seed: int = 0, tol: float = 1e-3, max_iter: int = 200
) -> tuple[Array, int, int, int]:
    """Returns a, iterations, checks, updates."""
    rng = np.random.default_rng(seed)
    St, Gt = np.ascontiguousarray(S.T), np.ascontiguousarray(G.T)
    B, L = C.shape[:2]
    a = np.zeros(S.shape[1])
    checks = updates = 0
    for k in range(max_iter):
        inverse = np.linalg.inv(covariance(S, G, a))
        W = (inverse - inverse @ C @ inverse).reshape(B * L, L)
        forms = np.einsum("nk,nbk->nb", St.view(float), (St @ W.T).view(float).reshape(-1, B, 2 * L))
        grad = np.sum(Gt * forms, axis=1)
        if np.linalg.norm(np.clip(a - grad, 0, 1) - a) < tol:
            break
        chosen = select(a, grad, k, tol)
        checks += chosen.size
        updates += _sweep(rng.permutation(chosen), St, Gt, C, inverse, a)
    return a, k, checks, updates
