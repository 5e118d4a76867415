"""Which flowing window does training pick for the paper's online policy, and how much does it matter?"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import jaxwf as wf
from experiments import links, report

POWERS = (0.1, 10.0, 1000.0)
WINDOWS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 15, 17, 20, 24, 30, 40, 60, 100)
PAPER_WINDOW = 11


def measure(channel: str, power: float, draws: int, windows: tuple[int, ...]) -> tuple[list[dict], dict]:
    """The training curve, and the trained window against the paper's on as many unseen draws."""
    problems = [links.paper(1000 + seed, power, channel == "static") for seed in range(2 * draws)]
    training, unseen = problems[:draws], problems[draws:]
    optimum = [wf.mercury_water_flowing(problem).total_bits for problem in training]
    bits = np.array([wf.train_window(problem, windows).bits for problem in training])
    setting = {"channel": channel, "mean_power": power}
    curve = []
    for window, own in zip(windows, bits.T, strict=True):
        percent, stderr = report.percentage(own, optimum)
        curve.append(setting | {"window": window, "percent": percent, "percent_stderr": stderr})
    best = windows[bits.mean(0).argmax()]
    fixed, trained = ([wf.online(p, window).total_bits for p in unseen] for window in (PAPER_WINDOW, best))
    percent, stderr = report.percentage(fixed, trained)
    return curve, setting | {"best": best, "paper_percent": percent, "paper_percent_stderr": stderr}


def plot(curves: pd.DataFrame, path: Path) -> None:
    figure, axes = report.panels(1, 2, sharey=True)
    for ax, (channel, own) in zip(axes, curves.groupby("channel"), strict=True):
        for power, line in own.groupby("mean_power"):
            report.curve(ax, line, "window", "percent", ".-", label=f"Mean power {power:g}")
        best = own.loc[own.groupby("mean_power").percent.idxmax()]
        ax.plot(best.window, best.percent, "k*", ms=9, zorder=3, label="Trained")
        ax.axvline(PAPER_WINDOW, color="grey", ls=":", label="The paper's window")
        ax.set(title=f"{channel.capitalize()} channel", xscale="log", xlabel="Window (slots)")
    axes[0].set(ylabel="% of the offline optimum")
    axes[1].legend(loc="lower center")
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    settings = itertools.product(("fading", "static"), POWERS[1:2] if quick else POWERS)
    results = [
        measure(channel, power, 2 if quick else 30, WINDOWS[::4] if quick else WINDOWS)
        for channel, power in report.progress(settings, "Windows")
    ]
    curves = report.save_table([row for curve, _ in results for row in curve], out / "window_curves.csv")
    print(f"The trained window, and a window of {PAPER_WINDOW} in percent of its bits on unseen draws")
    report.show_table(report.save_table([row for _, row in results], out / "window.csv"))
    plot(curves, out / "window.png")
