"""JAX's default device: what it is, whether it has float64, and how to compile for it within its memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwf._runtime.compat import enable_x64
from jaxwf._runtime.environment import environment
from jaxwf.information.vector.dispatch import Lowering, lowering_with

# With this much scratch memory, the kernels keep the block size that they have on a GPU by default.
_MOST_SCRATCH_BYTES = 2**31
# A program may take this share of the free memory. The rest is for XLA's autotuning, for an allocator that
# grows by doubling, and for the card's other users.
_SCRATCH_SHARE = 0.25


def default() -> Any:
    """The device on which JAX puts a new array."""
    with jax.ensure_compile_time_eval():  # so that a function may ask while it is being traced
        (device,) = jax.device_put(np.float32(0)).devices()
    return device


def description() -> dict[str, Any]:
    """The device and the versions. Nothing in it identifies the user or the machine."""
    device = default()
    software = environment(device, kernels="jax")
    return {
        "platform": device.platform,
        "kind": device.device_kind,
        "count": jax.local_device_count(device.platform),
        "runtime": " ".join(device.client.platform_version.split()),  # on a GPU, it has CUDA's version
        "memory_bytes": _memory().get("bytes_limit"),
        "system": software["host"],
        "versions": {name: software[name] for name in ("jaxwf", "jax", "jaxlib", "numpy", "python")},
    }


def has_float64() -> bool:
    """Whether the device keeps a digit that float32 would lose. A device may also refuse the type."""
    small = 2.0**-40
    try:
        with enable_x64(True):
            return float(jax.device_put(np.float64(1)) + small) == 1 + small
    except Exception:  # each back end has its own; a device that is broken outright fails in float32 too
        return False


def _memory() -> dict[str, int]:
    """The allocator's statistics, of which a CPU has none."""
    return default().memory_stats() or {}


def scratch_bytes() -> float:
    """How much working memory one program may take."""
    memory = _memory()
    free = memory.get("bytes_limit", np.inf) - memory.get("bytes_in_use", 0)
    return min(_SCRATCH_SHARE * free, _MOST_SCRATCH_BYTES)


def compile_on_jax_kernels(function: Callable, *arguments: Any) -> Callable:
    """Compile `function` without the native kernel, and with blocks that fit in `scratch_bytes`."""
    with lowering_with(Lowering(scratch_bytes(), native=False)):
        # JAX's caches are not keyed by those choices, so the function that is jitted must be a new one.
        return jax.jit(lambda *arrays: function(*arrays)).lower(*arguments).compile()
