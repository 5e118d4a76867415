"""The one loop that runs every iterative algorithm.

An algorithm is written as pure steps, and knows nothing of how it is run. With concrete arguments, the driver
loops on the host. Each step's compiled code then serves any number of steps, progress can be reported, and
Ctrl-C stops the run. Under `jit` or `vmap`, the same steps become one `lax.scan` or `lax.while_loop`.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf._runtime.tracing import is_traced, is_transformed

Progress = Callable[[int, int], None]


class Algorithm(abc.ABC):
    """`finish(step(... step(init())))`. An instance holds whatever stays the same from step to step."""

    steps: int
    # The units of progress that one step counts for, including those of any algorithm that the step runs.
    progress_per_step: int = 1

    @abc.abstractmethod
    def init(self) -> Any:
        """The first state, a pytree of arrays."""

    def schedule(self) -> Any:
        """What differs between steps, as NumPy arrays with one row for each. By default, their numbers."""
        return np.arange(self.steps, dtype=np.int32)

    @abc.abstractmethod
    def step(self, state: Any, scheduled: Any) -> tuple[Any, Array | None]:
        """The next state, and a value to record or None."""

    @abc.abstractmethod
    def finish(self, state: Any, history: Any) -> Any:
        """The result, from the last state and the recorded values."""


class StoppingAlgorithm(Algorithm):
    """An algorithm that may end before its last step. It records no history."""

    @abc.abstractmethod
    def is_finished(self, state: Any) -> Array: ...


class Driver:
    """Runs algorithms, and calls `progress(done, total)` for each unit of their work that it sees done."""

    def __init__(self, progress: Progress | None = None, total: int = 0, done: int = 0) -> None:
        self._progress, self._total, self._done = progress, total, done

    def run(self, algorithm: Algorithm) -> Any:
        state = algorithm.init()
        loop = _in_a_trace if is_traced((state, vars(algorithm))) else self._on_the_host
        return algorithm.finish(*loop(algorithm, state))

    def count(self, result: Any) -> None:
        """Report one more unit of progress, once `result` has been computed."""
        self._report(result, self._done + 1)

    def nested(self) -> Progress:
        """A `progress` for work that has a driver of its own, and whose units count towards this total."""
        start = self._done
        return lambda done, _: self._report(None, start + done)

    def _report(self, result: Any, done: int) -> None:
        if is_traced(result):
            return
        jax.block_until_ready(result)  # Otherwise the host would queue work that Ctrl-C cannot cancel.
        while self._progress is not None and self._done < done:
            self._done += 1
            self._progress(self._done, self._total)

    def _on_the_host(self, algorithm: Algorithm, state: Any) -> tuple[Any, Any]:
        start, schedule, values = self._done, algorithm.schedule(), []
        for number in range(algorithm.steps):
            # The test runs in NumPy, where it needs no compilation.
            if isinstance(algorithm, StoppingAlgorithm) and algorithm.is_finished(jax.device_get(state)):
                break
            state, value = algorithm.step(state, _row(schedule, number))
            values += [] if value is None else [value]
            self._report((state, value), start + (number + 1) * algorithm.progress_per_step)
        self._report(state, start + algorithm.steps * algorithm.progress_per_step)
        return state, _on_device(np.stack, values) if values else None


def _row(schedule: Any, number: Any) -> Any:
    return jax.tree.map(lambda rows: rows[number], schedule)


def _in_a_trace(algorithm: Algorithm, state: Any) -> tuple[Any, Any]:
    schedule = jax.tree.map(jnp.asarray, algorithm.schedule())
    if not isinstance(algorithm, StoppingAlgorithm):
        return lax.scan(algorithm.step, state, schedule)
    state, _ = lax.while_loop(
        lambda carry: (carry[1] < algorithm.steps) & ~algorithm.is_finished(carry[0]),
        lambda carry: (algorithm.step(carry[0], _row(schedule, carry[1]))[0], carry[1] + 1),
        (state, 0),
    )
    return state, None


def _on_device(join: Callable, arrays: list) -> Array:
    """Concrete arrays are joined on the host, since JAX would compile that anew for each length."""
    return getattr(jnp, join.__name__)(arrays) if is_traced(arrays) else jax.device_put(join(arrays))


def concatenated(*arrays: Array) -> Array:
    return _on_device(np.concatenate, list(arrays))


def stacked(numbers: list) -> Any:
    """The numbers as one array. If none is traced it is a NumPy array, and so stays constant under `jit`."""
    return jnp.asarray(numbers) if is_traced(numbers) else np.asarray(numbers)


def select(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """The pytree `if_true()` or `if_false()`. Both are computed only if the condition is traced."""
    if not is_traced(condition):
        return if_true() if condition else if_false()
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true(), if_false())


def map_in_runs(mapped: Callable[[Any], Any], rows: Any, length: int) -> Any:
    """`mapped(rows)`, for a compiled function that treats each row of a pytree on its own.

    Concrete rows go through it `length` at a time. One compilation then serves any number of them, and Ctrl-C
    waits for one run at most.
    """
    if is_transformed(rows):
        return mapped(rows)
    rows = jax.device_get(rows)
    count = len(jax.tree.leaves(rows)[0])
    numbers = np.minimum(np.arange(count + -count % length), count - 1)  # the last run repeats the last row
    runs = [jax.device_get(mapped(_row(rows, run))) for run in numbers.reshape(-1, length)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *runs)


def in_pieces(function: Callable, arguments: tuple, pieces: Callable[[], list[tuple]], axes: tuple) -> Any:
    """`function(*arguments)`, for a function that returns a named tuple.

    Concrete arguments are cut into `pieces()`, so that Ctrl-C waits for one piece at most. Each field of the
    results is joined along its entry of `axes`.
    """
    if is_traced(arguments) or len(parts := pieces()) == 1:
        return function(*arguments)
    results = [jax.device_get(function(*part)) for part in parts]
    joined = [
        jax.tree.map(lambda *leaves, axis=axis: np.concatenate(leaves, axis), *field)
        for axis, *field in zip(axes, *results, strict=True)
    ]
    return jax.device_put(type(results[0])(*joined))
