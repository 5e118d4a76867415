"""What do rotations add on a 2×2 link, against the energy and against the channel's condition number?"""

import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxwf as wf
from experiments import links, report

POWERS = (0.1, 1.0, 3.0, 10.0, 30.0, 100.0)
CONDITIONS = (1.0, 2.0, 4.0, 10.0, 30.0)
CONDITION_POWER = 10.0
STARTS = 4
LABELS = {
    "identity": "Identity (small alphabet on the strong mode)",
    "permutation": "Best permutation",
    "random": "Random rotations, best powers",
    "optimised": "Optimised",
}


def measure(field: str, sweep: str, value: float, seed: int) -> dict:
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    if sweep == "power":
        gains, power = links.rayleigh_gains(rng, 2, field), value
    else:
        gains, power = links.conditioned_gains(value), CONDITION_POWER
    # The large alphabet is stream 0, so it rides the weak mode here and the strong one in `swapped`.
    problem, swapped = (links.small(seed, order, power, field) for order in (gains[:, ::-1], gains))
    group = stats.ortho_group if field == "real" else stats.unitary_group
    random = wf.optimize_powers(problem, group.rvs(2, links.SLOTS, rng), key=key, samples=links.SAMPLES)
    optimised = wf.optimize_precoders(problem, key=key, starts=STARTS, samples=links.SAMPLES)
    identity, other = (float(wf.mercury_water_flowing(order).total_bits) for order in (problem, swapped))
    return {
        "field": field,
        "sweep": sweep,
        "value": value,
        "seed": seed,
        "identity": identity,
        "permutation": max(identity, other),
        "random": float(random.total_bits),
        "optimised": float(optimised.total_bits),
        "bound": float(optimised.stats["upper_bound_bits"]),
        "converged": bool(optimised.converged),
    }


def plot(summary: pd.DataFrame, path: Path) -> None:
    fields = summary.field.unique()
    figure, axes = report.panels(len(fields), 2, sharex="col", sharey=True, squeeze=False)
    for row, field in zip(axes, fields, strict=True):
        for ax, sweep in zip(row, ("power", "condition"), strict=True):
            own = summary[(summary.field == field) & (summary.sweep == sweep)]
            ax.axhline(100, color="k", ls=":", label="Upper bound")
            for (name, label), style in zip(LABELS.items(), ("s--", "D--", "^-.", "o-"), strict=True):
                report.curve(ax, own, "value", f"{name}_percent", style, label=label)
            channel = "Rayleigh" if sweep == "power" else f"static, mean power {CONDITION_POWER:g}"
            ax.set_title(f"{' + '.join(links.INPUTS[field]).upper()}, {field}, {channel}", fontsize=10)
            ax.set(xscale="log")
        row[0].set(ylabel="% of the upper bound")
    axes[-1, 0].set(xlabel="Mean harvested power")
    axes[-1, 1].set(xlabel="Condition number")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    every = slice(None, None, 3 if quick else 1)
    points = [("power", p) for p in POWERS[every]] + [("condition", c) for c in CONDITIONS[every]]
    settings = itertools.product(links.fields(quick), points, range(2 if quick else 6))
    rows = [measure(field, *point, seed) for field, point, seed in report.progress(settings, "Rotations")]
    draws = report.save_table(rows, out / "rotations_draws.csv")
    by = ["field", "sweep", "value"]
    summary = report.percentages(draws, by, LABELS, "bound")
    for name in ("identity", "permutation"):
        gain = report.percentages(draws.assign(gain=draws.optimised - draws[name]), by, ["gain"], name)
        summary[[f"over_{name}", f"over_{name}_stderr"]] = gain[["gain_percent", "gain_percent_stderr"]]
    report.show_table(report.save_table(summary, out / "rotations.csv"))
    print(f"{draws.converged.sum()} of {len(draws)} searches converged.")
    plot(summary, out / "rotations.png")
