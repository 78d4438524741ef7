"""The time of a solve with taps and a line of sight, beside that with flat Rayleigh fading at the same sizes."""

import dataclasses
import functools

import jax
import numpy as np

import jaxmcad as mcad
from experiments import common

flags = common.flags(__doc__, instances=5)
NETWORKS = {"One station": mcad.SingleCell(1000, 60, 64, 64, snr_db=0), "Seven cells": mcad.Scenario(100, 10, 20, 32)}
CHANNELS: dict[str, dict] = {"flat": {}, "4 taps": {"taps": 4}, "a line of sight": {"rician_factor_db": -5}}
CHANNELS["both"] = CHANNELS["4 taps"] | CHANNELS["a line of sight"]
if flags.quick:
    NETWORKS, CHANNELS = {"Quick": mcad.SingleCell(24, 3, 6, 8, snr_db=(-5, 5))}, {"flat": {}, "2 taps": {"taps": 2}}

print("| network | channel | default solver, ms | its first call, s | posterior, ms | converged |")
for name, network in NETWORKS.items():
    for channel, options in CHANNELS.items():
        drawn = [dataclasses.replace(network, **options).sample(jax.random.key(n)) for n in range(flags.instances)]
        rate = float(drawn[0][1].mean())
        propagate = functools.partial(mcad.posterior, method=mcad.ExpectationPropagation(rate))
        first_call, _ = common.once(mcad.solve, drawn[0][0])
        propagate(drawn[0][0])
        runs = [[common.timed(function, problem) for problem, _ in drawn] for function in (mcad.solve, propagate)]
        solver, posterior = (1e3 * np.median([seconds for seconds, _ in each]) for each in runs)
        converged = all(result.converged for each in runs for _, result in each)
        print(f"| {name} | {channel} | {solver:.0f} | {first_call:.1f} | {posterior:.0f} | {converged} |", flush=True)
