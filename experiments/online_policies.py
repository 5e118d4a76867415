"""How much of the offline optimum do the causal policies reach?

The paper's policy gets the window that is best on the very draws that it is scored on, which favours it.
"""

import argparse
import csv
import importlib.resources
import pathlib
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from rich.console import Console
from rich.progress import track

import jaxwf as wf

POWERS = (0.1, 1.0, 10.0, 100.0)
WINDOWS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 15, 17, 20, 24, 30, 40, 60, 100, 200)
JUNE = 151 * 24  # the hour of the year at which it begins


class Case(NamedTuple):
    name: str
    static: bool = False
    battery: float = np.inf  # in slots of the mean harvest
    solar: bool = False


CASES = (
    Case("fading"),
    Case("fading, battery of 5 slots", battery=5),
    Case("June, fading", solar=True),
    Case("June, fading, battery of 12 hours", battery=12, solar=True),
    Case("static", static=True),
    Case("static, battery of 5 slots", static=True, battery=5),
    Case("June, static", static=True, solar=True),
    Case("June, static, battery of 12 hours", static=True, battery=12, solar=True),
)


def sunshine(hours: int) -> np.ndarray:
    """Hourly arrivals in Greensboro, North Carolina, from the first of June, with a mean of one."""
    with importlib.resources.as_file(importlib.resources.files("pvlib") / "data" / "723170TYA.CSV") as path:
        arrivals = wf.io.read_harvest(path, area=1.0).arrivals[JUNE : JUNE + hours]
    return arrivals / arrivals.mean()


def draw(key: jax.Array, case: Case, power: float, sun: np.ndarray) -> wf.Problem:
    slots = len(sun) if case.solar else 100
    problem = wf.scenarios.paper(key, slots=slots, mean_power=power, static=case.static)
    joules = power * problem.slot_duration
    return problem.replace(
        energy=joules * sun if case.solar else problem.energy, capacity=case.battery * joules
    )


def percentage(bits: np.ndarray, optimum: np.ndarray) -> tuple[float, float]:
    """The ratio of the means and its standard error, in percent."""
    ratio = bits.mean() / optimum.mean()
    return 100 * ratio, 100 * (bits - ratio * optimum).std(ddof=1) / optimum.mean() / len(bits) ** 0.5


def measure(case: Case, power: float, draws: int, sun: np.ndarray, windows: tuple[int, ...]) -> dict:
    problems = [draw(key, case, power, sun) for key in jax.random.split(jax.random.key(2024), draws)]
    optimum = np.array([wf.mercury_water_flowing(problem).total_bits for problem in problems])
    adaptive = np.array([wf.adaptive_online(problem).total_bits for problem in problems])
    by_window = np.array([wf.train_window(problem, windows).bits for problem in problems])
    best = int(by_window.mean(0).argmax())
    row = {"case": case.name, "mean_power": power, "draws": draws, "window": windows[best]}
    paper = by_window[:, best]
    for name, bits in (("paper", paper), ("adaptive", adaptive), ("lead", adaptive - paper)):
        row[name], row[f"{name}_stderr"] = percentage(bits, optimum)
    return row


def plot(rows: list[dict], path: pathlib.Path) -> None:
    figure, panels = plt.subplots(2, 4, figsize=(13, 6), sharex=True, sharey=True, layout="constrained")
    for panel, case in zip(panels.flat, CASES, strict=True):
        own = [row for row in rows if row["case"] == case.name]
        for name, label, style in (("adaptive", "adaptive", "o-"), ("paper", "paper, best window", "s--")):
            values, errors = ([row[column] for row in own] for column in (name, f"{name}_stderr"))
            powers = [row["mean_power"] for row in own]
            panel.errorbar(powers, values, 1.96 * np.array(errors), fmt=style, capsize=3, ms=4, label=label)
        panel.set(title=case.name, xscale="log")
        panel.grid(alpha=0.3)
    panels[0, 0].legend(loc="lower right")
    figure.supxlabel("Mean harvested power")
    figure.supylabel("Bits, % of the offline optimum (95% intervals)")
    figure.savefig(path, dpi=130)
    plt.close(figure)


def run(out: pathlib.Path, quick: bool) -> None:
    """Write `online_policies.csv` and `.png` into `out`, and print the table."""
    # In quick mode the solar trace is as long as the other problems, so that they share compiled code.
    sun = sunshine(100 if quick else 720)
    powers, windows = (POWERS[::3], WINDOWS[::4]) if quick else (POWERS, WINDOWS)
    settings = [(case, power) for case in CASES for power in powers]
    rows = [
        measure(case, power, 3 if quick else 6 if case.solar else 100, sun, windows)
        for case, power in track(settings, "Online policies", console=Console(stderr=True), transient=True)
    ]
    out.mkdir(parents=True, exist_ok=True)
    with (out / "online_policies.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    plot(rows, out / "online_policies.png")
    print("Percent of the offline optimum ± standard error")
    print(f"{'case':34}{'power':>6}{'window':>7}{'paper':>15}{'adaptive':>15}{'lead':>15}")
    for row in rows:
        cells = (f"{row[name]:8.2f} ± {row[name + '_stderr']:.2f}" for name in ("paper", "adaptive", "lead"))
        print(f"{row['case']:34}{row['mean_power']:6g}{row['window']:7}{''.join(cells)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("results"))
    parser.add_argument("--quick", action="store_true", help="a few draws, to check that it runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    run(arguments.out, arguments.quick)
