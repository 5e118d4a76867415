"""Do the closed form, projected gradient on Monte Carlo estimates, and CVXPY agree on random problems?"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxwf as wf
from experiments import links, report

IDENTITY = np.tile(np.eye(2), (links.SLOTS, 1, 1))
DIFFERENCES = {
    "gradient_bits": "Gradient against closed form, bits",
    "gradient_powers": "Gradient against closed form, powers",
    "cvxpy_bits": "CVXPY against closed form, bits",
    "cvxpy_powers": "CVXPY against closed form, powers",
}


def draw(seed: int) -> wf.Problem:
    """Mean powers from 0.1 to 30. In turn: no limit, a capacity, a peak power, and both."""
    rng = np.random.default_rng(seed)
    power = 10 ** rng.uniform(-1, 1.5)
    gains = links.rayleigh_gains(rng, 2, "real")
    problem = links.small(seed, gains, power, "real", packets=(1, 4, links.SLOTS)[seed % 3])
    return problem.replace(
        capacity=power * rng.uniform(2, 6) if seed % 2 else np.inf,
        peak_power=power * rng.uniform(1, 2) if seed // 2 % 2 else np.inf,
    )


def distance(solution: wf.Solution, reference: wf.Solution) -> float:
    return np.linalg.norm(np.subtract(solution.powers, reference.powers)) / np.linalg.norm(reference.powers)


def measure(seed: int) -> dict:
    """Differences are relative to the closed form. CVXPY solves the same problem with Gaussian inputs."""
    problem = draw(seed)
    closed = wf.mercury_water_flowing(problem)
    gradient = wf.optimize_powers(problem, IDENTITY, key=jax.random.key(seed), samples=links.SAMPLES)
    gaussian = problem.replace(inputs="gaussian")
    water, cvxpy = wf.mercury_water_flowing(gaussian), wf.cvxpy_baseline(gaussian)
    bits = float(closed.total_bits)
    return {
        "seed": seed,
        "closed_form_bits": bits,
        "converged": all(bool(solution.converged) for solution in (closed, gradient, water, cvxpy)),
        # Scored by quadrature, which leaves the error of the search without that of the estimator.
        "gradient_bits": float(wf.evaluate(problem, gradient.powers).sum()) / bits - 1,
        "gradient_powers": distance(gradient, closed),
        "estimate_bits": float(gradient.total_bits) / bits - 1,
        "estimate_z": (float(gradient.total_bits) - bits) / float(gradient.stderr),
        "cvxpy_bits": float(cvxpy.total_bits) / float(water.total_bits) - 1,
        "cvxpy_powers": distance(cvxpy, water),
    }


def plot(draws: pd.DataFrame, path: Path) -> None:
    figure, (left, right) = report.panels(1, 2)
    for (name, label), style in zip(DIFFERENCES.items(), ("C0-", "C0--", "C1-", "C1--"), strict=True):
        sizes = np.sort(draws[name].abs().clip(lower=1e-16))
        left.step(sizes, np.linspace(0, 100, len(sizes) + 1)[1:], style, where="post", label=label)
    left.set(xscale="log", xlabel="Relative difference", ylabel="% of problems below")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    grid = np.linspace(-5, 5, 201)
    right.hist(draws.estimate_z.clip(-5, 5), grid[::8], density=True, alpha=0.6, label="Measured")
    right.plot(grid, stats.norm.pdf(grid), "k", lw=1, label="Standard normal")
    right.set(xlabel="(Monte Carlo bits − closed form) / standard error", ylabel="Density")
    right.legend()
    report.save_figure(figure, path)


def run(out: Path, quick: bool) -> None:
    rows = [measure(seed) for seed in report.progress(range(4 if quick else 200), "Validation")]
    draws = report.save_table(rows, out / "validation_draws.csv")
    rows = [
        {
            "difference": name,
            "median_size": draws[name].abs().median(),
            "size_95": draws[name].abs().quantile(0.95),
            "least": draws[name].min(),
            "most": draws[name].max(),
        }
        for name in (*DIFFERENCES, "estimate_bits")
    ]
    report.show_table(report.save_table(rows, out / "validation.csv"))
    covered = (draws.estimate_z.abs() < report.Z95).sum()
    print(f"Of {len(draws)} problems, {draws.converged.sum()} converged in every solver,")
    print(f"and in {covered} the Monte Carlo score's 95% interval holds the closed form.")
    plot(draws, out / "validation.png")
