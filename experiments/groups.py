"""On a 4×4 link with QPSK, how much of the full optimiser's gain do groups of two streams keep?"""

import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import links, report

POWERS = (0.3, 1.0, 3.0, 10.0)
STARTS = 3


def measure(power: float, seed: int, starts: int) -> dict:
    gains = links.rayleigh_gains(np.random.default_rng(seed), 4, "complex")
    problem = links.small(seed, gains, power, "complex", "qpsk")
    full, pairs = (
        wf.optimize_precoders(problem, size, key=jax.random.key(seed), starts=starts, samples=links.SAMPLES)
        for size in (None, 2)
    )
    closed_form = float(full.stats["closed_form_bits"])
    return {
        "mean_power": power,
        "seed": seed,
        "closed_form": closed_form,
        "pairs_gain": float(pairs.total_bits) - closed_form,
        "full_gain": float(full.total_bits) - closed_form,
        "bound_gain": float(full.stats["upper_bound_bits"]) - closed_form,
        "converged": bool(full.converged) and bool(pairs.converged),
    }


def plot(summary: pd.DataFrame, path: Path) -> None:
    figure, (left, right) = report.panels(1, 2, sharex=True)
    report.curve(left, summary, "mean_power", "bound_gain_percent", "k.:", label="Upper bound")
    report.curve(left, summary, "mean_power", "full_gain_percent", "C1o-", label="All four streams")
    report.curve(left, summary, "mean_power", "pairs_gain_percent", "C0s--", label="Groups of two")
    report.curve(right, summary, "mean_power", "kept", "C0s--")
    left.set(xscale="log", xlabel="Mean harvested power", ylabel="Gain over the closed form (%)")
    left.set_ylim(bottom=0)
    left.legend()
    right.set(xlabel="Mean harvested power", ylabel="Gain that groups of two keep (%)", ylim=(0, 105))
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    settings = itertools.product(POWERS[2:3] if quick else POWERS, range(2 if quick else 4))
    rows = [measure(*setting, 1 if quick else STARTS) for setting in report.progress(settings, "Groups")]
    draws = report.save_table(rows, out / "groups_draws.csv")
    summary = report.percentages(
        draws, ["mean_power"], ["pairs_gain", "full_gain", "bound_gain"], "closed_form"
    )
    kept = report.percentages(draws, ["mean_power"], ["pairs_gain"], "full_gain")
    summary[["kept", "kept_stderr"]] = kept[["pairs_gain_percent", "pairs_gain_percent_stderr"]]
    report.show_table(report.save_table(summary, out / "groups.csv"))
    print(f"Both searches converged on {draws.converged.sum()} of {len(draws)} problems.")
    plot(summary, out / "groups.png")
