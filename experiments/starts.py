"""How much does the optimiser's result vary with its key, and how many starts does it need?"""

import itertools
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import links, report

STARTS = (1, 2, 4, 8, 16)
POWER = 30.0


def measure(field: str, starts: int, seed: int) -> dict:
    """Always the same problem: only the optimiser's key changes."""
    problem = links.small(0, links.rayleigh_gains(np.random.default_rng(0), 2, field), POWER, field)
    found = wf.optimize_precoders(problem, key=jax.random.key(seed), starts=starts, samples=links.SAMPLES)
    row = {"field": field, "starts": starts, "seed": seed, "bits": float(found.total_bits)}
    return row | {"noise": float(found.stderr), "closed_form": float(found.stats["closed_form_bits"])}


def plot(draws: pd.DataFrame, path: Path) -> None:
    figure, axes = report.panels(1, draws.field.nunique(), squeeze=False)
    for ax, (field, own) in zip(axes[0], draws.groupby("field", sort=False), strict=True):
        spread = own.starts * 1.25 ** (own.seed / own.seed.max() - 0.5)
        ax.errorbar(spread, own.bits, report.Z95 * own.noise, fmt="o", ms=3, lw=0.6, label="One key")
        ax.plot(own.groupby("starts").bits.mean(), "C1-", label="Mean")
        ax.set(xscale="log", xlabel="Starts", ylabel="Total bits")
        ax.set_title(
            f"{field.capitalize()}; the closed form has {own.closed_form.mean():.2f} bits", fontsize=10
        )
        ax.set_xticks(own.starts.unique(), own.starts.unique())
        ax.minorticks_off()
    axes[0, 0].legend(loc="lower right")
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    settings = itertools.product(
        links.fields(quick), STARTS[:2] if quick else STARTS, range(2 if quick else 8)
    )
    rows = [measure(*setting) for setting in report.progress(settings, "Starts")]
    draws = report.save_table(rows, out / "starts_draws.csv")
    summary = draws.groupby(["field", "starts"], sort=False).agg(
        bits=("bits", "mean"),
        bits_stderr=("bits", "sem"),
        least=("bits", "min"),
        most=("bits", "max"),
        noise=("noise", "mean"),
        closed_form=("closed_form", "mean"),
    )
    report.show_table(report.save_table(summary.reset_index(), out / "starts.csv"))
    plot(draws, out / "starts.png")
