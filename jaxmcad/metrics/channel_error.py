"""The error of channel estimates. It is that of the channel U h on each symbol, and not of the taps h."""

import numpy as np
from jaxtyping import Complex

Channels = Complex[np.ndarray, "B D ... M"]
Basis = Complex[np.ndarray, "... L P"] | None


def error_and_energy(
    estimate: Channels, channels: Channels, basis: Basis, guesses: int, on_symbols: bool
) -> list[float]:
    """In one trial, as means over the symbols. `on_symbols` says that `channels` is not given by its taps.

    An estimate that is not finite counts as 0.
    """
    estimate = np.where(np.isfinite(estimate), estimate, 0)
    has_taps = estimate.shape[2:-1] == (() if basis is None else basis.shape[-1:])
    if has_taps and not on_symbols:
        return [_energy_of_taps(each, basis, guesses) for each in (estimate - channels, channels)]
    estimate = by_symbol(estimate, basis) if has_taps else estimate
    channels = channels if on_symbols else by_symbol(channels, basis)
    return [_energy(each, guesses) for each in (estimate - channels, channels)]


def by_symbol(taps: Channels, basis: Basis) -> Complex[np.ndarray, "B D #L M"]:
    return taps[:, :, None] if basis is None else basis @ taps


def _energy(channels: Complex[np.ndarray, "B D L M"], guesses: int) -> float:
    """The guesses at one sequence add up to its channel."""
    stations, _, symbols, antennas = channels.shape
    whole = channels if guesses == 1 else channels.reshape(stations, -1, guesses, symbols, antennas).sum(2)
    return np.sum(abs(whole) ** 2) / symbols


def _energy_of_taps(taps: Channels, basis: Basis, guesses: int) -> float:
    """With U = Q R, the channel has the energy of R h, which is a far smaller array."""
    if basis is None:
        return _energy(by_symbol(taps, None), guesses)
    stations, columns, _, antennas = taps.shape
    if basis.ndim == 2:
        basis = np.tile(basis, guesses)
    else:
        basis = np.concatenate([basis[..., guess::guesses, :, :] for guess in range(guesses)], axis=-1)
    taps = taps.reshape(stations, columns // guesses, -1, antennas)
    return np.sum(abs(np.linalg.qr(basis, mode="r") @ taps) ** 2) / basis.shape[-2]
