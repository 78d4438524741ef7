"""The facts of a user's scenario, from pilot draws. Those are not among any study's trials."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxmcad.basis import tap_axis
from jaxmcad.fields import axes_in, fields_of
from jaxmcad.metrics.channel_error import by_symbol
from jaxmcad.scenarios.facts import Facts, Sizes
from jaxmcad.scenarios.trial import Trial

_CLEAR_EVIDENCE = 5  # A difference of log-likelihoods.


class Pilot(NamedTuple):
    first: Trial  # Of NumPy arrays. Its `received` may be None.
    counts: Int[np.ndarray, "draws"]  # Of active devices.
    antennas: int  # The most that any problem had, or 0 if they do not say.
    known_gains: bool


def facts_from(pilot: Pilot, name: str, stated_rate: Any) -> Facts:
    """`name` is that of the method or function that drew the trials."""
    problem, _, received, channels = pilot.first
    (stations, columns), length, sequences = problem.gains.shape, problem.signatures.shape[-2], problem.sequences
    antennas = pilot.antennas if received is None else (0, *np.shape(received))[-1]
    extra_bytes = sum(each.nbytes for each in jax.tree.leaves((problem.extras, pilot.first.hidden)))
    antennas = antennas if problem.received is None or received is not None else problem.received.shape[-1]
    taps, fields = sum(tap_axis(problem.channel_basis)), axes_in(fields_of(problem))
    fields |= {"signatures": "BLD"} if problem.signatures.ndim == 3 else {}
    sizes = Sizes(stations, 1, columns // sequences, 0, length, antennas, sequences, extra_bytes=extra_bytes)
    sizes = sizes._replace(hypotheses=problem.hypotheses, taps=taps, fields=tuple(fields.items()))
    if received is not None or channels is not None:
        _check_signals(pilot.first, sizes, name)
        sizes = sizes._replace(channels_on_symbols=_are_on_symbols(pilot.first, sizes))
    rate = _checked_rate(pilot.counts, sizes.devices, stated_rate, name)
    facts = Facts(sizes, rate, pilot.known_gains, received is not None, channels is not None, pilot.known_gains)
    return facts._replace(has_hidden=pilot.first.hidden is not None)


def is_close(array: Any, other: Any) -> bool:
    return array.shape == other.shape and not np.linalg.norm(other - array) > 1e-3 * np.linalg.norm(array)


def _check_signals(trial: tuple[Any, ...], sizes: Sizes, name: str) -> None:
    problem, _, received, channels = trial
    channel_shapes = (), sizes.channel_shape, sizes.shape_of("BDLM")
    if np.shape(received) != sizes.signal_shape or np.shape(channels) not in channel_shapes:
        raise ValueError(
            f"{name} must return a Trial whose received has shape ({sizes.stations}, {sizes.length}, M) and whose "
            f"channels, if any, ({', '.join(map(str, sizes.channel_shape[:-1]))}, M) or, on each symbol, "
            f"({sizes.stations}, {sizes.columns}, {sizes.length}, M); "
            f"not {np.shape(received)} and {np.shape(channels)}."
        )
    antennas = sizes.most if problem.antennas is None else problem.antennas.reshape(-1, 1, 1)
    if not is_close(np.asarray(problem.covariance), np.asarray(received @ received.conj().mT / antennas)):
        warnings.warn(
            f"{name} returns a problem whose covariance is not Y Yᴴ / M for its received signal Y, so the detectors do "
            "not all see the same data. Build the problem with Problem.from_received.",
            stacklevel=7,
        )


def _are_on_symbols(trial: tuple[Any, ...], sizes: Sizes) -> bool:
    """With as many taps as symbols, the shape cannot tell. Then they are taps, unless that contradicts Y."""
    problem, _, received, channels = trial
    if np.shape(channels) != sizes.shape_of("BDLM") or sizes.taps != sizes.length:
        return np.shape(channels) == sizes.shape_of("BDLM")

    def misfit(on_symbols: np.ndarray) -> float:
        left = received - np.einsum("...ld,...dlm->...lm", problem.signatures, on_symbols)
        return np.sum(abs(left) ** 2 / np.reshape(problem.noise_power, (-1, 1, 1)))

    return bool(misfit(channels) + _CLEAR_EVIDENCE < misfit(by_symbol(channels, problem.channel_basis)))


def _checked_rate(counts: Int[np.ndarray, "draws"], devices: int, stated: Any, name: str) -> float:
    """The scenario's own `activity_rate`, or else that of its draws."""
    if stated is None:
        return float(counts.mean() / devices)
    rate = float(np.mean(stated))
    # Five standard errors. A count that is the same in every draw may also have been rounded.
    chance = 5 * np.sqrt(max(counts.var(), rate * (1 - rate) * devices) / len(counts)) + (np.ptp(counts) == 0) * 0.5
    if not abs(counts.mean() - rate * devices) <= chance:
        drawn = f"{counts.mean() / devices:.3g} of the devices are active in {len(counts)} draws of {name}"
        warnings.warn(f"Detectors are told the scenario's activity_rate of {rate:.3g}, but {drawn}.", stacklevel=7)
    return rate
