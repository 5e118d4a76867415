"""Run the experiments, and write their tables and figures."""

import argparse
import importlib
import os
import time
from pathlib import Path

import jax

NAMES = (
    "strategies",
    "water",
    "window",
    "calls",
    "validation",
    "rotations",
    "rotation_map",
    "good_enough",
    "landscape",
    "starts",
    "groups",
    "certificate",
    "receivers",
    "designs",
    "online_policies",
    "online_rotations",
    "idle_power",
    "policy_tuning",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(NAMES)}")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder (default: results)")
    parser.add_argument("--quick", action="store_true", help="a few draws, to check that everything runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(NAMES)}")

    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache" / "jax"))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or NAMES:
        began, used = time.perf_counter(), time.process_time()
        experiment = importlib.import_module(f"experiments.{name}")
        print(f"\n== {name}: {experiment.__doc__.splitlines()[0]}", flush=True)
        experiment.run(arguments.out, arguments.quick)
        print(f"{time.perf_counter() - began:.0f} s ({time.process_time() - used:.0f} s of CPU)", flush=True)
    print(f"\nTables and figures are in {arguments.out}")


if __name__ == "__main__":
    main()
