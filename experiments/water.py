"""What does the optimal allocation look like, over 20 slots with 6 packets?"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxwf as wf
from experiments import report

SLOTS, PACKETS, EPOCHS = 20, 6, 3


def draw(seed: int) -> wf.Problem:
    """All streams of a slot have one gain, as in the paper's picture, so that only their mercury differs."""
    problem = wf.scenarios.paper(jax.random.key(seed), slots=SLOTS, packets=PACKETS, mean_power=10.0)
    gains = np.random.default_rng(seed).uniform(0.25, 1.5, (SLOTS, 1))
    return problem.replace(gains=np.repeat(gains, len(problem.inputs), axis=1))


def run(out: Path, quick: bool) -> None:
    """Draw the first problem that has three epochs, like the paper's, each of at least four slots."""
    for seed in report.progress(range(200), "Looking for three epochs"):
        problem = draw(seed)
        solution = wf.mercury_water_flowing(problem)
        rises = 1 + np.flatnonzero(np.diff(solution.log_level) > 1e-9)
        if len(rises) == EPOCHS - 1 and np.diff([0, *rises, SLOTS]).min() >= 4:
            break
    else:
        raise RuntimeError(f"No draw has {EPOCHS} epochs.")
    gains, level = np.asarray(problem.gains[:, 0]), np.exp(solution.log_level)
    table = pd.DataFrame({"slot": range(SLOTS), "arrival": np.asarray(problem.energy), "gain": gains})
    table["level"], table["battery"] = level, np.asarray(solution.battery)
    for stream, powers in enumerate(np.asarray(solution.powers).T):
        table[f"power_{stream}"] = powers
        table[f"mercury_{stream}"] = np.maximum(level - powers - 1 / gains, 0)
    report.show_table(report.save_table(table, out / "water.csv"))
    figure = Figure(figsize=(10, 4), layout="constrained")
    ax = figure.subplots()
    wf.plots.water_levels(problem, solution, ax=ax)
    ax.set_xlabel("Slot (in each, from the left: BPSK, 4-PAM, 16-PAM and 32-PAM)")
    report.save_figure(figure, out / "water.png")
