"""`jaxwf check-device`: check and time the JAX kernels on JAX's default device.

    command          runs each check in each precision, and turns an exception into a row of the report
    device           what the device is, whether it has float64, and how to compile for it within its memory
    rates            the three receivers' rates and gradients, against quadrature
    schedule         the closed form, against a schedule that is built from the KKT conditions
    speed            the time of a large batch, beside plain JAX
    known_channels   the channels for `rates` and `speed`
    quadrature       their true rates, in NumPy
    results          an error beside its tolerance, and the outcome of a check
    report           the Markdown and the JSON

This file imports none of them, so that `prepare_process` can run before JAX loads.
"""

import os
import sys


def prepare_process() -> None:
    """Set the variables that JAX and jaxwf read once. A program that has already loaded JAX is left alone."""
    if "jax" in sys.modules:
        return
    # By default JAX takes three quarters of every GPU's memory at once, which fails on a card that is in use.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # A program from the cache would report too short a compilation.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    # On a CPU, the native kernel would be built in the background, and take a core from the timings.
    os.environ["JAXWF_BACKEND"] = "jax"
