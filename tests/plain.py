"""The model in plain NumPy, sharing no code with the package, and the instances that many tests use."""

import numpy as np
import optax

import jaxmcad as mcad

# Tests keep to few shapes and reuse these objects, since each new one costs a compilation.
SMALL = {"devices_per_cell": 30, "active_per_cell": 3, "signature_length": 8}
ADAM = mcad.ProjectedOptax(optax.adam(0.05))
SOLVERS = {
    "fisher": mcad.FisherScoring(),
    "active-set": mcad.ActiveSet(),
    "coordinate": mcad.CoordinateDescent(),
    "adam": ADAM,
}
BASELINES = {"clustered": mcad.ClusteredDescent(), "alone": mcad.NonCooperative(0.1), "squares": mcad.LeastSquares()}


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def receive(rng, S, G, a, M):
    on = a > 0
    return (S[:, on] * np.sqrt(G * a)[:, None, on]) @ normal(rng, len(G), on.sum(), M) + normal(rng, len(G), len(S), M)


def covariance(Y):
    return Y @ Y.conj().mT / Y.shape[-1]


def draw(seed, M=512, edit=None, **options):
    """Signatures, gains, received signal and truth, on a scenario's network."""
    import jax

    rng, scenario = np.random.default_rng(seed), mcad.Scenario(**SMALL | options)
    with jax.enable_x64(True):
        G = np.array(scenario.layout(jax.random.key(seed)).gains)
    pattern = np.arange(scenario.devices_per_cell) < scenario.active_per_cell
    a = np.concatenate([rng.permutation(pattern) for _ in G]).astype(float)
    S = normal(rng, scenario.signature_length, a.size)
    if edit:
        edit(S, G, a)
    return S, G, receive(rng, S, G, a, M), a


def instance(seed, M=512, **options):
    S, G, Y, _ = draw(seed, M, **options)
    return S, G, covariance(Y)


def problem(seed, M=512, **options):
    S, G, Y, _ = draw(seed, M, **options)
    return mcad.Problem.from_received(S, G, Y)


def sigma(S, G, a, noise=1.0):
    return (S * (G * a)[:, None]) @ S.conj().T + np.multiply.outer(noise * np.ones(len(G)), np.eye(len(S)))


def objective(S, G, C, a, noise=1.0, weights=1.0):
    model = sigma(S, G, np.asarray(a), noise)
    return np.sum(weights * (np.linalg.slogdet(model)[1] + np.einsum("bii->b", np.linalg.solve(model, C)).real))


def forms(S, G, C, a, noise=1.0):
    U = np.linalg.solve(sigma(S, G, np.asarray(a), noise), S[None])
    return G * np.sum(S.conj() * U, axis=1).real, G * np.sum(U.conj() * (C @ U), axis=1).real


def gradient(S, G, C, a, noise=1.0, weights=1.0):
    x, y = forms(S, G, C, a, noise)
    return weights * np.ones(len(G)) @ (x - y)


def residual(S, G, C, a, upper=1.0, **options):
    a = np.asarray(a)
    return np.linalg.norm(np.clip(a - gradient(S, G, C, a, **options), 0, upper) - a)


def scaled_residual(S, G, C, a, upper=1.0):
    a = np.asarray(a)
    x, y = forms(S, G, C, a)
    h = np.sum(x**2, axis=0)
    return np.linalg.norm((np.clip(a - np.sum(x - y, axis=0) / h, 0, upper) - a) * np.sqrt(h))


def along(d, x, y):
    """The change in f for each move in d."""
    d = np.asarray(d)[..., None]
    return np.sum(np.log1p(d * x) - d * y / (1 + d * x), axis=-1)


def best_move(x, y, low, high):
    """By the real roots of the derivative's numerator."""
    unit, Poly = x.max(), np.polynomial.Polynomial
    squares = [Poly([1, each / unit]) ** 2 for each in x]
    numerator = Poly([0])
    for b in range(len(x)):
        term = Poly([x[b] - y[b], x[b] ** 2 / unit])
        for square in squares[:b] + squares[b + 1 :]:
            term = term * square
        numerator = numerator + term
    candidates = np.r_[np.clip(numerator.roots().real / unit, low, high), low, high, 0]
    return candidates[np.argmin(along(candidates, x, y))]
