"""How close is the optimised precoder to the best one, and does anything exceed the certified bound?"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxwf as wf
from experiments import links, report

POWERS_DB = np.arange(-10, 37, 3)
CONDITION = 7.0  # the ratio of the singular values, about that of the measured Wi-Fi channels
SHAPES = (4, 1), (20, 20)  # slots and subcarriers
INPUTS = {"real": ("4-pam", "bpsk"), "complex": ("16qam", "16qam")}
DRAWS = 50  # for each shape and field
NODE = wf.Hardware(
    circuit_power=0.3, amplifier_efficiency=0.5, idle_power=0.02, leakage=0.02, charge_efficiency=0.9
)
SCORING_SAMPLES = 2**19  # for each schedule, shared among its channels


def swept(inputs: tuple[str, ...], field: str, power_db: float) -> dict:
    """Twelve slots of Rayleigh fading on the strong mode, with a weak mode that keeps its share of it."""
    fading = np.random.default_rng(0).exponential(size=(links.SLOTS, 1))
    problem = links.small(
        0, fading * links.conditioned_gains(CONDITION), 10 ** (power_db / 10), field, inputs
    )
    best = wf.optimize_precoders(problem, method="table", samples=512)
    return {
        "inputs": links.title(inputs),
        "joules": float(problem.energy.sum()),
        "closed_form": float(best.stats["ordered_bits"]),
        "found": float(best.total_bits),
        "certified": wf.certify(problem, best).bound,
        "analytic": float(wf.upper_bound(problem, tight=True)),
    }


def plot(sweep: pd.DataFrame, path: Path) -> None:
    figure, axes = report.panels(2, 2, sharex=True)
    for (top, bottom), (title, own) in zip(axes.T, sweep.groupby("inputs", sort=False), strict=False):
        top.plot(own.joules, own.analytic, "C3--", label="Analytic bound")
        top.plot(own.joules, own.certified, "C0-", label="Certified bound")
        top.plot(own.joules, own.found, "ko", ms=3, label="Found")
        top.plot(own.joules, own.closed_form, "C7:", label="Closed form, V = I")
        for name, style in ("analytic", "C3s--"), ("certified", "C0o-"):
            bottom.plot(own.joules, 100 * (1 - own.found / own[name]), style, ms=3)
        top.set(title=title, xscale="log")
        bottom.set_yscale("symlog", linthresh=0.1)
        bottom.set(xlabel="Harvested energy (J)", ylim=(0, 20), yticks=[0, 0.1, 0.3, 1, 3, 10])
        bottom.yaxis.set_major_formatter("{x:g}")
    axes[0, 0].set(ylabel="Total bits")
    axes[1, 0].set(ylabel="Gap of the found precoder (%)")
    axes[0, 0].legend()
    report.save_figure(figure, path)


def random_problem(rng: np.random.Generator, shape: tuple[int, int], field: str, seed: int) -> wf.Problem:
    """A 3×2 Rayleigh link with one weakened antenna. Half have a capacity, and half a peak power."""
    real, imaginary = rng.normal(size=(2, *shape, 3, 2))
    channels = real if field == "real" else (real + 1j * imaginary) / np.sqrt(2)
    channels *= 10 ** (rng.uniform(-5, 25) / 20) * np.array([1, 10 ** (-rng.uniform(0, 20) / 20)])
    energy = 3 * rng.random(shape[0]) * ((rng.random(shape[0]) < 0.6) | (np.arange(shape[0]) == 0))
    return wf.Problem(
        channels / np.sqrt(3 / shape[1]),
        energy=energy,
        inputs=INPUTS[field],
        capacity=2.0 if rng.random() < 0.5 else np.inf,
        peak_power=1.2 if rng.random() < 0.5 else np.inf,
        hardware=NODE
        if (shape, field, seed % 2) == (SHAPES[0], "real", 1)
        else None,  # each kind compiles anew
    )


def challenged(shape: tuple[int, int], field: str, seed: int) -> dict:
    """Score several schedules of one problem on fresh samples, as shares of its certified bound."""
    rng = np.random.default_rng([seed, *shape, field == "real"])
    problem, keys = random_problem(rng, shape, field, seed), jax.random.split(jax.random.key(seed), 3)
    best, closed_form = wf.optimize_precoders(problem, key=keys[0]), wf.mercury_water_flowing(problem)
    group = stats.ortho_group if field == "real" else stats.unitary_group
    rotations = group.rvs(2, size=np.prod(shape), random_state=rng).reshape(*shape, 2, 2)
    # Sharing out each slot's power anew keeps a schedule feasible.
    shares = rng.dirichlet(np.ones(2 * shape[1]), shape[0]).reshape(*shape, 2)
    powers = shares * np.asarray(best.powers).sum((1, 2), keepdims=True)
    ascent = wf.optimize_precoders(problem, init=(powers, rotations), steps=30, samples=64, key=keys[1])
    schedules = {
        "optimised": (best.powers, best.rotations, best.duty),
        "random_start": (ascent.powers, ascent.rotations, ascent.duty),
        "random": (powers, rotations, best.duty),
    }
    certificate = wf.certify(problem, best)
    row = {"channels": np.prod(shape), "field": field, "seed": seed, "hardware": problem.hardware is not None}
    row |= {"bound": certificate.bound, "closed_form": float(closed_form.total_bits) / certificate.bound}
    samples = 1 << int(np.log2(SCORING_SAMPLES / np.prod(shape)))
    for name, (*schedule, duty) in schedules.items():
        bits = wf.evaluate(problem, *schedule, duty=duty, key=keys[2], samples=samples)
        row[name] = float(bits.sum()) / certificate.bound
    analytic = float(wf.upper_bound(problem, tight=True))
    return row | {
        "gap_percent": 100 * (1 - row["optimised"]),
        "analytic_gap_percent": 100 * (1 - row["optimised"] * certificate.bound / analytic),
    }


def run(out: Path, quick: bool) -> None:
    sweeps = [
        (INPUTS[field], field, db) for field in links.fields(quick) for db in POWERS_DB[:: 1 + 7 * quick]
    ]
    sweep = report.save_table([swept(*s) for s in report.progress(sweeps, "Sweep")], out / "certificate.csv")
    plot(sweep, out / "certificate.png")

    settings = [
        (shape, field, seed)
        for shape in SHAPES[: 1 if quick else None]
        for field in links.fields(quick)
        for seed in range(2 if quick else DRAWS)
    ]
    rows = [challenged(*setting) for setting in report.progress(settings, "Random problems")]
    draws = report.save_table(rows, out / "certificate_draws.csv")
    gaps = draws.groupby("channels")[["gap_percent", "analytic_gap_percent"]].agg(["median", "max"])
    print(gaps.to_string(float_format="{:.3f}".format))
    shares = draws[["optimised", "random_start", "random", "closed_form"]].max()
    print("Largest share of the certified bound:", *(f"{name} {x:.6f}," for name, x in shares.items()))
