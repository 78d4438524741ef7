"""The channel estimates that `jaxmcad detect --channels` writes."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from jaxmcad.analysis.channels import estimate_channels
from jaxmcad.cli.slots import Slot
from jaxmcad.files.reading.recording import Recording
from jaxmcad.programs.compiling import Programs


def gather_channels(
    recording: Recording, slots: Mapping[int, Slot], detected: Bool[np.ndarray, "T D"]
) -> dict[str, np.ndarray]:
    """The detector's own estimates if it has them, and otherwise those from its decisions. NaN for a refused slot."""
    shape = [recording.sizes[axis] for axis in "TBDM"]
    channels, variance = np.full(shape, np.nan, complex), np.full(shape[:-1], np.nan)
    programs = Programs()
    for index, slot in slots.items():
        if slot.channels is not None:
            channels[index] = slot.channels
            continue
        problem = recording.problem(index)
        # With unknown gains, a decision does not say how strong a device is.
        activity = detected[index] * np.where(problem.upper == 1, 1, slot.solution.activity)
        received = recording.of_slot("received", index)
        channels[index], variance[index] = programs.run(estimate_channels, problem, received, activity)
    return {"channels": channels} | ({} if np.isnan(variance).all() else {"channel_variance": variance})
