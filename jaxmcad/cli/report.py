"""What `jaxmcad detect` prints."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmcad.analysis.fit import Fit
from jaxmcad.cli.common import one_line
from jaxmcad.cli.slots import Slot
from jaxmcad.files.reading.recording import Recording
from jaxmcad.problem import has_known_gains

_MOST_LISTED = 200


def reading(recording: Recording) -> None:
    sizes = recording.sizes
    devices = f"{sizes['D'] // sizes['Q']} devices" + f" with {sizes['Q']} sequences each" * (sizes["Q"] > 1)
    print(f"Read {devices}, {sizes['B']} station(s), {sizes['L']} symbols, {sizes['T']} slot(s).")
    print(*(f"  {one_line(note)}" for note in recording.notes), sep="\n", flush=True)


def endings(recording: Recording, slots: Sequence[Slot], fit: Fit | None) -> None:
    """How the solves ended, and what the check of fit found. A misfit is a warning, which comes last."""
    statuses = [slot.found.status for slot in slots]
    print(jax.tree.map(lambda *each: np.stack(each), *statuses) if recording.sizes["T"] > 1 else statuses[0])
    if fit:
        print(fit)
        if failed := sum(slot.fits is False for slot in slots):
            print(f"By themselves, {failed} of the {len(slots)} slots do not fit; see the output's field `fit`.")
    elif not recording.counts_antennas:
        print("The model's fit was not checked: give --antennas.")


def decisions(
    recording: Recording, answers: Mapping[str, np.ndarray], solved: list[int], rule: Mapping[str, Any], first: int
) -> None:
    detected, sequences = answers["detected"], recording.sizes["Q"]
    if "threshold" in rule:
        print(f"Detected {detected.sum()} active devices at threshold {rule['threshold']:g}.")
        if not has_known_gains(recording.arrays.get("upper", 1)):
            print("The upper bound is not 1, so give --active-count, or a --threshold in the units of the activity.")
    else:
        print(f"Detected {detected.sum()} active devices, as the {rule['active_count']} highest of each slot.")
        if unfounded := (detected & (answers["activity"] == 0) & (answers.get("probability", 0) == 0)).sum():
            print(f"{unfounded} of them have an estimate of 0, so their choice is arbitrary.")
    if len(detected) == 1 and 0 < detected.sum() <= _MOST_LISTED:
        numbers = np.column_stack(np.divmod(np.flatnonzero(detected), sequences))[:, : 1 + (sequences > 1)] + first
        print(
            f"Numbered from {first}{', as device:sequence' * (sequences > 1)}:",
            *(":".join(map(str, n)) for n in numbers),
        )
    if "truth" in recording.arrays:
        active, declared = recording.arrays["truth"][solved], detected[solved]
        idle, alarms = ~active.reshape(-1, sequences).any(1), declared.reshape(-1, sequences).any(1)
        print(
            f"Against the truth: {(active & ~declared).sum()} missed detections of {active.sum()} active devices, "
            f"{(alarms & idle).sum()} false alarms of {idle.sum()} idle ones."
        )
