"""Each trial's value of a metric, as a numerator and a denominator.

Most are small counts that repeat, so full blocks are held compressed. A save then only joins them.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Terms = Float[np.ndarray, "trials 2"]
MOST_TRIALS = 10**7  # The later ones are only summed, so that a very long study still fits into memory.
_BLOCK = 1024  # Trials. Files depend on it, and on the type.
_TYPE = np.dtype("<f8")


class Values(NamedTuple):
    """From trial 0 on. A trial in which the metric was not recorded holds NaN."""

    blocks: tuple[bytes, ...] = ()
    tail: Terms = np.zeros((0, 2))

    @classmethod
    def from_blocks(cls, blocks: Sequence[bytes]) -> "Values":
        return cls(tuple(blocks[:-1]), _unpacked(blocks[-1]))

    def all_blocks(self) -> tuple[bytes, ...]:
        return *self.blocks, _packed(self.tail)

    @property
    def trials(self) -> int:
        return _BLOCK * len(self.blocks) + len(self.tail)

    def plus(self, first: int, terms: Terms) -> "Values":
        """With the trials from the number `first` on."""
        if first >= MOST_TRIALS:
            return self
        rows = np.concatenate([self.tail, _missing(first - self.trials), terms[: MOST_TRIALS - first]])
        starts = range(0, len(rows) - _BLOCK + 1, _BLOCK)
        full = tuple(_packed(rows[start : start + _BLOCK]) for start in starts)
        return Values(self.blocks + full, rows[_BLOCK * len(full) :].copy() if full else rows)

    def terms(self, trials: int) -> Terms:
        """Of a curve with so many trials."""
        rest = _missing(min(trials, MOST_TRIALS) - self.trials)
        return np.concatenate([*map(_unpacked, self.blocks), self.tail, rest])


Ledger = Mapping[str, Values]


def with_trials(ledger: Ledger, first: int, metrics: Mapping[str, Terms]) -> Ledger:
    return {**ledger, **{name: ledger.get(name, Values()).plus(first, terms) for name, terms in metrics.items()}}


def quotients(terms: Terms) -> Float[np.ndarray, "trials"]:
    return np.divide(terms[:, 0], terms[:, 1], out=np.full(len(terms), np.nan), where=terms[:, 1] > 0)


def _missing(trials: int) -> Terms:
    return np.full((trials, 2), np.nan)


def _packed(terms: Terms) -> bytes:
    return zlib.compress(terms.astype(_TYPE).tobytes(), 1)


def _unpacked(block: bytes) -> Terms:
    return np.frombuffer(zlib.decompressobj().decompress(block, 2 * _BLOCK * _TYPE.itemsize), _TYPE).reshape(-1, 2)
