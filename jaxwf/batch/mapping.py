"""The loop over chunks."""

import contextlib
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

from jaxwf._arrays import require_count
from jaxwf._digest import digest
from jaxwf.batch.checkpoint import Checkpoint
from jaxwf.batch.program import fitted_program, from_all_processes, text_digest
from jaxwf.batch.rows import Layout, as_rows, flatten

Report = Callable[[int, int], object]

_STEPS = 32  # chunks in a looped sweep: enough for a progress bar, and for an interruption to cost little
_WIDEST = 4096  # items on a device at once, unless the caller says otherwise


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
def _reporter(progress: bool | Report | None, leads: bool, done: int, total: int) -> Iterator[Report]:
    if callable(progress):
        yield progress
    elif leads and (sys.stderr.isatty() if progress is None else progress):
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
    if mesh.is_multi_process:
        found = from_all_processes(mesh, np.frombuffer(digest(value).encode(), np.uint8))
        if (found != found[:1]).any():
            raise ValueError(message)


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
    """`function` of each item, stacked as `jax.vmap` would, in NumPy arrays on the host.

    Results do not depend on chunks, devices or processes, beyond rounding. Under `jax.distributed`,
    every process makes the same call and gets all the results.

    Args:
        function: any traceable function of one item, such as a solver.
        items: a list of pytrees of equal shapes, such as Problems; or any other pytree whose arrays have the
            items on their first axis, such as keys, channels or a tuple of both.
        memory_limit: bytes that a chunk may take on each device: inputs, results and workspace.
        chunk_size: the most items that a device takes at a time.
        checkpoint: a folder in which each finished chunk is saved. The same call then resumes, with any
            chunks or devices. A folder from other items or another function is refused.
        progress: whether to show a bar, by default on a terminal; or a function to call with
            `(finished, total)` after each chunk.
        devices: by default all, of all processes.
        vectorize: whether a device takes its share at once by `vmap`, or in a loop. By default a CPU loops.

    >>> map(lambda x: x.sum(), np.arange(6).reshape(3, 2)).tolist()
    [1, 5, 9]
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
    arrays, layout = as_rows(items)
    total = len(arrays[0])
    result_layouts: list[Layout] = []

    def one(*item: jax.Array) -> list:
        leaves, result_layout = flatten(function(layout.restore(item)))
        result_layouts.append(result_layout)
        return leaves

    traced = jax.jit(one).trace(*(jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in arrays))
    results = [np.empty((total, *leaf.shape), leaf.dtype) for leaf in traced.out_info]
    done = np.zeros(total, bool)

    store = None
    if checkpoint is not None:
        store = Checkpoint(Path(checkpoint), digest(arrays), text_digest(traced.lower()))
        store.load(results, done)
    if mesh.is_multi_process:
        options = np.array([memory_limit, chunk_size or 0, vectorize, store is None], float)
        program_id = np.frombuffer(text_digest(traced.lower()).encode(), np.uint8)
        _require_agreement(
            mesh,
            (arrays, options, program_id),
            "The processes passed different `items`, functions or options; make the same call in each.",
        )
        _require_agreement(
            mesh, done, "The processes see different files in `checkpoint`; use a folder that they all share."
        )
    leads = not mesh.is_multi_process or jax.process_index() == 0

    pending = np.flatnonzero(~done)
    if pending.size:
        share = math.ceil(total / mesh.size)
        share = min(share, chunk_size or min(_WIDEST, share if vectorize else math.ceil(share / _STEPS)))
        item_bytes = max(1, sum(array[:1].nbytes for array in (*arrays, *results)))
        share = int(max(1, min(share, memory_limit / (2 * item_bytes))))
        program = fitted_program(one, arrays, mesh, share, vectorize, memory_limit)
        if store is not None and leads:
            store.create()
        finished = total - pending.size
        with _reporter(progress, leads, finished, total) as report:
            for start in range(0, pending.size, program.size):
                rows = pending[start : start + program.size]
                found = program(arrays, rows)
                if store is not None and leads:
                    store.save(rows, found)
                for result, values in zip(results, found, strict=True):
                    result[rows] = values
                report(finished + start + len(rows), total)
        # No process may go on to read the folder before the last chunk is in it.
        from_all_processes(mesh, np.zeros(1, np.uint8))
    return result_layouts[0].restore(results)
