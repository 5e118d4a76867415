"""Run the benchmarks on JAX's default device: `python -m benchmarks [--quick] [NAME ...]`."""

import argparse
import os
import platform

import jax

from benchmarks import answer, bounds, closed_form, estimator, kernel, memory, optimiser, scaling, tables

BENCHMARKS = {
    "answer": answer,
    "kernel": kernel,
    "estimator": estimator,
    "closed-form": closed_form,
    "optimiser": optimiser,
    "tables": tables,
    "memory": memory,
    "scaling": scaling,
    "bounds": bounds,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check that the code runs")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {unknown.pop()}")
    # The memory benchmark starts processes of its own, which need room on a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {platform.machine()}, {os.cpu_count()} cores")
    for name in options.names or BENCHMARKS:
        BENCHMARKS[name].run(options.quick)


if __name__ == "__main__":
    main()
