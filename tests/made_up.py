"""Solutions worked out in NumPy, for tests of what only reads them. Nothing here compiles."""

import jax
import numpy as np

import jaxwf as wf


def solution_for(problem, powers, log_level=0.0, rotations=None, **changes):
    powers = np.asarray(powers, problem.energy.dtype)
    slots, streams = len(powers), powers.shape[-1]
    spend = float(problem.slot_duration) * powers.reshape(slots, -1).sum(1)
    capacity = np.inf if problem.capacity is None else float(problem.capacity)
    battery, overflow, charge = np.zeros_like(spend), np.zeros_like(spend), 0.0
    for slot, arrival in enumerate(np.asarray(problem.energy)):
        overflow[slot] = max(charge + arrival - capacity, 0)
        battery[slot] = charge = min(charge + arrival, capacity) - spend[slot]
    rotations = np.eye(streams, dtype=powers.dtype) if rotations is None else rotations
    rotations = np.broadcast_to(rotations, (*powers.shape, streams))
    bits = np.log2(1 + spend)
    arrays = {
        "powers": powers,
        "rotations": rotations,
        "precoders": np.sqrt(powers)[..., None] * rotations.conj().swapaxes(-1, -2),
        "bits": bits,
        "total_bits": bits.sum(),
        "stderr": np.zeros((), powers.dtype),
        "log_level": np.broadcast_to(np.asarray(log_level, powers.dtype), slots),
        "battery": battery,
        "overflow": overflow,
        "duty": np.ones_like(spend),
        "modulation": np.zeros(slots, np.int32),
        "converged": np.True_,
    }
    return wf.Solution(**(jax.device_put(arrays) | {"stats": {}, "field": problem.field} | changes))
