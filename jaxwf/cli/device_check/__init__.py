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

Each check runs in float32 and, if the device has it, in float64. The module named on the left gives the
reasons for the tolerance.

    Module    What is checked                      Against                    Tolerance
    rates     each receiver's rate and gradient    Gauss-Hermite quadrature   5 standard errors, and rounding
              on coupled streams, −80 to 35 dB     in NumPy
    rates     the same in float32                  the device's float64, on   rounding alone: 256 epsilons,
                                                   the same samples           which products in TF32 exceed
    schedule  the closed form's powers, bits and   a schedule built from the  1e-8 of the largest entry, or
              battery on 1000 slots                KKT conditions             1.2e-4 in float32
    speed     the rate and the gradient of each    quadrature                 0.06 bits
              channel of the timed batch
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
