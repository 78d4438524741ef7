"""Expectation propagation against maximum likelihood and the Gibbs sampler: errors, honesty and time."""

import jax
import numpy as np
from tqdm import tqdm

import jaxmcad as mcad
from experiments import common
from experiments.detectors.errors import error_counts

flags = common.flags(__doc__, trials=100, large=10, timed=20)
# Each setting's scenario, its trials, and whether the sampler runs. The method's constants were set on seeds from 1000.
settings = {
    "M = 64": (mcad.Scenario(antennas=64), flags.trials, True),
    "M = 32": (mcad.Scenario(antennas=32), flags.trials, True),
    "Cell-free": (mcad.CellFree(signature_length=10), flags.trials, True),
    "7,000 devices": (mcad.Scenario(1000, 100, 45), flags.large, False),
}
if flags.quick:
    settings = {"Quick": (mcad.Scenario(30, 3, 8, antennas=16), 2, True)}
EDGES = [0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99]


def propagate(problem: mcad.Problem, rate: float | str) -> mcad.Posterior:
    return mcad.posterior(problem, mcad.ExpectationPropagation(), activity_rate=rate)


def sampled(name: str, problems: tuple[mcad.Problem, ...], rate: float) -> np.ndarray:
    """Sampling is nearly all of this script's time, so its probabilities are kept for the next run."""
    path = flags.folder / f"gibbs {name}, {len(problems)} trials.npy"
    if not path.exists():
        keys = jax.random.split(jax.random.key(2**20), len(problems))
        runs = zip(tqdm(problems, disable=None), keys, strict=True)
        np.save(path, [mcad.posterior(problem, activity_rate=rate, key=key).probability for problem, key in runs])
    return np.load(path)


figure, axes = common.panels(3)
for index, (name, (scenario, trials, with_sampler)) in enumerate(settings.items()):
    if not trials:
        continue
    problems, truths = zip(*(scenario.sample(jax.random.key(seed)) for seed in range(trials)), strict=True)
    truth = np.array(truths) > 0
    rate = float(truth.mean())
    results = [propagate(problem, rate) for problem in problems]
    found = {"Expectation propagation": np.array([result.probability for result in results])}
    if index == 0:
        found["Rate estimated"] = np.array([propagate(problem, "estimate").probability for problem in problems])
    if with_sampler:
        found["Gibbs"] = sampled(name, problems, rate)

    estimates = np.array([result.estimate.activity for result in results])
    likelihood = mcad.ErrorCurve.from_scores(estimates, truth).equal_error_rate
    print(f"{name}: {sum(bool(result.converged) for result in results)} of {trials} converged")
    print(f"  Likelihood: equal error rate {likelihood}")
    for method, probability in found.items():
        error = mcad.ErrorCurve.from_scores(probability, truth).equal_error_rate
        made, expected, _ = error_counts(probability, truth).values()
        share = error.estimate / likelihood.estimate if likelihood.estimate else np.nan
        print(f"  {method}: {error}, {share:.2f} of the likelihood's; made {made} errors and expected {expected:.0f}")
        if with_sampler and method != "Rate estimated":
            bins = np.digitize(probability, EDGES)
            points = np.array([(probability[bins == k].mean(), truth[bins == k].mean()) for k in np.unique(bins)])
            axes[index].plot(*points.T, label=method, **common.line(len(axes[index].lines)))
    if with_sampler:
        axes[index].plot([0, 1], [0, 1], "k:")
        axes[index].set(xlabel="Posterior probability", ylabel="Share that were active", title=name)
    if flags.timed:
        chosen = problems[: flags.timed]
        times = [(common.timed(propagate, each, rate)[0], common.timed(mcad.solve, each)[0]) for each in chosen]
        ours, solves = np.mean(times, axis=0)
        print(f"  {1e3 * ours:.0f} ms with its starting solve, which is {ours / solves:.1f} solves")
common.save(figure, flags.folder / "reliability.png")
