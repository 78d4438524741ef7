"""Figure 8 of Fengler, Haghighatshoar, Jung and Caire (arXiv 1910.11266): unsourced access with a tree code."""

import collections

import numpy as np

import jaxmcad as mcad
from experiments.common import flags, line, panels, save

options = flags(__doc__, frames=3)
PUBLISHED = {100: -7.0, 200: -4.8, 300: 0.6}  # The Eb/N0 in dB at an error of 0.05, read from the authors' picture.
# For each number of users: the Eb/N0 at which the posterior runs too, and those at which only the likelihood does.
POINTS = {100: ([-8, -7.5], [-7, -6.5]), 200: ([-6, -5.5], [-5, -4.5]), 300: ([-3, -2], [-1, 0.5, 2])}
LENGTH, COLUMNS, ANTENNAS, EXTRA = 100, 4096, 300, 50
BITS, DATA_BITS = 12, [12] + [3] * 28 + [0] * 3  # In each slot. The bits that are not data are parity.
if options.quick:
    POINTS, LENGTH, COLUMNS, ANTENNAS, EXTRA, BITS, DATA_BITS = {2: ([], [0, 10])}, 6, 24, 8, 1, 4, [4, 1, 0]
MOST_PATHS = 100_000  # The tree decoder gives up beyond this, and all messages count as missed.

rng, ends = np.random.default_rng(0), np.cumsum(DATA_BITS)
codebook = np.exp(2j * np.pi * rng.random((LENGTH, COLUMNS)))
checks = [rng.integers(2, size=(end - data, BITS - data)) for end, data in zip(ends, DATA_BITS, strict=True)]


def number(bits):
    return bits @ (1 << np.arange(bits.shape[1]))


def parity(messages, slot):
    """Random linear checks on the data bits of the earlier slots."""
    return number(messages[:, : len(checks[slot])] @ checks[slot] % 2)


def encode(messages, slot):
    """Each user's column. Its low bits are data, and its high bits are parity."""
    return number(messages[:, len(checks[slot]) : ends[slot]]) + (parity(messages, slot) << DATA_BITS[slot])


def decode(lists):
    """The tree decoder: extend each path by every listed column whose parity agrees with it."""
    paths = np.zeros((1, 0), np.int8)
    for slot, (columns, data) in enumerate(zip(lists, DATA_BITS, strict=True)):
        path, chosen = np.nonzero(parity(paths, slot)[:, None] == columns >> data)
        if len(path) > MOST_PATHS:
            return []
        paths = np.hstack([paths[path], columns[chosen, None] >> np.arange(data) & 1], dtype=np.int8)
    return paths


def error(messages, decoded):
    """The share of messages that are missed, plus the share of the output that is false."""
    sent, found = set(map(tuple, messages)), set(map(tuple, decoded))
    return len(sent - found) / len(sent) + len(found - sent) / max(len(found), 1)


def detect(columns, power, with_posterior, rng):
    """One slot's scores: the likelihood estimate, in units of one user's power, and perhaps the posterior log odds."""
    channels, noise = (rng.normal(size=(rows, ANTENNAS, 2)) @ [1, 1j] / np.sqrt(2) for rows in (len(columns), LENGTH))
    received = np.sqrt(power) * codebook[:, columns] @ channels + noise
    # Users may choose the same column, so its activity has no upper bound.
    problem = mcad.Problem.from_received(codebook, np.full((1, COLUMNS), power), received[None], upper=np.inf)
    if not with_posterior:
        found = mcad.solve(problem)
        return [found.activity], found.converged
    load = len(columns) / COLUMNS  # The number of users on a column is about Poisson with this mean.
    collisions = mcad.PowerPrior([1, 2, 3], [1, load / 2, load**2 / 6])
    found = mcad.posterior(problem, mcad.ExpectationPropagation(), activity_rate=1 - np.exp(-load), power=collisions)
    return [found.estimate.activity, found.log_odds], found.converged & found.estimate.converged


def frame(users, db, with_posterior, index):
    """The error of each rule, and how many slots did not converge. Scores are kept on disk."""
    rng = np.random.default_rng([users, index])
    messages, power = rng.integers(2, size=(users, ends[-1])), ends[-1] / (len(ends) * LENGTH) * 10 ** (db / 10)
    path = options.folder / f"unsourced_{users}_{db}_{with_posterior}_{index}.npz"
    if not path.exists():
        slots = [detect(encode(messages, slot), power, with_posterior, rng) for slot in range(len(ends))]
        np.savez(path, scores=[scores for scores, _ in slots], converged=[converged for _, converged in slots])
    with np.load(path) as kept:
        scores, unconverged = kept["scores"].swapaxes(0, 1), np.sum(~kept["converged"])
    over_threshold = [np.flatnonzero(estimate > 0.25) for estimate in scores[0]]
    highest = np.argsort(-scores)[..., : users + EXTRA]
    return [error(messages, decode(lists)) for lists in (over_threshold, *highest)], unconverged


RULES = ["Likelihood, over 0.25", f"Likelihood, K + {EXTRA} highest", f"Posterior, K + {EXTRA} highest"]
figure, axes = panels(len(POINTS))
print("| users | Eb/N0 | frames |", " | ".join(RULES), "| unconverged slots |")
for ax, (users, (low, high)) in zip(np.atleast_1d(axes), POINTS.items(), strict=True):
    curves = collections.defaultdict(dict)
    for db in low + high:
        count = options.frames * (1 if db in low else 2)
        errors, unconverged = zip(*(frame(users, db, db in low, index) for index in range(count)), strict=True)
        means, deviations = np.mean(errors, 0), np.std(errors, 0, ddof=1) / np.sqrt(count)
        cells = [f"{mean:.3f} ± {deviation:.3f}" for mean, deviation in zip(means, deviations, strict=True)]
        print(f"| {users} | {db} | {count} |", " | ".join([*cells, ""][:3]), f"| {sum(unconverged)} |", flush=True)
        for rule, mean in zip(RULES, means, strict=False):
            curves[rule][db] = max(mean, 1e-3)  # The axis is logarithmic.
    for rule, curve in curves.items():
        ax.semilogy(list(curve), list(curve.values()), label=rule, **line(RULES.index(rule)))
        dbs, logs = np.array(list(curve))[::-1], np.maximum.accumulate(np.log(list(curve.values()))[::-1])
        print(f"{rule}: 0.05 at {np.interp(np.log(0.05), logs, dbs, np.nan, np.nan):.2f} dB")
    ax.plot(PUBLISHED.get(users, np.nan), 0.05, "kx", markersize=10, label="Published")
    ax.axhline(0.05, color="gray", linewidth=0.5)
    ax.set(xlabel="Eb/N0 (dB)", ylabel="Missed plus false messages", title=f"K = {users} users", ylim=(1e-3, 1))
save(figure, options.folder / "unsourced.png")
