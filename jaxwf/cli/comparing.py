"""`jaxwf compare`: run several methods on one problem, and rank them by their bits.

With fixed inputs, `adaptive-modulation` sends other constellations than the rest, so the upper bound for the
fixed inputs does not cover it. It then gets a bound of its own.
"""

import csv
import math
from pathlib import Path
from typing import Any

from jaxwf.api.closed_forms import upper_bound
from jaxwf.cli import jax_settings, methods, outputs, report, terminal
from jaxwf.cli.options import Options
from jaxwf.cli.problem_setup import Setup, prepare, setup_for
from jaxwf.information.receivers import DEFAULT_RECEIVER
from jaxwf.model.solution import Solution

_TABLE, _FIGURE = "comparison.csv", "comparison.png"
_FIRST_COLUMNS = (  # users' programs may read these by position, so new columns go after them
    "method",
    "total_bits",
    "stderr",
    "converged",
    "spent_joules",
    "lost_joules",
    "throughput_bits_per_second",
    "error",
)


def compare(options: Options, names: list[str], is_default: bool) -> None:
    """Run the methods called `names`. If those are the default, any that do not apply are left out."""
    sampled_receivers = [options.receiver or DEFAULT_RECEIVER] if methods.use_monte_carlo(names) else []
    jax_settings.configure(*sampled_receivers)
    with terminal.progress_of("Preparing the problem", options):
        setup = prepare(options, for_ladder=any(methods.METHODS[name].chooses_modulation for name in names))
    folder = outputs.check_folder(options, (_TABLE, _FIGURE))

    setups, solutions, refusals = _run_all(setup, options, names, is_default)
    widest = next((setups[name] for name in solutions if setups[name] is not setup), setup)
    with terminal.progress_of("Finding the upper bound", options):
        bound = float(upper_bound(setup.problem, tight=True))
        widest_bound = bound if widest is setup else float(upper_bound(widest.problem, tight=True))
    is_shared = report.number(bound) == report.number(widest_bound)  # one line then serves for both
    bounds = bound if is_shared else {"adaptive modulation": widest_bound, "fixed inputs": bound}
    scores = {
        name: report.score(setups[name], solution)
        | {"upper_bound_bits": bound if setups[name] is setup else widest_bound}
        for name, solution in solutions.items()
    }
    ranked = sorted(scores, key=lambda name: -scores[name]["total_bits"])
    results = [dict.fromkeys(_FIRST_COLUMNS) | {"method": name} | scores[name] for name in ranked]
    # A method that could not run gets the same columns, all empty but for its name and the reason.
    results += [dict.fromkeys(results[0]) | {"method": name, "error": why} for name, why in refusals.items()]
    summary: dict[str, Any] = {"results": results, "upper_bound_bits": bound}
    summary |= report.context(setup, widest, options, list(solutions)) | {"files": []}

    try:  # the results are printed even if writing fails, as on a disk that has filled up since the check
        if folder:
            from jaxwf import plots

            figure = plots.comparison(solutions, upper_bound=bounds)
            figure.suptitle(terminal.printable(setup.title), parse_math=False, usetex=False)
            writers = {
                _TABLE: lambda path: _write_table(path, results),
                _FIGURE: lambda path: outputs.write_figure(path, figure),
            }
            summary["files"] = outputs.write_all(folder, writers)
    finally:
        if options.json:
            print(terminal.as_json(summary))
        else:
            _print_ranking(summary, bounds, refusals)
        report.warn(setup, scores)


def _run_all(
    setup: Setup, options: Options, names: list[str], is_default: bool
) -> tuple[dict[str, Setup], dict[str, Solution], dict[str, str]]:
    """What each method solves, the solutions, and the reason for each method that has none."""
    setups, solutions, refusals = {}, {}, {}
    for name in names:
        try:
            setups[name] = setup_for(name, setup, options)
        except ValueError as error:
            if not is_default:
                refusals[name] = terminal.with_flags(str(error))
            continue
        try:
            with terminal.progress_of(f"Running {name}", options) as progress, terminal.plain_warnings():
                solution = methods.run(name, setups[name].problem, options, progress)
            if not math.isfinite(solution.total_bits):
                raise ValueError("The result is not a finite number.")
            solutions[name] = solution
        except Exception as error:
            if (reason := terminal.explanation(error)) is None:
                raise
            refusals[name] = reason
    if not solutions:
        raise ValueError(" ".join(f"{name} cannot run: {reason}" for name, reason in refusals.items()))
    return setups, solutions, refusals


def _print_ranking(
    summary: dict[str, Any], bounds: float | dict[str, float], refusals: dict[str, str]
) -> None:
    results = [result for result in summary["results"] if result["error"] is None]
    best = results[0]["total_bits"]

    def share(bits: float) -> str:
        return f"{bits / best:.1%}" if best > 0 else ""

    header = ["method", "bits", "stderr", "of the best", "lost (J)", "throughput"]
    labelled = (
        {f", {name}": bound for name, bound in bounds.items()} if isinstance(bounds, dict) else {"": bounds}
    )
    rows = [[f"upper bound{label}", report.number(b), "", share(b), "", ""] for label, b in labelled.items()]
    for result in results:
        bits, throughput = result["total_bits"], result["throughput_bits_per_second"]
        rows.append(
            [
                result["method"] + ("" if result["converged"] else " (not converged)"),
                report.number(bits),
                report.margin(result["stderr"]),
                share(bits),
                report.number(result["lost_joules"]),
                "" if throughput is None else " ".join(report.prefixed(throughput, "bit/s")),
            ]
        )
    # Columns that are empty in every row are left out.
    kept = [column for column in range(len(header)) if any(row[column] for row in rows)]
    rows = [[row[column] for column in kept] for row in rows]
    terminal.print_table(rows, [header[column] for column in kept], right=range(1, len(kept)))
    print()
    notes = [(name, f"cannot run: {reason}") for name, reason in refusals.items()]
    notes.append(("harvested", f"{report.number(summary['harvested_joules'])} J"))
    terminal.print_table(notes + report.note_rows(summary, results))


def _write_table(path: Path, results: list[dict[str, Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, results[0])
        writer.writeheader()
        for result in results:
            error = outputs.csv_text(terminal.printable(result["error"] or ""))
            counts = " ".join(map(str, result["choice_counts"] or ()))
            writer.writerow(result | {"error": error, "choice_counts": counts})
