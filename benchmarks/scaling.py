"""What ten times the slots costs each solver in time and in memory, from 1,000 slots of 30 subcarriers.

Each solver has a process of its own. The memory is what the calls add to that process's peak, compilation
included. The time is the best of the warm calls, in which the two sizes take turns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxwf as wf
from benchmarks.closed_form import NODE
from benchmarks.timing import fastest, header, in_own_process, peak_bytes, row, seconds

SLOTS, SUBCARRIERS = 1000, 30
CHOICES = wf.AdaptiveModulation([("qpsk", "qpsk"), ("16qam", "qpsk"), ("16qam", "16qam")])
MOST_SECONDS, MOST_ROUNDS = 10, 9  # for the warm calls of one solver

# The solver, and how its problem differs from that of `link`.
SOLVERS: dict[str, tuple[Callable[[wf.Problem], Any], dict[str, Any]]] = {
    "`mercury_water_flowing`": (wf.mercury_water_flowing, {}),
    "The same with hardware": (wf.mercury_water_flowing, {"hardware": NODE}),
    "The same where overflow pays": (wf.mercury_water_flowing, {"hardware": NODE, "capacity": 600.0}),
    "The same with three choices of modulation": (wf.mercury_water_flowing, {"inputs": CHOICES}),
    "`directional_water_filling`": (wf.directional_water_filling, {}),
    "`pool_by_pool`": (wf.pool_by_pool, {}),
    "`upper_bound(tight=True)`": (functools.partial(wf.upper_bound, tight=True), {}),
    "`optimize_powers`, 10 steps": (functools.partial(wf.optimize_powers, steps=10), {}),
    "`optimize_precoders`": (wf.optimize_precoders, {}),
    "The same by gradient, 2 steps": (
        functools.partial(wf.optimize_precoders, starts=1, steps=2, samples=16),
        {},
    ),
    "`no_precoding`, 64 samples": (functools.partial(wf.no_precoding, samples=64), {}),
    "`online`": (functools.partial(wf.online, window=5), {}),
    "`adaptive_online`": (wf.adaptive_online, {}),
}


def link(slots: int) -> wf.Problem:
    """2×2 Rayleigh channels with 16-QAM, a mean power of 10 for each, and packets in 40% of the slots."""
    rng = np.random.default_rng(0)
    real, imaginary = rng.normal(size=(2, slots, SUBCARRIERS, 2, 2)) / 2**0.5
    energy = rng.random(slots) * (rng.random(slots) < 0.4)
    energy *= 10 * SUBCARRIERS / energy.mean()
    return wf.Problem(real + 1j * imaginary, energy=energy, inputs="16qam", capacity=3000.0)


def _measured(name: str, slots: int) -> tuple[list[float], list[int]]:
    """The seconds and the bytes for `slots`, and for ten times as many."""
    jax.config.update("jax_enable_x64", True)
    solver, changes = SOLVERS[name]
    before, calls, memory = peak_bytes(), [], []
    for size in (slots, 10 * slots):
        calls.append(functools.partial(solver, link(size).replace(**changes)))
        first_call = seconds(calls[-1])
        memory.append(peak_bytes() - before)
    return fastest(*calls, rounds=int(np.clip(MOST_SECONDS / first_call, 1, MOST_ROUNDS))), memory


def run(quick: bool) -> None:
    slots = 10 if quick else SLOTS
    columns = "solver", "seconds", "over that at a tenth", "MB", "over that at a tenth"
    header(f"{10 * slots:,} slots of {SUBCARRIERS} subcarriers", *columns)
    for name in list(SOLVERS)[: 1 if quick else None]:
        (short, long), (little, much) = in_own_process(_measured, name, slots)
        row(name, f"{long:.2f}", f"{long / short:.1f}×", f"{much / 1e6:.0f}", f"{much / little:.1f}×")
