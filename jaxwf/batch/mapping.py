"""`batch.map`: the loop over the chunks of a sweep.

The function is traced once for a single item, which gives the size and the structure of a result. Finished
items are then restored from the checkpoint, if there is one, and the others are computed chunk by chunk.

With several processes, all of them run this loop in step, since each chunk spans all their devices. Process 0
is the leader: it alone writes the checkpoint and shows the progress bar.
"""

import contextlib
import json
import math
import numbers
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxwf._runtime.checks import require_count
from jaxwf._runtime.compat import without_mesh
from jaxwf._runtime.environment import environment
from jaxwf._runtime.fingerprint import digest, fingerprint
from jaxwf.batch.checkpoint import Manifest, digest_of_items, empty_results
from jaxwf.batch.chunk_program import (
    compile_within_memory,
    from_all_processes,
    require_no_explicit_mesh,
    require_room,
)
from jaxwf.batch.resuming import Resumption
from jaxwf.batch.schema import Schema, schema_of
from jaxwf.batch.stacking import Layout, flatten, stack_items
from jaxwf.information.vector.dispatch import backend

Report = Callable[[int, int], object]

# The default number of chunks in a looped sweep: enough for a progress bar, and for an interruption to lose
# little work.
_LOOPED_CHUNKS = 32
# The default limit on a device's items per chunk, so that a long sweep still reports and saves as it goes.
_MOST_PER_DEVICE = 4096


def _as_mesh(devices: Sequence[Any] | None) -> Mesh:
    chosen = jax.devices() if devices is None else devices
    if (
        not isinstance(chosen, Sequence)
        or not all(isinstance(device, jax.Device) for device in chosen)
        or not 0 < len(chosen) == len(set(chosen))
    ):
        raise ValueError("`devices` must be a list of distinct devices, such as jax.devices()[:2].")
    processes = {device.process_index for device in chosen}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("`devices` must belong to this process alone, or include some of every process.")
    return Mesh(np.array(chosen), ("items",))


@contextlib.contextmanager
def _reporter(progress: bool | Report | None, is_leader: bool, done: int, total: int) -> Iterator[Report]:
    if callable(progress):
        yield progress
    elif is_leader and (sys.stderr.isatty() if progress is None else progress):
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        console = Console(stderr=True, force_jupyter=False)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task("Items", total=total, completed=done)
            yield lambda done, _: bar.update(task, completed=done)
    else:
        yield lambda done, total: None


def _require_agreement(mesh: Mesh, value: Any, message: str) -> None:
    """Raise in every process unless all of them have the same `value`."""
    digests = from_all_processes(mesh, np.frombuffer(digest(value).encode(), np.uint8))
    if (digests != digests[:1]).any():
        raise ValueError(message)


def _items_per_device(total: int, mesh: Mesh, chunk_size: int | None, vectorize: bool) -> int:
    """The number of items that one device takes in a chunk, if memory allows."""
    share = math.ceil(total / mesh.size)
    default = min(_MOST_PER_DEVICE, share if vectorize else math.ceil(share / _LOOPED_CHUNKS))
    return min(share, chunk_size or default)


