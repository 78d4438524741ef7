"""What `jaxmcad detect` prints."""

import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from jaxmcad.cli.common import one_line
from jaxmcad.cli.slots import Slot
from jaxmcad.files.recording import Recording

_MOST_LISTED = 200


def reading(recording: Recording) -> None:
    sizes = recording.sizes
    print(f"Read {sizes['D']} devices, {sizes['B']} station(s), {sizes['L']} symbols, {sizes['T']} slot(s).")
    print(*(f"  {one_line(note)}" for note in recording.notes), sep="\n", flush=True)


def endings(recording: Recording, slots: Sequence[Slot]) -> None:
    """How the solves ended, and whether the model fits."""

    def together(parts: list[Any]) -> Any:
        return jax.tree.map(lambda *each: np.stack(each), *parts) if recording.sizes["T"] > 1 else parts[0]

    print(together([slot.status for slot in slots]))
    if fits := [slot.fit for slot in slots if slot.fit is not None]:
        fit = together(fits)
        if fit.ok.all():
            print(fit)
        else:
            print(f"jaxmcad: warning: {fit}", file=sys.stderr)
    elif not {"antennas", "received"} & set(recording.arrays):
        print("The model's fit was not checked: give --antennas.")


def decisions(
    recording: Recording, detected: Bool[np.ndarray, "T D"], solved: list[int], threshold: float, first: int
) -> None:
    print(f"Detected {detected.sum()} active devices at threshold {threshold:g}.")
    if np.any(recording.arrays.get("upper", 1) != 1):
        print("The upper bound is not 1, so choose a --threshold in the units of the activity.")
    if len(detected) == 1 and 0 < detected.sum() <= _MOST_LISTED:
        print(f"Numbered from {first}:", *(np.flatnonzero(detected) + first))
    if "truth" in recording.arrays:
        active, declared = recording.arrays["truth"][solved], detected[solved]
        print(
            f"Against the truth: {(active & ~declared).sum()} missed detections of {active.sum()} active devices, "
            f"{(declared & ~active).sum()} false alarms of {(~active).sum()} idle ones."
        )
