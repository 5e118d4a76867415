"""The closed form against CVXPY, against itself with finite alphabets, and against itself at ten times N."""

import functools
import itertools

import jax
import numpy as np

import jaxwf as wf
from benchmarks.timing import fastest, header, row, seconds

PAPER = ["bpsk", "4-pam", "16-pam", "32-pam"]
NODE = wf.Hardware(
    circuit_power=5, amplifier_efficiency=0.4, idle_power=0.1, leakage=0.01, charge_efficiency=0.85
)
LIMITS = (None, None), (60.0, 20.0), (20.0, 20.0), (20.0, None)  # the capacity and the peak power


def problem(slots: int, inputs: str | list[str], share: float = 0.4) -> wf.Problem:
    """χ²₁ gains, a mean power of 10, and packets in `share` of the slots."""
    rng = np.random.default_rng(0)
    energy = rng.random(slots) * (rng.random(slots) < share)
    energy[0] += 0.5
    return wf.Problem(
        gains=rng.normal(size=(slots, 4)) ** 2, energy=energy * 10 / energy.mean(), inputs=inputs
    )


def on_hardware(quick: bool) -> None:
    """Under `jit`, except for `Hardware()`, which only a plain call knows to be ideal."""
    compiled = jax.jit(wf.mercury_water_flowing)
    columns = "N", "inputs", "capacity", "peak", "overflow pays", "ms", "over ideal"
    header(
        "The closed form with all five effects of hardware",
        *columns,
        "Hardware() over ideal",
        "CVXPY over it",
    )
    cases = (
        [(100, "gaussian", LIMITS[0])] if quick else itertools.product([1000], ("gaussian", PAPER), LIMITS)
    )
    for slots, inputs, (capacity, peak) in cases:
        link = problem(slots, inputs).replace(capacity=capacity, peak_power=peak)
        problems = [link.replace(hardware=own) for own in (NODE, None, wf.Hardware())]
        calls = [functools.partial(compiled, own) for own in problems[:2]]
        calls += [functools.partial(wf.mercury_water_flowing, own) for own in problems[1:]]
        real, ideal, plain, default = fastest(*calls, rounds=100)
        ratio = ""
        if inputs == "gaussian":
            ratio = f"{fastest(functools.partial(wf.cvxpy_baseline, problems[0]), rounds=3)[0] / real:.0f}×"
        # What overflows beyond the part of a packet that exceeds the capacity does so by choice.
        chosen = calls[0]().overflow - np.maximum(link.energy - (capacity or np.inf), 0)
        limits = capacity or "", peak or "", "yes" * bool(chosen.max() > 1e-6)
        times = f"{real * 1e3:.1f}", f"{real / ideal:.1f}×", f"{default / plain:.2f}×", ratio
        row(slots, "Gaussian" if inputs == "gaussian" else "paper's", *limits, *times)


def run(quick: bool) -> None:
    columns = "N", "Gaussian, ms", "CVXPY over that", "paper's alphabets over that", "first call, s"
    header("The closed form", *columns)
    for slots in (100,) if quick else (100, 1000, 10_000):
        gaussian, finite = (
            functools.partial(jax.jit(wf.mercury_water_flowing), problem(slots, i))
            for i in ("gaussian", PAPER)
        )
        cvxpy = functools.partial(wf.cvxpy_baseline, problem(slots, "gaussian"))
        first = seconds(gaussian), seconds(finite), seconds(cvxpy)
        ours, mercury = fastest(gaussian, finite, rounds=30)
        (theirs,) = fastest(cvxpy, rounds=5 if slots < 10_000 else 1)
        row(slots, f"{ours * 1e3:.2f}", f"{theirs / ours:.0f}×", f"{mercury / ours:.1f}×", f"{first[0]:.1f}")
    on_hardware(quick)
    if quick:
        return

    header("From N = 10⁵ to 10⁶", "inputs", "slots with a packet", "s at 10⁶", "over the time at 10⁵")
    for name, inputs in (("Gaussian", "gaussian"), ("paper's", PAPER)):
        for share in (0.0, 0.4, 1.0):
            calls = [
                functools.partial(wf.mercury_water_flowing, problem(n, inputs, share)) for n in (10**5, 10**6)
            ]
            small, large = fastest(*calls, rounds=3)
            row(name, f"{share:.0%}" if share else "one", f"{large:.1f}", f"{large / small:.1f}×")
