"""Time the mutual information and its gradient on a large batch, beside the plain baseline.

Both contenders get the same channels, precision and number of samples, and a key for each channel. Both keep
their arrays within the same memory. The channels' true rates are known, which gives the error of each, and
checks the estimator on a batch that fills its blocks.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwf.baselines.plain_monte_carlo import plain_bits, symbol_table
from jaxwf.cli.device_check import device
from jaxwf.cli.device_check.known_channels import KnownChannels, coupled_qam
from jaxwf.cli.device_check.rates import LARGEST_STDERR, SAMPLES, STANDARD_ERRORS, norms
from jaxwf.cli.device_check.results import Comparison
from jaxwf.constellations import Constellation
from jaxwf.information.vector.estimators import mutual_information

_DECIBELS = 5, 17  # one for the factored kernel, and one for the pruned kernel
# The batch is sized by timing the baseline on the smallest one, which takes a CPU a fraction of a second. The
# largest fills a GPU's blocks eight times over.
_SMALLEST_BATCH, _LARGEST_BATCH = 2**6, 2**14
_TARGET_SECONDS = 1.0  # for a call of the baseline: long beside a kernel's launch, and short to wait for
# A time is the best of this many calls, or of fewer once they have taken _PATIENCE seconds.
_CALLS, _PATIENCE = 4, 5.0
_PIECE = 1024  # the baseline is fastest on a CPU with this many samples at a time
# The baseline's value and gradient hold fewer than this many arrays of samples by joint symbols at once.
_PLAIN_ARRAYS = 8


class Timing(NamedTuple):
    """One contender at one SNR."""

    contender: str
    precision: str
    snr_db: float
    channels: int
    compile_seconds: float  # with tracing; one program serves every SNR
    seconds: float  # for a call, once compiled
    rms_error_bits: float


def _ours(inputs: tuple[Constellation, ...], channels: Array, keys: Array) -> tuple[Array, Array]:
    def bits(channel: Array, key: Array) -> Array:
        return mutual_information(channel, inputs, key=key, samples=SAMPLES)

    return jax.vmap(jax.value_and_grad(bits))(channels, keys)


def _plain(inputs: tuple[Constellation, ...], channels: Array, keys: Array) -> tuple[Array, Array]:
    """A CPU takes one piece of the samples at a time, and another device as many as fit in its memory."""
    symbols, pieces = jnp.asarray(symbol_table(inputs), channels.dtype), SAMPLES // _PIECE
    at_once = None
    if device.default().platform != "cpu":
        piece_bytes = _PLAIN_ARRAYS * _PIECE * len(symbols) * jnp.finfo(channels.dtype).dtype.itemsize
        at_once = min(_power_of_two_below(device.scratch_bytes() / piece_bytes), pieces * len(channels))
    one_piece = jax.value_and_grad(functools.partial(plain_bits, symbols=symbols, samples=_PIECE))
    items = jnp.repeat(channels, pieces, 0), jax.vmap(lambda key: jax.random.split(key, pieces))(keys).ravel()
    found = lax.map(lambda item: one_piece(*item), items, batch_size=at_once)
    return jax.tree.map(lambda x: x.reshape(len(channels), pieces, *x.shape[1:]).mean(1), found)


def _power_of_two_below(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))


def _repeated(array: np.ndarray, size: int) -> np.ndarray:
    return np.resize(array, (size, *array.shape[1:]))


def _arguments(known: KnownChannels, size: int) -> tuple[Array, Array]:
    """`size` channels and a key for each, on the device."""
    return jnp.asarray(_repeated(known.channels, size)), jax.random.split(jax.random.key(0), size)


def _compile(contender: Callable, known: KnownChannels, size: int) -> tuple[Callable, float]:
    """The program for `size` channels, and the seconds that it took to trace and compile."""
    arguments, start = _arguments(known, size), time.perf_counter()
    program = device.compile_on_jax_kernels(functools.partial(contender, known.inputs), *arguments)
    return program, time.perf_counter() - start


def _run(program: Callable, known: KnownChannels, size: int) -> tuple[Any, float]:
    """The program's results on the host, and its best time, which leaves out the transfers."""
    arguments = jax.block_until_ready(_arguments(known, size))
    times: list[float] = []
    # The first call also loads the program onto the device, so there is always a second.
    while len(times) < 2 or (len(times) < _CALLS and sum(times) < _PATIENCE):
        start = time.perf_counter()
        results = jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - start)
    return jax.device_get(results), min(times)


def _batch_size(known: KnownChannels) -> int:
    """The batch on which the baseline should take about `_TARGET_SECONDS`, or the nearest that is allowed."""
    program, _ = _compile(_plain, known, _SMALLEST_BATCH)
    _, seconds = _run(program, known, _SMALLEST_BATCH)
    return min(_SMALLEST_BATCH * _power_of_two_below(_TARGET_SECONDS / seconds), _LARGEST_BATCH)


def measure(precision: str, quick: bool) -> tuple[list[Timing], list[Comparison]]:
    """Time both contenders in JAX's present precision, and compare each of our results with quadrature."""
    batches = {db: coupled_qam("joint", (db,)) for db in _DECIBELS}
    first = batches[_DECIBELS[0]]
    size = _SMALLEST_BATCH if quick else _batch_size(first)
    timings, comparisons = [], []
    for name, contender in (("jaxwf", _ours), ("plain JAX", _plain)):
        program, compile_seconds = _compile(contender, first, size)
        for db, known in batches.items():
            (bits, gradients), seconds = _run(program, known, size)
            errors = abs(bits - _repeated(known.bits, size))
            rms_error = float(np.sqrt(np.mean(errors**2)))
            timings.append(Timing(name, precision, db, size, compile_seconds, seconds, rms_error))
            if contender is _ours:
                tolerance = STANDARD_ERRORS * LARGEST_STDERR
                gradient_errors = norms(gradients - _repeated(known.gradients, size))
                comparisons.append(Comparison.worst(f"rate at {db} dB", errors, tolerance))
                comparisons.append(Comparison.worst(f"gradient at {db} dB", gradient_errors, tolerance))
    return timings, comparisons