def _in_chunks(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


@without_mesh()  # a caller's mesh would clash with the mesh that is made from `devices`
def map(
    function: Callable[[Any], Any],
    items: Any,
    *,
    memory_limit: float = 1e9,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | Report | None = None,
    devices: Sequence[Any] | None = None,
    vectorize: bool | None = None,
) -> Any:
    """Apply `function` to each item, in chunks that fit in memory, on all devices and processes.

    One call is a *sweep*. Its results do not depend on the chunks, the devices or the processes, beyond
    rounding. For random draws, put the keys in `items`. An invalid problem gets NaN and `converged=False`,
    and leaves the others alone. Under `jax.distributed`, every process must make the same call, and every
    process gets all the results.

    Args:
        function: a function of one item that JAX can trace, such as a solver. `cvxpy_baseline` and the
            algorithms `"nda"` and `"fsa"` cannot be traced, so call them in a loop.
        items: a list of M pytrees with equal shapes, such as problems with the same `inputs`. It may also be
            any other pytree whose arrays have the M items on their first axis, such as keys, channels, a
            stacked `Problem`, or a tuple or dict of those.
        memory_limit: the bytes that a chunk may take on each device for its inputs, results and workspace, as
            the compiler reports them. The chunks and the Monte Carlo estimator's blocks shrink to fit. The
            host also holds all items and results, which this does not limit.
        chunk_size: the most items that a device takes at a time. By default a looped sweep has about 32
            chunks and a vectorised sweep has as few as fit, with at most 4096 items per device in each.
        checkpoint: a folder in which each chunk is saved as it finishes. After an interruption, the same call
            computes only what is missing, with any chunk size and any number of devices and processes. `load`
            reads the folder without the function.
        progress: whether to show a progress bar, which by default appears only on a terminal. It may also be
            a function, which is called with the numbers of items `(finished, total)` after each chunk.
        devices: a list of the JAX devices to use. The default is all devices of all processes.
        vectorize: whether a device takes its items at once by `vmap`, or one after another in a loop. By
            default a CPU loops and any other device vectorises.

    Returns:
        The results of `function`, stacked on a new first axis of length M as `jax.vmap` would stack them. The
        arrays are NumPy arrays on the host, except that random keys stay JAX keys.

    Raises:
        ValueError: if the items differ in shape or structure, if one item needs more than `memory_limit`, or
            if `checkpoint` belongs to another sweep.
        TypeError: if `items` holds anything but numbers and keys, or is traced. Under `jit` or `grad`, use
            `jax.vmap`.

    Example:
        >>> import numpy as np
        >>> import jaxwf as wf
        >>> def bits(joules):
        ...     problem = wf.Problem(gains=[[1.0]], energy=joules[None], inputs="gaussian")
        ...     return wf.mercury_water_flowing(problem).total_bits
        >>> wf.batch.map(bits, np.array([3.0, 15.0, 63.0]), progress=False).round(3).tolist()
        [1.0, 2.0, 3.0]

    When a sweep resumes:
        The items must be equal bit for bit, with the same choices of modulation, and the results must have
        the same structure, shapes and types. The rest depends on two things. The *program* is the traced
        function with every value that it reads. The *environment* is jaxwf's code, the versions of JAX,
        NumPy, SciPy, optax and Python, the kinds of processor and device, and the back end.

        | Environment | Program | The sweep |
        |---|---|---|
        | The same | Differs in any way | Is refused, even if the change is harmless |
        | The same | The same | Resumes if 3 stored items agree when they are computed again |
        | The same | The same, with a host callback or an FFI call | Resumes if 32 stored items agree |
        | Differs, or format 1 | Cannot be compared | Resumes if 32 stored items agree |

        Integers and booleans must be equal. Floats must agree to two thirds of their digits (4·10⁻¹¹ in
        float64 and 2·10⁻⁵ in float32), relative to the largest entry of that item's array. A refusal changes
        nothing in the folder, and `load` still reads it. A sweep that began on the JAX kernels stays on them.

    What the check on resuming can miss:
        In the last two rows of that table, the sample of stored items is all the evidence.

        - The sample cannot show a change below the tolerance, or a change to other items. It misses a change
          to a tenth of the items 3% of the time. So do not edit the function and upgrade in one step.
        - An unchanged function is refused if its results are rounding errors or amplify them, as a solver's
          `stats` can. Return only what you need.
        - Items that are drawn again after an upgrade may differ in their last bit, and are then refused. Save
          them, or pass keys and draw inside the function.

    Repeated calls:
        Every call traces the function again, so it sees the present values of the variables that the function
        reads. Compiled code is reused if the trace, with its captured arrays, equals one of the last 32.
        Other captured values cost a new compilation, so put what varies in `items`.

        A function of your own that stays wrapped in `jax.jit` between calls keeps the values of its first
        trace, here as anywhere in JAX. Pass those values to it as arguments.

    Meshes:
        Inside `jax.set_mesh`, the sweep sets that mesh aside and runs on `devices`. `items` may be sharded in
        any way. The function cannot read other arrays that belong to a mesh with explicit axes, as arrays
        made inside `jax.set_mesh` may. Make them outside it, copy them to the host with `jax.device_get`, or
        put them in `items`.
    """
    if not callable(function):
        raise TypeError(f"`function` is a {type(function).__name__}; call batch.map(function, items).")
    if isinstance(memory_limit, bool) or not isinstance(memory_limit, numbers.Real) or not memory_limit > 0:
        raise ValueError(f"`memory_limit` is {memory_limit!r}; pass a positive number of bytes, such as 2e9.")
    if chunk_size is not None:
        chunk_size = require_count("chunk_size", chunk_size)
    mesh = _as_mesh(devices)
    if vectorize is None:
        vectorize = mesh.devices[0].platform != "cpu"
    arrays, layout = stack_items(items)
    total = len(arrays[0])
    structures: list[tuple[Schema, Layout, Schema]] = []  # a jaxpr has only arrays, so tracing records these

    def flat_function(*item: jax.Array) -> list:
        result = function(layout.restore(item))
        leaves, result_layout = flatten(result)
        structures.append((schema_of(layout.restore(item)), result_layout, schema_of(result)))
        return leaves

    one_item = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in arrays]
    jaxpr = jax.make_jaxpr(flat_function)(*one_item)
    item_schema, result_layout, result_schema = structures[0]
    require_no_explicit_mesh(jaxpr.consts)
    item_bytes = max(1, sum(math.prod(a.shape) * a.dtype.itemsize for a in jaxpr.in_avals + jaxpr.out_avals))
    require_room(item_bytes, memory_limit)
    results, done = empty_results(result_schema, total), np.zeros(total, bool)

    resumption, kernels = None, "native"  # which falls back on the JAX kernels where it is not available
    if checkpoint is not None:
        traced, device = fingerprint(jaxpr), mesh.devices[0]
        here = environment(device, kernels=backend() if device.platform == "cpu" else "jax")
        manifest = Manifest(digest_of_items(arrays, item_schema), traced.digest, total, here, result_schema)
        resumption = Resumption(Path(checkpoint), manifest, traced)
        resumption.restore(results, done)
        kernels = resumption.ours.environment["kernels"]
    if mesh.is_multi_process:
        options = np.array([memory_limit, chunk_size or 0, vectorize, checkpoint is None], float)
        _require_agreement(
            mesh,
            (arrays, options, fingerprint(jaxpr).digest, json.dumps(result_schema)),
            "The processes passed different `items`, functions or options; make the same call in each.",
        )
        _require_agreement(
            mesh,
            (done, [result[done] for result in results]),
            "The processes see different files in `checkpoint`; use a folder that they all share.",
        )
    is_leader = not mesh.is_multi_process or jax.process_index() == 0

    # The first try leaves half of the memory for the workspace, whose size is known only after compiling.
    per_device = min(_items_per_device(total, mesh, chunk_size, vectorize), memory_limit / (2 * item_bytes))
    program = compile_within_memory(
        flat_function, arrays, mesh, int(max(1, per_device)), vectorize, memory_limit, kernels
    )
    if resumption is not None:
        # All processes must run the same chunks. Hosts of different kinds could choose different samples, so
        # all use the leader's.
        sample = from_all_processes(mesh, resumption.rows_to_verify(program, total))[0]
        for rows in _in_chunks(np.flatnonzero(sample), program.size):
            resumption.verify(rows, program(arrays, rows), results)

    pending = np.flatnonzero(~done)
    if pending.size:
        if resumption is not None and is_leader:
            resumption.claim()
        finished = total - pending.size
        with _reporter(progress, is_leader, finished, total) as report:
            for rows in _in_chunks(pending, program.size):
                found = program(arrays, rows)
                if resumption is not None and is_leader:
                    resumption.save(program, rows, found)
                for result, values in zip(results, found, strict=True):
                    result[rows] = values
                finished += len(rows)
                report(finished, total)
        # No process may go on to read the folder before the last chunk is in it.
        from_all_processes(mesh, np.zeros(1, np.uint8))
    return result_layout.restore(results)
