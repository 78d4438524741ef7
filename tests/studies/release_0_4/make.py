"""The studies whose files lie here. Run this with version 0.4.0 to write them again, in JAX's default float32."""

from pathlib import Path

import numpy as np

import jaxmcad as mcad

CELL = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))
OFFSETS = mcad.SingleCell(12, 2, 6, 8, snr_db=10, max_frequency_offset=0.25)
TAPS = mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5), taps=2)


def energy(seen):
    return np.sum(abs(seen.problem.signatures.conj().T @ seen.received[0]) ** 2, axis=1)


STUDIES = {
    "ours": {"scenario": CELL, "solver": [mcad.FisherScoring(), mcad.Gibbs(sweeps=10)], "channels": True},
    "array_option": {"scenario": CELL, "solver": mcad.Genie(np.full(24, 0.125))},
    "function": {"scenario": CELL, "solver": energy, "channels": True},
    "taps": {"scenario": TAPS, "solver": mcad.ExpectationPropagation()},
    "offsets": {"scenario": OFFSETS, "solver": mcad.ExpectationPropagation()},
}

if __name__ == "__main__":
    for name, study in STUDIES.items():
        print(mcad.monte_carlo(**study, trials=4, output=Path(__file__).with_name(f"{name}.npz")))
