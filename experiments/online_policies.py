"""How much of the offline optimum do the causal policies reach?

The paper's policy gets the window that is best on the very draws that it is scored on, which favours it.
"""

import functools
import importlib.resources
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import report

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


@functools.cache
def year_of_sunshine() -> np.ndarray:
    """Hourly arrivals in Greensboro, North Carolina, from the first of January."""
    with importlib.resources.as_file(importlib.resources.files("pvlib") / "data" / "723170TYA.CSV") as path:
        return wf.io.read_harvest(path, area=1.0).arrivals


def sunshine(hours: int) -> np.ndarray:
    """Those from the first of June, with a mean of one."""
    arrivals = year_of_sunshine()[JUNE : JUNE + hours]
    return arrivals / arrivals.mean()


def draw(key: jax.Array, case: Case, power: float, sun: np.ndarray) -> wf.Problem:
    slots = len(sun) if case.solar else 100
    problem = wf.scenarios.paper(key, slots=slots, mean_power=power, static=case.static)
    joules = power * problem.slot_duration
    return problem.replace(
        energy=joules * sun if case.solar else problem.energy, capacity=case.battery * joules
    )


def measure(case: Case, power: float, draws: int, sun: np.ndarray, windows: tuple[int, ...]) -> dict:
    problems = [draw(key, case, power, sun) for key in jax.random.split(jax.random.key(2024), draws)]
    optimum = np.array([wf.mercury_water_flowing(problem).total_bits for problem in problems])
    adaptive = np.array([wf.adaptive_online(problem).total_bits for problem in problems])
    by_window = np.array([wf.train_window(problem, windows).bits for problem in problems])
    best = int(by_window.mean(0).argmax())
    row = {"case": case.name, "mean_power": power, "draws": draws, "window": windows[best]}
    paper = by_window[:, best]
    for name, bits in (("paper", paper), ("adaptive", adaptive), ("lead", adaptive - paper)):
        row[name], row[f"{name}_stderr"] = report.percentage(bits, optimum)
    return row


def plot(table: pd.DataFrame, path: Path) -> None:
    figure, axes = report.panels(2, 4, sharex=True, sharey=True)
    figure.set_size_inches(13, 6)
    for ax, case in zip(axes.flat, CASES, strict=True):
        for name, label, style in (("adaptive", "adaptive", "o-"), ("paper", "paper, best window", "s--")):
            report.curve(ax, table[table.case == case.name], "mean_power", name, style, label=label)
        ax.set(title=case.name, xscale="log")
    axes[0, 0].legend(loc="lower right")
    figure.supxlabel("Mean harvested power")
    figure.supylabel("Bits, % of the offline optimum (95% intervals)")
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    # In quick mode the solar trace is as long as the other problems, so that they share compiled code.
    sun = sunshine(100 if quick else 720)
    powers, windows = (POWERS[::3], WINDOWS[::4]) if quick else (POWERS, WINDOWS)
    settings = [(case, power) for case in CASES for power in powers]
    rows = [
        measure(case, power, 3 if quick else 6 if case.solar else 100, sun, windows)
        for case, power in report.progress(settings, "Online policies")
    ]
    table = report.save_table(rows, out / "online_policies.csv")
    print("Percent of the offline optimum ± standard error")
    report.show_table(table)
    plot(table, out / "online_policies.png")
