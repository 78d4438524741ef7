"""Channels with a basis and a mean, in plain NumPy. Each link's matrices are written out, one by one."""

from typing import NamedTuple

import numpy as np
import plain

import jaxmcad as mcad

# For each kind: the leading axes of its basis, its taps, and which of them have a mean.
KINDS = {
    "taps": ("", 2, False),
    "mean": (None, 1, True),
    "both": ("BD", 2, True),
    "line of sight": ("", 2, np.array([[1], [0]])),
    "means on all taps": ("", 2, True),
    "one tap for each device": ("D", 1, False),
}


class Case(NamedTuple):
    S: np.ndarray
    G: np.ndarray
    U: np.ndarray | None
    mean: np.ndarray | None
    Y: np.ndarray
    truth: np.ndarray
    noise: float = 1.0

    def problem(self, **options):
        given = self.S, self.G, self.Y, self.noise
        return mcad.Problem.from_received(*given, channel_basis=self.U, channel_mean=self.mean, **options)

    @property
    def F(self):
        """Of shape (B, D, L, P)."""
        columns = self.S.T[..., None] * (1 if self.U is None else self.U)
        return np.broadcast_to(columns, (len(self.G), *columns.shape[-3:]))

    @property
    def matrices(self):
        """What each link adds to Σ."""
        return self.G[..., None, None] * self.F @ self.F.conj().mT

    @property
    def means(self):
        """What each link adds to the mean of Y."""
        if self.mean is None:
            return np.zeros((*self.G.shape, *self.Y.shape[1:]))
        return self.F @ self.mean.reshape(*self.G.shape, -1, self.Y.shape[2])

    def moments(self, a):
        """Σ and the residual. `a` may hold many activities."""
        sigma = np.einsum("...n,bnij->...bij", a, self.matrices) + self.noise * np.eye(len(self.S))
        return sigma, self.Y - np.einsum("...n,bnij->...bij", a, self.means)

    def objective(self, a):
        sigma, E = self.moments(np.asarray(a))
        fit = np.sum(E.conj() * np.linalg.solve(sigma, E), axis=(-2, -1)).real / E.shape[-1]
        return np.sum(np.linalg.slogdet(sigma)[1] + fit, axis=-1)

    def gradient(self, a):
        sigma, E = self.moments(np.asarray(a))
        Z, M = np.linalg.solve(sigma, E), E.shape[-1]
        of_sigma = np.einsum("bij,bnji->n", np.linalg.inv(sigma) - Z @ Z.conj().mT / M, self.matrices)
        return (of_sigma - 2 * np.einsum("bij,bnij->n", Z.conj(), self.means) / M).real

    def residual(self, a):
        return np.linalg.norm(np.clip(a - self.gradient(a), 0, 1) - a)

    def information(self, a):
        inverse = np.linalg.inv(self.moments(a)[0])[:, None]
        white = inverse @ self.matrices
        of_sigma = self.Y.shape[2] * np.einsum("bmij,bnji->mn", white, white)
        return (of_sigma + 2 * np.einsum("bmij,bnij->mn", self.means.conj(), inverse @ self.means)).real


def draw(kind, seed=0, B=2, D=10, L=6, M=5, db=(-12, -2), rate=0.3, sequences=1, noise=1.0):
    """The basis is random, so that its columns are neither equal nor orthogonal."""
    (axes, P, has_mean), rng = KINDS[kind], np.random.default_rng(seed)
    S, G = plain.normal(rng, L, D), noise * 10 ** (rng.uniform(*db, (B, D)) / 10)
    U = None if axes is None else plain.normal(rng, *(B, D)[2 - len(axes) :], L, P) / np.sqrt(P)
    mean = 0.6 * np.sqrt(G)[..., None, None] * plain.normal(rng, B, D, P, M) * has_mean
    sent = rng.integers(sequences, size=(D // sequences, 1)) == np.arange(sequences)
    truth = 1.0 * (sent & (rng.random((D // sequences, 1)) < rate)).ravel()
    H = truth[:, None, None] * (mean + np.sqrt(G)[..., None, None] * plain.normal(rng, B, D, P, M))
    case = Case(S, G, U, (mean[:, :, 0] if U is None else mean) if np.any(has_mean) else None, None, truth, noise)
    return case._replace(Y=(case.F @ H).sum(1) + np.sqrt(noise) * plain.normal(rng, B, L, M))
