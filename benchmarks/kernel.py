"""The speed of the estimator's kernels: against the device's peak, across cores, and at a first call."""

import functools
import itertools
import math
import os
import subprocess
import sys
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxwf as wf
from benchmarks.estimator import CASES, CHANNELS, SAMPLES, contenders, links, rayleigh
from benchmarks.peak import cores, peak_work
from benchmarks.timing import fastest, header, row, seconds
from jaxwf.information.vector.alphabet import real_model
from jaxwf.information.vector.dispatch import Lowering, lowering_with

KEY_SEED = 0
PRODUCTS = 3  # multiply-adds of the factored form, for each joint point and sample
GPU_COPIES = 64  # of the channels, since eight would leave a GPU idle
TWO_STREAMS = {
    f"2×2 {name}": [wf.qam(size)] * 2 for name, size in (("QPSK", 4), ("16-QAM", 16), ("64-QAM", 64))
}
TWO_STREAM_DECIBELS = (0, 5, 10, 15, 20, 25)


def multiply_adds(inputs: list[wf.Constellation], receiver: str = "joint") -> int:
    """The multiplications and multiply-adds per sample of the sum over all hypotheses, for four PAMs.

    The count leaves out plain additions, the drawing of samples, and all exponentials and logarithms. So a
    share of the peak that is based on it is the share that this sum takes up of the multipliers' time.
    """
    if wf.backend() != "native":
        return PRODUCTS * math.prod(stream.points.size for stream in inputs)
    first, second = real_model(inputs, "complex", np.dtype(float))[0]
    a, b, c, d = (len(factor.points) for factor in first + second)
    is_orthogonal = inputs[0].is_complex
    order = (b, d, a, c) if is_orthogonal else (b, a, c, d)  # as in native/nesting.h

    def one_pass(slices: int, planes: int, lines: int, points: int) -> int:
        # A line and a plane have 3 and 6 sums up to the second moments, or 2 and 3 up to the first. The
        # bit-wise receiver adds each plane to two marginals.
        of_line, of_plane, outer = (3, 6, 6) if receiver == "joint" else (2, 3, 2 * 3)
        inner = 2 * points + of_plane if is_orthogonal else lines * (points + of_line)
        return slices * planes * (inner + outer)

    return one_pass(*order) + (0 if receiver == "joint" else one_pass(*reversed(order)))


def _beside_peak(peak: Callable, calls: Sequence[Callable], quick: bool) -> list[float]:
    """The best times of `peak` and of `calls`. The call just after `peak` is slow, so it is repeated."""
    at_peak, _, *times = fastest(peak, calls[0], *calls, rounds=2 if quick else 7)
    return [at_peak, *times]


def _speeds(quick: bool) -> None:
    native, copies = wf.backend() == "native", 1 if jax.default_backend() == "cpu" else GPU_COPIES
    columns = "ns a sample", "JAX kernels over that", "share of the multiply-add peak"
    header(f"Value and gradient on the {wf.backend()} back end", "inputs", "dtype", "dB", *columns)
    key, first_calls = jax.random.key(KEY_SEED), []
    for dtype in ("float64",) if quick else ("float32", "float64"):
        peak, peak_count = peak_work(dtype)
        for name, inputs in list(CASES.items())[2 if quick else 0 :]:
            cases = {db: jnp.tile(h, (copies, 1, 1)) for db, h in links(inputs, dtype).items()}
            ours = contenders(inputs, cases[0])[0]
            first_calls.append(seconds(functools.partial(ours, cases[0], key)))
            functions = [ours]
            if native:
                with lowering_with(Lowering(native=False)):
                    functions.append(contenders(inputs, cases[0])[0].lower(cases[0], key).compile())
            count = copies * CHANNELS * SAMPLES
            work = count * multiply_adds(inputs)
            for db, channels in cases.items():
                calls = [functools.partial(function, channels, key) for function in functions]
                at_peak, time, *twin = _beside_peak(peak, calls, quick)
                # Only where nothing can be pruned is the work known.
                share = f"{work / time / (peak_count / at_peak):.0%}" if db in (-10, 0) else ""
                row(
                    name,
                    dtype,
                    db,
                    f"{time / count * 1e9:.3g}",
                    *[f"{t / time:.1f}×" for t in twin] or [""],
                    share,
                )
    print(f"\nA first call takes {min(first_calls):.1f} to {max(first_calls):.1f} s.")


def _rates(inputs: list[wf.Constellation], receiver: str, own_keys: bool) -> Callable:
    """From channels and their keys to values and gradients."""

    def rate(channel: Array, key: Array) -> Array:
        return wf.achievable_rate(channel, inputs, receiver, key=key, samples=SAMPLES)

    return jax.jit(jax.vmap(jax.value_and_grad(rate), (0, 0 if own_keys else None)))


def _two_streams(quick: bool) -> None:
    """Channels that share a key share their sample points, which the native kernel then draws only once."""
    native, copies = wf.backend() == "native", 1 if jax.default_backend() == "cpu" else GPU_COPIES
    columns = *(f"{db} dB" for db in TWO_STREAM_DECIBELS), "share of the peak at 0 dB"
    header("Two streams: ns a sample for value and gradient", "inputs", "receiver", "dtype", "keys", *columns)
    count, key = copies * CHANNELS * SAMPLES, jax.random.key(KEY_SEED)
    keys = {"one each": jax.random.split(key, copies * CHANNELS)} | ({} if quick else {"shared": key})
    for dtype in ("float64",) if quick else ("float32", "float64"):
        peak, peak_count = peak_work(dtype)
        for name, receiver, sharing in itertools.product(
            list(TWO_STREAMS)[: 1 if quick else None], ("joint", "bitwise"), keys
        ):
            inputs = TWO_STREAMS[name]
            rates = _rates(inputs, receiver, own_keys=sharing == "one each")
            at_0_db = jnp.tile(rayleigh(inputs, dtype), (copies, 1, 1))
            calls = (
                functools.partial(rates, at_0_db * 10 ** (db / 20), keys[sharing])
                for db in TWO_STREAM_DECIBELS
            )
            at_peak, *times = _beside_peak(peak, list(calls), quick)
            share = count * multiply_adds(inputs, receiver) / times[0] / (peak_count / at_peak)
            is_counted = native or receiver == "joint"  # the bit-wise JAX kernel is not a matrix product
            speeds = (f"{time / count * 1e9:.3g}" for time in times)
            row(name, receiver, dtype, sharing, *speeds, f"{share:.0%}" if is_counted else "")


def _time_a_call() -> float:
    inputs = next(iter(CASES.values()))
    channels = jnp.asarray(rayleigh(inputs, "float64"))
    call = functools.partial(contenders(inputs, channels)[0], channels, jax.random.key(KEY_SEED))
    return fastest(call, rounds=50)[0]


def _scaling() -> None:
    """XLA sizes its pool of threads when it starts, so each count of cores needs a process."""
    available = sorted(os.sched_getaffinity(0))
    script = (
        "import os; os.sched_setaffinity(0, {}); from benchmarks import kernel; print(kernel._time_a_call())"
    )
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    one, every = (
        float(subprocess.check_output([sys.executable, "-c", script.format(chosen)], env=environment))
        for chosen in (available[:1], available)
    )
    print(f"{cores()} cores are {one / every:.2f} times as fast as one, on 4096 points at 0 dB in float64.")


def run(quick: bool) -> None:
    _speeds(quick)
    _two_streams(quick)
    if wf.backend() == "native" and hasattr(os, "sched_setaffinity") and cores() > 1:
        _scaling()
