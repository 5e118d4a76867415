"""Peak memory: XLA's scratch space as the work grows, and whole processes on the largest cases."""

import time
from collections.abc import Callable

import jax
import numpy as np

import jaxwf as wf
from benchmarks.closed_form import PAPER, problem
from benchmarks.timing import header, in_own_process, peak_bytes, row


def _rayleigh(*shape: int) -> np.ndarray:
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape)) / (2 * shape[-1]) ** 0.5
    return real + 1j * imaginary


def _long_schedule() -> str:
    return f"{wf.mercury_water_flowing(problem(10**6, PAPER, 1.0)).total_bits:,.0f} bits"


def _large_alphabet() -> str:
    bits, _ = jax.vmap(jax.value_and_grad(lambda g: wf.mutual_information(g, "16qam")))(
        3 * _rayleigh(100, 4, 4)
    )
    return f"{bits.mean():.2f} bits each"


def _large_array() -> str:
    link = wf.Problem(_rayleigh(100, 16, 16), energy=30 * problem(100, "gaussian").energy, inputs="16qam")
    found = wf.optimize_precoders(link, group_size=2)
    return f"{found.total_bits:,.0f} bits; closed form {found.stats['closed_form_bits']:,.0f}"


def _measured(work: Callable[[], str]) -> tuple[str, ...]:
    jax.config.update("jax_enable_x64", True)
    start, result = time.perf_counter(), work()
    device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    memory = f"{peak_bytes() / 1e9:.2f}" + (f" (device {device / 1e9:.2f})" if device else "")
    return memory, f"{time.perf_counter() - start:.0f}", result


def run(quick: bool) -> None:
    header(
        "Scratch memory of value and gradient under `vmap`, paper's alphabets", "channels", "samples", "MB"
    )
    for channels, samples in ((100, 4096), (100, 65_536), (1000, 4096))[: 1 if quick else 3]:
        function = jax.vmap(
            jax.value_and_grad(lambda g, n=samples: wf.mutual_information(g, PAPER, samples=n))
        )
        compiled = jax.jit(function).lower(np.zeros((channels, 4, 4))).compile()
        row(channels, samples, f"{compiled.memory_analysis().temp_size_in_bytes / 1e6:.1f}")
    if quick:
        return

    header("Whole processes, compilation included", "work", "peak GB", "s", "result")
    cases = {
        "closed form, N = 10⁶, paper's alphabets": _long_schedule,
        "value and gradient under `vmap`, 100 channels of 4×4 16-QAM": _large_alphabet,
        "16×16 16-QAM, N = 100, `group_size=2`": _large_array,
    }
    for name, work in cases.items():
        row(name, *in_own_process(_measured, work))
