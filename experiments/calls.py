"""How many calls to mercury/waterfilling do NDA and FSA make, against the number of packets J?"""

import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import report

PACKETS = (2, 5, 10, 20, 30, 40)
ALGORITHMS = ("nda", "fsa")
# The paper models the mean calls as `fewest + probability × (most - fewest)`: q for NDA, and p for FSA.
FEWEST = {"nda": lambda j: j, "fsa": lambda j: 1 + 0 * j}
MOST = {"nda": lambda j: 2 * j - 1, "fsa": lambda j: j * (j + 1) / 2}


def draw(harvest: str, packets: int, seed: int) -> wf.Problem:
    """A random problem; or, with equal gains, one whose power in each pool is "rising" or "falling"."""
    if harvest not in ("rising", "falling"):
        return wf.scenarios.paper(jax.random.key(seed), packets=packets, profile=harvest)
    problem = draw("uniform", packets, seed)
    starts = np.flatnonzero(problem.energy)
    powers = np.linspace(5, 15, packets)[:: 1 if harvest == "rising" else -1]
    energy = np.zeros(len(problem.energy))
    energy[starts] = powers * np.diff(starts, append=len(energy)) * float(problem.slot_duration)
    return problem.replace(gains=np.ones(problem.gains.shape), energy=energy)


def measure(harvest: str, packets: int, seed: int) -> dict:
    problem = draw(harvest, packets, seed)
    nda, fsa = (wf.mercury_water_flowing(problem, algorithm) for algorithm in ALGORITHMS)
    row = {"harvest": harvest, "packets": packets, "seed": seed}
    row |= {"nda": int(nda.stats["calls"]), "fsa": int(fsa.stats["calls"])}
    return row | {
        "power_difference": np.abs(np.subtract(nda.powers, fsa.powers)).max() / np.max(nda.powers).item()
    }


def fit(draws: pd.DataFrame, algorithm: str) -> tuple[float, float]:
    """The model's probability by least squares, and its standard error over the seeds."""
    fewest = FEWEST[algorithm](draws.packets)
    span, extra = MOST[algorithm](draws.packets) - fewest, draws[algorithm] - fewest
    by_seed = (span * extra).groupby(draws.seed).sum() / (span**2).groupby(draws.seed).sum()
    return by_seed.mean(), by_seed.sem()


def plot(summary: pd.DataFrame, fits: pd.DataFrame, path: Path) -> None:
    figure, axes = report.panels(1, 2)
    grid = np.arange(1, summary.packets.max() + 1)
    by_harvest = dict(iter(summary.groupby("harvest")))
    for ax, algorithm, probability in zip(
        axes, ALGORITHMS, fits[fits.packets == "all"].probability, strict=True
    ):
        fewest, most = FEWEST[algorithm](grid), MOST[algorithm](grid)
        ax.fill_between(grid, fewest, most, color="0.9", label="Best to worst, in theory")
        model = f"Model, {'q' if algorithm == 'nda' else 'p'} = {probability:.2f}"
        ax.plot(grid, fewest + probability * (most - fewest), "C0--", label=model)
        report.curve(ax, by_harvest["uniform"], "packets", algorithm, "C0o", label="Uniform harvest, mean")
        for harvest, style in (("sunrise", "C1s"), ("sunset", "C4D")):
            report.curve(
                ax, by_harvest[harvest], "packets", algorithm, style, label=f"{harvest.capitalize()}, mean"
            )
        for harvest, style in (("rising", "k^"), ("falling", "kv")):
            own = by_harvest[harvest]
            ax.plot(own.packets, own[algorithm], style, mfc="none", label=f"Strictly {harvest} power")
        ax.set(title=algorithm.upper(), xlabel="Packets J", ylabel="Calls")
        ax.legend(loc="upper left", fontsize=8)
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    packets, seeds = (PACKETS[:2], range(2)) if quick else (PACKETS, range(30))
    settings = [
        *itertools.product(["uniform"], packets, seeds),
        *itertools.product(["sunrise", "sunset"], packets[-1:], seeds[:15]),
        *itertools.product(["rising", "falling"], packets, [0]),
    ]
    rows = [measure(*setting) for setting in report.progress(settings, "Calls")]
    draws = report.save_table(rows, out / "calls_draws.csv")
    columns = {
        f"{algorithm}{suffix}": (algorithm, statistic)
        for algorithm in ALGORITHMS
        for suffix, statistic in (("", "mean"), ("_stderr", "sem"), ("_least", "min"), ("_most", "max"))
    }
    summary = draws.groupby(["harvest", "packets"], sort=False).agg(**columns).fillna(0).reset_index()
    report.show_table(report.save_table(summary, out / "calls.csv"))

    uniform, rows = draws[draws.harvest == "uniform"], []
    for algorithm, (count, own) in itertools.product(
        ALGORITHMS, [("all", uniform), *uniform.groupby("packets")]
    ):
        probability, stderr = fit(own, algorithm)
        rows.append({"algorithm": algorithm, "packets": count, "probability": probability, "stderr": stderr})
    fits = report.save_table(rows, out / "calls_fits.csv")
    report.show_table(fits)
    print(
        f"Largest relative difference between the powers of NDA and FSA: {draws.power_difference.max():.1e}"
    )
    plot(summary, fits, out / "calls.png")
