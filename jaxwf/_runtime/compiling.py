"""`jax.jit` for small problems, which take a thousand times longer to compile than to run.

On a CPU, such a call asks XLA not to optimise the machine code. JAX takes compiler options only for an
outermost `jit`, so under a transformation the caller's own settings apply.
"""

import contextlib
import contextvars
import enum
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxwf._runtime.compat import enable_x64
from jaxwf._runtime.garbage import collector_paused
from jaxwf._runtime.tracing import is_transformed

Result = TypeVar("Result")

# Numbers in the largest argument. Up to here, unoptimised code loses milliseconds a call and saves seconds.
_FEW = 2**14
# With more slots than this, unoptimised code runs several times slower, which a sweep of calls would feel.
FEW_SLOTS = 512
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,  # threads cost more than they save on kernels this small
    "xla_cpu_use_fusion_emitters": False,  # the older code generator is several times quicker
}


class Mode(enum.Enum):
    """What the code that is now running has been called for."""

    GENERAL = enum.auto()  # anything else, such as a trace that may be lowered for any device
    STAGED = enum.auto()  # Python is running a function in stages; see `staging`
    CPU_TRACE = enum.auto()  # JAX is tracing a program that will be compiled for the CPU alone


_mode = contextvars.ContextVar("mode", default=Mode.GENERAL)
mode = _mode.get


@contextlib.contextmanager
def in_mode(value: Mode) -> Iterator[None]:
    token = _mode.set(value)
    try:
        yield
    finally:
        _mode.reset(token)


@functools.cache
def quick_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows, or none if the default device is no CPU."""
    if jax.default_backend() != "cpu":
        return {}
    nothing = jax.jit(lambda: None).lower()

    def is_known(options: dict[str, Any]) -> bool:
        try:
            nothing.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return (
        _QUICK
        if is_known(_QUICK)
        else {name: value for name, value in _QUICK.items() if is_known({name: value})}
    )


def quick_jit(function: Callable[..., Result], static_argnums: Any = ()) -> Callable[..., Result]:
    """`jax.jit` with the `quick_options`, for concrete arguments. It starts no device until it is called."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Result:
        with in_mode(Mode.CPU_TRACE if jax.default_backend() == "cpu" else Mode.GENERAL):
            return function(*arguments)

    @functools.cache
    def jitted() -> Callable[..., Result]:
        return jax.jit(traced, static_argnums=static_argnums, compiler_options=quick_options())

    return lambda *arguments: jitted()(*arguments)


def is_small(tree: Any, longest: float = math.inf) -> bool:
    shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]
    return all(math.prod(shape) <= _FEW and math.prod(shape[:1]) <= longest for shape in shapes)


def is_concrete_on_cpu(tree: Any) -> bool:
    return jax.default_backend() == "cpu" and not is_transformed(tree)


def meanwhile(*functions: Callable[[Any], Any], argument: Any) -> list[Callable[[], Any]]:
    """For each function, a way to get `function(argument)` later.

    If the argument is small and concrete, they run one after another in a thread. XLA can then compile for
    one thread while Python traces for the other. Otherwise they run now.
    """
    if is_transformed(argument) or not is_small(argument):
        return [functools.partial(lambda result: result, function(argument)) for function in functions]
    settings: Any = jax.config  # what a caller has set with a context manager holds only in its own thread
    x64, device = settings.jax_enable_x64, settings.jax_default_device

    def run(function: Callable) -> Any:
        with enable_x64(x64), jax.default_device(device):
            return function(argument)

    worker = ThreadPoolExecutor(1, "jaxwf-compile")
    results: list = [worker.submit(run, function).result for function in functions]
    worker.shutdown(wait=False)
    return results


def never(*_: Any) -> bool:
    return False


def compiled(
    static_argnums: Any = (),
    sized_by: int | None = None,
    longest: float = math.inf,
    unless: Callable[..., bool] = never,
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator like `jax.jit`, which compiles quickly for a small problem and well for a large one.

    Args:
        static_argnums: as for `jax.jit`.
        sized_by: the position of the argument that shows the problem's size. By default all of them do.
        longest: an array with more rows than this makes the problem large, whatever its size.
        unless: says from the arguments when a small problem has so much work that it must be compiled well.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        quick, optimised = (
            quick_jit(function, static_argnums),
            jax.jit(function, static_argnums=static_argnums),
        )

        @functools.wraps(function)
        def call(*arguments: Any) -> Result:
            small = is_small(arguments if sized_by is None else arguments[sized_by], longest)
            small = small and not unless(*arguments)
            # JAX keeps the trace of `optimised` for every later caller, so no other mode may leak into it.
            with in_mode(Mode.GENERAL), collector_paused():
                return (quick if small and not is_transformed(arguments) else optimised)(*arguments)

        return call

    return decorate


_fold_in, _seeded_key = compiled()(jax.random.fold_in), compiled()(jax.random.key)


def seeded_key(seed: int) -> Array:
    """`jax.random.key`, which would compile two optimised programs for its first seed."""
    return _seeded_key(np.int32(seed)) if 0 <= seed <= np.iinfo(np.int32).max else jax.random.key(seed)


def fold_in(key: Array, number: Any) -> Array:
    """`jax.random.fold_in`. Deriving all keys with this one function spares a compilation for each kind."""
    return _fold_in(key, np.int32(number) if isinstance(number, int) else number)
