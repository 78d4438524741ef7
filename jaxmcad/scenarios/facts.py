"""What is known of a scenario before any trial is drawn."""

from typing import NamedTuple

import numpy as np

from jaxmcad.fields import Field, need_signal
from jaxmcad.prior import PowerPrior


class Sizes(NamedTuple):
    stations: int
    groups: int  # Each group has exactly `active` of its `members` active.
    members: int
    active: int
    length: int  # The rows of the signatures, with those that a delay adds.
    antennas: int | tuple[int, ...]
    sequences: int = 1  # The columns of each device: one for each sequence, delay and frequency offset.
    delay: int = 0
    extra_bytes: int = 0  # Of a problem's `extras`, and of a trial's `hidden`.
    hypotheses: int = 1
    taps: int = 0  # The columns of the channels' basis, if they have one.
    # The names of its problems' optional arrays, each with its axes; and the signatures', if each station has its own.
    fields: tuple[tuple[str, str], ...] = ()
    channels_on_symbols: bool = False  # Whether the true channels are given so, and not by their taps.

    @property
    def devices(self) -> int:
        return self.groups * self.members

    @property
    def columns(self) -> int:
        return self.devices * self.sequences

    @property
    def most(self) -> int:
        """The antennas of the station that has the most."""
        return int(np.max(self.antennas))

    @property
    def signal_shape(self) -> tuple[int, int, int]:
        return self.stations, self.length, self.most

    @property
    def channel_shape(self) -> tuple[int, ...]:
        return self.stations, self.columns, *[self.taps] * (self.taps > 0), self.most

    @property
    def true_channel_shape(self) -> tuple[int, ...]:
        return self.shape_of("BDLM") if self.channels_on_symbols else self.channel_shape

    def shape_of(self, axes: str) -> tuple[int, ...]:
        sizes = {"B": self.stations, "D": self.columns, "L": self.length, "M": self.most, "P": self.taps}
        return tuple(sizes[letter] for letter in axes)

    def has(self, field: Field) -> bool:
        return field.name in dict(self.fields)

    @property
    def holds_signal(self) -> bool:
        """Whether its problems keep Y."""
        return bool(need_signal(dict(self.fields)))

    @property
    def can_be_padded(self) -> bool:
        return self.hypotheses == 1 and not self.fields


class Facts(NamedTuple):
    sizes: Sizes  # With no antennas if the problems do not say how many.
    activity_rate: float
    known_gains: bool
    has_received: bool
    has_channels: bool
    has_true_activity: bool  # Whether it is known how strong each active device is, as a reference curve needs.
    power: PowerPrior | None = None  # The prior on an active device's power.
    antennas_per_symbol: float | None = None  # M / L, if it is sure to be the same in every trial.
    has_hidden: bool = False
    unused: tuple[str, ...] = ()  # The options that have no effect, since `activity_rate` takes their place.
