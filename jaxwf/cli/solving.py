"""`jaxwf solve`: run one method on one problem, report its result, and write the files of --out.

The result is shown beside the closed form, the ordered closed form and the upper bound. Few radios decode all
streams jointly, so a schedule for the joint receiver is also scored on a bit-wise receiver (the BICM rate).
Where shipped tables cover the problem, one more line gives the certified bound and the result's gap to it.

With fixed inputs, `adaptive-modulation` solves the same link with a ladder of choices. The closed forms then
stay those of the fixed inputs, which shows what choosing gains. The bound and the files are for the ladder.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxwf._runtime.checks import as_key
from jaxwf._runtime.compiling import fold_in, meanwhile
from jaxwf.api.certificates import certify, is_quick_to_certify
from jaxwf.api.closed_forms import upper_bound
from jaxwf.cli import jax_settings, methods, modulation, outputs, report, terminal
from jaxwf.cli.options import Options, names_of
from jaxwf.cli.problem_setup import Setup, prepare, setup_for
from jaxwf.information.receivers import DEFAULT_RECEIVER, receiver_named
from jaxwf.io.results import save
from jaxwf.model.battery import ACCOUNTS
from jaxwf.model.evaluation import evaluate, rescored
from jaxwf.model.modulation import (
    AdaptiveModulation,
    constellations_of,
    is_per_subcarrier,
    stream_count,
)
from jaxwf.model.prepared_problem import flows_of
from jaxwf.model.problem import Problem
from jaxwf.model.solution import Solution
from jaxwf.waterfilling.ordering import can_gain_by_ordering

Row = tuple[str, str, str]  # a label, a number and a unit

_FILES = ("schedule.csv", "precoders.npy", "result.npz", "schedule.png")
_MATLAB = "result.mat"
# The rows of the energy balance, on ideal and on real hardware: the label of each `<key>_joules`.
_JOULES = {"harvested": "harvested", "spent": "spent", "lost": "lost to a full battery"}
_HARDWARE_JOULES = {
    "harvested": "harvested",
    "radiated": "radiated",
    "amplifier_loss": "lost in the amplifier",
    "circuits": "circuits",
    "idle": "idle",
    "leaked": "leaked",
    "charging_loss": "lost in charging",
    "lost": "lost to a full battery",
    "left": "left at the end",
    "brownout": "lacking in brown-outs",
}


def solve(options: Options, method: str, mat: bool) -> None:
    receiver = options.receiver or DEFAULT_RECEIVER
    receivers = [receiver] if receiver_named(receiver).decodes_bits else [receiver, "bitwise"]
    jax_settings.configure(*(receivers if methods.use_monte_carlo([method]) else []))
    with terminal.progress_of("Preparing the problem", options):
        given = prepare(
            options, methods.METHODS[method].uses_ascent, methods.METHODS[method].chooses_modulation
        )
        setup = setup_for(method, given, options)
    names = (*_FILES, _MATLAB) if mat else _FILES
    folder = outputs.check_folder(options, names)

    setups, solutions = {method: setup, "mercury": given, "ordered": given}, {}
    for name in setups:
        with terminal.progress_of(f"Running {name}", options) as progress, terminal.plain_warnings():
            solutions[name] = methods.run(name, setups[name].problem, options, progress)
    solution = solutions[method]
    if not math.isfinite(solution.total_bits):
        raise ValueError("The result is not a finite number. Check the scale of the gains and the energy.")
    with terminal.progress_of("Finding the upper bound", options):
        known = solution.stats.get("upper_bound_bits")
        bound = float(upper_bound(setup.problem, tight=True) if known is None else known)
    scores = {name: report.score(setups[name], result) for name, result in solutions.items()}
    summary = {"method": method} | scores[method]
    summary |= {"closed_form_bits": float(solutions["mercury"].total_bits), "upper_bound_bits": bound}
    summary["ordered_bits"] = float(solutions["ordered"].total_bits)
    summary |= _certified(setup.problem, options, solution)
    summary |= _on_bitwise_receiver(setup, options, solution, given.problem, solutions["mercury"])
    summary |= report.context(given, setup, options, [method]) | {"files": []}

    try:  # the results are printed even if writing fails, as on a disk that has filled up since the check
        if folder:
            with terminal.progress_of("Writing the results", options):
                writers = _writers(setup, solution, options, method)
                summary["files"] = outputs.write_all(folder, {name: writers[name] for name in names})
            if not mat and (folder / _MATLAB).exists():
                terminal.print_message(
                    "Warning", f"{folder / _MATLAB} is from an earlier run; --mat replaces it."
                )
    finally:
        if options.json:
            print(terminal.as_json(summary))
        else:
            terminal.print_table(_table_rows(summary, given.problem), right=[1])
            print()
            terminal.print_table(report.note_rows(summary, [summary]))
        report.warn(setup, scores)


def _certified(problem: Problem, options: Options, solution: Solution) -> dict:
    """The certificate of `solution`. The values are None unless shipped tables cover the problem."""
    keys = "certified_bound_bits", "certified_margin_bits", "certified_gap"
    if not is_quick_to_certify(problem):
        return dict.fromkeys(keys)
    with terminal.progress_of("Certifying the result", options):
        return dict(zip(keys, certify(problem, solution), strict=True))


def _on_bitwise_receiver(
    setup: Setup, options: Options, solution: Solution, given: Problem, closed_form: Solution
) -> dict:
    """The bits that `solution`, and the `closed_form` of the `given` problem, carry on a bit-wise receiver.

    The values are None if the problem's own receiver decodes bits already, or if an input has no bit labels.
    """
    problem, keys = setup.problem, ("bitwise_bits", "bitwise_stderr", "closed_form_bitwise_bits")
    has_labels = all(stream.labels is not None for stream in constellations_of(problem.inputs))
    if receiver_named(problem.receiver).decodes_bits or not has_labels:
        return dict.fromkeys(keys)
    samples = methods.scoring_samples(problem)
    # These samples must be independent of the scenario's draws and of the solver's samples.
    key = fold_in(as_key(options.seed), 3)
    problem, given = problem.replace(receiver="bitwise"), given.replace(receiver="bitwise")

    def score_closed_form(given: Problem) -> float:
        while_on = evaluate(given, closed_form.powers, modulation=closed_form.modulation)
        return np.asarray(closed_form.duty) @ np.asarray(while_on)

    with terminal.progress_of("Scoring on a bit-wise receiver", options):
        (closed_form_bits,) = meanwhile(score_closed_form, argument=given)
        own = (
            (closed_form_bits(), 0.0)
            if solution is closed_form
            else rescored(problem, solution, key, samples)
        )
        closed_bits = closed_form_bits()
    return dict(zip(keys, map(float, (*own, closed_bits)), strict=True))


def _bits_row(label: str, bits: float, stderr: float = 0, base: float = 0, base_name: str = "") -> Row:
    """A row of bits. If `base` is positive, the row adds the gain on `base`, which it calls `base_name`."""
    unit = f"{report.margin(stderr)} bits".lstrip()
    gain = f", {bits / base - 1:+.2%} on {base_name}" if base > 0 else ""
    return label, report.number(bits), unit + gain


def _table_rows(summary: dict[str, Any], given: Problem) -> list[Row]:
    method, closed = summary["method"], summary["closed_form_bits"]
    label = methods.METHODS[method].label
    fixed = ", fixed inputs" if summary["inputs"] and summary["choices"] else ""
    rows = [_bits_row(methods.METHODS["mercury"].label + fixed, closed)]
    if can_gain_by_ordering(given) or method == "ordered":
        ordered = methods.METHODS["ordered"].label + fixed
        rows.append(_bits_row(ordered, summary["ordered_bits"], 0, closed, "the closed form"))
    if method not in ("mercury", "ordered"):
        rows.append(_bits_row(label, summary["total_bits"], summary["stderr"], closed, "the closed form"))
    rows.append(_bits_row("upper bound", summary["upper_bound_bits"]))
    if (gap := summary["certified_gap"]) is not None:
        percent = math.ceil(max(gap, 0) * 1e4) / 100  # rounded up, so that the sentence stays true
        verdict = f"bits: the result is within {percent:.2f}% of the best linear precoder"
        rows.append(("certified bound", report.number(summary["certified_bound_bits"]), verdict))
    if (closed_bitwise := summary["closed_form_bitwise_bits"]) is not None:
        rows.append(_bits_row(f"closed form{fixed}, bit-wise receiver", closed_bitwise))
        if method != "mercury":
            bits, stderr = summary["bitwise_bits"], summary["bitwise_stderr"]
            rows.append(_bits_row(f"{label}, bit-wise receiver", bits, stderr, closed_bitwise, "that"))
    if summary["throughput_bits_per_second"] is not None:
        rows.append(("mean throughput", *report.prefixed(summary["throughput_bits_per_second"], "bit/s")))
        rows.append(("delivered", *report.prefixed(summary["delivered_bytes"], "B")))
    if summary["noise_watts"] is not None and summary["snr_db"] is not None:
        rows.append(("mean SNR while sending", f"{summary['snr_db']:.1f}", "dB"))
    if summary["hardware"]:
        rows.append(("radio on", f"{100 * summary['mean_duty']:.4g}", "% of the time"))
    for key, label in (_HARDWARE_JOULES if summary["hardware"] else _JOULES).items():
        rows.append((label, report.number(summary[f"{key}_joules"]), "J"))
    return rows


def _writers(
    setup: Setup, solution: Solution, options: Options, method: str
) -> dict[str, Callable[[Path], object]]:
    """For each file of --out, the function that writes it to a given path."""
    from jaxwf import plots

    problem = setup.problem
    settings = {"method": method} | options.given(*(n for n in names_of(Options) if n not in ("out", "json")))
    title = (
        f"{setup.title}: {methods.METHODS[method].label}, {report.number(float(solution.total_bits))} bits"
    )
    return {
        "schedule.csv": lambda path: _write_schedule(path, problem, solution),
        "precoders.npy": lambda path: np.save(path, solution.precoders),
        "result.npz": lambda path: save(path, problem, solution, settings),
        "schedule.png": lambda path: outputs.write_figure(
            path, plots.overview(problem, solution, title=terminal.printable(title))
        ),
        _MATLAB: lambda path: save(path, problem, solution, settings),
    }


def _write_schedule(path: Path, problem: Problem, solution: Solution) -> None:
    """Write a CSV file with one row per slot. Each stream's power is summed over the subcarriers.

    All columns hold numbers, but for the last one of a problem with a choice of modulation.
    """
    slots, duration = np.arange(len(problem.energy)), float(problem.slot_duration)
    powers = np.asarray(solution.powers).reshape(len(slots), -1, stream_count(problem.inputs)).sum(1)
    flows = flows_of(problem, solution)
    columns: dict[str, Any] = {
        "slot": slots,
        "start_seconds": slots * duration,
        "arrived_joules": problem.energy,
        "lost_joules": solution.overflow,
        "spent_joules": flows.radio,
        "battery_joules": solution.battery,
        "bits": solution.bits,
        "log_level": solution.log_level,
    }
    columns |= {f"power_{k}_watts": values for k, values in enumerate(powers.T)}
    if problem.hardware is not None:
        columns |= {"duty": solution.duty} | {f"{name}_joules": getattr(flows, name) for name in ACCOUNTS}
    is_adaptive = isinstance(problem.inputs, AdaptiveModulation)
    if is_adaptive and not is_per_subcarrier(problem.inputs):
        columns["modulation"] = solution.modulation
    formats = ["%.15g"] * len(columns) + ["%s"] * is_adaptive
    if is_adaptive:
        columns["choice"] = np.array(modulation.slot_descriptions(problem.inputs, solution), object)
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, fmt=formats, delimiter=",", header=",".join(columns), comments="")
